"""Long tables, and labels that part nothing."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfilter._files import ReadOptions, read_recording

FORMS = Path(__file__).parent / "forms"
NOISE = np.random.default_rng(0).normal(0, 0.1, 120).round(3)
ROW = np.arange(120)


def test_series_are_named_by_all_that_tells_them_apart(read):
    recording = read((FORMS / "influx_long.csv").read_bytes())
    assert recording.columns == ["_value"] and [len(rows) for rows in recording.tracks] == [30] * 6
    assert recording.series[::3] == ["co2_ppm, cellar", "co2_ppm, attic"]
    assert "_field + location" in recording.understood()["series"]


def test_a_misspelt_label_does_not_join_the_series(read):
    recording = read((FORMS / "influx_long.csv").read_text().replace("cellar", "Cellar", 1))
    assert sorted(map(len, recording.tracks)) == [1, 29, 30, 30, 30, 30, 30]


def test_entities_with_words_for_gaps(read):
    recording = read((FORMS / "home_assistant_history.csv").read_bytes())
    assert recording.series == ["sensor.shed_temperature", "sensor.shed_humidity", "sensor.freezer_power"]
    assert [len(rows) for rows in recording.tracks] == [40] * 3 and np.isnan(recording.values).sum() == 5


def test_a_series_of_words_has_no_readings(read):
    switch = "".join(f"switch.pump,{word},2024-03-05T10:0{k}:00.000Z\n" for k, word in enumerate(["on", "off"]))
    recording = read((FORMS / "home_assistant_history.csv").read_text() + switch + switch.replace("T10", "T11"))
    assert recording.series[-1] == "switch.pump" and np.isnan(recording.values[recording.tracks[-1]]).all()


@settings(max_examples=60)
@given(
    names=st.sampled_from([("_field", "zone"), ("what", "where"), ("variable", "sensor_id")]),
    order=st.sampled_from([[0, 1, "time"], [1, 0, "time"], ["time", 0, 1]]),
    staggered=st.booleans(),
    newest_first=st.booleans(),
)
def test_a_long_table_falls_into_its_series(tmp_path_factory, names, order, staggered, newest_first):
    places = ["7", "12"] if names[1] == "sensor_id" else ["north", "south"]
    levels = {(what, where): 50 * k + 10 * j for k, what in enumerate(["co2", "air"]) for j, where in enumerate(places)}
    rows = [
        (60 * step + staggered * rank, *key, level + NOISE[30 * rank + step])
        for rank, (key, level) in enumerate(levels.items())
        for step in range(30)
    ]
    frame = pd.DataFrame(rows, columns=["time", 0, 1, "value"]).sort_values(order, ascending=not newest_first)
    frame["time"] = pd.to_datetime(frame["time"], unit="s")
    frame.rename(columns=dict(enumerate(names))).to_csv(path := tmp_path_factory.mktemp("long") / "in", index=False)
    recording = read_recording(path, None, None, None, ReadOptions(), guess_time=True)
    found = {name: round(recording.values[rows].mean()) for name, rows in zip(recording.series, recording.tracks)}
    assert found == {", ".join(key): level for key, level in levels.items()}


def test_a_series_may_begin_far_down_the_file(read):
    frame = pd.DataFrame({"time": np.arange(5000), "metric": np.repeat(["a", "b"], 2500), "value": 1.5})
    assert read(frame).series == ["a", "b"]


def test_a_doubtful_time_is_found_within_the_series(read):
    recording = read(pd.DataFrame({"t": ROW // 3 * 0.5, "kind": [*"abc"] * 40, "value": NOISE + ROW % 3}))
    assert recording.time == "t" and recording.series == [*"abc"]


LABELS = {
    "activity": np.repeat(["sit", "walk", "run"], 40),
    "location": np.tile(np.repeat(["home", "work"], 30), 2),
    "zone": np.repeat(["CEST", "CET"], 60),
    "wind": np.random.default_rng(1).choice(["N", "SW", "calm"], 120),
    "sign": np.where(NOISE > 0, "up", "down"),
    "note": np.where(ROW == 50, "door", ""),
}


@pytest.mark.parametrize("name", LABELS)
@pytest.mark.parametrize("rows_per_time", [1, 2])
def test_a_label_on_one_signal_parts_nothing(read, name, rows_per_time):
    recording = read(pd.DataFrame({"time": ROW // rows_per_time, name: LABELS[name], "x": NOISE}))
    assert len(recording.tracks) == 1 and recording.series is None


def test_tracks_of_one_quantity_are_no_series(read):
    frame = pd.DataFrame({"time": ROW // 2, "trial": [*"ab"] * 60, "x": NOISE})
    assert len(read(frame).tracks) == 2 and read(frame).series is None
    assert read(frame.rename(columns={"trial": "entity"}), group="entity").series is None


def test_the_series_can_be_named_or_turned_off(read):
    frame = pd.DataFrame({"time": ROW, "field": [*"ab"] * 60, "lot": ROW // 40, "x": NOISE})
    assert read(frame, series=[]).series is None and len(read(frame, series=[]).tracks) == 1
    assert read(frame, series=["lot"]).series == [*"012"] and read(frame, series=["lot"]).columns == ["x"]
    assert read(frame, group="lot").series == [*"ababab"]


def test_a_code_is_judged_within_its_series(read):
    values = np.where(ROW == 9, 99, NOISE + np.where(ROW < 60, 5, 99))
    recording = read(pd.DataFrame({"time": ROW, "field": np.repeat([*"ab"], 60), "x": values}))
    assert np.flatnonzero(np.isnan(recording.values)).tolist() == [9]
