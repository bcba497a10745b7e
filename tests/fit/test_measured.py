"""Real measurements, read from the folder that TORCHISINDY_DATA names."""

import numpy as np
import pytest

from tests.records import fit

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("sensors", "beta", "error", "count"),
    [
        (3, 0.01, 0.003245, 8),
        (6, 0.1, 0.06599, 7),
        (6, 0.01, 0.006206, 23),
        (6, 0.001, 0.005291, 32),
        (12, 0.01, 0.014845, 62),
        (36, 0.01, 0.04386, 280),
    ],
)
def test_traffic_agrees_with_algorithm_1_around_scikit_learn(measured, sensors, beta, error, count):
    x = measured("traffic_test.csv").to_numpy()[:, :sensors]
    model = fit(x, beta=beta)
    assert ((model.predict(x[:-1]) - x[1:]) ** 2).sum(1).mean() == pytest.approx(error, rel=0.002)
    found = sum(len(equation.keys() - {"1"}) for equation in model.coefficients().values())
    assert found == pytest.approx(count, rel=0.02)


def test_traffic_forecast_with_lags_beats_repeating_the_last_value(measured):
    model = fit(measured("traffic_train.csv"), lags=4)
    x = measured("traffic_test.csv").to_numpy()
    error, naive = (np.linalg.norm(guess - x[4:]) for guess in (model.predict(x[:-1]), x[3:-1]))
    assert error <= 0.93 * naive


@pytest.mark.parametrize("part", [np.s_[:], np.s_[:5500], np.s_[5500:]], ids=str)
def test_pendulum_gives_its_sine_from_the_angle_alone(measured, part):
    table = measured("pendulum_single.csv").iloc[part]
    model = fit(table[["theta"]], table["t"], order=2, functions=["sin", "cos"])
    acceleration = model.coefficients()["theta_dot"]
    assert len(acceleration) <= 3
    assert acceleration["sin(theta)"] == pytest.approx(64.22, rel=0.01)
    assert model.report.left_out == []


def test_pendulum_with_its_velocity_is_not_called_coarse(measured):
    table = measured("pendulum_single.csv")
    model = fit(table[["theta", "omega"]], table["t"], functions=["sin", "cos"])
    assert list(map(list, model.coefficients().values())) == [["omega"], ["omega", "sin(theta)"]]
    assert not any("coarse" in warning for warning in model.report.warnings)


def test_cylinder_wake_gets_a_small_model_that_runs_through_its_transient(measured):
    x = measured("cylinder_pod.csv")[["a1", "a2", "a9"]].to_numpy()
    model = fit(x, 0.1)
    assert sum(map(len, model.coefficients().values())) <= 24
    assert np.sqrt(np.mean((model.free_run(x[500:], 0.1) - x[500:]) ** 2)) < 0.3


def test_encounters_lower_the_hares_and_raise_the_lynx(measured):
    table = measured("lynx_hare.csv")
    model = fit(table[["hare", "lynx"]], table["year"])
    found = model.coefficients()
    assert sum(map(len, found.values())) <= 6
    assert found["hare"]["hare*lynx"] < 0 < found["lynx"]["hare*lynx"]
    assert model.report.verdict == "ambiguous"


def test_bounded_wake_settles_on_its_limit_cycle(measured):
    x = measured("cylinder_pod.csv").iloc[:, 1:].to_numpy()
    model = fit(x, 0.1, constraints=["bounded"])
    assert model.report.trapping_region
    path = model.simulate(x[0], np.arange(6000) * 0.1).detach().numpy()
    assert path[-500:, :2].std(0) == pytest.approx(x[-500:, :2].std(0), rel=0.1)


def test_coupled_drives_are_simulated_far_better_than_by_a_linear_model(measured):
    runs = [measured(f"ced_{level}.csv") for level in ("low", "high")]
    y, u = ([run[column].to_numpy() for run in runs] for column in "yu")
    model = fit([each[:400] for each in y], u=[each[:400] for each in u], lags="auto")
    for outputs, inputs, limit in zip(y, u, (0.105, 0.135), strict=True):
        path = model.free_run(outputs[400:], u=inputs[400:], warmup=10)
        assert np.sqrt(np.mean((np.ravel(path) - outputs[400:])[10:] ** 2)) < limit
