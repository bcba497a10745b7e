import numpy as np
import pytest

from experiments.systems import noisy
from torchisindy.data import chunks
from torchisindy.data.cleaning import clean
from torchisindy.data.noise import bandwidth, noise_level
from torchisindy.data.record import make_record


def cleaned(*args, plain=False, **options):
    record = make_record(*args, **options)
    return record, clean(record, plain)


def test_flow_bridges_a_few_missing_samples_but_not_many(noisy_lorenz):
    x = noisy_lorenz[:1000].copy()
    x[100:103, 0] = x[500:510, 2] = np.nan
    _, survey = cleaned(x, 0.01)
    assert survey.stretches.length.tolist() == [497, 490]
    assert survey.left_out == ["13 samples with missing values", "1 gap in the sampling"]


def test_map_breaks_at_one_missing_sample_and_drops_what_is_too_short(henon):
    x = henon.copy()
    x[[100, 102]] = np.nan
    _, survey = cleaned(x)
    assert survey.stretches.length.tolist() == [100, 897]
    assert survey.left_out[-1] == "1 sample in stretches too short to use"


def test_missing_control_drops_its_sample(henon):
    u = np.where(np.arange(1000) == 40, np.nan, henon[::-1, 0])
    assert cleaned(henon, u=u)[0].runs[0].dropped.tolist() == [40]


def test_precisely_the_spikes_are_dropped_neighbours_included(noisy_lorenz):
    x, spikes = noisy_lorenz.copy(), [50, 1200, 1203, 3000, 3001]
    x[spikes, [0, 1, 1, 2, 2]] += [2, 30, -8, 500, 500]
    assert cleaned(x, 0.01)[0].runs[0].dropped.tolist() == spikes


def test_heavy_tailed_noise_is_not_taken_for_spikes():
    noise = 0.02 * np.random.default_rng(0).standard_t(3, 5000)
    assert len(cleaned(np.sin(0.02 * np.arange(5000)) + noise, 0.02)[0].runs[0].spikes) <= 1


def test_plain_algorithm_sees_a_map_with_its_spikes(henon):
    x = henon.copy()
    x[500] = 50
    assert cleaned(x)[1].left_out == ["1 isolated spike"]
    assert cleaned(x, plain=True)[1].left_out == []


@pytest.mark.parametrize("period", [2, 3, 4])
def test_cycle_is_not_taken_for_spikes(period):
    length = 512 * period - 10
    x = np.arange(length) % period + np.random.default_rng(0).normal(0, 1e-3, length)
    assert cleaned(x)[1].left_out == []


def test_coin_flips_are_not_taken_for_spikes():
    assert cleaned(np.random.default_rng(0).random((500, 2)) > 0.5)[1].left_out == []


def test_kink_from_a_pulse_of_the_input_is_not_taken_for_a_spike():
    t, pulse = np.arange(1000) * 0.01, np.arange(1000) == 500
    x = np.sin(t) + 0.5 * pulse
    assert cleaned(x, 0.01, u=np.cos(t))[1].left_out == ["1 isolated spike"]
    assert cleaned(x, 0.01, u=pulse)[1].left_out == []


def test_survey_in_small_chunks_matches_numpy_under_a_large_offset(henon, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_VALUES", 64)
    x = np.c_[henon + 1e9, henon[:, 0] + 1e9, np.ones(1000)]
    x[[15, 16, 700], 1] = np.nan
    record, survey = cleaned(x, plain=True)
    kept = np.delete(x, [15, 16, 700], axis=0)
    assert record.runs[0].dropped.tolist() == [15, 16, 700]
    assert survey.deviation == pytest.approx(kept.std(0))
    assert survey.scale == pytest.approx(np.sqrt((kept**2).mean(0)))
    assert survey.redundant == {2, 3}


@pytest.mark.parametrize("level", [1e-4, 0.01, 0.3])
def test_noise_level_is_read_from_the_record(lorenz, level):
    record, survey = cleaned(noisy(lorenz, level), 0.01)
    # Over 30 records the worst of the three levels was misjudged by up to 5%.
    assert noise_level(record, survey.stretches) == pytest.approx(level * lorenz.std(0), rel=0.08)


@pytest.mark.parametrize("share", [0.02, 0.2])
def test_band_ends_just_above_the_frequency_of_a_sine(share):
    record, survey = cleaned(noisy(np.sin(np.pi * share * np.arange(4000)), 0.01), 1)
    band = bandwidth(record, survey.stretches, noise_level(record, survey.stretches))
    assert share <= band <= 1.4 * share
