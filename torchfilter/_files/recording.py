"""A table as tracks of numbers in time order."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from .cells import CellError, listed
from .columns import Columns, Decimals, decimal_marks, read_columns
from .gaps import mark_gaps
from .guessing import guess_columns, guess_time, time_parts
from .losses import verdict_columns
from .options import ReadOptions
from .series import are_different_quantities, joint_codes, naming_candidates, naming_columns, varies_within
from .tables import FrameTable, GridTable, Table, open_table
from .times import Time, TimeColumn, read_time
from .tracks import find_tracks

Names = Sequence[str]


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
    # In a long table, each track's name. Tracks of one name are the same quantity.
    series: list[str] | None = None
    # How many of the table's rows, before and after these, have no time.
    untimed: tuple[int, int] = (0, 0)
    # What else was decided, by the subjects of `understood`.
    remarks: dict[str, list[str]] = field(default_factory=dict)
    # The columns of the time, and its `Time.per_second`.
    timing: list[int] = field(default_factory=list)
    per_second: float = 1.0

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
        time += f", in {len(self.tracks)} tracks" * (len(self.tracks) > 1)
        parts = {"header": notes, "time": [time], "columns": [", ".join(self.columns)], "series": [], "gaps": []}
        texts = {name: "; ".join(own + self.remarks.get(name, [])) for name, own in parts.items()}
        return {name: text for name, text in texts.items() if text}


def read_recording(
    path: str | Path,
    columns: Names | None,
    time: str | Names | None,
    group: str | None,
    options: ReadOptions,
    guess_time: bool = False,
) -> Recording:
    """Without `columns`, every column of measurements is taken. Without a time, rows are one unit apart.

    With `guess_time`, the time and the series of a long table are looked for if they are not named.
    """
    time = [time] if isinstance(time, str) else list(time or ())
    table = open_table(Path(path), options, [name for name in (*(columns or ()), *time, group) if name])
    return read_table(table, columns, time, group, options, guess_time)


def read_frame(
    frame: pd.DataFrame, columns: Names | None, time: Names, group: str | None, options: ReadOptions, guess_time: bool
) -> Recording:
    return read_table(FrameTable(frame, "data", needs_every_row=True), columns, time, group, options, guess_time)


def on_one_clock(recordings: Sequence[Recording], date_order: str | None) -> list[np.ndarray]:
    """The times of files that were recorded together. Each file's own dates count from its first."""
    if all(each is recordings[0] for each in recordings) or not any(each.in_seconds for each in recordings):
        return [each.times for each in recordings]
    problem = f"the times of {' and '.join(each.table.source for each in recordings)} are not of one kind; see --time"
    if len({(each.in_seconds, each.per_second, len(each.timing)) for each in recordings}) > 1:
        raise ValueError(problem)
    # Their first times are read again, as one column.
    firsts = [
        [part._replace(cells=part.cells[each.untimed[0] :][:1]) for part in time_parts(each.table, each.timing)]
        for each in recordings
    ]
    joined = [parts[0]._replace(cells=[cell for part in parts for cell in part.cells]) for parts in zip(*firsts)]
    try:
        starts = read_time(joined, date_order).values
    except CellError as error:
        raise ValueError(f"{problem} ({error.problem})") from None
    return [each.times - each.times[0] + start for each, start in zip(recordings, starts, strict=True)]


