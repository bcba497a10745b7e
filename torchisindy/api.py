"""The front door: `fit`, `refit` and `train`."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Literal, TypeVar

import torch

from torchisindy.data.dataframes import by_name
from torchisindy.data.hidden import measured_part, with_hidden
from torchisindy.data.jumps import with_impulses
from torchisindy.data.record import make_record
from torchisindy.data.sensors import with_hold
from torchisindy.discovery import plan, pruning, rows
from torchisindy.discovery.pool import Pool
from torchisindy.errors import FitWarning
from torchisindy.lags import with_lags
from torchisindy.language.system import System, narrowed, without_idle_functions
from torchisindy.language.terms import Equation, used_factors
from torchisindy.model import ISINDy
from torchisindy.problem import Problem, pose
from torchisindy.progress import announce, progress
from torchisindy.results.report import Report
from torchisindy.search.criterion import LOW_DEGREE
from torchisindy.search.rules import TermNames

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
    hidden: int | Sequence[str] = 0,
    vary: TermNames | Literal[False] = None,
    impulses: Sequence[str] | bool | None = None,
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
        hidden: States that nobody measured, as a count (`h0`, `h1`, ...) or as names. They follow
            the variables. A column of `x` that is all NaN, or nearly, is one too.
        vary: Coefficients that differ from run to run, named as in `include`. None finds them
            among three runs or more, and False pools the runs.
        impulses: Controls that are amounts added at once, such as doses, by name. The coefficient
            of one is the jump for each unit. None decides from the data, and False names none.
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

    Returns:
        The model. `print(model)` shows its equations, `model.coefficients()` gives them as numbers,
        and `model.report` says how well they fit and what to doubt.

    Raises:
        ValueError: The arrays do not have matching shapes, there are too few samples, a term or a
            function cannot be read, or two options cannot go together. The message names the cause.

    Warns:
        FitWarning: Once for each reason to doubt the result. `model.report.warnings` keeps them.
    """
    record = make_record(*by_name(x, t, y, u, runs), names, discrete, order, lags)
    if hidden and lags == "auto":
        raise ValueError('`hidden` cannot go with `lags="auto"`: lags stand in for hidden states')
    record = with_hold(with_impulses(with_hidden(record, hidden), impulses, hold), hold)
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
            vary=vary,
            bootstrap=bootstrap,
            seed=seed,
            finds_lags=lags == "auto",
            device=device,
        )
        model = _discovered(problem, Pool.starting_at(problem.search()))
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
    vary: TermNames | Literal[False] = None,
    impulses: Sequence[str] | bool | None = None,
) -> ISINDy:
    """Return a new model with the terms of `model`, and coefficients fitted to this record.

    It keeps all that the model was fitted with: its lags, hidden states, held controls, constraints
    and fixed coefficients. Numbers inside functions are fitted too, from the model's own.

    Args:
        model: A fitted, loaded or written model of ordinary equations. It is left as it is.
        x: An array, tensor or DataFrame of shape (samples, variables), or a list of such runs.
            Named columns are matched to the model's variables, and NaN marks a missing value.
        t: The step between samples, or their times. A flow needs it.
        y: The targets of a regression, of shape (samples, equations).
        u: The model's controls, sampled like `x`.
        runs: The column of a DataFrame that tells its runs apart.
        hold: Whether a flow's controls keep each sample's value until the next, for all or by
            name. By default they are held as they were when the model was fitted.
        vary: Coefficients that differ from run to run, as in `fit`.
        impulses: Controls that are amounts added at once, as in `fit`. By default a fitted model
            keeps its own.

    Returns:
        The new model, with a report of its own.

    Raises:
        ValueError: The record lacks a variable or a control of the model, has too few samples,
            or `model` is a PDE.

    Warns:
        FitWarning: Once for each reason to doubt the result.
    """
    signature = model.signature
    if signature.space:
        raise ValueError("`refit` is for ordinary equations: give `fit_pde` the terms as `include`")
    record = make_record(
        *by_name(x, t, y, u, runs), None, signature.kind == "map", signature.order, signature.lags
    )
    record = record.named_as(measured_part(signature))
    if impulses is None and signature.step:
        impulses = signature.impulses
    record = with_impulses(with_hidden(record, signature.hidden), impulses, hold)
    # Unless it is told otherwise, a control is held as it was when the model was fitted.
    as_fitted = {name: name in signature.held for name in signature.controls if signature.step}
    if hold is None or isinstance(hold, Mapping):
        hold = as_fitted | dict(hold or {})
    record = with_hold(record, hold)
    searched = signature.equations[len(signature.variables) * (signature.order - 1) :]
    terms = {name: list(found) for name, found in model.coefficients().items() if name in searched}
    with progress():
        problem = pose(
            record,
            max_degree=model.max_degree,
            functions=model.vocabulary.functions,
            include=terms,
            fixed=model.fixed,
            constraints=model.constraints,
            vary=vary,
            grows=False,
            device=model.head.weight.device,
        )
        search = problem.search()
        own = [
            found | known for found, known in zip(model.equations(), search.equations, strict=True)
        ]
        refitted = _discovered(problem, Pool.starting_at(search.at(own)))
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
    """Find the equations as `fit` does, but solve each stage by proximal Adam under Lightning.

    Args:
        x: An array, tensor or DataFrame of shape (samples, variables), or a list of such runs.
            It goes with `t`, `y`, `u`, `runs` and `names` as in `fit`. So do `discrete`, `order`,
            `lags`, `u_lags` and `hold`, which give the kind of model, `max_degree`, `beta`,
            `expand`, `functions`, `include`, `exclude`, `fixed` and `constraints`, which give its
            terms, and `bootstrap` and `seed`.
        horizon: Fit rollouts of this many samples through the integrator, for records too coarse
            to read rates from.
        resume: True continues from the newest checkpoint under `default_root_dir`, and a path
            from that checkpoint.
        **trainer: For Lightning's `Trainer`, such as `accelerator` and `default_root_dir`.

    Returns:
        The model, with its report.

    Raises:
        ValueError: For the reasons that `fit` gives, for an option that the Trainer does not know,
            or for a checkpoint that is damaged or was made for another problem.

    Warns:
        FitWarning: Once for each reason to doubt the result, or the training behind it.
    """
    from torchisindy.training.launch import launch
    from torchisindy.training.record.shooting import Shooting

    for option in trainer.keys() & {"hidden", "vary", "impulses"}:
        raise ValueError(
            f"`{option}` needs the likelihood of a filter, which `fit` has and `train` lacks"
        )
    if horizon is not None and beta is not None:
        raise ValueError("`horizon` cannot go with `beta`, whose Lasso needs regression rows")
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
            finds_lags=lags == "auto",
        )
        posed = problem
        problem = _with_settled_functions(problem)
        start = problem.search().equations
        if horizon is not None:  # Rollouts have local minima, so they start from what rows suggest.
            start = Shooting(problem, horizon).best_of(_by_rows(problem))
    system = System(problem.signature, problem.rules.vocabulary, start)
    with torch.inference_mode(False):  # Its optimizer needs gradients, whoever calls it.
        model = _assembled(problem, system, Report())
        launch(model, problem, trainer, horizon=horizon, resume=resume)
    if posed.finds_functions or posed.finds_lags:
        trained = _trimmed(posed, system._replace(equations=model.equations()))
        model = _assembled(posed, trained, model.report).to(model.head.weight)
    return warned(model)


