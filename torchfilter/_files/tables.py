"""Named columns of cells, from a text, a sheet or a data frame."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from .cells import DATE, GAP, NUMBER, TEXT, TIME_OF_DAY, has_unit, is_gap, kind_of, plain_name, unit_of
from .containers import Columnar, Sheet, Text, as_text, contents
from .dates import is_dotted_clock
from .layout import FILLER, SPACES, Row, RowShape, choose_delimiter, is_comment, mending
from .names import AmbiguousHeader, Header, find_header, numbered, uncommented
from .options import ReadOptions

if TYPE_CHECKING:
    import pyarrow

_SAMPLE_ROWS = 2000
# The rows of data by which the layout is judged, and the most rows of notes that may follow the data.
_LAYOUT_ROWS, _MOST_NOTES = 300, 100
_CHUNK_CHARACTERS, _LONGEST_CELL = 2**20, 2**24


class Table:
    """`sample` holds the first rows as text, and `kinds` what most of each column's cells there are."""

    header: list[str]
    source: str
    delimiter, encoding, suffix = ",", "utf-8", ".csv"
    unit = "line"
    # Whether the caller expects a result for each row, so that none may be set aside.
    needs_every_row = False

    def __init__(self) -> None:
        # What was understood of the layout, and the lines before which the header was repeated.
        self.notes: list[str] = []
        self.restarts: set[int] = set()
        # The titles, comments and units above the data, without their comment marks.
        self.preamble: list[list[str]] = []
        self.sample = [[cell.strip() for cell in cells] for _, cells in islice(self.rows(), _SAMPLE_ROWS)]
        if not self.sample:
            raise ValueError(f"{self.source} has no rows of data")
        counts = [Counter(kind for cell in column if (kind := kind_of(cell)) != GAP) for column in zip(*self.sample)]
        self.kinds = [count.most_common(1)[0][0] if count else GAP for count in counts]
        for index, column in enumerate(zip(*self.sample)):
            if self.kinds[index] == DATE and is_dotted_clock([cell for cell in column if not is_gap(cell)]):
                self.kinds[index] = TIME_OF_DAY

    def rows(self) -> Iterator[Row]:
        """Each row of data, as wide as the header."""
        raise NotImplementedError

    def typed_rows(self) -> Iterator[Sequence[object]] | None:
        """The same rows with the types that the container gave their cells, if it has types."""
        return None

    def typed_column(self, index: int) -> pd.Series | None:
        """A column that is known to hold numbers or times, and needs no parsing."""
        return None

    def chunks(self, indices: Sequence[int]) -> Iterator[tuple[Sequence[int], list[list[str]]]]:
        """The lines, and these columns' cells, for some rows at a time."""
        rows = self.rows()
        while True:
            lines: list[int] = []
            columns: list[list[str]] = [[] for _ in indices]
            # Rows are let go a few at a time, before the garbage collector would start to scan them.
            while len(lines) < 50_000 and (few := list(islice(rows, 200))):
                lines += [line for line, _ in few]
                for index, column in zip(indices, columns):
                    column += [cells[index].strip() for _, cells in few]
            if not lines:
                return
            yield lines, columns

    def find(self, name: str | int) -> int:
        """A column's index. Letter case and stray spaces count only if that is needed to tell two columns apart."""
        if isinstance(name, int):
            return name
        for normalise in (str.strip, plain_name, lambda each: plain_name(each.replace("_", " "))):
            matches = [index for index, own in enumerate(self.header) if normalise(own) == normalise(name)]
            if len(matches) == 1:
                return matches[0]
        if matches:
            raise ValueError(f"{self.source}: {len(matches)} columns are named {name!r}; rename one, or give --names")
        if name.isdecimal() and 0 < int(name) <= len(self.header):
            return int(name) - 1
        names = ", ".join(repr(own.strip()) for own in self.header[:40])
        hint = "" if self.encoding.startswith("utf") else " (if those look garbled, name the --encoding)"
        raise ValueError(f"{self.source} has no column {name!r}; it has {names}{hint}")

    def unit_in(self, index: int) -> str | None:
        """What most of a column's numbers end in, if they are written with a unit."""
        units = Counter(unit_of(row[index]) for row in self.sample if has_unit(self.kinds[index]))
        return max(filter(None, units), key=units.__getitem__, default=None)

    def error(self, line: int, message: str) -> ValueError:
        return ValueError(f"{self.source}, {self.unit} {line}: {message}")


