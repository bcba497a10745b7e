"""The model: a library of terms and a sparse head, with the names that make them equations."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from torchisindy.data.dataframes import by_name, one_run_by_name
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
    free_run,
    linearisation,
    prediction,
    simulation,
    storage,
    text,
)
from torchisindy.results.arguments import check_controls
from torchisindy.results.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ISINDy(nn.Module):
    """Sparse equations as a layer, from `(..., inputs)` to `(..., equations)`.

    Each equation starts with the constant, the inputs and the `functions` of them, all with a
    coefficient of zero. `ExpandPrune` grows these dictionaries up to `max_degree` during training.
    With as many outputs as inputs the model is a flow, or a map if `discrete`. With any other
    number it is a regression.
    """

    constraints: tuple[str, ...] = ()
    """Those that it was fitted under, which `refit` keeps."""

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int | None = None,
        *,
        names: Sequence[str] | None = None,
        functions: Sequence[str] = (),
        max_degree: int = 5,
        discrete: bool = False,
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

    @classmethod
    def assemble(
        cls,
        signature: Signature,
        vocabulary: Vocabulary,
        equations: Sequence[Equation],
        max_degree: int = 5,
        dtype: torch.dtype = torch.float64,
    ) -> Self:
        """A model of given equations, whose weights are the coefficients themselves."""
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
        """A float64 model of written equations, such as `{"x": "y", "y": "-sin(x)"}`.

        An equation is an expression, or a dict as in `coefficients()`. They make a flow, a map if
        `discrete` (with lags if they use names like `x_lag1`), or a regression on `inputs`.
        """
        system = read_system(equations, discrete, controls, inputs)
        degrees = [len(term) for equation in system.equations for term in equation]
        return cls.assemble(*system, max_degree=max([5, *degrees]))

    @property
    def vocabulary(self) -> Vocabulary:
        return self.library.current

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """The right-hand sides. Controls come as `u`, or as the last columns of `x`."""
        if not isinstance(x, Tensor):
            raise TypeError(f"`x` must be a tensor, not {type(x).__name__}: `predict` takes arrays")
        if u is not None:
            check_controls(self.signature, u)
            _check_width("x", x, self.signature.states)
            _check_width("u", u, self.signature.tap_names)
            x = torch.cat([x, u.expand(*x.shape[:-1], -1)], -1)
        _check_width("x", x, self.library.vocabulary.inputs)
        return self.head(self.library(x))

    def dictionaries(self) -> list[list[Term]]:
        """The terms that each equation may use at present."""
        return [list(equation) for equation in self._entries(self.head.occupied)]

    def equations(self) -> list[Equation]:
        """Each equation's non-zero coefficients by term, in the user's units."""
        return self._entries(self.head.coefficients() != 0)

    def rebuild(
        self, equations: Sequence[Equation], scaling: Sequence[Mapping[Term, Slot]] | None = None
    ) -> None:
        """Resize in place to hold `equations`, whose keys become the dictionaries.

        `scaling` says how the weights map to coefficients. By default the two are equal.
        `head.weight` stays the same object, but an optimizer's state for it is stale.
        """
        if len(equations) != (count := len(self.signature.equations)):
            raise ValueError(f"`equations` must have {count} entries, not {len(equations)}")
        Layers(self.library, self.head).hold(equations, scaling)

    def coefficients(self) -> dict[str, dict[str, float]]:
        """The non-zero coefficients by equation and term: `{"x2": {"x0*x1": 1.0}}`."""
        return self._system().coefficients()

    def predict(self, x: Any, u: Any = None) -> NDArray:
        """The right-hand sides at each row of an array or DataFrame, as an array.

        With lags, `x` is a record of the variables, and row `i` predicts sample `i + lags`. It is
        NaN if it needs a row of `u` from outside the record.
        """
        like = widest(self.head.weight.device)
        width = len(self.vocabulary) + self.head.weight.shape[1] + self.head.slots.numel()
        return prediction.predict(self, self.signature, x, u, like, width)

    def simulate(self, x0: Any, t: Any, u: Any = None) -> Tensor:
        """A differentiable trajectory of shape `(..., len(t), states)` that starts with `x0`.

        For a map, `t` may be a count of steps, and with lags `x0` is the last `lags` samples,
        oldest first. `u` is a function of time, or has a row for each time. After a divergence the
        rows are NaN, with a `FitWarning`.
        """
        parameters = [self.head.weight, *self.library.parameters()]
        return simulation.simulate(self, self._system, self.signature, x0, t, u, parameters)

    def free_run(self, x: Any, t: Any = None, u: Any = None, warmup: int | None = None) -> NDArray:
        """The model run along a record, as an array shaped like `x`.

        It reads only the first `warmup` samples of `x`, from which it estimates the state, with
        its velocities, lags and unmeasured variables. The rest may be NaN. By default they are as
        few as will do. `t` is the step or the times, and `u` has a row for each sample.
        """
        x, t, _, u = one_run_by_name(x, t, None, u)
        return free_run.along_record(self._system(), x, t, u, warmup)

    def linearize(self, x: Any, u: Any = None) -> tuple[NDArray, NDArray]:
        """The matrices A and B at an operating point, for python-control or SciPy.

        Deviations from it obey `x' = A x + B u`, or `x[k+1] = A x[k] + B u[k]` for a map, whose
        state then holds the lags too. The variables alone in `x` stand for a steady state.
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
    ) -> "Figure":
        """One sheet of pictures, saved if `path` is given. With data `x`, it shows the fit too.

        `y` holds the targets of a regression.
        """
        from torchisindy.results import comparison, plots

        compared = None
        if x is not None:
            x, t, y, u = by_name(x, t, y, u, runs)
            compared = comparison.compare(self._system(), self.predict, self.simulate, x, t, u, y)
        figure = plots.sheet(self._system(), self.report, compared)
        if path is not None:
            figure.savefig(path)
        return figure

    def save(self, path: storage.FilePath) -> None:
        """Write the equations and the report as JSON, for `load`."""
        storage.save(
            path, self._system(), self._description(self.vocabulary), self.head.weight.dtype
        )

    def to_sympy(self, real: bool = False) -> dict[str, Any]:
        """A SymPy expression for each equation's name."""
        return export.to_sympy(self._system(), real)

    def to_latex(self) -> str:
        """An `aligned` environment, for use in math mode."""
        return export.to_latex(self._system())

    def to_numpy(
        self, u: Callable[[float], Any] | None = None
    ) -> Callable[[float, ArrayLike], NDArray]:
        """A NumPy function `f(t, x)` for `solve_ivp`. `u` gives the controls at a time."""
        return export.to_numpy(self._system(), u)

    def __str__(self) -> str:
        return "\n".join(text.equation_lines(self._system()))

    def _repr_html_(self) -> str:
        return text.to_html(self._system())

    def _repr_latex_(self) -> str:
        return f"$${export.to_latex(self._system(), text.NOTEBOOK_EQUATIONS)}$$"

    def get_extra_state(self) -> Tensor:
        return storage.pack(self._description(self.library.vocabulary))

    def set_extra_state(self, state: Tensor) -> None:
        # This runs before the library and the head load, and they adopt the shapes that follow.
        description = storage.unpack(state)
        if bool(description.signature.space) != bool(self.signature.space):
            raise ValueError("the state_dict of a `PDE` loads into a `PDE`, and no other does")
        self.library.adopt(description.vocabulary())
        self.signature, self.max_degree = description.signature, description.max_degree
        self.report, self.constraints = description.report, description.constraints

    def _description(self, vocabulary: Vocabulary) -> storage.Description:
        return storage.Description(
            self.signature,
            vocabulary.functions,
            self.max_degree,
            self.report,
            constraints=self.constraints,
        )

    def _system(self) -> System:
        return System(self.signature, self.vocabulary, self.equations())

    def _entries(self, chosen: Tensor) -> list[Equation]:
        """The term and the coefficient in each of the `chosen` slots."""
        terms = self.library.terms
        owners = chosen.nonzero()[:, 0].tolist()
        columns, values = (
            self.head.slots[chosen].tolist(),
            self.head.coefficients()[chosen].tolist(),
        )
        entries: list[Equation] = [{} for _ in range(len(chosen))]
        for owner, column, value in zip(owners, columns, values, strict=True):
            entries[owner][terms[column]] = value
        return entries


def _check_width(argument: str, values: Tensor, names: Sequence[str]) -> None:
    if values.ndim == 0 or values.shape[-1] != len(names):
        raise ValueError(
            f"`{argument}` must have shape (..., {len(names)}), for {listing(names)}, "
            f"not {tuple(values.shape)}"
        )
