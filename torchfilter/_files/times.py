"""From one column or several to a time in seconds, or in the column's own unit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .cells import DATE, TIME_OF_DAY, CellError, Cells, is_number, kind_of, parse_numbers, plain_name
from .dates import DAY, Dates, clock_seconds, date_seconds, is_dotted_clock, likeliest, with_leap_seconds

# Whole numbers this large are times since 1970, in these fractions of a second.
_EPOCH_UNITS = ((1e17, 1e9), (1e14, 1e6), (1e11, 1e3))
_ELAPSED_NAME = re.compile("elapsed|duration|(up|run) ?time", re.IGNORECASE)
_ROLE_NAMES = {
    "year": "y|yy|yyyy|yr|year|jahr",
    "day of year": "doy|ddd|jday|jd|yday|dayofyear|julian(day)?|yearday",
    "month": "mo|mon|month|monat",
    "day": "d|dd|dy|da|day|tag",
    "clock": "hhmm|hrmn|hourmin(ute)?|hhmmss",
    "hour": "h|hh|hr|hour|stunde",
    "minute": "mn|mi|min|minute",
    "second": "s|ss|sec|second",
}
_RANGES = {
    "year": (0, 2200),
    "day of year": (0, 367),
    "month": (1, 12),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 61),
    "clock": (0, 240_000),
}
_SECONDS = {"day of year": DAY, "day": DAY, "minute": 60, "second": 1}
# The roles that may follow each, in the order in which they are tried.
_FOLLOWERS: dict[str | None, tuple[str, ...]] = {
    None: ("year",),
    "year": ("month", "day of year"),
    "month": ("day",),
    "day": ("hour", "clock"),
    "day of year": ("hour", "clock"),
    "date": ("hour", "clock"),
    "hour": ("minute",),
    "minute": ("second",),
    "clock": ("second",),
}


class Time(NamedTuple):
    values: np.ndarray
    is_in_seconds: bool
    # For dates on local clocks, what they showed at 0, in seconds since 1970.
    start: float | None = None
    # For numbers so large that they were taken for times since 1970, how many were taken to make a second.
    per_second: float = 1.0


class TimeColumn(NamedTuple):
    name: str
    cells: Cells
    decimal: str | None


def named_role(name: str, previous: str | None = None) -> str | None:
    word = re.sub(r"[\[(].*|[^a-z]", "", plain_name(name))
    if word in ("m", "mm"):
        return "minute" if previous == "hour" else "month"
    roles = (role for role, pattern in _ROLE_NAMES.items() if re.fullmatch(f"({pattern})s?(utc|lst|local)?", word))
    return next(roles, None)


def regularity(times: np.ndarray) -> float:
    """The share of the steps that are the usual one."""
    steps = np.abs(np.diff(times))
    steps = steps[steps > 0]
    return float(np.mean(np.abs(steps / np.median(steps) - 1) < 0.11)) if len(steps) else 0.0


def read_time(parts: Sequence[TimeColumn], date_order: str | None) -> Time:
    """The parts have no gaps."""
    if len(parts) == 2 and are_seconds_and_nanoseconds(parts[0].name, parts[1].name):
        whole, nanoseconds = map(_numbers, parts)
        return Time(whole - whole.min() + nanoseconds / 1e9, True)
    if len(parts) > 1 or _kind(parts[0]) == DATE:
        dates = _joined(parts, date_order) if len(parts) > 1 else _dates(parts[0], date_order)
        return Time(dates.seconds, True, dates.start)
    (part,) = parts
    if _kind(part) == TIME_OF_DAY:
        seconds, _ = clock_seconds(part.cells)
        return _within_a_day(seconds, part.name)
    numbers = _numbers(part)
    if (stamps := _compact_stamps(numbers, part.name)) is not None:
        if 0 <= stamps.min() <= stamps.max() <= DAY:
            return _within_a_day(stamps, part.name)
        stamps = with_leap_seconds(stamps, (numbers > 1e13) & (numbers % 100 >= 60))
        return Time(stamps - stamps.min(), True, stamps.min())
    per_second = next((unit for least, unit in _EPOCH_UNITS if np.median(numbers) >= least), None)
    if per_second is None:
        return Time(_unwrapped(numbers), False)
    if all(str(cell).isdigit() for cell in part.cells):
        # A float cannot hold every nanosecond since 1970.
        first = int(next(iter(part.cells)))
        numbers = np.array([int(cell) - first for cell in part.cells], dtype=float)
    return Time((numbers - numbers.min()) / per_second, True, per_second=per_second)


def are_seconds_and_nanoseconds(first: str, second: str) -> bool:
    """As ROS splits a stamp."""
    return bool(re.fullmatch(r"(.*)secs?\n\1n(ano)?secs?", f"{plain_name(first)}\n{plain_name(second)}"))


def _unwrapped(numbers: np.ndarray) -> np.ndarray:
    """A counter of 16 or 32 bits overflows, and goes on from 0."""
    steps = np.diff(numbers)
    for size in (2**16, 2**32):
        if (steps > 0).any() and 0 <= numbers.min() <= numbers.max() < size and not (numbers % 1).any():
            overflows = steps + size <= min(10 * np.median(steps[steps > 0]), size / 100)
            return numbers + size * np.cumsum(np.r_[False, overflows])
    return numbers


def _within_a_day(seconds: np.ndarray, name: str) -> Time:
    steps = np.diff(seconds)
    usual = np.median(steps) if len(steps) else 0.0
    wraps = np.flatnonzero(steps < -DAY + max(3600, 1.5 * usual))
    if seconds.max() > DAY:
        pass  # It counts on past 24 hours, so it goes back only to begin again.
    elif _ELAPSED_NAME.search(name):
        seconds = seconds + DAY * wraps.searchsorted(np.arange(len(seconds)))
    elif wraps.size:
        raise CellError(wraps[0] + 1, "the time of day passes midnight; add the date's column to --time")
    return Time(seconds - seconds.min(), True)


def _kind(part: TimeColumn) -> str:
    if isinstance(part.cells, pd.Series):
        return DATE if part.cells.dtype.kind in "Mm" else ""
    if is_number(part.cells[0]):
        return ""
    return TIME_OF_DAY if kind_of(part.cells[0]) == TIME_OF_DAY or is_dotted_clock(part.cells[:2000]) else DATE


def _numbers(part: TimeColumn) -> np.ndarray:
    return part.cells.to_numpy(float) if isinstance(part.cells, pd.Series) else parse_numbers(part.cells, part.decimal)


def _dates(part: TimeColumn, date_order: str | None, clock: np.ndarray | float = 0.0) -> Dates:
    if not isinstance(part.cells, pd.Series):
        return date_seconds(part.cells, date_order, clock)
    first = part.cells.min()
    start = first.timestamp() if isinstance(first, pd.Timestamp) and first.tz is None else None
    return Dates(((part.cells - first) / pd.Timedelta(seconds=1)).to_numpy(float) + clock, start).rebased()


def _calendar(year: np.ndarray, month: np.ndarray | int = 1, day: np.ndarray | int = 1) -> np.ndarray:
    """Seconds since 1970; NaN for a day that its month lacks."""
    months = ((year - 1970) * 12 + month - 1).astype(int).astype("datetime64[M]")
    starts, ends = (each.astype("datetime64[D]").astype(int) for each in (months, months + 1))
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (starts + day - 1 < ends)
    return np.where(exists, (starts + day - 1) * DAY, np.nan)


def _clock(numbers: np.ndarray, digits: int) -> np.ndarray:
    """Seconds from HH, HHMM or HHMMSS; NaN where that is no time of day."""
    hours, rest = np.divmod(numbers * 10 ** (6 - digits), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    longest = np.where(minutes == 59, 61, 60)
    return np.where((hours <= 24) & (minutes < 60) & (seconds < longest), 3600 * hours + 60 * minutes + seconds, np.nan)


def _compact_dates(numbers: np.ndarray) -> np.ndarray:
    """Seconds from YYYYMMDD; NaN where that is no date."""
    year, rest = np.divmod(np.where((numbers > 1700e4) & (numbers < 2200e4), numbers, 0), 10_000)
    return _calendar(year, *np.divmod(rest, 100))


def _date_readings(numbers: np.ndarray, name: str, date_order: str | None = None) -> list[np.ndarray]:
    """The seconds by each order in which all the numbers are dates. Six digits are a date only by their name."""
    if not np.isnan(seconds := _compact_dates(numbers)).any():
        return [seconds]
    if not re.search("dat[eu]|yymmdd|ddmmyy|mmddyy", name, re.IGNORECASE) or numbers.min() < 101 or (numbers % 1).any():
        return []
    if numbers.max() < 1e6:
        a, b, c = numbers // 10_000, numbers // 100 % 100, numbers % 100
        orders = {"ymd": (_full_year(a), b, c), "dmy": (_full_year(c), b, a), "mdy": (_full_year(c), a, b)}
    else:
        a, b, c = numbers // 10**6, numbers // 10_000 % 100, numbers % 10_000
        orders = {"dmy": (c, b, a), "mdy": (c, a, b)}
    readings = [_calendar(*parts) for order, parts in orders.items() if date_order in (None, order)]
    if date_order is None and 30_000 < numbers.min() <= numbers.max() < 60_000:
        # A spreadsheet's count of days, in which 1970 begins at 25,569.
        readings.insert(0, (numbers - 25_569) * DAY)
    return [seconds for seconds in readings if not np.isnan(seconds).any()]


def _full_year(year: np.ndarray) -> np.ndarray:
    return np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))


def _compact_stamps(numbers: np.ndarray, name: str) -> np.ndarray | None:
    """Seconds, if the numbers are dates or times of day without their marks, and step more evenly as such."""
    if numbers.min() < 0 or not numbers.max() < 1e14 or (numbers.max() < 1e13 and (numbers % 1).any()):
        return None
    digits, readings = len(str(int(numbers.max()))), []
    if digits >= 6 and 1700 <= numbers.min() / 10 ** (digits - 4) <= numbers.max() / 10 ** (digits - 4) < 2200:
        year, rest = np.divmod(numbers, 10 ** (digits - 4))
        if digits == 6:
            readings.append((_calendar(year, rest), "date" in name.lower() or "month" in name.lower()))
        elif digits == 7:
            readings.append((np.where((rest >= 1) & (rest <= 366), _calendar(year) + (rest - 1) * DAY, np.nan), False))
        elif digits % 2 == 0:
            date, clock = np.divmod(numbers, 10 ** (digits - 8))
            readings.append((_compact_dates(date) + _clock(clock, digits - 8), digits > 10))
    if digits <= 6 and (is_named := named_role(name) == "clock") | (digits > 2):
        readings.append((_clock(numbers, 6 if digits > 4 or "ss" in name.lower() else 4), is_named))
    for seconds, is_likely in readings:
        evenness = regularity(seconds) - regularity(numbers) if not np.isnan(seconds).any() else -1.0
        if (is_likely and evenness >= 0) or (evenness > 0 and regularity(seconds) > 0.9):
            return seconds
    return None


def roles_of(parts: Sequence[TimeColumn]) -> list[str]:
    """By each column's name, or else by its place after the last and the range of its values."""
    roles: list[str] = []
    for place, part in enumerate(parts):
        previous, kind = roles[-1] if roles else None, _kind(part)
        if kind:
            roles.append("date" if kind == DATE else TIME_OF_DAY)
            continue
        numbers, named = _numbers(part), named_role(part.name, previous)
        if named in (None, "day") and place == 0 and _date_readings(numbers, part.name):
            roles.append("date")
            continue
        options = [*([named] if named else []), *_FOLLOWERS.get(previous, ())]
        if not named and "clock" in options and _clock_digits(part, numbers) == 6:
            options.reverse()
        if named == "day" and not any(named_role(each.name) == "month" for each in parts):
            options.insert(0, "day of year")
        following = parts[place + 1] if not named and previous == "year" and place + 1 < len(parts) else None
        # No day of a month comes next, so this is the day of the year.
        if following and (_kind(following) or _numbers(following).min() < 1):
            options.reverse()
        if "date" in roles and named in ("year", "month", "day", "day of year"):
            options = []
        fitting = [role for role in options if _RANGES[role][0] <= numbers.min() and numbers.max() <= _RANGES[role][1]]
        if not fitting or (fitting[0] == "year" and not named and numbers.min() < 1700) or fitting[0] in roles:
            advice = "give --time its columns from the year down"
            raise CellError(0, f"{part.name!r} is no part of a date or a time; {advice}")
        roles.append(fitting[0])
    return roles


