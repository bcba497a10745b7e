"""From the arguments that `fit` and `train` share to a problem that either can solve."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from numbers import Real

import numpy as np
import torch

from torchisindy.budget import LIMITS, Budget, Work
from torchisindy.data.chunks import chunks
from torchisindy.data.cleaning import FEWEST_ROWS, NoRows, Survey, clean
from torchisindy.data.hidden import are_hidden, without_hidden
from torchisindy.data.jumps import find_jumps
from torchisindy.data.lags import unrolled
from torchisindy.data.observations import Observations, observe
from torchisindy.data.record import Record, check_count
from torchisindy.data.rows import CACHED_SAMPLES, Rows
from torchisindy.data.sensors import are_amounts, levels, unwrap
from torchisindy.data.thinning import spread
from torchisindy.evidence import projection
from torchisindy.evidence.independent import Independent
from torchisindy.language.algebra import MAX_DEGREE
from torchisindy.language.constraints import BOUNDED
from torchisindy.language.signature import Signature
from torchisindy.language.terms import Equation, count_monomials
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.nn.precision import widest
from torchisindy.search.contradictions import with_constraints
from torchisindy.search.direct import BestSubset, Elimination, Lasso
from torchisindy.search.phases import Phases
from torchisindy.search.plain import PlainSearch
from torchisindy.search.rules import Rules, TermNames, as_texts, make_rules, with_variation
from torchisindy.search.stages import Search

# Far more than any use needs, while a mistyped number fails at once.
MAX_RESAMPLES = 1_000_000
# The bootstrap needs this many segments of rows, and shortens them until it has twice as many.
FEWEST_BLOCKS = 4
# A whole dictionary may take a quarter of the memory, and no more bytes than this: a larger one
# would take hours even where it fits.
DICTIONARY_BYTES = 4 * 2**30


@dataclass(frozen=True)
class Problem:
    """A checked record, the terms that may explain it, and the user's other wishes."""

    signature: Signature
    """Of the model. That of the record has each lag of a control as a control."""
    record: Record
    made: Rows | NoRows
    """The record's regression rows, or why it makes none. A trajectory needs none."""
    rules: Rules
    beta: float | None
    """The Lasso's weight in the paper's plain algorithm."""
    bootstrap: int
    seed: int
    finds_functions: bool
    finds_lags: bool
    like: torch.Tensor
    """Has the device and the dtype for the heavy products."""

    @property
    def has_rows(self) -> bool:
        return isinstance(self.made, Rows)

    @property
    def rows(self) -> Rows:
        """Return the regression rows, or raise a ValueError that says why there are none."""
        if isinstance(self.made, NoRows):
            raise ValueError(*self.made.args)
        return self.made

    @property
    def budget(self) -> Budget:
        return Budget(self.record, self.rules.grows)

    @property
    def is_machine(self) -> bool:
        """Say whether it is a map with inputs, for which free runs can choose terms."""
        driven = self.signature.kind == "map" and bool(self.signature.controls)
        driven = driven and not self.has_hidden_states
        return driven and self.beta is None and self.budget.affords("machine")

    @cached_property
    def has_hidden_states(self) -> bool:
        """Say whether some variable has next to no values, so that only a filter can follow it."""
        return not self.has_rows and bool(self.observations("trajectory").hidden.any())

    def with_record(self, record: Record) -> "Problem":
        """Return the same problem on the same samples, cleaned anew."""
        survey = _cleaned(record, False, self.rules.grows)
        made = _rows_of(record, survey, self.rules.vocabulary, False, self.bootstrap)
        return replace(self, record=record, made=made)

    def with_rules(self, rules: Rules) -> "Problem":
        made = self.rows.with_vocabulary(rules.vocabulary) if self.has_rows else self.made
        return replace(self, rules=rules, made=made)

    def search(self) -> Search:
        """Return a search that has yet to begin."""
        if self.beta is None:
            return Search.start(self.rules)
        return PlainSearch.start(self.rules, beta=self.beta)

    def phases(self, rows: Rows, trained: bool = False) -> Phases:
        """Return the evidence in `rows`, with its solver. After training, that only drops terms."""
        if self.beta is not None:
            return Phases(rows, True, Lasso(self.beta))
        return Phases(rows, False, Elimination() if trained else BestSubset())

    def observations(self, work: Work) -> Observations:
        """Return as much of the record as this `work` can afford to simulate."""
        return observe(spread(self.record, 1 / self.budget.load(work)))

    def projections(
        self, vocabulary: Vocabulary, equations: list[Equation], searched: list[int]
    ) -> dict[int, projection.Projection]:
        """Return the rows of the `searched` equations, in a form that suits trying functions."""
        if not self.has_rows:
            return projection.of_samples(self.observations("trajectory"), searched)
        rows = self.rows.thinned().with_vocabulary(vocabulary)
        return projection.of_rows(Independent(rows, equations, searched), searched)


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
    vary: TermNames | bool = False,
    grows: bool = True,
    bootstrap: int = 0,
    seed: int = 0,
    finds_lags: bool = False,
    device: str | torch.device = "cpu",
) -> Problem:
    """Check the options against the record, clean it, and cut it into rows."""
    check_count("max_degree", max_degree, 1, MAX_DEGREE)
    check_count("bootstrap", bootstrap, 0, MAX_RESAMPLES)
    check_count("seed", seed, 0, 2**64 - 1)
    beta, plain = _checked_beta(beta), beta is not None
    signature = record.signature
    record = unrolled(record)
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
    if signature.hidden and BOUNDED in conditions:
        raise ValueError('"bounded" is about energy, which `hidden` states have no units for')
    if not expand:
        _check_memory(record, count_monomials(len(vocabulary), max_degree), plain)
    _check_domains(record, vocabulary)
    if plain and (signature.hidden or signature.impulses or vary):
        raise ValueError(
            "`beta` needs regression rows: it cannot go with `hidden`, `vary` or `impulses`"
        )
    unwrap(record)
    survey = _cleaned(record, plain, grows)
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
    few_levels = {len(record.signature.states) + i: n for i, n in levels(record).items()}
    rules = replace(rules, grows=grows, levels=few_levels, are_amounts=are_amounts(record))
    rules = with_constraints(rules, conditions, record.signature)
    rules = with_variation(rules, False if plain else vary, record)
    if rules.variation.required:
        _check_budget(record, grows, "`vary`")
    made = _rows_of(record, survey, vocabulary, plain, bootstrap)
    return Problem(
        signature,
        record,
        made,
        rules,
        beta,
        int(bootstrap),
        int(seed),
        auto,
        finds_lags,
        widest(device),
    )


