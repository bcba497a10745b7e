"""What becomes of a model: its equations on standard output, and the files asked for."""

import json
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from torchisindy.cli.console import explain, in_flags, remark
from torchisindy.errors import FitWarning

if TYPE_CHECKING:
    from torchisindy.model import ISINDy

Save = Annotated[Path | None, Option("--save", "-o", metavar="MODEL.json", help="Save the model.")]


@dataclass
class Output:
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw one sheet of pictures: PNG, PDF or SVG.")
    ] = None
    report: Annotated[
        bool, Option("--report", help="Add the rivals, stages, fit quality and standard errors.")
    ] = False
    json: Annotated[bool, Option("--json", help="Print the coefficients as JSON.")] = False
    latex: Annotated[bool, Option("--latex", help="Print the equations as LaTeX.")] = False

    def check(self, inputs: Sequence[Path], save: Path | None = None) -> None:
        """Refuse now what would fail, or do harm, after the work is done."""
        if self.json and self.latex:
            raise ValueError("--json and --latex both want standard output: choose one")
        check_writable(save, inputs)
        check_writable(self.plot, inputs)
        if self.plot is not None:
            if save is not None and save.resolve() == self.plot.resolve():
                raise ValueError(f"--save and --plot both name {save}")
            _check_picture_format(self.plot)

    def present(
        self, model: "ISINDy", save: Path | None = None, data: Mapping[str, Any] | None = None
    ) -> None:
        for message in model.report.warnings:
            warnings.warn(message, FitWarning, stacklevel=1)
        try:
            self._print(model)
        finally:  # A closed pipe must not cost the files.
            if save is not None:
                model.save(save)
                remark(f"Saved the model to {save}")
            if self.plot is not None:
                draw(model, self.plot, data or {})

    def _print(self, model: "ISINDy") -> None:
        from torchisindy.results.report import headline

        if self.json:
            print(json.dumps(model.coefficients(), indent=2), flush=True)
        else:
            print(model.to_latex() if self.latex else model, flush=True)
        if self.report:
            stream = sys.stderr if self.json or self.latex else sys.stdout
            report = replace(model.report, notes=[], left_out=[], warnings=[])
            print(f"\n{in_flags(str(report))}", file=stream, flush=True)
        elif model.report.verdict:
            remark(headline(model.report))
            for name, terms in model.report.spread.items():
                listed = ", ".join(f"{term} +-{spread:.2g}" for term, spread in terms.items())
                remark(f"Differs between runs in {name}: {listed}")
        for note in model.report.notes:
            remark(f"Note: {note}")
        for what in model.report.left_out:
            remark(f"Left out: {what}")


def check_writable(path: Path | None, inputs: Sequence[Path]) -> None:
    if path is None:
        return
    if path.exists():
        if any(source.exists() and path.samefile(source) for source in inputs):
            raise ValueError(f"cannot write {path}: it is also an input")
        if not path.is_file():
            raise ValueError(f"cannot write {path}: it is a folder or a device")
        if not os.access(path, os.W_OK):
            raise ValueError(f"cannot write {path}: it is read-only")
    if not (folder := path.resolve().parent).is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
    try:
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None


def _check_picture_format(path: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix.lower().removeprefix(".") not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot needs a name that ends in .png, .pdf or .svg, not {path.name}")


def draw(model: "ISINDy", path: Path, data: Mapping[str, Any]) -> None:
    try:
        model.plot(**data, path=path)
    except Exception as error:  # Matplotlib fails in many ways, none of which the equations share.
        raise ValueError(f"could not draw {path}: {explain(error)}") from error
    remark(f"Drew {path}")
