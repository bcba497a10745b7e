"""Many variables and long records, at sizes scaled down."""

import tracemalloc
from statistics import geometric_mean

import numpy as np
import pytest
import torch

from experiments.systems import LORENZ, integrate, lorenz96, noisy
from tests.records import HENON, assert_recovers, fit
from torchisindy import tensors, threads
from torchisindy.data import chunks, rows, segments
from torchisindy.data.batches import Loader
from torchisindy.search import direct


@pytest.fixture
def shrink_limits(monkeypatch):
    """Makes a short record count as long. Gives a list of the samples in each batch loaded."""

    def shrink_limits():
        sizes, load = [], Loader.batch

        def watched(self, spans, *others):
            sizes.append(spans.samples)
            return load(self, spans, *others)

        monkeypatch.setattr(chunks, "CHUNK_VALUES", 2**15)
        monkeypatch.setattr(rows, "CACHED_SAMPLES", 800)
        monkeypatch.setattr(Loader, "batch", watched)
        return sizes

    return shrink_limits


@pytest.mark.slow
def test_lorenz96_with_shuffled_columns_is_exact_without_the_full_dictionary():
    x, truth = lorenz96(20, samples=3000)
    model = fit(noisy(x, 0.01), 0.01)
    assert_recovers(model, truth, rel=0.05)
    assert max(stage.dictionary for stage in model.report.stages) < 20 * 200


@pytest.mark.slow
def test_quadratic_flow_of_many_variables_takes_one_stage_to_find_and_one_to_confirm():
    x, truth = lorenz96(50, samples=4000)
    model = fit(noisy(x, 0.01, seed=3), 0.01)
    assert_recovers(model, truth, rel=0.05)
    finding, confirming, *later = model.report.stages
    # On about half of all records, an equation or two go on for longer. The others must not.
    assert finding.survivors == pytest.approx(200, abs=5)
    assert all(stage.dictionary < confirming.dictionary for stage in later)


def test_small_quadratic_flow_looks_ahead_in_the_stage_that_confirms_it():
    x, truth = lorenz96(10)
    models = [fit(noisy(x, 0.01, seed), 0.01) for seed in range(5)]
    quickest = min(models, key=lambda model: len(model.report.stages))
    assert len(quickest.report.stages) == 2
    assert_recovers(quickest, truth, rel=0.05)


def test_linear_network_with_many_links_to_a_node_is_exact():
    rng, links = np.random.default_rng(7), np.zeros((32, 32))
    for row in links:
        row[rng.choice(32, 2, replace=False)] = rng.uniform(0.5, 1.5, 2)
    matrix = links - links.T - 0.1 * np.eye(32)
    runs = integrate(lambda x: x @ matrix.T, rng.normal(size=(6, 32)), 0.05, 300).swapaxes(0, 1)
    truth = {f"x{i}": {f"x{j}": c for j, c in enumerate(row) if c} for i, row in enumerate(matrix)}
    model = fit([noisy(run, 0.01, seed) for seed, run in enumerate(runs)], 0.05)
    assert_recovers(model, truth, rel=0.3)


@pytest.mark.slow
def test_equations_in_small_blocks_give_the_same_model(monkeypatch):
    x, truth = lorenz96(10, samples=1500)
    x = noisy(x, 0.01)
    whole = fit(x, 0.01).coefficients()
    assert whole.keys() == truth.keys() and all(whole.values())
    monkeypatch.setattr(tensors, "BLOCK_VALUES", 2**10)
    assert_recovers(fit(x, 0.01), whole, rel=1e-5)


@pytest.mark.parametrize("holes", [False, True])
def test_long_flow_is_read_in_chunks_and_ends_fitted_on_all_of_it(
    noisy_lorenz, shrink_limits, holes
):
    x = noisy_lorenz.copy()
    if holes:
        x[640::700] = np.nan
    whole = fit(x, 0.01)
    sizes = shrink_limits()
    chunked = fit(x, 0.01)
    assert 0 < max(sizes) < 1000
    assert_recovers(chunked, LORENZ.equations)
    assert_recovers(chunked, whole.coefficients(), rel=5e-4)
    assert chunked.report.left_out == whole.report.left_out
    # The standard errors are scaled from the spread, whose four segments leave each one rough.
    # Over 50 records the mean ratio lay between 0.83 and 1.40. Unscaled, it is 2.7 times that.
    ratios = [
        chunked.report.standard_errors[name][term] / error
        for name, errors in whole.report.standard_errors.items()
        for term, error in errors.items()
    ]
    assert 0.6 < geometric_mean(ratios) < 1.8


