"""From a file to its text, or to its cells: gzip, workbooks and Parquet, within the limits on size."""

import codecs
import datetime
import gzip
import re
import zipfile
import zlib
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from .options import ReadOptions
from .workbooks import Elapsed, with_exact_times

if TYPE_CHECKING:
    import pyarrow

MOST_BYTES = 500 * 10**6
MOST_LINES = 5 * 10**6
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Texts with numbers in them that are no tables: how each begins, and the name by which GPSBabel knows it.
_TRACK_FORMATS = {
    "a log of NMEA sentences": (
        r"(?m)(?:^.{0,40}[$!][A-Z]{5},.*\*[0-9A-Fa-f]{2}\b.*\s+){3}|(?:^\$G[A-Z]{4},.*\s+){3}",
        "nmea",
    ),
    "a GPX file": (r"(?s)\A\s*(?=<).*<gpx\b", "gpx"),
    "a KML file": (r"(?s)\A\s*(?=<).*<kml\b", "kml"),
    "a TCX file": (r"(?s)\A\s*(?=<).*<TrainingCenterDatabase\b", "gtrnctr"),
}


class Text(NamedTuple):
    text: str
    encoding: str


class Sheet(NamedTuple):
    """The cells of a workbook's sheet as it holds them, row by row."""

    title: str
    rows: list[tuple[object, ...]]


class Columnar(NamedTuple):
    """A Parquet file's table as a frame, and as Arrow holds it, with types that a frame lacks."""

    frame: pd.DataFrame
    stored: "pyarrow.Table"


def extra(module: str, name: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        kind = "a workbook" if name == "excel" else "a Parquet file"
        raise ValueError(f"{kind} needs the extra `{name}`; run `pip install {package}`") from None


def contents(path: Path, options: ReadOptions) -> Text | Sheet | Columnar:
    """By what the file holds, not by its name."""
    _check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is a workbook in Excel's old format; save it as .xlsx or CSV")
    if start == b"PK\x03\x04":
        return _sheet(path, options.sheet)
    if start == b"PAR1":
        return _parquet(path)
    content = _unpacked(path) if start.startswith(b"\x1f\x8b") else path.read_bytes()
    text = _decode(path, content, options.encoding)
    _check_size(path, 0, max(text.text.count("\n"), text.text.count("\r")))
    for name, (pattern, code) in () if options.delimiter or options.names else _TRACK_FORMATS.items():
        if re.search(pattern, text.text[:4000].replace("\r", "\n")):
            command = f"gpsbabel -t -i {code} -f {path.name} -o unicsv -F track.csv"
            raise ValueError(f"{path} is {name}, not a table; convert it with GPSBabel: {command}")
    return text


def _check_size(path: Path, size: int, lines: int = 0) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"{path} is over the limit of {MOST_BYTES // 10**6} MB, unpacked; split it")
    if lines > MOST_LINES:
        raise ValueError(f"{path} is over the limit of {MOST_LINES:,} lines; split it")


def _unpacked(path: Path) -> bytes:
    try:
        with gzip.open(path) as file:
            # It is measured before any of it is kept.
            size = lines = 0
            while chunk := file.read(2**22):
                size, lines = size + len(chunk), lines + chunk.count(b"\n")
                _check_size(path, size, lines)
            file.seek(0)
            return file.read()
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is a damaged gzip file ({error})") from None


def _sheet(path: Path, title: str | None) -> Sheet:
    openpyxl = extra("openpyxl", "excel")
    with path.open("rb") as file:
        try:
            size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
            book = None if size > MOST_BYTES else openpyxl.load_workbook(file, read_only=True, data_only=True)
        except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, zlib.error):
            raise ValueError(f"{path} is an archive or a damaged workbook; unpack it, or save it as CSV") from None
        _check_size(path, size)
        assert book is not None
        if title is not None and title not in book.sheetnames:
            raise ValueError(f"{path} has no --sheet {title!r}; it has {', '.join(map(repr, book.sheetnames))}")
        for sheet in book.worksheets if title is None else [book[title]]:
            # The size that a sheet declares is often wrong.
            sheet.reset_dimensions()
            rows, cells = [], 0
            for row in sheet.iter_rows(values_only=True):
                rows.append(tuple(row))
                cells += len(row)
                _check_size(path, 8 * cells, len(rows))
            if title or any(isinstance(cell, int | float) or str(cell)[:1].isdigit() for row in rows for cell in row):
                return Sheet(sheet.title, with_exact_times(book, sheet, rows))
    raise ValueError(f"{path} has no sheet with numbers")


def _parquet(path: Path) -> Columnar:
    parquet, arrow = extra("pyarrow.parquet", "parquet"), extra("pyarrow", "parquet")
    try:
        with parquet.ParquetFile(path) as file:
            about = file.metadata
            packed = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
            _check_size(path, max(packed, 8 * about.num_rows * about.num_columns), about.num_rows)
            # A repeated text is stored once, so its size shows only as it is read.
            batches, size = [], 0
            for batch in file.iter_batches(1024):
                batches.append(batch)
                size += batch.nbytes
                _check_size(path, size)
            stored = arrow.Table.from_batches(batches, file.schema_arrow)
            frame = stored.to_pandas(integer_object_nulls=True)
            for name, column in zip(stored.column_names, stored.columns):
                if arrow.types.is_integer(column.type) and column.null_count and name in frame:
                    frame[name] = frame[name].astype(str(column.type).replace("uint", "UInt").replace("int", "Int"))
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged Parquet file ({error})") from None
    is_unnamed = frame.index.names == [None] and not isinstance(frame.index, pd.DatetimeIndex)
    return Columnar(frame.reset_index(drop=is_unnamed), stored)


def as_text(cell: object) -> str:
    """A typed cell, as a text file would hold it."""
    if isinstance(cell, str):
        return cell
    if cell is None or (pd.api.types.is_scalar(cell) and pd.isna(cell)):
        return ""
    if isinstance(cell, datetime.timedelta) and not isinstance(cell, Elapsed):
        return repr(cell.total_seconds())
    return cell.isoformat(" ") if isinstance(cell, datetime.datetime) else str(cell)


def _decode(path: Path, content: bytes, encoding: str | None) -> Text:
    marked = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if not marked and content[:2000].count(0) > len(content[:2000]) // 4:
        marked = "utf-16-le" if content[1:2000:2].count(0) > content[:2000:2].count(0) else "utf-16-be"
    # Numbers are the same in every legacy code page, and text is written back in the bytes that it came in.
    for name in [marked] if marked else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(name)
        except LookupError:
            raise ValueError(f"--encoding {name!r} is not known") from None
        except UnicodeDecodeError:
            continue
        if "\0" in text:
            raise ValueError(f"{path} is not text; if it is, name its --encoding")
        return Text(text.lstrip("\ufeff").rstrip("\x1a"), name)
    raise ValueError(f"{path} is not valid {marked}; name its --encoding")
