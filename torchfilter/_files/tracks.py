"""Tracks in time order. Where a clock jumps, the clocks changed for the season, or the instrument began again."""

from typing import NamedTuple

import numpy as np

from .cells import listed
from .dates import DAY
from .times import Time
from .zones import clocks_change

_HOUR = 3600.0
# A clock is taken to have been reset only if it ran for at least this many rows, on average, between resets.
_SHORTEST_RUN = 5


class Tracks(NamedTuple):
    times: np.ndarray
    rows: list[np.ndarray]
    remarks: list[str]


def find_tracks(
    clock: Time | None, key: np.ndarray, values: np.ndarray, lines: np.ndarray, restarts: set[int] | None, unit: str
) -> Tracks:
    """One for each `key`; and for each run of its clock, unless `restarts`, the lines of repeated headers, is None."""
    times, runs, changes = np.zeros(len(key)) if clock is None else clock.values.copy(), np.zeros_like(key), []
    for rows in rows_by_code(key):
        if clock is None:
            times[rows] = np.arange(len(rows))
        elif clock.start is not None:
            times[rows], places = _without_summer_time(times[rows], clock.start, values[rows])
            changes += lines[rows[places]].tolist()
        if restarts is not None:
            runs[rows] = _runs_of_the_clock(times[rows], lines[rows], restarts)
    tracks = rows_by_code(key * (runs.max() + 1) + runs, times)
    remarks = [f"summer time begins or ends at {unit} {listed(map(str, sorted(changes)))}"] if changes else []
    if any((moves < 0).any() and (moves > 0).mean() > 0.5 for moves in map(np.diff, tracks)):
        remarks.append("some rows are out of order, and are taken by their times")
    return Tracks(times, tracks, remarks)


def rows_by_code(codes: np.ndarray, times: np.ndarray | None = None) -> list[np.ndarray]:
    order = np.argsort(codes, kind="stable") if times is None else np.lexsort((times, codes))
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def _without_summer_time(times: np.ndarray, start: float, values: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """One series' local times, in the file's order, on a clock that never changes; and the rows after each change."""
    steps = np.diff(times)
    if (steps < 0).sum() > 9 * (steps > 0).sum():
        steady, rows = _without_summer_time(times[::-1], start, values[::-1])
        return steady[::-1], [len(times) - row for row in rows]
    if (steps > 0).sum() <= max(9 * (steps < 0).sum(), 1) or (usual := np.median(steps[steps > 0])) > 1.1 * _HOUR:
        return times, []
    changes: dict[int, float] = {}
    # Times that are often repeated explain a step of 0 well enough.
    latest = min(0.0 if (steps == 0).mean() < 0.1 else -1.0, usual - _HOUR / 2)
    for row in np.flatnonzero((steps > -_HOUR - 1) & (steps <= latest)) + 1:
        before, after = start + times[row - 1], start + times[row]
        if not (after + _HOUR) % DAY < 5 * _HOUR or any(abs(times[row] - times[k]) < DAY for k in changes):
            continue
        # A logger may have its own idea of the date. But rows that were merely copied twice have the same readings.
        count = row - np.searchsorted(times[:row], times[row])
        keeps_step = abs(steps[row - 1] + _HOUR - usual) < 0.1 * usual and after % _HOUR < usual < _HOUR / 2
        first, again = values[row - count : row], values[row : row + count]
        runs_on = keeps_step and count < row and not np.array_equal(first, again, equal_nan=True)
        if runs_on or (clocks_change(before, -_HOUR) and clocks_change(after, -_HOUR)):
            changes[int(row)] = _HOUR
    # An hour's gap on the day that some zone changes may be chance, unless it is exact or the clocks also go back.
    skips = (steps > _HOUR) & (steps < _HOUR + 1.5 * usual)
    if not changes:
        skips &= (np.abs(steps - _HOUR - usual) < 0.1 * usual) & (usual < 0.9 * _HOUR)
    for row in np.flatnonzero(skips) + 1:
        skipped = (start + times[row]) // _HOUR * _HOUR - _HOUR
        if skipped % DAY < 4 * _HOUR and start + times[row - 1] < skipped and clocks_change(skipped, _HOUR):
            changes[int(row)] = -_HOUR
    if not changes:
        return times, []
    shifts = np.zeros(len(times))
    shifts[list(changes)] = list(changes.values())
    return times + np.cumsum(shifts), sorted(changes)


def _runs_of_the_clock(times: np.ndarray, lines: np.ndarray, restarts: set[int]) -> np.ndarray:
    """A track for each time that the clock began again: at a repeated header, or by going back to near its start."""
    backs = np.flatnonzero(np.diff(times) < 0) + 1
    is_new = np.zeros(len(times), bool)
    is_new[np.intersect1d(backs, lines.searchsorted(sorted(restarts)))] = True
    if 0 < len(backs) < len(times) / _SHORTEST_RUN:
        for start, back, end in zip([0, *backs[:-1]], backs, [*backs[1:], len(times)]):
            first, last = times[start], times[back - 1]
            overlaps = times[back] < first + (last - first) / 2 and times[end - 1] > first
            shortest = min(back - start, end - back, np.count_nonzero(times[back:end] <= last))
            is_new[back] |= overlaps and shortest >= _SHORTEST_RUN
    return np.cumsum(is_new)