def _clock_digits(part: TimeColumn, numbers: np.ndarray) -> int:
    is_padded = not isinstance(part.cells, pd.Series) and bool(re.match(r"\d{6}", part.cells[0]))
    return 6 if is_padded or numbers.max() > 2400 or "ss" in part.name.lower() else 4


def _hours(numbers: np.ndarray) -> np.ndarray:
    """Seconds. 18.30 is half past six if the steps are more even that way."""
    as_clock = _clock(np.round(100 * numbers, 6), 4)
    is_clock = not np.isnan(as_clock).any() and regularity(as_clock) > regularity(numbers)
    return as_clock if is_clock else 3600 * numbers


def _joined(parts: Sequence[TimeColumn], date_order: str | None) -> Dates:
    given = dict(zip(roles_of(parts), parts))
    if len(given) < len(parts):
        raise CellError(0, "two of the --time columns hold the same part of the time")
    numbers = {role: _numbers(part) for role, part in given.items() if not _kind(part)}
    if "day of year" in numbers:
        numbers = {role: x for role, x in numbers.items() if role not in ("month", "day")}
    total = np.zeros(len(parts[0].cells))
    is_leap = numbers.get("second", total) >= 60
    if "date" not in given and ("year" in numbers or "month" in numbers):
        year, day = _full_year(numbers.get("year", total + 2000)), numbers.pop("day", 1)
        total = _calendar(year, numbers.get("month", 1), np.floor(day)) + day % 1 * DAY
    if "hour" in numbers:
        total = total + _hours(numbers["hour"])
    total = total + sum(numbers[role] * seconds for role, seconds in _SECONDS.items() if role in numbers)
    if "clock" in numbers:
        digits = _clock_digits(given["clock"], numbers["clock"])
        total, is_leap = total + _clock(numbers["clock"], digits), is_leap | (numbers["clock"] % 100 >= 60)
    if TIME_OF_DAY in given:
        clock, is_leap = clock_seconds(given[TIME_OF_DAY].cells)
        total = total + clock
    if (failures := np.flatnonzero(np.isnan(total))).size:
        raise CellError(failures[0], "these columns make no date or time")
    if "date" in numbers:
        readings = _date_readings(numbers["date"], name := given["date"].name, date_order)
        if not readings or (dates := likeliest([Dates(days + total, 0.0).rebased() for days in readings])) is None:
            raise CellError(0, f"the order of day, month and year in {name!r} is in doubt; see --date-order")
    elif "date" in given:
        dates = _dates(given["date"], date_order, total)
    else:
        # The days of a year are counted from 1.
        dates = Dates(total, -DAY * ("day of year" in numbers) if "year" in numbers else None).rebased()
    return Dates(with_leap_seconds(dates.seconds, is_leap), dates.start)
