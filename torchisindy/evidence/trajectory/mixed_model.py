"""The random effects of `effects.py`, where the errors are linear in the coefficients.

With G the Gram matrix of a subject's slopes by its offsets b, whose spreads are w, integrating over
b adds this to that subject's deviance:

    |b / w|^2 + log det(I + w G w)

That is the conditional estimation of Lindstrom and Bates (1990), which mixed-effects packages use.

Offsets are eliminated run by run, so the work is linear in the runs. Between the steps of a fit,
each spread is set to its likeliest, and an effect enters or leaves at its price.
"""

from collections.abc import Collection, Mapping, Sequence
from math import inf, log
from typing import NamedTuple

import numpy as np

from torchisindy.evidence.moments import RIDGE, inverse
from torchisindy.evidence.trajectory.effects import Effect, Effects, Variation
from torchisindy.evidence.trajectory.noise import PARAMETER_PRICE
from torchisindy.language.terms import Column

# The spreads that are tried, over the scatter of the subjects' own estimates.
SPREADS = np.geomspace(1e-2, 1e4, 145)


class Marginal(NamedTuple):
    """Each subject's errors, with its own coefficients at their best for any step in the others."""

    grams: np.ndarray
    """(subjects, 1 + columns, 1 + columns)."""
    regression: np.ndarray
    """(subjects, effects, 1 + columns): the steps in its own coefficients."""
    places: list[int]
    """Of the effects, in `grams`."""


class MixedModel(NamedTuple):
    """The linearised errors of each subject, at its own coefficients."""

    grams: np.ndarray
    """(subjects, 1 + columns, 1 + columns): of the errors, and of their slopes."""
    typical: Mapping[Column, float]
    """The coefficients, in the order of those columns. Numbers inside functions may follow."""
    effects: Mapping[Column, Effect]

    def places(self, columns: Collection[Column]) -> list[int]:
        listed = list(self.typical)
        return [1 + listed.index(column) for column in columns]

    def widths(self) -> np.ndarray:
        """Return (subjects, effects): by how much one spread moves a subject's coefficient."""
        each = self.effects.items()
        return np.transpose([e.spread * e.slopes(self.typical[column])[0] for column, e in each])

    def marginal(self, damping: float = 0.0) -> Marginal:
        """Eliminate each subject's own coefficients.

        The errors see only those, and the typical ones are left to the prior's rows, `b / w`. That
        form loses no digits, however small the noise is.
        """
        places = self.places(self.effects)
        if not places:
            return Marginal(self.grams, self.grams[:, :0], places)
        subjects, width, _ = self.grams.shape
        prior = np.zeros((subjects, len(places), width))
        for k, (column, effect) in enumerate(self.effects.items()):
            prior[:, k, 0] = -effect.offsets / effect.spread
            prior[:, k, places[k]] = -1 / (effect.spread * effect.slopes(self.typical[column])[1])
        by_own = 1 / self.widths()[..., None]

        is_shared = ~np.isin(np.arange(width), places)
        shared = self.grams * np.outer(is_shared, is_shared) + prior.mT @ prior
        cross = self.grams[:, places] * is_shared + by_own * prior
        identity = np.eye(len(places))
        own = self.grams[:, places][..., places] * (1 + (damping + RIDGE) * identity)
        regression = solve_each(own + by_own**2 * identity, cross)
        return Marginal(shared - cross.mT @ regression, regression, places)

    def after(self, marginal: Marginal, weights: np.ndarray) -> tuple[dict, np.ndarray]:
        """Return the effects after a step, and each subject's own `weights` for that step."""
        steps = marginal.regression @ weights
        effects = {}
        for k, (column, effect) in enumerate(self.effects.items()):
            own, typical = effect.slopes(self.typical[column])
            moves = steps[:, k] / own + weights[marginal.places[k]] / typical
            if effect.is_relative:  # A long step in a coefficient is a short one in its logarithm.
                moves = np.minimum(moves, 1 + np.log(moves.clip(1)))
            effects[column] = effect._replace(offsets=effect.offsets + moves)
        by_subject = np.tile(weights, (len(steps), 1))
        by_subject[:, marginal.places] = -steps
        return effects, by_subject

    def priced(self, prices: float, values: float) -> Effects:
        """Return the effects with their determinants and `prices`, among so many `values`."""
        if not self.effects:
            return Effects()
        places, widths = self.places(self.effects), self.widths()
        scaled = self.grams[:, places][..., places] * widths[:, None] * widths[..., None]
        energies = np.linalg.eigvalsh(np.nan_to_num(scaled, posinf=0, neginf=0)).clip(0)
        freedom = min(float((energies / (1 + energies)).sum()), values - 1)
        # The errors' own deviance is taken at their mean square, which the offsets have lowered.
        overfit = -values * log(1 - freedom / values) - freedom
        return Effects(self.effects, float(np.log1p(energies).sum()) + overfit + prices, freedom)


