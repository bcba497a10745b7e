"""A machine's model as the best of several searches, judged on stretches that were held out.

Which lags a greedy search meets first decides where it ends. So it runs with several memories,
about zero and about the operating point, and each result is cross-validated by free runs.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from itertools import product
from math import inf, prod
from typing import NamedTuple

import numpy as np

from torchisindy.data.observations import Observations
from torchisindy.evidence.newton import TRIAL_STEPS
from torchisindy.evidence.residuals import WHITE
from torchisindy.evidence.trajectory.effort import Effort
from torchisindy.evidence.trajectory.free_runs import FreeRuns
from torchisindy.language.signature import Signature
from torchisindy.language.terms import CONSTANT, Equation, Term, in_order
from torchisindy.search.loop import stages
from torchisindy.search.machine import MachineSearch, MachineSolver
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Tally
from torchisindy.search.verified import BUDGET, support

# The samples that each search remembers, and whether it is about the operating point.
SEARCHES = [*product([inf, 1, 2, 4, 6, 3, 8], [True]), *product([inf, 4], [False])]
# No further one begins after this many budgets' work.
BUDGETS = 1.5
# Multiplied out about zero, a term cancels down to no less than this share of itself.
CANCELLATION = 1e-11
# Beyond this many deviations from zero, all terms look alike unless they are centred.
FAR = 30.0
# The stretches that are held out in turn, and the most sizes that a search may enter.
FOLDS, ENTRIES = 5, 4
# Multiplied out, terms are more numerous, and errors count as at least this many to match.
JUDGING_COUNT = 400.0
# Fresh inputs may swing this much wider than the record's.
MARGIN = 1.2
# Free runs must remove this share of the squared error of a one-step model to replace it.
WORTHWHILE = 0.1
# The final coefficients see this many values.
FINAL_VALUES = 200_000


class Found(NamedTuple):
    """Equations in deviations from `point`, and what found them."""

    search: MachineSearch
    solver: MachineSolver
    equations: list[Equation]
    point: np.ndarray | None = None

    @property
    def about_zero(self) -> list[Equation]:
        return self.equations if self.point is None else multiplied_out(self.equations, self.point)


class BlackBox:
    def __init__(
        self,
        data: Observations,
        signature: Signature,
        rules: Rules,
        on_stage: Callable[[MachineSearch], None],
    ) -> None:
        """`signature` is the model's, which knows the lag of each of the data's controls."""
        self.data, self.rules, self.on_stage, self.work = data, rules, on_stage, 0.0
        count = len(signature.variables)
        first = dict(sorted(signature.taps, reverse=True))
        ages = [i // count for i in range(len(signature.states))]
        ages += [lag - first[control] - 2 for control, lag in signature.taps]
        vocabulary = rules.vocabulary
        self.ages = [max(ages[i] for i in vocabulary.inputs_of(f)) for f in range(len(vocabulary))]
        """Of each factor, in samples. A control's count from about its dead time."""

    def decide(self) -> tuple[MachineSearch, MachineSolver]:
        """The search that won, and a solver whose `best` it ends with."""
        with np.errstate(all="ignore"):  # A trial model may overflow, and then only scores badly.
            best, horizon = self._choose(*zip(*self._grow_all(), strict=True))
            held_out = best.solver.runs_of(horizon).cross_validated(best.equations, FOLDS)
            runs = best.solver.runs_of(horizon, FINAL_VALUES)
            best = best._replace(
                equations=runs.minimise(runs.run(best.equations), TRIAL_STEPS).equations
            )
            search, solver = best.search, MachineSolver(self.data, self.rules, horizon)
            solver.adopt(best.about_zero, FINAL_VALUES, held_out)
        if best.point is not None:
            search.stages.append(Tally(phase="multiplying out about zero"))
        search.revise(dict(enumerate(best.about_zero)))
        used = {f for equation in search.equations for term in equation for f in term}
        # Relations among lags are news only if they leave a law in doubt, and are not the offset's.
        telling = solver.lawful and _offset(self.data) < FAR
        idle = {f for f in self.rules.factors if f not in used or not telling}
        search.rules = replace(self.rules, forgotten=frozenset(idle))
        return search, solver

    def _choose(self, firsts: Sequence[Found], lasts: Sequence[Found]) -> tuple[Found, int]:
        """With the length of the windows that its coefficients are to be fitted on."""
        judge = firsts[0].solver
        first = min(firsts, key=lambda f: judge.criterion(f.equations, f.solver.best.mean_square))
        one_step = self._tidy(first, 2)[0]
        if one_step.solver.exact:
            return one_step, 2
        horizon = max(found.solver.horizon for found in lasts)
        tidied = [each for found in lasts for each in self._tidy(found, horizon)]
        best = self._best_held_out([*tidied, *lasts], tidied, horizon)
        in_dynamics = self._noise_is_in_the_dynamics(one_step, best, horizon)
        return (one_step, 2) if in_dynamics else (best, horizon)

    def _grow_all(self) -> Iterator[tuple[Found, Found]]:
        """What each search finds one step ahead, and by its longest free runs."""
        rules, done = self.rules, set()
        written = rules.vocabulary.functions or rules.include or rules.exclude or rules.fixed
        centred = not (written or rules.constraints)
        for memory, centring in SEARCHES:
            forgotten = frozenset(f for f, age in enumerate(self.ages) if age >= memory)
            # The user's own terms are about zero.
            centring = (centring or _offset(self.data) > FAR) and centred
            if (forgotten, centring) not in done and self.work < BUDGETS * BUDGET:
                done.add((forgotten, centring))
                first, last = self._grow(replace(rules, forgotten=forgotten), centring)
                yield first, last
                if first.solver.exact:
                    return

    def _grow(self, rules: Rules, centring: bool) -> tuple[Found, Found]:
        data, point = self.data.centred() if centring else (self.data, None)
        if point is not None:
            degree = int(-np.log(CANCELLATION) / np.log(2 + _offset(self.data)))
            rules = replace(rules, max_degree=max(min(rules.max_degree, degree), 1))
        search, solver = MachineSearch.start(rules), MachineSolver(data, rules)
        solver.begin(self._linear(rules))
        self._run(search, solver)
        first = Found(
            deepcopy(search, {id(rules): rules}), copy(solver), solver.best.equations, point
        )
        while not first.solver.exact and solver.lengthen():
            self._run(search, solver)
        self.work += solver.effort.work
        solver, solver.effort.limit = solver.final(), inf
        return first, Found(search, solver, solver.best.equations, point)

    def _linear(self, rules: Rules) -> Iterator[list[Equation]]:
        """Linear models of every memory. The shortest that fits has no needless poles."""
        for age in sorted({max(self.ages[f], 0) for f in rules.factors}) or [0]:
            terms = [CONSTANT, *((f,) for f in rules.factors if self.ages[f] <= age)]
            yield [_persisting(rules, e, terms) for e in range(rules.n_equations)]

    def _run(self, search: MachineSearch, solver: MachineSolver) -> None:
        search.equations = list(solver.best.equations)
        search.reopen()
        for _ in stages(search, solver, solver):
            self.on_stage(search)

    def _tidy(self, found: Found, horizon: int) -> list[Found]:
        """About zero, and without the terms that are idle there. The best comes first."""
        search = MachineSearch.start(self.rules)
        search.expanding, search.stages = False, deepcopy(found.search.stages)
        solver = MachineSolver(self.data, self.rules, horizon)
        solver.least_count = JUDGING_COUNT
        solver.begin([found.about_zero])
        self._run(search, solver)
        solver.effort.limit = inf
        return [Found(search, solver, equations) for equations in solver.frontier[:ENTRIES]]

    def _best_held_out(self, entered: list[Found], tidied: list[Found], horizon: int) -> Found:
        """Terms are counted as the user will see them, multiplied out."""
        judge = min((found.solver for found in tidied), key=lambda each: each.best.mean_square)

        def score(found: Found) -> tuple[bool, bool, float]:
            diverges, fragile = (self._diverges(found.about_zero, gain) for gain in (1.0, MARGIN))
            error = found.solver.runs_of(horizon).cross_validated(found.equations, FOLDS)
            return diverges, fragile, judge.criterion(found.about_zero, np.square(error).mean())

        distinct = {(support(each.equations), each.point is None): each for each in entered[::-1]}
        return min(distinct.values(), key=score)

    def _diverges(self, equations: list[Equation], gain: float = 1.0) -> bool:
        """Along the whole record, with the controls' swings multiplied by `gain`."""
        controls = self.data.controls
        driven = replace(self.data, controls=gain * controls + (1 - gain) * controls.mean(0))
        return bool(FreeRuns(driven, self.rules.vocabulary, {}, Effort()).run(equations).lost.any())

    def _noise_is_in_the_dynamics(self, one_step: Found, best: Found, horizon: int) -> bool:
        """Then one-step errors are white, and fitting free runs would only waste information."""
        runs = one_step.solver.runs_of(horizon)
        plain, refined = (runs.run(found.about_zero) for found in (one_step, best))
        if one_step.solver.best.independence.min() < WHITE or refined.independence.min() > WHITE:
            return False
        no_better = refined.mean_square > (1 - WORTHWHILE) * plain.mean_square
        return no_better and not self._diverges(one_step.equations)


