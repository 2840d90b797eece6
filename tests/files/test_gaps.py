"""What stands for no reading, and what only looks as if it did."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfilter._files import ReadOptions, read_frame, write_with_columns

FORMS = Path(__file__).parent / "forms"
TIME = np.arange(200)
LOST = (TIME == 7) | ((TIME >= 60) & (TIME < 130))


def noisy(level, spread, seed=0):
    return (level + spread * np.random.default_rng(seed).normal(size=200)).round(3)


def table(**columns):
    return pd.DataFrame({"time": TIME, **columns})


def test_a_glucose_export_keeps_its_details_and_cleans_only_its_readings(read, tmp_path):
    recording = read((FORMS / "glucose_export.csv").read_bytes())
    assert recording.columns == ["Glucose Value (mg/dL)"] and recording.values.shape == (120, 1)
    assert recording.values[0, 0] == 130 and np.isnan(recording.values).sum() == 19 and len(recording.tracks) == 1
    assert "first 8 rows" in recording.understood()["time"] and "High in" in recording.understood()["gaps"]
    write_with_columns(tmp_path / "out.csv", recording, {"copy": recording.values[:, 0]})
    written = pd.read_csv(tmp_path / "out.csv")
    assert len(written) == 128 and written["copy"][:9].fillna(0).tolist() == [0] * 8 + [130]


def test_rows_with_no_time_are_set_aside_only_at_the_ends_of_a_file(read):
    frame = table(x=noisy(5, 1)).astype(object)
    frame.loc[:1, ["time", "x"]] = [[None, "firmware 2.1"], [None, 240]]
    assert read(frame, ["x"], "time").values.max() < 10
    with pytest.raises(ValueError, match=r"row 1: .*time is missing"):
        read_frame(frame.assign(x=1.0), ["x"], ["time"], None, ReadOptions(), True)
    frame.loc[50, "time"] = None
    with pytest.raises(ValueError, match=r"line 52: .*time is missing"):
        read(frame)


@pytest.mark.parametrize("word", ["LO", "unavailable", "<40", "> 22.2", "Niedrig", "---", "sensor fault"])
@pytest.mark.parametrize("rows", [LOST, TIME < 30, TIME >= 170], ids=["inside", "first", "last"])
def test_a_word_in_place_of_readings_is_a_reported_gap(read, word, rows):
    recording = read(table(x=np.where(rows, word, noisy(90, 5))))
    assert np.isnan(recording.values[:, 0]).tolist() == rows.tolist()
    assert recording.understood()["gaps"] == f"{word} in x ({rows.sum()} rows)"


@pytest.mark.parametrize(("word", "count"), [("oops", 2), ("1O.5", 20), ("on", 150)])
def test_a_slip_or_a_column_of_text_is_refused(read, word, count):
    with pytest.raises(ValueError, match=f"line 22: .*{word}.*--missing"):
        read(table(x=np.where((TIME >= 20) & (20 + count > TIME), word, noisy(90, 5))), ["x"])


@pytest.mark.parametrize(("code", "level", "spread"), [(-200, 700, 200), (-127, 3, 4), (-1, 3.5, 0.1), (-1, 80, 5)])
def test_a_negative_whole_number_apart_from_lively_readings_is_a_code(read, code, level, spread):
    frame = table(x=np.where(LOST, code, noisy(level, spread)))
    assert np.isnan(read(frame).values[:, 0]).tolist() == LOST.tolist()
    assert not np.isnan(read(frame, missing=[]).values).any()


def test_a_code_that_one_column_proves_is_known_in_the_others(read):
    frame = table(a=np.where(LOST, -200, noisy(3, 1)), b=np.where(TIME == 9, -200, noisy(3, 1)), c=-200)
    assert np.isnan(read(frame).values).sum(0).tolist() == [LOST.sum(), 1, 200]
    assert not np.isnan(read(frame, ["b"]).values).any()


REAL = {
    "a machine at rest": {name: np.where(LOST, 0, noisy(9, 0.1, seed)) for seed, name in enumerate("abc")},
    "and its status": {"power": np.where(LOST, 0, noisy(900, 5)), "status": 1 - LOST},
    "a switch": {"x": np.where(LOST, -1, 1), "y": np.where(LOST, -500, 500)},
    "a frost in whole degrees": {"x": np.maximum(noisy(6, 4).round(), -1)},
    "clipping": {"x": np.maximum(300 * np.sin(TIME / 9), -200).round(1)},
    "no course at a halt": {"speed": np.maximum(np.sin(TIME / 20), 0).round(2), "fix": 3},
    "dry spells of good quality": {"rain": np.where(LOST, noisy(1, 0.3), 0), "quality": 1 + LOST},
    "a zero under a sound verdict": {"x": np.where(LOST, 0, noisy(9, 0.1)), "valid": TIME != 3},
}


@pytest.mark.parametrize("columns", REAL.values(), ids=REAL)
def test_real_readings_stay(read, columns):
    assert not np.isnan(read(table(**columns)).values).any()


@settings(max_examples=40)
@given(seed=st.integers(0, 9999), step=st.sampled_from([0.1, 1, 10]), level=st.sampled_from([-300, -20, 0, 5]))
def test_a_coarse_walk_has_no_gaps(seed, step, level):
    walk = level + step * np.random.default_rng(seed).normal(size=(300, 2)).cumsum(0).round()
    frame = pd.DataFrame(walk, columns=["x", "lat"])
    assert not np.isnan(read_frame(frame, None, [], None, ReadOptions(), False).values).any()


def test_an_eye_tracker(read):
    content = (FORMS / "eye_tracker_lost.tsv").read_bytes()
    assert np.isnan(read(content).values).sum(0).tolist() == [70] * 12 + [74] * 12
    assert np.isnan(read(content, ["RGazePos3dx"]).values).sum() == 74


@pytest.mark.parametrize(
    "witness",
    [
        {"LeftValidity": 4 * LOST},
        {"gaze valid": np.where(LOST, "Invalid", "Valid")},
        {"confidence": np.where(LOST, 0, noisy(0.9, 0.02))},
        {"pupil_mm": np.where(LOST, 0, noisy(3, 0.02))},
        {"u": np.where(LOST, -1, noisy(0.5, 0.01)), "v": np.where(LOST, -1, noisy(0.4, 0.01))},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_zeros_are_lost_samples_if_something_shows_it(read, witness):
    recording = read(table(x=np.where(LOST, 0, noisy(500, 3)), trigger=1.5 * LOST, **witness))
    assert np.isnan(recording.values[:, 0]).tolist() == LOST.tolist() and not np.isnan(recording.values[:, 1]).any()
    assert f"{next(iter(witness))} shows a loss (71 rows)" in recording.understood()["gaps"]
