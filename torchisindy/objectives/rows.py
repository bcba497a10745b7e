"""The objective of regression rows: weighted least squares on `left @ x = right @ f(x)`.

Its weights follow the model, so it has no score on which any two candidates could be compared. A
proposer on rows starts from the best candidate instead, and offers what beats that under the same
weights.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from torchisindy.budget import LONG
from torchisindy.data.disturbance import Disturbance
from torchisindy.data.observations import joined, rough_states
from torchisindy.data.spans import Spans
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.joint import Joint
from torchisindy.evidence.misfit import misfits
from torchisindy.evidence.moments import Dictionaries, Equations, Moments, with_constant
from torchisindy.evidence.rows import RowEvidence
from torchisindy.objectives.objective import BLOCKS, Faithfulness, Objective, Tracks, describe
from torchisindy.search.criterion import under_misfit
from torchisindy.search.forecast import shrunk
from torchisindy.search.lasso import lasso
from torchisindy.search.numbers import gauss_newton
from torchisindy.search.phases import Phases
from torchisindy.search.plain import PlainSearch
from torchisindy.search.rivals import SURE, likeliest
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search
from torchisindy.search.verified import support
from torchisindy.tensors import to_numpy

# The most samples of a run in the report, and the most values, which shorten a wide system's.
LONGEST_RUN, MOST_VALUES = 1000, 100_000
# Misfit below this share of the target is a solver's or a file's rounding, and no news.
NEGLIGIBLE = 1e-8


class RowObjective(Objective):
    """The rows under the weights that their `phases` ended with. Of a long record, a spread."""

    def __init__(
        self, search: Search, phases: Phases, shrinkage: Mapping[int, float] | None = None
    ) -> None:
        """`shrinkage` gives the Lasso's weight in each equation that a Lasso chose."""
        super().__init__(search)
        self.phases = phases
        self.shrinkage = shrinkage or {}
        self.is_shrunk = isinstance(search, PlainSearch) or bool(shrinkage)
        self.rows = rows = phases.thinned
        self.signature = signature = rows.signature
        self.pieces = len(rows.segments)
        self.samples = rows.survey.stretches.samples
        self.share = rows.samples / rows.segments.samples
        self.left_out = rows.survey.left_out
        self.noise = rows.noise.tolist() if rows.weak else []
        flow = signature.kind == "flow"
        self.faithfulness = Faithfulness.ROWS_OF_A_FLOW if flow else Faithfulness.ONE_STEP
        method = "one step ahead" if signature.kind == "map" else ""
        if rows.weak:
            method = f"in weak form over segments of {rows.segments.length.max()}"
        self.summary = describe(signature, self.samples, len(rows.record.runs), method)

    def at(self, search: Search) -> "RowObjective":
        return RowObjective(search, self.phases, self.shrinkage)

    @cached_property
    def independent(self) -> Independent:
        return Independent(self.rows, self.search.equations, self.phases.searched)

    @cached_property
    def evidence(self) -> RowEvidence:  # type: ignore[override]
        if not self.phases.phase.joint:
            return self.independent
        # The weights of the last stage will do, if it saw the same rows and the same terms.
        last, equations = self.phases.latest, self.search.equations
        same_rows = isinstance(last, Joint) and last.rows is self.rows
        if last and same_rows and support(last.equations) == support(equations):
            return last
        return Joint(self.rows, equations, self.phases.searched)

    @cached_property
    def structured(self) -> list[int]:
        """Return the equations whose residual is unlike noise, however small it is."""
        if self.phases.phase.joint or isinstance(self.search, PlainSearch):
            return []
        return misfits(self.independent)

    @cached_property
    def misfit(self) -> list[int]:  # type: ignore[override]
        return [
            e
            for e in self.structured
            if self.unexplained[e - self.rows.first_equation] > NEGLIGIBLE
        ]

    @cached_property
    def unexplained(self) -> list[float]:  # type: ignore[override]
        found = {e: self.search.equations[e] for e in self.phases.searched}
        moments = self.own_moments[0]
        if self.evidence.coupled:  # Joint weights mix the equations, so each needs its own.
            moments = self.independent.moments(with_constant(found), corrected=False)
        return moments.unexplained(found).tolist()

    @cached_property
    def holds(self) -> bool:  # type: ignore[override]
        """Say whether the rows resolve the signal, find some term, and leave only noise."""
        searched = self.phases.searched
        if self.rows.coarse or not any(self.search.equations[e] for e in searched):
            return False
        if self.phases.phase.joint:
            return True
        if self.rows.weak:
            return not self.structured
        return all(map(self.independent.explained, searched))

    @cached_property
    def settles(self) -> bool:  # type: ignore[override]
        search = self.search
        # Rows choose terms well, but a simulation fits given terms and numbers more precisely.
        if not search.rules.grows or search.rules.function_prices:
            return False
        if search.rules.variation.required:
            return False
        if any(search.close_calls.values()) or "stages" in search.reasons.values():
            return False
        if self.rows.is_heavily_noisy:
            return False
        return self.holds and self._is_precise() and likeliest(self.alternatives)[0][0] >= SURE

    def _is_precise(self) -> bool:
        """Say whether the coefficients are known too closely to be worth a simulation's work.

        A simulation is more precise than rows are, and sees terms that they miss. Along a run its
        cost grows and chaos erodes its advantage, so longer runs excuse far larger errors.
        """
        enough = (self.rows.survey.stretches.length.max() / LONG) ** 4
        errors = self.standard_errors()[0]
        equations = self.search.equations
        return all(errors[e][t] <= enough * abs(equations[e][t]) for e in errors for t in errors[e])

    def moments_of(
        self, dictionaries: Dictionaries, parts: np.ndarray, corrected: bool
    ) -> list[Moments]:
        return self.evidence.moments_of(dictionaries, parts, corrected)

    def blocks(self) -> np.ndarray:
        blocks = super().blocks()
        return blocks[blocks[:, self.rows.numbers].any(1)]

    def reselect(self, resample: Moments) -> Equations:
        search = self.search
        if isinstance(search, PlainSearch):
            return lasso(resample, search.rules, search.beta, search.current)
        return super().reselect(resample) | shrunk(resample, search.rules, self.shrinkage)

    def _nearby(self) -> Dictionaries:
        """Where nothing is amiss, the runners-up of the last stage spare another screening."""
        search = self.search
        is_clear = self.holds and not any(search.close_calls.values())
        return self._runners_up() if is_clear else super()._nearby()

    @property
    def disturbances(self) -> list[Disturbance]:
        if self.signature.kind != "map":
            return super().disturbances
        evidence = self.evidence
        if isinstance(evidence, Joint) and evidence.variance is not None:
            scale = self.rows.survey.scale[: len(evidence.variance)]
            return [Disturbance(each) for each in (to_numpy(evidence.variance) * scale**2).tolist()]
        moments = self.own_moments[0]
        variances = moments.residual(self.search.current) / moments.rows
        return [Disturbance(forcing=each) for each in variances.tolist()]

    def selection(self, moments: Moments) -> Selection:
        return super().selection(under_misfit(moments, self.search.current, self.structured))

    def standard_errors(self) -> tuple[Equations, dict[int, float]]:
        return self._standard_errors

    @cached_property
    def _standard_errors(self) -> tuple[Equations, dict[int, float]]:
        step = gauss_newton(self.phases.kind, self.rows, self.search.equations, self.search.rules)
        return (step.errors, step.number_errors) if step else super().standard_errors()

    def tracks(self, held_out: bool) -> Tracks | None:
        rows = self.rows
        if self.signature.kind == "regression":
            return None
        length = min(LONGEST_RUN, MOST_VALUES // len(self.search.equations))
        length = max(length, 2 * self.rollout_steps) + self.signature.lags - 1
        if held_out:
            segments = rows.segments[self.first_held_out :]
            segments = segments[:: len(segments) // BLOCKS + 1]
            return self._tracks(replace(segments, length=segments.length.clip(max=length)))
        stretches = rows.survey.stretches
        return self._tracks(stretches[np.argsort(stretches.length)[-1:]].cut(length)[:1])

    def _tracks(self, spans: Spans) -> Tracks:
        rows = self.rows
        count = len(self.signature.variables)
        columns, times = spans.load(rows.record)
        times = np.broadcast_to(times, columns.shape[1:])
        tables = columns.transpose(1, 2, 0)
        parts = [
            (t[:length], table[:length, :count], table[:length, count:])
            for t, table, length in zip(times, tables, spans.length, strict=True)
        ]
        data = joined(self.signature, parts)
        deviation = rows.survey.deviation[:count]
        data.deviation = np.where(deviation > 1e-12 * data.scale[:count], deviation, data.deviation)
        return Tracks(data, rough_states(data, getattr(rows.form, "reach", 1)))
