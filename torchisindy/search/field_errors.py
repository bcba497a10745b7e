"""How far the rows of a weak form can be trusted, which shows only once its terms are fitted.

Before that the residual is all signal. Errors that gather in a few rows or places count as fewer,
and so does noise that gathers where a term lives. What terms remove beyond the noise has 30 degrees
of freedom, so that many small terms cannot pay by mopping up an unresolved front.
"""

from dataclasses import replace

import numpy as np

from torchisindy.evidence.fields.evidence import FieldEvidence, Sums
from torchisindy.evidence.fields.residual import Residual
from torchisindy.evidence.misfit import EXCESS
from torchisindy.evidence.moments import Moments
from torchisindy.search.criterion import FEW
from torchisindy.search.selection import Selection

# Terms are refused together if noise makes up this share of some combination of them.
MOSTLY_NOISE = 0.75
# The degrees of freedom of what terms remove beyond the noise. Up to a typical price, the deviance
# is then within a quarter of that of independent errors.
FREEDOM = 30.0
# No term meets more than this many times the mean noise. Stronger ones need no closer look.
MOST_RATIO = 100.0


def leaves_misfit(residual: Residual) -> bool:
    """Say whether a residual is more than noise, and than chance would make of so few rows."""
    return residual.excess > EXCESS + 10 / residual.count**0.5


def effective(moments: Moments, evidence: FieldEvidence) -> Moments:
    """Return the moments with the effective number of rows that fitted equations leave."""
    inflation = np.array([evidence.residuals[e].inflation for [e] in moments.equations])
    rows = np.maximum(moments.rows / inflation, np.minimum(moments.rows, FEW))
    return replace(moments, rows=rows)


def best_beyond_noise(selection: Selection, chosen: np.ndarray, moments: Moments) -> np.ndarray:
    """Return the best of the `chosen` terms, if what they remove has few degrees of freedom.

    What a grid leaves unresolved, as at a shock, is no noise, and enough terms can remove it all.
    For squares that exceed the least by E times the noise's variance, the deviance is therefore

        FREEDOM * log(1 + E / FREEDOM)
    """
    rows = np.minimum(moments.rows, FREEDOM)
    least = moments.residual(selection.refit(chosen))
    gram = moments.gram.copy()
    variance = np.maximum(least, moments.floor) / moments.rows
    gram[:, 0, 0] += rows * variance - least
    beyond = replace(moments, gram=gram, rows=rows, floor=rows * variance)
    return Selection(beyond, selection.rules).best_among(chosen)


def mostly_noise(selection: Selection, chosen: np.ndarray, sums: list[Sums]) -> np.ndarray:
    """Mark the dearest term of any combination that is mostly noise, such as u_x + v_y.

    Once the noise is taken out, nothing is left to hold its coefficient.
    """
    from scipy.linalg import eigh

    refused = np.zeros_like(chosen)
    for p, (gram, noise, _) in enumerate(sums):
        places = np.flatnonzero(chosen[p] & ~selection.problems.forced[p])
        if len(places):
            block = np.ix_(1 + places, 1 + places)
            norms = np.sqrt(gram.diagonal()[1 + places])
            units = np.outer(norms, norms)
            shares, axes = eigh(
                noise[block] / units, gram[block] / units + 1e-12 * np.eye(len(places))
            )
            involved = places[np.abs(axes[:, -1]) > 0.3 * np.abs(axes[:, -1]).max()]
            refused[p, max(involved, key=selection.problems.price[p].__getitem__)] = (
                shares[-1] > MOSTLY_NOISE
            )
    return refused


def within_noise(selection: Selection, chosen: np.ndarray, evidence: FieldEvidence) -> np.ndarray:
    """Mark each equation's weakest term, if it pays only by noise that gathers where it is."""
    problems, moments = selection.problems, selection.moments
    coefficients = moments.vector(selection.refit(chosen))
    errors = moments.vector(selection.standard_errors(chosen))
    refused = np.zeros_like(chosen)
    for p, [e] in enumerate(selection.groups):
        places = np.flatnonzero(chosen[p])
        shares = (coefficients[p] / errors[p])[places] ** 2 / problems.price[p, places]
        shares[problems.forced[p, places]] = np.inf
        if len(places) and shares.min() < MOST_RATIO and not leaves_misfit(evidence.residuals[e]):
            shares /= evidence.noise_ratios(e, [moments.columns[p][j][1] for j in places])
            refused[p, places[shares.argmin()]] = shares.min() < 1
    return refused