def read_table(
    table: Table,
    columns: Sequence[str | int] | None,
    time: Sequence[str | int],
    group: str | None,
    options: ReadOptions,
    may_guess: bool,
) -> Recording:
    """As `read_recording`, of a table that is open. A column may be given by its index."""
    chosen, timing = [table.find(name) for name in columns or ()], [table.find(name) for name in time]
    grouping = None if group is None else table.find(group)
    grouped = [] if grouping is None else [grouping]
    naming = [table.find(name) for name in options.series or ()]
    candidates = naming_candidates(table, [*chosen, *timing, *grouped]) if may_guess and options.series is None else []
    if may_guess and not timing:
        timing = guess_time(table, chosen, [*grouped, *naming], options.date_order)
        if not timing and candidates:
            timing = guess_time(table, chosen, [*grouped, *candidates], options.date_order)
    chosen = chosen or guess_columns(table, timing, [*grouped, *naming], options.date_order)
    decimal, decimals = decimal_marks(table, [*chosen, *timing], options.decimal)
    verdicts = verdict_columns(table) if options.missing is None else []
    read = read_columns(table, chosen, timing, [*grouped, *naming, *candidates, *verdicts], decimals, options)
    header = [name.strip() for name in table.header]
    clock, groups = _clock(table, read, timing, decimals, options.date_order), _groups(table, read, grouping)

    if candidates:
        labels = {index: read.labels[index] for index in candidates if index not in timing}
        measured = read.values[:, [index not in candidates for index in chosen]]
        naming = naming_columns(header, labels, groups, clock.values if timing else None, measured)
    series = joint_codes(np.zeros_like(groups), (read.labels[index].codes for index in naming))
    # What never changes within a series describes it.
    if naming and not columns and (varies := varies_within(series, read.values)).any():
        chosen = list(compress(chosen, varies))
        read = read._replace(values=read.values[:, varies], words=list(compress(read.words, varies)))

    names = [header[index] for index in chosen]
    gaps = mark_gaps(names, read, series, {header[k]: read.labels[k].codes for k in verdicts}, options.missing)
    key = joint_codes(groups, [series]) if naming else groups
    restarts = table.restarts if grouping is None else None
    tracks = find_tracks(clock if timing else None, key, read.values, read.lines, restarts, table.unit)
    if any(read.untimed):
        ends = [f"the {end} {count}" for end, count in zip(("first", "last"), read.untimed) if count]
        tracks.remarks.append(f"{' and '.join(ends)} rows have none, and get no estimates")
    time_name = " + ".join(header[index] for index in timing) or None
    recording = Recording(
        table, names, read.values, time_name, tracks.times, tracks.rows, read.lines, decimal, clock.is_in_seconds
    )
    recording.untimed, recording.remarks = read.untimed, {"time": tracks.remarks, "gaps": gaps}
    recording.timing, recording.per_second = timing, clock.per_second
    if read.coordinates:
        recording.remarks["columns"] = [f"{' and '.join(read.coordinates)} in degrees, negative to the south and west"]
    if naming:
        headings, parts = [header[index] for index in naming], [read.labels[index] for index in naming]
        titles = [", ".join(texts[codes[rows[0]]] for codes, texts in parts) for rows in tracks.rows]
        recording.remarks["series"] = [f"by {' + '.join(headings)}: {listed(dict.fromkeys(titles), '; ')}"]
        if options.series or are_different_quantities(headings, series, read.values):
            recording.series = titles
    return recording


def _clock(table: Table, read: Columns, timing: list[int], decimals: Decimals, date_order: str | None) -> Time:
    if not timing:
        return Time(np.zeros(len(read.lines)), False)
    # The cells are taken over, so that their memory is freed.
    parts = [TimeColumn(table.header[index].strip(), read.times.pop(0), decimals[index]) for index in timing]
    try:
        return read_time(parts, date_order)
    except CellError as error:
        name = " + ".join(part.name for part in parts)
        raise table.error(read.lines[error.row], f"in {name!r}, {error.problem}") from None


def _groups(table: Table, read: Columns, grouping: int | None) -> np.ndarray:
    if grouping is None:
        return np.zeros(len(read.lines), int)
    codes, texts = read.labels[grouping]
    if "" in texts:
        line = read.lines[np.argmax(codes == texts.index(""))]
        raise table.error(line, f"{table.header[grouping].strip()!r} is empty, so the row has no track")
    return codes.astype(int)