class FrameTable(Table):
    suffix, unit = ".parquet", "row"
    # The Arrow table that the frame was made from, if any.
    stored: "pyarrow.Table | None" = None

    def __init__(
        self, frame: pd.DataFrame, source: str, names: Sequence[str] | None = None, *, needs_every_row: bool = False
    ) -> None:
        self.frame, self.source, self.needs_every_row = frame, source, needs_every_row
        self.header = list(names or ("_".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in frame.columns))
        if len(self.header) != frame.shape[1]:
            raise ValueError(f"--names must give {frame.shape[1]} names, got {len(self.header)}")
        super().__init__()
        for index, dtype in enumerate(frame.dtypes):
            self.kinds[index] = {"M": DATE, "m": NUMBER, "b": TEXT}.get(dtype.kind, self.kinds[index])

    def typed_rows(self) -> Iterator[Sequence[object]]:
        return self.frame.itertuples(index=False, name=None)

    def rows(self) -> Iterator[Row]:
        return ((line, [*map(as_text, row)]) for line, row in enumerate(self.typed_rows(), 1))

    def typed_column(self, index: int) -> pd.Series | None:
        column = self.frame.iloc[:, index]
        return column if column.dtype.kind in "fiuMm" else None

    def chunks(self, indices: Sequence[int]) -> Iterator[tuple[Sequence[int], list[list[str]]]]:
        columns = [[as_text(cell).strip() for cell in self.frame.iloc[:, index]] for index in indices]
        yield range(1, len(self.frame) + 1), columns


