"""Proposes fewer terms for amounts whose noise is a share of the value, which rows cannot weigh."""

from dataclasses import replace

import numpy as np

from torchisindy.budget import Work
from torchisindy.discovery.pool import Pool
from torchisindy.evidence.moments import with_constant
from torchisindy.evidence.proportional import grows_with_the_value, noise_ratios
from torchisindy.objectives.objective import Candidate
from torchisindy.objectives.rows import RowObjective
from torchisindy.problem import Problem
from torchisindy.search.selection import Choice, Selection

WORK: Work = "rows"


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether rows chose the best candidate's terms freely, under such noise."""
    objective, rules = pool.best.objective, problem.rules
    is_free = rules.grows and not rules.constraints and not objective.is_shrunk
    if not (isinstance(objective, RowObjective) and is_free and rules.are_amounts):
        return False
    return objective.rows.weak and grows_with_the_value(objective.independent)


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return the terms that still pay, at a price that follows the noise which each one meets."""
    objective = pool.best.objective
    assert isinstance(objective, RowObjective)
    search, evidence = objective.search, objective.independent
    moments = evidence.moments(with_constant({e: search.equations[e] for e in evidence.searched}))
    ratios = np.maximum(moments.vector(noise_ratios(evidence)), 1)
    selection = Selection(replace(moments, noise_ratio=ratios), search.rules)
    kept = selection.refit(selection.worth_keeping(search.current))
    fewer = {e: terms for e, terms in kept.items() if terms.keys() != search.equations[e].keys()}
    return [Candidate(objective.at(search.revised(Choice(fewer))))] if fewer else []
