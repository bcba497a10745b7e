"""The front door for fields: `fit_pde`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchisindy.api import warned
from torchisindy.assessment.doubts import doubts_of_fit
from torchisindy.assessment.report import report_on
from torchisindy.data.fields.record import FEWEST_POINTS, FieldRecord, make_field_record
from torchisindy.data.fields.survey import FieldSurvey, boundary_of, survey
from torchisindy.data.fields.tiles import tiles_of
from torchisindy.data.record import check_count
from torchisindy.evidence.fields.patch import Layout
from torchisindy.language.algebra import MAX_DEGREE
from torchisindy.language.signature import MAX_DERIVATIVE, Signature
from torchisindy.nn.precision import widest
from torchisindy.objectives.fields import FieldObjective
from torchisindy.objectives.objective import Candidate
from torchisindy.pde import PDE, field_vocabulary
from torchisindy.progress import progress
from torchisindy.search.fields import Fields, FieldSearch
from torchisindy.search.loop import run_stages
from torchisindy.search.rules import TermNames, as_texts, make_rules
from torchisindy.threads import one_numpy_thread


def fit_pde(
    fields: Any,
    t: Any = None,
    space: Any = None,
    *,
    given: Any = None,
    order: int = 1,
    max_degree: int = 5,
    max_derivative: int = MAX_DERIVATIVE,
    functions: Sequence[str] = (),
    include: TermNames = None,
    exclude: TermNames = None,
    fixed: Mapping[str, Mapping[str, float]] | None = None,
    device: str | torch.device = "cpu",
) -> PDE:
    """Find the sparse partial differential equations behind fields on a grid.

    Args:
        fields: A dict of arrays `(times, *space)`, one array (named `u`), an xarray object, or a
            list of such runs. NaN marks a masked point. A complex field is `u_re` and `u_im`.
        t: The step between frames, or their times. For several runs, one of either for each.
        space: The axes in order, each with a step or coordinates: `{"x": 0.2, "y": y}`. An xarray
            object brings its own, and its times.
        given: Fields that have no equation: names among `fields`, or a dict of more arrays, which
            may lack the axis of time.
        order: 2 adds the states `u_dot`, ..., and finds their equations.
        max_degree: The most factors in a term. A derivative, such as `u_xx`, is one.
        max_derivative: The most derivatives in a term, up to 4.
        functions: More factors: `"sin"` of every field, or an expression such as `"1/(1+u)"`.
        include: Terms that must stay: a list for all equations, or a dict of lists by equation.
        exclude: Terms that may not enter, given likewise.
        fixed: Known coefficients, shaped like `coefficients()`.
        device: Where the heavy products run, and where the model ends up.

    Returns:
        The model, whose `report` says how well it fits and what to doubt.

    Raises:
        ValueError: The arrays do not match their axes, the grid is too small or too widely
            masked, or a term or a function cannot be read.

    Warns:
        FitWarning: Once for each reason to doubt the result.
    """
    check_count("max_degree", max_degree, 1, MAX_DEGREE)
    record = make_field_record(fields, t, space, given, order, max_derivative)
    like = widest(device)
    vocabulary = field_vocabulary(record.signature, as_texts("functions", functions))
    if vocabulary.numbers:
        raise ValueError("`fit_pde` needs its functions in full: a `?` is only fitted in a network")
    rules = make_rules(
        record.signature,
        vocabulary,
        set(),
        max_degree=max_degree,
        expand=True,
        include=include,
        exclude=exclude,
        fixed=fixed,
    )
    if not (tiles := [tile for run in record.runs for tile in tiles_of(run)]):
        raise ValueError(
            f"the fields are masked so widely that no box of {FEWEST_POINTS} points a side is left"
        )

    with torch.no_grad(), one_numpy_thread(), progress():
        layout = Layout(record, survey(tiles), vocabulary, like)
        source = Fields(layout, tiles)
        search = run_stages(FieldSearch.start(rules, calculus=layout.calculus), source, source)
        objective = FieldObjective(search, source, record)
        report = report_on(Candidate(objective), doubts_of_fit(objective))
    signature = _with_guessed_boundaries(record, layout.survey)
    model = PDE.assemble(signature, vocabulary, search.equations, max_degree, like.dtype)
    model.report = report
    return warned(model.to(like.device))


def _with_guessed_boundaries(record: FieldRecord, found: FieldSurvey) -> Signature:
    signature = record.signature
    count = len(record.signature.variables)
    with np.errstate(all="ignore"):
        axes = (
            replace(axis, boundary=boundary_of(record.runs[0], a, count, found.noise_level))
            for a, axis in enumerate(signature.space, 1)
        )
        return replace(signature, space=tuple(axes))