def solve_each(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve a batch of systems. A trial model may make them singular, and then gets NaN."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        return np.full(sides.shape, np.nan)


class EffectChoice(NamedTuple):
    """Chooses which coefficients of a mixed model vary, and by how much."""

    variation: Variation
    free: Sequence[int]
    """The places of all that is fitted, among the columns."""
    tied: Collection[Column]
    """The columns that may not vary."""
    values: float

    def likeliest(self, model: MixedModel) -> Effects:
        """Return the effects that pay their price, each at its likeliest spread given the others.

        At most one effect is dropped or chosen, since the errors are linear only near the model.
        """
        required, is_open, share = self.variation
        columns = list(model.typical)
        fitted = [columns[j] for j in self.free if j < len(columns)]
        price = PARAMETER_PRICE + 2 * log(max(len(fitted), 1))

        def priced(effects: Mapping[Column, Effect]) -> Effects:
            chosen = sum(column not in required for column in effects)
            return model._replace(effects=effects).priced(price * chosen, self.values)

        effects = dict(model.effects)
        for column in model.effects:
            [(gain, effect)] = self._varying(model._replace(effects=effects), [column])
            if column in self.tied or not (gain * share > price or column in required):
                del effects[column]
                return priced(effects)
            effects[column] = effect

        others = [c for c in fitted if c not in effects and c not in self.tied and model.typical[c]]
        others = [c for c in others if is_open or c in required]
        offers = self._varying(model._replace(effects=effects), others, price / share)
        most = max((gain for gain, _ in offers), default=0.0)
        for column, (gain, effect) in zip(others, offers, strict=True):
            if column in required or (gain == most and gain * share > price):
                effects[column] = effect
        return priced(effects)

    def _varying(
        self, model: MixedModel, columns: list[Column], least: float = -inf
    ) -> list[tuple[float, Effect]]:
        """Return what each of the `columns` gains in deviance by varying, and its effect.

        No spread is sought for one that could not gain the `least`, even if it varied freely.
        """
        if not columns:
            return []
        others = {c: effect for c, effect in model.effects.items() if c not in columns}
        grams = model._replace(effects=others).marginal().grams
        total = grams.sum(0)
        shared = 1 + np.array(self.free, int)
        weights = np.zeros(len(total))
        weights[0] = 1
        weights[shared] = -inverse(total[np.ix_(shared, shared)]) @ total[shared, 0]
        squares = max(weights @ total @ weights, 1e-300)

        places = model.places(columns)
        precisions = grams[:, places, places].clip(1e-300)
        all_steps = grams[:, places] @ weights / precisions
        rests = (squares - (precisions * all_steps**2).sum(0)).clip(RIDGE * squares)
        could_gain = self.values * np.log(squares / rests) > least
        alike = Effect(1.0, np.zeros(len(grams)), False)

        offers = []
        for k, (column, place) in enumerate(zip(columns, places, strict=True)):
            if not (could_gain[k] or column in self.variation.required):
                offers.append((-inf, alike))
                continue
            typical, effect = model.typical[column], model.effects.get(column, alike)
            precision, steps, rest = precisions[:, k], all_steps[:, k], rests[k]
            own = effect.own(typical)
            estimates = own + steps - weights[place]
            gain, spread, shrunk = _meta_analysis(estimates, precision, rest, self.values)
            if not (np.minimum(shrunk / typical, own / typical) > 0).all():
                offers.append((gain, Effect(spread, own - typical, False)))
                continue
            offsets = np.log(own / typical)
            gain, spread, _ = _meta_analysis(
                offsets + steps / own, precision * own**2, rest, self.values
            )
            offers.append((gain, Effect(spread, offsets, True)))
        return offers


def _meta_analysis(
    estimates: np.ndarray, precision: np.ndarray, rest: float, values: float
) -> tuple[float, float, np.ndarray]:
    """Return the gain in deviance from a spread, the likeliest spread, and the shrunk `estimates`.

    Each subject has its own estimate m, of precision a. For a spread r times the noise, and with
    the noise profiled out of so many `values`, whose other squares are the `rest`,

        deviance = values * log(rest + sum of a (m - mean)^2 / (1 + r^2 a)) + sum of log(1 + r^2 a)
    """
    pooled = precision @ estimates / precision.sum()
    scatter = precision @ (estimates - pooled) ** 2
    unit = np.sqrt((1 + values * scatter / (rest + scatter)) / precision.sum())
    ratios = unit * np.append(0, SPREADS)
    shrinkage = 1 + ratios[:, None] ** 2 * precision
    weight = precision / shrinkage
    mean = (weight @ estimates / weight.sum(1))[:, None]
    squares = rest + (weight * (estimates - mean) ** 2).sum(1)
    deviance = values * np.log(squares) + np.log(shrinkage).sum(1)
    best = 1 + deviance[1:].argmin()
    gain = float(np.nan_to_num(deviance[0] - deviance[best], nan=-np.inf))
    shrunk = estimates + (mean[best] - estimates) / shrinkage[best]
    return gain, float(ratios[best] * np.sqrt(squares[best] / values)), shrunk
