"""The one table that turns findings into sentences. Nothing else words a report's warnings.

A sentence quotes the figures of its finding as `str.format` does, with three additions:

    {names}          lists the first five of a list, and `{names:10}` the first ten
    {count:term}     counts a noun: "1 term", "3 terms"
    {clause}         words a finding that is itself a figure
"""

from string import Formatter
from typing import Any

from torchisindy.data.tables import counted
from torchisindy.findings import Finding
from torchisindy.language.numbers import shortened
from torchisindy.search.stages import Reason

SENTENCES = {
    # The verdict.
    "no law": (
        "No law was found: nothing explains the record better than variables that wander by "
        "themselves. If there is one, it needs more data, a function, an input `u`, `lags`, or "
        "`hidden` for a state that nobody measured."
    ),
    "ambiguous": (
        "The choice of terms was close: {terms} could go either way, and these equations have a "
        "probability of {probability:.0%}. More or cleaner data would settle it."
    ),
    # The record.
    "few samples": (
        "{samples} samples are few for so many terms: others may fit as well, and the standard "
        "errors are rough. Record more, or state what you know with `include` and `exclude`."
    ),
    "coarse sampling": (
        "The sampling is too coarse for {variables}, or there is nothing but noise: rates are "
        "rough at best. Sample faster, or use `train` with `horizon`."
    ),
    "unusable factor": (
        "The data cannot tell {factors} apart from the term 1, or from a variable with the same "
        "values, so the search leaves it out, and a required term with it has no meaningful "
        "coefficient. Add runs in which it varies on its own."
    ),
    "unusable factors": (
        "The data cannot tell {factors} apart from the term 1, or from a variable with the same "
        "values, so the search leaves them out, and a required term with them has no meaningful "
        "coefficient. Add runs in which each varies on its own."
    ),
    "too little variety": (
        "The data cannot tell the terms {terms:10} apart: there is too little variety in "
        "{factors:10}, as at a fixed point, with two levels only, or on a large offset. Add runs "
        "from other starting points, subtract the offset, or leave out a variable that is steady."
    ),
    "relations": (
        "The data cannot tell the terms {relations}: it obeys a relation among them, as on a "
        "circle or with a conserved sum. Add runs from other starting points, or `exclude` one of "
        "the terms."
    ),
    "first relation": "{terms:10} apart",
    "further relation": "nor {terms:10}",
    # The search.
    "close choice": "The choice of terms was close: {calls}. More or cleaner data would settle it.",
    "close drop": "{term} in {equation}'s equation barely earns its place",
    "close swap": "{term} in {equation}'s equation could as well be {rival}",
    "never settled": "The terms of {equations} never settled. Lower `max_degree`, or add data.",
    "degree too low": (
        "`max_degree={degree}` cut the search short for {equations}: terms of higher degree "
        "would fit better. Raise it, or try {functions}."
    ),
    "degree reached": (
        "`max_degree={degree}` cut the search short for {equations}: terms of higher degree "
        "might fit better. Raise it, or try {functions}."
    ),
    "budget spent": (
        "The search used up its budget, so terms may be missing. Lower `max_degree`, or state "
        "what you know with `include` and `exclude`."
    ),
    "any functions": '`functions="auto"`',
    "own functions": "functions of your own",
    # The model.
    "structured residual": (
        "The residual of {equations} is structured, and more than measurement noise: the "
        "dictionary lacks something, so the model is an approximation. Try {functions}, an input "
        "`u`, `order=2`, `lags`, or `hidden` for a state that nobody measured."
    ),
    "machine misfit": (
        "The error in {equations} is more than noise, so the model is an approximation, and holds "
        "only over the range of this record. Check it on fresh data."
    ),
    "series of a function": (
        "The powers in {equation} look like the series of a function. With {found} it needs "
        '{fewer:term}, not {terms}. Try `functions="auto"`.'
    ),
    "missed lags": (
        "The map sees only the present value of each control. With {lags:8}, the one-step error "
        'of {variable} would be {gain:,.1f} times smaller. Use `lags="auto"`, or `u_lags`.'
    ),
    "diverges": (
        "The model diverges on its own record, within {samples:,} samples. Lower `max_degree`, or "
        "add runs from other starting points."
    ),
    # Hidden states.
    "hidden coordinates": (
        "{state} was not measured, so its scale and origin are a convention: those with the fewest "
        "terms, at which {term} in {equation} has the coefficient {value:.0f}."
    ),
    "hidden scale": (
        "{state} was not measured, so its scale is a convention: that at which {term} in "
        "{equation} has the coefficient {value:.0f}."
    ),
    "idle hidden states": (
        "The record shows no sign of {states}, which the equations do without. Lower `hidden`, or "
        "record more."
    ),
    # Constraints.
    "constraints raise the error": (
        "The record does not obey the constraints: with them, the error of {equation} is "
        "{growth:,.1f} times as large. Check them, and the units of the variables."
    ),
    "constraints need terms": (
        "The record does not obey the constraints: with them, the error of {equation} is "
        "{growth:,.1f} times as large, and {more} more terms are needed. Check them, and the units "
        "of the variables."
    ),
    "no trapping region": (
        "No trapping region was found. The quadratic terms conserve energy, but orbits may still "
        "escape. Allow each variable a term in its own equation, which can damp it."
    ),
    # Training.
    "unfinished": (
        "Training ended before the search did, or this checkpoint was taken on the way, so the "
        "equations may lack terms, hold stray ones, or be shrunk. Allow more steps, or resume."
    ),
    "loss not lowered": (
        "Training did not lower the loss in {stages:stage}, so the equations may lack terms. "
        "{remedy}"
    ),
    "nothing trained": (
        "Training did not lower the loss in {stages:stage}, and left every term at zero, so the "
        "equations may lack terms. {remedy}"
    ),
    "false gradients": (
        "Training used gradients that have little to do with the loss, so chance chose the terms. "
        "Look for a callback or optimizer that alters them."
    ),
    "slow training": (
        "Training lowered the loss far less than its gradient promised, so it did little to "
        "choose the terms. {remedy}"
    ),
    "held at zero": "Terms that would lower the loss stayed at zero in {equations}. {remedy}",
    "check the optimizer": (
        "Check `lr` and the gradients, or lower `l1`, which is in the units of the loss."
    ),
    "check the trainer": (
        "Look for a Trainer option or callback that holds the weights back, or use `fit`."
    ),
    "untried terms": (
        "Too few steps were left to test {terms} with the rest of the network free to adapt, so "
        "some may only make up for it. Allow more steps."
    ),
    "undecided terms": (
        "With the rest of the network free to adapt, what is saved by {terms} was slight or still "
        "falling, so some may only make up for it. Use more samples, raise the learning rate of "
        "the other parameters, or penalise what they add."
    ),
    "taken over": (
        "The rest of the network can do all that {terms} did, so no term is left. Penalise what it "
        "adds to the layer's output, or make it smaller."
    ),
    "loss does not repeat": (
        "The loss changes when it is evaluated twice, so chance had a say in the terms. Let it use "
        "one batch, and keep any state or random generator in an attribute of a module."
    ),
    "no term in the loss": "No term stood out from the noise in the loss. Use more samples.",
    "jump without gradient": (
        "A number inside `sign` has no gradient, so training left it at its first guess. Use a "
        "steep `tanh` in its place, or `fit`."
    ),
    "rollouts miss": (
        "The rollouts of {equations} miss by more than noise: the dictionary lacks something, or "
        "training found a local minimum. Try a shorter `horizon`, `functions`, a higher "
        "`max_degree`, or faster sampling."
    ),
    # Fields.
    "field misfit": (
        "The residual of {equations} is more than noise: a term is missing, or the grid is too "
        "coarse. Try `functions` of the fields or of the coordinates, `given` fields or "
        "`order=2`, or sample more finely."
    ),
    "no law in the field": (
        "No law was found: nothing explains the fields better than random forcing. If there is "
        "one, it needs more frames or points, `functions`, `given` fields or `order=2`."
    ),
    "varies in space": (
        "The law seems to vary in space. With `functions=[{functions}]` it needs {terms:term}, and "
        "leaves only noise."
    ),
    "hidden diffusion": (
        "The law has no diffusion, but the noise could hide up to {most:.1g}*{term}, which would "
        "widen a front by several points. Cleaner data would settle it."
    ),
    "read as": "Reading the table {assumed}.",
    "truncation error": (
        "The record also holds {terms}, with the form and the size of a solver's truncation error "
        "on this grid. The equations leave that out."
    ),
    "like a truncation error": (
        "A coarse solver could have added {terms} on this grid, as its truncation error. If the "
        "record is a simulation, see whether the coefficient changes on a finer grid."
    ),
    "no term in the field": "No term stood out from the noise in {equations}.",
    "travelling wave": (
        "The record is one travelling wave, and plain advection fits any such wave, whatever law "
        "shaped it. Add runs from other starting states."
    ),
    "tied fields": (
        "The data cannot tell {term} from a sum of {rivals:8}: the fields are tied by an identity, "
        "or keep one shape. Add runs from other starting states."
    ),
}

STOP_REASONS: dict[Reason, str] = {
    "given": "its terms were given",
    "repeated": "the survivors repeated",
    "stages": "the survivors were still changing at the last stage",
    "degree": "the stages reached `max_degree`",
    "whole": "the whole dictionary was fitted at once",
    "shrunk": "no sparse law forecast as well as a Lasso on the increments",
    "no law": "no terms did better than wandering",
}


class _Wording(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, Finding):
            return sentence(value)
        if isinstance(value, list):
            most = int(format_spec or 5)
            listed = ", ".join(self.format_field(item, "") for item in value[:most])
            return f"{listed} and {len(value) - most} more" if len(value) > most else listed
        if format_spec.isalpha():
            return counted(value, format_spec)
        return shortened(format(value, format_spec))


def sentence(finding: Finding) -> str:
    """Return what a finding means and what to do about it, in plain words."""
    return _Wording().format(SENTENCES[finding.kind], **finding.figures)
