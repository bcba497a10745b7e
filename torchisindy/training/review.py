"""The end of a layer's search under a user's loss, in which its survivors are put to the test.

Replays hold the rest of the network still, so they cannot tell a term of the law from one that only
makes up for an embedding, a learned start or another network. Once the terms repeat and the loss
has levelled off, each therefore goes on trial, the weakest first.

A trial takes 125 to 800 steps, and up to 2,400 while the rest is still adapting. After eight terms
have proved to be needed, the stronger ones are taken on trust.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from torchisindy.evidence.moments import Moments, inverse
from torchisindy.findings import Finding, finding
from torchisindy.language.terms import Column, Term, in_order
from torchisindy.nn.head import Slot
from torchisindy.search.candidates import orthogonalise, prices
from torchisindy.search.scaling import orthogonal, orthonormal
from torchisindy.search.selection import Choice
from torchisindy.search.stages import Search
from torchisindy.tensors import indices
from torchisindy.training.any_loss import LossSolver
from torchisindy.training.trial import Charge, Trial

# After this many terms have proved to be needed, the stronger ones are taken on trust.
MOST_NEEDED = 8
# The search may be reopened this many times, since the rest of a network never rests.
MOST_LOOKS = 4
# Terms share a trial only if their worth is within this factor, since one true term would spoil it.
ALIKE = 100.0

Terms = dict[int, list[Term]]


@dataclass
class Review:
    """What is known about one layer's survivors. A checkpoint stores all of it."""

    needed: Terms = field(default_factory=dict)
    refuted: Terms = field(default_factory=dict)
    """The terms that a trial has dropped, which may not return."""
    undecided: Terms = field(default_factory=dict)
    at_once: int = 1
    """The terms in the next trial. That doubles after each success."""
    looks: int = 0
    stale: bool = True
    """Whether the last look for children had fewer samples, or the network has since moved."""

    def look_again(self, solver: LossSolver) -> None:
        """Refit the survivors, and reopen the search if a child would now pay."""
        solver.refit()
        reopened = self.without_refuted(solver).reopened()
        if self.stale and self.looks < MOST_LOOKS and solver.has_paying_child(reopened):
            self.looks += 1
            solver.search = reopened
            solver.state = "new"
            solver.advance(solver.training)
        else:
            solver.close()
        self.stale = False

    def without_refuted(self, solver: LossSolver) -> Search:
        """Return the search under rules that exclude the refuted terms."""
        search = solver.search
        known = search.rules.exclude
        exclude = {e: {*known.get(e, ()), *self.refuted.get(e, ())} for e in solver.searched}
        return search.at(search.equations, exclude=exclude)

    def untried(self, solver: LossSolver) -> list[Column]:
        """Return the survivors that are still to go on trial."""
        tried = {*_columns(self.needed), *_columns(self.undecided)}
        survivors = [(e, term) for e in solver.searched for term in solver.search.equations[e]]
        if len(tried.intersection(survivors)) >= MOST_NEEDED:
            return []
        required = solver.search.rules.required
        return [(e, t) for e, t in survivors if (e, t) not in tried and t not in required(e)]

    def charge(self, solver: LossSolver) -> Charge:
        """Set the layer up for a trial of its weakest untried terms, and return them."""
        search = solver.search
        moments = solver.sketch_of_survivors()
        price = prices(moments, search.rules, search.current)
        worth = _worth(moments, search.equations)
        strength = {column: worth[column] / price[column[0]] for column in self.untried(solver)}
        weakest = sorted(strength, key=strength.__getitem__)[: self.at_once]
        alike = [column for column in weakest if strength[column] <= ALIKE * strength[weakest[0]]]
        columns = solver.training.processes.broadcast(alike or weakest)

        # The other survivors take over at once what they can, so that only the rest must train.
        kept = {
            e: [t for t in solver.free(e, in_order(search.equations[e])) if (e, t) not in columns]
            for e in solver.searched
        }
        beside = orthogonalise(moments, search.rules, search.current, kept)
        solver.units = solver.choose_units(moments)
        scaling = {}
        for gram, places, [e] in zip(moments.gram, moments.places, moments.equations, strict=True):
            size = solver.units[e].size
            charged = dict.fromkeys((term for owner, term in columns if owner == e), Slot())
            charged |= orthogonal({t: c for t, c in beside[e].items() if t in charged}, size)
            slots = orthonormal(gram, places[e], kept[e], size) | charged
            scaling[e] = {t: s._replace(base=search.equations[e][t]) for t, s in slots.items()}
        scaling = solver.training.processes.broadcast(scaling)
        solver.rebuild(scaling)

        weight = solver.layer.head.weight
        place = {term: i for i, term in enumerate(solver.layer.library.terms)}
        rows = indices([e for e, _ in columns], weight)
        entries = rows, indices([place[term] for _, term in columns], weight)
        vanishing = weight.new_tensor(
            [-scaling[e][t].base / scaling[e][t].gain for e, t in columns]
        )
        # Prices and residuals are those of twice the loss.
        total = sum(price[e] for e, _ in columns) / 2
        saved = sum(worth[column] for column in columns) / 2
        return Charge(columns, entries, vanishing, total, saved, float(moments.floor.sum()) / 2)

    def record(self, solver: LossSolver, trial: Trial) -> None:
        """Take the verdict of a trial that has been closed."""
        columns = trial.charge.columns
        if trial.verdict == "dropped":
            survivors = {
                e: {t: c for t, c in solver.search.equations[e].items() if (e, t) not in columns}
                for e in solver.searched
            }
            solver.search = solver.search.revised(Choice(survivors))
            solver.layer.rebuild(solver.search.equations)
            _add(self.refuted, columns)
            self.at_once *= 2
            self.stale = True
            return
        if len(columns) == 1 and trial.verdict:
            _add(self.needed if trial.verdict == "needed" else self.undecided, columns)
        self.at_once = 1

    def doubts(self, solver: LossSolver, others_train: bool) -> Iterator[Finding]:
        """Yield what the trials could not settle."""
        names = solver.layer.signature.equations
        equations = solver.search.equations
        spell = solver.search.rules.vocabulary.spell

        def spelled(columns: list[Column]) -> list[str]:
            return [f"{spell(term)} in {names[e]}" for e, term in columns]

        if others_train and (untried := self.untried(solver)):
            yield finding("untried terms", terms=spelled(untried))
        if undecided := [(e, t) for e, t in _columns(self.undecided) if t in equations[e]]:
            yield finding("undecided terms", terms=spelled(undecided))
        if self.refuted and not any(equations[e] for e in solver.searched):
            yield finding("taken over", terms=spelled(_columns(self.refuted)))


def _worth(moments: Moments, equations: list[dict[Term, float]]) -> dict[Column, float]:
    """Return what each term saves while the rest of the network is held still."""
    worth: dict[Column, float] = {}
    for gram, places, [e] in zip(moments.gram, moments.places, moments.equations, strict=True):
        own = [1 + places[e][term] for term in equations[e]]
        variances = inverse(gram[np.ix_(own, own)]).diagonal()
        worth |= {
            (e, t): c**2 / v for (t, c), v in zip(equations[e].items(), variances, strict=True)
        }
    return worth


def _columns(terms: Terms) -> list[Column]:
    return [(e, term) for e, listed in terms.items() for term in listed]


def _add(terms: Terms, columns: list[Column]) -> None:
    for e, term in columns:
        terms.setdefault(e, []).append(term)
