"""The front door for fields: `fit_pde`."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from torchisindy.api import warned
from torchisindy.data.fields.record import make_field_record
from torchisindy.data.record import check_count
from torchisindy.discovery.fields import plan
from torchisindy.field_problem import make_field_problem
from torchisindy.language.algebra import MAX_DEGREE
from torchisindy.language.signature import MAX_DERIVATIVE
from torchisindy.nn.precision import widest
from torchisindy.pde import PDE
from torchisindy.progress import progress
from torchisindy.search.rules import TermNames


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
        fields: A dict of arrays `(times, *space)`, one array (named `u`), an xarray object, a
            DataFrame, or a list of such runs. NaN marks a masked point. A complex field is `u_re`
            and `u_im`. A DataFrame has columns such as t, x, y and u, or else a column of times
            and one for each position, with that position in its name.
        t: The step between frames, or their times. For several runs, one of either for each. For
            a DataFrame it may name the column of times.
        space: The axes in order, each with a step or coordinates: `{"x": 0.2, "y": y}`. An xarray
            object or a DataFrame brings its own, and its times. For a DataFrame it may list the
            columns of coordinates.
        given: Fields that have no equation: names among `fields`, or a dict of more arrays, which
            may lack the axis of time.
        order: 2 adds the states `u_dot`, ..., and finds their equations.
        max_degree: The most factors in a term. A derivative, such as `u_xx`, is one.
        max_derivative: The most derivatives in a term, up to 4.
        functions: More factors: `"sin"` of every field, or an expression such as `"1/(1+u)"`.
            They may use the coordinates and `t`, as `"x"` and `"1/r"` do.
        include: Terms that must stay: a list for all equations, or a dict of lists by equation.
        exclude: Terms that may not enter, given likewise.
        fixed: Known coefficients, shaped like `coefficients()`.
        device: Where the heavy products run, and where the model ends up.

    Returns:
        The model, whose `report` has a verdict, the rivals, and what to doubt.

    Raises:
        ValueError: The arrays do not match their axes, the grid is too small or too widely
            masked, or a term or a function cannot be read.

    Warns:
        FitWarning: Once for each reason to doubt the result.
    """
    check_count("max_degree", max_degree, 1, MAX_DEGREE)
    record = make_field_record(fields, t, space, given, order, max_derivative)
    like = widest(device)
    problem = make_field_problem(record, like, functions, max_degree, include, exclude, fixed)
    with progress():
        winner = plan.solve(problem)
        report = plan.report(problem, winner)
    signature, vocabulary = problem.record.signature, problem.rules.vocabulary
    model = PDE.assemble(signature, vocabulary, winner.search.equations, max_degree, like.dtype)
    model.report = report
    return warned(model.to(like.device))
