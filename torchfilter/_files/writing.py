"""Writing results."""

import csv
import datetime
import gzip
import io
import math
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from .cells import NUMBER, CellError, is_gap, is_number, parse_numbers, shown_decimal
from .containers import as_text, extra
from .layout import SPACES
from .recording import Recording
from .tables import FrameTable, Table
from .workbooks import would_be_rounded

_FORMULA_STARTS = frozenset("=+-@")
_MAY_BE_A_FORMULA = re.compile(r"\0\s*(?:[=@]|[-+](?![\d.,]*(?:[eE][-+]?\d+)?(?:\0|$))|[-+][\d.,]*[.,][\d.,]*[.,])")
_LOSES_DIGITS = re.compile(r"0\d+$|[-+]?\d{16,}$")
_CHUNK_ROWS = 250
IN_USE = "it cannot be replaced; it may be read-only, or open in another program"
_MOST_SHEET_ROWS, _LONGEST_SHEET_CELL = 2**20, 32_767


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only once the block has succeeded."""
    path = Path(path).resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    unfinished = path.with_name(f".{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield unfinished
        with unfinished.open("rb+") as file:
            os.fsync(file.fileno())
        try:
            unfinished.replace(path)
        except PermissionError as error:
            raise PermissionError(error.errno, IN_USE, str(path)) from None
    finally:
        unfinished.unlink(missing_ok=True)


def default_output(path: Path, table: Table, ending: str = "clean") -> Path:
    """Beside the input, in the same kind of container."""
    packed = path.suffix.lower() == ".gz"
    stem = Path(path.stem).stem if packed else path.stem
    return path.with_name(f"{stem}_{ending}{table.suffix}{'.gz' * (packed and table.suffix == '.csv')}")


def check_writable(path: Path, rows: int) -> None:
    """Refuse before the work, not after it."""
    if path.suffix.lower() == ".parquet":
        extra("pyarrow", "parquet")
    elif path.suffix.lower() == ".xlsx":
        extra("openpyxl", "excel")
        if rows >= _MOST_SHEET_ROWS:
            raise ValueError(f"--output cannot be a workbook, whose sheets hold {_MOST_SHEET_ROWS:,} rows")


def write_with_columns(path: Path, recording: Recording, added: dict[str, np.ndarray]) -> None:
    """The recording's rows with more columns, in the container that the path's ending names."""
    write = {".xlsx": _write_workbook, ".parquet": _write_parquet}.get(path.suffix.lower(), _write_text)
    if any(recording.untimed):
        added = {name: np.pad(column, recording.untimed, constant_values=np.nan) for name, column in added.items()}
    write(path, recording, added)


def _write_text(path: Path, recording: Recording, added: dict[str, np.ndarray]) -> None:
    """In the recording's own encoding, delimiter and decimal mark. Spaces could not show an empty cell."""
    table, columns = recording.table, list(added.values())
    delimiter = table.delimiter if table.delimiter != SPACES else "," if recording.decimal == "." else ";"
    rows, row_format = (cells for _, cells in table.rows()), " %.15g" * len(added) + "\n"
    with ExitStack() as stack:
        target: BinaryIO | gzip.GzipFile = stack.enter_context(path.open("wb"))
        if path.suffix.lower() == ".gz":
            # It stores no name, since the file's is a temporary one.
            target = stack.enter_context(gzip.GzipFile("", "wb", 4, target))
        file = stack.enter_context(io.TextIOWrapper(target, table.encoding, newline=""))
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerow(map(_as_text, [*table.header, *added]))
        for first in range(0, len(columns[0]), _CHUNK_ROWS):
            chunk = np.stack([column[first : first + _CHUNK_ROWS] for column in columns], -1)
            new = row_format * len(chunk) % tuple(chunk.ravel().tolist())
            new, old = new.replace("nan", "").replace(".", recording.decimal), list(islice(rows, len(chunk)))
            copied = "\0" + "\0".join(chain.from_iterable(old))
            if _MAY_BE_A_FORMULA.search(copied):
                old = [[*map(_as_text, cells)] for cells in old]
            if delimiter in new or delimiter == "'" or any(mark in copied for mark in (delimiter, '"', "\r", "\n")):
                writer.writerows(a + b.split(" ")[1:] for a, b in zip(old, new.splitlines(), strict=True))
            else:
                # With nothing to quote, joining is several times faster.
                ends = new.replace(" ", delimiter).split("\n")[:-1]
                file.write("".join([f"{delimiter.join(a)}{b}\r\n" for a, b in zip(old, ends, strict=True)]))


