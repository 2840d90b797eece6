"""A table as tracks of numbers in time order."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .cells import CellError, is_number, parse_numbers, shown_decimal
from .codes import find_codes
from .guessing import guess_columns, guess_time
from .options import ReadOptions
from .tables import FrameTable, GridTable, Table, open_table
from .times import Part, Time, read_time

# A clock is taken to have been reset only if it ran for at least this many rows, on average, between resets.
_SHORTEST_RUN = 5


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
    in_seconds: bool
    # For each column, the numbers that were taken for gaps, and how often.
    codes: dict[str, dict[float, int]]
    # In a long table, each track's name. Tracks of one name are the same quantity.
    series: list[str] | None = None

    def usual_step(self) -> float:
        steps = np.concatenate([np.diff(self.times[rows]) for rows in self.tracks])
        return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0

    def understood(self) -> dict[str, str]:
        """What was decided about each thing, to be shown to the user."""
        notes = list(self.table.notes)
        if isinstance(self.table, GridTable) and self.table.notes_below:
            notes.append(f"notes or totals from {self.table.unit} {self.table.notes_below[0]} are left out")
        time = f"{self.time}, usually {self.usual_step():.6g}{' s' * self.in_seconds} apart"
        time = time if self.time else "no column, so rows are taken as evenly spaced"
        gaps = [
            f"{code:.7g} in {name} ({count} rows)"
            for name, found in self.codes.items()
            for code, count in found.items()
        ]
        parts = {
            "header": "; ".join(notes),
            "time": time + f", in {len(self.tracks)} tracks" * (len(self.tracks) > 1),
            "columns": ", ".join(self.columns),
            "gaps": ", ".join(gaps),
        }
        return {name: text for name, text in parts.items() if text}


def read_recording(
    path: str | Path,
    columns: Sequence[str] | None,
    time: str | Sequence[str] | None,
    group: str | None,
    options: ReadOptions,
    guess_time: bool = False,
) -> Recording:
    """Without `columns`, every column of measurements is taken. Without a time, rows are one unit apart."""
    time = [time] if isinstance(time, str) else list(time or ())
    table = open_table(Path(path), options, [name for name in (*(columns or ()), *time, group) if name])
    return _read(table, columns, time, group, options, guess_time)


def read_frame(
    frame: pd.DataFrame,
    columns: Sequence[str] | None,
    time: Sequence[str],
    group: str | None,
    options: ReadOptions,
    guess_time: bool,
) -> Recording:
    return _read(FrameTable(frame, "data"), columns, time, group, options, guess_time)


def _read(
    table: Table,
    columns: Sequence[str] | None,
    time: Sequence[str],
    group: str | None,
    options: ReadOptions,
    may_guess: bool,
) -> Recording:
    chosen, timing = [table.find(name) for name in columns or ()], [table.find(name) for name in time]
    grouping = None if group is None else table.find(group)
    if may_guess and not timing:
        timing = guess_time(table, chosen, grouping, options.date_order)
    chosen = chosen or guess_columns(table, [*timing, grouping], bool(timing), options.date_order)
    names = [name.strip() for name in table.header]
    # Only where commas cannot be decimal marks, or tabs suggest a program's output, is 1.234 taken on trust.
    trusted = table.delimiter != ";" and not any(
        "," in cell and is_number(cell) for row in table.sample for cell in row
    )
    usual = shown_decimal(cell for row in table.sample for cell in row) or ("." if trusted else None)
    decimals = {
        index: options.decimal or shown_decimal(row[index] for row in table.sample) or usual
        for index in (*chosen, *timing)
    }

    lines, numbers, texts = _cells(
        table, chosen, [*timing, *([] if grouping is None else [grouping])], decimals, options
    )
    values, codes = np.stack([numbers[index] for index in chosen], -1), {}
    for index, column in zip(chosen, values.T):
        given = (
            None
            if options.missing is None
            else [float(x) for x in map(str, options.missing) if is_number(x) and "," not in x]
        )
        codes[names[index]] = {
            x: int(count) for x in (find_codes(column) if given is None else given) if (count := (column == x).sum())
        }
        column[np.isin(column, list(codes[names[index]])) | np.isinf(column)] = np.nan

    clock, label = Time(np.arange(len(lines), dtype=float), False), " + ".join(names[index] for index in timing)
    try:
        clock = (
            read_time([Part(names[index], texts[index], decimals[index]) for index in timing], options.date_order)
            if timing
            else clock
        )
    except CellError as error:
        raise table.error(lines[error.row], f"in {label!r}, {error.problem}") from None
    if grouping is None:
        labels = _runs_of_the_clock(clock.values, lines, table.restarts)
    else:
        cells = pd.Series(texts[grouping], dtype=object).reset_index(drop=True)
        if (empty := np.flatnonzero(cells.isna() | (cells == ""))).size:
            raise table.error(lines[empty[0]], f"{group!r} is empty, so the row has no track")
        labels = pd.factorize(cells)[0]
    times, order = clock.values, np.lexsort((clock.values, labels))
    tracks = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    if not timing:
        times[order] = np.concatenate([np.arange(len(rows)) for rows in tracks])
    decimal = options.decimal or usual or "."
    return Recording(
        table,
        [names[k] for k in chosen],
        values,
        label or None,
        times,
        tracks,
        lines,
        decimal,
        clock.is_in_seconds,
        codes,
    )


def _cells(
    table: Table, numeric: list[int], others: list[int], decimals: dict[int, str | None], options: ReadOptions
) -> tuple[np.ndarray, dict[int, np.ndarray], dict[int, Any]]:
    """The lines, the `numeric` columns as numbers, and the `others` as they are."""
    typed = {index: column for index in (*numeric, *others) if (column := table.typed_column(index)) is not None}
    for index in numeric:
        if index in typed and typed[index].dtype.kind in "Mm":
            raise ValueError(f"{table.source}: {table.header[index]!r} holds times, not readings")
    parsed = [index for index in dict.fromkeys(numeric) if index not in typed]
    kept = [index for index in dict.fromkeys(others) if index not in typed]
    words, lines = {str(word) for word in options.missing or () if not is_number(str(word))}, []
    parts: dict[int, list[np.ndarray]] = {index: [] for index in parsed}
    texts: dict[int, Any] = {index: [] for index in kept}
    for own_lines, columns in table.chunks([*parsed, *kept]):
        lines.append(np.array(own_lines))
        for index, cells in zip(parsed, columns):
            if (unit := table.kinds[index]).startswith(" "):
                cells = [
                    cell.removesuffix(unit[1:]).rstrip() if cell.endswith(unit[1:]) and cell[:1] not in "nN" else cell
                    for cell in cells
                ]
            try:
                parts[index].append(
                    parse_numbers(
                        ["" if cell in words else cell for cell in cells] if words else cells, decimals[index]
                    )
                )
            except CellError as error:
                raise table.error(
                    own_lines[error.row], f"in {table.header[index].strip()!r}, {error.problem}"
                ) from None
        for index, cells in zip(kept, columns[len(parsed) :]):
            texts[index] += cells
    numbers = {
        index: typed[index].to_numpy(float, na_value=np.nan) if index in typed else np.concatenate(parts[index])
        for index in numeric
    }
    return np.concatenate(lines), numbers, texts | {index: typed[index] for index in others if index in typed}


def _runs_of_the_clock(times: np.ndarray, lines: np.ndarray, restarts: set[int]) -> np.ndarray:
    """A track for each time that the clock began again: at a repeated header, or by going back to near its start."""
    backs = np.flatnonzero(np.diff(times) < 0) + 1
    is_new = np.zeros(len(times), bool)
    is_new[np.intersect1d(backs, lines.searchsorted(sorted(restarts)))] = True
    if 0 < len(backs) < len(times) / _SHORTEST_RUN:
        for start, back, end in zip([0, *backs[:-1]], backs, [*backs[1:], len(times)]):
            first, last = times[start], times[back - 1]
            overlaps = times[back] < first + (last - first) / 2 and times[end - 1] > first
            is_new[back] |= (
                overlaps
                and min(back - start, end - back) >= _SHORTEST_RUN
                and (times[back:end] <= last).sum() >= _SHORTEST_RUN
            )
    return np.cumsum(is_new)
