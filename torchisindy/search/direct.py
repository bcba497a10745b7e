"""The stage loop of `fit`, in which each stage is solved directly."""

from collections.abc import Callable

from torchisindy.search.regression import Regression
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search

RUNNERS_UP = 2


def search_directly(regression: Regression, rules: Rules, on_stage: Callable[[Search], None]) -> Search:
    search = Search.start(rules)
    while search.open:
        evidence = regression.evidence(search.equations, search.open)
        dictionaries = search.expand(evidence)
        selection = Selection(evidence.moments(dictionaries), rules)
        chosen = selection.best(dict(enumerate(search.equations)))
        search.runners_up |= selection.runners_up(chosen, RUNNERS_UP)
        search.prune(dictionaries, selection.refit(chosen), evidence)
        on_stage(search)
        if not search.open and regression.refine(search.equations):
            search.reopen()
    return search
