"""Drop terms that cancel on the data, and that only their own joint weights support.

Joint weights move the states towards the current model. Terms that cancel along the record, but
are steep across it, thus bend the states to suit themselves, and then seem needed. Independent
weights move no state, so they can name such terms. The likelihood decides, with each of the two
models under its own weights.
"""

from torchisindy.data.rows import Rows
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.joint import Joint
from torchisindy.evidence.moments import Equations, with_constant
from torchisindy.evidence.rows import RowEvidence
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search


def without_cancelling(search: Search, rows: Rows, searched: range) -> Equations:
    """Return the equations of a flow with fewer terms if that is likelier, and else none."""
    rules, current = search.rules, search.current
    selection = _among_own_terms(Independent(rows, search.equations, searched), rules)
    kept = selection.refit(selection.worth_keeping(current))
    for e, equation in kept.items():
        if len(equation) + 2 <= len(current[e]):  # It takes two to cancel.
            current = _likelier(rows, rules, searched, current, current | {e: equation})
    return current if current != search.current else {}


def _among_own_terms(evidence: RowEvidence, rules: Rules) -> Selection:
    terms = with_constant({e: evidence.equations[e] for e in evidence.searched})
    return Selection(evidence.moments(terms), rules)


def _likelier(
    rows: Rows, rules: Rules, searched: range, more: Equations, fewer: Equations
) -> Equations:
    def weighed(equations: Equations) -> Joint:
        return Joint(rows, list(equations.values()), searched)

    refitting = _among_own_terms(weighed(fewer), rules)
    fewer = fewer | refitting.refit(refitting.mask(fewer))
    joint = weighed(more)
    ratio = weighed(fewer).likelihood()[0] / joint.likelihood()[0]
    selection = _among_own_terms(joint, rules)
    return fewer if selection.prefers(selection.mask(fewer), ratio, selection.mask(more)) else more
