"""Proposes one simulation with a fitted start, where smooth errors lie in the measurements.

After a filter or a coarse sensor, errors are correlated although the law is exact. They then spoil
the starts of free runs too, so that one simulation errs less than all the restarted ones do.
"""

import numpy as np

from torchisindy.budget import Work
from torchisindy.discovery.pool import Pool
from torchisindy.evidence.trajectory.continuation import CLOSELY, descend
from torchisindy.evidence.trajectory.fit import Estimate
from torchisindy.evidence.trajectory.noise import Noise
from torchisindy.objectives.objective import Candidate
from torchisindy.objectives.simulations import FreeRunObjective, SmoothNoiseObjective
from torchisindy.problem import Problem
from torchisindy.search.approximation import GROWTH
from torchisindy.search.trajectory import SmoothNoiseSolver, likelihood_under

WORK: Work = "trajectory"


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether free runs of a flow lead, with errors that do not grow along them."""
    objective = pool.best.objective
    if problem.signature.kind != "flow" or not isinstance(objective, FreeRunObjective):
        return False
    # Errors that add up along a run are the model's own. Those of the measurements stay level.
    edges = objective.fit.data.edges
    squares = np.square(objective.fit.errors)
    lengths = np.diff(edges).repeat(np.diff(edges))
    early = np.arange(len(squares)) - edges[:-1].repeat(np.diff(edges)) <= lengths / GROWTH
    return bool(squares.mean() <= GROWTH**0.5 * squares[early].mean())


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return the free runs' terms, or fewer, if one simulation of them errs less."""
    restarted = pool.best.objective
    assert isinstance(restarted, FreeRunObjective)
    search, (data, states) = restarted.search, restarted.along
    likelihood = likelihood_under(search.rules, data)
    independence = float(restarted.fit.independence.min())
    likelihood.variation = likelihood.variation._replace(independence=independence)
    noise = Noise.guess(data, likelihood.no_process)
    first = descend(likelihood, Estimate(search.equations, states[data.edges[:-1]], noise))
    if first is None:
        return []
    solver = SmoothNoiseSolver(likelihood, search.rules, first)
    search = solver.run(search)
    fit = solver.best
    if np.square(fit.error).mean() > restarted.fit.mean_square:
        return []
    # An unstable model can follow from one lucky start, so it must run from the others too.
    from_others = restarted.runs.run(fit.equations)
    if from_others.mean_square > restarted.fit.mean_square + (2 * CLOSELY) ** 2:
        return []
    objective = SmoothNoiseObjective(search, solver, fit)
    objective.closest = restarted.closest
    return [Candidate(objective)]
