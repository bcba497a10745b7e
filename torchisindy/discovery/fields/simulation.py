"""Proposes a law whose simulation follows a record of few frames, or of few positions."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np

from torchisindy.budget import OPERATIONS, Work
from torchisindy.data.fields.record import FEWEST_POINTS
from torchisindy.discovery.pool import Pool
from torchisindy.evidence.fields.course import SHORT, courses_of
from torchisindy.evidence.fields.simulation import FieldSimulations, step_work
from torchisindy.evidence.trajectory.continuation import CLOSELY
from torchisindy.field_problem import FieldProblem
from torchisindy.language.terms import Equation
from torchisindy.objectives.field_simulation import SimulationObjective
from torchisindy.objectives.fields import WeakFormObjective
from torchisindy.objectives.objective import Candidate
from torchisindy.search.field_simulation import SimulationSolver
from torchisindy.search.field_terms import diffusion
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Selection
from torchisindy.search.stages import merged

WORK: Work = "trajectory"

# A search takes about this many simulations, which limits the steps of each.
SIMULATIONS = 60


def applies(problem: FieldProblem, pool: Pool) -> bool:
    """Say whether some axis is too short for the weak form to be trusted, or to be sure."""
    shortest = int(problem.record.least_shape.min())
    return shortest < FEWEST_POINTS or (shortest < SHORT and not pool.is_settled)


def propose(problem: FieldProblem, pool: Pool) -> list[Candidate]:
    """Return the best fit of a stepwise search from the weak form, if it follows the record."""
    rows = pool.best.objective
    assert isinstance(rows, WeakFormObjective)
    rules = rows.search.rules
    # Higher derivatives need two measured points at each end, which few positions cannot spare.
    if problem.record.least_shape[1:].min() < SHORT:
        rules = replace(rules, max_derivative=min(rules.max_derivative, 2))
    simulations = _simulations(problem, rules)
    solver = SimulationSolver(simulations, rules)
    for start in _starts(rows, rules):
        solver.keep(simulations.fitted(start))
    if not solver.fits:
        return []
    objective = SimulationObjective(solver.run(replace(rows.search, rules=rules)), solver, problem)
    follows = objective.holds or solver.best.error.max() < CLOSELY
    has_terms = any(solver.best.equations)
    return [Candidate(objective)] if follows and has_terms else []


def _simulations(problem: FieldProblem, rules: Rules) -> FieldSimulations:
    runs, signature = problem.record.runs, problem.record.signature
    count = len(signature.variables)
    frames = [count * prod(np.maximum(run.arrays[0].shape[1:], SHORT)) for run in runs]
    steps = max(int(OPERATIONS / SIMULATIONS / sum(map(step_work, frames))), 1)
    highest = rules.max_derivative
    courses = [
        c for run in runs for c in courses_of(run, signature, problem.survey, highest, steps)
    ]
    deviation = problem.survey.deviation[:count]
    deviation = np.where(deviation > 0, deviation, 1.0)
    return FieldSimulations(courses, rules.vocabulary, rules.fixed, deviation)


def _starts(rows: WeakFormObjective, rules: Rules) -> Iterator[list[Equation]]:
    """Yield the weak form's terms, those with diffusion to steady them, and diffusion alone."""
    search, signature = rows.search, rows.signature
    own = {e: [t for t in search.equations[e] if rules.allows(e, t)] for e in rules.searched}
    spreading = diffusion(rules, signature)
    both = {e: {*own[e], *spreading[e]} for e in own}
    selection = Selection(rows.moments_of(rows.around, np.ones((1, 1), bool), True)[0], rules)
    masks = {(mask := selection.mask(terms)).tobytes(): mask for terms in (own, both, spreading)}
    for mask in masks.values():
        equations = merged(search.equations, selection.refit(mask))
        for e, terms in spreading.items():  # Diffusion that runs backwards cannot be simulated.
            equations[e].update({t: abs(equations[e][t]) for t in terms if t in equations[e]})
        yield equations
