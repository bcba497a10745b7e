"""The front door: `fit`, `refit` and `train`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Literal, TypeVar

import torch

from torchisindy.data.dataframes import by_name
from torchisindy.data.record import make_record
from torchisindy.data.sensors import with_hold
from torchisindy.errors import FitWarning
from torchisindy.factors import reviewed_for_functions, with_functions, with_settled_functions
from torchisindy.fitting import solve
from torchisindy.memory import reviewed, with_lags
from torchisindy.model import ISINDy
from torchisindy.problem import Ragged, pose
from torchisindy.progress import progress
from torchisindy.search.rules import TermNames

# On coarse samples, rows only hint at the law, and high degrees would fit their errors.
WARM_START_DEGREE = 3

Model = TypeVar("Model", bound=ISINDy)
Lags = int | Sequence[int]


def fit(
    x: Any,
    t: Any = None,
    *,
    y: Any = None,
    u: Any = None,
    runs: str | Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    discrete: bool = False,
    order: int = 1,
    lags: int | Literal["auto"] = 1,
    u_lags: Lags | Mapping[str, Lags] = 1,
    hold: bool | Mapping[str, bool | None] | None = None,
    max_degree: int = 5,
    beta: float | None = None,
    expand: bool = True,
    functions: Sequence[str] = (),
    include: TermNames = None,
    exclude: TermNames = None,
    fixed: Mapping[str, Mapping[str, float]] | None = None,
    constraints: Sequence[str] = (),
    bootstrap: int = 0,
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> ISINDy:
    """Find the sparse equations behind a record: a map, a flow if `t` is given, or `y = f(x)`.

    Args:
        x: An array, tensor or DataFrame of shape (samples, variables), or a list of such runs.
            NaN marks a missing value.
        t: The step between samples, or their times. For several runs, one of either for each.
        y: Targets to regress on `x`, such as measured derivatives.
        u: Control inputs, sampled like `x`. A dict or DataFrame names them.
        runs: The column of a DataFrame that tells its runs apart. `t`, `u` and `y` may name
            columns too, and the variables are then the other numeric ones.
        names: The variables' names. By default a DataFrame's columns, else `x0`, `x1`, ...
        discrete: Fit a map although `t` is given.
        order: 2 adds the velocities `x0_dot`, ... as states, and finds the accelerations.
        lags: The number of samples that a map sees: `x0`, `x0_lag1`, ... "auto" chooses them,
            and those of the controls.
        u_lags: The same for the controls: `u0`, `u0_lag1`, ... A list gives the lags themselves,
            where -1 is `u0_next`, at the sample that is predicted. A dict gives either by control.
        hold: Whether a flow's controls keep each sample's value until the next. None decides for
            each from its values. A dict says it by control.
        max_degree: The highest total degree of a term.
        beta: The Lasso's weight in the paper's plain algorithm. None chooses terms from the data.
        expand: False fits the whole dictionary at once, as conventional SINDy does.
        functions: More factors: `"sin"` of every input, or an expression such as `"1/x0"`.
            `?` in one is a number to fit, as in `"1/(?+x0)"`. "auto" finds functions too.
        include: Terms that must stay: a list for all equations, or a dict of lists by equation.
        exclude: Terms that may not enter, given likewise.
        fixed: Known coefficients, shaped like `coefficients()`.
        constraints: Linear conditions on coefficients, such as `"x:x*y + y:x*y = 0"` or
            `"x:x <= 0"`. `"S' + I' = 0"` holds for every term. "bounded" asks for a quadratic flow
            whose orbits cannot escape.
        bootstrap: The number of block resamples behind `report.inclusion`.
        seed: The seed of those resamples. Nothing else is random.
        device: Where the heavy products run, and where the model ends up.
    """
    record = with_hold(make_record(*by_name(x, t, y, u, runs), names, discrete, order, lags), hold)
    with progress():
        record = with_lags(record, lags, u_lags, [functions, include, exclude, fixed, constraints])
        problem = pose(
            record,
            max_degree=max_degree,
            beta=beta,
            expand=expand,
            functions=functions,
            include=include,
            exclude=exclude,
            fixed=fixed,
            constraints=constraints,
            bootstrap=bootstrap,
            seed=seed,
        )
        settled, guesses = with_functions(problem)
        model = solve(
            settled, device, guesses, black_box=lags == "auto" or bool(problem.signature.u_lags)
        )
        model = reviewed_for_functions(model, problem)
        model = reviewed(model, record, lags) if beta is None or lags == "auto" else model
    return warned(model)


def refit(
    model: ISINDy,
    x: Any,
    t: Any = None,
    *,
    y: Any = None,
    u: Any = None,
    runs: str | Sequence[str] | None = None,
    hold: bool | Mapping[str, bool | None] | None = None,
) -> ISINDy:
    """A new model with the terms of `model`, and coefficients fitted to this record."""
    signature = model.signature
    if signature.space:
        raise ValueError("`refit` is for ordinary equations: give `fit_pde` the terms as `include`")
    record = make_record(
        *by_name(x, t, y, u, runs), None, signature.kind == "map", signature.order, signature.lags
    )
    record = with_hold(record.named_as(signature), hold)
    searched = signature.equations[len(signature.variables) * (signature.order - 1) :]
    terms = {name: list(found) for name, found in model.coefficients().items() if name in searched}
    with progress():
        problem = pose(
            record,
            max_degree=model.max_degree,
            functions=model.vocabulary.functions,
            include=terms,
            constraints=model.constraints,
            grows=False,
        )
        guess = [each | problem.rules.fixed.get(e, {}) for e, each in enumerate(model.equations())]
        problem, guesses = with_functions(problem, [guess])
        refitted = solve(problem, model.head.weight.device, guesses)
    return warned(refitted)


def train(
    x: Any,
    t: Any = None,
    *,
    y: Any = None,
    u: Any = None,
    runs: str | Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    discrete: bool = False,
    order: int = 1,
    lags: int | Literal["auto"] = 1,
    u_lags: Lags | Mapping[str, Lags] = 1,
    hold: bool | Mapping[str, bool | None] | None = None,
    max_degree: int = 5,
    beta: float | None = None,
    expand: bool = True,
    functions: Sequence[str] = (),
    include: TermNames = None,
    exclude: TermNames = None,
    fixed: Mapping[str, Mapping[str, float]] | None = None,
    constraints: Sequence[str] = (),
    bootstrap: int = 0,
    seed: int = 0,
    horizon: int | None = None,
    resume: bool | str | PathLike = False,
    **trainer: Any,
) -> ISINDy:
    """Like `fit`, but each stage is solved by proximal Adam under Lightning.

    Args:
        horizon: Fit rollouts of this many samples through the integrator, for records too coarse
            to read rates from.
        resume: True continues from the newest checkpoint under `default_root_dir`, and a path
            from that checkpoint.
        **trainer: For Lightning's `Trainer`, such as `accelerator` and `default_root_dir`.
    """
    from torchisindy.training.launch import launch
    from torchisindy.training.record.shooting import Shooting

    if horizon is not None and (beta is not None or bootstrap):
        raise ValueError(
            "`horizon` cannot go with `beta` or `bootstrap`, which need regression rows"
        )
    record = with_hold(make_record(*by_name(x, t, y, u, runs), names, discrete, order, lags), hold)
    with progress():
        record = with_lags(record, lags, u_lags, [functions, include, exclude, fixed, constraints])
        problem = pose(
            record,
            max_degree=max_degree,
            beta=beta,
            expand=expand,
            functions=functions,
            include=include,
            exclude=exclude,
            fixed=fixed,
            constraints=constraints,
            bootstrap=bootstrap,
            seed=seed,
        )
        if isinstance(problem, Ragged):
            raise ValueError(*problem.cause.args)
        posed, problem = problem, with_settled_functions(problem)
        rules = problem.rules
        if horizon is None:
            model = ISINDy.assemble(
                problem.signature, rules.vocabulary, problem.search().equations, max_degree
            )
        else:  # Rollouts have local minima, so they start from the best that the rows suggest.
            degrees = range(1, min(max_degree, WARM_START_DEGREE) + 1)
            simpler = (replace(problem, rules=replace(rules, max_degree=d)) for d in degrees)
            model = Shooting(problem, horizon).best_of(
                solve(each, "cpu", by_rows=True) for each in simpler
            )
            model.max_degree = max_degree
    model.constraints = tuple(rules.constraints.texts if rules.constraints else ())
    launch(model, problem, trainer, horizon=horizon, resume=resume)
    model = reviewed_for_functions(model, posed)
    return warned(reviewed(model, record, lags) if beta is None or lags == "auto" else model)


def warned(model: Model) -> Model:
    for message in model.report.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return model
