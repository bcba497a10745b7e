import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.systems import LORENZ, System, chaotic_systems, coefficient_error, noisy
from tests.records import HENON, LOGISTIC, assert_recovers, fit, iterate, terms

OSCILLATORS = {
    "van der Pol": System(
        {"x0": {"x1": 1}, "x1": {"x0": -1, "x1": 2, "x0^2*x1": -2}}, [0.1, 0], 0.01
    ),
    "Duffing": System({"x0": {"x1": 1}, "x1": {"x0": 1, "x1": -0.1, "x0^3": -1}}, [2, 0], 0.01),
    "Brusselator": System(
        {"x0": {"1": 1, "x0": -4, "x0^2*x1": 1}, "x1": {"x0": 3, "x0^2*x1": -1}}, [1, 1], 0.01
    ),
    "pure cubic": System({"x0": {"x1": 1}, "x1": {"x1": -0.1, "x0^3": -1}}, [2, 0], 0.01),
}


def test_clean_lorenz_is_exact_to_six_digits(lorenz):
    assert_recovers(fit(lorenz, 0.01), LORENZ.equations, rel=1e-6)


def test_clean_maps_are_exact_to_rounding(logistic, henon):
    assert_recovers(fit(logistic), LOGISTIC, rel=1e-9)
    assert_recovers(fit(henon), HENON, rel=1e-9)


@pytest.mark.parametrize("level", [0.01, 0.05, 0.1])
def test_noisy_lorenz_keeps_its_terms(lorenz, level):
    found = fit(noisy(lorenz, level), 0.01).coefficients()
    assert terms(found) == terms(LORENZ.equations)
    # The smallest coefficient can err by more than the level. All together err by far less.
    assert coefficient_error(found, LORENZ.equations) < level / 3


@pytest.mark.parametrize("level", [0.01, 0.05])
def test_measurement_noise_in_a_map_adds_no_terms_and_no_bias(logistic, henon, level):
    assert_recovers(fit(noisy(logistic, level)), LOGISTIC, rel=level / 2)
    assert_recovers(fit(noisy(henon, level)), HENON, rel=level / 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", OSCILLATORS)
def test_classic_oscillators_are_exact_at_one_percent_noise(name):
    system = OSCILLATORS[name]
    assert_recovers(fit(noisy(system.record(), 0.01), system.dt), system.equations, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Chen", "Coullet", "Hadley", "HyperLu", "SprottJ"])
def test_benchmark_systems_are_exact_clean_and_at_one_percent_noise(name):
    system = chaotic_systems()[name]
    x = system.record()
    for level, error in [(0, 1e-5), (0.01, 5e-3)]:
        found = fit(noisy(x, level), system.dt).coefficients()
        assert terms(found) == terms(system.equations)
        assert coefficient_error(found, system.equations) < error


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 6, 18])
def test_terms_that_cancel_along_a_thin_attractor_do_not_keep_each_other(seed):
    system = chaotic_systems()["IsothermalChemical"]
    # Over 50 draws of the noise, the smallest coefficient erred by up to 6.5%.
    assert_recovers(fit(noisy(system.record(), 0.01, seed), system.dt), system.equations, rel=0.15)


def test_map_of_pure_fifth_degree_terms_is_exact():
    starts = np.random.default_rng(0).uniform(-1, 1, (300, 2))
    runs = [iterate(lambda x, y: [0.9 * y**5, -0.8 * x**3 * y**2], x0, 3) for x0 in starts]
    assert_recovers(fit(runs), {"x0": {"x1^5": 0.9}, "x1": {"x0^3*x1^2": -0.8}}, rel=1e-9)


def test_term_is_found_although_none_of_its_parents_survives():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 20))
    y = x[:, 0] + x[:, 1] * x[:, 5] * x[:, 9] + 0.01 * rng.normal(size=2000)
    assert_recovers(fit(x, y=y), {"y0": {"x0": 1, "x1*x5*x9": 1}})


def test_whole_dictionary_at_once_finds_lorenz_too(noisy_lorenz):
    model = fit(noisy_lorenz, 0.01, expand=False)
    assert model.report.stages[0].dictionary == 3 * 56
    assert_recovers(model, LORENZ.equations)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(powers=st.lists(st.floats(-6, 6), min_size=4, max_size=4))
def test_units_of_variables_and_of_time_change_coefficients_but_not_terms(noisy_lorenz, powers):
    *scale, time = 10 ** np.array(powers)
    model = fit(noisy_lorenz[:2000] * scale, 0.01 * time)
    truth = {
        name: {
            term: c * own / time / np.prod([scale[int(f[1])] for f in term.split("*")])
            for term, c in equation.items()
        }
        for own, (name, equation) in zip(scale, LORENZ.equations.items(), strict=True)
    }
    assert_recovers(model, truth)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=10, database=None)
@given(powers=st.lists(st.floats(-6, 6), min_size=2, max_size=2))
def test_units_do_not_change_the_terms_of_a_noisy_map(henon, powers):
    model = fit(noisy(henon, 0.01) * 10 ** np.array(powers))
    assert terms(model.coefficients()) == terms(HENON)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("t", [None, 0.01])
def test_white_noise_yields_no_terms_but_constants(seed, t):
    found = fit(np.random.default_rng(seed).normal(5 * seed, size=(2000, 3)), t).coefficients()
    constants = {"1"} if seed and t is None else set()
    assert terms(found) == dict.fromkeys(["x0", "x1", "x2"], constants)


def test_same_record_gives_the_same_model(noisy_lorenz):
    first, second = fit(noisy_lorenz, 0.01), fit(noisy_lorenz, 0.01)
    assert first.coefficients() == second.coefficients()
    assert first.report == second.report