class GridTable(Table):
    """A text or a sheet, in which the table must be found. Rows are parsed on demand, or they would fill the memory."""

    def __init__(self, content: Text | Sheet, source: str, options: ReadOptions, expected: Sequence[str]) -> None:
        self.content, self.source, self.mend = content, source, None
        if isinstance(content, Sheet):
            self.suffix, self.unit = ".xlsx", "row"
        else:
            self.encoding = content.encoding
            declared = re.match(r'"?sep=(.)"?\s*[\r\n]', content.text)
            given = {"tab": "\t", "\\t": "\t", "space": SPACES}.get(options.delimiter or "", options.delimiter)
            given = given or (declared and declared[1])
            if given and len(given) != 1:
                raise ValueError(f"--delimiter must be one character, tab or space; got {given!r}")
            self.delimiter = given or choose_delimiter(cache(self._first_rows))
            self.mend = mending(self._first_rows(self.delimiter), self.delimiter)
        rows = self._first_rows(self.delimiter)
        self.shape, self.first_line, header = self._find_table(rows, options, {plain_name(name) for name in expected})
        self.header, self._header_rows = list(options.names or header.names), {tuple(cells) for cells in header.rows}
        width = len(self.shape.kinds)
        if options.names and not width - 1 <= len(self.header) <= max(width, len(header.names)):
            raise ValueError(f"--names must give {width} names, got {len(self.header)}")
        above_notes = rows[:-_MOST_NOTES] or rows[:-3]
        self._first_cells_are_filled = all(cells[0].strip() for line, cells in above_notes if line >= self.first_line)
        self.notes_below: list[int] = []
        super().__init__()
        above = [cells for line, cells in rows if line < self.first_line and line not in header.lines]
        self.preamble = [uncommented(cells, self.delimiter == SPACES) for cells in above]
        where = f"names in {self.unit} {' and '.join(map(str, header.lines))}" if header.lines else "no names"
        sheet = f"sheet {content.title!r}, " if isinstance(content, Sheet) else ""
        self.notes.append(f"{sheet}{where}, data from {self.unit} {self.first_line}")

    def _find_table(self, rows: list[Row], options: ReadOptions, expected: set[str]) -> tuple[RowShape, int, Header]:
        by_spaces, named = self.delimiter == SPACES, options.header_line
        below = [(line, cells) for line, cells in rows if line > (named or 0)]
        shape = RowShape.of(below)
        first = shape.first_row(below) if shape else None
        if shape is None or first is None:
            problem = "has no rows of numbers, below column names or not"
            raise ValueError(f"{self.source} {problem}; or name the --delimiter")
        first_line, first_cells = below[first]
        if named:
            cells = next((uncommented(cells, by_spaces) for line, cells in rows if line == named), None)
            if cells is None:
                raise self.error(named, "the --header-line is empty")
            return shape, first_line, Header(cells + [""] * (len(shape.kinds) - len(cells)), [named], [cells])
        # Names that are numbers, such as wavelengths, can only be known by the user's own.
        are_names = not all(map(str.isdecimal, expected)) and expected <= set(map(plain_name, first_cells))
        if are_names and first + 1 < len(below):
            first += 1
            first_line, _ = below[first]
        try:
            above = [] if named == 0 else below[:first]
            return shape, first_line, find_header(above, shape, below[first:], by_spaces, expected)
        except AmbiguousHeader as doubt:
            if options.names:
                return shape, first_line, Header(numbered(len(shape.kinds)), [], [])
            raise self.error(doubt.line, doubt.problem) from None

    def _first_rows(self, delimiter: str) -> list[Row]:
        rows, valued = [], 0
        for line, cells in islice(self._parse(delimiter, strict=False), 10 * _SAMPLE_ROWS):
            rows.append((line, cells))
            valued += not is_comment(cells) and any(cell.strip()[-1:].isdigit() for cell in cells)
            if valued == _LAYOUT_ROWS:
                break
        return rows

    def _lines(self, text: str) -> Iterator[str]:
        ends = [0]
        while ends[-1] < len(text):
            ends.append(text.find("\n", ends[-1] + _CHUNK_CHARACTERS) + 1 or len(text))
        return chain.from_iterable(io.StringIO(text[start:end], newline="") for start, end in pairwise(ends))

    def _parse(self, delimiter: str, first_line: int = 1, strict: bool = True) -> Iterator[Row]:
        """The rows that are not empty."""
        if isinstance(self.content, Sheet):
            rows = islice(enumerate(self.content.rows, 1), first_line - 1, None)
            width = max(map(len, self.content.rows), default=0)
            for line, row in rows:
                if any(cells := [*map(as_text, row)]):
                    yield line, cells + [""] * (width - len(cells))
            return
        lines: Iterator[str] = islice(self._lines(self.content.text), first_line - 1, None)
        if delimiter == SPACES:
            lines = (" ".join(text.split()) for text in lines)
        # The limit is the whole process's, so it is only ever raised.
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
        reader, line = csv.reader(lines, delimiter=delimiter, strict=strict), first_line
        try:
            for cells in reader:
                if cells and (cells[0][-1:].isalnum() or any(cell.strip().strip(FILLER) for cell in cells)):
                    yield line, cells if self.mend is None else self.mend(cells)
                line = first_line + reader.line_num
        except csv.Error as error:
            if "field limit" in str(error) and (strict or '"' not in self.content.text):
                problem = f"a cell has over {_LONGEST_CELL:,} characters, or a quote is never closed"
                raise self.error(line, problem) from None
            if strict:
                raise self.error(line, f"a quote is out of place or never closed ({error})") from None

    def rows(self) -> Iterator[Row]:
        width, header_starts = len(self.header), {cells[0] for cells in self._header_rows}
        for line, cells in chain.from_iterable(self._without_notes(self._parse(self.delimiter, self.first_line))):
            if cells[0] in header_starts and tuple(cells) in self._header_rows:
                self.restarts.add(line)
            elif len(cells) == width and cells[0][:1] not in "#/% ":
                yield line, cells
            elif not is_comment(cells) or (len(cells) == width and self.shape.kinds[0] == TEXT):
                if any(cell.strip() for cell in cells[width:]) or (len(cells) < width and self.delimiter == SPACES):
                    advice = "see the --delimiter, quotes and --header-line"
                    raise self.error(line, f"{len(cells)} cells under {width} column names; {advice}")
                yield line, (cells + [""] * width)[:width]

    def _without_notes(self, rows: Iterator[Row]) -> Iterator[list[Row]]:
        waiting = list(islice(rows, _MOST_NOTES))
        while following := list(islice(rows, _MOST_NOTES)):
            yield waiting[: len(following)]
            waiting = waiting[len(following) :] + following
        self.notes_below = []
        for line, cells in reversed(waiting[1:]):
            if not self.shape.ends_the_data(cells, self._first_cells_are_filled):
                break
            self.notes_below.insert(0, line)
            waiting.pop()
        yield waiting

    def typed_rows(self) -> Iterator[Sequence[object]] | None:
        if not isinstance(self.content, Sheet):
            return None
        rows, width = self.content.rows, len(self.header)
        return (tuple(islice(chain(rows[line - 1], [None] * width), width)) for line, _ in self.rows())


def open_table(path: Path, options: ReadOptions, expected: Sequence[str]) -> Table:
    """`expected` names some of the columns, which helps to find the header."""
    content = contents(path, options)
    if isinstance(content, Columnar):
        table = FrameTable(content.frame, str(path), options.names)
        table.stored = content.stored
        return table
    return GridTable(content, str(path), options, expected)
