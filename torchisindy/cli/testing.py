"""`--test`: how far a model strays from a record that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

from torchisindy.cli.console import remark
from torchisindy.cli.reading import Reading
from torchisindy.cli.runs import Roles, Runs, read_runs

if TYPE_CHECKING:
    from torchisindy.model import ISINDy


@dataclass
class Testing:
    test: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Give the error of a free run along this file too."),
    ] = None
    warmup: Annotated[
        int | None,
        Option(metavar="N", min=1, help="The samples of --test that give the first state."),
    ] = None

    def read(
        self, roles: Roles, reading: Reading, known: Sequence[str] = (), amounts: Sequence[str] = ()
    ) -> dict[Path, Runs]:
        """Before the fit, so that a bad file costs no time."""
        if self.warmup and not self.test:
            raise ValueError("--warmup is for the free run along a --test file")
        return {file: read_runs([file], roles, reading, known, amounts) for file in self.test or ()}

    @staticmethod
    def shown(fitted: Runs, tests: dict[Path, Runs]) -> dict[str, Any]:
        """The data to plot: that of the first test, if there is one."""
        return next(iter(tests.values()), fitted).data

    def judge(self, model: "ISINDy", tests: dict[Path, Runs]) -> None:
        from torchisindy.results.arguments import as_table

        signature = model.signature
        for file, runs in tests.items():
            roles = (runs.data[role] or [None] * len(runs.data["x"]) for role in "xtuy")
            each = list(zip(*roles, strict=True))
            if signature.kind == "regression":
                names = signature.targets
                truth = runs.data["y"]
                how = "Prediction"
                found = np.vstack([model.predict(x, u) for x, _, u, _ in each])
            else:
                names = signature.measured
                truth = runs.data["x"]
                how = "Free run"
                found = np.vstack([model.free_run(x, t, u, self.warmup) for x, t, u, _ in each])
            values = np.vstack([as_table(table, names, "--test") for table in truth]).astype(float)
            errors = [
                _error(name, (guess - column)[np.isfinite(column)], np.nanstd(column))
                for name, guess, column in zip(names, found.T, values.T, strict=True)
                if np.isfinite(column).any()
            ]
            remark(f"{how} on {file}, RMS error: {', '.join(errors)}")


def _error(name: str, misses: np.ndarray, deviation: float) -> str:
    if not np.isfinite(misses).all():
        return f"{name} diverged"
    error = np.sqrt(np.mean(misses**2))
    return f"{name} {error:.3g}" + (
        f" ({error / deviation:.1%} of its deviation)" if deviation else ""
    )