def _discovered(problem: Problem, start: Pool) -> ISINDy:
    """Return the model that wins the plan, with its report."""
    problem, pool = plan.solve(problem, start)
    announce("writing the report")
    search = pool.best.search
    system = _trimmed(problem, System(problem.signature, search.rules.vocabulary, search.equations))
    report = plan.report(problem, pool)
    del pool  # Its evidence takes as much memory as a very wide model will.
    # The search may have fixed a coefficient of its own, as the scale of a hidden state.
    problem = replace(problem, rules=replace(problem.rules, fixed=search.rules.fixed))
    return _assembled(problem, system, report).to(problem.like)


def _trimmed(problem: Problem, system: System) -> System:
    """Return the system without the lags and functions that "auto" offered in vain."""
    if problem.finds_lags and not problem.rules.constraints:  # Constraints may name any lag.
        return narrowed(system)
    return without_idle_functions(system, given=len(problem.rules.vocabulary))


def _assembled(problem: Problem, system: System, report: Report) -> ISINDy:
    """Return the model, which remembers what `refit` must keep."""
    rules = problem.rules
    model = ISINDy.assemble(*system, rules.max_degree)
    model.report = report
    model.constraints = tuple(rules.constraints.texts if rules.constraints else ())
    model.fixed = {
        system.signature.equations[e]: {
            rules.vocabulary.spell_blank(t): c for t, c in known.items() if c
        }
        for e, known in rules.fixed.items()
        if e in rules.searched
    }
    return model


def _with_settled_functions(problem: Problem) -> Problem:
    """Return the problem with the functions and numbers of a direct search, for an optimizer."""
    given = problem.rows.vocabulary
    if not (problem.finds_functions or given.numbers):
        return problem
    search = plan.discover(problem, Pool.starting_at(problem.search()), plan.PROPOSERS).best.search
    found = System(problem.signature, search.rules.vocabulary, search.equations)
    _, vocabulary, equations = without_idle_functions(found, len(given))
    idle = frozenset(vocabulary.owners).difference(used_factors(equations))
    paid = dict.fromkeys([*vocabulary.owners, *range(len(given), len(vocabulary))], 0.0)
    return problem.with_rules(
        replace(problem.rules, vocabulary=vocabulary, function_prices=paid, forgotten=idle)
    )


def _by_rows(problem: Problem) -> Iterator[list[Equation]]:
    """Yield what rows find at each low degree. Higher ones would fit the errors of coarse rows."""
    for degree in range(1, min(problem.rules.max_degree, LOW_DEGREE) + 1):
        simpler = problem.with_rules(replace(problem.rules, max_degree=degree))
        pool = plan.discover(simpler, Pool.starting_at(simpler.search()), (rows, pruning))
        yield pool.best.search.equations


def warned(model: Model) -> Model:
    """Return the model, once each of its report's warnings has been issued."""
    for message in model.report.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return model