@pytest.mark.parametrize("variables", [3, 12])
def test_threads_that_share_the_chunks_give_the_same_model(
    noisy_lorenz, shrink_limits, monkeypatch, variables
):
    x = noisy_lorenz if variables == 3 else noisy(lorenz96(variables, samples=1500)[0], 0.01)
    shrink_limits()
    monkeypatch.setattr(tensors, "BLOCK_VALUES", 2**12)
    monkeypatch.setattr(tensors, "SMALL_PRODUCT", 0)
    alone = fit(x, 0.01).coefficients()
    before = torch.get_num_threads()
    torch.set_num_threads(2 * threads.MOST_WORKERS)
    try:
        with torch.inference_mode():
            shared = fit(x, 0.01)
    finally:
        torch.set_num_threads(before)
    assert_recovers(shared, alone, rel=1e-4)


def test_term_that_acts_only_between_the_segments_of_the_spread_is_found(shrink_limits):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 3))
    x[:, 2] *= np.abs(np.arange(20_000) - 300) < 20
    y = x[:, 0] + x[:, 1] * x[:, 2] + 0.01 * rng.normal(size=20_000)
    shrink_limits()
    model = fit(x, y=y)
    assert model.report.stages[0].survivors == 1
    assert_recovers(model, {"y0": {"x0": 1, "x1*x2": 1}})


@pytest.mark.parametrize("noise", [0.001, 0.02])
def test_long_record_of_second_order_gets_no_terms_for_the_smoothing_of_its_velocity(noise):
    def van_der_pol(state):
        x, v = state
        return np.array([v, 2 * (1 - x**2) * v - x])

    x = integrate(van_der_pol, np.array([1.0, 0.0]), 0.04, 30_000, substeps=2)[:, :1]
    truth = {"x0": {"x0_dot": 1}, "x0_dot": {"x0": -1, "x0_dot": 2, "x0^2*x0_dot": -2}}
    assert_recovers(fit(noisy(x, noise), 0.04, order=2), truth, rel=0.02)


def test_plentiful_record_gets_shorter_segments(noisy_lorenz, monkeypatch):
    usual = fit(noisy_lorenz, 0.01)
    monkeypatch.setattr(segments, "PLENTY", 1000)
    model = fit(noisy_lorenz, 0.01)
    assert model.report.summary != usual.report.summary
    assert_recovers(model, usual.coefficients(), rel=5e-3)


@pytest.mark.slow
def test_screening_in_the_rows_own_modes_finds_every_neighbour():
    x, truth = lorenz96(120, samples=3000)
    assert_recovers(fit(noisy(x, 0.01), 0.01), truth, rel=0.1)


@pytest.mark.slow
def test_equations_solved_in_batches_give_the_same_model(monkeypatch):
    x = noisy(lorenz96(12, samples=1500)[0], 0.01)
    whole = fit(x, 0.01).coefficients()
    monkeypatch.setattr(direct, "GRAM_VALUES", 500)
    assert_recovers(fit(x, 0.01), whole, rel=1e-5)


def test_very_wide_record_gives_the_same_model_from_states_in_float32(monkeypatch):
    x = noisy(lorenz96(12, samples=1500)[0], 0.01)
    whole = fit(x, 0.01).coefficients()
    monkeypatch.setattr(rows, "VERY_WIDE", 10)
    compact = fit(x, 0.01)
    assert compact.coefficients() != whole
    assert_recovers(compact, whole, rel=1e-5)


@pytest.mark.parametrize("beta", [None, 0.01])
def test_long_map_in_chunks_gives_the_same_model(henon, shrink_limits, beta):
    x = noisy(henon, 0.01)
    whole = fit(x, beta=beta).coefficients()
    assert whole["x0"].keys() >= HENON["x0"].keys()
    sizes = shrink_limits()
    assert_recovers(fit(x, beta=beta), whole, rel=1e-3)
    assert 0 < max(sizes) < 1000


def test_memory_mapped_record_is_neither_copied_nor_changed(shrink_limits, tmp_path):
    x = np.random.default_rng(0).normal(size=(60_000, 10))
    y = x[:, 0] * x[:, 1]
    x[1000, 0] = np.nan
    np.save(tmp_path / "x.npy", x)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r+")
    fit(x[:100], y=y[:100])  # Imports made on first use would count as memory.
    shrink_limits()
    tracemalloc.start()
    try:
        model = fit(mapped, y=y, max_degree=2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_recovers(model, {"y0": {"x0*x1": 1}})
    assert peak < x.nbytes / 2
    np.testing.assert_array_equal(mapped, x)


def test_terms_pruned_for_misfit_are_refitted_on_the_whole_record(shrink_limits):
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000)
    y = np.abs(x) + 0.01 * rng.normal(size=5000)
    whole = fit(x, y=y, max_degree=2).coefficients()
    shrink_limits()
    assert_recovers(fit(x, y=y, max_degree=2), whole, rel=1e-6)
