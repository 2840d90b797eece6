"""A table as tracks of numbers in time order."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from .cells import CellError, is_number
from .codes import find_codes
from .columns import Columns, decimal_marks, read_columns
from .guessing import guess_columns, guess_time
from .losses import find_losses, verdict_columns, witnesses
from .options import ReadOptions
from .series import are_different_quantities, joint_codes, naming_candidates, naming_columns
from .tables import FrameTable, GridTable, Table, open_table
from .times import Part, Time, read_time
from .tracks import rows_by_code, runs_of_the_clock, without_summer_time

_MOST_LISTED = 12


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
        parts = {
            "header": notes,
            "time": [time + f", in {len(self.tracks)} tracks" * (len(self.tracks) > 1)],
            "columns": [", ".join(self.columns)],
            "series": [],
            "gaps": [],
        }
        texts = {name: "; ".join(own + self.remarks.get(name, [])) for name, own in parts.items()}
        return {name: text for name, text in texts.items() if text}


def read_recording(
    path: str | Path,
    columns: Sequence[str] | None,
    time: str | Sequence[str] | None,
    group: str | None,
    options: ReadOptions,
    guess_time: bool = False,
) -> Recording:
    """Without `columns`, every column of measurements is taken. Without a time, rows are one unit apart.

    With `guess_time`, the time and the series of a long table are looked for if they are not named.
    """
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
    return _read(FrameTable(frame, "data", needs_every_row=True), columns, time, group, options, guess_time)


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
    naming = [table.find(name) for name in options.series or ()]
    finds_series = may_guess and options.series is None
    candidates = naming_candidates(table, [*chosen, *timing, grouping]) if finds_series else []
    grouped = [] if grouping is None else [grouping]
    if may_guess and not timing:
        timing = guess_time(table, chosen, [*grouped, *naming], options.date_order)
        if not timing and candidates:
            timing = guess_time(table, chosen, [*grouped, *candidates], options.date_order)
    were_named = bool(chosen)
    chosen = chosen or guess_columns(table, timing, [*grouped, *naming], options.date_order)
    decimal, decimals = decimal_marks(table, [*chosen, *timing], options.decimal)
    verdicts = verdict_columns(table) if options.missing is None else []
    read = read_columns(table, chosen, timing, [*grouped, *naming, *candidates, *verdicts], decimals, options)

    names = [name.strip() for name in table.header]
    label, lines = " + ".join(names[index] for index in timing), read.lines
    try:
        parts = [Part(names[index], cells, decimals[index]) for index, cells in zip(timing, read.times)]
        clock = read_time(parts, options.date_order) if timing else Time(np.arange(len(lines), dtype=float), False)
    except CellError as error:
        raise table.error(lines[error.row], f"in {label!r}, {error.problem}") from None
    del parts, read.times[:]

    key = np.zeros(len(lines), int)
    if grouping is not None:
        codes, texts = read.labels[grouping]
        if "" in texts:
            raise table.error(
                lines[np.argmax(codes == texts.index(""))], f"{group!r} is empty, so the row has no track"
            )
        key += codes
    if candidates:
        measured = [place for place, index in enumerate(chosen) if index not in candidates]
        labels = {index: read.labels[index] for index in candidates if index not in timing}
        naming = naming_columns(names, labels, key, clock.values if timing else None, read.values[:, measured])
    series = joint_codes(np.zeros(len(lines), int), (read.labels[index].codes for index in naming))
    if naming and not were_named:
        # What never changes within a series describes it.
        varies = pd.DataFrame(read.values).groupby(series).nunique().max().to_numpy() != 1
        if varies.any():
            chosen, words = list(compress(chosen, varies)), list(compress(read.words, varies))
            read = read._replace(values=read.values[:, varies], words=words)

    recording = Recording(
        table,
        [names[k] for k in chosen],
        read.values,
        label or None,
        clock.values,
        [],
        lines,
        decimal,
        clock.is_in_seconds,
    )
    _mark_gaps(recording, read, series, {names[index]: read.labels[index].codes for index in verdicts}, options)
    _find_tracks(recording, joint_codes(key, [series]) if naming else key, clock.start, may_restart=grouping is None)
    if naming:
        _name_series(recording, read, naming, series, were_given=not finds_series)
    if read.coordinates:
        recording.remarks["columns"] = [f"{' and '.join(read.coordinates)} in degrees, negative to the south and west"]
    if any(read.untimed):
        recording.untimed = read.untimed
        ends = [f"the {end} {count}" for end, count in zip(("first", "last"), read.untimed) if count]
        recording.remarks["time"].append(f"{' and '.join(ends)} rows have none, and get no estimates")
    return recording


def _mark_gaps(
    recording: Recording, read: Columns, series: np.ndarray, verdicts: dict[str, np.ndarray], options: ReadOptions
) -> None:
    names, values, found = recording.columns, recording.values, [Counter(words) for words in read.words]
    given = [float(x) for x in map(str, options.missing or ()) if is_number(x) and "," not in x]
    coded = np.zeros(values.shape, bool)
    # What is far from one series' readings may be usual for another.
    for rows in rows_by_code(series) if series.any() else [slice(None)]:
        own = values[rows]
        for place, codes in enumerate(find_codes(own) if options.missing is None else [given] * len(names)):
            for code in set(codes):
                coded[rows, place] |= (is_code := own[:, place] == code)
                found[place] += {f"{code:.7g}": int(is_code.sum())}
    remarks, lost = [], np.zeros(values.shape, bool)
    for witness, verdict in (*verdicts.items(), *witnesses(names, values, coded)) if options.missing is None else ():
        losses = find_losses(values, verdict, [name in verdicts for name in names])
        fresh = [place for place, rows in losses.items() if (rows & ~lost[:, place] & ~coded[:, place]).any()]
        for place in fresh:
            lost[:, place] |= losses[place]
        if fresh:
            count = np.any([losses[place] for place in fresh], 0).sum()
            remarks.append(f"0 or -1 in {_listed(names[k] for k in fresh)} where {witness} shows a loss ({count} rows)")
    values[coded | lost] = np.nan
    marks = [f"{mark} in {name} ({count} rows)" for name, own in zip(names, found) for mark, count in own.items()]
    recording.remarks["gaps"] = [_listed(marks)] * bool(marks) + remarks


def _find_tracks(recording: Recording, key: np.ndarray, start: float | None, may_restart: bool) -> None:
    times, lines, runs, changes = recording.times, recording.lines, np.zeros_like(key), []
    for rows in rows_by_code(key):
        if recording.time is None:
            times[rows] = np.arange(len(rows))
        if start is not None:
            times[rows], places = without_summer_time(times[rows], start, recording.values[rows])
            changes += lines[rows[places]].tolist()
        if may_restart:
            runs[rows] = runs_of_the_clock(times[rows], lines[rows], recording.table.restarts)
    recording.tracks = rows_by_code(key * (runs.max() + 1) + runs, times)
    where = f"{recording.table.unit} {_listed(map(str, sorted(changes)))}"
    recording.remarks["time"] = [f"summer time begins or ends at {where}"] * bool(changes)
    steps = (np.diff(rows) for rows in recording.tracks)
    if any((each < 0).any() and (each > 0).mean() > 0.5 for each in steps):
        recording.remarks["time"].append("some rows are out of order, and are taken by their times")


def _name_series(recording: Recording, read: Columns, naming: list[int], series: np.ndarray, were_given: bool) -> None:
    headings, labels = [recording.table.header[k].strip() for k in naming], [read.labels[k] for k in naming]
    names = [", ".join(texts[codes[rows[0]]] for codes, texts in labels) for rows in recording.tracks]
    if were_given or are_different_quantities(headings, series, recording.values):
        recording.series = names
    recording.remarks["series"] = [f"by {' + '.join(headings)}: {_listed(dict.fromkeys(names), '; ')}"]


def _listed(items: Iterable[str], separator: str = ", ") -> str:
    items = list(items)
    return separator.join(items[:_MOST_LISTED]) + f" and {len(items) - _MOST_LISTED} more" * (len(items) > _MOST_LISTED)
