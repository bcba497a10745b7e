"""Fields as laboratories measure them: smooth, short, badly seen, or with no law at all."""

import warnings

import numpy as np
import pytest

import torchisindy as ti
from experiments import rigs
from experiments.rigs import LAWLESS, LAWS
from tests.records import assert_recovers


def fit(rig, **options):
    with warnings.catch_warnings(action="ignore", category=ti.FitWarning):
        return rig.fitted(**options)


def assert_is_found(rig, rel=0.03):
    model = fit(rig)
    assert_recovers(model, rig.law, rel=rel)
    assert (model.report.verdict, model.report.warnings) == ("law", [])
    return model


SIMPLE = ["heated_rod", "quenched_bar", "two_modes", "cooling_fin", "hot_plate", "plucked_string"]


@pytest.mark.parametrize("level", [0, 0.01])
@pytest.mark.parametrize("name", [*SIMPLE, "porous_medium", "breaking_wave", "schroedinger"])
def test_smooth_fields_offsets_corners_and_complex_fields_give_their_law(name, level):
    assert_is_found(LAWS[name]().seen(level))


def test_a_nonlinear_law_is_found_in_kelvin():
    rig = LAWS["burgers"]().seen(0.01)
    law = {"u": rig.law["u"] | {"u_x": 300}}
    assert_recovers(fit(rig._replace(u=rig.u + 300)), law, rel=0.02)


def test_the_intervals_of_a_term_on_a_peak_cover_the_truth():
    rig = LAWS["schroedinger"]()
    models = [fit(rig.seen(0.01, seed), include={"u_re": ["u_im^2"]}) for seed in range(8)]
    scores = [
        model.coefficients()["u_re"]["u_im^2"] / model.report.standard_errors["u_re"]["u_im^2"]
        for model in models
    ]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 2.2


@pytest.mark.parametrize("level", [0, 0.01])
@pytest.mark.parametrize("name", LAWLESS)
def test_a_field_with_no_law_gets_none(name, level):
    model = fit(rigs.lawless(name).seen(level))
    assert (model.report.verdict, model.coefficients()) == ("none", {"u": {}})
    assert model.report.warnings[0].startswith("No law was found")


def test_terms_that_the_user_requires_stay_and_get_none():
    model = fit(rigs.lawless("smooth"), include=["u_xx"], max_degree=1)
    assert (model.report.verdict, "u_xx" in model.coefficients()["u"]) == ("none", True)


@pytest.mark.parametrize("level", [0, 0.05])
def test_a_single_mode_cannot_tell_decay_from_diffusion(level):
    t, x = np.linspace(0, 2, 100), np.linspace(0, np.pi, 100)
    report = fit(rigs.Rig(np.outer(np.exp(-t), np.sin(x)), t, {"x": x}, {}).seen(level)).report
    assert report.verdict == "ambiguous"
    assert "cannot tell u from a sum of u_xx" in report.warnings[0]


def test_diffusion_that_noise_could_hide_leaves_a_law_in_doubt():
    report = fit(LAWS["breaking_wave"]().seen(0.5), exclude=["u_xxxx"]).report
    assert report.verdict == "ambiguous"
    assert "the noise could hide up to" in " ".join(report.warnings)


@pytest.mark.parametrize("frames", [3, 5])
def test_a_few_frames_are_fitted_by_their_simulation(frames):
    rig = LAWS["fisher"]().every(frame=12).seen(0.01)
    model = assert_is_found(rig._replace(u=rig.u[:frames], t=rig.t[:frames]), rel=0.05)
    assert model.report.stages[-1].phase == "the simulation"
    assert model.report.rivals[0].probability > 0.9


@pytest.mark.parametrize("positions", [3, 6])
def test_a_few_thermocouples_are_fitted_by_their_simulation(positions):
    # The weak form alone is several per cent off with three.
    model = assert_is_found(rigs.heated_rod(positions, 150).seen(0.005), rel=0.01)
    assert model.signature.space[0].boundary == ("measured", "measured")


def test_a_few_images_too_large_to_simulate_get_no_false_terms():
    rig = LAWS["hot_plate"]().every(frame=3)
    assert_recovers(fit(rig._replace(u=rig.u[:3], t=rig.t[:3])), rig.law, rel=0.03)


