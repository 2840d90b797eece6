import csv
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchfilter as tf
from experiments.denoise import against_the_recipe, errors
from experiments.recordings import NOISE, SCENARIOS, recording
from experiments.signals import KINDS, signal
from experiments.uwb import RECORDINGS
from torchfilter._tool.cli import main
from torchfilter._tool.denoising import denoiser

NAMED = ["--time", "time_s", "--columns", "range_m"]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def frame():
    return recording(rows=500)


def denoise(frame, *flags):
    frame.to_csv("in.csv", index=False)
    assert main(["denoise", "in.csv", *flags]) == 0
    return pd.read_csv("in_clean.csv")


def test_the_main_job(frame, capsys):
    cleaned = denoise(frame, *NAMED, "--plot", "clean.png")
    added = ["range_m_estimate", "range_m_std", "range_m_weight"]
    assert list(cleaned) == [*frame, *added]
    for before, after in zip(
        *(Path(name).read_text().splitlines() for name in ("in.csv", "in_clean.csv")), strict=True
    ):
        assert after.startswith(before + ",")
    error, miss = cleaned.range_m_estimate - frame.true_range_m, (frame.range_m - frame.true_range_m).abs()
    assert error.std() < 0.4 * NOISE and (error.abs() < 2 * cleaned.range_m_std).mean() > 0.9
    assert (cleaned.range_m_weight[miss > 10 * NOISE] < 0.1).all() and (
        cleaned.range_m_weight[miss < 2 * NOISE] > 0.6
    ).all()
    assert cleaned.range_m_weight.isna().equals(frame.range_m.isna())
    printed = capsys.readouterr()
    assert f"{(cleaned.range_m_weight < 0.3).sum()} outliers" in printed.out and "learning" in printed.err
    assert Path("clean.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.exhaustive
def test_the_real_ranges(data, tmp_path):
    names = [f"range_{anchor}_m" for anchor in range(1, 5)]
    assert np.mean([errors(data / "uwb" / f"{name}.csv", tmp_path, names)["--causal"] for name in RECORDINGS]) <= 0.19


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_long_bursts_gaps_and_jumps(scenario, tmp_path):
    SCENARIOS[scenario](5).to_csv("in.csv", index=False)
    scores = errors(Path("in.csv"), tmp_path, ["range_m"])
    assert scores["smoothed"] < 0.1
    # A causal filter can only guess, from the rest of the file, whether a shift will last.
    assert scores["--causal"] < (1 if scenario == "lasting jumps" else 0.1) * scores["readings"]


def test_units_offsets_order_and_other_columns_change_nothing(frame):
    expected = denoise(frame, *NAMED)
    changed = frame.assign(range_m=frame.range_m * 1000 + 5e6, time_s=frame.time_s * 1000 + 1e9, wild=frame.range_m)
    changed.loc[100, "wild"] = 1e300
    result = denoise(changed.sample(frac=1, random_state=0), *NAMED, "wild").sort_values("time_s")
    np.testing.assert_allclose((result.range_m_estimate - 5e6) / 1000, expected.range_m_estimate, atol=1e-4)
    np.testing.assert_allclose(result.range_m_std / 1000, expected.range_m_std, rtol=1e-2)
    np.testing.assert_allclose(result.wild_estimate, expected.range_m_estimate, atol=0.03)


def test_a_saved_model_is_causal_and_keeps_tracks_apart(frame):
    whole = denoise(frame, *NAMED, "--causal", "--save-model", "model.json").range_m_estimate
    flags = "--time", "time_s", "--causal", "--model", "model.json"
    np.testing.assert_allclose(denoise(frame[:200], *flags).range_m_estimate, whole[:200])
    others = frame.assign(tag="b", range_m=-frame.range_m), frame[:3].assign(tag="c", range_m=np.nan)
    result = denoise(pd.concat([frame.assign(tag="a"), *others]).sort_values("time_s"), *flags, "--group", "tag")
    np.testing.assert_allclose(result.range_m_estimate[result.tag == "a"], whole)
    np.testing.assert_allclose(result.range_m_estimate[result.tag == "b"], -whole)
    assert result.range_m_estimate[result.tag == "c"].isna().all()


@pytest.mark.parametrize("rows", [[0], [0, 1, 2], [1], [-1], [-3, -2, -1]])
def test_outliers_at_the_ends(frame, rows):
    frame.iloc[rows, 1] = 90.0
    assert (denoise(frame, *NAMED).range_m_estimate - frame.true_range_m).abs().max() < 0.3


@pytest.mark.parametrize("flags", [[], ["--causal"]])
def test_an_overload_code_as_the_first_reading(frame, flags):
    frame.iloc[0, 1] = 9.9e37
    errors = (denoise(frame, *NAMED, *flags).range_m_estimate - frame.true_range_m).abs()
    assert errors[10 if flags else 0 :].max() < 0.3


def test_it_chooses_columns_and_copes_with_odd_ones(frame, capsys):
    odd = {
        "constant": 7.0,
        "rounded": frame.true_range_m.round(),
        "line": frame.time_s * 2,
        "switch": frame.time_s // 30,
    }
    frame = frame[["time_s"]].assign(id=range(500), name="x", **odd)
    frame.loc[50, "time_s"] = frame.time_s[49]
    cleaned = denoise(frame)
    assert (
        "time: time_s" in (printed := capsys.readouterr().out)
        and "columns: constant, rounded, line, switch (" in printed
    )
    for name, tolerance in {"constant": 0, "rounded": 0.8, "line": 0.21, "switch": 0.01}.items():
        np.testing.assert_allclose(cleaned[f"{name}_estimate"], frame[name], atol=tolerance)
        assert np.isfinite(cleaned[f"{name}_std"]).all()


def test_the_files_dialect_is_kept_and_text_stays_text(frame):
    frame = frame.assign(**{"=note": ["=1+1", "@x", "-2+3", "-4", "é"] * 100})
    frame.to_csv("in.csv", sep=";", decimal=",", index=False, encoding="cp1252")
    assert main(["denoise", "in.csv", *NAMED]) == 0
    rows = list(csv.reader(Path("in_clean.csv").read_text("cp1252").splitlines(), delimiter=";"))
    assert [row[3] for row in rows[:6]] == ["'=note", "'=1+1", "'@x", "'-2+3", "-4", "é"] and "," in rows[2][4]


def test_a_failure_leaves_the_old_output(frame, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    frame.to_csv("in.csv", index=False)
    Path("in_clean.csv").write_text("old")
    monkeypatch.setattr(denoiser, "plot_cleaned", full_disk)
    assert main(["denoise", "in.csv", *NAMED, "--plot", "clean.png"]) == 1
    assert Path("in_clean.csv").read_text() == "old" and len(list(Path().iterdir())) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "error: absent.csv: "),
        ("in.csv --columns speed", "no column 'speed'"),
        ("in.csv --columns few", "too few readings"),
        ("in.csv --columns range_m RANGE_M", "named twice"),
        ("in.csv --output in.csv", "overwrite the input"),
        ("in.csv --output link.csv", "overwrite the input"),
        ("in.csv --output nowhere/out.csv", "--output"),
        ("in.csv --plot clean.doc", "--plot"),
        ("in.csv --longest-burst 0", "--longest-burst"),
        ("in.csv --model in.csv", "not a model"),
        ("in.csv --model future.json", "upgrade"),
    ],
)
def test_a_mistake_gets_one_line(frame, arguments, message, capsys):
    frame.assign(few=frame.range_m[:3]).to_csv("in.csv", index=False)
    # A symbolic link needs a privilege on Windows.
    (os.link if os.name == "nt" else os.symlink)("in.csv", "link.csv")
    Path("future.json").write_text(json.dumps({"torchfilter_denoise_format": 4}))
    assert main(["denoise", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("in_clean.csv").exists()


@pytest.mark.exhaustive
def test_it_beats_a_hampel_filter_and_a_spline():
    shares, coverages = np.array([against_the_recipe(kind, 200, 1200) for kind in KINDS]).T
    assert np.exp(np.log(shares).mean()) <= 0.5 and shares.max() <= 1.1 and 0.9 <= coverages.mean() <= 0.99


def test_a_daily_cycle_is_found_and_carried_across_a_gap(capsys):
    hours = np.arange(24 * 20)
    truth = np.sin(hours / 24 * 2 * np.pi)
    frame = pd.DataFrame(
        {
            "date": pd.date_range("2025", periods=len(hours), freq="h"),
            "air": truth + np.random.default_rng(0).normal(0, 0.1, len(hours)),
        }
    )
    frame.loc[200:260, "air"] = np.nan
    for flags in ([], ["--period", "86400"], ["--causal"]):
        assert (denoise(frame, *flags).air_estimate - truth)[100:].abs().max() < 0.1
        assert "cycles of period 86" in capsys.readouterr().out
    assert (denoise(frame, "--period", "0").air_estimate - truth).abs().max() > 0.5


@pytest.mark.parametrize(("turn", "low"), [(360, 0), (360, -180), (2 * np.pi, -np.pi)])
def test_a_heading_that_wraps(turn, low, capsys):
    truth = turn * (np.arange(600) / 150 + 0.1 * np.sin(np.arange(600) / 40))
    readings = truth + turn * (np.random.default_rng(0).normal(0, 0.01, 600) + 0.5 * (np.arange(600) % 47 == 9))
    frame = pd.DataFrame({"heading": (readings - low) % turn + low})
    denoise(frame)
    assert "--angles" in capsys.readouterr().err
    estimate = denoise(frame, "--angles", "heading", "--save-model", "model.json").heading_estimate
    assert estimate.between(low, low + turn).all() and np.abs(((estimate - truth) / turn + 0.5) % 1 - 0.5).max() < 0.015
    np.testing.assert_allclose(denoise(frame, "--model", "model.json").heading_estimate, estimate)


def test_a_saved_model_warns_of_times_in_other_units(frame, capsys):
    denoise(frame, *NAMED, "--save-model", "model.json")
    denoise(frame.assign(time_s=frame.time_s / 86400), "--model", "model.json")
    assert "other units" in capsys.readouterr().err


def test_long_columns_are_cleaned_in_stretches_without_seams(monkeypatch):
    frame = signal("steps", 0, 3000)
    whole = tf.denoise(frame, columns="reading")
    monkeypatch.setattr("torchfilter._tool.denoising.series._STRETCH", 300)
    pd.testing.assert_frame_equal(tf.denoise(frame, columns="reading"), whole, atol=0.01)


def test_the_function_returns_what_it_was_given(frame):
    expected = denoise(frame, *NAMED)
    shuffled = frame.sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(tf.denoise(shuffled, "time_s", columns=["range_m"]).sort_index(), expected)
    series = frame.range_m.set_axis(pd.Timestamp("2025", tz="CET") + pd.to_timedelta(frame.time_s, "s"))
    pd.testing.assert_series_equal(
        tf.denoise(series), expected.range_m_estimate.set_axis(series.index).rename("range_m"), atol=1e-4
    )
    array = np.ma.masked_invalid(frame.range_m.to_numpy(np.float32))
    for data in (array, torch.tensor(array.filled(np.nan))[:, None]):
        result = tf.denoise(data, frame.time_s.to_numpy())
        assert result.shape == data.shape and result.dtype == data.dtype
        np.testing.assert_allclose(np.ravel(result), expected.range_m_estimate, atol=1e-3)
    with pytest.warns(RuntimeWarning, match="-9999"):
        assert tf.denoise(frame.range_m.fillna(-9999)).min() > -20
