"""Scores any equations under one objective, in which every variable may also wander by itself.

    criterion = deviance + the prices of the terms + the prices of the disturbances

The deviance is that of `evidence/trajectory/wandering.py`, or the filter's where that is less.

Random forcing costs 5, and smoothness or a noise that follows the value 10 more. A sensor that
reads in steps counts only where it changes.
"""

from dataclasses import replace
from math import log
from typing import NamedTuple

import numpy as np

from torchisindy.data.observations import Observations, rough_states
from torchisindy.data.sensors import quantum
from torchisindy.dynamics.simulation import Simulator
from torchisindy.evidence.trajectory.continuation import RUNG, tracked
from torchisindy.evidence.trajectory.effort import EVALUATIONS
from torchisindy.evidence.trajectory.fit import Estimate, Fit
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.evidence.trajectory.noise import PARAMETER_PRICE, Noise
from torchisindy.evidence.trajectory.starts import cost_of_starts
from torchisindy.evidence.trajectory.wandering import Wander, wander
from torchisindy.language.system import System
from torchisindy.language.terms import CONSTANT, Equation, Term
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.objectives.objective import Candidate, Judgement, Objective, Tracks
from torchisindy.objectives.simulations import FreeRunObjective, LikelihoodObjective
from torchisindy.search.criterion import price_of
from torchisindy.search.rivals import Alternative
from torchisindy.search.rules import Rules

# The terms of a variable's own drift. Factor 0 is the variable.
DRIFTS: tuple[tuple[Term, ...], ...] = ((), (CONSTANT,), ((0,),), (CONSTANT, (0,)))


class Alone(NamedTuple):
    """One variable's own equation, and its account of that variable, with its terms' price."""

    equation: Equation
    account: Wander


class Judge:
    """Judges on `data`, which is all or a spread of the record that the `leader` was fitted on."""

    def __init__(
        self, leader: Objective, data: Observations, exclude: dict[int, set[Term]], most: int
    ) -> None:
        """Let the `most` best-explained variables decide.

        No variable's own drift has the terms that `exclude` lists for its equation.
        """
        self.data = data = _without_repeats(data)
        self.exclude = exclude
        self.rules = replace(leader.search.rules, include={}, fixed={}, constraints=None)
        # Prices are those of the whole record, so a spread's deviance counts for all of it.
        self.weight = max(leader.samples / len(data.y), 1.0)
        self.values = self.weight * max(float(data.spare.clip(0).sum()), 1.0)
        self.variables: list[int] = np.argsort(leader.unexplained)[:most].tolist()
        self._alone: dict[int, list[Alone]] = {}

    def of(self, candidate: Candidate, tracks: Tracks) -> Judgement:
        """Return the judgement of a candidate, whose states along the record are these `tracks`."""
        objective, search = candidate.objective, candidate.search
        rules = search.rules
        data = self.data
        system = System(data.signature, rules.vocabulary, search.equations)
        choices = [tracks.states]
        if isinstance(objective, FreeRunObjective):  # It may amplify the noise in its states.
            choices += _filtered(system, tracks)
        accounts = min((self._accounts(system, states) for states in choices), key=self._total)
        disturbances = [account.disturbance for account in accounts]
        criterion = self._total(accounts)
        if isinstance(objective, LikelihoodObjective):
            is_comparable = np.array_equal(objective.fit.data.seen, data.seen)
            if is_comparable and _priced(objective.fit) < criterion:
                criterion = _priced(objective.fit)
                disturbances = objective.disturbances

        judged = {rules.searched[v] for v in self.variables}
        equations = [each if e in judged else {} for e, each in enumerate(search.equations)]
        # A required term has no rivals, but its coefficient was fitted.
        required = sum(len(rules.include.get(e, ())) for e in judged)
        price = price_of(rules, equations, self.values) + required * log(self.values)
        if objective.is_shrunk:  # Each is one degree of freedom (Zou, Hastie and Tibshirani, 2007).
            price = sum(map(len, equations)) * log(self.values / data.y.shape[1] + 1)
        return Judgement(self.weight * criterion + price, disturbances)

    def _accounts(self, system: System, states: np.ndarray) -> list[Wander]:
        after = _after(system, Tracks(self.data, states))
        return [wander(self.data, v, states, after) for v in range(self.data.y.shape[1])]

    def _total(self, accounts: list[Wander]) -> float:
        return sum(accounts[v].criterion for v in self.variables)

    def alone(self, v: int) -> Alone:
        """Return the likeliest account of variable `v` that owes nothing to the others."""
        return self._all_alone(v)[0]

    def other_drifts(self, v: int) -> list[Alternative]:
        """Return the other equations under which variable `v` wanders in the same way."""
        best, *others = self._all_alone(v)

        def manner(each: Alone) -> tuple[int, bool]:
            return each.account.disturbance.order, bool(each.account.disturbance.forcing)

        return [
            Alternative(each.account.criterion - best.account.criterion, {v: each.equation})
            for each in others
            if manner(each) == manner(best)
        ]

    def _all_alone(self, v: int) -> list[Alone]:
        if v not in self._alone:
            own = self.data.of_variable(v)
            may_drift = self.data.signature.order == 1 and own.spare[0] > 0
            drifting = (self._drifting(own, v, terms) for terms in DRIFTS if may_drift)
            found = [*filter(None, drifting)]
            still = self._still(own, v)
            # A map that repeats its last value would only repeat the noise, if nothing forces it.
            if still.account.disturbance.forcing or not (still.equation and found):
                found.insert(0, still)
            found.sort(key=lambda each: each.account.criterion)
            likeliest = {tuple(each.equation): each for each in reversed(found)}
            self._alone[v] = [each for each in found if likeliest[tuple(each.equation)] is each]
        return self._alone[v]

    def _still(self, own: Observations, v: int) -> Alone:
        """Return the account in which the equation leaves the variable where it is."""
        measured = rough_states(own)
        account = wander(own, 0, measured, measured)
        equation: Equation = {(v,): 1.0} if own.signature.kind == "map" else {}
        return Alone(equation, account._replace(criterion=self.weight * account.criterion))

    def _drifting(self, own: Observations, v: int, terms: tuple[Term, ...]) -> Alone | None:
        """Return the account with these terms of a drift, fitted, or None if they diverge."""
        if any((v,) * len(term) in self.exclude.get(v, ()) for term in terms):
            return None
        vocabulary = Vocabulary(own.signature.inputs)
        is_map = own.signature.kind == "map"
        guess = {term: float(is_map and term != CONSTANT) for term in terms}
        likelihood = Likelihood(own, vocabulary, {})
        forced = tracked(likelihood, [guess])
        if forced is None:
            return None
        unforced = likelihood.maximise(replace(forced, noise=forced.noise.with_process(0.0)), 2)
        fit = min(forced, unforced or forced, key=_priced)
        states = rough_states(own)  # The drift then acts on the variable as it has wandered.
        after = _after(System(own.signature, vocabulary, fit.equations), Tracks(own, states))
        by_filter = Wander(_priced(fit), fit.disturbances()[0])
        account = min(by_filter, wander(own, 0, states, after), key=lambda each: each.criterion)

        equation = {(v,) * len(term): c for term, c in fit.equations[0].items()}
        if account.disturbance.forcing:  # Its terms have only each other for rivals.
            price = price_of(Rules(vocabulary, 1), fit.equations, self.values)
        else:  # It is a law like any other.
            equations = [equation if e == v else {} for e in range(self.rules.n_equations)]
            price = price_of(self.rules, equations, self.values)
            # A map that holds on to its start has that for one more term.
            price += log(self.values) if is_map and (0,) in terms else 0.0
        criterion = self.weight * account.criterion + price
        return Alone(equation, account._replace(criterion=criterion))


