"""One pass down a table, for the columns that are needed: as readings, as parts of the time, or as labels."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from .cells import (
    CellError,
    Cells,
    find_gaps,
    is_gap,
    is_number,
    is_status,
    is_word,
    parse_numbers,
    shown_decimal,
    without_unit,
)
from .coordinates import holds_coordinates, signed_degrees
from .options import ReadOptions
from .tables import Table

# A word that is not known to mark a gap is taken for one if it comes this often, as a slip would not.
_LEAST_REPEATS = 3
# Each column's decimal mark, or None if it is in doubt.
Decimals = dict[int, str | None]


class CodedTexts(NamedTuple):
    """Each row's text is `texts[codes[row]]`."""

    codes: np.ndarray
    texts: list[str]


class Columns(NamedTuple):
    """The rows that have a time. `values` and `words`, which were taken for gaps, are in the order asked for."""

    lines: np.ndarray
    values: np.ndarray
    words: list[Counter[str]]
    times: list[Cells]
    labels: dict[int, CodedTexts]
    # The names of the columns whose letters were read as signs.
    coordinates: list[str]
    # How many rows with no time come before and after them.
    untimed: tuple[int, int]


class _NumberColumn:
    """Turns a column's cells into numbers, some rows at a time."""

    def __init__(self, table: Table, index: int, decimal: str | None, options: ReadOptions | None) -> None:
        """With no `options`, no word marks a gap."""
        self.table, self.name, self.decimal = table, table.header[index].strip(), decimal
        self.is_coordinate = holds_coordinates(table.header, table.sample, index)
        self.unit = None if self.is_coordinate else table.unit_in(index)
        self.options = options
        self.parts: list[np.ndarray] = []
        self.words: Counter[str] = Counter()
        # For each word that is not known to mark a gap, the error that it may yet cause, and its lines.
        self.doubts: dict[str, tuple[ValueError, list[int]]] = {}

    def add(self, cells: list[str], lines: np.ndarray) -> None:
        def other(row: int, error: CellError) -> float:
            cell = cells[row]
            if self.is_coordinate and (degrees := signed_degrees(cell)) is not None:
                return degrees
            if is_number(cell):
                raise error
            if self.options is None:
                raise CellError(row, f"{cell[:40]!r} is not a number like the others")
            if cell not in self.words and cell not in map(str, self.options.missing or ()) and not is_status(cell):
                if self.options.missing is not None or not is_word(cell):
                    raise error
                self.doubts[cell] = self._located(error, lines), []
            if cell in self.doubts:
                _, seen_in = self.doubts[cell]
                seen_in.append(lines[row])
            self.words[cell] += 1
            return np.nan

        try:
            self.parts.append(parse_numbers(without_unit(cells, self.unit), self.decimal, other))
        except CellError as error:
            raise self._located(error, lines) from None

    def _located(self, error: CellError, lines: np.ndarray) -> ValueError:
        return self.table.error(lines[error.row], f"in {self.name!r}, {error.problem}")

    def numbers(self) -> np.ndarray:
        numbers = np.concatenate(self.parts)
        self.parts.clear()
        return numbers

    def check_words(self, numbers: np.ndarray, lines: np.ndarray, labels: Iterable[CodedTexts]) -> None:
        """A word may fill a series of its own, as a switch's "on" does. Among numbers, it must be no slip."""
        if not self.doubts:
            return
        is_seen, is_apart = np.isfinite(numbers), np.zeros(len(numbers), bool)
        for codes, _ in labels if is_seen.any() else ():
            is_apart |= ~np.isin(codes, codes[is_seen])
        counts = [np.count_nonzero(~is_apart[lines.searchsorted(own)]) for _, own in self.doubts.values()]
        for (error, _), count in zip(self.doubts.values(), counts):
            if count and (count < _LEAST_REPEATS or sum(counts) > is_seen.sum()):
                raise error


def decimal_marks(table: Table, indices: Sequence[int], given: str | None) -> tuple[str, Decimals]:
    """The table's, and each of these columns' own."""
    cells = [cell for row in table.sample for cell in row]
    # Only where commas cannot be decimal marks, or tabs suggest a program's output, is 1.234 taken on trust.
    trusted = table.delimiter != ";" and not any("," in cell and is_number(cell) for cell in cells)
    usual = given or shown_decimal(cells) or ("." if trusted else None)
    return usual or ".", {k: given or shown_decimal(row[k] for row in table.sample) or usual for k in indices}


