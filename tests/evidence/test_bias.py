"""The bias that noise in the terms gives to least squares, under independent weights."""

import numpy as np
import pytest

from experiments.systems import lorenz96, noisy
from tests.records import fit
from torchisindy import ISINDy
from torchisindy.data.record import make_record
from torchisindy.evidence.independent import Independent
from torchisindy.language.terms import monomials
from torchisindy.problem import pose


@pytest.mark.slow
def test_heavy_noise_does_not_shrink_the_products_of_many_variables():
    x, truth = lorenz96(12, samples=3000)
    fits = [fit(noisy(x, 0.5, seed), 0.01).coefficients() for seed in range(4)]
    products = [(e, term, c) for e in truth for term, c in truth[e].items() if "*" in term]
    ratios = [found[e][term] / c for found in fits for e, term, c in products]
    assert np.mean(ratios) == pytest.approx(1, abs=0.012)  # Least squares gives 0.975.


@pytest.mark.slow
def test_a_few_samples_to_a_row_measure_the_noise_as_all_of_them_do(monkeypatch):
    x, truth = lorenz96(12, samples=3000)
    rows = pose(make_record(noisy(x, 0.05), 0.01)).rows
    evidence = Independent(rows, ISINDy.from_equations(truth).equations(), range(12))
    terms = list(monomials(range(12), 2))[1:]
    assert evidence.stride > 3
    _, some = evidence.column_grams(terms)
    monkeypatch.setattr(Independent, "stride", 1)
    _, whole = evidence.column_grams(terms)
    assert some.trace() == pytest.approx(whole.trace(), rel=0.25)