@pytest.mark.parametrize("blur", [(0, 1), (1.5, 0), 1])
@pytest.mark.parametrize("name", ["burgers", "plume"])
def test_blurred_noise_is_no_misfit(name, blur):
    rig = LAWS[name]()
    model = assert_is_found(rig.seen(0.05, blur=blur), rel=0.08)
    assert model.report.noise["u"] == pytest.approx(0.05 * rig.u.std(), rel=0.35)


def offsets(u, rng):
    return u + 0.03 * u.std() * rng.normal(size=u.shape[1:])


def spikes(u, rng):
    return u + 3 * u.std() * rng.normal(size=u.shape) * (rng.random(u.shape) < 0.005)


def dead_pixels(u, rng):
    return u * (rng.random(u.shape[1:]) > 0.04)


def a_flash(u, rng):
    return u + u.std() * (np.arange(len(u)) == 20).reshape(-1, *[1] * (u.ndim - 1))


@pytest.mark.parametrize("fault", [offsets, spikes, dead_pixels, a_flash])
@pytest.mark.parametrize("name", ["heated_rod", "burgers", "hot_plate"])
def test_a_cameras_faults_do_not_change_the_law(name, fault):
    rig = LAWS[name]().seen(0.01)
    model = assert_is_found(rig._replace(u=fault(rig.u, np.random.default_rng(1))))
    assert bool(model.report.left_out) == (fault is not offsets)


@pytest.mark.parametrize("name", ["porous_medium", "standing_shock", "plucked_string"])
def test_corners_and_fronts_are_no_spikes(name):
    assert fit(LAWS[name]()).report.left_out == []


@pytest.mark.parametrize("level", [0, 0.01])
@pytest.mark.parametrize("name", ["burgers_by_differences", "drift_by_differences"])
def test_a_solvers_truncation_error_is_left_out_and_named(name, level):
    rig = LAWS[name]().seen(level)
    model = fit(rig)
    assert_recovers(model, rig.law, rel=0.06)
    assert "a solver's truncation error" in model.report.notes[0]


@pytest.mark.parametrize(("name", "function"), [("disc", "1/r"), ("in_a_well", "x")])
def test_a_law_that_varies_in_space_is_found_with_the_function_that_the_warning_names(
    name, function
):
    rig = LAWS[name]().seen(0.01)
    report = fit(rig, functions=()).report
    assert report.verdict != "law"
    assert f'With `functions=["{function}"]`' in report.warnings[-1]
    assert_is_found(rig)


def test_a_radius_may_start_at_its_pole_and_is_simulated_there(tmp_path):
    t, r = np.linspace(0.5, 3, 60), np.linspace(0, 8, 80)
    u = np.exp(-(r**2) / (2 * t[:, None])) / t[:, None]
    fit(rigs.Rig(u, t, {"r": r}, {}), functions=["1/r"]).save(tmp_path / "model.json")
    model = ti.load(tmp_path / "model.json")
    assert_recovers(model, {"u": {"u_rr": 0.5, "u_r*(1/r)": 0.5}}, rel=1e-3)
    np.testing.assert_allclose(model.simulate(u[0], t, boundary="no-flux").detach(), u, atol=2e-3)


def test_time_can_be_a_factor():
    t, x = np.linspace(0, 3, 60), np.arange(64) * np.pi / 32
    age = (t + t**2 / 2)[:, None]
    u = sum(np.exp(-0.05 * k**2 * age) * np.sin(k * x + k) for k in (1, 2, 4))
    law = {"u": {"u_xx": 0.05, "u_xx*t": 0.05}}
    model = assert_is_found(rigs.Rig(u, t, {"x": x}, law, {"functions": ["t"]}))
    np.testing.assert_allclose(model.simulate(u[0], t).detach(), u, atol=1e-3)
    np.testing.assert_allclose(model.predict(np.sin(x), t=1.0), -0.1 * np.sin(x), atol=1e-4)
    with pytest.raises(ValueError, match="`t` must be given"):
        model.predict(u[0])
