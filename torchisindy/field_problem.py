"""From the arguments of `fit_pde` to a problem that its proposers can solve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from torch import Tensor

from torchisindy.budget import FieldBudget
from torchisindy.data.fields.boundaries import with_guessed_boundaries
from torchisindy.data.fields.record import FEWEST_POINTS, FieldRecord, FieldRun
from torchisindy.data.fields.survey import FieldSurvey, survey
from torchisindy.data.fields.tiles import Tile, tiles_of
from torchisindy.data.tables import counted
from torchisindy.evidence.fields.layout import Layout
from torchisindy.language.expressions import ARRAYS
from torchisindy.language.fields import field_language
from torchisindy.language.signature import Signature
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.search.field_terms import FieldSearch
from torchisindy.search.rules import Rules, TermNames, as_texts, make_rules


@dataclass(frozen=True)
class FieldProblem:
    """A record of fields, what it says of itself, and what the user allows of its equations."""

    record: FieldRecord
    tiles: list[Tile]
    survey: FieldSurvey
    rules: Rules
    like: Tensor
    """The heavy products run on its device."""

    @property
    def budget(self) -> FieldBudget:
        return FieldBudget(self.record)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.record, self.survey, self.rules.vocabulary, self.like)

    def search(self) -> FieldSearch:
        """Return an open search, whose equations hold only their fixed terms."""
        return FieldSearch.start(self.rules, calculus=self.layout.calculus)

    @property
    def summary(self) -> str:
        """Return what is fitted, on how much data."""
        runs = self.record.runs
        frames, *points = runs[0].arrays[0].shape
        fields = counted(len(self.record.signature.variables), "field")
        of_runs = f" in the first of {len(runs)} runs" if len(runs) > 1 else ""
        grid = " x ".join(map(str, points))
        return f"A PDE of {fields}, fitted on {frames:,} frames of {grid} points{of_runs}"

    @property
    def left_out(self) -> list[str]:
        """Return the parts of the record that no fit sees."""
        points = sum(run.arrays[0].size for run in self.record.runs)
        masked = 1 - sum(prod(tile.shape) for tile in self.tiles) / points
        found = [f"{masked:.0%} of the grid, in or near masked regions"] if masked > 0 else []
        for source, name in enumerate(self.record.signature.variables):
            if count := sum(len(tile.faults[source]) for tile in self.tiles if tile.faults):
                found.append(f"{counted(count, 'value')} of {name}, as spikes or dead pixels")
        return found

    def with_functions(self, functions: Sequence[str]) -> "FieldProblem":
        """Return the problem with these functions for its own, and no term required or excluded."""
        return make_field_problem(self.record, self.like, functions, self.rules.max_degree)


def make_field_problem(
    record: FieldRecord,
    like: Tensor,
    functions: Sequence[str],
    max_degree: int,
    include: TermNames = None,
    exclude: TermNames = None,
    fixed: Mapping[str, Mapping[str, float]] | None = None,
) -> FieldProblem:
    """Check the user's wishes, and clean and survey the record."""
    functions = as_texts("functions", functions)
    signature, rules = _rules(record, functions, max_degree, include, exclude, fixed)
    runs = [_off_the_poles(run, signature, rules.vocabulary) for run in record.runs]
    tiles = [tile for run in runs for tile in tiles_of(run, len(signature.variables))]
    if not tiles:
        raise ValueError(
            f"the fields are masked so widely that no box of {FEWEST_POINTS} points a side is left"
        )
    found = survey(tiles)
    signature = with_guessed_boundaries(signature, record.runs[0], found.noise_level)
    return FieldProblem(FieldRecord(runs, signature), tiles, found, rules, like)


def _rules(
    record: FieldRecord,
    functions: Sequence[str],
    max_degree: int,
    include: TermNames,
    exclude: TermNames,
    fixed: Mapping[str, Mapping[str, float]] | None,
) -> tuple[Signature, Rules]:
    signature, vocabulary = field_language(record.signature, functions)
    if vocabulary.numbers:
        raise ValueError("`fit_pde` needs its functions in full: a `?` is only fitted in a network")
    rules = make_rules(
        signature,
        vocabulary,
        set(),
        max_degree=max_degree,
        expand=True,
        include=include,
        exclude=exclude,
        fixed=fixed,
    )
    inside_only = [name for name in signature.coordinates if name not in functions]
    # A few points show a slope and a curvature, and nothing higher that could be trusted.
    is_short = record.least_shape < FEWEST_POINTS
    too_high = [f for f, jet in enumerate(signature.jets) if max(jet.orders * is_short) > 2]
    unusable = frozenset([*too_high, *map(signature.inputs.index, inside_only)])
    return signature, replace(rules, unusable=unusable)


def _off_the_poles(run: FieldRun, signature: Signature, vocabulary: Vocabulary) -> FieldRun:
    """Return the run without any end at which a function such as `1/r` has no value."""
    box = []
    for name, x in zip(signature.axis_names, run.coordinates, strict=True):
        is_finite = np.ones(len(x), bool)
        for function in vocabulary.factors[len(vocabulary.inputs) :]:
            if function.names == {name}:
                with np.errstate(all="ignore"):
                    is_finite &= np.isfinite(function.evaluate({name: x}, ARRAYS))
        box.append(slice(int(not is_finite[0]), len(x) - int(not is_finite[-1])))
    coordinates = [x[part] for x, part in zip(run.coordinates, box, strict=True)]
    return FieldRun([array[tuple(box)] for array in run.arrays], coordinates, run.notes)
