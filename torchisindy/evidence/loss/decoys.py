"""Terms that no law holds. What they would gain is what any term gains by chance.

They are 28 products of fast sines of the layer's inputs. A decoy's gain is `gradient^2 /
curvature`, whatever else the loss holds and however its samples repeat.
"""

from itertools import combinations

import numpy as np

from torchisindy.evidence.loss.curvature import Basis
from torchisindy.evidence.loss.inputs import Inputs
from torchisindy.language.terms import Term
from torchisindy.language.vocabulary import Vocabulary

# Eight sines make 28 decoys, which give the noise variance to about a quarter.
SINES = 8
# In radians to a deviation: too fast for a polynomial to follow, slow enough to integrate through.
FREQUENCIES = (8.0, 50.0)
# Noise reaches this multiple of its median square at three deviations.
OUTLYING = 20.0


class Decoys:
    """Products of two fast sines of the inputs, which follow the factors of the `known` vocabulary.

    They are nearly orthogonal as they are, with a root mean square of a half.
    """

    def __init__(self, known: Vocabulary, sines: list[str]) -> None:
        self.sines = sines
        self.vocabulary = Vocabulary(known.inputs, [*known.functions, *sines])
        terms: list[Term] = list(combinations(range(len(known), len(self.vocabulary)), 2))
        self.basis = Basis(terms, 2 * np.eye(len(terms)), np.eye(len(terms)) / 2)

    @classmethod
    def suited_to(cls, inputs: Inputs) -> "Decoys":
        known = inputs.probe.vocabulary
        deviation = inputs.spread([(i,) for i in range(len(known.inputs))])[1]
        varies = deviation > 100 * inputs.precision * inputs.sizes[: len(deviation)]
        varied = np.flatnonzero(varies) if varies.any() else np.arange(1)
        chosen = np.resize(np.random.default_rng(0).permutation(varied), SINES)
        rates = np.geomspace(*FREQUENCIES, SINES) / np.where(varies, deviation, 1)[chosen]
        sines = [
            f"sin({rate:.6g}*{known.spell((i,))} + {phase + 1})"
            for phase, (i, rate) in enumerate(zip(chosen.tolist(), rates, strict=True))
        ]
        return cls(known, inputs.probe.broadcast(sines))

    def power(self, gradients: np.ndarray) -> np.ndarray:
        """Return each equation's mean squared gradient along a decoy of unit size.

        `gradients` has the shape (equations, decoys). Two sines can beat slowly, and then follow a
        missing term. Such a decoy stands out, and does not count.
        """
        squares = np.square(gradients @ self.basis.modes)
        return squares.mean(1, where=squares <= OUTLYING * np.median(squares, 1, keepdims=True))
