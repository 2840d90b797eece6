"""What really happened must survive, and what was removed must show."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import torchfilter as tf
from experiments.recordings import recording
from torchfilter._tool.cli import main
from torchfilter._tool.denoising.bursts import held_shifts
from torchfilter._tool.denoising.series import Series
from torchfilter._tool.plotting import draw

ROWS = np.arange(900)
STORED = Path(__file__).parents[1] / "stored"


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(0, size, len(ROWS))


def cleaned(values, **keywords):
    table = tf.denoise(pd.DataFrame({"x": values}), **{"period": 0} | keywords)
    return table.x_estimate.to_numpy(), table.x_std.to_numpy(), table.x_weight.to_numpy()


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


EVENTS = {
    "heartbeats": 2 * np.exp(-0.5 * ((ROWS % 130 - 60) / 2.5) ** 2),
    "one narrow line": 30 * np.exp(-0.5 * ((ROWS - 400.3) / 1.5) ** 2),
    "a burn": np.interp(ROWS, [500, 504, 530, 550], [0, 4, 3.5, 0]),
    "a heater's runs": 5.0 * (ROWS % 150 // 20 == 3),
    "random bits": np.random.default_rng(1).integers(0, 2, 90).repeat(10) * 1.0,
    "random setpoints": np.random.default_rng(2).uniform(0, 5, 45).repeat(20),
    "one run of a heater": 5.0 * (ROWS // 40 == 9),
    "appliances on a drifting load": np.sin(ROWS / 200)
    + (ROWS % 100 // 15 == 3) * np.repeat([2, 9, 4, 20, 3, 12, 30, 6, 2.5], 100),
    "a steep burn on a drift": np.sin(ROWS / 90) + np.interp(ROWS, [500, 503, 550, 553], [0, 8, 7, 0]),
    "a beep on a drift": np.sin(ROWS / 90) + 5 * np.cos(2.0 * ROWS) * (ROWS // 30 == 14),
    "a quake": 9 * np.cos(2.3 * ROWS) * np.exp(-abs(ROWS - 300) / 25) * (ROWS >= 300),
}


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("name", EVENTS)
def test_events_are_kept(name, causal):
    truth = EVENTS[name]
    estimate, _, weight = cleaned(truth + noise(0.02), causal=causal, period=None if name == "a quake" else 0)
    assert np.ptp(estimate) > 0.9 * np.ptp(truth) and (weight < 0.3).sum() <= 2 * causal
    assert causal or rms(estimate - truth) < 0.02


@pytest.mark.parametrize(
    "name", ["heartbeats", "a burn", "a heater's runs", "a quake", "appliances on a drifting load"]
)
def test_events_are_kept_among_spikes(name):
    truth, spikes = EVENTS[name], (ROWS % 37 == 20) & (abs(np.gradient(np.gradient(EVENTS[name]))) < 0.005)
    readings = truth + noise(0.02) + spikes * np.sign(noise(1, 1)) * (3 + abs(noise(3, 2)))
    estimate, _, weight = cleaned(readings, period=None if name == "a quake" else 0)
    assert (weight[spikes] < 0.3).all() and rms(estimate - truth) < 0.1 * truth.std()


@pytest.mark.parametrize("causal", [False, True])
def test_a_quake_that_is_white_noise_is_kept_for_it_dies_away(causal):
    truth, hidden = noise(4, 1) * np.exp(-abs(ROWS - 300) / 30) * (ROWS >= 300), ROWS % 7 == 3
    estimate, std, _ = cleaned(np.where(hidden, np.nan, truth + noise(0.05)), causal=causal)
    assert rms((estimate - truth)[~hidden]) < 0.1 * truth.std()
    assert (abs(estimate - truth) < 2 * std)[hidden & (ROWS // 100 == 3)].mean() > 0.7


@pytest.mark.parametrize("seed", range(3))
def test_a_ragged_peak_in_low_counts_is_kept(seed):
    rows = np.arange(2000)
    counts = np.random.default_rng(seed).poisson(0.3 + 30 * np.exp(-0.5 * ((rows - 900) / 2) ** 2))
    assert cleaned(counts)[0].max() > 0.9 * counts.max()


@pytest.mark.parametrize("name", ["after a blip", "in proportion", "warming up"])
def test_a_changing_noise_is_no_tremor(name):
    truth = np.exp(2 * np.sin(ROWS / 50)) if name == "in proportion" else np.sin(ROWS / 300)
    blip = 0.3 * (ROWS >= 600) + 0.3 * np.exp(-(((ROWS - 200) / 25) ** 2))
    sizes = 0.01 + {"after a blip": blip, "in proportion": 0.2 * truth, "warming up": 0.3 * np.exp(-ROWS / 150)}[name]
    assert rms(cleaned(truth + noise(sizes))[0] - truth) < 0.5 * rms(sizes)


@pytest.mark.parametrize("name", ["a beat", "a ring"])
def test_a_few_spikes_do_not_cost_a_short_column_its_event(name):
    rows = np.arange(-75, 75)
    beat, ring = np.interp(rows, [-3, -2, 0, 2, 4], [0, -1, 5, -2, 0]), 5 * np.exp(-abs(rows) / 4) * np.cos(1.3 * rows)
    truth = 0.3 * np.sin(rows / 20) + (beat if name == "a beat" else ring * (rows >= 0))
    assert abs(cleaned(truth + noise(0.05)[:150] + 3 * (abs(rows) == 55), period=None)[0] - truth).max() < 0.5


def test_a_few_spikes_betray_the_sensor_of_a_short_column():
    truth = np.cumsum(noise(1, 2))[:200]
    faulty = np.isin(ROWS, [20, 75, 101, 180, *range(40, 46), *range(130, 136)])
    readings = truth + (faulty * np.sign(noise(1, 5)) * (20 + abs(noise(20, 6))))[:200]
    assert rms(cleaned(readings)[0] - truth) < 1


def test_narrow_peaks_are_kept_among_spikes():
    centres = np.arange(50.3, 850, 111)
    truth = sum(np.exp(-0.5 * ((ROWS - centre) / 1.6) ** 2) * (4 + centre / 200) for centre in centres)
    spikes = (ROWS % 37 == 30) * np.sign(noise(1, 1)) * (3 + abs(noise(3, 2)))
    assert rms(cleaned(truth + noise(0.05) + spikes)[0] - truth) < 0.1 * truth.std()


@pytest.mark.parametrize(("wet_share", "length", "stray"), [(0.03, 3, 0), (0.2, 3, 0), (0.1, 3, -0.1), (0.03, 12, 0)])
def test_showers_are_the_signal(wet_share, length, stray):
    random = np.random.default_rng(3)
    is_wet = np.convolve(random.random(len(ROWS)) < wet_share / 2, np.ones(length), "same") > 0
    rain = is_wet * random.exponential(5, len(ROWS)).round(1) + stray * (ROWS == 5)
    estimate, _, weight = cleaned(rain)
    assert (weight > 0.3).all() and rms(estimate - rain) < 0.1 * rain.std()


def test_coarse_readings_that_flicker_still_lose_their_spikes():
    spikes = ROWS % 97 == 50
    estimate, _, weight = cleaned(np.where(spikes, 85, np.round(20.3 + noise(0.3)).clip(20)))
    assert (weight[spikes] < 0.3).all() and abs(estimate - 20.3).max() < 0.2


@pytest.mark.filterwarnings("ignore:.*outliers in")
def test_garbage_is_removed_though_no_lone_spike_betrays_the_sensor():
    truth = 22 + np.sin(ROWS / 90)
    assert abs(cleaned(truth + noise(np.where(ROWS // 30 == 14, 500, 0.05)))[0] - truth).max() < 0.1


def test_a_peak_is_no_overload_code_however_tall():
    truth = 1e9 * np.exp(-0.5 * ((np.arange(6000) - 3000.3) / 2) ** 2)
    readings = truth + np.random.default_rng(0).normal(size=len(truth))
    readings[700:705] = 3e8
    assert abs(cleaned(readings)[0] - truth).max() < 5


@pytest.mark.filterwarnings("ignore:.*for gaps")
@pytest.mark.parametrize("code", [1e6, 1e7, 2.0**32 - 1, -(2.0**31)])
def test_an_overload_code_that_lasts_is_no_part_of_the_signal(code):
    truth = np.sin(ROWS / 60)
    assert rms(cleaned(np.where(ROWS // 15 == 30, code, truth + noise(0.05)))[0] - truth) < 0.02


def test_a_level_that_is_held_for_long_is_real_however_far_away():
    pressure = np.where(ROWS > 650, 760, 1e-6 + noise(1e-8))
    assert abs(cleaned(pressure)[0] - pressure).max() < 1e-3


def test_a_huge_step_does_not_flatten_the_rest():
    truth = np.sin(ROWS / 60) + 1e7 * (ROWS > 400)
    assert rms(cleaned(truth + noise(0.05))[0] - truth) < 0.02


def test_a_model_that_is_learned_anew_keeps_its_flags(tmp_path):
    spikes = 40.0 * (ROWS % 45 == 20)
    heading = (350 + ROWS / 20 + noise(0.5) + spikes) % 360
    cleaned(1e-7 * heading, keep_outliers=True, angles=True, save_model=tmp_path / "model.json")
    before = json.loads((tmp_path / "model.json").read_text())["columns"]["x"][""]
    with pytest.warns(RuntimeWarning, match="far smaller range"):
        weight = cleaned(np.radians(heading), model=tmp_path / "model.json", period=None, save_model=tmp_path / "b")[2]
    after = json.loads((tmp_path / "b").read_text())["columns"]["x"][""]
    assert weight.min() > 0.999 and after["turn"] == before["turn"] > 0 and after["scale"] > 1e3 * before["scale"]


@pytest.mark.filterwarnings("ignore:.*outliers in")
@pytest.mark.parametrize("factor", [1e-3, 10, 1e3])
def test_a_model_in_other_units_gets_a_warning(factor, tmp_path):
    cleaned(readings := np.sin(ROWS / 50) + noise(0.1), save_model=tmp_path / "model.json")
    with pytest.warns(
        RuntimeWarning, match=f"readings {1 / factor:.2g} times the size.* other units".replace("+", r"\+")
    ):
        cleaned(factor * readings, model=tmp_path / "model.json", period=None)


@pytest.mark.parametrize("constant", [0.0, 5.0])
def test_the_model_of_a_constant_is_not_forced_on_a_signal(constant, tmp_path):
    cleaned(constant + 0 * ROWS, save_model=tmp_path / "model.json")
    with pytest.warns(RuntimeWarning, match="far smaller range"):
        estimate = cleaned(np.sin(ROWS / 50) + noise(0.1), model=tmp_path / "model.json", period=None)[0]
    assert rms(estimate - np.sin(ROWS / 50)) < 0.03


def test_a_rough_signals_plateau_is_no_burst():
    truth = np.cumsum(noise(1, 4))
    truth[400:440] = truth[400:440].max() + 9
    spikes = (ROWS % 41 == 7) * np.sign(noise(1, 1)) * (30 + abs(noise(30, 2)))
    assert rms((cleaned(truth + noise(0.02) + spikes)[0] - truth)[400:440]) < 1


def test_a_saved_model_follows_an_event_that_it_never_saw(tmp_path):
    cleaned(noise(0.02) + 3.0 * (ROWS % 41 == 5), save_model=tmp_path / "quiet.json")
    truth = 20 * np.exp(-0.5 * ((ROWS - 400) / 30) ** 2)
    for causal in (False, True):
        estimate = cleaned(truth + noise(0.02, 1), model=tmp_path / "quiet.json", causal=causal, period=None)[0]
        assert rms(estimate - truth) < 0.03 * truth.std()


def test_a_noise_that_grows_is_noise():
    truth, late = np.sin(ROWS / 50), ROWS >= 630
    estimate, std, weight = cleaned(truth + noise(np.where(late, 0.3, 0.01)))
    assert rms((estimate - truth)[late]) < 0.15 and (abs(estimate - truth) < 2 * std)[late].mean() > 0.85
    assert std[late].mean() > 3 * std[~late].mean() and (weight > 0.3).all()


def test_a_long_constant_stretch_does_not_make_the_rest_faulty():
    truth = np.where(ROWS < 600, 0.0, np.sin((ROWS - 600) / 15))
    estimate, _, weight = cleaned(truth + noise(0.05) * (ROWS >= 600))
    assert (weight > 0.3).all() and abs(estimate[:580]).max() < 1e-3 and rms((estimate - truth)[600:]) < 0.035


@pytest.mark.parametrize("step", [0.6, 5.0])
def test_sessions_far_apart_have_their_own_levels(step):
    truth = step * (ROWS >= 450)
    estimate = cleaned(truth + noise(0.2), time=ROWS + 1000 * (ROWS >= 450))[0]
    assert abs(estimate - truth).max() < 0.05


@pytest.mark.filterwarnings("ignore:.*outliers in")
def test_a_burst_on_a_quick_cycle_is_removed():
    truth, faults = np.sin(ROWS * np.pi / 6), 3.0 * (ROWS // 25 == 12) - 6.0 * (ROWS % 43 == 7)
    for causal in (False, True):
        assert abs(cleaned(truth + noise(0.1) + faults, period=12, causal=causal)[0] - truth)[50:].max() < 0.5


def test_hum_is_carried_across_missing_readings():
    truth, hidden = 0.3 * np.sin(2 * np.pi * ROWS / 4.17) + EVENTS["a burn"], ROWS % 11 == 3
    estimate = cleaned(np.where(hidden, np.nan, truth + noise(0.02)), period=None)[0]
    assert rms((estimate - truth)[hidden]) < 0.03


@pytest.mark.parametrize("name", ["ecg_holter", "power_washing_machine"])
def test_real_events_are_kept(data, name):
    table = tf.denoise(pd.read_csv(data / "signals" / f"{name}.csv")[:1200], "time", period=0)
    assert np.ptp(table.value_estimate) > 0.95 * np.ptp(table.value) and (table.value_weight > 0.3).all()


def test_a_real_quake_is_no_garbage(data):
    table = tf.denoise(pd.read_csv(data / "signals" / "seismogram_local_quake.csv"), "time", causal=True, period=0)
    assert np.ptp(table.value_estimate) > 0.95 * np.ptp(table.value)


@pytest.mark.filterwarnings("ignore:.*(outliers in|other units|for gaps)")
@given(st.integers(0, 1000), st.booleans())
def test_any_readings_get_finite_results_whatever_their_sign(seed, causal):
    random = np.random.default_rng(seed)
    values = np.where(random.random(60) < 0.2, np.nan, random.standard_cauchy(60) * 10.0 ** random.integers(-3, 4))
    frame = pd.DataFrame({"time_s": np.cumsum(0.1 * 10 ** random.normal(0, 0.3, 60) ** 3), "range_m": values})
    one, other = (
        tf.denoise(frame.assign(range_m=sign * values), "time_s", causal=causal, model=STORED / "denoise_1.json")
        for sign in (1, -1)
    )
    assert np.isfinite(one[["range_m_estimate", "range_m_std"]]).all(axis=None) and one.range_m_weight.max() <= 1
    np.testing.assert_allclose(one.range_m_estimate, -other.range_m_estimate, atol=1e-6 * np.nanmax(abs(values)))


@pytest.mark.filterwarnings("ignore:.*look at the --plot")
def test_a_causal_estimate_that_expects_bursts_sees_none_at_the_end_of_a_long_failure(tmp_path):
    truth, path = np.sin(ROWS / 200), tmp_path / "model.json"
    failures, spikes = ROWS % 300 // 40 == 2, 3 * (ROWS % 37 == 5)
    readings = [truth + noise(0.1, seed) + failures * noise(5, seed + 100) + spikes for seed in range(8)]
    cleaned(readings[0], save_model=path)
    content = json.loads(path.read_text())
    content["columns"]["x"][""]["patience"] = 20
    path.write_text(json.dumps(content))
    for each in readings:
        assert abs(cleaned(each, causal=True, model=path, period=None)[0] - truth).max() < 1


def test_a_shift_is_no_longer_held_once_the_filter_has_taken_its_jump_back():
    level, trusted = 50.0 * (ROWS == 101), (ROWS < 100) | (ROWS == 101) | (ROWS > 105)
    values = np.where(ROWS == 101, 50, noise(np.where(trusted, 1, 50)))
    readings, followed = (Series(x, ROWS * 1.0, 0 * ROWS, ROWS >= 0) for x in (values, level))
    np.testing.assert_allclose(held_shifts(readings, followed, trusted, 1.0, 20), level)


@pytest.mark.parametrize("causal", [False, True])
def test_rejection_can_be_turned_off(causal, tmp_path):
    spikes = 4.0 * (ROWS % 45 == 20) * (1 + ROWS / 900)
    readings = np.sin(ROWS / 60) + noise(0.05) + spikes
    assert cleaned(readings, causal=causal, save_model=tmp_path / "model.json")[0].max() < 1.2
    for keywords in ({}, {"model": tmp_path / "model.json", "period": None}):
        estimate, _, weight = cleaned(readings, causal=causal, keep_outliers=True, **keywords)
        assert abs(estimate - readings)[spikes > 0].max() < 0.2 and weight.min() > 0.999


def test_the_report_tells_where_the_longest_run_lies_and_warns_of_much(tmp_path, capsys):
    def run(burst, *flags):
        recording(rows=500, burst=burst).drop(columns="true_range_m").interpolate().to_csv(
            tmp_path / "in.csv", index=False
        )
        assert main(["denoise", str(tmp_path / "in.csv"), "--period", "0", *flags]) == 0
        return capsys.readouterr()

    few, many, kept = run(8), run(40), run(40, "--keep-outliers")
    assert "the longest run 8 at line 152 to 159 (time 15 to 15.7)" in few.out and "warning" not in few.err
    assert "warning: 'range_m' has" in many.err and "--keep-outliers" in many.err
    assert "; 0 outliers in 500 readings\n" in kept.out and "warning" not in kept.err


def test_the_plot_marks_readings_off_its_scale_and_keeps_brief_events():
    times, axis = np.arange(200_000.0), Figure().subplots()
    estimate = np.sin(times / 9000) + 5 * (times == 77_777)
    readings = estimate + 1e6 * (times == 123) - 1e6 * np.isin(times, [456, 789])
    draw(axis, times, [np.arange(len(times))], estimate, 0 * times + 0.1, readings, 1.0 * (abs(readings) < 10))
    lines = {line.get_label(): line for line in axis.lines}
    assert lines["above the scale"].get_xydata().tolist() == [[123, axis.get_ylim()[1]]]
    assert lines["below the scale"].get_xdata().tolist() == [456, 789]
    assert np.nanmax(lines["estimate"].get_ydata()) == estimate.max() < axis.get_ylim()[1] < 100


def test_each_series_of_a_long_table_has_its_own_model(tmp_path):
    wide = {"air": 20 + np.sin(ROWS / 40) + noise(0.1), "pressure": 1e5 + ROWS + noise(30, 1)}
    long = pd.DataFrame({"time": ROWS, **wide}).melt("time", var_name="sensor").sort_values("time")
    long = pd.concat([long, pd.DataFrame({"time": [5], "sensor": "door", "value": 1.0})], ignore_index=True)
    result = tf.denoise(long, "time", series="sensor", period=0, save_model=tmp_path / "model.json")
    for name, values in wide.items():
        np.testing.assert_allclose(result.value_estimate[result.sensor == name], cleaned(values)[0], rtol=1e-6)
    assert result.value_estimate[result.sensor == "door"].isna().all()
    again = tf.denoise(long, "time", series="sensor", model=tmp_path / "model.json")
    pd.testing.assert_frame_equal(again, result)
    with pytest.raises(ValueError, match="no model for 'value of wind'"):
        tf.denoise(long.replace("air", "wind"), "time", series="sensor", model=tmp_path / "model.json")


@pytest.mark.parametrize("damage", [{"noise": -1}, {"noise": "1"}, {"colour": 1}, {"frequency_3": 1}, {"jump": None}])
def test_a_damaged_model_is_refused(damage, tmp_path):
    content = json.loads((STORED / "denoise_3.json").read_text())
    content["columns"]["value"]["beat"]["numbers"] |= damage
    (tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match="damaged"):
        tf.denoise(pd.DataFrame({"value": ROWS}), model=tmp_path / "model.json")
