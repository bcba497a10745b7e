"""`lags="auto"`: how far back a map must look, at its variables and at each control."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from torchisindy.data.lags import with_u_lags
from torchisindy.data.observations import spread
from torchisindy.data.record import Record
from torchisindy.evidence.moments import Equations, Moments, with_constant
from torchisindy.language.expressions import listing
from torchisindy.language.signature import Signature
from torchisindy.language.system import System, narrowed, with_lags_of
from torchisindy.model import ISINDy
from torchisindy.problem import Ragged, pose
from torchisindy.progress import announce
from torchisindy.results.report import Report
from torchisindy.search.direct import BestSubset
from torchisindy.search.loop import stages
from torchisindy.search.phases import Phases
from torchisindy.search.stages import Search
from torchisindy.threads import one_numpy_thread

# The longest dead time, and the lags beyond it that a response may need.
DEAD_TIME, MEMORY = 50, 10
# Lags may use up this share of a typical run, and make this many factors.
RUN_SHARE, MOST_FACTORS = 0.2, 400
# The lags beside those that one-step prediction chose, which free runs may prefer.
MARGIN = 2
# The samples that lags are chosen on, and the most that they count as: a lag must then remove
# about 2% of the residual. With more, every lag would filter a little noise.
SURVEYED, MOST_ROWS = 8000, 1000.0
# Higher powers seldom need other lags.
DEGREE = 3
# Other lags earn a warning if they divide the error by this. They are tried for this few variables.
MUCH_BETTER, FEW_VARIABLES = 1.5, 8
# A share of a variance that is as good as none.
ROUNDING = 1e-10


class Coarse(BestSubset):
    def solve(self, search: Search, moments: Moments, start: Equations) -> Equations:
        rows = np.minimum(moments.rows, MOST_ROWS)
        return super().solve(search, replace(moments, rows=rows), start)


class Sketch(NamedTuple):
    """A map's main terms, by one-step prediction."""

    inputs: set[str]
    """Those that the terms use."""
    unexplained: np.ndarray
    """(equations,): the share of each variance that is left."""


def _sketch(record: Record, signature: Signature) -> Sketch | None:
    """With the lags of `signature`, about the record's means. None if that makes no rows."""
    runs = spread(record, SURVEYED / sum(len(run.x) for run in record.runs)).runs
    x, u = (_means([getattr(run, table) for run in runs]) for table in "xu")
    centred = Record([replace(run, x=run.x - x, u=run.u - u) for run in runs], signature)
    problem = pose(centred, max_degree=DEGREE)
    if isinstance(problem, Ragged):
        return None
    search, phases = problem.search(), Phases(problem.rows, False, Coarse()).unweighted()
    with one_numpy_thread():
        for _ in stages(search, phases, phases.solver):
            pass
    moments = phases.evidence(search).moments(with_constant(search.current), corrected=False)
    factors = {f for equation in search.equations for term in equation for f in term}
    return Sketch({signature.inputs[f] for f in factors}, moments.unexplained(search.current))


def _means(tables: list[np.ndarray]) -> np.ndarray:
    return np.ma.masked_invalid(np.vstack(tables).astype(float)).mean(0).filled(0.0)


def with_lags(record: Record, lags: int | str, u_lags: Any, written: Any) -> Record:
    """`written` holds the user's terms and functions, whose lags must be there."""
    record = with_u_lags(record, u_lags)
    return _with_chosen_lags(record, _texts(written)) if lags == "auto" else record


def reviewed(model: ISINDy, record: Record, lags: int | str) -> ISINDy:
    """Without idle lags if they were chosen here, and else with a warning if some are missed."""
    if lags != "auto":
        model.report.warnings += _missed_inputs(record, model.report)
        return model
    if model.constraints:  # They may name any lag.
        return model
    system = narrowed(System(model.signature, model.vocabulary, model.equations()))
    narrow = ISINDy.assemble(*system, model.max_degree, model.head.weight.dtype)
    narrow.report = model.report
    return narrow.to(model.head.weight.device)


def _missed_inputs(record: Record, report: Report) -> list[str]:
    """A warning, if a map would fit much better with its controls at other lags."""
    signature = record.signature
    plain = signature.kind == "map" and signature.controls and not signature.u_lags
    inexact = min(report.r_squared.values(), default=1.0) < 1 - ROUNDING
    if not (plain and inexact and len(signature.variables) <= FEW_VARIABLES):
        return []
    wide = replace(_widest(record), lags=signature.lags)
    now, then = _sketch(record, signature), _sketch(record, wide)
    if now is None or then is None:
        return []
    gain = np.sqrt(now.unexplained / np.maximum(then.unexplained, ROUNDING))
    missed = [name for name in wide.tap_names if name in then.inputs - set(signature.inputs)]
    if gain.max() < MUCH_BETTER or not missed:
        return []
    return [
        f"The map sees only the present value of each control. With {listing(missed)}, the "
        f"one-step error of {signature.variables[gain.argmax()]} would be {gain.max():,.1f} times "
        'smaller. Use `lags="auto"`, or `u_lags`.'
    ]


def _texts(written: Any) -> Iterator[str]:
    if isinstance(written, str):
        yield written
    elif isinstance(written, Mapping):
        yield from _texts(list(written.items()))
    elif isinstance(written, Collection):
        yield from chain(*map(_texts, written))


def _with_chosen_lags(record: Record, texts: Iterable[str]) -> Record:
    """Any `u_lags` that it has stay."""
    given = record.signature
    words = {word.strip("`") for text in texts for word in re.findall(r"`[^`]*`|\w+", text)}
    announce("choosing lags")
    wide = _widest(record)
    sketch = _sketch(record, wide)
    used = sketch.inputs if sketch else given.inputs
    chosen = with_lags_of(given, [*used, *words])
    if not given.controls:  # Lags beside the chosen ones would only repeat the law.
        return replace(record, signature=chosen)
    each = chosen.u_lags or [(0,)] * len(given.controls)
    u_lags = given.u_lags or [_around(lags, wide) for lags in each]
    lags = max(min(chosen.lags + MARGIN, wide.lags), chosen.lags)
    return replace(record, signature=replace(chosen, lags=lags).with_u_lags(u_lags))


def _widest(record: Record) -> Signature:
    signature = record.signature
    columns = len(signature.variables) + len(signature.controls)
    usual = np.median([len(run.x) for run in record.runs])
    lags = int(max(min(DEAD_TIME + MEMORY, RUN_SHARE * usual, MOST_FACTORS / columns), 1))
    own = min(lags, MEMORY + MARGIN) if signature.controls else lags
    each = signature.u_lags or [range(-1, lags)] * len(signature.controls)
    return replace(signature, lags=own).with_u_lags(each)


def _around(lags: tuple[int, ...], wide: Signature) -> set[int]:
    deepest = max(wide.lags + wide.lead_in - 1, *lags)
    near = (lag + k for lag in lags for k in range(-MARGIN, MARGIN + 1))
    return {lag for lag in near if -1 <= lag <= deepest}
