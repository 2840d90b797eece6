"""What a cell holds. Whatever is not plainly a number or a gap is an error."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from .coordinates import is_lettered

_GAPS = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "nil", "\\n"}
_GAPS |= {"-", "--", "–", "—", "?", "inf", "-inf", "+inf", "infinity", "-infinity"}
_GAPS |= {"#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
# What instruments write in place of a reading. Unlike the gaps above, these may also be names, and are reported.
_STATUS = re.compile(
    r"un(available|known|defined)|missing|invalid|offline|no[ _]?(data|value|signal|reading)|lo|low|hi|high"
    r"|(over|under)[ _]?(range|flow|load)?|out of range|ovf|ol|n\.?d\.?|bdl|[<>≤≥]=? ?\S{1,12}",
    re.IGNORECASE,
)
_GROUPING = " '’\u00a0\u202f\u2009"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}{_GROUPING}]\d{{3}})+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("−", "-", "," + _GROUPING), ",": str.maketrans("−,", "-.", "." + _GROUPING)}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]{{0,6}}"
CLOCK = r"\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)?"
_DATE = re.compile(
    rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d{{4}}-\d\d$|\d{{8}}[:T_ -]\d\d:?\d\d"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d\d?[- /]?{MONTH}[- /,]*\d\d|{MONTH}\.?[- ]+\d\d?,?[- ]+\d|\d{{4}}[- /]{MONTH}[- /]\d)",
    re.IGNORECASE,
)
# The days of an elapsed time, as Python, pandas and .NET write them.
DAYS = r"(?:(\d+)(?: days?,? |d ?|\.(?=\d\d:\d\d:)))?"
_DAYS_AND_CLOCK = re.compile(DAYS + CLOCK, re.IGNORECASE)
_WITH_UNIT = re.compile(r"([-+−]?[\d.,]*\d) ?([%°]?[A-Za-zµ°%Ω][A-Za-z/²³]{0,4})")
_PLAIN = str.maketrans("", "", "0123456789.eE+-")
NUMBER, DATE, TIME_OF_DAY, GAP, TEXT = "number", "date", "time of day", "gap", "text"
# A number with a letter of the compass, which may yet turn out to be a unit.
LETTERED = "lettered"
# A column as text, or one that its container has typed already.
Cells = Sequence[str] | pd.Series


class CellError(Exception):
    def __init__(self, row: int, problem: str) -> None:
        self.row, self.problem = row, problem


def is_gap(cell: str) -> bool:
    return cell.lower() in _GAPS


def find_gaps(cells: Cells) -> np.ndarray:
    if isinstance(cells, pd.Series):
        return cells.isna().to_numpy()
    # A cell that begins with a digit is no gap, and sorts between these.
    if cells and min(cells) >= "0" and max(cells) < ":":
        return np.zeros(len(cells), bool)
    return np.array([*map(is_gap, cells)], bool)


def is_status(cell: str) -> bool:
    return bool(_STATUS.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether it is short, and has no digit that could be a misread number."""
    return len(cell) <= 30 and not any(map(str.isdigit, cell))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def kind_of(cell: str) -> str:
    """One of the kinds above; or, for a number with a unit such as `41.2C`, that unit after a space."""
    if is_number(cell):
        return NUMBER
    if is_gap(cell):
        return GAP
    if _DATE.match(cell):
        return DATE
    if _DAYS_AND_CLOCK.fullmatch(cell):
        return TIME_OF_DAY
    # Labels such as S1 have the same form, but no fraction.
    if is_lettered(cell) and not (cell[0].isalpha() and cell[1:].strip().isdigit()):
        return LETTERED
    unit = unit_of(cell)
    return TEXT if unit is None else LETTERED if unit.upper() in set("NSEW") else f" {unit}"


def without_unit(cells: list[str], unit: str | None) -> list[str]:
    return [bare if is_number(bare := cell.removesuffix(unit).rstrip()) else cell for cell in cells] if unit else cells


def has_unit(kind: str) -> bool:
    return kind == LETTERED or kind.startswith(" ")


def unit_of(cell: str) -> str | None:
    return match[2] if (match := _WITH_UNIT.fullmatch(cell)) and is_number(match[1]) else None


def plain_name(name: str) -> str:
    return " ".join(name.split()).casefold()


def words_of(name: str) -> str:
    """Both `LeftValidity` and `_left_validity` are `left validity`."""
    return plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|[_.]", " ", name))


def listed(items: Iterable[str], separator: str = ", ", most: int = 12) -> str:
    items = list(items)
    return separator.join(items[:most]) + f" and {len(items) - most} more" * (len(items) > most)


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


def parse_numbers(
    cells: Sequence[str], decimal: str | None, other: Callable[[int, CellError], float] | None = None
) -> np.ndarray:
    """With no known `decimal`, a cell such as 1,234 is refused. `other` reads a row that is no number and no gap."""
    if decimal == "." and not "".join(cells).translate(_PLAIN):
        with suppress(ValueError):
            filled = cells if all(cells) else [cell or "nan" for cell in cells]
            numbers = np.fromiter(map(float, filled), float, len(cells))
            if not np.isinf(numbers).any():
                return numbers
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
            hint = "; if it marks a gap, name it with --missing"
            if is_number(cell):
                hint = f" with the decimal mark {decimal!r} of the other cells (see --decimal)"
            error = CellError(row, f"{cell[:40]!r} is not a number{hint}")
            if other is None:
                raise error
            numbers[row] = other(row, error)
    return numbers