def _offset(data: Observations) -> float:
    """The furthest that a variable or a control lies from zero, in its deviations."""
    columns = np.ma.masked_invalid(np.hstack([data.y, data.controls[..., 0]])[data.durations > 0])
    mean, deviation = np.abs(columns.mean(0)), columns.std(0)
    return float((mean / deviation)[deviation > 1e-12 * mean].filled(0).max(initial=0))


def _persisting(rules: Rules, e: int, terms: list[Term]) -> Equation:
    """These terms, with the coefficients of x[k+1] = x[k]."""
    held = [*(term for term in terms if rules.allows(e, term)), *rules.required(e)]
    return {term: float(term == (e,)) for term in held} | rules.fixed.get(e, {})


def multiplied_out(equations: list[Equation], point: np.ndarray) -> list[Equation]:
    """A map in deviations from `point`, which has a value for each input, as one about zero."""
    values, found = point.tolist(), []
    for e, equation in enumerate(equations):
        total: dict[Term, float] = {CONSTANT: values[e]}
        for term, coefficient in equation.items():
            for stays in product((True, False), repeat=len(term)):
                part = tuple(f for f, kept in zip(term, stays, strict=True) if kept)
                rest = prod(-values[f] for f, kept in zip(term, stays, strict=True) if not kept)
                total[part] = total.get(part, 0.0) + coefficient * rest
        found.append({term: total[term] for term in in_order(total)})
    return found
