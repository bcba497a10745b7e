"""Ways to take one ingredient out of `fit`. None of them is an option of the library."""

from functools import partial
from unittest.mock import patch

from torchisindy import budget
from torchisindy.data import rows, segments
from torchisindy.evidence import independent
from torchisindy.evidence.rows import RowEvidence
from torchisindy.search import criterion, family, selection, stages


def _finite_differences():
    return patch.object(
        rows,
        "cut",
        lambda record, stretches, _, count: segments.cut(record, stretches, True, count),
    )


def _survivors_only():
    def relatives(e, known, rules, level):
        return [(), *known.survivors]

    return [
        patch.object(stages, "SMALL_DICTIONARY", 5),
        patch.object(family, "_relatives", relatives),
        patch.object(stages, "EFFORTS", family.EFFORTS[:1]),
        patch.object(stages, "FEW_EQUATIONS", 0),
    ]


def _constant(module, name, value):
    return [patch.object(module, name, value)]


def _unaffordable(work):
    return [patch.dict(budget.LIMITS, {work: budget.Limit(0, 0, 0)})]


def _no_joint():
    return _unaffordable("joint weights")


ABLATIONS = {
    "nothing more": list,
    "the weak form": lambda: [_finite_differences(), *_no_joint()],
    "the window from the data (48 samples instead)": partial(
        _constant, segments, "bandwidth", lambda *_: 0.5
    ),
    "joint weights": _no_joint,
    "joint weights and the bias correction": lambda: (
        _no_joint() + _constant(independent, "BIASED", (0, 0))
    ),
    "the look-ahead, and whole small dictionaries": _survivors_only,
    "those, and the first stage's products of two": lambda: (
        _survivors_only() + _constant(RowEvidence, "screens_pairs", False)
    ),
    "starts from complete dictionaries": partial(_constant, selection, "SMALL_DICTIONARY", 0),
    "trial terms": partial(_constant, selection, "TRIAL_TERMS", 0),
    "the price of degree": partial(_constant, criterion, "DEGREE_PRICE", 0),
}
"""By what is left out: a function that gives the patches."""


def rows_alone(without):
    """The patches of an ablation. They take out the trajectory too, which would hide the loss."""
    return _unaffordable("trajectory") + ABLATIONS[without]()
