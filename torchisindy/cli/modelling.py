"""The flags that say what model to look for, and the keywords that they stand for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from torchisindy.cli import lists
from torchisindy.cli.reading import find
from torchisindy.cli.runs import Roles, Runs
from torchisindy.language.expressions import listing
from torchisindy.language.signature import Signature

Hold = Annotated[
    bool | None,
    Option(
        "--hold/--no-hold",
        help="Whether controls keep each sample's value until the next. By default the data says.",
    ),
]


@dataclass
class Terms:
    max_degree: Annotated[int, Option(metavar="N", help="The highest degree of a term.")] = 5
    functions: Annotated[
        list[str] | None,
        Option(metavar="LIST", help="More factors: sin, 'sin(x-y)', '1/(?+x)' or auto."),
    ] = None
    include: Annotated[
        list[str] | None, Option(metavar="[EQ:]TERM", help="Terms that must stay.")
    ] = None
    exclude: Annotated[
        list[str] | None, Option(metavar="[EQ:]TERM", help="Terms that may not enter.")
    ] = None
    fixed: Annotated[
        list[str] | None, Option(metavar="[EQ:]TERM=VALUE", help="Known coefficients.")
    ] = None

    def term_keywords(self, equations: Sequence[str]) -> dict[str, Any]:
        fixed = lists.by_equation(self.fixed, equations)
        return {
            "max_degree": self.max_degree,
            "functions": lists.items(self.functions),
            "include": lists.by_equation(self.include, equations),
            "exclude": lists.by_equation(self.exclude, equations),
            "fixed": {name: lists.assignments("--fixed", terms) for name, terms in fixed.items()},
        }


@dataclass
class Modelling(Terms):
    discrete: Annotated[bool, Option("--discrete", help="Fit a map although there is time.")] = (
        False
    )
    order: Annotated[
        int, Option(metavar="N", help="2 adds velocities as states, and finds accelerations.")
    ] = 1
    lags: Annotated[
        str, Option(metavar="N|auto", help="Fit a map that sees this many samples, or choose them.")
    ] = "1"
    u_lags: Annotated[
        list[str] | None,
        Option(metavar="[U:]N", help="The same for controls. 2..5 gives the lags themselves."),
    ] = None
    hold: Hold = None
    beta: Annotated[
        float | None,
        Option(metavar="WEIGHT", help="Run the paper's plain algorithm with this Lasso weight."),
    ] = None
    expand: Annotated[bool, Option(help="Grow the dictionary, or fit all of it at once.")] = True
    constraints: Annotated[
        list[str] | None,
        Option(metavar="LIST", help="""Such as "x:x <= 0", "S' + I' = 0" or bounded."""),
    ] = None
    bootstrap: Annotated[
        int, Option(metavar="N", help="Resamples behind the report's inclusion shares.")
    ] = 0
    seed: Annotated[int, Option(metavar="N", min=0, help="The seed of whatever is random.")] = 0

    def signature(self, runs: Runs, hidden: int | Sequence[str] = 0) -> Signature:
        from torchisindy.data.hidden import with_hidden
        from torchisindy.data.record import make_record

        return with_hidden(make_record(**runs.data, **self._form()), hidden).signature

    def describe(self, signature: Signature) -> str:
        return describe(signature, lagged=self.lags == "auto" or bool(self.u_lags))

    def keywords(self, signature: Signature) -> dict[str, Any]:
        """For `ti.fit` or `ti.train`."""
        searched = signature.equations[len(signature.variables) * (signature.order - 1) :]
        return {
            **vars(self),
            **self._form(),
            "u_lags": lists.lags(self.u_lags, signature.controls),
            "constraints": lists.items(self.constraints),
            **self.term_keywords(searched),
        }

    def _form(self) -> dict[str, Any]:
        lags = self.lags if self.lags == "auto" else lists.whole("--lags", self.lags)
        discrete = self.discrete or lags != 1 or bool(self.u_lags)
        return {"discrete": discrete, "order": self.order, "lags": lags}


@dataclass
class Subjects:
    """The flags of a study that suit given terms too."""

    vary: Annotated[
        list[str] | None,
        Option(
            metavar="[EQ:]TERM",
            help="Coefficients that differ between runs. By default the data says.",
        ),
    ] = None
    no_vary: Annotated[bool, Option("--no-vary", help="All runs share all coefficients.")] = False
    impulses: Annotated[
        list[str] | None,
        Option(metavar="COLUMNS", help="Inputs that are amounts added at once, such as doses."),
    ] = None
    no_impulses: Annotated[bool, Option("--no-impulses", help="No input is such an amount.")] = (
        False
    )

    def amounts(self, roles: Roles) -> list[str]:
        """Return the columns of --impulses, which become inputs if --u has not named them."""
        names = lists.names(self.impulses)
        roles.add_inputs(names)
        return names

    def keywords(self, runs: Runs, equations: Sequence[str]) -> dict[str, Any]:
        """For `ti.fit` or `ti.refit`."""
        for flag in ("vary", "impulses"):
            if getattr(self, flag) and getattr(self, f"no_{flag}"):
                raise ValueError(f"--{flag} and --no-{flag} contradict each other")
        entries = lists.items(self.vary)
        is_by_equation = any(":" in entry for entry in entries)
        vary = lists.by_equation(self.vary, equations) if is_by_equation else entries
        controls = list(runs.data["u"][0]) if runs.data["u"] else []
        impulses = [find(name, controls) for name in lists.names(self.impulses)] + [*runs.impulses]
        return {
            "vary": False if self.no_vary else vary or None,
            "impulses": False if self.no_impulses else impulses or None,
        }


def hidden_states(values: Sequence[str] | None) -> int | list[str]:
    """Return --hidden as `ti.fit` takes it: a count, or names."""
    names = lists.names(values)
    return int(names[0]) if len(names) == 1 and re.fullmatch(r"-?[0-9]{1,9}", names[0]) else names


def describe(signature: Signature, lagged: bool = False) -> str:
    """Such as `a flow of x, v driven by force`."""
    variables = listing(signature.measured)
    if signature.hidden:
        variables += f" and the hidden {listing(signature.hidden)}"
    if signature.kind == "regression":
        return f"a regression of {listing(signature.targets)} on {listing(signature.inputs)}"
    driven = f" driven by {listing(signature.controls)}" if signature.controls else ""
    hint = " (--dt makes it a flow)" * (
        signature.step is None and signature.lags == 1 and not lagged
    )
    return f"a {signature.kind} of {variables}{driven}{hint}"
