"""A CSV file as tracks of numbers in time order."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from .cells import CellError, is_gap, is_number, parse_numbers, parse_times, shown_decimal
from .table import ReadOptions, Table, plain_name

_SAMPLE_ROWS = 2000
_TIME_NAME = re.compile(r"(^|[^a-z])(t|ts|time|timestamp|stamp|date|datetime|epoch|seconds?|secs?|year|zeit)($|[^a-z])")
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d+:\d\d")
_COUNTER_NAME = re.compile(r"(.*[ _])?(id|index|idx|row|step|sample|label)|")


@dataclass
class Recording:
    """`values` is `[rows, columns]`, with NaN for gaps. Each of `tracks` lists its rows in time order."""

    table: Table
    columns: list[str]
    values: np.ndarray
    time: str | None
    times: np.ndarray
    tracks: list[np.ndarray]
    lines: np.ndarray
    decimal: str


def read_recording(
    path: str | Path,
    columns: Sequence[str] | None,
    time: str | None,
    group: str | None,
    options: ReadOptions,
    guess_time: bool = False,
) -> Recording:
    """Without `columns`, every column of measurements is taken. Without a time, rows are one unit apart."""
    table = Table(path, options, [name for name in (*(columns or ()), time, group) if name])
    sample = [[cell.strip() for cell in cells] for _, cells in islice(table.rows(), _SAMPLE_ROWS)]
    if not sample:
        raise ValueError(f"{path} has no rows of data")
    chosen = [table.find(name) for name in columns or ()]
    group_index = None if group is None else table.find(group)
    time_index = table.find(time) if time is not None else None
    if time is None and guess_time:
        time_index = _guess_time(table, sample, [*chosen, group_index])
    chosen = chosen or _guess_columns(table, sample, [time_index, group_index])

    cells: dict[int, list[str]] = {index: [] for index in (*chosen, time_index, group_index) if index is not None}
    lines = []
    for line, row in table.rows():
        lines.append(line)
        for index, column in cells.items():
            column.append(row[index].strip())
    # Only where commas cannot be decimal marks, or tabs suggest a program's output, is 1.234 taken on trust.
    trusted = table.delimiter != ";" and not any("," in cell and is_number(cell) for row in sample for cell in row)
    usual = shown_decimal(cell for row in sample for cell in row) or ("." if trusted else None)

    def parse(index: int, parser: Callable[[list[str], str | None], np.ndarray]) -> np.ndarray:
        try:
            return parser(cells[index], options.decimal or shown_decimal(cells[index]) or usual)
        except CellError as error:
            raise table.error(lines[error.row], f"in {table.header[index].strip()!r}, {error.problem}") from None

    values = np.stack([parse(index, parse_numbers) for index in chosen], -1)
    times = np.arange(len(lines), dtype=float)
    if time_index is not None:
        times = parse(time_index, lambda column, decimal: parse_times(column, decimal, options.date_order))
    codes = np.zeros(len(lines), int)
    if group_index is not None:
        if "" in cells[group_index]:
            raise table.error(lines[cells[group_index].index("")], f"{group!r} is empty, so the row has no track")
        codes = pd.factorize(np.array(cells[group_index], dtype=object))[0]
    order = np.lexsort((times, codes))
    tracks = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    if time_index is None:
        times[order] = np.concatenate([np.arange(len(rows)) for rows in tracks])
    names = [table.header[index].strip() for index in chosen]
    time_name = None if time_index is None else table.header[time_index].strip()
    return Recording(table, names, values, time_name, times, tracks, np.array(lines), options.decimal or usual or ".")


def _guess_time(table: Table, sample: list[list[str]], taken: list[int | None]) -> int | None:
    free = [index for index in range(len(table.header)) if index not in taken]
    dated = [index for index in free if _DATE.match(sample[0][index])]
    named = [
        index
        for index in free
        if _TIME_NAME.search(plain_name(table.header[index])) and (index in dated or is_number(sample[0][index]))
    ]
    return max(named or dated, key=lambda index: len({row[index] for row in sample}), default=None)


def _guess_columns(table: Table, sample: list[list[str]], taken: list[int | None]) -> list[int]:
    chosen = []
    for index, name in enumerate(table.header):
        filled = [row[index] for row in sample if not is_gap(row[index])]
        counts = _COUNTER_NAME.fullmatch(plain_name(name)) and all(map(str.isdigit, filled))
        # A column with a little text in it is taken, so that the text is reported.
        if index not in taken and not counts and 2 * sum(map(is_number, filled)) > len(filled):
            chosen.append(index)
    if not chosen:
        raise ValueError(f"{table.path} has no column of numbers; name some with --columns")
    return chosen
