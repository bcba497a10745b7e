"""The program, and its list of commands."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated

from typer import Exit, Option, Typer

from torchisindy.cli.console import plainly
from torchisindy.cli.demo import demo
from torchisindy.cli.fitting import fit, refit, train
from torchisindy.cli.forecast import forecast
from torchisindy.cli.groups import with_groups
from torchisindy.cli.pde import pde
from torchisindy.cli.show import show
from torchisindy.cli.simulate import simulate

app = Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (demo, fit, refit, train, pde, show, simulate, forecast):
    app.command()(plainly()(with_groups(command)))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"torchisindy {version('torchisindy')}")
        raise Exit


@app.callback()
def _program(
    _: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find the sparse equations behind a time series."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, by default the one in `sys.argv`, and exit."""
    app(arguments, prog_name="torchisindy")
