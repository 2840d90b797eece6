"""What a workbook's numbers cannot hold, and times, which it stores as numbers of days."""

import datetime
from itertools import pairwise, zip_longest
from numbers import Integral
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet

# Stamps that come closer than this suffer from being rounded to milliseconds, as openpyxl rounds them.
_FAST = datetime.timedelta(milliseconds=100)
_TIMES = (datetime.datetime, datetime.time, datetime.timedelta)


class Elapsed(datetime.timedelta):
    """A time of day that may count on past 24 hours."""

    def __str__(self) -> str:
        minutes, seconds = divmod(self.days * 86_400 + self.seconds, 60)
        fraction = f".{self.microseconds:06}" if self.microseconds else ""
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}{fraction}"


def _since_zero(cell: datetime.datetime | datetime.time | datetime.timedelta) -> datetime.timedelta:
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell)
    return cell if isinstance(cell, datetime.timedelta) else cell - datetime.datetime.min


def with_exact_times(book: "Workbook", sheet: "Worksheet", rows: list[tuple[object, ...]]) -> list[tuple[object, ...]]:
    """Reads again, from the stored numbers, the fast stamps and the clocks that turn into dates at 24 hours."""
    fast, elapsed = set(), set()
    for index, column in enumerate(zip_longest(*rows)):
        times = [cell for cell in column if isinstance(cell, _TIMES)]
        if any(isinstance(x, datetime.time) for x in times) and any(getattr(x, "year", 9999) < 1905 for x in times):
            elapsed.add(index)
        if any(datetime.timedelta() < abs(b - a) < _FAST for a, b in pairwise(map(_since_zero, times))):
            fast.add(index)
    if not fast and not elapsed:
        return rows

    def exact(index: int, cell: object, days: object) -> object:
        if not (isinstance(cell, _TIMES) and isinstance(days, int | float) and (index in fast or index in elapsed)):
            return cell
        # The number of a modern date is good to about 10 µs.
        whole, part = divmod(days, 1)
        microseconds = round(part * 86_400e6, -1 if index in fast else -3)
        if isinstance(cell, datetime.timedelta):
            return datetime.timedelta(whole, 0, microseconds)
        if isinstance(cell, datetime.time) or index in elapsed:
            return Elapsed(whole, 0, microseconds)
        return cell + datetime.timedelta(microseconds=microseconds - 1000 * round(part * 86_400 * 1000))

    # openpyxl has no public way to leave a date as its number.
    book._date_formats = set()
    stored = sheet.iter_rows(values_only=True)
    return [tuple(map(exact, range(len(row)), row, numbers)) for row, numbers in zip(rows, stored)]


def would_be_rounded(cell: object) -> bool:
    """Whether a spreadsheet would show, and openpyxl read, another value: they keep 15 digits, and milliseconds."""
    if isinstance(cell, _TIMES):
        parts = ("microsecond", "microseconds", "nanosecond", "nanoseconds")
        return any(getattr(cell, part, 0) % 1000 > 0 for part in parts) or getattr(cell, "year", 1900) < 1900
    return isinstance(cell, Integral) and abs(int(cell)) >= 10**15
