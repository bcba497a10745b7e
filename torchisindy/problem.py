"""From the arguments that `fit` and `train` share to a problem that either can solve."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any

import numpy as np
import torch

from torchisindy.data.cleaning import clean
from torchisindy.data.record import Record, check_count, chunks
from torchisindy.data.rows import Rows
from torchisindy.language.algebra import MAX_DEGREE
from torchisindy.language.terms import count_monomials
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.search.plain import PlainSearch
from torchisindy.search.regression import Regression
from torchisindy.search.rules import Rules, TermNames, make_rules
from torchisindy.search.stages import Search


@dataclass
class Problem:
    rows: Rows
    rules: Rules
    beta: float | None

    def search(self) -> Search:
        if self.beta is None:
            return Search.start(self.rules)
        search = PlainSearch.start(self.rules)
        search.beta = self.beta
        return search

    def regression(self, rows: Rows) -> Regression:
        return Regression(rows, plain=self.beta is not None)


def pose(
    record: Record,
    *,
    max_degree: int = 5,
    beta: float | None = None,
    expand: bool = True,
    functions: Sequence[str] = (),
    include: TermNames = None,
    exclude: TermNames = None,
    fixed: Mapping[str, Mapping[str, float]] | None = None,
    bootstrap: int = 0,
) -> Problem:
    check_count("max_degree", max_degree, 1, MAX_DEGREE)
    check_count("bootstrap", bootstrap, 0, 1_000_000)
    if beta is not None and not (isinstance(beta, Real) and 0 <= float(beta) < inf):
        raise ValueError(f"`beta` must be None, or a finite number of at least 0, not {beta!r}")
    vocabulary = Vocabulary(record.signature.inputs, functions or ())
    if not expand:
        _check_memory(record, len(vocabulary), max_degree, beta is not None)
    _check_domains(record, vocabulary)
    survey = clean(record, plain=beta is not None)
    wishes: dict[str, Any] = {"include": include, "exclude": exclude, "fixed": fixed}
    rules = make_rules(
        record.signature,
        vocabulary,
        survey.redundant,
        max_degree=int(max_degree),
        expand=expand,
        **wishes,
    )
    rows = Rows(record, survey, vocabulary, plain=beta is not None)
    return Problem(rows, rules, None if beta is None else float(beta))


def _check_memory(record: Record, factors: int, max_degree: int, plain: bool) -> None:
    terms = count_monomials(factors, max_degree)
    samples = min(sum(map(len, record.runs)), 100_000)
    needed = (
        8 * terms * (samples if plain else samples + 6 * terms * len(record.signature.equations))
    )
    known = hasattr(os, "sysconf")
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else 16 * 2**30
    if needed > min(memory / 4, 4 * 2**30):
        raise ValueError(
            f"`expand=False` asks for a dictionary of {terms:,} terms, too big for memory at "
            f"{needed // 2**30:,} GB: lower `max_degree`, or leave `expand` on"
        )


def _check_domains(record: Record, vocabulary: Vocabulary) -> None:
    signature = record.signature
    for number, run in enumerate(record.runs if vocabulary.functions else ()):
        for part in chunks(len(run.x), len(vocabulary), overlap=signature.lags):
            x = run.x[part].astype(float)
            unknown = np.full_like(x, np.nan)
            lagged = [np.vstack([unknown[:k], x])[: len(x)] for k in range(signature.lags)]
            inputs = np.hstack([*lagged, *[unknown] * (signature.order - 1), run.u[part]])
            try:
                vocabulary.check_domain(torch.from_numpy(inputs), part.start)
            except ValueError as error:
                where = f" (in run {number})" if len(record.runs) > 1 else ""
                raise ValueError(f"{error}{where}") from None
