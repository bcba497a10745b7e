"""Proposes laws in which some states were never measured, adding those states one at a time."""

from dataclasses import replace

import numpy as np

from torchisindy.budget import OPERATIONS, Work
from torchisindy.discovery.pool import Pool
from torchisindy.evidence.trajectory.continuation import descend, from_scratch, rank, unfiltered
from torchisindy.evidence.trajectory.fit import Fit
from torchisindy.findings import Finding, finding
from torchisindy.language.terms import used_factors
from torchisindy.objectives.objective import Candidate
from torchisindy.objectives.simulations import LikelihoodObjective
from torchisindy.problem import Problem
from torchisindy.progress import announce
from torchisindy.search.conventions import anchors, in_convention, of_free_origin
from torchisindy.search.hidden import HiddenSolver
from torchisindy.search.links import Links
from torchisindy.search.rivals import FAR_BEHIND
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Search
from torchisindy.search.trajectory import likelihood_under
from torchisindy.search.verified import support

WORK: Work = "trajectory"

# Of the dense fits, so many are simplified, and so many of those start a stepwise search.
SIMPLIFIED, SEARCHED = 6, 3
# Each such search may spend this share of what one on a fully measured record may.
SHARE = 0.25


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether some state has next to no values."""
    return problem.has_hidden_states


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return the best law with as many of the hidden states as improve it."""
    starts = Starts(problem, pool.best.search)
    hidden = np.flatnonzero(starts.likelihood.data.hidden).tolist()
    for candidate in pool.candidates:
        if not set(hidden).isdisjoint(used_factors(candidate.search.equations)):
            starts.search_from(from_scratch(starts.likelihood, candidate.search.equations))

    required = [term for e in problem.rules.searched for term in problem.rules.required(e)]
    is_required = not set(hidden).isdisjoint(used_factors([required]))
    if not is_required:
        starts.without(hidden)
    base = None
    while hidden:
        h = starts.next_state(hidden)
        hidden.remove(h)
        announce(f"looking for the hidden state {problem.signature.variables[h]}")
        before = starts.solver.fits and starts.solver.best
        base = starts.adding(h, hidden, base)
        if base is None or (starts.solver.best is before and not is_required):
            break
    return [starts.winner()] if starts.solver.fits else []


class Starts:
    """Runs searches from many starts. Its `solver` keeps all their fits, under one score."""

    def __init__(self, problem: Problem, search: Search) -> None:
        self.first = self.search = search
        self.rules = search.rules
        self.likelihood = likelihood_under(self.rules, problem.observations(WORK))
        self.solver = self._solver(self.rules)

    def _solver(self, rules: Rules) -> HiddenSolver:
        return HiddenSolver(self.likelihood, rules, SHARE * OPERATIONS)

    def _rules_without(self, absent: list[int]) -> Rules:
        rules = self.rules
        inputs_of = rules.vocabulary.inputs_of
        forgotten = {f for f in range(len(rules.vocabulary)) if inputs_of(f).intersection(absent)}
        return replace(rules, forgotten=rules.forgotten | forgotten, settled=frozenset(absent))

    def next_state(self, absent: list[int]) -> int:
        """Return the first of the `absent` states, or one that a required term links up."""
        known = [e for e in self.rules.searched if e not in absent]
        linked = ({*absent} & {*term} for e in known for term in self.rules.required(e))
        return next((each.pop() for each in linked if len(each) == 1), absent[0])

    def without(self, absent: list[int]) -> None:
        """Search with none of the `absent` states, if the others alone seem to leave only noise."""
        branch = self._solver(self._rules_without(absent))
        branch.consider_dense()
        if branch.fits:
            self._merge(branch, goes_on=branch.best.white and not branch.best.is_forced)

    def adding(self, h: int, absent: list[int], base: Fit | None) -> Fit | None:
        """Search with the state `h` added to those of the `base`. Return the best such fit."""
        rules = self._rules_without(absent)
        links = Links(self.likelihood, rules, h, base)
        found = []
        for power in (1, 2):
            branch = self._solver(rules)
            self.likelihood.effort.limit = np.inf
            pairs = []
            for rough in links.fits(power)[:SIMPLIFIED]:
                dense = descend(self.likelihood, rough)
                if dense and self._could_win(dense):
                    pairs.append((branch.simplified(dense), dense))
                    self.solver.keep(pairs[-1][0])
            pairs.sort(key=lambda pair: branch.score(pair[0]))
            distinct = {support(pair[0].equations): pair for pair in reversed(pairs)}
            for sparse, dense in [*distinct.values()][::-1][:SEARCHED]:
                if sparse is self.solver.best or self._could_win(dense):
                    found.append(self.search_from(sparse, rules))
        return min(filter(None, found), key=self.solver.score, default=None)

    def _could_win(self, dense: Fit) -> bool:
        """Say whether some of a dense fit's terms could beat the best, if they cost nothing."""
        solver = self.solver
        if not solver.fits or rank(solver.best) or not solver.best.white:
            return True
        return dense.deviance() < solver.score(solver.best)[2]

    def search_from(self, fit: Fit | None, rules: Rules | None = None) -> Fit | None:
        """Run the stage loop from a fit, and return where it ends."""
        branch = self._solver(rules or self.rules)
        branch.keep(fit)
        if not branch.fits:
            return None
        self._merge(branch, goes_on=True)
        return branch.best

    def _merge(self, branch: HiddenSolver, goes_on: bool) -> None:
        search = replace(self.first, rules=branch.rules)
        search = branch.run(search) if goes_on else search
        for _, fit in branch.fits.values():
            self.solver.keep(fit)
        is_best = support(branch.best.equations) == support(self.solver.best.equations)
        if goes_on and (is_best or not self.search.stages):
            self.search, self.solver.cut_short = search, branch.cut_short

    def winner(self) -> Candidate:
        """Return the best fit, with it and its rivals in the conventional units."""
        if not self.search.stages:
            self.search_from(self.solver.best)
        found, rules = self.solver, self.rules
        self.likelihood.effort.limit = np.inf
        best = found.best
        if best.noise.process and not best.is_forced:
            best = unfiltered(self.likelihood, best)
        estimate, multiples = in_convention(best, rules)
        data = replace(best.data, scale=best.data.scale * np.abs(multiples))
        likelihood = likelihood_under(rules, data)
        solver = HiddenSolver(likelihood, rules, np.inf)
        solver.cut_short = found.cut_short
        fit = likelihood.maximise(estimate, 0) or best
        solver.adopt(fit, found.score(found.best))
        for terms, (score, rival) in found.fits.items():
            if found.lead(terms) < FAR_BEHIND and rival is not found.best:
                solver.adopt(likelihood.maximise(in_convention(rival, rules)[0], 0), score)

        search = replace(self.search, rules=solver.rules_at(fit))
        objective = LikelihoodObjective(search, solver, fit)
        objective.notes = _notes(fit, rules)
        return Candidate(objective)


def _notes(fit: Fit, rules: Rules) -> list[Finding]:
    """Return what a reader must know of each hidden state's units."""
    names, spell = fit.data.signature.variables, rules.vocabulary.spell
    shifted = of_free_origin(fit, rules)
    return [
        finding(
            "hidden coordinates" if h in shifted else "hidden scale",
            state=names[h],
            term=spell(term),
            equation=names[e],
            value=fit.equations[e][term],
        )
        for h, (e, term) in anchors(fit, rules).items()
    ]
