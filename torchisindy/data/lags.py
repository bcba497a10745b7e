"""Controls at several lags, each of which becomes a column of its own."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from torchisindy.data.record import Record, check_count
from torchisindy.language.signature import MAX_LAGS, Signature


def with_u_lags(record: Record, u_lags: Any) -> Record:
    """`u_lags` is a count, the lags themselves, or a dict of either by control."""
    signature = record.signature
    wishes = u_lags if isinstance(u_lags, Mapping) else dict.fromkeys(signature.controls, u_lags)
    for name in wishes.keys() - signature.controls:
        raise ValueError(f"`u_lags` names {name!r}, which is no control")
    if not signature.controls and not isinstance(u_lags, Mapping) and _lags(u_lags) != (0,):
        raise ValueError("`u_lags` is for controls, but there is no `u`")
    signature = signature.with_u_lags([_lags(wishes.get(name, 1)) for name in signature.controls])
    if signature.u_lags and signature.kind != "map":
        raise ValueError(
            f"`u_lags` is for maps, but this is a {signature.kind}: see `discrete=True`"
        )
    for name, count in Counter(signature.inputs).items():
        if count > 1:
            raise ValueError(f"names must differ, but {name!r} is a duplicate: rename that column")
    return replace(record, signature=signature)


def _lags(wish: Any) -> tuple[int, ...]:
    if isinstance(wish, str | Integral) or not isinstance(wish, Iterable):
        check_count("u_lags", wish, 1, MAX_LAGS)
        return tuple(range(wish))  # type: ignore[arg-type]
    lags = list(wish)
    for lag in lags:
        check_count("u_lags", lag, -1, MAX_LAGS - 1)
    if not lags:
        raise ValueError("`u_lags` lists no lag: to leave a control out, leave it out of `u`")
    return tuple(sorted(set(map(int, lags))))


def tapped_rows(signature: Signature, samples: np.ndarray, count: int) -> tuple[np.ndarray, list]:
    """Indices into `count` rows of controls, for the inputs at `samples`. The ends are held."""
    controls, lags = ([tap[i] for tap in signature.taps] for i in range(2))
    return np.clip(samples[:, None] - np.array(lags, int), 0, count - 1), controls


def tapped(u: np.ndarray, signature: Signature) -> np.ndarray:
    """From (samples, controls) to a column for each of the signature's `taps`."""
    return u[tapped_rows(signature, np.arange(len(u)), len(u))] if signature.u_lags else u


def unrolled(record: Record) -> Record:
    """With each lag of a control as a control. Runs begin where all of them are known."""
    signature = record.signature
    if not signature.u_lags:
        return record
    runs = [
        replace(run, u=tapped(run.u, signature)).part(slice(signature.lead_in, len(run.x)))
        for run in record.runs
        if len(run.x) > signature.lead_in
    ]
    if not runs:
        raise ValueError(f"too few samples: `u_lags` alone takes the first {signature.lead_in + 1}")
    return Record(runs, signature.unrolled())
