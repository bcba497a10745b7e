"""The schema of `ExpandPrune`'s state in a checkpoint, and the upgrades from earlier formats.

Every later release must read what this describes. It holds plain values only, and nothing is
stored that is not named here. Keys of type int are equations, and a term is a tuple of factors.
"""

from copy import deepcopy
from dataclasses import replace
from typing import Any, Literal, NotRequired, TypedDict

from torchisindy.language.terms import Term
from torchisindy.results.schema import decode
from torchisindy.search.stages import Reason, Search, Tally

FORMAT = 3

State = Literal["new", "waiting", "growing", "unpenalised", "done"]
"""Where a layer's search stands."""


class StoredStage(TypedDict):
    dictionary: int
    survivors: int
    phase: str
    entered: int | None
    zeroed: int | None
    removed: int | None


class StoredSearch(TypedDict):
    equations: list[dict[Term, float]]
    open: list[int]
    effort: dict[int, int]
    runners_up: dict[int, list[Term]]
    close_calls: dict[int, tuple[Term | None, ...] | None]
    seen: dict[int, list[list[Term]]]
    reasons: dict[int, Reason]
    stages: list[StoredStage]
    shortlist: NotRequired[dict[int, list[Term]] | None]
    # Only with `beta`:
    parents: NotRequired[dict[int, list[Term]]]
    working: NotRequired[dict[int, list[Term]]]


class StoredAudit(TypedDict, total=False):
    """What training has promised and delivered. Format 1 had none of it."""

    unit: float
    promise: float
    price: float
    wanted: dict[int, list[Term]]
    deferred: list[int]
    norm: float
    promised: float
    delivered: float
    failures: int
    held_back: list[int]
    setbacks: int
    misled: bool


class StoredPhase(TypedDict):
    """The evidence of `train`."""

    weights: Literal["provisional", "joint", "independent"]
    whole: bool
    rival: float
    challenged: NotRequired[bool]


class StoredSolver(TypedDict):
    """The search of one layer."""

    state: State
    search: StoredSearch
    audit: StoredAudit
    units: dict[int, tuple[float, ...]]
    phase: NotRequired[StoredPhase]
    steps: NotRequired[int]
    """Of the rollouts, with `horizon`."""


class StoredReview(TypedDict):
    """What trials have shown of one layer's terms."""

    needed: dict[int, list[Term]]
    refuted: dict[int, list[Term]]
    undecided: dict[int, list[Term]]
    at_once: int
    looks: int
    stale: bool


class StoredPlateau(TypedDict):
    """The loss in the stage in progress."""

    steps: int
    best: float
    waited: int
    falling: NotRequired[bool]
    diverged: NotRequired[bool]


class Stored(TypedDict):
    format: int
    plateau: StoredPlateau
    losses: list[float]
    solvers: dict[str, StoredSolver]
    """By the layer's name in its module."""
    reviews: NotRequired[dict[str, StoredReview]]


def stored(value: Any, schema: type) -> Any:
    """Return a copy of those attributes of `value` that the schema names."""
    state = {name: getattr(value, name) for name in schema.__annotations__ if hasattr(value, name)}
    if "stages" in state:
        state["stages"] = [stored(stage, StoredStage) for stage in state["stages"]]
    return deepcopy(state)


def restored(search: Search, saved: StoredSearch) -> Search:
    """Return the search as it was saved, under its present rules."""
    fields: Any = deepcopy(saved)
    fields["stages"] = [Tally(**stage) for stage in saved["stages"]]
    return replace(search, **fields)


def checked(state: Any) -> Stored:
    """Return a callback's state in the present format, or say where it is damaged."""
    if state["format"] > FORMAT:
        raise ValueError(f"the checkpoint has format {state['format']}: upgrade torchisindy")
    if state["format"] == 1:
        state = _from_format_1(deepcopy(state))
    try:
        # Format 2 has the same names and one more, `screened`, which is dropped here.
        return decode(state, Stored, "")
    except ValueError as error:
        raise ValueError(f"the checkpoint is damaged: {error}") from None


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    state["solvers"] = state.pop("growths")
    for solver in state["solvers"].values():
        search = solver["search"]
        search["stages"] = [stored(Tally(*sizes), StoredStage) for sizes in search["stages"]]
        solver |= {"audit": {}, "units": {}}
        if phase := solver.get("phase"):
            joint, provisional = phase["joint"], phase["may_try_joint"]
            phase["weights"] = "joint" if joint else "provisional" if provisional else "independent"
        # The losses of `train` had other units, so their stage starts again.
        if (phase or "steps" in solver) and solver["state"] != "done":
            solver["state"] = "new"
    return state
