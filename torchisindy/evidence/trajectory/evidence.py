"""A fitted simulation as evidence for the search."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchisindy.evidence.moments import Dictionaries, Moments, inverse, standardised
from torchisindy.evidence.residuals import effective_samples
from torchisindy.evidence.rows import TOLERANCE
from torchisindy.evidence.trajectory.fit import Fit
from torchisindy.evidence.trajectory.free_runs import TOLERANCE as INTEGRATOR
from torchisindy.evidence.trajectory.free_runs import Approximation, FreeRuns, finite_gram
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.evidence.trajectory.noise import LEAST_NOISE
from torchisindy.language.terms import Column, Equation, Term, columns_of, in_order, multiply


class Linearised(ABC):
    """A fit's errors as a linear function of the coefficients, absent terms' included."""

    coupled, screens_pairs, precision = True, False, 1e-14
    name: str
    fit: Any

    def __init__(
        self, equations: list[Equation], values: int, factors: int, rows: float, floor: float
    ) -> None:
        """The errors at so many `values` count as so many `rows`."""
        self.equations, self.factors, self.rows, self.floor = equations, factors, rows, floor
        self.samples = 1000 * values  # A child is integrated along with the states.

    @abstractmethod
    def table(self, equations: list[Equation]) -> np.ndarray:
        """Return (samples, variables, 1 + terms): the errors, and their slopes by these terms.

        They are the fit's own terms, and any more at zero.
        """

    def leads(self, equation: int) -> list[Term]:
        return []

    def explained(self, equation: int) -> bool:
        return True  # Looking further ahead would cost more than the whole search.

    def scores(self, parents: Dictionaries) -> Tensor:
        scores = np.zeros((len(parents), max(map(len, parents.values())), self.factors))
        for score, (e, listed) in zip(scores, parents.items(), strict=True):
            children = [multiply(parent, f) for parent in listed for f in range(self.factors)]
            moments = self.moments({e: in_order([*self.equations[e], *children])})
            [residual] = moments.less(dict(enumerate(self.equations))).gram
            places = [1 + moments.places[0][e][child] for child in children]
            slopes = standardised(residual)[0][0, places]
            score[: len(listed)] = np.abs(slopes).reshape(len(listed), -1)
        return torch.from_numpy(scores)

    def moments(self, dictionaries: Dictionaries) -> Moments:
        return self.moments_of(dictionaries, [slice(None)])[0]

    def moments_of(self, dictionaries: Dictionaries, parts: Iterable) -> list[Moments]:
        """Return the moments of each of the `parts`, which index the fit's samples."""
        padded = [
            dict.fromkeys(dictionaries.get(e, ()), 0.0) | each
            for e, each in enumerate(self.equations)
        ]
        place = {column: j for j, column in enumerate(columns_of(padded), 1)}
        wanted = [0, *(place[e, term] for e, terms in dictionaries.items() for term in terms)]
        table = self.table(padded)

        def of_part(part: np.ndarray) -> Moments:
            gram = finite_gram(part)[np.ix_(wanted, wanted)][None]
            share = len(part) / len(table)
            rows, floor = share * self.rows, share * self.floor
            group = list(dictionaries)
            return Moments.about(
                self.equations, [group], dictionaries, gram, rows, floor, TOLERANCE, self.precision
            )

        return [of_part(table[part]) for part in parts]


