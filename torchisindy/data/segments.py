"""Choose the form of a record's regression rows, and cut the record into segments for it."""

from typing import NamedTuple

import numpy as np

from torchisindy.data.cleaning import SHORTEST_FLOW
from torchisindy.data.frames import Derivatives, Form, Shifts, Weak
from torchisindy.data.noise import bandwidth, noise_level, smoothing_reach
from torchisindy.data.record import Record
from torchisindy.data.spans import Spans

# Rows to a segment. Cost grows with it, while longer segments say more about slow terms.
SEGMENT_ROWS = 24
# A weak segment's matrices grow with the square of its samples.
LONGEST_SEGMENT = 1024
# Rows that stand alone can be cut finely at no loss, which leaves enough segments to hold some out.
FINER = 5
# A stretch's last segment is a crumb, not worth matrices of its own, if this many fit in it.
CRUMBS = 40


class Cut(NamedTuple):
    form: Form
    segments: Spans
    noise: np.ndarray
    """Each variable's noise, as a deviation. Only the weak form estimates it."""
    band: float
    """The share of all frequencies in which the signal moves. Likewise."""


def cut(record: Record, stretches: Spans, plain: bool, min_segments: int) -> Cut:
    """A flow gets the weak form, unless the paper's `plain` algorithm is to see derivatives."""
    signature = record.signature
    form: Form
    if signature.kind != "flow":
        form = Shifts(signature.lags if signature.kind == "map" else 0)
    elif plain:
        form = Derivatives(signature.order)
    else:
        return _cut_weak(record, stretches, min_segments)
    points = min(SEGMENT_ROWS, max(stretches.samples // (FINER * min_segments), 2))
    segments = stretches.cut(points + form.overlap, form.overlap)
    return Cut(form, segments, np.zeros(len(signature.variables)), 1.0)


def _cut_weak(record: Record, stretches: Spans, min_segments: int) -> Cut:
    """Segments so long that their rows, which are their slowest modes, just span the signal."""
    noise = noise_level(record, stretches)
    band = bandwidth(record, stretches, noise)
    wanted = min(SEGMENT_ROWS / band, LONGEST_SEGMENT, stretches.samples / min_segments)
    wanted = max(wanted, 1.5 * SEGMENT_ROWS)
    longest = int(stretches.length.max())
    length = longest // max(round(longest / wanted), 1)  # The longest stretch divides evenly.
    segments = stretches.cut(length)
    owner = stretches.length.repeat(-(-stretches.length // length))
    segments = segments[segments.length >= np.clip(owner // CRUMBS, SHORTEST_FLOW, length)]
    if record.signature.order == 1:
        return Cut(Weak(1, SEGMENT_ROWS), segments, noise, band)
    reach = smoothing_reach(record, stretches, noise, length)
    return Cut(Weak(2, SEGMENT_ROWS, reach), segments, noise, band)
