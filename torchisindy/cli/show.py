"""`torchisindy show`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from torchisindy.cli.output import Output

ModelFile = Annotated[Path, Argument(metavar="MODEL", help="A file written by --save.")]


def show(file: ModelFile, output: Output) -> None:
    """Print a saved model."""
    from torchisindy.pde import load

    output.check([file])
    output.present(load(file))
