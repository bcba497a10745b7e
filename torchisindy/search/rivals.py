"""The sets of terms that come closest to the chosen one, and the odds of each.

The criterion is -2 log of a posterior probability, so a set that it rates worse by d has the odds
exp(-d / 2) against the chosen one. One part of a term's price stands for Occam's factor: the share
of its plausible values that the record leaves open. The search charges every term the same for it.
The odds use Laplace's approximation instead (MacKay, 1992), which is

    log det(I + D G D / s^2)

for the terms' Gram matrix G and the noise variance s^2. D holds each coefficient's prior deviation,
at which its term is as large as the largest in its equation. So a term that the record could hide
stays in doubt, and one that would have to be tiny does not.
"""

from collections.abc import Iterable
from heapq import nsmallest
from itertools import product
from typing import NamedTuple

import numpy as np

from torchisindy.evidence.moments import Equations, Moments, standardised
from torchisindy.language.terms import Term
from torchisindy.search import subsets
from torchisindy.search.criterion import price_for_rows
from torchisindy.search.selection import Selection

MOST_RIVALS = 10
# A law must be this likely, among the sets of terms that were tried.
SURE = 0.9
# A set that loses by more than this has odds of under one in ten thousand, and is not listed.
FAR_BEHIND = 18.5


class Alternative(NamedTuple):
    """Other equations for some of the variables."""

    lag: float
    """By how much the criterion rates them worse."""
    equations: Equations


Places = dict[int, dict[Term, int]]
Alternatives = list[list[Alternative]]
"""For each group of equations that is chosen apart from the others, those to its terms."""


def single_moves(selection: Selection, chosen: np.ndarray, may_add: bool) -> Alternatives:
    """Return each problem's best drops and swaps of one term, and additions if it `may_add`."""
    fit = subsets.solve(selection.problems, chosen)
    change = subsets.moves(selection.problems, chosen, fit)
    change[:, 0, : 1 if may_add else None] = np.inf
    if selection.has_identities:  # A swap for a term in their span only writes them another way.
        spanned = fit.spare <= selection.problems.independence
        change[:, :, 1:] += np.where(spanned, np.inf, 0)[:, None]
    lags = change.reshape(len(change), -1)
    found: Alternatives = [[] for _ in lags]
    for moves in np.argsort(lags, axis=1)[:, : MOST_RIVALS - 1].T:
        lag = np.take_along_axis(lags, moves[:, None], 1)[:, 0]
        close = np.flatnonzero(lag < FAR_BEHIND)
        if not len(close):
            break
        moved = chosen.copy()
        for problem in close:
            out, into = divmod(moves[problem], change.shape[2])
            moved[problem, fit.index[problem, out - 1 : out] if out else []] = False
            moved[problem, [into - 1] if into else []] = True
        refitted = selection.refit(moved)
        for problem in close:
            equations = {e: refitted[e] for e in selection.groups[problem]}
            found[problem].append(Alternative(float(lag[problem]), equations))
    return found


def with_occam(alternatives: Alternatives, moments: Moments, current: Equations) -> Alternatives:
    """Return them with Laplace's factor for the fixed price. Each group is one of `moments`."""
    noise = np.maximum(moments.residual(current), moments.floor) / moments.rows
    coefficients = moments.vector(current)
    fixed_prices = price_for_rows(moments.rows)
    revised: Alternatives = []
    for problem, group in enumerate(alternatives):
        revised.append([])
        if not group:
            continue
        places = moments.places[problem]
        gram = _in_prior_units(moments.gram[problem], coefficients[problem], places)
        gram = np.nan_to_num(gram / noise[problem])
        own = _excess(gram, places, current, fixed_prices[problem])
        for lag, equations in group:
            other = _excess(gram, places, equations, fixed_prices[problem])
            revised[-1].append(Alternative(lag + float(np.nan_to_num(other - own)), equations))
    return revised


def _in_prior_units(gram: np.ndarray, coefficients: np.ndarray, places: Places) -> np.ndarray:
    """Return D G D. The terms of an empty equation could be as large as the whole target."""
    unit, norms = standardised(gram[1:, 1:])
    sizes = np.zeros(len(unit))
    for place in places.values():
        own = list(place.values())
        sizes[own] = np.abs(coefficients * norms)[own].max(initial=0) or np.sqrt(gram[0, 0])
    return unit * np.outer(sizes, sizes)


def _excess(gram: np.ndarray, places: Places, equations: Equations, fixed_price: float) -> float:
    """Return by how much Laplace's factor for these equations exceeds their fixed prices."""
    chosen = [place[term] for e, place in places.items() for term in equations[e]]
    energies = np.linalg.eigvalsh(gram[chosen][:, chosen])
    return float(np.log1p(energies.clip(0)).sum() - fixed_price * len(chosen))


def likeliest(
    alternatives: Alternatives, contrary: Alternative | None = None
) -> list[tuple[float, Equations]]:
    """Return the likeliest combinations, each with its probability. The first changes nothing.

    The `contrary` replaces all equations, and combines with no other. An alternative that the
    criterion rates better, on evidence that did not choose the model, counts as the model's equal.
    """
    combined = [Alternative(0.0, {})]
    log_total = 0.0
    for group in filter(None, alternatives):
        options = [Alternative(0.0, {}), *map(_no_better, group)]
        log_total += np.logaddexp.reduce([-option.lag / 2 for option in options])
        pairs = product(combined, options)
        combined = _first(Alternative(a.lag + b.lag, a.equations | b.equations) for a, b in pairs)
    if contrary:
        others = (each for each in combined[1:] if not _has_same_terms(each, contrary))
        combined = _first([combined[0], *others, _no_better(contrary)])
        log_total = np.logaddexp(log_total, -_no_better(contrary).lag / 2)
    return [(float(np.exp(-lag / 2 - log_total)), equations) for lag, equations in combined]


def _has_same_terms(one: Alternative, other: Alternative) -> bool:
    return all(
        one.equations.get(e, {}).keys() == each.keys() for e, each in other.equations.items()
    )


def _no_better(alternative: Alternative) -> Alternative:
    return alternative._replace(lag=max(alternative.lag, 0.0))


def _first(alternatives: Iterable[Alternative]) -> list[Alternative]:
    close = (each for each in alternatives if each.lag < FAR_BEHIND)
    return nsmallest(MOST_RIVALS, close, key=lambda each: each.lag)
