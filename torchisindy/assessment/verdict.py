"""Whether to believe the equations: their rivals, and one word that sums those up."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchisindy.evidence.moments import Equations
from torchisindy.findings import Finding, finding
from torchisindy.language.terms import CONSTANT, in_order
from torchisindy.objectives.objective import Candidate
from torchisindy.results.report import Rival, Verdict, terms_in_doubt
from torchisindy.search.plain import PlainSearch
from torchisindy.search.rivals import SURE, likeliest

# These findings mean that terms which were never tried could do as well.
UNTRIED = {"relations", "too little variety", "series of a function", "tied fields"}
UNTRIED |= {"few samples", "budget spent", "never settled", "degree reached", "travelling wave"}
UNTRIED |= {"varies in space", "hidden diffusion"}
# Such terms are then taken to be as likely as all that were tried.
TRIED_SHARE = 0.5


class Weighed(NamedTuple):
    """A set of terms, as the equations in which it differs from the winner."""

    probability: float
    changed: Equations


def weighed_rivals(winner: Candidate, findings: Sequence[Finding]) -> list[Weighed]:
    """Return the winner and the sets of terms that come closest to it, likeliest first."""
    contrary = winner.judgement.contrary if winner.judgement else None
    if is_lawless(winner):  # Its objective would rate every coupling as the search did.
        drifts = winner.judgement.drifts if winner.judgement else ()
        return [Weighed(*each) for each in likeliest(list(drifts), contrary)]
    share = _tried_share(findings)
    tried = likeliest(winner.objective.alternatives, contrary)
    return [Weighed(share * probability, changed) for probability, changed in tried]


def as_rivals(winner: Candidate, weighed: Sequence[Weighed]) -> list[Rival]:
    """Return them with their coefficients by name. They share the equations that are the same."""
    search = winner.search
    names = winner.objective.signature.equations
    spell = search.rules.vocabulary.spell

    def spelled(equations: Equations) -> dict[str, dict[str, float]]:
        return {
            names[e]: {spell(t): float(equation[t]) for t in in_order(equation) if equation[t]}
            for e, equation in equations.items()
        }

    own = spelled(search.current)
    return [Rival(own | spelled(changed), probability) for probability, changed in weighed]


def is_lawless(winner: Candidate) -> bool:
    """Say whether nothing has beaten variables that wander by themselves."""
    search, judgement = winner.search, winner.judgement
    signature = winner.objective.signature
    if judgement and judgement.contrary and judgement.contrary.lag < 0:
        return True  # The user's own terms have lost.
    terms = [(e, term) for e in search.rules.searched for term in search.equations[e]]
    if signature.kind != "flow":  # There a constant only gives the mean.
        terms = [(e, term) for e, term in terms if term != CONSTANT]
    if not terms:
        return True
    # A drift or a growth of its own is a law only if nothing else moves the variable.
    is_forced = judgement is not None and any(each.forcing for each in judgement.disturbances)
    return is_forced and all(term in (CONSTANT, (e,)) for e, term in terms)


def verdict_on(winner: Candidate, rivals: Sequence[Rival]) -> Verdict | None:
    """Return the verdict on the winner, which is the first of these `rivals`.

    The user's own Lasso has been judged against nothing but having no law.
    """
    if is_lawless(winner):
        return "none"
    if isinstance(winner.search, PlainSearch):
        return None
    if winner.objective.is_approximate:
        return "approximation"
    return "law" if rivals[0].probability >= SURE else "ambiguous"


def doubts_of_verdict(
    verdict: Verdict | None, rivals: Sequence[Rival], findings: Sequence[Finding]
) -> Iterator[Finding]:
    """Yield what a verdict must warn of. Misfit and untried terms have `findings` of their own."""
    own = rivals[0].probability
    if verdict == "none" and all(each.kind != "no law in the field" for each in findings):
        yield finding("no law")
    elif verdict == "ambiguous" and own < SURE * _tried_share(findings):
        yield finding("ambiguous", terms=terms_in_doubt(rivals) or ["some terms"], probability=own)


def _tried_share(findings: Sequence[Finding]) -> float:
    return TRIED_SHARE if any(each.kind in UNTRIED for each in findings) else 1.0
