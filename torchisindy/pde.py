"""The model of a PDE: a layer from fields to their rates."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchisindy.data.fields.record import axis_of, check_names, coordinates, read_space
from torchisindy.data.record import check_count
from torchisindy.dynamics.grid import at_ends, following_ends, with_boundaries
from torchisindy.dynamics.lines import Lines
from torchisindy.errors import FitWarning
from torchisindy.language.expressions import listing
from torchisindy.language.fields import field_language, with_coordinates
from torchisindy.language.signature import FIXED, MAX_DERIVATIVE, MEASURED, Signature
from torchisindy.language.system import System, Written, read_equations, texts_of
from torchisindy.language.terms import Equation
from torchisindy.model import ISINDy
from torchisindy.nn.precision import widened, widest, without_autocast
from torchisindy.results import storage
from torchisindy.results.fields.arguments import drive_of, measured, regridded, stacked
from torchisindy.results.fields.inputs import grid_inputs
from torchisindy.results.fields.simulation import TOLERANCE, path_of
from torchisindy.results.simulation import Replayed
from torchisindy.tensors import to_numpy

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PDE(ISINDy):
    """Sparse PDEs as a layer, from fields `(..., states, *grid)` to their rates.

    `fit_pde`, `load` and `from_equations` return a model that has its terms. The constructor makes
    an empty one for a network. Each of its equations starts with the constant and every factor, at
    zero, and `ExpandPrune` grows it. Derivatives such as `u_xx` are factors, and are taken by
    nine-point differences.

    It prints, saves and exports like an `ISINDy`, and has the same attributes. It has no
    `free_run`, `forecast`, `linearize` or `to_numpy`.

    Args:
        fields: The name or names of the fields that have an equation.
        space: One to three axes in order, each with a step or with increasing coordinates, such as
            `{"x": 0.2, "y": y}`.
        given: The name or names of the fields that have no equation, such as a known velocity.
        order: The order in time, 1 or 2. Order 2 adds the states `u_dot`, ... after the fields.
        max_degree: The most factors that `ExpandPrune` may put in a term.
        max_derivative: The most derivatives in space that a term may have, from 0 to 4.
        functions: More factors. A bare name such as `"sin"` stands for that function of every
            field, and an expression such as `"1/(1+u)"` for itself. They may use the coordinates
            and `t`, as `"x"` and `"1/r"` do.
        boundary: One kind for all ends, a pair of walls for the two ends of an axis, or a dict of
            either by axis. With "periodic" the point after the last is the first, and with
            "periodic-closed" the last is the first. Of the walls, a "fixed" one keeps its value, at
            a "no-flux" one the field is mirrored, and a "measured" one follows the `ends` that
            `simulate` is given.

    Raises:
        ValueError: A count is out of range, `space`, `boundary` or a function cannot be read, or
            two fields, derivatives or axes have the same name.
    """

    def __init__(
        self,
        fields: str | Sequence[str],
        space: Mapping[str, Any],
        *,
        given: str | Sequence[str] = (),
        order: int = 1,
        max_degree: int = 5,
        max_derivative: int = MAX_DERIVATIVE,
        functions: Sequence[str] = (),
        boundary: Any = "periodic",
    ) -> None:
        check_count("order", order, 1, 2)
        check_count("max_derivative", max_derivative, 0, MAX_DERIVATIVE)
        axes = with_boundaries(
            tuple(axis_of(*each) for each in read_space(space).items()), boundary
        )
        own, known = ((each,) if isinstance(each, str) else tuple(each) for each in (fields, given))
        signature = Signature(
            "flow", own, known, order=order, space=axes, max_derivative=max_derivative
        )
        check_names(signature)
        signature, vocabulary = field_language(signature, functions)
        names = signature.inputs
        super().__init__(
            len(names),
            len(signature.states),
            names=names,
            functions=vocabulary.functions,
            max_degree=max_degree,
        )
        self.signature = signature
        if order == 2:
            rates: list[Equation] = [{(len(own) + i,): 1.0} for i in range(len(own))]
            self.rebuild(rates + [dict.fromkeys(self.library.terms, 0.0)] * len(own))

    @classmethod
    def from_equations(  # type: ignore[override]
        cls,
        equations: Written,
        space: Mapping[str, Any],
        *,
        given: Sequence[str] = (),
        boundary: Any = "periodic",
    ) -> Self:
        """Build a model of written equations, such as `{"u": "0.1*u_xx - u*u_x"}`.

        Args:
            equations: The rate of each field, written as for `ISINDy.from_equations`. A derivative
                in space is spelled `u_x` or `u_xxy`, up to the fourth. For second order in time,
                give the fields and then their rates, as in `{"u": "u_dot", "u_dot": "u_xx"}`. The
                coordinates and `t` may be used.
            space: One to three axes in order, each with a step or with increasing coordinates.
            given: The names of the fields that have no equation.
            boundary: "periodic", "periodic-closed", "fixed", "no-flux" or "measured", a pair of the
                last three for the two ends, or a dict by axis.

        Returns:
            A float64 model on the CPU, with an empty report.

        Raises:
            ValueError: An equation, `space` or `boundary` cannot be read, or a name is unknown or
                is used twice.
        """
        names = list(equations)
        second = names[len(names) // 2 :] == [f"{name}_dot" for name in names[: len(names) // 2]]
        fields = names[: len(names) // 2] if second else names
        signature = cls(fields, space, given=given, order=1 + second, boundary=boundary).signature
        system = read_equations(equations, with_coordinates(signature, texts_of(equations)))
        degrees = [len(term) for equation in system.equations for term in equation]
        return cls.assemble(*system, max_degree=max([5, *degrees]))

    def forward(self, x: Tensor, given: Tensor | None = None, t: Any = None) -> Tensor:
        """Evaluate the rates of the fields, differentiably. Call it as `model(x, given)`.

        Args:
            x: A tensor of shape `(..., states, *grid)`, with fields as in `signature.states`.
            given: A tensor of shape `(..., given fields, *grid)`, if the model has given fields.
                Its leading axes broadcast to those of `x`.
            t: The time, if the equations use it: a number, or a tensor of the shape `(...)`.

        Returns:
            A tensor shaped like `x`, in its dtype but at least float32. The rate at a "fixed" or
            a "measured" end is zero.

        Raises:
            ValueError: `x` or `given` has the wrong number of fields, or an axis has under 9
                points, over 8,192, or not one for each of its uneven coordinates, or `t` is
                missing.
        """
        return self._rates(x, given, t, self.signature)

    def _rates(self, x: Tensor, given: Tensor | None, t: Any, signature: Signature) -> Tensor:
        space = signature.space
        channel = -1 - len(signature.space)
        for argument, values, names in [
            ("x", x, signature.states),
            ("given", given, signature.controls),
        ]:
            shape = (0,) if values is None else values.shape[channel:][: -len(space)]
            if shape != (len(names),):
                raise ValueError(
                    f"`{argument}` must have the shape (..., {len(names)}, "
                    f"{', '.join(axis.name for axis in space)}), for {listing(names) or 'no field'}"
                )
        rows = [*widened(x).unbind(channel), *(() if given is None else given.unbind(channel))]
        with without_autocast(x):
            inputs = torch.stack(list(grid_inputs(rows, t, signature))).movedim(0, -1)
        rates = self.head(self.library(inputs)).movedim(-1, channel)
        shape = x.shape[channel + 1 :]
        is_still = at_ends(space, shape, FIXED) | at_ends(space, shape, MEASURED)
        return rates * torch.from_numpy(~is_still).to(rates.device) if is_still.any() else rates

    def predict(self, x: Any, given: Any = None, t: Any = None) -> NDArray:
        """Evaluate the rates of the fields as an array, without gradients.

        Args:
            x: An array or tensor of shape `(..., states, *grid)`, or a dict of `(..., *grid)` by
                state. A lone field needs no axis of states.
            given: The fields that have no equation, in the same forms.
            t: The time, if the equations use it: a number, or an array of the shape `(...)`.

        Returns:
            A float64 array of shape `(..., states, *grid)`. If a lone field came as an array
            without the axis of states, the result lacks it too.

        Raises:
            ValueError: A field is missing, `given` is not wanted, or the grid does not suit the
                model.
        """
        like = widest(self.head.weight.device)
        signature = self.signature
        states, bare = stacked("x", x, signature.states, signature)
        known = stacked("given", given, signature.controls, signature)[0].to(like)
        with torch.no_grad():
            rates = self(states.to(like), known if signature.controls else None, t)
        return to_numpy(rates.squeeze(-1 - len(signature.space)) if bare else rates)

    def simulate(
        self,
        x0: Any,
        t: Any,
        given: Any = None,
        *,
        boundary: Any = None,
        space: Any = None,
        ends: Any = None,
    ) -> Tensor:
        """Run the fields forward from one frame, differentiably.

        Gradients reach the weights and `x0`. They take explicit steps, which is slow where terms
        such as `u_xxxx` make the equations stiff.

        Args:
            x0: The first frame, of shape `(states, *grid)`, or a dict of `(*grid)` by state. A
                lone field needs no axis of states. With order 2 it holds `u` and `u_dot`.
            t: Increasing times, one for each frame of the result.
            given: The fields that have no equation, in the forms of `x0`. They are constant, or
                have a leading axis with a frame for each time, and are then interpolated.
            boundary: Boundaries to use in place of the model's own, given as to the constructor.
            space: A grid to use in place of the model's own. It names the same axes, in order.
            ends: Measured fields with a frame for each time, as an array `(times, *grid)` or a dict
                of them. The ends of each axis that is not periodic follow them, and all else in
                them is ignored.

        Returns:
            A tensor of shape `(times, states, *grid)` that starts with `x0`, in the model's dtype
            and on its device. A lone field that came as `(*grid)` gives `(times, *grid)`.

        Raises:
            ValueError: `x0` is not one finite frame of all states, `t` does not increase, `given`
                is missing, not wanted or off the grid, `boundary` or `space` cannot be read,
                `ends` is off the grid or the grid has no ends, or the result would be too large
                to hold.

        Warns:
            FitWarning: The simulation diverged. Its later frames are NaN. Or the model has a
                "measured" end, which keeps its first value since there are no `ends`.
        """
        signature = regridded(self.signature, space, boundary)
        if ends is not None:
            signature = replace(signature, space=following_ends(signature.space))
        weight = self.head.weight
        start, bare = stacked("x0", x0, signature.states, signature)
        start = start.to(weight.device, widened(weight[:0]).dtype)
        if start.ndim != 1 + len(signature.space) or not start.isfinite().all():
            raise ValueError("`x0` must be one frame of finite values")
        times = coordinates("`t`", t, np.size(t)) if np.size(t) > 1 else np.ravel(t).astype(float)
        system = System(signature, self.vocabulary, self.equations())
        drive = drive_of(system, start.shape[1:], times, given, ends)
        held = torch.from_numpy(drive.held).view(start.shape[1:]).to(start.device)

        def driven(time: float, x: Tensor) -> Tensor:
            return (
                x if drive.ends is None else x.masked_scatter(held, x.new_tensor(drive.ends(time)))
            )

        def rates(time: Tensor, x: Tensor) -> Tensor:
            fields = x.new_tensor(drive.given(time.item())).view(-1, *start.shape[1:])
            return self._rates(driven(time.item(), x), fields, time, signature) * ~held

        def run() -> Tensor:
            if not (torch.is_grad_enabled() and learning):
                path = path_of(Lines(system, start.shape[1:], drive), to_numpy(start), times)
                return torch.from_numpy(path).to(start.dtype).to(start.device)
            from torchdiffeq import odeint

            error = TOLERANCE * (start.abs().max().item() or 1.0)
            frames = odeint(rates, start, start.new_tensor(times), rtol=TOLERANCE, atol=error)
            return torch.stack([start, *map(driven, times[1:], frames[1:])])

        learning = [each for each in [start, *self.parameters()] if each.requires_grad]
        path = Replayed.apply(run, *learning) if learning and torch.is_grad_enabled() else run()
        if (lost := to_numpy(path.flatten(1).isnan().any(1))).any():
            warnings.warn(
                f"the simulation diverged after t = {times[lost.argmax() - 1]:.6g}: later frames "
                "are NaN. Check the boundaries, and that the grid is fine enough",
                FitWarning,
                stacklevel=2,
            )
        return path[:, 0] if bare else path

    def plot(  # type: ignore[override]
        self,
        fields: Any = None,
        t: Any = None,
        given: Any = None,
        path: storage.FilePath | None = None,
    ) -> "Figure":
        """Draw one sheet with the coefficients, the search's stages and, given data, the fit.

        Args:
            fields: One run on the model's grid, as an array `(times, *grid)`, a dict of them by
                field, a table or an xarray object. It is shown beside a simulation from its
                smoothed first frame, which follows its ends, and beside their difference.
            t: The step between frames, or their times. By default they are those of an xarray
                object, or else the step of the record that the model was fitted on.
            given: A dict of the fields that have no equation, unless they are among `fields`.
            path: A file to save the sheet to, in the format that its suffix names.

        Returns:
            A matplotlib `Figure`, which needs no display.

        Raises:
            ValueError: A field is missing, or the data do not suit the times or the model's grid.
            OSError: `path` cannot be written.
        """
        from torchisindy.results.fields.plots import field_sheet

        redrawn = None
        if fields is not None:
            run = measured(self.signature, fields, t, given)
            with torch.no_grad(), warnings.catch_warnings(action="ignore", category=FitWarning):
                has_ends = not all(axis.is_periodic for axis in self.signature.space)
                ends = np.stack(run.data, 1) if has_ends else None
                frames = self.simulate(run.start, run.times, run.given or None, ends=ends)
            redrawn = run, to_numpy(frames)
        figure = field_sheet(self._system(), self.report, redrawn)
        if path is not None:
            figure.savefig(path)
        return figure

    def _not_for_fields(self, *_: Any, **__: Any) -> NoReturn:
        """Raise `NotImplementedError`, because this method is for ordinary equations only."""
        raise NotImplementedError(
            "this is for ordinary equations: a PDE has `simulate` and `predict`"
        )

    free_run = forecast = estimate = linearize = to_numpy = _not_for_fields


def load(path: storage.FilePath) -> ISINDy:
    """Open a model that `save` wrote, in this release or an earlier one.

    Nothing in the file is run as code.

    Args:
        path: The JSON file.

    Returns:
        An `ISINDy`, or a `PDE` if that is what was saved. It is on the CPU, and has the dtype,
        the constraints and the report that it was saved with.

    Raises:
        ValueError: The file is damaged, too large, not a model, or from a newer release.
        OSError: The file cannot be opened.
    """
    system, description, dtype = storage.load(path)
    model = (PDE if system.signature.space else ISINDy).assemble(
        *system, description.max_degree, dtype
    )
    model._adopt(description)
    return model
