"""Proposes the sparsest flow that follows a record, where no law is exact."""

from torchisindy.budget import Work
from torchisindy.discovery import trajectory
from torchisindy.discovery.pool import Pool
from torchisindy.objectives.objective import Candidate, Faithfulness, Tracks
from torchisindy.objectives.simulations import FreeRunObjective
from torchisindy.problem import Problem
from torchisindy.search.approximation import FreeRunSolver
from torchisindy.search.trajectory import first_tracked
from torchisindy.search.verified import is_sparse

WORK: Work = "trajectory"


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether a flow is worth simulating, and no likelihood has settled it."""
    return problem.signature.kind == "flow" and trajectory.applies(problem, pool)


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return the best model at the longest windows that any could follow."""
    search = pool.best.search
    data = problem.observations(WORK)
    starts = [each.search for each in pool.candidates if is_sparse(each.search)]
    # Windows start from the states of a filter that keeps close to the record.
    track = first_tracked(starts, data)
    if track is None:
        return []
    solver = FreeRunSolver(data, track.filtered.states, search.rules)
    solver.begin(start.equations for start in starts)
    solver.consider_dense()
    search, solver = solver.run_on_growing_windows(search)
    if solver.follows:
        solver.consider_swaps(search)
        solver.refit_whole()
    search = search.at(solver.best.equations)
    objective = FreeRunObjective(search, solver.runs, Tracks(data, solver.states), solver.count)
    if not solver.follows:
        objective.faithfulness = Faithfulness.SHORT_RUNS
    objective.closest = solver.closest
    objective.noise = problem.rows.noise.tolist() if problem.has_rows else []
    return [Candidate(objective)]
