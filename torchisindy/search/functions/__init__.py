"""The search for factors: which functions an equation needs, and the numbers inside them.

A polynomial fit comes first, and weighs the rows. Each equation then grows its factors in rounds:

1. A function with numbers gets 40 draws for each. The best is refined beside several small
   dictionaries.
2. The terms are chosen anew among products of variables and functions.
3. A function pays `6 + 2 log(offers)`, and 11 for each number, or 18 inside a sine. What one
   equation has paid for is free to another. Misfit counts as fewer errors the more it exceeds the
   noise, down to 40.

If only noise is left, just the controls and the variables that appear squared are offered
functions. The best equations, three close rivals and the polynomial answer then go to the ordinary
search. There the trajectory fits the numbers with the coefficients, or else the rows do.

A number inside `sign` has no slope. It is moved past 1, 2, 4, ... samples for as long as that
helps. In a flow the likelihood then places it between two samples, with a `tanh` that errs by less
than the noise.
"""