class TrajectoryEvidence(Linearised):
    """Linearises the prediction errors of the Kalman filter."""

    name = "the trajectory"

    def __init__(self, likelihood: Likelihood, fit: Fit, correlated: bool = False) -> None:
        """Errors that may be `correlated` count as their effective sample size."""
        data = fit.data
        counts = fit.data.seen.sum(0)
        least = (LEAST_NOISE * data.scale[: len(counts)]) ** 2
        level = np.exp(np.log(fit.filtered.variances).sum(0) / counts.clip(1))
        rows = effective_samples(fit.independence if correlated else 1.0, data.spare.clip(0).sum())
        floor = float(counts @ (least / level))
        super().__init__(fit.equations, data.y.size, len(likelihood.vocabulary), rows, floor)
        self.likelihood, self.fit = likelihood, fit

    def explained(self, equation: int) -> bool:
        return self.fit.white

    def table(self, equations: list[Equation]) -> np.ndarray:
        """The starts, the effects and the numbers are eliminated, as if fitted with the terms."""
        likelihood = self.likelihood
        wide = replace(self.fit, equations=equations)
        columns = columns_of(equations)
        grown = len(columns) > sum(map(len, self.equations))
        # An absent term may overflow, and then none can be judged.
        fit = (likelihood.maximise(wide, iterations=0) if grown else None) or self.fit
        normal = likelihood.normal_equations(fit)
        place = {column: j for j, column in enumerate(normal.columns, 1)}
        wanted = [0, *(place.get(column, -1) for column in columns)]
        regression = normal.regression()
        table = normal.table - normal.by_start @ regression.repeat(np.diff(fit.data.edges), axis=0)
        if fit.effects:
            table = _decorrelated(table, normal.columns, fit)
        gram = normal.profiled()
        numbers = slice(1 + len(normal.columns), None)
        table -= table[..., numbers] @ (inverse(gram[numbers, numbers]) @ gram[numbers])
        return np.pad(table, ((0, 0), (0, 0), (0, 1)))[..., wanted]

    def number_errors(self) -> list[float]:
        """Return the standard errors of the fit's numbers."""
        normal = self.likelihood.normal_equations(self.fit)
        gram = normal.profiled()
        free = 1 + normal.free
        noise = gram[0, 0] / max(self.rows - len(free), 1)
        errors = np.sqrt(np.abs(noise * inverse(gram[np.ix_(free, free)]).diagonal()))
        errors[gram.diagonal()[free] == 0] = np.nan  # The place of a map's jump has no slope.
        return errors[len(free) - len(self.fit.numbers) :].tolist()


def _decorrelated(table: np.ndarray, columns: list[Column], fit: Fit) -> np.ndarray:
    """Return the `table` about the typical coefficients, with errors that are independent again.

    Offsets of spread w give a subject's errors the covariance I + Z w^2 Z^T, where Z holds the
    slopes by the offsets. Its rows are multiplied by the inverse root of that.
    """
    data = fit.data
    places = [1 + columns.index(column) for column in fit.effects.each]
    effects = list(fit.effects.each.values())
    slopes = [effect.slopes(fit.equations[e][t]) for (e, t), effect in fit.effects.each.items()]
    by_offset = np.transpose([own for own, _ in slopes])
    offsets = np.transpose([effect.offsets for effect in effects])
    whitened = []
    for subject, own in enumerate(np.split(table, data.edges[data.first_of_subjects][1:])):
        rows = own.reshape(-1, table.shape[2]).copy()
        design = rows[:, places] * by_offset[subject]
        rows[:, 0] += design @ offsets[subject]
        rows[:, places] = design / [typical for _, typical in slopes]
        axes, sizes, _ = np.linalg.svd(design * [e.spread for e in effects], full_matrices=False)
        rows -= axes * (1 - 1 / np.hypot(1, sizes)) @ (axes.T @ rows)
        whitened.append(rows.reshape(own.shape))
    return np.concatenate(whitened)


class FreeRunEvidence(Linearised):
    """Linearises the errors of free runs."""

    name = "free runs"

    def __init__(self, runs: FreeRuns, fit: Approximation, rows: float) -> None:
        """The errors count as so many `rows`."""
        floor = (10 * INTEGRATOR) ** 2 * fit.errors.size
        super().__init__(fit.equations, fit.data.y.size, len(runs.vocabulary), rows, floor)
        self.runs, self.fit = runs, fit

    def table(self, equations: list[Equation]) -> np.ndarray:
        return self.runs.linearised(self.fit, equations)
