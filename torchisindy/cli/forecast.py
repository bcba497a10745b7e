"""`torchisindy forecast`."""

import sys
import warnings
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from torchisindy.cli.console import remark
from torchisindy.cli.output import Output, check_writable, draw
from torchisindy.cli.reading import Reading, find
from torchisindy.cli.runs import Roles, read_runs
from torchisindy.cli.show import ModelFile
from torchisindy.errors import FitWarning
from torchisindy.language.signature import Signature

# A step that is this many times the fitted one suggests another unit, such as hours for days.
OTHER_UNIT = 20


def forecast(
    file: ModelFile,
    record: Annotated[Path, Argument(metavar="FILE", help="The samples so far, of one run.")],
    roles: Roles,
    reading: Reading,
    steps: Annotated[
        int, Option(metavar="N", min=0, max=10**7, help="How far to go beyond the file's end.")
    ] = 0,
    warmup: Annotated[
        int | None, Option(metavar="N", min=1, help="The samples to read. By default all.")
    ] = None,
    level: Annotated[
        float, Option(metavar="SHARE", help="Of new measurements, that the band should hold.")
    ] = 0.95,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Write the CSV to this file.")
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the forecast: PNG, PDF or SVG.")
    ] = None,
) -> None:
    """Forecast a record with a saved model, and write the path and its band as CSV.

    A model with inputs needs their future values. Give those as further rows of the file, in which
    the variables are left blank.
    """
    import pandas as pd

    from torchisindy.data.files import write_csv
    from torchisindy.pde import load

    check_writable(output, [file, record])
    Output(plot).check([file, record], output)
    model = load(file)
    signature = model.signature
    if signature.space or signature.kind == "regression":
        raise ValueError(f"{file} holds no flow or map of ordinary variables, and cannot forecast")
    if steps and signature.controls != signature.impulses:
        raise ValueError(
            "--steps cannot know this model's future inputs: add them as rows of the file, with "
            "the variables left blank"
        )
    roles.u = roles.u or list(signature.controls)
    runs = read_runs([record], roles, reading, signature.measured, signature.impulses)
    if len(runs.data["x"]) > 1:
        raise ValueError(f"{record} holds {len(runs.data['x'])} runs, but a forecast takes one")
    x, t, u = (runs.data[role] and runs.data[role][0] for role in "xtu")
    t = _times(t, len(x), steps, signature)
    x = x.reset_index(drop=True).reindex(range(len(t)))
    if u is not None:  # Beyond the file there are no more doses.
        u = u.reset_index(drop=True).reindex(range(len(t)))
    if warmup is None and x.iloc[-1].notna().any():
        raise ValueError("say what to forecast, with --steps beyond the file or --warmup within it")

    remark(f"Read {runs.summary}.")
    path, low, high = model.forecast(x, t, u, warmup, level)
    _check_time_unit(t, signature)
    clock = "time" if find("t", signature.variables) else "t"
    columns = [pd.Series([float(f"{time:.15g}") for time in t], name=clock)]
    for v, name in enumerate(signature.measured):
        parts = {name: path, f"{name}_low": low, f"{name}_high": high}
        columns += [pd.Series(values[:, v], name=label) for label, values in parts.items()]
    write_csv(output or sys.stdout, pd.concat(columns, axis=1))
    sys.stdout.flush()
    if plot is not None:
        draw(model, plot, {"x": x, "t": t, "u": u, "warmup": warmup, "level": level})


def _check_time_unit(t: np.ndarray, signature: Signature) -> None:
    """Warn if the times `t` seem to count in another unit than those of the fit."""
    if not signature.step or len(t) < 2:
        return
    step = np.median(np.diff(t))
    if not 1 / OTHER_UNIT < step / signature.step < OTHER_UNIT:
        warnings.warn(
            f"The file's step is {step:.3g}, but the model was fitted at {signature.step:.3g}. "
            "If the fit had a --time-unit, give the same one here.",
            FitWarning,
            stacklevel=2,
        )


def _times(t: np.ndarray | None, samples: int, steps: int, signature: Signature) -> np.ndarray:
    """Return the file's times, followed by so many more of its typical `steps`."""
    if t is None:
        if signature.step is None and signature.kind == "flow":
            raise ValueError("neither the file nor the model has a step: give one with --dt")
        t = (signature.step or 1.0) * np.arange(samples)
    step = np.median(np.diff(t)) if len(t) > 1 else signature.step or 1.0
    return np.append(t, t[-1] + step * np.arange(1, steps + 1))
