"""The warnings that a fit deserves, each in plain words and with a remedy."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from torchisindy.assessment.relations import relations
from torchisindy.data.rows import Rows
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.misfit import strict
from torchisindy.language.numbers import shortened
from torchisindy.language.terms import CONSTANT, Term, divisors, in_order
from torchisindy.search.plain import AT_MAX_DEGREE, PlainSearch
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Selection
from torchisindy.search.stages import OUT_OF_STAGES, Search
from torchisindy.tensors import to_numpy

# Under ten samples for each term of a typical equation.
FEW_SAMPLES = 50
# A variable that moves this many deviations a step has about ten samples to a period.
COARSE_STEP = 0.6
# Names in one list of a warning. More would not be read.
NAMED = 5

TRY_AUTO = '`functions="auto"`'


def doubts_of_data(evidence: Independent, rules: Rules) -> Iterator[str]:
    """The warnings that hold however the equations were fitted."""
    if (samples := evidence.rows.survey.stretches.samples) < FEW_SAMPLES:
        yield few(samples)
    yield from _related(evidence, rules)
    if idle := [rules.vocabulary.spell((f,)) for f in sorted(rules.unusable)]:
        them, they_vary = ("them", "each varies") if len(idle) > 1 else ("it", "it varies")
        yield (
            f"The data cannot tell {_listed(idle)} apart from the term 1, or from a variable with "
            f"the same values, so the search leaves {them} out, and a required term with {them} "
            f"has no meaningful coefficient. Add runs in which {they_vary} on its own."
        )


def doubts(
    evidence: Independent, search: Search, misfits: list[int], rates_read: bool = True
) -> Iterator[str]:
    """Coarse sampling matters only if the `rates_read` from the samples chose the terms."""
    rules, names = search.rules, evidence.rows.signature.equations

    def named(equations: Sequence[int]) -> str:
        return _listed([names[e] for e in sorted(equations)])

    yield from doubts_of_data(evidence, rules)
    if (rates_read or misfits) and (coarse := _coarse(evidence.rows)):
        yield (
            f"The sampling is too coarse for {_listed(coarse)}, or there is nothing but noise: "
            "rates are rough at best. Sample faster, or use `train` with `horizon`."
        )
    yield from doubts_of_search(search, names)
    if cut_short := _cut_short(evidence, search, misfits):
        would = "might" if isinstance(search, PlainSearch) else "would"
        yield (
            f"`max_degree={rules.max_degree}` cut the search short for {named(cut_short)}: terms "
            f"of higher degree {would} fit better. Raise it, or try {TRY_AUTO}."
        )
    if misfits:
        yield structured([names[e] for e in sorted(misfits)])


def few(samples: int) -> str:
    return (
        f"{samples} samples are few: other terms may fit as well, and the standard errors are "
        "rough. Record more, or state what you know with `include` and `exclude`."
    )


def structured(equations: Sequence[str]) -> str:
    return (
        f"The residual of {_listed(equations)} is structured, and more than measurement noise: the "
        f"dictionary lacks something, so the model is an approximation. Try {TRY_AUTO}, an input "
        "`u`, `order=2` or `lags`."
    )


def doubts_of_search(search: Search, names: Sequence[str]) -> Iterator[str]:
    """The warnings that hold whatever the evidence was."""
    if close := list(_close_calls(search, names)):
        yield (
            f"The choice of terms was close: {_listed(close)}. "
            "More or cleaner data would settle it."
        )
    if restless := [names[e] for e, why in sorted(search.reasons.items()) if why == OUT_OF_STAGES]:
        yield f"The terms of {_listed(restless)} never settled. Lower `max_degree`, or add data."


def _listed(items: Sequence[str], most: int = NAMED) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def _related(evidence: Independent, rules: Rules) -> Iterator[str]:
    """A warning for each kind of relation, rather than for each relation."""

    def spelled(terms: Sequence[Term]) -> str:
        return _listed([rules.vocabulary.spell(term) for term in terms], 2 * NAMED)

    flat, found = relations(evidence, rules)
    if flat:
        terms = in_order(part for term in flat for part in (term, *divisors(term)))
        factors = in_order(term[:1] for term in flat)
        yield (
            f"The data cannot tell the terms {spelled(terms)} apart: there is too little variety "
            f"in {spelled(factors)}, as at a fixed point, with two levels only, or on a large "
            "offset. Add runs from other starting points, or subtract the offset."
        )
    if found:
        first, *others = (spelled(r if len(r) > 1 else [CONSTANT, *r]) for r in found)
        yield (
            f"The data cannot tell the terms {first} apart{''.join(f', nor {o}' for o in others)}: "
            "it obeys a relation among them, as on a circle or with a conserved sum. Add runs "
            "from other starting points, or `exclude` one of the terms."
        )


def _close_calls(search: Search, names: Sequence[str]) -> Iterator[str]:
    spell = search.rules.vocabulary.spell
    for e, call in search.close_calls.items():
        if call is None or call[0] not in search.equations[e]:
            continue
        term, rival = call
        doubt = "barely earns its place" if rival is None else f"could as well be {spell(rival)}"
        yield shortened(f"{spell(term)} in {names[e]} {doubt}")


def _coarse(rows: Rows) -> list[str]:
    """The variables of a flow that change too much between samples."""
    if rows.signature.kind != "flow":
        return []
    names = rows.signature.variables
    if rows.coarse:
        return ["the fastest variable"]
    x = next(iter(rows)).x
    steps = np.sqrt(to_numpy(x.diff().square().mean((1, 2))))
    deviation = (rows.survey.deviation / rows.survey.scale)[: len(names)]
    return [names[v] for v in np.flatnonzero(steps > COARSE_STEP * deviation + 1e-12)]


def _cut_short(evidence: Independent, search: Search, misfits: list[int]) -> list[int]:
    """The equations that would take a term of higher degree, if they were let."""
    limit = search.rules.max_degree
    if isinstance(search, PlainSearch):
        stopped = [e for e, reason in search.reasons.items() if reason == AT_MAX_DEGREE]
        return [e for e in stopped if any(len(term) == limit for term in search.equations[e])]
    constraints = search.rules.constraints
    if not misfits or not search.rules.grows or (constraints and constraints.bounded):
        return []
    rules, tried = replace(search.rules, max_degree=limit + 2, expand=True), misfits[: 2 * NAMED]
    dictionaries = replace(search, rules=rules).surroundings(evidence, tried)
    current = dict(enumerate(evidence.equations))
    selection = Selection(strict(evidence.moments(dictionaries), current, tried), rules)
    found = selection.refit(selection.best(current))
    return [e for e in tried if any(len(term) > limit for term in found[e])]
