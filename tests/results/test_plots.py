import numpy as np
import pandas as pd
import pytest

from torchisindy.model import ISINDy
from torchisindy.results.report import Report, Stage

written = ISINDy.from_equations
T = np.linspace(0, 1, 41)
CIRCLE = np.stack([np.sin(T), np.cos(T)], 1)
ROTATION = written({"a": "b", "b": "-a"})


def titles(figure):
    return [title for axes in figure.axes if (title := axes.get_title("left"))]


def line(figure, label):
    return next(line for line in figure.axes[0].lines if line.get_label() == label).get_ydata()


@pytest.mark.slow
def test_a_fitted_flow_gets_four_panels_with_names_as_plain_text(tmp_path):
    name = r"$\nonsense{$"
    model = written({name: "b", "b": f"-`{name}` + 1e-5"})
    model.report = Report(stages=[Stage(600, 3)], standard_errors={name: {"b": 0.1}})
    figure = model.plot(CIRCLE, T, path=tmp_path / "sheet.png")
    assert titles(figure) == [
        "Data and simulation",
        "Phase portrait",
        "Coefficients with 95% intervals",
        "Growth",
    ]
    assert figure.axes[-2].texts[0].get_text() == "1 ± 0.2"
    assert (tmp_path / "sheet.png").read_bytes().startswith(b"\x89PNG")


def test_without_data_only_the_model_is_drawn():
    assert titles(ROTATION.plot()) == titles(ISINDy(2).plot()) == ["Coefficients"]


def test_the_longest_run_is_simulated_from_its_first_complete_sample():
    holed = CIRCLE.copy()
    holed[[0, 20], 1] = np.nan
    simulated = line(ROTATION.plot([CIRCLE[:5], holed], [T[:5], T]), "simulation")
    np.testing.assert_allclose(simulated, [np.nan, *CIRCLE[1:, 0]], atol=1e-6)


def test_a_second_order_flow_is_drawn_from_positions_alone():
    model = written({"x": "x_dot", "x_dot": "-x"})
    figure = model.plot(pd.DataFrame({"t": T, "x": np.sin(T)}), T[1])
    assert line(figure, "simulation")[-1] == pytest.approx(np.sin(1), abs=1e-5)
    assert figure.axes[1].get_ylabel() == "x_dot"


@pytest.mark.parametrize("u", [np.cos, np.cos(T)])
def test_controls_drive_the_simulation(u):
    figure = written({"x": "u"}, controls=["u"]).plot(np.sin(T), T, u)
    np.testing.assert_allclose(line(figure, "simulation"), np.sin(T), atol=1e-6)


def test_a_map_with_lags_shows_each_prediction_at_the_sample_it_predicts():
    figure = written({"x": "x + x_lag1"}, discrete=True).plot([1, 1, 2, 3, 5])
    np.testing.assert_array_equal(line(figure, "one step ahead"), [np.nan, np.nan, 2, 3, 5])
    assert "Return map" in titles(figure)


def test_a_regression_is_drawn_against_its_targets():
    figure = written({"y": "a*b"}, inputs=["a", "b"]).plot(CIRCLE, y=CIRCLE.prod(1))
    assert titles(figure) == ["Model output", "Model against data", "Coefficients"]


def test_a_divergence_is_named_and_does_not_squash_the_data():
    figure = written({"x": "x^2 + 2"}, discrete=True).plot(np.sin(T))
    assert "diverges" in titles(figure)[0]
    assert figure.axes[0].get_ylim()[1] < 2


def test_a_large_model_shows_its_first_variables_and_terms():
    model = written({f"x{i}": f"0.5*x{i}" for i in range(30)}, discrete=True)
    shown = titles(model.plot(np.ones((4, 30))))
    assert shown[0].endswith("5 of 30")
    assert shown[-1].endswith("24 of 30")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((CIRCLE,), "`t` is needed"),
        ((CIRCLE, T[:-1]), "`t` has 40 samples but `x` has 41"),
        ((CIRCLE * np.nan, T), "complete samples"),
    ],
)
def test_bad_input_names_the_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ROTATION.plot(*arguments)