def _is_short_number(table: Table, index: int) -> bool:
    """Whether a float keeps all that the column's cells say."""
    cells = without_unit([row[index] for row in table.sample if not is_gap(row[index])], table.unit_in(index))
    return bool(cells) and all(is_number(cell) and not re.search(r"\d{12}", cell) for cell in cells)


def read_columns(
    table: Table, numeric: list[int], timing: list[int], labelling: list[int], decimals: Decimals, options: ReadOptions
) -> Columns:
    wanted = list(dict.fromkeys((*numeric, *timing, *labelling)))
    typed = {index: column for index in wanted if (column := table.typed_column(index)) is not None}
    for index in numeric:
        if index in typed and typed[index].dtype.kind in "Mm":
            raise ValueError(f"{table.source}: {table.header[index]!r} holds times, not readings")
    texts = [index for index in wanted if index not in typed]
    readings = {index: _NumberColumn(table, index, decimals[index], options) for index in numeric if index in texts}
    times: dict[int, list[str]] = {index: [] for index in timing if index in texts}
    numeric_time = None
    if len(timing) == 1 and times and _is_short_number(table, timing[0]):
        # As text, a million times would take more memory than all the readings.
        numeric_time = _NumberColumn(table, timing[0], decimals[timing[0]], None)
    known: dict[int, dict[str, int]] = {index: {} for index in labelling}
    codes: dict[int, list[np.ndarray]] = {index: [] for index in labelling}
    all_lines, all_timed = [], []
    # A table with types comes in one chunk.
    for own_lines, columns in table.chunks(texts):
        lines = np.array(own_lines)
        cells = dict(zip(texts, columns))
        gaps = [find_gaps(typed[index] if index in typed else cells[index]) for index in timing]
        timed = ~np.any([np.zeros(len(lines), bool), *gaps], 0)
        all_lines.append(lines)
        all_timed.append(timed)
        if not timed.all():
            cells = {index: list(compress(column, timed)) for index, column in cells.items()}
            typed = {index: column[timed] for index, column in typed.items()}
        for index, reading in readings.items():
            reading.add(cells[index], lines[timed])
        for index, time in times.items():
            if numeric_time:
                numeric_time.add(cells[index], lines[timed])
            else:
                time += cells[index]
        for index, seen in known.items():
            places, distinct = pd.factorize(typed[index] if index in typed else np.array(cells[index], object))
            names = [*map(str, distinct), *[""] * bool((places < 0).any())]
            codes[index].append(np.array([seen.setdefault(x, len(seen)) for x in names], np.int32)[places])

    lines, timed = np.concatenate(all_lines), np.concatenate(all_timed)
    before, after = int(timed.argmax()), int(timed[::-1].argmax())
    # Details and filler stand at the ends. Between the readings, a missing time is a fault.
    if table.needs_every_row or timed.sum() < 2:
        before = after = 0
    if (missing := np.flatnonzero(~timed[before : len(timed) - after])).size:
        name = " + ".join(table.header[index].strip() for index in timing)
        raise table.error(lines[before + missing[0]], f"in {name!r}, the time is missing")
    values = np.empty((timed.sum(), len(numeric)))
    numbers = {index: reading.numbers() for index, reading in readings.items()}
    labels = {index: CodedTexts(np.concatenate(codes[index]), list(seen)) for index, seen in known.items()}
    for index, reading in readings.items():
        reading.check_words(numbers[index], lines[timed], labels.values())
    for index, column in zip(numeric, values.T):
        column[:] = numbers[index] if index in numbers else typed[index].to_numpy(float, na_value=np.nan)
    values[np.isinf(values)] = np.nan
    words = [readings[index].words if index in readings else Counter() for index in numeric]
    clock: list[Cells] = [typed[index] if index in typed else times[index] for index in timing]
    clock = [pd.Series(numeric_time.numbers())] if numeric_time else clock
    coordinates = [reading.name for reading in readings.values() if reading.is_coordinate]
    return Columns(lines[timed], values, words, clock, labels, coordinates, (before, after))
