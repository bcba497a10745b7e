"""`torchisindy simulate`."""

import sys
from dataclasses import dataclass
from math import floor, inf, isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Option

from torchisindy.cli import lists
from torchisindy.cli.output import check_writable
from torchisindy.cli.pde import Axes
from torchisindy.cli.pde_simulation import simulate_fields
from torchisindy.cli.reading import Reading, find
from torchisindy.cli.show import ModelFile
from torchisindy.language.expressions import listing
from torchisindy.language.signature import Signature

if TYPE_CHECKING:
    from torchisindy.data.files import Table

# In steps: 0.3 / 0.1 falls just short of 3, and a fitted step is a difference of rounded times.
ROUNDING = 1e-6


@dataclass
class Span:
    """The times to simulate."""

    steps: Annotated[int | None, Option(metavar="N", min=0, help="How many steps to take.")] = None
    until: Annotated[float | None, Option(metavar="TIME", help="The time to stop at.")] = None
    dt: Annotated[
        float | None, Option(metavar="STEP", help="The step. By default that of the fitted data.")
    ] = None
    start: Annotated[
        float | None, Option(metavar="TIME", help="The first time. By default 0, or that of --u.")
    ] = None

    def times(self, signature: Signature, table: "Table | None") -> np.ndarray:
        from torchisindy.results.simulation import counting

        step = self._step(signature)
        start = self.start
        if start is None:
            start = 0.0 if table is None or table.t is None else table.t[0]
        if self.steps is not None and self.until is not None:
            raise ValueError("--steps and --until both say how far to go: choose one")
        if self.steps is not None:
            return start + step * counting(signature.lags + self.steps, signature)
        if self.until is not None:
            end = self.until
        elif table is not None:
            end = start + step * (len(table.x) - 1) if table.t is None else table.t[-1]
        else:
            raise ValueError("say how far to go, with --steps or --until")
        if not (start <= end and isfinite(end - start)):
            raise ValueError(f"cannot simulate from the time {start:g} until {end:g}")
        return start + step * counting(
            floor(min((end - start) / step, 1e300) + ROUNDING) + 1, signature
        )

    def _step(self, signature: Signature) -> float:
        own = signature.step
        if self.dt is None:
            if own is None and signature.kind == "flow":
                raise ValueError("this model has no step of its own: give one with --dt")
            return own or 1.0
        if not 0 < self.dt < inf:
            raise ValueError(f"--dt must be positive and finite, not {self.dt:g}")
        if signature.kind == "map" and own is not None and abs(self.dt / own - 1) > ROUNDING:
            raise ValueError(f"this map moves in steps of {own:g}, which --dt cannot change")
        return self.dt