def _typed_rows(recording: Recording) -> Iterator[Sequence[object]]:
    """As their container held them. From text, a cell is a number if its column is of numbers and nothing is lost."""
    table = recording.table
    if (typed := table.typed_rows()) is not None:
        yield from typed
        return

    def value(cell: str, kind: str) -> str | float | None:
        plain = cell.strip()
        if kind != NUMBER or _LOSES_DIGITS.match(plain):
            return cell if plain else None
        try:
            number = parse_numbers([plain], shown_decimal([plain]) or recording.decimal)[0]
        except CellError:
            return cell
        return None if number != number else int(number) if plain.lstrip("+-").isdigit() else float(number)

    for _, cells in table.rows():
        yield [*map(value, cells, table.kinds)]


def _write_workbook(path: Path, recording: Recording, added: dict[str, np.ndarray]) -> None:
    openpyxl = extra("openpyxl", "excel")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: object) -> object:
        if isinstance(value, int | float | np.number):
            return value if math.isfinite(value) else None
        if isinstance(value, datetime.date | datetime.time | datetime.timedelta) and not getattr(value, "tzinfo", None):
            return None if pd.isna(value) else value
        if not (text := as_text(value)):
            return None
        if len(text) > _LONGEST_SHEET_CELL or openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search(text):
            raise ValueError(f"a workbook cannot hold the cell {text[:40]!r}; write CSV instead")
        # Left to itself, the library would store a text that begins with "=" as a formula.
        written = openpyxl.cell.WriteOnlyCell(sheet, text)
        written.data_type = "s"
        return written

    sheet.append([*map(cell, [*recording.table.header, *added])])
    # A column is kept whole as text if any of it would be rounded. Cells that came from text are seen to already.
    exact = {k for row in recording.table.typed_rows() or () for k, value in enumerate(row) if would_be_rounded(value)}
    for old, new in zip(_typed_rows(recording), np.stack(list(added.values()), -1).tolist(), strict=True):
        old = [as_text(value) if index in exact else value for index, value in enumerate(old)]
        sheet.append([*map(cell, [*old, *new])])
    book.save(path)


def _write_parquet(path: Path, recording: Recording, added: dict[str, np.ndarray]) -> None:
    table = recording.table
    if len(set(table.header)) < len(table.header):
        raise ValueError("a Parquet file cannot have two columns of one name; see --names")
    arrow, parquet = extra("pyarrow", "parquet"), extra("pyarrow.parquet", "parquet")
    kept = {}
    if isinstance(table, FrameTable):
        frame = table.frame.set_axis(table.header, axis=1)
        if (stored := table.stored) is not None:
            pairs = zip(table.header, table.frame)
            kept = {name: stored[own] for name, own in pairs if stored.column_names.count(own) == 1}
    else:
        frame = pd.DataFrame(_typed_rows(recording), columns=table.header, dtype=object)
        for name, column in frame.items():
            if (kind := pd.api.types.infer_dtype(column)) in ("mixed", "mixed-integer"):
                frame[name] = column.map(as_text)
            elif kind == "integer" and column.isna().any():
                frame[name] = column.astype("Int64")
    frame = frame.infer_objects().assign(**added)
    columns = {name: kept[name] if name in kept else arrow.array(frame[name], from_pandas=True) for name in frame}
    # The description tells pandas which of its own types each column had.
    description = arrow.Table.from_pandas(frame.iloc[:0], preserve_index=False).schema.metadata
    parquet.write_table(arrow.table(columns, metadata=description), path)


def _as_text(cell: str) -> str:
    """An apostrophe stops a spreadsheet from running a cell as a formula."""
    plain = cell.strip()
    return f"'{cell}" if plain[:1] in _FORMULA_STARTS and not is_number(plain) and not is_gap(plain) else cell
