"""Proposes exact laws, by the likelihood of a simulation that follows the samples.

It is not needed where the rows settle the matter. They must resolve the signal, leave only noise,
which is not heavy, give their terms a probability of 90%, and know every coefficient to a share
`(samples / 2,000)^4` of itself, for the samples of the longest run. Beyond 60,000 values it sees
eight pieces of the record, and runs only if the rows' assumptions fail.

A search gets its whole budget up to 2,000 values, and beyond that if the rows or a quick filter
show signs of a law. Otherwise it gets a share `(2,000 / values)^4`. Under heavy noise the budget is
four times as large.
"""

from itertools import takewhile

from torchisindy.budget import LONG, OPERATIONS, Work
from torchisindy.data.observations import Observations
from torchisindy.discovery.pool import Pool
from torchisindy.evidence.trajectory.continuation import from_exact_starts, from_scratch, unfiltered
from torchisindy.objectives.objective import Candidate
from torchisindy.objectives.rows import RowObjective
from torchisindy.objectives.simulations import FreeRunObjective, LikelihoodObjective
from torchisindy.problem import Problem
from torchisindy.search.stages import Search
from torchisindy.search.trajectory import TrajectorySolver, first_tracked, likelihood_under
from torchisindy.search.verified import is_sparse

WORK: Work = "trajectory"

# With this many values, noise cannot hide a wrong model.
PLENTY = 400
# A fit takes about this many times the passes if its smoothed path must settle too.
SMOOTHING = 4


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether the best candidate is in doubt, and a simulation would see enough to help."""
    if pool.is_settled or problem.beta is not None or problem.has_hidden_states:
        return False
    # Part of a record is worth more than rows on all of it only if their assumptions fail.
    return problem.budget.load(WORK) <= 1 or not _rows_hold(pool)


def _rows_hold(pool: Pool) -> bool:
    objective = pool.best.objective
    return isinstance(objective, RowObjective) and objective.holds


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return the best fit of each size that a stepwise search finds from the pool's candidates."""
    search = pool.best.search
    data = problem.observations(WORK)
    earlier = [each for each in pool.objectives if isinstance(each, LikelihoodObjective)]
    untried = takewhile(lambda each: each not in earlier, pool.objectives)
    starts = [each.search for each in untried if is_sparse(each.search)]
    if not starts:
        return []
    # Rows that leave only noise are a sign of a law, even if their terms are wrong.
    share = 1.0 if _rows_hold(pool) else _share_of_budget(starts, data)
    if share < 1 and any(isinstance(each, FreeRunObjective) for each in pool.objectives):
        return []
    likelihood = likelihood_under(search.rules, data)
    likelihood.smooths = problem.has_rows and problem.rows.is_heavily_noisy
    share *= SMOOTHING if likelihood.smooths else 1
    solver = TrajectorySolver(likelihood, search.rules, share * OPERATIONS)
    for each in earlier:
        solver.keep(each.fit)
    is_long = data.y.size > LONG
    for start in starts:
        numbers = start.rules.vocabulary.numbers
        own = numbers if len(numbers) == len(likelihood.numbers) else ()
        solver.keep(from_scratch(likelihood, start.equations, own))
        if is_long and solver.fits and solver.best.white and solver.best.effects:
            break  # A search on a sketch has led here, from all the other starts.
    # With plenty of values, a start that leaves only noise is no local minimum worth escaping.
    # Coefficients that vary can make up for wrong terms, however, unless a sketch has seen to that.
    is_white = solver.fits and solver.best.white and (is_long or not solver.best.effects)
    convincing = is_white and data.spare.sum() > PLENTY
    if not (earlier or convincing):
        solver.consider_dense()
    if not solver.fits or any(solver.best is each.fit for each in earlier):
        return []
    search = solver.run(search)
    # A pure simulation and exact starts refine the best fit, but have no say in its terms.
    best, *others = solver.frontier
    has_trace = best.noise.process and not best.is_forced
    refined = unfiltered(likelihood, best) if has_trace else best
    fits = [from_exact_starts(likelihood, refined), *others]
    judged = [LikelihoodObjective(search, solver, fit) for fit in fits]
    judged[0].score = solver.score(best)
    return list(map(Candidate, judged))


def _share_of_budget(starts: list[Search], data: Observations) -> float:
    """Return the share of a search's operations that this one may spend.

    It gets all of them on a sign that there is a law: a filter leaves white errors. The more values
    there are, the more the lack of that sign means, and the less it gets.
    """
    share = (LONG / max(data.spare.sum(), LONG)) ** 4
    fit = None if share == 1 else first_tracked(starts, data)
    if fit is None or not fit.white:
        return share
    # Noise in the dynamics of a map is what its rows assume, and needs no simulation.
    forced = fit.noise.process * len(data.y) > 1
    return share if forced and data.signature.kind == "map" else 1.0