def simulate(
    file: ModelFile,
    x0: Annotated[
        list[str],
        Option(
            "--x0", metavar="VALUES", help="The first state: 1,0.5 or x=1,v=0.5. For a PDE, a file."
        ),
    ],
    span: Span,
    reading: Reading,
    u: Annotated[
        Path | None, Option("--u", metavar="FILE", help="A table with a column for each control.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Write the CSV to this file.")
    ] = None,
    axes: Axes = None,
    boundary: Annotated[
        list[str] | None,
        Option(metavar="[AXIS:]KIND", help="For a PDE: periodic, fixed, no-flux or measured."),
    ] = None,
) -> None:
    """Run a saved model forward, and write the states as CSV.

    With lags, --x0 lists that many samples, oldest first. The flags from --time to --key say how
    to read the file of controls.
    """
    import pandas as pd
    import torch

    from torchisindy.data.files import write_csv
    from torchisindy.pde import PDE, load

    check_writable(output, [file] if u is None else [file, u])
    model = load(file)
    signature = model.signature
    if isinstance(model, PDE):
        check_writable(output, [start := Path(x0[0])])
        times = span.times(signature, None)
        simulate_fields(model, start, reading.options(), times, axes, boundary, output)
        return
    if axes or boundary:
        raise ValueError("--axes and --boundary are for a PDE")
    if signature.kind == "regression":
        raise ValueError(f"{file} holds a regression, which has no dynamics to simulate")
    if u is not None and not signature.controls:
        raise ValueError("--u was given, but this model has no controls")
    first = _first_state(lists.items(x0), signature)
    table = None if u is None else reading.read(u)
    if table and len(table.runs()) > 1:
        raise ValueError(f"{u} holds {len(table.runs())} runs, but --u takes one")
    times = span.times(signature, table)
    doses = {name: _doses(name, times, table) for name in signature.impulses}
    stops = np.union1d(times, [time for each in doses.values() for time in each])
    controls = {
        name: np.array([doses[name].get(time, 0.0) for time in stops.tolist()])
        if name in doses
        else _control(name, stops, table, name in signature.held)
        for name in signature.controls
    }
    with torch.no_grad():
        states = model.simulate(first, stops, controls or None).numpy()[np.isin(stops, times)]

    frame = pd.DataFrame(states, columns=signature.equations)
    timeless = signature.kind == "map" and signature.step is None and span.dt is None
    # Rounding shows 3 * 0.1 as 0.3.
    shown = [float(f"{time:.15g}") for time in times]
    clock = "step" if timeless else "time" if find("t", signature.equations) else "t"
    frame.insert(0, clock, range(len(times)) if timeless else shown, allow_duplicates=True)
    write_csv(output or sys.stdout, frame)
    sys.stdout.flush()


def _first_state(entries: list[str], signature: Signature) -> np.ndarray:
    names, lags = signature.states, signature.lags
    by_sample = np.reshape(names, (lags, -1))[::-1]
    order = by_sample.ravel().tolist()
    if any("=" in entry for entry in entries):
        given = {n.strip("`"): value for n, value in lists.assignments("--x0", entries).items()}
        if given.keys() != set(names):
            raise ValueError(f"--x0 must name {listing(order)}, not {listing(list(given))}")
        values = [given[name] for name in order]
    else:
        values = [lists.number("--x0", entry) for entry in entries]
    if len(entries) != len(names):
        raise ValueError(f"--x0 needs a value for each of {listing(order)}, but has {len(entries)}")
    return np.reshape(values, by_sample.shape if lags > 1 else -1)


def _doses(name: str, times: np.ndarray, table: "Table | None") -> dict[float, float]:
    """Return the amounts of an impulse by their own times, which need not be among the `times`."""
    column = None if table is None else find(name, list(table.x))
    if table is None or column is None:
        raise ValueError(f"this model needs the doses {name!r}, as a column of the file in --u")
    pairs = zip(times if table.t is None else table.t, table.x[column].fillna(0), strict=False)
    return {float(t): amount for t, amount in pairs if amount and times[0] <= t <= times[-1]}


def _control(name: str, times: np.ndarray, table: "Table | None", held: bool) -> np.ndarray:
    """One control's value at each of `times`."""
    from scipy.interpolate import make_interp_spline

    from torchisindy.data.files.names import TimeClaim, time_claim

    column = None if table is None else find(name, list(table.x))
    if table is None or column is None:
        if time_claim(name) >= TimeClaim.YEAR or (table and name == table.time_name):
            return times
        raise ValueError(f"this model needs the control {name!r}, as a column of the file in --u")
    values = table.x[column].to_numpy()
    if table.t is None:
        if len(values) < len(times):
            raise ValueError(f"--u has {len(values):,} rows, too few for {len(times):,} times")
        return values[: len(times)]
    t = table.t[np.isfinite(values)]
    values = values[np.isfinite(values)]
    slack = ROUNDING * np.ptp(times) / len(times)
    if times[0] < t[0] - slack or times[-1] > t[-1] + slack:
        raise ValueError(
            f"--u gives {name!r} from {t[0]:g} to {t[-1]:g}, "
            f"but the simulation runs from {times[0]:g} to {times[-1]:g}"
        )
    if held:
        return values[np.searchsorted(t, times + slack, "right") - 1]
    return make_interp_spline(t, values, k=min(3, len(t) - 1))(times)
