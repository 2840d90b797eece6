"""Local clocks, and the ways to write them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfilter._files import ReadOptions, read_frame

FORMS = Path(__file__).parent / "forms"
# A zone, and the hour in UTC at which its clocks changed.
CHANGES = [
    ("Europe/Berlin", "2023-10-29 01:00"),
    ("Europe/London", "2021-10-31 01:00"),
    ("America/Chicago", "2024-11-03 07:00"),
    ("Australia/Sydney", "2022-04-02 16:00"),
    ("America/Santiago", "2023-04-02 03:00"),
    ("Europe/Helsinki", "2024-03-31 01:00"),
]


def timed(stamps, name="time"):
    return f"{name};x\n" + "".join(f"{stamp};{k * 0.37 % 1:.2f}\n" for k, stamp in enumerate(stamps))


def steps(recording):
    (rows,) = recording.tracks
    assert rows.tolist() == sorted(rows)
    return set(np.diff(recording.times).round(6))


@pytest.mark.parametrize("name", ["summer_time_ends.csv", "zone_abbreviations.csv"])
def test_the_hour_that_comes_twice(read, name):
    assert steps(read((FORMS / name).read_bytes())) == {120}


@settings(max_examples=120)
@given(
    change=st.sampled_from(CHANGES),
    minutes=st.sampled_from([7, 15, 30, 60]),
    form=st.sampled_from(
        ["%F %T", "%d.%m.%Y|%H:%M", "%Y%m%d%H%M", "%F %T %Z", "%a %b %d %T %Z %Y", "%F %I:%M %p %Z", "%F %T %z %Z", ""]
    ),
    newest_first=st.booleans(),
)
def test_even_steps_stay_even_when_the_clocks_change(change, minutes, form, newest_first):
    zone, moment = change
    stamps = pd.date_range(pd.Timestamp(moment) - pd.Timedelta(hours=5), periods=80, freq=f"{minutes}min", tz="UTC")
    stamps = stamps.tz_convert(zone)[:: -1 if newest_first else 1]
    # Chile's zones have no letters; and one missing hourly row is as likely as a change.
    if ("Santiago" in zone and "%Z" in form) or ("Helsinki" in zone and minutes == 60 and "%Z" not in form):
        return
    form = form.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    parts = [stamps.strftime(each) for each in form.split("|")] if form else [stamps.tz_localize(None)]
    frame = pd.DataFrame({**dict(zip(["date", "clock"], parts)), "x": np.sin(np.arange(80))})
    recording = read_frame(frame, None, [], None, ReadOptions(), True)
    assert len(recording.tracks) == 1 and set(np.diff(recording.times)) == {60 * minutes * (-1 if newest_first else 1)}


def test_each_series_has_its_own_repeated_hour(read):
    stamps = pd.date_range("2023-10-28 22:00", periods=40, freq="10min", tz="UTC").tz_convert("Europe/Berlin")
    frame = pd.DataFrame({"time": stamps.tz_localize(None).repeat(2), "what": [*"ab"] * 40, "x": np.arange(80.0) % 7})
    recording = read(frame)
    assert [set(np.diff(recording.times[rows])) for rows in recording.tracks] == [{600}, {600}]


def test_other_jumps_of_an_hour_are_left(read):
    frame = pd.DataFrame({"time": pd.date_range("2023-06-07", periods=60, freq="10min"), "x": np.sin(np.arange(60))})
    copied, gapped = pd.concat([frame[:18], frame[12:]]), pd.concat([frame[:12], frame[18:]])
    assert np.ptp(read(copied).times) == np.ptp(read(gapped).times) == 59 * 600
    assert "out of order" in read(copied).understood()["time"] and "order" not in read(gapped).understood()["time"]


def test_zones_that_cannot_be_told_are_refused(read):
    with pytest.raises(ValueError, match=r"line 3.*zones QQT, QQST"):
        read(timed(["2023-10-29 01:00 QQT", "2023-10-29 02:00 QQST"]))


@pytest.mark.parametrize(
    ("names", "form"),
    [
        ("Date;Time", "%d/%m/%Y;%H.%M.%S"),
        ("Datum;Uhrzeit", "%d.%m.%y;%H.%M.%S"),
        ("Date;Time", "%d.%m.%Y;%H.%M"),
        ("Date;Time", "%Y-%m-%d;%H-%M-%S"),
        ("stamp", "%d/%m/%Y %H.%M.%S"),
        ("stamp", "%d.%m.%Y %H.%M"),
        ("stamp", "%Y-%m-%d_%H-%M-%S"),
        ("stamp", "%m/%d/%Y %H:%M"),
        ("stamp", "%m/%d/%Y\u00a0%I:%M\u202f%p"),
        ("DATE;TIME", "%y%m%d;%H%M%S"),
        ("date;utc", "%d%m%y;%H%M%S"),
        ("stamp", "%a %b %d %Y %H:%M:%S GMT+0200 (Central European Summer Time)"),
    ],
)
def test_a_clock_runs_on_through_midnight_and_shows_the_order_of_the_date(read, names, form):
    recording = read(timed(pd.date_range("2022-04-10 21:00", periods=40, freq="10min").strftime(form), names))
    assert steps(recording) == {600} and recording.columns == ["x"]


@pytest.mark.parametrize("name", "yh")
def test_a_reading_beside_whole_stamps_is_no_part_of_them(read, name):
    assert read(f"time,{name}\n" + "".join(f"2031-03-14 10:{k:02},{k % 7}.5\n" for k in range(30))).columns == [name]


def test_a_spreadsheet_s_day_number_and_a_clock(read):
    assert steps(read(timed((f"{45_000 + k // 24};{k % 24}:00" for k in range(20, 60)), "date;clock"))) == {3600}


def test_a_time_with_its_unit(read):
    assert steps(read(timed(f"{k / 4} s" for k in range(20)))) == {0.25}


def test_a_dotted_clock_is_told_from_a_dotted_date(read):
    assert steps(read(timed(f"10.11.{second:02}" for second in range(1, 30)))) == {1}
    assert steps(read(timed(f"{day:02}.11.10" for day in range(1, 24)))) == {86_400}


@pytest.mark.parametrize(
    "spell",
    [
        lambda x: f"{x.days * 24 + x.seconds // 3600}:{x.seconds // 60 % 60:02}:00",
        lambda x: f"{x.seconds // 3600}:{x.seconds // 60 % 60:02}:00",
        lambda x: str(x.to_pytimedelta()),
        str,
    ],
)
def test_an_elapsed_time_passes_24_hours(read, spell):
    recording = read(timed(map(spell, pd.timedelta_range(0, periods=120, freq="30min")), "elapsed"))
    assert steps(recording) == {1800} and len(recording.times) == 120


@pytest.mark.parametrize(("names", "mark"), [("time", "T"), ("date;clock", ";")])
def test_a_leap_second(read, names, mark):
    clocks = ["31 23:59:59.5", "31 23:59:60.0", "31 23:59:60.5", "01 00:00:00.0", "01 00:00:00.5"]
    stamps = [("2016-12-" if each[0] == "3" else "2017-01-") + each.replace(" ", mark) for each in clocks]
    assert steps(read(timed(stamps, names))) == {0.5}
    # A 60 that only rounds 59.99 adds no second.
    assert steps(read(timed(stamps[:2] + stamps[4:], names))) == {0.5}
