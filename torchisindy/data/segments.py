"""Choose the form of a record's regression rows, and cut the record into segments for it."""

from typing import NamedTuple

import numpy as np

from torchisindy.data.cleaning import SHORTEST_FLOW, Survey
from torchisindy.data.frames import Derivatives, Form, Shifts, Weak
from torchisindy.data.noise import bandwidth, smoothing_reach
from torchisindy.data.record import Record
from torchisindy.data.spans import Spans

# Rows to a segment. Cost grows with it, while longer segments say more about slow terms.
SEGMENT_ROWS = 24
# Beyond this many samples, segments have half the rows. That saves time on joint weights, and
# widens Lorenz's standard errors by an eighth.
PLENTY = 2_000_000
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


def cut(record: Record, survey: Survey, plain: bool, min_segments: int) -> Cut:
    """A flow gets the weak form, unless the paper's `plain` algorithm is to see derivatives."""
    signature, stretches = record.signature, survey.stretches
    form: Form
    if signature.kind != "flow":
        form = Shifts(signature.lags if signature.kind == "map" else 0)
    elif plain:
        form = Derivatives(signature.order)
    else:
        return _cut_weak(record, stretches, survey.noise, min_segments)
    points = min(SEGMENT_ROWS, max(stretches.samples // (FINER * min_segments), 2))
    segments = stretches.cut(points + form.overlap, form.overlap)
    return Cut(form, segments, np.zeros(len(signature.variables)), 1.0)


def _cut_weak(record: Record, stretches: Spans, noise: np.ndarray, min_segments: int) -> Cut:
    """Segments so long that their rows, which are their slowest modes, just span the signal."""
    band = bandwidth(record, stretches, noise)
    rows = SEGMENT_ROWS // 2 if stretches.samples > PLENTY else SEGMENT_ROWS
    wanted = min(rows / band, LONGEST_SEGMENT, stretches.samples / min_segments)
    wanted = max(wanted, 1.5 * rows)
    longest = int(stretches.length.max())
    length = longest // max(round(longest / wanted), 1)  # The longest stretch divides evenly.
    segments = stretches.cut(length)
    owner = stretches.length.repeat(-(-stretches.length // length))
    segments = segments[segments.length >= np.clip(owner // CRUMBS, SHORTEST_FLOW, length)]
    if record.signature.order == 1:
        return Cut(Weak(1, rows), segments, noise, band)
    reach = smoothing_reach(record, stretches, noise, length)
    return Cut(Weak(2, rows, reach), segments, noise, band)