def _cleaned(record: Record, plain: bool, searching: bool) -> Survey | NoRows:
    """Mark the record's faults, and return the survey for its rows, or why it makes none."""
    signature = record.signature
    if not plain:
        find_jumps(record)
    if signature.hidden or signature.impulses:
        _check_budget(record, searching, "`hidden`" if signature.hidden else "`impulses`")
    measured = without_hidden(record)
    try:
        survey = clean(measured, plain)
    except NoRows as cause:
        if plain or not _can_be_followed(record, searching):
            raise
        return cause
    for run, cleaned in zip(record.runs, measured.runs, strict=True):
        run.spikes = cleaned.spikes
    if signature.hidden or signature.impulses:
        return NoRows("a record with hidden states or impulses makes no regression rows: use `fit`")
    return survey


def _rows_of(
    record: Record, survey: Survey | NoRows, vocabulary: Vocabulary, plain: bool, bootstrap: int
) -> Rows | NoRows:
    if isinstance(survey, NoRows):
        return survey
    segments = 2 * FEWEST_BLOCKS if bootstrap else 2
    rows = Rows(record, survey, vocabulary, plain=plain, min_segments=segments)
    if bootstrap and len(rows.segments) < FEWEST_BLOCKS:
        raise ValueError(
            f"too few samples for `bootstrap`: it needs {FEWEST_BLOCKS} blocks, "
            f"but the record makes {len(rows.segments)}"
        )
    return rows


def _check_budget(record: Record, searching: bool, option: str) -> None:
    if not Budget(record, searching).affords("trajectory"):
        raise ValueError(
            f"{option} needs a simulation of the whole state, which can have "
            f"{LIMITS['trajectory'].states} values, or more in a short record. This one has "
            f"{len(record.signature.states)}: leave some variables out"
        )


def _can_be_followed(record: Record, searching: bool) -> bool:
    """Say whether a trajectory can take on a record that makes no rows.

    A search needs values of every variable that is not hidden. Given equations need those of one.
    """
    signature = record.signature
    counts = np.array([np.isfinite(run.x).sum(0) for run in record.runs])
    spare = (counts - signature.lags * signature.order).clip(0).sum(0)
    spare = spare[~are_hidden(signature, counts.sum(0), spare)]
    enough = (spare.min() if searching else spare.max()) > FEWEST_ROWS
    return bool(enough) and Budget(record, searching).affords("trajectory")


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
    """Raise if a function has no finite value at a sample.

    Lags before the first sample, and velocities, are not known here and pass as NaN.
    """
    if not vocabulary.functions:
        return
    signature = record.signature
    for number, run in enumerate(record.runs):
        for part in chunks(len(run.x), len(vocabulary), overlap=signature.lags):
            x = run.x[part].astype(float)
            u = run.u[part].astype(float)
            unknown = np.full_like(x, np.nan)
            lagged = [np.vstack([unknown[:k], x])[: len(x)] for k in range(signature.lags)]
            inputs = np.hstack([*lagged, *[unknown] * (signature.order - 1), u])
            try:
                vocabulary.check_domain(torch.from_numpy(inputs), part.start)
            except ValueError as error:
                where = f" (in run {number})" if len(record.runs) > 1 else ""
                raise ValueError(f"{error}{where}") from None
