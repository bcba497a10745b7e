"""Lets the fitted model judge the cleaning: what it accounts for was no spike and no jump."""

from dataclasses import replace

import numpy as np

from torchisindy.data.observations import observe, places_in_runs
from torchisindy.data.record import Record
from torchisindy.dynamics.simulation import Simulator
from torchisindy.evidence.residuals import CHANCE
from torchisindy.evidence.trajectory.effort import EVALUATIONS
from torchisindy.language.system import System
from torchisindy.objectives.objective import Candidate
from torchisindy.objectives.simulations import Simulated
from torchisindy.problem import Problem


def vindicated(problem: Problem, winner: Candidate) -> Record | None:
    """Return the record with the suspects that the model foresees marked as trusted, if any.

    It foresees a value if its error is no more than chance, or under half of what staying put errs.
    """
    record, objective = problem.record, winner.objective
    suspects = [(k, s) for k, run in enumerate(record.runs) for s in (*run.spikes, *run.jumps)]
    if not suspects or not isinstance(objective, Simulated):
        return None
    places = places_in_runs(record).tolist()
    if objective.along.states.shape != (len(places), len(record.signature.states)):
        return None  # It has seen only a spread of the record, or fewer lags.
    none = np.empty(0, int)
    untouched = replace(record, runs=[replace(run, spikes=none, jumps=none) for run in record.runs])
    data = observe(untouched)
    row_of = {
        (run, sample): row for row, (run, sample) in enumerate(places_in_runs(untouched).tolist())
    }
    state_at = dict(zip(map(tuple, places), objective.along.states, strict=True))
    disturbances = objective.disturbances
    count = len(disturbances)

    trusted: dict[int, list[int]] = {}
    for run, sample in suspects:
        before = run, sample - 1
        if before not in state_at or row_of.get((run, sample), 0) - 1 != row_of.get(before):
            continue
        step = slice(row_of[before], row_of[before] + 1)
        system = System(data.signature, winner.search.rules.vocabulary, objective.of_run(run))
        simulator = Simulator(system, evaluations=EVALUATIONS)
        state = state_at[before]
        after = simulator.steps(state[None], data.durations[step], data.controls[step], data.scale)
        foreseen, measured = after[0, :count, 0], data.y[step.stop]
        variance = [
            (d.noise + d.forcing) * d.shape.at(x)
            for d, x in zip(disturbances, foreseen, strict=True)
        ]
        allowed = np.maximum(CHANCE * np.sqrt(variance), np.abs(measured - state[:count]) / 2)
        if (np.abs(measured - foreseen) <= allowed)[np.isfinite(measured)].all():
            trusted.setdefault(run, []).append(sample)
    if not trusted:
        return None
    runs = [
        replace(run, trusted=np.array(trusted.get(k, ()), int))
        for k, run in enumerate(untouched.runs)
    ]
    return replace(untouched, runs=runs)
