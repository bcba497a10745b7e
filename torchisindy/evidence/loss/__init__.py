"""Evidence from any training loss, known only by its values and by its weights' gradients.

Twice the loss plays the part of the residual sum of squares. A child's gradient is the sum of its
values times the gradient at the layer's output, so one backward pass scores every child. Where that
rule fails, as under an adjoint solver, the children are put in the layer at zero.

Among hundreds of inputs, a product may correlate with neither of its factors. Its absence still
makes the residual larger where those factors are large, which Glejser's (1969) test detects.

A term that makes under a thousandth of its equation's size may only fit a solver's error. It stays
if it removes 20 times the loss that is left.
"""
