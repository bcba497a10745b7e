"""Loaded spans, against the same samples picked one by one."""

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from torchisindy.data.record import make_record
from torchisindy.data.spans import Spans


@example([set(), {4}], 12, True)
@given(
    st.lists(st.sets(st.integers(0, 11), max_size=3), min_size=1, max_size=3),
    st.integers(2, 12),
    st.booleans(),
)
def test_spans_hold_the_kept_samples_and_no_dropped_one(dropped, length, is_even):
    t = np.arange(12.0) if is_even else np.arange(12.0) ** 1.5
    runs = [100.0 * k + np.arange(12.0)[:, None] for k in range(len(dropped))]
    record = make_record(runs, 1.0 if is_even else [t] * len(runs))
    for run, each in zip(record.runs, dropped, strict=True):
        run.dropped = np.array(sorted(each), int)
    kept = [np.delete(np.arange(12), run.dropped) for run in record.runs]
    lengths = np.array(list(map(len, kept)))
    spans = Spans(np.arange(len(runs)), 0 * lengths, lengths).cut(length)

    [values], times = spans.load(record)
    times = np.broadcast_to(times, values.shape)
    for k, (run, start, count) in enumerate(zip(spans.run, spans.start, spans.length, strict=True)):
        samples = kept[run][start + np.arange(values.shape[1]).clip(max=count - 1)]
        np.testing.assert_array_equal(values[k], runs[run][samples, 0])
        np.testing.assert_allclose(times[k], t[samples] - t[samples[0]], atol=1e-12)
