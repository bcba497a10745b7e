"""What the tiles of a record share: units, the terms integrated by parts, and test functions."""

from math import prod

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.fields.modes import Modes
from torchisindy.data.fields.record import FieldRecord
from torchisindy.data.fields.survey import FieldSurvey
from torchisindy.data.fields.tiles import Tile
from torchisindy.language.calculus import Calculus, raised
from torchisindy.language.signature import Jet
from torchisindy.language.terms import Term
from torchisindy.language.vocabulary import Vocabulary

# Modes span this multiple of the signal's band, within these shares of an axis's points.
SPAN, BANDS = 1.3, (0.05, 0.3)
# The fewest modes asked of an axis, and the most rows in a tile.
FEWEST_MODES, MOST_ROWS = 10, 12_000
# Powers of a field that is this many deviations from zero lose too many digits in float32.
LARGE_OFFSET = 10


class Layout:
    """What the tiles of a record share. Fields are in units of their scale, axes of their step."""

    def __init__(
        self, record: FieldRecord, survey: FieldSurvey, vocabulary: Vocabulary, like: Tensor
    ) -> None:
        self.signature, self.steps, self.survey = record.signature, record.steps, survey
        self.vocabulary = vocabulary
        self.like = like
        has_offset = (survey.scale > LARGE_OFFSET * survey.deviation)[survey.deviation > 0].any()
        self.dtype = np.float64 if has_offset and like.dtype == torch.float64 else np.float32
        self.calculus = Calculus(record.signature)
        axes = dict(zip(self.signature.axis_names, record.runs[0].coordinates, strict=True))
        self.scales = [self.unit_of(jet) for jet in self.calculus.jets]
        self.scales += [float(np.abs(axes[name]).max()) for name in self.signature.coordinates]
        self.scales += [1.0] * len(vocabulary.functions)
        self._modes: dict[tuple[int, bytes, int], Modes] = {}

    def unit_of(self, jet: Jet) -> float:
        return float(self.survey.scale[jet.source] / np.prod(self.steps**jet.orders))

    def unit(self, term: Term) -> float:
        return prod(self.scales[factor] for factor in term)

    def target(self, equation: int) -> Jet:
        source = equation % len(self.signature.variables)
        return Jet(source, raised(self.calculus.none, 0, self.signature.order))

    def on_grid(self, equation: int, term: Term, coefficient: float) -> float:
        """Return a coefficient in the units of the rows."""
        return coefficient * self.unit(term) / self.unit_of(self.target(equation))

    def modes(self, tile: Tile) -> list[Modes]:
        counts = np.maximum((SPAN * self.survey.band).clip(*BANDS) * tile.shape, FEWEST_MODES)
        counts *= min(MOST_ROWS / counts.prod(), 1) ** (1 / len(counts))
        found = []
        for axis, (x, count) in enumerate(zip(tile.coordinates, counts.astype(int), strict=True)):
            x = (x - x[0]) / self.steps[axis]
            x = np.linspace(0, x[-1], len(x)) if np.ptp(np.diff(x)) < 1e-3 else x
            if (key := (axis, x.round(6).tobytes(), count)) not in self._modes:
                highest = self.signature.max_derivative if axis else self.signature.order
                has_offsets = any(each.blurs[axis] == np.inf for each in self.survey.noises)
                self._modes[key] = Modes(x, self.survey.extent[axis], count, highest, has_offsets)
            found.append(self._modes[key])
        return found
