"""Which columns make the time, and which are measurements. A guess must be borne out by the values."""

import re
from collections import Counter
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from .cells import (
    DATE,
    GAP,
    NUMBER,
    TIME_OF_DAY,
    CellError,
    has_unit,
    is_gap,
    is_number,
    is_status,
    plain_name,
    shown_decimal,
    without_unit,
    words_of,
)
from .tables import Table
from .times import TimeColumn, are_seconds_and_nanoseconds, named_role, read_time, regularity, roles_of

_TIME_NAME = re.compile(
    r"(^|[^a-z])(time|stamp|date|datum|datetime|epoch|seconds?|secs?|year|zeit)($|[^a-z])|timestamp"
)
# These also name temperatures and the like.
_DOUBTFUL_NAME = re.compile(
    r"(^|[^a-z])(t|ts)($|[^a-z])|^(ms|us|ns|s|millis|micros|elapsed|uptime|frames?|mjd|doy|hhmm(ss)?)$|time"
)
_CLOCK_NAME = re.compile(r"column_|(time|clock|utc|(uhr)?zeit)$")
_COUNTER_NAME = re.compile(r"(.*[ _])?(id|index|idx|row|step|sample|label|record|no|table)|")
# Whole numbers that name a thing or pass a verdict; and those too long to be any reading.
_LABEL_NAME = re.compile(r"(.* )?(uu)?id|.*valid.*")
_LONG_NUMBER = re.compile(r"-?[1-9]\d{15,}")
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_NO_MEASUREMENT = re.compile(r"(.*[ _])?likelihood")


def time_parts(table: Table, indices: list[int]) -> list[TimeColumn]:
    columns = {index: without_unit([row[index] for row in table.sample], table.unit_in(index)) for index in indices}
    return [TimeColumn(table.header[k], columns[k], shown_decimal(columns[k]) or ".") for k in indices]


def _times(table: Table, indices: list[int], date_order: str | None) -> np.ndarray | None:
    """The sample's, with either order of day and month. A fault in them is reported when the whole is read."""
    rows = [all(not is_gap(row[index]) for index in indices) for row in table.sample]
    parts = [
        part._replace(cells=[x for x, kept in zip(part.cells, rows) if kept]) for part in time_parts(table, indices)
    ]
    for order in (date_order,) if date_order else (None, "mdy", "dmy", "ymd"):
        try:
            times = np.full(len(rows), np.nan)
            times[rows] = read_time(parts, order).values if any(rows) else np.nan
            return times
        except CellError:
            continue
    return None


class _TimeCandidate:
    """How a candidate for the time moves down the rows of each track."""

    def __init__(self, times: np.ndarray, tracks: np.ndarray) -> None:
        order = np.argsort(tracks, kind="stable")
        order = order[np.isfinite(times[order])]
        steps = np.diff(times[order])[np.diff(tracks[order]) == 0]
        forward, back = (float(np.mean(each)) if len(steps) else 0.0 for each in (steps > 0, steps < 0))
        self.advancing, self.returning = max(forward, back), min(forward, back)
        self.distinct = len(np.unique(times[order]))
        gaps = np.diff(np.unique(times[order]))
        low, high = np.quantile(gaps, [0.25, 0.75]) if len(gaps) else (0.0, 1.0)
        # Shuffled times still fill a grid, and random readings do not.
        is_even = high < 2.5 * low and self.distinct * len(set(tracks)) >= 0.9 * len(order)
        passes = not len(steps) or (is_even and self.distinct >= 0.9 * len(set(zip(tracks, times))))
        self.is_orderly = passes or (self.advancing > 0 and self.returning <= 0.15 * self.advancing)
        self.is_strict = passes or (self.advancing >= 0.8 and self.is_orderly)


def _whole_numbers(table: Table, indices: range, free: list[int]) -> list[np.ndarray] | None:
    if not set(indices) <= set(free):
        return None
    cells = [[row[index].strip() for row in table.sample] for index in indices]
    return [np.array(column, float) for column in cells] if all(x.isdecimal() for each in cells for x in each) else None


