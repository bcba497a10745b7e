"""From the arguments that `fit` and `train` share to a problem that either can solve."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from numbers import Real

import numpy as np
import torch

from torchisindy.assessment.bootstrap import ENOUGH_BLOCKS, FEWEST_BLOCKS
from torchisindy.data.chunks import chunks
from torchisindy.data.cleaning import NoRows, Survey, clean
from torchisindy.data.lags import unrolled
from torchisindy.data.record import Record, check_count
from torchisindy.data.rows import CACHED_SAMPLES, Rows
from torchisindy.data.sensors import levels, unwrap
from torchisindy.language.algebra import MAX_DEGREE
from torchisindy.language.constraints import BOUNDED
from torchisindy.language.signature import Signature
from torchisindy.language.terms import count_monomials
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.search.contradictions import with_constraints
from torchisindy.search.direct import BestSubset, Elimination, Lasso
from torchisindy.search.phases import Phases
from torchisindy.search.plain import PlainSearch
from torchisindy.search.rules import Rules, TermNames, as_texts, make_rules
from torchisindy.search.stages import Search

# Far more than any use needs, while a mistyped number fails at once.
MAX_RESAMPLES = 1_000_000
# A whole dictionary may take a quarter of the memory, and no more bytes than this: a larger one
# would take hours even where it fits.
DICTIONARY_BYTES = 4 * 2**30


@dataclass
class Problem:
    """The rows to fit, the terms to fit them with, and the paper's `beta` if there is one."""

    signature: Signature
    """Of the model. That of the rows has each lag of a control as a control."""
    rows: Rows
    rules: Rules
    beta: float | None
    bootstrap: int = 0
    seed: int = 0
    auto: bool = False
    """Whether more functions are to be found."""

    @property
    def record(self) -> Record:
        return self.rows.record

    def with_rules(self, rules: Rules) -> "Problem":
        return replace(self, rules=rules, rows=self.rows.with_vocabulary(rules.vocabulary))

    def search(self) -> Search:
        if self.beta is None:
            return Search.start(self.rules)
        search = PlainSearch.start(self.rules)
        search.beta = self.beta
        return search

    def phases(self, rows: Rows, trained: bool = False) -> Phases:
        """The evidence in `rows`, with its direct solver. After training, that only drops terms."""
        if self.beta is not None:
            return Phases(rows, True, Lasso(self.beta))
        return Phases(rows, False, Elimination() if trained else BestSubset())


@dataclass
class Ragged:
    """A record that makes no rows, and why not. Only a trajectory can follow it."""

    signature: Signature
    record: Record
    rules: Rules
    cause: NoRows
    auto: bool = False

    def with_rules(self, rules: Rules) -> "Ragged":
        return replace(self, rules=rules)


def pose(
    record: Record,
    *,
    max_degree: int = 5,
    beta: float | None = None,
    expand: bool = True,
    functions: Sequence[str] = (),
    include: TermNames = None,
    exclude: TermNames = None,
    fixed: Mapping[str, Mapping[str, float]] | None = None,
    constraints: Sequence[str] = (),
    grows: bool = True,
    bootstrap: int = 0,
    seed: int = 0,
) -> Problem | Ragged:
    """Check the options against the record, clean it, and cut it into rows."""
    check_count("max_degree", max_degree, 1, MAX_DEGREE)
    check_count("bootstrap", bootstrap, 0, MAX_RESAMPLES)
    check_count("seed", seed, 0, 2**64 - 1)
    beta, plain = _checked_beta(beta), beta is not None
    signature, record = record.signature, unrolled(record)
    texts = as_texts("functions", functions)
    vocabulary = Vocabulary(record.signature.inputs, [text for text in texts if text != "auto"])
    auto = "auto" in texts
    if plain and (auto or vocabulary.numbers):
        raise ValueError('`beta` needs its functions in full: it cannot go with `?` or "auto"')
    conditions = as_texts("constraints", constraints)
    if plain and conditions:
        raise ValueError("`constraints` cannot go with `beta`, whose Lasso knows none")
    if auto and BOUNDED in conditions:
        raise ValueError('"bounded" is for polynomials: it cannot go with `functions="auto"`')
    if not expand:
        _check_memory(record, count_monomials(len(vocabulary), max_degree), plain)
    _check_domains(record, vocabulary)
    unwrap(record)
    survey: Survey | NoRows
    try:
        survey = clean(record, plain)
    except NoRows as cause:
        if plain or bootstrap:
            raise
        survey = cause
    rules = make_rules(
        record.signature,
        vocabulary,
        set() if isinstance(survey, NoRows) else survey.redundant,
        max_degree=int(max_degree),
        expand=expand,
        include=include,
        exclude=exclude,
        fixed=fixed,
    )
    rules.levels = {len(record.signature.states) + i: n for i, n in levels(record).items()}
    rules = with_constraints(replace(rules, grows=grows), conditions, record.signature)
    if isinstance(survey, NoRows):
        return Ragged(signature, record, rules, survey, auto)
    rows = Rows(
        record, survey, vocabulary, plain=plain, min_segments=ENOUGH_BLOCKS if bootstrap else 2
    )
    if bootstrap and len(rows.segments) < FEWEST_BLOCKS:
        raise ValueError(
            f"too few samples for `bootstrap`: it needs {FEWEST_BLOCKS} blocks, "
            f"but the record makes {len(rows.segments)}"
        )
    return Problem(signature, rows, rules, beta, int(bootstrap), int(seed), auto)


def _checked_beta(beta: object) -> float | None:
    if beta is None:
        return None
    if isinstance(beta, bool) or not isinstance(beta, Real) or not 0 <= float(beta) < inf:
        raise ValueError(f"`beta` must be None, or a finite number of at least 0, not {beta!r}")
    return float(beta)


def _check_memory(record: Record, terms: int, plain: bool) -> None:
    values = terms * min(sum(map(len, record.runs)), CACHED_SAMPLES)
    if not plain:  # Selection holds about six Gram matrices for each equation.
        values += 6 * terms**2 * len(record.signature.equations)
    allowed = DICTIONARY_BYTES
    if hasattr(os, "sysconf"):
        allowed = min(allowed, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 4)
    if 8 * values > allowed:
        raise ValueError(
            f"`expand=False` asks for a dictionary of {terms:,} terms, too big for memory at "
            f"{8 * values // 2**30 + 1:,} GB: lower `max_degree`, or leave `expand` on"
        )


def _check_domains(record: Record, vocabulary: Vocabulary) -> None:
    """Lags before the first sample, and velocities, are not known here and pass as NaN."""
    if not vocabulary.functions:
        return
    signature = record.signature
    for number, run in enumerate(record.runs):
        for part in chunks(len(run.x), len(vocabulary), overlap=signature.lags):
            x, u = run.x[part].astype(float), run.u[part].astype(float)
            unknown = np.full_like(x, np.nan)
            lagged = [np.vstack([unknown[:k], x])[: len(x)] for k in range(signature.lags)]
            inputs = np.hstack([*lagged, *[unknown] * (signature.order - 1), u])
            try:
                vocabulary.check_domain(torch.from_numpy(inputs), part.start)
            except ValueError as error:
                where = f" (in run {number})" if len(record.runs) > 1 else ""
                raise ValueError(f"{error}{where}") from None
