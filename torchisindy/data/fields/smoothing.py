"""What a simulation takes from a record of fields, without its noise: the start and the ends."""

import numpy as np

from torchisindy.data.fields.faults import faults
from torchisindy.data.fields.modes import smoother
from torchisindy.data.fields.tiles import filled

# No smoother reaches further than this many frames need.
LONGEST_RULE = 256


def without_faults(array: np.ndarray, coordinates: list[np.ndarray]) -> np.ndarray:
    """Return a field (times, *space) in float64, with NaN for its spikes and dead pixels."""
    array = np.asarray(array, float)
    with np.errstate(invalid="ignore"):
        return np.where(faults(array, coordinates), np.nan, array)


def first_frame(
    array: np.ndarray, coordinates: list[np.ndarray], extent: np.ndarray, order: int = 0
) -> np.ndarray:
    """Return a field's first frame, or that derivative of it in time, without noise and holes.

    `extent` is the share of each axis's frequencies in which the field stands above its noise.
    """
    frame = filled(array[0])
    if order:
        rule = smoother(coordinates[0][:LONGEST_RULE], order, extent[0])[0]
        frame = np.sum([rule[k] * filled(array[k]) for k in np.flatnonzero(rule)], 0)
    for a, x in enumerate(coordinates[1:]):
        frame = np.moveaxis(np.tensordot(smoother(x, 0, extent[1 + a]), frame, (1, a)), 0, a)
    return frame
