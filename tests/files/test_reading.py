import codecs

import numpy as np
import pytest

from torchfilter._files import ReadOptions, containers, read_recording

CLEAN = "time,höhe,note\n0,1234.5,a\n0.5,,b\n2,-0.25,c\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("höhe",), time="time", group=None, **options):
        (tmp_path / "in.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_recording(tmp_path / "in.csv", columns, time, group, ReadOptions(**options), guess_time=True)

    return read


def timed(*times):
    return "time;höhe\n" + "".join(f"{time};{value}\n" for time, value in zip(times, ("1234.5", "", "-0.25")))


VARIANTS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "marked big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": SEMICOLONS,
    "declared delimiter": "sep=;\n" + SEMICOLONS,
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"').replace("0.5", '"0,5"').replace("-0.25", '"-0,25"'),
    **{
        f"thousands {text}": CLEAN.replace("1234.5", text) for text in ('"1,234.5"', "1 234.5", "1'234.5", "1.2345E+03")
    },
    "thousands with points": SEMICOLONS.replace("1234,5", "1.234,5"),
    "title": "Flight log, site A; v2\n\n" + CLEAN,
    "padded title": "Flight log;;\n;;\n" + SEMICOLONS,
    "comments": "# rate, 2, Hz\n# by logger\n" + CLEAN + "# end\n",
    "header as a comment": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "spaces and case": CLEAN.replace("time,höhe", " Time , HÖHE ").replace(",1234", ", 1234"),
    "trailing delimiters": CLEAN.replace("a\n", "a,\n").replace("b\n", "b,\n").replace("c\n", "c,\n"),
    "short row": CLEAN.replace(",,b", ""),
    "line break in a cell": CLEAN.replace(",a", ',"a\nz"'),
    **{f"gap {gap}": CLEAN.replace(",,", f",{gap},") for gap in ("NA", "NaN", "n/a", "null", "#N/A", "-", " ")},
    "epoch nanoseconds": timed(1700000000000000001, 1700000000500000001, 1700000002000000001),
    "epoch milliseconds": timed(1700000000000, 1700000000500, 1700000002000),
    "ISO dates": timed("2025-03-30T00:59:59Z", "2025-03-30T01:59:59.5+01:00", "2025-03-30T03:00:01+02:00"),
    "dotted dates": timed("01.02.2025 23:59:59", "01.02.2025 23:59:59,5", "02.02.2025 00:00:01"),
    "US dates": timed("1/12/25 11:59:59 PM", "1/12/25 11:59:59.5 PM", "1/13/25 12:00:01 AM"),
    "times of day": timed("9:59:59", "9:59:59.5", "10:00:01"),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
@pytest.mark.parametrize("named", [True, False])
def test_each_variant_reads_as_the_clean_file(read, content, named):
    recording = read(content) if named else read(content, None, None)
    np.testing.assert_equal(recording.values, [[1234.5], [np.nan], [-0.25]])
    np.testing.assert_allclose(recording.times, [0, 0.5, 2], atol=1e-9)


def test_one_column_may_hold_decimal_commas(read):
    assert read("x\n1,5\n2,25\n", None, None).values.tolist() == [[1.5], [2.25]]


def test_rows_are_ordered_by_time_within_each_track(read):
    recording = read("id,time,x\nb,2,0\na,5,0\nb,1,0\nb,2,0\n", ["x"], group="id")
    assert [rows.tolist() for rows in recording.tracks] == [[2, 0, 3], [1]]


@pytest.mark.parametrize(
    ("content", "message", "option", "settled"),
    [
        ("time;höhe\n0;1,234\n1;2,500\n", "line 2.*--decimal", {"decimal": "."}, 1234),
        ("time;höhe\n0;1.234\n1;2.500\n", "line 2.*--decimal", {"decimal": "."}, 1.234),
        ("time,höhe\n01/02/2025,7\n02/02/2025,8\n", "line 2.*--date-order", {"date_order": "dmy"}, 7),
        ("time,höhe\n0,7\n".encode("cp850"), "--encoding", {"encoding": "cp850"}, 7),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, message, option, settled):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **option).values[0, 0] == settled


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\n\n" + CLEAN.replace("-0.25", "error"), "line 6: in 'höhe', 'error' is not a number"),
        (CLEAN.replace("-0.25", "1_0"), "line 4"),
        (CLEAN.replace("-0.25", "1e999"), "line 4"),
        (CLEAN.replace("-0.25", "0,25"), "line 4: 4 cells"),
        (CLEAN.replace(",b", ',"b'), "line 3: a quote"),
        (CLEAN.replace("0.5", ""), "line 3.*time is missing"),
        (timed("2025-01-01", "2025-02-30", "2025-03-01"), "line 3.*not a date"),
        (timed("23:59:58", "23:59:59", "00:00:01"), "line 4.*midnight"),
        (CLEAN.replace("note", "höhe"), "2 columns"),
        ("time,höhe\n", "no rows"),
        ("1,2\n3,4\n", "no column 'höhe'; it has 'column_1'"),
        ("", "column names"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_fault_is_reported_with_its_line(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_LINES"])
def test_a_file_past_the_limit_is_refused(read, monkeypatch, limit):
    monkeypatch.setattr(containers, limit, 3)
    with pytest.raises(ValueError, match="limit"):
        read(CLEAN)
