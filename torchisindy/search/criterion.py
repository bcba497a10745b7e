"""The one criterion by which terms are chosen, under every objective. Less is better.

It is the extended BIC (Chen and Chen, 2008), which needs no threshold and knows no units:

    criterion = deviance + the sum of the terms' prices
    price = min(2 log rows, 11) + 2 log(rivals) + 2 degree + log(equations)
            + rows * log(1 + tolerance)

A price is -2 log of a term's prior odds. Its rivals are all terms of its degree or less: the more
there are like it, the likelier one fits by chance. `tolerance` is the share of the residual that
systematic errors could account for, and `rows` is the effective sample size.
"""

from collections.abc import Collection, Container, Sequence
from dataclasses import replace
from math import log

import numpy as np

from torchisindy.evidence.feasible import feasible, free_columns
from torchisindy.evidence.moments import Equations, Moments
from torchisindy.evidence.rows import TOLERANCE
from torchisindy.evidence.trajectory.continuation import CLOSELY
from torchisindy.language.terms import Equation, Term, count_monomials, used_factors
from torchisindy.search.rules import Rules

# A choice that wins by less than this is not even 50 times likelier than the next best.
CLOSE_CALL = 8.0
# A term's price has a part for the rows, which a chance fit beats once in a thousand times at
# this cap, and a part for each degree, since simple laws are the more common.
ROW_PRICE_CAP, DEGREE_PRICE = 11.0, 2.0
# Few laws have a higher degree, so searches start from complete dictionaries up to this one.
LOW_DEGREE = 3
# Under misfit, errors count as no more than this many: a term must then remove 3% of their squares.
MOST_ROWS = 800.0
# Once a model follows `CLOSELY`, they count as only this few.
FEW = 12.0


def term_prices(
    rules: Rules, degree: np.ndarray, rows: np.ndarray, tolerance: np.ndarray | float
) -> np.ndarray:
    """Return the price of terms of this `degree` (problems, terms), given `rows` (problems,)."""
    degrees = range(degree.max(initial=0) + 1)
    rivals = np.array([log(count_monomials(rules.breadth, d)) for d in degrees])
    for_degree = 2 * rivals[degree] + DEGREE_PRICE * degree + log(rules.n_equations)
    return for_degree + (price_for_rows(rows) + rows * np.log1p(tolerance))[:, None]


def price_for_rows(rows: np.ndarray) -> np.ndarray:
    """Return the part of a term's price that pays for fitting its coefficient to so many rows."""
    return np.minimum(2 * np.log(rows), ROW_PRICE_CAP)


def priced_degree(term: Term, denominators: Container[int]) -> int:
    """Return the degree that a term pays for, in which x/(K+x) costs what tanh(K*x) does."""
    has_denominator = len(term) > 1 and any(factor in denominators for factor in term)
    return len(term) - has_denominator


def priced_degrees(rules: Rules, equations: Sequence[Equation]) -> list[int]:
    """Return the degree of each term that has a price. A tie pays once, and a required term not."""
    columns = [(e, term) for e in rules.searched for term in equations[e]]
    if rules.constraints:
        allowed = feasible(rules.constraints, free_columns(rules.constraints, equations))
        columns = [allowed.columns[j] for j in allowed.ties]
    below = rules.vocabulary.denominators
    priced = (term for e, term in columns if term not in rules.required(e))
    return [priced_degree(term, below) + rules.degree(term) - len(term) for term in priced]


def price_of(rules: Rules, equations: Sequence[Equation], rows: float) -> float:
    """Return the price of all the terms of these equations, and of the functions in them."""
    degrees = np.array([priced_degrees(rules, equations)], int)
    of_functions = sum(rules.function_prices.get(f, 0.0) for f in used_factors(equations))
    return float(term_prices(rules, degrees, np.array([rows]), TOLERANCE).sum()) + of_functions


def under_misfit(moments: Moments, current: Equations, misfit: Collection[int]) -> Moments:
    """Return the same problems, with fewer effective rows for those that have `misfit`.

    Any term can eat some misfit, which repeats itself from sample to sample. Its errors therefore
    count as in free runs. For n rows, at most MOST_ROWS, that leave a share E of the target,

        effective rows = FEW + (n - FEW) E / (E + CLOSELY^2)

    That is the slope by log E of the criterion in `approximation.py`. The constant must be first.
    """
    unexplained = moments.unexplained(current)
    most = np.minimum(moments.rows, MOST_ROWS)
    effective = np.minimum(FEW + (most - FEW) * unexplained / (unexplained + CLOSELY**2), most)
    has_misfit = [group[0] in misfit for group in moments.equations]
    return replace(moments, rows=np.where(has_misfit, effective, moments.rows))
