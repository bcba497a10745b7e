"""The plan: many methods propose, one objective judges, and the report describes what won."""

from collections.abc import Iterable, Sequence
from typing import Protocol, TypeVar

import numpy as np
import torch

from torchisindy.assessment.doubts import doubts
from torchisindy.assessment.report import report_on
from torchisindy.budget import Work
from torchisindy.discovery import (
    all_runs,
    free_runs,
    functions,
    hidden,
    lawless,
    machines,
    pruning,
    rows,
    shrinkage,
    smooth_noise,
    subjects,
    trajectory,
    trapping,
    uneven_noise,
)
from torchisindy.discovery.pool import Pool
from torchisindy.discovery.vindication import vindicated
from torchisindy.field_problem import FieldProblem
from torchisindy.findings import Finding
from torchisindy.objectives.objective import Candidate, Faithfulness, Objective
from torchisindy.problem import Problem
from torchisindy.results.report import Report
from torchisindy.threads import one_numpy_thread

AnyProblem = TypeVar("AnyProblem", Problem, FieldProblem, contravariant=True)


class Proposer(Protocol[AnyProblem]):
    """A module that offers candidates."""

    WORK: Work

    def applies(self, problem: AnyProblem, pool: Pool) -> bool:
        """Say whether it could improve on the pool."""

    def propose(self, problem: AnyProblem, pool: Pool) -> Iterable[Candidate]:
        """Return its candidates, each with the objective that judged it."""


PROPOSERS: Sequence[Proposer[Problem]] = (
    functions,  # Numbers inside functions, and the functions of "auto".
    rows,  # Iterative SINDy on regression rows, which settles a clear record.
    machines,  # The sparsest map with inputs whose free runs follow the record.
    hidden,  # A law with states that nobody measured.
    subjects,  # A start for a long study whose runs differ.
    trajectory,  # A law that one simulation bears out.
    free_runs,  # If there is none, the sparsest flow whose free runs follow the record.
    trajectory,  # Free runs may have led to the law after all.
    smooth_noise,  # Or to a law behind a filter.
    all_runs,  # Each run's own coefficients, if the search saw only some runs.
    uneven_noise,  # Where nothing could be simulated, fewer terms under uneven noise
    pruning,  # or under misfit,
    shrinkage,  # or a Lasso that forecasts better.
    trapping,  # The nearest model whose orbits cannot escape.
    lawless,  # Variables that wander by themselves, which any law must beat.
)


@torch.no_grad()
def discover(problem: AnyProblem, pool: Pool, proposers: Sequence[Proposer[AnyProblem]]) -> Pool:
    """Ask the proposers in turn, cheapest first, and return the pool with their candidates."""
    # A trial model may overflow, and then only scores badly.
    with one_numpy_thread(), np.errstate(all="ignore"):
        for proposer in proposers:
            if problem.budget.affords(proposer.WORK) and proposer.applies(problem, pool):
                pool = pool.with_candidates(proposer.propose(problem, pool))
    if pool.best.objective.faithfulness == Faithfulness.UNJUDGED:
        raise ValueError("every simulation of the record diverges: check `functions`")
    return pool


def solve(problem: Problem, start: Pool) -> tuple[Problem, Pool]:
    """Run the plan, and again if its model accounts for samples that cleaning had taken out."""
    pool = discover(problem, start, PROPOSERS)
    with np.errstate(all="ignore"):
        record = vindicated(problem, pool.best)
    if record is None:
        return problem, pool
    problem = problem.with_record(record)
    found = pool.best.search
    if found.rules.vocabulary == problem.rules.vocabulary:  # Its terms are then a start.
        start = Pool(
            (*start.candidates, Candidate(Objective(problem.search().at(found.equations))))
        )
    return problem, discover(problem, start, PROPOSERS)


@torch.no_grad()
def report(problem: Problem, pool: Pool, of_training: Sequence[Finding] = ()) -> Report:
    """Return the report on the pool's best candidate."""
    idle_columns = problem.rows.survey.idle_columns if problem.has_rows else []
    with one_numpy_thread(), np.errstate(all="ignore"):
        findings = [*of_training, *doubts(problem, pool.best, pool.findings)]
        runs = len(problem.record.runs)
        return report_on(pool.best, findings, idle_columns, problem.bootstrap, problem.seed, runs)
