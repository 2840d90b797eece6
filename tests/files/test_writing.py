"""What is copied to the output comes out as it went in."""

import csv
import datetime
import gzip
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfilter._files import ReadOptions, atomic_path, read_recording, tables, write_with_columns

IDS = Path(__file__).parent / "forms" / "nullable_ids.parquet"


def copy(recording, path):
    with atomic_path(path) as unfinished:
        write_with_columns(unfinished, recording, {"y": recording.values[:, 0]})
    return path


def workbook(rows, time_format):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["elapsed", "x"], *rows]:
        book.active.append(row)
    for cell in book.active["A"][1:]:
        cell.number_format = time_format
    book.save(content := io.BytesIO())
    return content.getvalue()


@settings(max_examples=60)
@given(
    notes=st.lists(st.text('ab ,;"\n', max_size=4), min_size=3, max_size=3), marks=st.sampled_from([",.", ";,", ",,"])
)
def test_text_is_quoted_as_the_csv_module_would(tmp_path_factory, notes, marks):
    def text(rows):
        csv.writer(file := io.StringIO(), delimiter=marks[0]).writerows(rows)
        return file.getvalue().encode()

    rows = [["time", "x", "note"], *([k, f"{k}{marks[1]}5", note] for k, note in enumerate(notes))]
    (path := tmp_path_factory.mktemp("text") / "in.csv").write_bytes(text(rows))
    recording = read_recording(path, ["x"], "time", None, ReadOptions(delimiter=marks[0]))
    expected = text([*row, row[1].replace("x", "y")] for row in rows)
    assert copy(recording, path.with_name("out.csv")).read_bytes() == expected


def test_a_gzip_file_stores_no_temporary_name(read, tmp_path):
    content = copy(read("time,x\n0,1.5\n1,2.5\n"), tmp_path / "out.csv.gz").read_bytes()
    assert not content[3] & gzip.FNAME and gzip.decompress(content).endswith(b"1,2.5,2.5\r\n")


def test_a_long_cell_is_copied_and_an_endless_one_is_named(read, tmp_path, monkeypatch):
    text = f"time,x,note\n0,1.5,a\n1,2.5,{'z' * 200_000}\n2,3.5,b\n"
    assert "z" * 200_000 in copy(read(text), tmp_path / "out.csv").read_text()
    monkeypatch.setattr(tables, "_LONGEST_CELL", 1000)
    csv.field_size_limit(1000)
    try:
        with pytest.raises(ValueError, match="line 3: a cell has over 1,000 characters"):
            read(text)
    finally:
        csv.field_size_limit(131_072)


def test_parquet_columns_keep_their_types_and_values(read, tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    table = parquet.read_table(IDS)
    others = {
        "hash": arrow.array([2**64 - 1 - k for k in range(49)] + [None], arrow.uint64()),
        "parts": arrow.array([[2**62 + 1, None]] * 50),
        "ok": arrow.array([True, None] * 25),
    }
    for name, column in others.items():
        table = table.append_column(name, column)
    parquet.write_table(table, content := io.BytesIO())
    recording = read(content.getvalue())
    assert recording.columns == ["level"]
    assert parquet.read_table(copy(recording, tmp_path / "out.parquet")).drop_columns("y").equals(table)
    assert pd.read_parquet(tmp_path / "out.parquet")["id"][1] == 1734567890123456702
    assert ",1734567890123456702," in copy(recording, tmp_path / "out.csv").read_text()


def test_whole_numbers_with_a_gap_stay_whole_in_parquet(read, tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    written = parquet.read_table(copy(read("time,x,id\n0,1.5,7\n1,2.5,\n"), tmp_path / "out.parquet"))
    assert written["id"].type == "int64" and written["id"].to_pylist() == [7, None]


def test_a_workbook_keeps_long_numbers_and_fast_stamps(read, tmp_path):
    pytest.importorskip("openpyxl"), pytest.importorskip("pyarrow")
    frame = pd.read_parquet(IDS, dtype_backend="numpy_nullable").drop(columns="time_s")
    frame["stamp"] = pd.date_range("2031-03-14 12:00", periods=50, freq="500us")
    again = read(copy(read(frame.to_parquet()), tmp_path / "out.xlsx").read_bytes())
    np.testing.assert_allclose(np.diff(again.times), 5e-4)
    assert again.table.sample[1][0] == "1734567890123456702" and again.columns == ["level", "y"]


@pytest.mark.parametrize(
    ("start", "seconds", "time_format"),
    [(47_000.5, 5e-4, "yyyy-mm-dd hh:mm:ss.000"), (0.5, 5e-4, "hh:mm:ss.000"), (0, 1800, "h:mm:ss")],
)
def test_a_workbook_s_times_are_read_and_written_exactly(read, tmp_path, start, seconds, time_format):
    day = datetime.timedelta(1).total_seconds()
    recording = read(workbook([[start + k * seconds / day, k % 7 + 0.5] for k in range(120)], time_format))
    for each in (recording, read(copy(recording, tmp_path / "out.xlsx").read_bytes())):
        np.testing.assert_allclose(np.diff(each.times), [seconds] * 119)
