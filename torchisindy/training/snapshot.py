"""A search as plain values, under names that stored checkpoints rely on.

Every later release must read what this writes. A term is a tuple of factor indices.
"""

from copy import deepcopy
from typing import Any

from torchisindy.search.forecast import SHRUNK
from torchisindy.search.plain import AT_MAX_DEGREE, WHOLE_DICTIONARY
from torchisindy.search.stages import GIVEN, OUT_OF_STAGES, REPEATED, Search, Tally

# Of the callback's state in checkpoints.
FORMAT = 2
# Stored by key, so that the sentences are free to change.
REASONS = {
    "given": GIVEN,
    "repeated": REPEATED,
    "stages": OUT_OF_STAGES,
    "degree": AT_MAX_DEGREE,
    "whole": WHOLE_DICTIONARY,
    "shrunk": SHRUNK,
}
FIELDS = (
    "equations",
    "open",
    "effort",
    "runners_up",
    "close_calls",
    "seen",
    "shortlist",
    "parents",
    "working",
)


def snapshot(search: Search) -> dict[str, Any]:
    keys = {sentence: key for key, sentence in REASONS.items()}
    return {name: deepcopy(value) for name, value in vars(search).items() if name in FIELDS} | {
        "reasons": {e: keys[sentence] for e, sentence in search.reasons.items()},
        "stages": [dict(vars(tally)) for tally in search.stages],
    }


def restore(search: Search, saved: dict[str, Any]) -> None:
    vars(search).update({name: deepcopy(saved[name]) for name in FIELDS if name in saved})
    search.reasons = {e: REASONS[key] for e, key in saved["reasons"].items()}
    search.stages = [Tally(**tally) for tally in saved["stages"]]


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A callback's state in the present format."""
    if state["format"] > FORMAT:
        raise ValueError(f"the checkpoint has format {state['format']}: upgrade torchisindy")
    if state["format"] == FORMAT:
        return state
    state = deepcopy(state)
    state["solvers"] = state.pop("growths")
    for solver in state["solvers"].values():
        search = solver["search"]
        search["stages"] = [{"dictionary": d, "survivors": s} for d, s in search["stages"]]
        solver |= {"audit": {}, "units": {}}
        if phase := solver.get("phase"):
            joint, provisional = phase.pop("joint"), phase.pop("may_try_joint")
            phase["weights"] = "joint" if joint else "provisional" if provisional else "independent"
        # The losses of `train` had other units, so their stage starts again.
        if (phase or "steps" in solver) and solver["state"] != "done":
            solver["state"] = "new"
    return state