def _without_repeats(data: Observations) -> Observations:
    """Return the record with only the changes of a sensor that reads in steps.

    Between those its errors are smooth, and a random walk would gain by foretelling them.
    """
    is_repeat = np.diff(data.y, axis=0, prepend=np.nan) == 0
    is_repeat[data.edges[:-1]] = False
    is_repeat &= quantum(data.y.T) > 0
    return replace(data, y=np.where(is_repeat, np.nan, data.y)) if is_repeat.any() else data


def _filtered(system: System, tracks: Tracks) -> list[np.ndarray]:
    """Return the states of filters that trust the samples little, and not at all."""
    data, states = tracks
    likelihood = Likelihood(data, system.vocabulary, dict(enumerate(system.equations)))
    starts = states[data.edges[:-1]]
    estimates = (Estimate(system.equations, starts, Noise.guess(data, p)) for p in (1 / RUNG, 0.0))
    return [each.states for each in map(likelihood.filter, estimates) if each]


def _after(system: System, tracks: Tracks) -> np.ndarray:
    """Return the states (samples, states) one step after those of the `tracks`."""
    data = tracks.data
    simulator = Simulator(system, evaluations=EVALUATIONS)
    return simulator.steps(tracks.states, data.durations, data.controls, data.scale)[..., 0]


def _priced(fit: Fit) -> float:
    """Return the filter's deviance, with the price of its forcing or else of its fitted starts.

    Wandering integrates over the start, which costs it the logarithm of a run's length.
    """
    data = fit.data
    if data.hidden.any() or data.at_rest.any():
        return fit.deviance() + cost_of_starts(fit) + PARAMETER_PRICE * fit.is_forced
    of_starts = len(data.scale) * float(np.log(np.diff(data.edges)).sum())
    return fit.deviance() + (PARAMETER_PRICE * data.y.shape[1] if fit.is_forced else of_starts)
