"""From text to numbers and times. Whatever is not plainly a number or a gap is an error."""

import math
import re
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

_GAPS = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "nil", "\\n"}
_GAPS |= {"-", "--", "–", "—", "?", "inf", "-inf", "+inf", "infinity", "-infinity"}
_GROUPING = " '’\u00a0\u202f\u2009"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}{_GROUPING}]\d{{3}})+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("−", "-", "," + _GROUPING),
    ",": str.maketrans("−,", "-.", "." + _GROUPING),
}
# Whole numbers this large are times since 1970, in these fractions of a second.
_EPOCH_UNITS = ((1e17, 1e9), (1e14, 1e6), (1e11, 1e3))


class CellError(Exception):
    def __init__(self, row: int, problem: str) -> None:
        self.row, self.problem = row, problem


def is_gap(cell: str) -> bool:
    return cell.lower() in _GAPS


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def shown_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark, by the majority of the first cells that can be read in only one way."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        if "." in cell or "," in cell:
            readable = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
            if len(readable) == 1:
                votes[readable[0]] += 1
                if votes[readable[0]] == 100:
                    break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def parse_numbers(cells: Sequence[str], decimal: str | None) -> np.ndarray:
    """With no known `decimal`, a cell such as 1,234 is refused."""
    matches, table = _NUMBERS[decimal or "."].fullmatch, _TO_PYTHON[decimal or "."]
    numbers = np.full(len(cells), math.nan)
    for row, cell in enumerate(cells):
        if matches(cell):
            if decimal is None and ("." in cell or "," in cell):
                raise CellError(row, f"{cell!r} may hold a decimal mark or a thousands separator; name the --decimal")
            numbers[row] = number = float(cell.translate(table))
            if math.isinf(number):
                raise CellError(row, f"{cell!r} is too large")
        elif not is_gap(cell):
            hint = f" with the decimal mark {decimal!r} of the other cells (see --decimal)" if is_number(cell) else ""
            raise CellError(row, f"{cell[:40]!r} is not a number{hint}")
    return numbers


def parse_times(cells: Sequence[str], decimal: str | None, date_order: str | None) -> np.ndarray:
    """Seconds since the earliest, from dates and epoch counts; other numbers stay as they are."""
    for row, cell in enumerate(cells):
        if is_gap(cell):
            raise CellError(row, "the time is missing")
    if not is_number(cells[0]):
        return _parse_dates(cells, date_order)
    times = parse_numbers(cells, decimal)
    per_second = next((unit for least, unit in _EPOCH_UNITS if np.median(times) >= least), None)
    if per_second is None:
        return times
    if all(map(str.isdigit, cells)):
        # A float cannot hold every nanosecond since 1970.
        first = int(cells[0])
        times = np.array([int(cell) - first for cell in cells], dtype=float)
    return (times - times.min()) / per_second


def _parse_dates(cells: Sequence[str], date_order: str | None) -> np.ndarray:
    texts = pd.Series(cells, dtype=object).str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    if re.fullmatch(r"\d+:\d\d(:\d\d(\.\d+)?)?", texts[0]):
        spans = pd.to_timedelta(texts.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True), errors="coerce")
        readings = [spans.dt.total_seconds().to_numpy()]
        if (wraps := np.flatnonzero(np.diff(readings[0]) < -23 * 3600)).size:
            raise CellError(wraps[0] + 1, "the time of day passes midnight; add the date to the column")
    elif re.match(r"\d{4}-\d\d", texts[0]):
        readings = [_seconds(texts, "ISO8601")]
    else:
        # Spreadsheets leave out a fraction of zero, so one format serves only once the fractions are set aside.
        fractions = texts.str.extract(r":\d\d:\d\d(\.\d+)")[0].astype(float).fillna(0).to_numpy()
        texts = texts.str.replace(r"(:\d\d:\d\d)\.\d+", r"\1", regex=True)
        readings = [_seconds(texts, form) + fractions for form in _date_formats(texts[0], date_order)]
    if not readings:
        raise CellError(0, f"{cells[0][:40]!r} is not a number or a date")
    readings.sort(key=lambda seconds: np.isnan(seconds).sum())
    if (failures := np.flatnonzero(np.isnan(readings[0]))).size:
        raise CellError(failures[0], f"{cells[failures[0]][:40]!r} is not a date like the others")
    times, *others = [seconds - seconds.min() for seconds in readings if not np.isnan(seconds).any()]
    if others and not np.allclose(times, others[0], rtol=0, atol=1e-6):
        raise CellError(0, f"{cells[0]!r} may have the day or the month first; name the --date-order")
    return times


def _date_formats(example: str, date_order: str | None) -> list[str]:
    numeric = re.fullmatch(
        r"\d\d?([./-])\d\d?\1(\d{4}|\d\d)(?:(,? +)\d+:\d\d(:\d\d)?( ?[AP]M)?)?", example, re.IGNORECASE
    )
    if not numeric:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [form] if (form := guess_datetime_format(example)) else []
    mark, year, space, seconds, half_day = numeric.groups()
    rest = mark + ("%Y" if len(year) == 4 else "%y")
    if space:
        rest += space + ("%I:%M" if half_day else "%H:%M") + (":%S" if seconds else "")
        rest += f"{half_day[:-2]}%p" if half_day else ""
    forms = {"dmy": f"%d{mark}%m{rest}", "mdy": f"%m{mark}%d{rest}"}
    # Dates with dots have the day first wherever they are used.
    order = date_order or ("dmy" if mark == "." else None)
    return [forms[order]] if order else list(forms.values())


def _seconds(texts: "pd.Series[str]", form: str) -> np.ndarray:
    dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    return (
        ((dates - dates.min()) / pd.Timedelta(seconds=1)).to_numpy(float)
        if dates.notna().any()
        else np.full(len(texts), math.nan)
    )
