"""The stage loop of `fit`, in which each stage is solved directly."""

from collections.abc import Callable

from torchisindy.search.lasso import lasso
from torchisindy.search.phases import Regression
from torchisindy.search.plain import PlainSearch
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search


def search_directly(
    search: Search, regression: Regression, on_stage: Callable[[Search], None]
) -> None:
    while search.open:
        evidence = regression.evidence(search.equations, search.open)
        dictionaries = search.expand(evidence)
        if not dictionaries:
            break
        moments, current = evidence.moments(dictionaries), dict(enumerate(search.equations))
        if isinstance(search, PlainSearch):
            survivors = lasso(moments, search.rules, search.beta, current)
        else:
            selection = Selection(moments, search.rules)
            survivors = search.settle(selection, selection.best(current))
        search.prune(dictionaries, survivors, evidence)
        on_stage(search)
        regression.review(search)