def _unnamed_date(table: Table, year: int, free: list[int], date_order: str | None) -> list[int]:
    """A year, with its month and day where they do not follow it at once. Nothing, if their order is in doubt."""
    if after := _whole_numbers(table, range(year + 1, year + 4), free):
        day_of_year, month, day = after
        leap_days = day_of_year - day - _DAYS_BEFORE_MONTH[month.clip(1, 12).astype(int) - 1]
        if np.isin(leap_days, (0, 1)).all() and month.min() >= 1:
            return [year, year + 2, year + 3]
    if not (before := _whole_numbers(table, range(year - 2, year + 1), free)):
        return [year]
    first, second, years = before
    if years.min() < 1700 or not all(1 <= each.min() <= each.max() <= 31 for each in (first, second)):
        return [year]
    orders = {"dmy": (second, [year, year - 1, year - 2]), "mdy": (first, [year, year - 2, year - 1])}
    fitting = [run for order, (months, run) in orders.items() if months.max() <= 12 and date_order in (None, order)]
    return fitting[0] if len(fitting) == 1 else []


def _several_columns(table: Table, free: list[int], date_order: str | None) -> Iterator[list[int]]:
    """Sets of columns that may make a time together, the likeliest first."""
    names, kinds = table.header, table.kinds
    clocks = [index for index in free if kinds[index] == TIME_OF_DAY]
    named = [index for index in free if kinds[index] == NUMBER and named_role(names[index])]
    for first in free:
        if first + 1 in free and are_seconds_and_nanoseconds(names[first], names[first + 1]):
            yield [first, first + 1]
        role = named_role(names[first])
        is_date = kinds[first] == DATE or (kinds[first] == NUMBER and "date" in plain_name(names[first]))
        has_clock = any(re.search(r"\d:\d\d", row[first]) and "00:00:00" not in row[first] for row in table.sample)
        if is_date and clocks and not has_clock:
            yield [first, min(clocks, key=lambda index: abs(index - first - 0.5))]
        may_lead = role in ("year", "day of year", "hour") or names[first].startswith("column_")
        if not (is_date or (kinds[first] == NUMBER and may_lead)):
            continue
        run = [first] if is_date or role else _unnamed_date(table, first, free, date_order)
        if not run:
            continue
        while max(run) + 1 in free and len(run) < 7:
            following = max(run) + 1
            next_role, name = named_role(names[following]), plain_name(names[following])
            might_be = next_role or kinds[following] == TIME_OF_DAY or _CLOCK_NAME.match(name)
            if has_clock and next_role != "second":
                break
            try:
                if not might_be or not roles_of(time_parts(table, [*run, following])):
                    break
            except CellError:
                break
            run.append(following)
        if role == "year" and len(named) > len(run):
            after_hour = {index + 1: "hour" for index in named if named_role(names[index]) == "hour"}
            roles = {named_role(names[index], after_hour.get(index)): index for index in reversed(named)}
            skipped = ("day of year",) if {"month", "day"} <= roles.keys() else ("month",) * ("day of year" in roles)
            largest_first = ("year", "month", "day", "day of year", "hour", "clock", "minute", "second")
            ordered = [roles[each] for each in largest_first if each in roles and each not in skipped]
            yield ordered + clocks[:1] * ("hour" not in roles)
        if not names[run[-1]].startswith("column_"):
            yield from (run[:length] for length in range(len(run), 1, -1))
            continue
        # Columns with no names are taken only as far as the time needs them, or steps more evenly with them.
        beginnings = [run[:length] for length in range(2 if min(run) == first else 3, len(run) + 1)]
        yield from sorted(beginnings, key=lambda indices: -round(_evenness(table, indices, date_order), 1))


def _evenness(table: Table, indices: list[int], date_order: str | None) -> float:
    times = _times(table, indices, date_order)
    return 0.0 if times is None else regularity(times[np.isfinite(times)])


