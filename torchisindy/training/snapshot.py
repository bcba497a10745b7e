"""A search as plain values, under names that stored checkpoints rely on.

Every later release must read what this writes. A term is a tuple of factor indices.
"""

from copy import deepcopy
from typing import Any

from torchisindy.search.forecast import SHRUNK
from torchisindy.search.plain import AT_MAX_DEGREE, WHOLE_DICTIONARY, PlainSearch
from torchisindy.search.stages import GIVEN, OUT_OF_STAGES, REPEATED, Search

# Stored by key, so that the sentences are free to change.
REASONS = {
    "given": GIVEN,
    "repeated": REPEATED,
    "stages": OUT_OF_STAGES,
    "degree": AT_MAX_DEGREE,
    "whole": WHOLE_DICTIONARY,
    "shrunk": SHRUNK,
}
FIELDS = ("equations", "open", "effort", "runners_up", "close_calls", "seen", "stages")
PLAIN_FIELDS = ("parents", "working")


def snapshot(search: Search) -> dict[str, Any]:
    keys = {sentence: key for key, sentence in REASONS.items()}
    reasons = {e: keys[sentence] for e, sentence in search.reasons.items()}
    return {name: deepcopy(getattr(search, name)) for name in _fields(search)} | {
        "reasons": reasons
    }


def restore(search: Search, saved: dict[str, Any]) -> None:
    for name in _fields(search):
        setattr(search, name, deepcopy(saved[name]))
    search.reasons = {e: REASONS[key] for e, key in saved["reasons"].items()}


def _fields(search: Search) -> tuple[str, ...]:
    return FIELDS + PLAIN_FIELDS if isinstance(search, PlainSearch) else FIELDS
