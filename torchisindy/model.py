"""The model: a library of terms and a sparse head, with the names that make them equations."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from torchisindy.data.dataframes import by_name, naming_controls, one_run_by_name
from torchisindy.language.expressions import listing
from torchisindy.language.signature import Signature
from torchisindy.language.system import System, Written, read_system
from torchisindy.language.terms import Equation, Term
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.nn.head import Slot, SparseLinear
from torchisindy.nn.layers import Layers
from torchisindy.nn.library import MonomialLibrary
from torchisindy.nn.precision import widest
from torchisindy.results import (
    export,
    forecast,
    free_run,
    linearisation,
    prediction,
    simulation,
    smoothing,
    storage,
    text,
)
from torchisindy.results.arguments import check_controls
from torchisindy.results.report import Report
from torchisindy.search.rules import Rules, TermNames, make_rules

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ISINDy(nn.Module):
    """Sparse equations as a layer, from `(..., inputs)` to `(..., equations)`.

    `fit`, `train`, `load` and `from_equations` return a model that has its terms. The constructor
    makes an empty one for a network. Each of its equations starts with the constant, the inputs
    and the `functions` of them, all with a coefficient of zero. `ExpandPrune` grows these
    dictionaries during training.

    With as many outputs as inputs the model is a flow, `dx/dt = f(x)`, or a map,
    `x[k+1] = f(x[k])`. With any other number it is a regression, `y = f(x)`.

    Args:
        n_inputs: The number of variables.
        n_outputs: The number of equations, which is `n_inputs` by default. Those of a regression
            are named `y0`, `y1`, ...
        names: A name for each variable. By default they are `x0`, `x1`, ...
        functions: More factors for the terms. A bare name such as `"sin"` stands for that function
            of every input, and an expression such as `"1/x0"` for itself. A `?` in an expression
            is a number to train, as in `"1/(?+x0)"`.
        max_degree: The most factors that `ExpandPrune` may put in a term.
        discrete: Whether the model is a map, and not a flow.
        include: Terms that are never pruned, as a list for all equations or a dict by equation.
        exclude: Terms that never enter, given in the same way.
        fixed: Known coefficients, shaped like `coefficients()`. No optimizer moves them.

    Attributes:
        signature: It gives the model's `kind`, and the names of its `variables`, `controls`,
            `states`, `inputs` and `equations`. The last variables may be `hidden`, after those
            `measured`, and some controls may be `impulses`. The states are the variables, and then
            their velocities or lags. The inputs are the states, and then the controls.
        report: It says how the model was found, how well it fits, and what to doubt.
        constraints: The conditions that the model was fitted under, which `refit` keeps.
        fixed: The coefficients that were given and not fitted, which `refit` keeps too.
        include: The terms that the constructor was told to keep, by equation.
        exclude: The terms that it was told to leave out, by equation.
        library: The `MonomialLibrary` that evaluates the terms.
        head: The `SparseLinear` that weighs them. Its weights may be in scaled units, so read
            `coefficients()` instead.

    Raises:
        ValueError: A count is not a positive integer, `names` does not name each input once, a
            function or term cannot be read, a term is both required and excluded, or a `discrete`
            model has not as many outputs as inputs.
    """

    constraints: tuple[str, ...] = ()
    fixed: Mapping[str, Mapping[str, float]] = {}
    include: Mapping[str, list[str]] = {}
    exclude: Mapping[str, list[str]] = {}

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int | None = None,
        *,
        names: Sequence[str] | None = None,
        functions: Sequence[str] = (),
        max_degree: int = 5,
        discrete: bool = False,
        include: TermNames = None,
        exclude: TermNames = None,
        fixed: Mapping[str, Mapping[str, float]] | None = None,
    ) -> None:
        super().__init__()
        n_outputs = n_inputs if n_outputs is None else n_outputs
        counts = {"n_inputs": n_inputs, "n_outputs": n_outputs, "max_degree": max_degree}
        for argument, count in counts.items():
            if not isinstance(count, Integral) or count < 1:
                raise ValueError(f"`{argument}` must be an integer of at least 1, not {count!r}")
        names = [f"x{i}" for i in range(n_inputs)] if names is None else names
        vocabulary = Vocabulary(names, functions)
        if len(vocabulary.inputs) != n_inputs:
            raise ValueError(
                f"`names` has {len(vocabulary.inputs)} names but `n_inputs` is {n_inputs}"
            )
        if n_outputs == n_inputs:
            self.signature = Signature("map" if discrete else "flow", vocabulary.inputs)
        elif discrete:
            raise ValueError(f"a `discrete` model needs {n_inputs} outputs, not {n_outputs}")
        else:
            targets = tuple(f"y{i}" for i in range(n_outputs))
            self.signature = Signature("regression", vocabulary.inputs, targets=targets)
        self.max_degree = int(max_degree)
        self.report = Report()
        self.library = MonomialLibrary(vocabulary)
        self.head = SparseLinear(1 + len(vocabulary), n_outputs)
        if any(known is not None for known in (include, exclude, fixed)):
            self._start_with(self._parsed(include, exclude, fixed))

    def _start_with(self, rules: Rules) -> None:
        """Remember the user's prior knowledge by name, and let the dictionaries obey it."""
        names = self.signature.equations
        spell = rules.vocabulary.spell_blank
        self.include = {names[e]: list(map(spell, terms)) for e, terms in rules.include.items()}
        self.exclude = {names[e]: sorted(map(spell, terms)) for e, terms in rules.exclude.items()}
        self.fixed = {names[e]: {spell(t): c[t] for t in c} for e, c in rules.fixed.items()}
        equations = []
        for e in range(len(names)):
            allowed = [term for term in self.library.terms if rules.allows(e, term)]
            equations.append(dict.fromkeys([*allowed, *rules.required(e)], 0.0))
            equations[e] |= rules.fixed.get(e, {})
        held = [dict.fromkeys(rules.fixed.get(e, ()), Slot(gain=0.0)) for e in range(len(names))]
        self.rebuild(equations, held)

    @classmethod
    def assemble(
        cls,
        signature: Signature,
        vocabulary: Vocabulary,
        equations: Sequence[Equation],
        max_degree: int = 5,
        dtype: torch.dtype = torch.float64,
    ) -> Self:
        """Build a model from parsed parts. To build one from text, use `from_equations`.

        Args:
            signature: The kind of model and its names, as in another model's `signature`.
            vocabulary: The factors of its terms, as in another model's `vocabulary`.
            equations: A dict from term to coefficient for each equation, as `equations()` gives.
            max_degree: The most factors that further training may put in a term.
            dtype: The dtype of the weights.

        Returns:
            A model with an empty report, whose weights are the coefficients themselves.

        Raises:
            ValueError: `vocabulary` and `signature` have different inputs, the number of
                `equations` is not that of `signature`, or a term has an unknown factor.
        """
        if vocabulary.inputs != signature.inputs:
            raise ValueError("`vocabulary` must have the same inputs as `signature`")
        model = cls.__new__(cls)
        ISINDy.__init__(model, 1)
        model.signature, model.max_degree = signature, max_degree
        model.library.adopt(vocabulary)
        model.to(dtype).rebuild(equations)
        return model

    @classmethod
    def from_equations(
        cls,
        equations: Written,
        *,
        discrete: bool = False,
        controls: Sequence[str] = (),
        inputs: Sequence[str] | None = None,
    ) -> Self:
        """Build a model of written equations, such as `{"x": "y", "y": "-sin(x)"}`.

        By default they are a flow. It is of second order if the keys are the positions and then
        their velocities, as in `{"x": "x_dot", "x_dot": "-x"}`.

        Args:
            equations: The right-hand side for each variable's name. It is an expression, a number,
                or a dict of coefficients by term, as in `coefficients()`. An expression may use
                numbers, `pi`, names, `+ - * / ^`, parentheses, `sin`, `cos`, `exp`, `log`, `sqrt`,
                `abs`, `tanh` and `sign`. A `?` is a number for `refit` to fit. A name that is no
                identifier stands in back quotes. The text is parsed, and never run as Python.
            discrete: Whether the equations are a map. Names such as `x_lag1` then give it lags.
            controls: The names of the control inputs, which have no equation.
            inputs: The names of a regression's inputs. If they are given, the keys of `equations`
                name its targets.

        Returns:
            A float64 model on the CPU, with an empty report.

        Raises:
            ValueError: An equation cannot be read, uses an unknown name or has a coefficient that
                is not finite, or both `inputs` and `discrete` are given.
        """
        system = read_system(equations, discrete, controls, inputs)
        degrees = [len(term) for equation in system.equations for term in equation]
        return cls.assemble(*system, max_degree=max([5, *degrees]))

    @property
    def vocabulary(self) -> Vocabulary:
        """The factors of the terms: its `inputs`, its `functions`, and their present `numbers`."""
        return self.library.current

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """Evaluate the right-hand sides, differentiably. Call it as `model(x, u)`.

        Args:
            x: A tensor of shape `(..., states)`, with columns as in `signature.states`. Without
                `u` it is `(..., inputs)`, and any controls are its last columns.
            u: A tensor of shape `(..., controls)`, whose leading axes broadcast to those of `x`.
                A map that sees several lags of a control takes a column for each of them.

        Returns:
            A tensor of shape `(..., equations)`, with a flow's rates, a map's next sample or a
            regression's targets. It has the dtype of the inputs, but at least float32.

        Raises:
            TypeError: `x` is not a tensor. `predict` takes arrays.
            ValueError: `x` or `u` has the wrong number of columns, or `u` is given to a model that
                has no controls.
        """
        if not isinstance(x, Tensor):
            raise TypeError(f"`x` must be a tensor, not {type(x).__name__}: `predict` takes arrays")
        if u is not None:
            check_controls(self.signature, u)
            _check_width("x", x, self.signature.states)
            _check_width("u", u, self.signature.tap_names)
            x = torch.cat([x, u.expand(*x.shape[:-1], -1)], -1)
        _check_width("x", x, self.library.vocabulary.inputs)
        swapped_in = getattr(self, "_extra_state", None)
        if swapped_in is not None:  # `functional_call` has put in a whole `state_dict`.
            _check_functions(storage.unpack(swapped_in), self.library.vocabulary)
        return self.head(self.library(x))

    def dictionaries(self) -> list[list[Term]]:
        """List the terms that each equation may use at present, even with a coefficient of zero.

        Returns:
            A list of terms for each equation. A term is a tuple of indices of factors, as in
            `equations()`.
        """
        return [list(equation) for equation in self._entries(self.head.occupied)]

    def equations(self) -> list[Equation]:
        """Give the non-zero coefficients by index. `coefficients()` gives them by name.

        Returns:
            For each equation, a dict from term to coefficient in the units of the data. A term is
            a sorted tuple of indices of factors, which count the inputs and then the functions.
            So `()` is the constant, and `(0, 0, 1)` is `x0^2*x1`.
        """
        return self._entries(self.head.coefficients() != 0)

    def rebuild(
        self, equations: Sequence[Equation], scaling: Sequence[Mapping[Term, Slot]] | None = None
    ) -> None:
        """Resize the model in place, so that it holds other terms and coefficients.

        `head.weight` stays the same object, but an optimizer's state for it is stale.

        Args:
            equations: A dict from term to coefficient for each equation, as `equations()` gives.
                Its keys become the equation's dictionary, even where the coefficient is zero.
            scaling: For each equation, the `Slot` of each term, which says how its coefficient
                follows from its weight. For a term that has none, the two are equal.

        Raises:
            ValueError: `equations` has not one entry for each equation, or a term has an unknown
                factor.
        """
        if len(equations) != (count := len(self.signature.equations)):
            raise ValueError(f"`equations` must have {count} entries, not {len(equations)}")
        Layers(self.library, self.head).hold(equations, scaling)

    def coefficients(self) -> dict[str, dict[str, float]]:
        """Give the non-zero coefficients, in full and in the units of the data.

        Returns:
            For each equation's name, a dict from term to coefficient, such as
            `{"x2": {"1": 0.5, "x0*x1": 1.0}}`. An equation with no terms has an empty dict.
        """
        return self._system().coefficients()

    def predict(self, x: Any, u: Any = None) -> NDArray:
        """Evaluate the right-hand sides at each sample of a record, without gradients.

        Args:
            x: An array, tensor, dict or DataFrame of shape `(..., samples, states)`, or one point.
                Named columns are matched by name, and a lone variable may be 1-D. For a map with
                lags it is a record of the variables alone, oldest sample first.
            u: The controls, of shape `(..., samples, controls)`, or one point for all samples.
                They may instead be further columns of `x`.

        Returns:
            A float64 array of shape `(..., samples, equations)`, or `(equations,)` for one point.
            It is float32 if the model's device has no float64. With lags there are
            `samples - lags + 1` rows, and row `i` predicts sample `i + lags`. A row is NaN if it
            needs a row of `u` from outside the record.

        Raises:
            ValueError: `x` or `u` has the wrong shape or lacks a column, `x` has fewer samples
                than the model has lags, or `u` is missing or not wanted.
        """
        like = widest(self.head.weight.device)
        width = len(self.vocabulary) + self.head.weight.shape[1] + self.head.slots.numel()
        return prediction.predict(self, self.signature, x, u, like, width)

    def simulate(self, x0: Any, t: Any, u: Any = None) -> Tensor:
        """Run a flow or a map forward from a state, differentiably.

        Gradients reach the weights, `x0` and `u`, but not `t`.

        Args:
            x0: The start, of shape `(..., states)`, where leading axes are a batch. A second-order
                flow takes the positions and then the velocities. A map with lags takes its last
                samples, oldest first, as `(..., lags, variables)`.
            t: Increasing times, one for each row of the result. A map also takes a count of steps,
                and then gives that many rows after those of `x0`.
            u: The controls, as a function of time, as `(..., times, controls)`, or as one point for
                all times. A flow interpolates the rows, but holds those of the controls in
                `signature.held`. Those in `signature.impulses` need rows, and the state has jumped
                in the row of each. So `x0` has taken the first row's dose already, unless it is all
                zero. A map's `u0` is the control at the row before the one that it computes. If its
                inputs reach further back than `x0`, put `signature.lead_in` more rows in front, or
                else the first row is taken to have held.

        Returns:
            A tensor of shape `(..., times, states)` that starts with `x0`. A map with lags has a
            column for each variable only. The tensor is on the model's device. It has the dtype of
            `x0` if that is a floating tensor, and else the model's, but at least float32.

        Raises:
            ValueError: The model is a regression, an argument has the wrong shape or is not
                finite, `t` does not increase, `u` is missing or not wanted, or the result would be
                too large to hold.

        Warns:
            FitWarning: A trajectory diverged. Its later rows are NaN, and the rest of the batch is
                not affected.
        """
        parameters = [self.head.weight, *self.library.parameters()]
        return simulation.simulate(self, self._system, self.signature, x0, t, u, parameters)

    def free_run(self, x: Any, t: Any = None, u: Any = None, warmup: int | None = None) -> NDArray:
        """Run the model along a record, to compare it with what was measured.

        The state, with its velocities, lags and hidden states, is estimated from the first `warmup`
        samples of `x`, and so are any coefficients that vary between runs. From there on the model
        sees only the controls.

        Args:
            x: One run, as an array, dict or DataFrame of shape `(samples, variables)`. It has no
                columns for `hidden` states. A lone variable may be 1-D. The samples after the first
                `warmup` may be NaN.
            t: The step between samples, their times, or the name of a column of a DataFrame `x`.
                By default it is the step of the record that the model was fitted on.
            u: The controls, of shape `(samples, controls)`. They may instead be named columns
                of `x`.
            warmup: The number of samples of `x` to read. By default it is 1, as many as a map's
                deepest lag needs, or 20 for a second-order flow or a model with `hidden` states.

        Returns:
            A float64 array with the shape of `x`.

        Raises:
            ValueError: The model is a regression, a flow has no `t` and no step of its own, a
                shape is wrong, `u` is missing, not wanted or not finite, `warmup` is not between 1
                and the number of samples, or the first samples give no state.

        Warns:
            FitWarning: The run diverged. Its later rows are NaN.
        """
        x, t, _, u = one_run_by_name(x, t, None, u, self.signature.controls)
        return free_run.along_record(self._system(), self.report, x, t, u, warmup)

    def forecast(
        self, x: Any, t: Any = None, u: Any = None, warmup: int | None = None, level: float = 0.95
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Forecast a record from its first samples, with a band that should hold a new measurement.

        The band covers the state, the coefficients, the report's rivals, random forcing and noise.
        Written equations have only the state and the noise, which are estimated from the warm-up.

        Args:
            x: One run, as for `free_run`. To look beyond the samples, end it with rows of NaN.
            t: The step between samples, their times, or the name of a column of a DataFrame `x`.
                By default it is the step of the record that the model was fitted on.
            u: The controls, of shape `(samples, controls)`, for the whole of `x`. They may instead
                be named columns of `x`.
            warmup: The number of samples of `x` to read. If `x` ends in rows of NaN, it is by
                default all that come before them. Otherwise the default is that of `free_run`.
            level: The share of new measurements that the band should hold, at each sample.

        Returns:
            The likeliest path, and the lower and the upper edge of the band. Each is a float64
            array of shape `(samples, variables)`, or `(samples,)` if `x` is 1-D.

        Raises:
            ValueError: `level` is not between 0 and 1, the model was never fitted and the warm-up
                is too short to show the noise, or `free_run` would raise.

        Warns:
            FitWarning: Enough paths diverge for the band to be infinite, or the model comes from
                a file or a loss that left no record of how far its coefficients may err.
        """
        x, t, _, u = one_run_by_name(x, t, None, u, self.signature.controls)
        return forecast.along_record(self._system(), self.report, x, t, u, warmup, level)

    def estimate(self, x: Any, t: Any = None, u: Any = None) -> NDArray:
        """Estimate every state at every sample of a run, given the whole of that run.

        The result is free of measurement noise, and has the gaps and the hidden states filled in.
        Coefficients that vary between runs are those that suit this one.

        Args:
            x: One run, as for `free_run`. Any of its values may be NaN.
            t: The step between samples, their times, or the name of a column of a DataFrame `x`.
                By default it is the step of the record that the model was fitted on.
            u: The controls, of shape `(samples, controls)`. They may instead be named columns
                of `x`.

        Returns:
            A float64 array of shape `(samples, states)`, with columns as in `signature.states`.

        Raises:
            ValueError: `free_run` would raise.

        Warns:
            FitWarning: The model diverges along the record. The result is then NaN.
        """
        x, t, _, u = one_run_by_name(x, t, None, u, self.signature.controls)
        return smoothing.along_record(self._system(), self.report, x, t, u)

    def linearize(self, x: Any, u: Any = None) -> tuple[NDArray, NDArray]:
        """Give the matrices A and B at an operating point, for python-control or SciPy.

        Deviations from the point obey `x' = A x + B u` for a flow, `x[k+1] = A x[k] + B u[k]` for
        a map, and `y = A x + B u` for a regression. A map's state is its variables, their lags,
        and then each control's lags from 1 up to its deepest. If a map sees `u_next`, B takes
        `u[k+1]`, and the controls' lags in the state begin at 0.

        It also works under `torch.no_grad()` and `torch.inference_mode()`.

        Args:
            x: The point, as a value for each state, in order or by name. The variables alone stand
                for a steady state, with equal lags or no velocity.
            u: A value for each control, in order or by name. All lags of a control share it.

        Returns:
            The float64 arrays A, of shape `(states, states)`, and B, of shape
            `(states, controls)`. Those of a regression have a row for each target.

        Raises:
            ValueError: `x` or `u` is not one finite point, `u` is missing or not wanted, or the
                model has no finite slope there.
        """
        like = widest(self.head.weight.device)
        return linearisation.linearize(self, self.signature, x, u, like)

    def plot(
        self,
        x: Any = None,
        t: Any = None,
        u: Any = None,
        path: storage.FilePath | None = None,
        *,
        y: Any = None,
        runs: str | Sequence[str] | None = None,
        warmup: int | None = None,
        level: float = 0.95,
    ) -> "Figure":
        """Draw one sheet with the coefficients, the search's stages and, given data, the fit.

        Args:
            x: A record of shape `(samples, variables)`, to show beside the model's simulation or
                output. Of a list of runs the longest is used, and of a run its first 2,500 samples.
                A model with hidden states, impulses or varying coefficients shows each run instead,
                with its `estimate` and a band for every state.
            t: The step between samples, or their times. By default it is the step of the record
                that the model was fitted on.
            u: The controls, sampled like `x`, or a function of time.
            path: A file to save the sheet to, in the format that its suffix names.
            y: The targets of a regression, of shape `(samples, targets)`.
            runs: The column or columns of a DataFrame `x` that tell its runs apart. `t`, `u` and
                `y` may name columns too.
            warmup: The samples of one run `x` to draw a `forecast` from, with its band. A run that
                ends in rows of NaN is drawn that way too.
            level: The share of new measurements that the band should hold.

        Returns:
            A matplotlib `Figure`, which needs no display.

        Raises:
            ValueError: The data do not have the model's columns or one length, a flow has no `t`
                and no step of its own, `u` is missing or not wanted, or `y` is given for a model
                that is no regression.
            OSError: `path` cannot be written.
        """
        from torchisindy.results import comparison, plots, subjects

        system = self._system()
        compared = None
        above = []
        if x is None and warmup is not None:
            raise ValueError("`warmup` needs a record `x` to forecast")
        if x is not None:
            u = naming_controls(x, t, u, self.signature.controls)
            run = one_run_by_name(x, t, y, u) if runs is None else None
            if run and (warmup is not None or comparison.ends_unmeasured(run.x, self.signature)):
                compared = comparison.with_forecast(
                    system, self.report, run.x, run.t, run.u, warmup, level
                )
            elif warmup is not None:
                raise ValueError("`warmup` is for one run, and cannot go with `runs`")
            else:
                x, t, y, u = by_name(x, t, y, u, runs)
                if subjects.is_a_study(system, self.report):
                    above = [subjects.row(system, self.report, x, t, u, level)]
                else:
                    compared = comparison.compare(system, self.predict, self.simulate, x, t, u, y)
        figure = plots.sheet(system, self.report, compared, above)
        if path is not None:
            figure.savefig(path)
        return figure

    def save(self, path: storage.FilePath) -> None:
        """Write the equations, their names and the report as JSON, which `load` reads.

        The non-zero coefficients are stored exactly. To keep the terms at zero and the scaling of
        the weights too, as training needs, store the `state_dict()`.

        Args:
            path: The file to write. An earlier file is replaced, but stays whole if writing fails.

        Raises:
            ValueError: A coefficient is not finite, the file would exceed 64 MB, or `path` exists
                and is not a regular file.
            OSError: The folder does not exist, or cannot be written to.
        """
        storage.save(
            path, self._system(), self._description(self.vocabulary), self.head.weight.dtype
        )

    def to_sympy(self, real: bool = False) -> dict[str, Any]:
        """Give the right-hand sides as SymPy expressions.

        Each input is a `Symbol` of its name. In a `PDE`, each field is a `Function` of `t` and the
        axes, and `u_x` is a `Derivative` of it.

        Args:
            real: Whether the symbols and fields are declared real, so that SymPy can differentiate
                their `abs` and `sign`. They then equal `Symbol(name, real=True)`, and not
                `Symbol(name)`. SymPy does not infer that a real field's derivatives are real.

        Returns:
            A dict from each equation's name to its expression.
        """
        return export.to_sympy(self._system(), real)

    def to_latex(self) -> str:
        """Give the equations as LaTeX, with four significant digits.

        Returns:
            An `aligned` environment with a line for each equation, for use in math mode.
        """
        return export.to_latex(self._system())

    def to_numpy(
        self, u: Callable[[float], Any] | None = None
    ) -> Callable[[float, ArrayLike], NDArray]:
        """Give the right-hand sides as a NumPy function, such as `solve_ivp` takes.

        Args:
            u: A function from a time to a value for each control, in order or in a dict. A map
                that sees several lags of a control needs a value for each of them.

        Returns:
            A function `f(t, x)` from `(states,)` to `(equations,)`, or from `(states, points)` to
            `(equations, points)`. It holds a copy of the coefficients, which training leaves alone.

        Raises:
            ValueError: `u` is missing or not wanted.
            TypeError: `u` is not a function.
        """
        return export.to_numpy(self._system(), u)

    def __str__(self) -> str:
        return "\n".join(text.equation_lines(self._system()))

    def _repr_html_(self) -> str:
        return text.to_html(self._system())

    def _repr_latex_(self) -> str:
        return f"$${export.to_latex(self._system(), text.NOTEBOOK_EQUATIONS)}$$"

    def get_extra_state(self) -> Tensor:
        """Pack the names, functions, constraints and report for `state_dict`, as a byte tensor."""
        return storage.pack(self._description(self.library.vocabulary))

    def set_extra_state(self, state: Tensor) -> None:
        """Adopt the names, functions, constraints and report that `load_state_dict` hands over.

        Args:
            state: The byte tensor that `get_extra_state` made.

        Raises:
            ValueError: `state` is damaged or from a newer release, or only one of the two models
                is a `PDE`.
        """
        # This runs before the library and the head load, and they adopt the shapes that follow.
        description = storage.unpack(state)
        if bool(description.signature.space) != bool(self.signature.space):
            raise ValueError("the state_dict of a `PDE` loads into a `PDE`, and no other does")
        self.library.adopt(description.vocabulary())
        self._adopt(description)

    def _adopt(self, description: storage.Description) -> None:
        self.signature = description.signature
        self.max_degree = description.max_degree
        self.report = description.report
        self.constraints = description.constraints
        self.fixed = description.fixed
        self.include = description.include
        self.exclude = description.exclude

    def _parsed(self, include: TermNames, exclude: TermNames, fixed: Any) -> Rules:
        """Return what a search in this layer may and must choose, given this prior knowledge."""
        return make_rules(
            self.signature,
            self.vocabulary,
            set(),
            max_degree=self.max_degree,
            expand=True,
            include=include,
            exclude=exclude,
            fixed=fixed,
        )

    def _description(self, vocabulary: Vocabulary) -> storage.Description:
        return storage.Description(
            self.signature,
            vocabulary.functions,
            self.max_degree,
            self.report,
            constraints=self.constraints,
            fixed={name: dict(known) for name, known in self.fixed.items()},
            include=dict(self.include),
            exclude=dict(self.exclude),
        )

    def _system(self) -> System:
        return System(self.signature, self.vocabulary, self.equations())

    def _entries(self, chosen: Tensor) -> list[Equation]:
        """The term and the coefficient in each of the `chosen` slots."""
        terms = self.library.terms
        owners = chosen.nonzero()[:, 0].tolist()
        columns = self.head.slots[chosen].tolist()
        values = self.head.coefficients()[chosen].tolist()
        entries: list[Equation] = [{} for _ in range(len(chosen))]
        for owner, column, value in zip(owners, columns, values, strict=True):
            entries[owner][terms[column]] = value
        return entries


def _check_functions(swapped_in: storage.Description, own: Vocabulary) -> None:
    if swapped_in.functions != own.functions:
        raise ValueError(
            "`functional_call` cannot swap in other `functions`, or other numbers in them: "
            "use `load_state_dict`"
        )


def _check_width(argument: str, values: Tensor, names: Sequence[str]) -> None:
    if values.ndim == 0 or values.shape[-1] != len(names):
        raise ValueError(
            f"`{argument}` must have shape (..., {len(names)}), for {listing(names)}, "
            f"not {tuple(values.shape)}"
        )
