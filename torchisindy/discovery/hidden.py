"""Proposes laws in which some states were never measured."""

from dataclasses import replace

import numpy as np

from torchisindy.budget import OPERATIONS, Work
from torchisindy.data.observations import observe
from torchisindy.data.thinning import sketch
from torchisindy.discovery.pool import Pool
from torchisindy.evidence.residuals import WHITE
from torchisindy.evidence.trajectory.continuation import MOST_PROCESS, descend, unfiltered
from torchisindy.evidence.trajectory.fit import Estimate, Fit
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.evidence.trajectory.noise import Noise
from torchisindy.findings import Finding, finding
from torchisindy.objectives.objective import Candidate
from torchisindy.objectives.simulations import LikelihoodObjective
from torchisindy.problem import Problem
from torchisindy.search.conventions import anchors, in_convention, of_free_origin
from torchisindy.search.hidden import HiddenSolver, MisfitSolver
from torchisindy.search.multistart import SEARCHED, Multistart
from torchisindy.search.rivals import FAR_BEHIND
from torchisindy.search.rules import Rules
from torchisindy.search.trajectory import likelihood_under

WORK: Work = "trajectory"

# The many starts see no more values than this. Only the best of them go on to see all.
SKETCHED = 1000


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether some state has next to no values."""
    return problem.has_hidden_states


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return the best law with as many of the hidden states as improve it."""
    search = pool.best.search
    data = problem.observations(WORK)
    rough = observe(sketch(problem.record, SKETCHED)) if data.seen.sum() > SKETCHED else data
    if not np.array_equal(rough.hidden, data.hidden):
        rough = data
    found = Multistart(search, rough).run(each.search.equations for each in pool.candidates)

    solver = HiddenSolver(likelihood_under(search.rules, data), search.rules, OPERATIONS)
    if rough is data:
        for score, fit in found.fits.values():
            solver.adopt(fit, score)
    else:
        for fit in found.frontier[:SEARCHED]:
            solver.keep(_carried_over(fit, solver.likelihood))
    if not solver.fits:
        return []
    search = solver.run(search)
    smooth = np.flatnonzero(solver.best.independence <= WHITE).tolist()
    if solver.best.is_forced or smooth:
        solver = MisfitSolver(solver.likelihood, search.rules, solver.best)
        solver.keep(solver.simplified(solver.first))
        search = solver.run(search)
    solver = _in_conventional_units(solver)
    fit = solver.best
    objective = LikelihoodObjective(replace(search, rules=solver.rules_at(fit)), solver, fit)
    if smooth:  # The forcing that let terms go does not make the rest a law.
        objective.misfit = smooth
    objective.notes = _notes(fit, search.rules)
    return [Candidate(objective)]


def _carried_over(fit: Fit, likelihood: Likelihood) -> Fit | None:
    """Return the same terms, fitted to other samples of the record."""
    data = likelihood.data
    typical = np.median(fit.filtered.states, 0)
    starts = np.where(data.hidden & ~data.seen[data.edges[:-1]], typical, data.starts)
    noise = Noise.guess(data, MOST_PROCESS)
    held = Likelihood(data, likelihood.vocabulary, dict(enumerate(fit.equations)))
    estimate = Estimate(fit.equations, starts, noise, numbers=fit.numbers)
    # The hidden states find their paths first, lest the coefficients move to suit wrong ones.
    return descend(likelihood, held.maximise(estimate, 2) or estimate)


def _in_conventional_units(found: HiddenSolver) -> HiddenSolver:
    """Return a solver with the best fit and its close rivals, each with its anchors at 1."""
    rules, best = found.rules, found.best
    if best.noise.process and not best.is_forced:
        best = unfiltered(found.likelihood, best)
    estimate, multiples = in_convention(best, rules)
    likelihood = likelihood_under(rules, replace(best.data, scale=best.data.scale * abs(multiples)))
    solver = HiddenSolver(likelihood, rules, np.inf)
    solver.cut_short = found.cut_short
    solver.adopt(likelihood.maximise(estimate, 0) or best, found.score(found.best))
    for terms, (score, rival) in found.fits.items():
        if found.lead(terms) < FAR_BEHIND and rival is not found.best:
            solver.adopt(likelihood.maximise(in_convention(rival, rules)[0], 0), score)
    return solver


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
