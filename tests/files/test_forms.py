"""Tables as instruments and archives write them."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfilter._files import ReadOptions, containers, read_recording, write_with_columns
from torchfilter._tool.cli import main
from torchfilter.training import CsvDataModule

# The names of a time's columns, and the format of each.
TIMES = [
    {"time": "%Y-%m-%dT%H:%M:%S"},
    {"stamp": "%d %b %Y %H:%M:%S"},
    {"when": "%B %d, %Y %I:%M %p"},
    {"TIMESTAMP_START": "%Y%m%d%H%M"},
    {"time": "%Y%m%d:%H%M"},
    {"date": "%d.%m.%Y", "clock": "%H:%M"},
    {"date": "%Y%m%d", "time": "%H%M"},
    {"Year": "%Y", "DOY": "%j", "HHMM": "%H%M"},
    {"YY": "%y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    {"Day": "%d", "Month": "%m", "Year": "%Y", "Hour": "%H", "Minute": "%M"},
    {"year": "%Y", "jday": "%j", "month": "%m", "day": "%d", "hour": "%H", "min": "%M"},
]


@pytest.mark.exhaustive
@settings(max_examples=500)
@given(
    time=st.sampled_from(TIMES),
    delimiter=st.sampled_from([",", ";", "\t", "   "]),
    header=st.sampled_from(["plain", "comment", "units", "repeated", "none"]),
    preamble=st.sampled_from(["", "# made up\n#\n", "Station: A7\nHeight: 12\n\n"]),
    footer=st.sampled_from(["", "\nair: made-up warmth\n", "totals"]),
    gap=st.sampled_from(["-9999", "999.0", "NaN", "#DIV/0!"]),
    packed=st.booleans(),
    seed=st.integers(0, 999),
)
def test_a_known_table_is_read_rightly_or_refused(
    tmp_path_factory, time, delimiter, header, preamble, footer, gap, packed, seed
):
    random = np.random.default_rng(seed)
    stamps = pd.date_range(
        f"2031-{random.integers(1, 13)}-27 21:00", periods=40, freq=f"{random.choice([10, 30, 90])}min"
    )
    values = (random.normal(size=(40, 2)) + np.array([12, -3])).round(2)
    values[random.random((40, 2)) < 0.1] = np.nan
    rows = [
        [*map(stamp.strftime, time.values()), *(gap if x != x else f"{x:.2f}" for x in row)]
        for stamp, row in zip(stamps, values)
    ]
    names = [*time, "air", "soil"]
    above = {"comment": [["# " + names[0], *names[1:]]], "units": [names, ["-"] * len(time) + ["degC"] * 2], "none": []}
    rows = above.get(header, [names]) + rows[:20] + [names] * (header == "repeated") + rows[20:]
    rows += [["Total", *["-"] * (len(time) - 1), "480.1", "-120.3"]] * (footer == "totals")
    lines = (delimiter.join(f'"{cell}"' if " " in cell and cell[0] != "#" else cell for cell in row) for row in rows)
    text = preamble + "\n".join(lines) + "\n" + footer.replace("totals", "")
    path = tmp_path_factory.mktemp("table") / "in"
    path.write_bytes(gzip.compress(text.encode()) if packed else text.encode())
    try:
        recording = read_recording(path, None, None, None, ReadOptions(), guess_time=True)
    except ValueError:
        assert header == "none", text
        return
    np.testing.assert_equal(recording.values[:, -2:], values)
    if header != "none" or recording.time:
        np.testing.assert_allclose(recording.times, (stamps - stamps[0]).total_seconds(), err_msg=text)
    assert header == "none" or recording.columns == ["air", "soil"]


# For each file: the usual step, the columns, and each one's gaps.
CASES = {
    "buoy_spaces.txt": (600, "WSPD WVHT PRES DEWP", [0, 15, 0, 30]),
    "columnar.parquet": (0.5, "level", [0]),
    "compact_timestamps.csv": (1800, "air", [0]),
    "date_and_clock.csv": (3600, "air", [0]),
    "date_and_clock_one_day.csv": (60, "air", [0]),
    "european_dotted_clock.csv": (3600, "CO NOx T RH", [4, 36, 0, 0]),
    "european_filler.csv": (3600, "CO NOx T RH", [4, 36, 0, 0]),
    "footer_notes.csv": (3600, "sun air", [0, 0]),
    "format_row.rdb": (86400, "flow", [0]),
    "nullable_ids.parquet": (0.5, "level", [0]),
    "packed.csv.gz": (0.5, "level", [0]),
    "sentinel_9999.csv": (60, "flux dead", [25, 38]),
    "serial_no_header.txt": (250, "column_2 column_3", [0, 0]),
    "serial_restart.txt": (20, "ax ay", [0, 0]),
    "serial_unit_suffix.txt": (60, "column_2 column_3", [0, 0]),
    "short_header.tsv": (120, "Probes_1 Probes_2 Probes_3", [0] * 3),
    "t_is_temperature.csv": (20, "ax t", [0, 0]),
    "three_header_rows.csv": (1, "paw_x paw_y knee_x knee_y", [0] * 4),
    "toa5_narrow.dat": (600, "Soil_Avg Wet_Avg", [0, 2]),
    "toa5_wide.dat": (600, " ".join(f"P{k}_Avg" for k in range(1, 8)), [0, 2, 0, 0, 0, 0, 0]),
    "trajectory_comment_header.txt": (0.05, "tx ty tz qx qy qz qw", [0] * 7),
    "trajectory_no_header.txt": (0.05, " ".join(f"column_{k}" for k in range(2, 9)), [0] * 7),
    "units_row.tsv": (1800, "flux air soil", [0] * 3),
    "workbook.xlsx": (0.5, "level", [0]),
    "year_day_clock.csv": (300, "air", [0]),
}


@pytest.mark.parametrize("name", CASES)
def test_each_form(name, tmp_path):
    pytest.importorskip({"xlsx": "openpyxl", "parquet": "pyarrow"}.get(name.rpartition(".")[2], "csv"))
    path, (step, columns, gaps) = Path(__file__).parent / "forms" / name, CASES[name]
    recording = read_recording(path, None, None, None, ReadOptions(), guess_time=True)
    assert recording.usual_step() == pytest.approx(step, 1e-4) and recording.columns == columns.split()
    assert np.isnan(recording.values).sum(0).tolist() == gaps and len(recording.tracks) == 1 + ("restart" in name)
    assert main(["denoise", str(path), "--output", str(tmp_path / "out.csv")]) == 0
    assert len(read_recording(tmp_path / "out.csv", None, None, None, ReadOptions()).times) == len(recording.times)


@pytest.mark.parametrize(("name", "form"), [("gps_sentences.nmea", "NMEA"), ("gps_track.gpx", "GPX")])
def test_a_track_that_is_no_table_is_refused_with_a_way_to_convert_it(read, name, form):
    with pytest.raises(ValueError, match=f"{form}.*gpsbabel -t -i {form.lower()}"):
        read((Path(__file__).parent / "forms" / name).read_bytes())


def column(*values):
    return "time,x\n" + "".join(f"{k},{x}\n" for k, x in enumerate(values))


def test_a_code_is_a_gap_only_far_from_the_readings(read):
    assert np.isnan(read(column(2.1, 99.0, 1.9, 2.3)).values).sum() == 1
    assert not np.isnan(read(column(100, 99, 101, 100.5)).values).any()
    assert not np.isnan(read(column(2.1, 99.0, 1.9), missing=[]).values).any()
    assert np.isnan(read(column(2.1, -1, "ERR", 99), missing=["-1", "ERR"]).values[:, 0]).tolist() == [
        False,
        True,
        True,
        False,
    ]


def test_a_column_that_does_not_advance_is_not_the_time(read):
    assert (
        read("time,x\n" + "".join(f"{t:.3f},1\n" for t in np.random.default_rng(0).exponential(size=60))).time is None
    )


def test_midnight_as_24_00(read):
    for text in (
        "date,clock,x\n2031-03-14,23:00,1\n2031-03-14,24:00,2\n",
        "time,x\n14/03/2031 23:00,1\n14/03/2031 24:00,2\n",
    ):
        assert read(text).times.tolist() == [0, 3600]


@pytest.mark.parametrize(
    ("text", "flag", "option"),
    [
        ("a,b,c\n0.5,1,2,3\n0.7,4,5,6\n", "--names", {"names": ["t", "a", "b", "c"]}),
        ("t,c\n1,2\nOFF,3\n2,ERR\n3,6\n".replace("OFF,3\n", ""), "--missing", {"missing": ["ERR"]}),
    ],
)
def test_a_refusal_names_a_flag_that_solves_it(read, text, flag, option):
    with pytest.raises(ValueError, match=flag):
        read(text)
    assert read(text, **option).values[-1, -1] == 6


def test_the_header_line_can_be_given(read):
    assert read("id,400,410\n1,2,3\n2,4,5\n", header_line=1).columns == ["400", "410"]


@pytest.mark.parametrize("ending", ["csv.gz", "xlsx", "parquet"])
def test_containers_keep_numbers_and_text(read, tmp_path, ending):
    pytest.importorskip({"xlsx": "openpyxl", "parquet": "pyarrow"}.get(ending, "csv"))
    recording = read("time;x;note;site_no\n2031-03-14;1,5;=1+1;007\n2031-03-15;;é;007\n")
    write_with_columns(path := tmp_path / f"out.{ending}", recording, {"y": np.array([0.25, np.nan])})
    again = read_recording(path, ["x", "y"], "time", None, ReadOptions())
    np.testing.assert_equal((again.values, again.times), ([[1.5, 0.25], [np.nan] * 2], [0, 86400]))
    assert again.table.sample[0][2:4] == ["'" * (ending == "csv.gz") + "=1+1", "007"]
    assert ending != "xlsx" or b"<f>" not in zipfile.ZipFile(path).read("xl/worksheets/sheet1.xml")


def test_limits_hold_after_unpacking_and_an_extra_is_named(read, monkeypatch):
    monkeypatch.setattr(containers, "MOST_BYTES", 10_000)
    with pytest.raises(ValueError, match="limit"):
        read(gzip.compress(b"1,2\n" * 10_000))
    with pytest.raises(ValueError, match="damaged"):
        read(gzip.compress(b"1,2\n" * 100)[:-9])
    monkeypatch.setitem(__import__("sys").modules, "openpyxl", None)
    with pytest.raises(ValueError, match="pip install openpyxl"):
        read(b"PK\x03\x04")


def test_the_data_module_shares_the_reader():
    data = CsvDataModule(
        ["WVHT"], str(Path(__file__).parent / "forms" / "buoy_spaces.txt"), time=["YY", "MM", "DD", "hh", "mm"]
    )
    with pytest.warns(RuntimeWarning, match="99 in WVHT"):
        batch = next(iter(data.train_dataloader()))
    assert batch["observations"].isnan().sum() == 15 and batch["time_steps"].max() == 600


def test_a_clock_without_marks_is_not_sorted_across_midnight(read):
    with pytest.raises(ValueError, match="passes midnight"):
        read("time,x\n" + "".join(f"{(14 + k // 2) % 24:02}{k % 2 * 30:02},1.5\n" for k in range(30)), time=["time"])
