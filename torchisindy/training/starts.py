"""Getting empty layers off zero, where a gradient alone cannot.

A layer whose inputs come from an empty layer passes no gradient back to it, and neither does one
factor of a product to the other. The terms given here are only starts, and are judged like any.
"""

from collections.abc import Sequence

from torchisindy.language.terms import CONSTANT, Column
from torchisindy.training.any_loss import LossSolver
from torchisindy.training.solver import Training


def start_layers(solvers: Sequence[LossSolver], training: Training, others_train: bool) -> None:
    """Give a first term wherever a layer that has none would otherwise stay at zero.

    A layer whose inputs are trained by something else then waits, since their first values would
    give its terms the wrong sizes.
    """
    empty = [s for s in solvers if not any(s.search.equations[e] for e in s.searched)]
    for starts_of in (_passing_on, _away_from_zero):
        for solver in empty:
            solver.prepare(training)
        starts = [starts_of(solver) for solver in empty]
        for solver, columns in zip(empty, starts, strict=True):
            if allowed := [column for column in columns if solver.search.rules.allows(*column)]:
                solver.start_with(allowed)
                for each in empty:
                    each.forget()
    for solver in empty if others_train else ():
        solver.prepare(training)
        if solver.evidence(solver.search).calls.inputs_train:
            solver.wait()


def _passing_on(solver: LossSolver) -> list[Column]:
    """Return a linear term for each input that is zero, and would train if it had a gradient."""
    evidence = solver.evidence(solver.search)
    nonzero = evidence.probe.reduce(evidence.inputs.x.abs().amax(1)).tolist()
    zero = [i for i, size in enumerate(nonzero) if evidence.calls.inputs_train and not size]
    searched = solver.searched
    return [(searched[i % len(searched)], (i,)) for i in zero]


def _away_from_zero(solver: LossSolver) -> list[Column]:
    """Return the constants, if the loss has no gradient for any output of the layer."""
    blind = not solver.evidence(solver.search).decoy_gradients.any()
    return [(e, CONSTANT) for e in solver.searched if blind]
