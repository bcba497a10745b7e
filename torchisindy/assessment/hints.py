"""Options that the user left out, and that a quick search shows to help."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchisindy.evidence.moments import RESOLUTION
from torchisindy.findings import Finding, finding
from torchisindy.lags import sketch, widest
from torchisindy.language.terms import Equation, used_factors
from torchisindy.objectives.objective import Objective
from torchisindy.problem import Problem
from torchisindy.search.functions.rounds import Rounds
from torchisindy.search.stages import Search

# So many powers of one factor are worth a look.
SERIES = 3
# Other lags earn a hint if they divide the error by this.
MUCH_BETTER = 1.5


def missed_functions(problem: Problem, search: Search) -> Iterator[Finding]:
    """Say if a series of powers is a function's Taylor series. One round of the search tells."""
    rules, equations = problem.rules, search.equations
    tried = problem.finds_functions or rules.vocabulary.numbers
    e = next((e for e, equation in enumerate(equations) if _has_series(equation)), None)
    if e is None or tried or problem.beta is not None or problem.signature.u_lags:
        return
    rounds = Rounds(problem.signature, rules, equations, problem.projections, auto=True)
    wider, [best, *_] = rounds.run([e], rounds=1)
    new = [f for f in used_factors([best[e]]) if f >= len(rules.vocabulary)]
    if new and len(best[e]) < len(equations[e]):
        yield finding(
            "series of a function",
            equation=problem.signature.equations[e],
            found=[str(wider.vocabulary.factors[f]) for f in new],
            fewer=len(best[e]),
            terms=len(equations[e]),
        )


def _has_series(equation: Equation) -> bool:
    """Say whether several terms differ only in their power of one factor."""
    stems = Counter((f, tuple(g for g in term if g != f)) for term in equation for f in set(term))
    return max(stems.values(), default=0) >= SERIES


def missed_lags(problem: Problem, objective: Objective) -> Iterator[Finding]:
    """Say if a map would fit much better with its controls at other lags."""
    record, signature = problem.record, problem.signature
    tried = problem.finds_lags or signature.u_lags
    exact = max(objective.unexplained) < RESOLUTION
    if not problem.is_machine or tried or exact:
        return
    wide = replace(widest(record), lags=signature.lags)
    now, then = sketch(record, signature), sketch(record, wide)
    if now is None or then is None:
        return
    gain = np.sqrt(now.unexplained / np.maximum(then.unexplained, RESOLUTION))
    missed = [name for name in wide.tap_names if name in then.inputs - set(signature.inputs)]
    if missed and gain.max() >= MUCH_BETTER:
        variable = signature.variables[gain.argmax()]
        yield finding("missed lags", lags=missed, variable=variable, gain=gain.max())