def guess_time(table: Table, taken: Collection[int], groups: list[int], date_order: str | None) -> list[int]:
    free = [index for index in range(len(table.header)) if index not in taken and index not in groups]
    tracks = pd.factorize(np.array(["\0".join(row[index] for index in groups) for row in table.sample], object))[0]
    # Each with its merit: whether it advances strictly, how surely it is a time (0 to 2), and its distinct values.
    found: list[tuple[tuple[bool, int, int], list[int]]] = []
    for indices in _several_columns(table, free, date_order):
        if len(indices) > 1 and (times := _times(table, indices, date_order)) is not None:
            steps = _TimeCandidate(times, tracks)
            if steps.is_strict or (steps.is_orderly and not table.header[indices[-1]].startswith("column_")):
                found.append(((steps.is_strict, 2, steps.distinct), indices))
                if steps.is_strict:
                    break
    for index in free:
        name, kind = plain_name(table.header[index]), table.kinds[index]
        is_dated, is_named = kind in (DATE, TIME_OF_DAY), bool(_TIME_NAME.search(name))
        is_first = index == 0 and not _COUNTER_NAME.fullmatch(name) and (name == "column_1" or _counts(table, 0))
        is_number_of_units = kind == NUMBER or table.unit_in(index) in ("s", "ms", "us", "µs", "sec", "min", "h")
        if not (is_dated or (is_number_of_units and (is_named or is_first or _DOUBTFUL_NAME.search(name)))):
            continue
        if (times := _times(table, [index], date_order)) is None:
            if is_dated or is_named:
                found.append(((False, 1, 0), [index]))
            continue
        steps = _TimeCandidate(times, tracks)
        if (is_dated and steps.distinct > 1) or (is_named and steps.is_orderly):
            found.append(((steps.is_strict, 2, steps.distinct), [index]))
        elif steps.is_strict:
            is_steady = steps.advancing >= 0.8 and regularity(times[np.isfinite(times)]) > 0.3
            if name in ("t", "ts") or is_steady or steps.advancing == 1:
                found.append(((True, 2 * (name in ("t", "ts")), steps.distinct - 1), [index]))
    best = max((merit for merit, _ in found), default=None)
    return next((indices for merit, indices in found if merit == best), [])


def _counts(table: Table, index: int) -> bool:
    cells = [row[index] for row in table.sample]
    return len(cells) > 3 and all(map(str.isdecimal, cells)) and bool((np.diff([*map(int, cells)]) == 1).all())


def _is_numeric(kind: str, filled: list[str]) -> bool:
    """A column with a little text in it is taken, so that the text is reported."""
    if has_unit(kind) or kind in (GAP, DATE):
        return has_unit(kind) and bool(filled)
    numbers, others = sum(map(is_number, filled)), Counter(cell for cell in filled if not is_number(cell))
    # A sensor may be out of reach, or out of range, for most of the time.
    excused = sum(count for cell, count in others.items() if is_status(cell))
    return 2 * numbers > len(filled) - excused


def _is_label(name: str, filled: list[str]) -> bool:
    is_counter = _COUNTER_NAME.fullmatch(plain_name(name))
    if (is_counter and all(map(str.isdigit, filled))) or all(map(_LONG_NUMBER.fullmatch, filled)):
        return True
    # Tools turn a column of whole numbers into floats once it has a gap.
    if not all(re.fullmatch(r"-?\d+(\.0|\.\d+[eE]\+(1[5-9]|[2-9]\d))?", cell) for cell in filled):
        return False
    return bool(_LABEL_NAME.fullmatch(words_of(name)) or (is_counter and (np.diff([*map(float, filled)]) == 1).all()))


def guess_columns(table: Table, timing: list[int], taken: Collection[int], date_order: str | None) -> list[int]:
    rows, chosen = [row for row in table.sample if not any(is_gap(row[index]) for index in timing)] or table.sample, []
    for index, (name, kind) in enumerate(zip(map(plain_name, table.header), table.kinds)):
        filled = [row[index] for row in rows if not is_gap(row[index])]
        if index in timing or index in taken or _NO_MEASUREMENT.fullmatch(name):
            continue
        if not _is_numeric(kind, filled) or _is_label(table.header[index], filled):
            continue
        names_a_time = _TIME_NAME.search(words_of(table.header[index])) or _TIME_NAME.search(name)
        may_be_time = timing and len(name) > 2 and (names_a_time or named_role(name) in ("month", "day", "day of year"))
        if may_be_time and (times := _times(table, [index], date_order)) is not None:
            steps = _TimeCandidate(times, np.zeros(len(times), int))
            if steps.is_orderly or steps.distinct == 1:
                continue
        chosen.append(index)
    if not chosen:
        raise ValueError(f"{table.source} has no column of numbers; name some with --columns")
    return chosen
