"""`lags="auto"`: how far back a map must look, at its variables and at each control."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from torchisindy.data.lags import with_u_lags
from torchisindy.data.record import Record
from torchisindy.data.thinning import spread
from torchisindy.evidence.moments import with_constant
from torchisindy.language.signature import Signature
from torchisindy.language.system import with_lags_of
from torchisindy.language.terms import used_factors
from torchisindy.problem import pose
from torchisindy.progress import announce
from torchisindy.search.criterion import LOW_DEGREE
from torchisindy.search.direct import MainTerms
from torchisindy.search.phases import Phases

# The longest dead time, and the lags beyond it that a response may need.
DEAD_TIME, MEMORY = 50, 10
# Lags may use up this share of a typical run, and make this many factors.
RUN_SHARE, MOST_FACTORS = 0.2, 400
# The lags beside those that one-step prediction chose, which free runs may prefer.
MARGIN = 2
# The samples that lags are chosen on.
SURVEYED = 8000


class Sketch(NamedTuple):
    """A map's main terms, by one-step prediction."""

    inputs: set[str]
    """Those that the terms use."""
    unexplained: np.ndarray
    """(equations,): the share of each variance that is left."""


def sketch(record: Record, signature: Signature) -> Sketch | None:
    """Search one step ahead with the lags of `signature`. Return None if that makes no rows."""
    runs = spread(record, SURVEYED / sum(len(run.x) for run in record.runs)).runs
    x, u = (_means([getattr(run, table) for run in runs]) for table in "xu")
    centred = Record([replace(run, x=run.x - x, u=run.u - u) for run in runs], signature)
    problem = pose(centred, max_degree=LOW_DEGREE)  # Higher powers seldom need other lags.
    if not problem.has_rows:
        return None
    phases = Phases(problem.rows, False, MainTerms()).unweighted()
    search = phases.run(problem.search())
    moments = phases.evidence(search).moments(with_constant(search.current), corrected=False)
    inputs = {signature.inputs[f] for f in used_factors(search.equations)}
    return Sketch(inputs, moments.unexplained(search.current))


def _means(tables: list[np.ndarray]) -> np.ndarray:
    return np.ma.masked_invalid(np.vstack(tables).astype(float)).mean(0).filled(0.0)


def with_lags(record: Record, lags: int | str, u_lags: Any, written: Any) -> Record:
    """Return the record with the lags that a search may use.

    `written` holds the user's terms and functions, whose lags must be there.
    """
    record = with_u_lags(record, u_lags)
    return _with_chosen_lags(record, _texts(written)) if lags == "auto" else record


def _texts(written: Any) -> Iterator[str]:
    if isinstance(written, str):
        yield written
    elif isinstance(written, Mapping):
        yield from _texts(list(written.items()))
    elif isinstance(written, Collection):
        yield from chain(*map(_texts, written))


def _with_chosen_lags(record: Record, texts: Iterable[str]) -> Record:
    """Return the record with the lags of a sketch and their neighbours. Its `u_lags` stay."""
    given = record.signature
    words = {word.strip("`") for text in texts for word in re.findall(r"`[^`]*`|\w+", text)}
    announce("choosing lags")
    wide = widest(record)
    main_terms = sketch(record, wide)
    used = main_terms.inputs if main_terms else given.inputs
    chosen = with_lags_of(given, [*used, *words])
    if not given.controls:  # Lags beside the chosen ones would only repeat the law.
        return replace(record, signature=chosen)
    each = chosen.u_lags or [(0,)] * len(given.controls)
    u_lags = given.u_lags or [_around(lags, wide) for lags in each]
    lags = max(min(chosen.lags + MARGIN, wide.lags), chosen.lags)
    return replace(record, signature=replace(chosen, lags=lags).with_u_lags(u_lags))


def widest(record: Record) -> Signature:
    """Return the signature with all the lags that the record can bear."""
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
