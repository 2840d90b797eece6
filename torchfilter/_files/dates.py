"""From dates and times of day, as text, to seconds."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from .cells import CLOCK, DAYS, MONTH, MONTHS, CellError, Cells
from .zones import offsets_of

DAY = 86_400.0
_WEEKDAY = r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_NAMED_MONTHS = (
    rf"{_WEEKDAY}(?P<day>\d\d?)[- /]?(?P<month>{MONTH})[- /,]*(?P<year>\d{{4}}|\d\d)(?!\d)[:,]? *(?P<rest>.*)",
    rf"{_WEEKDAY}(?P<month>{MONTH})\.?[- ]+(?P<day>\d\d?),?[- ]+(?P<year>\d{{4}}),? *(?P<rest>.*)",
    rf"{_WEEKDAY}(?P<month>{MONTH}) +(?P<day>\d\d?) +(?P<rest>{CLOCK}) +(?P<year>\d{{4}})$",
    rf"^(?P<year>\d{{4}})[- /](?P<month>{MONTH})[- /](?P<day>\d\d?) *(?P<rest>.*)",
)
_DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-4])[.-]([0-5]\d)[.-]([0-5]\d|60)(?:[.,]\d+)?")
_CLOCK_AFTER_DATE = r"(?<=\d)(,? +|[T_])(\d\d?)[.h-](\d\d)(?:[.-](\d\d(?:[.,]\d+)?))?(?=$|Z| ?[A-Z+])"
# A zone's name follows the clock, and may have an offset on either side of it.
_ZONE = (
    r"(?P<clock>:\d\d(?:[.,]\d+)?(?: ?[AP]M)?)(?: ?(?P<before>[-+]\d\d:?\d\d))? ?(?![AP]M\b)(?P<name>[A-Z]{2,5})"
    r"(?P<after>[-+]\d\d?(?::?\d\d)?)?(?: \(.*\))?(?= \d{4}$|$)"
)


class Dates(NamedTuple):
    """Seconds since the earliest. If they are on local clocks, `start` is the earliest in seconds since 1970."""

    seconds: np.ndarray
    start: float | None

    def rebased(self) -> "Dates":
        """With the earliest at 0."""
        return Dates(self.seconds - self.seconds.min(), None if self.start is None else self.start + self.seconds.min())


def _refuse_first(failed: np.ndarray | pd.Series, cells: Cells, expected: str) -> None:
    if failed.any():
        raise CellError(row := int(failed.argmax()), f"{cells[row][:40]!r} is not {expected} like the others")


def is_dotted_clock(cells: Sequence[str]) -> bool:
    """Whether cells such as 18.00.00 are times of day: they are no dates, or their last part moves fastest."""
    matches = [_DOTTED_CLOCK.fullmatch(cell) for cell in cells]
    if not matches or not all(matches):
        return False
    parts = np.array([match.groups() for match in matches if match], int)
    first, _, last = (np.diff(parts, axis=0) != 0).sum(0)
    return bool(parts[:, :2].min() == 0 or parts[:, 1].max() > 12 or (last > first and (parts[:, :2] != 1).any()))


def clock_seconds(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Since midnight, or since an elapsed time began; and which of them are in a minute's 61st second."""
    pattern = rf"^{DAYS}(\d+)[:.-](\d\d)(?:[:.-](\d\d(?:[.,]\d+)?))?(?: ?([AaPp])[Mm])?$"
    parts = pd.Series(cells, dtype=object).str.extract(pattern)
    days, hours, minutes = parts[0].astype(float).fillna(0), parts[1].astype(float), parts[2].astype(float)
    seconds = parts[3].fillna("0").str.replace(",", ".").astype(float)
    _refuse_first(~((minutes < 60) & (seconds < 61)), cells, "a time of day")
    hours = hours.where(parts[4].isna(), hours % 12 + 12 * parts[4].isin(["P", "p"]))
    return (DAY * days + 3600 * hours + 60 * minutes + seconds).to_numpy(), (seconds >= 60).to_numpy()


def with_leap_seconds(seconds: np.ndarray, is_leap: np.ndarray) -> np.ndarray:
    """Makes room for a 61st second if the next minute's first is also there. Otherwise 60 is a rounded 59.99."""
    leaps = np.unique(seconds[is_leap])
    for leap in leaps[np.diff(leaps, prepend=-np.inf) >= 1][::-1]:
        last = leaps[leaps < leap + 1][-1]
        if (clashes := seconds[~is_leap & (seconds > leap - 1e-6) & (seconds < last + 1e-6)]).size:
            seconds = seconds + np.where(is_leap, seconds > last, seconds >= clashes.min())
    return seconds


def _without_zone_names(texts: "pd.Series[str]") -> "tuple[pd.Series[str], np.ndarray | None]":
    """The stamps on their own clocks, and the seconds by which those are ahead."""
    if not re.search(_ZONE, texts[0]):
        return texts, None
    zones = texts.str.extract(_ZONE)
    _refuse_first(zones["name"].isna(), texts, "a date with a zone")
    given = zones["before"].where(zones["before"].notna(), zones["after"])
    if given.notna().any():
        parts = given.fillna("+0").str.extract(r"([-+])(\d\d??):?(\d\d)?$")
        size = 3600 * parts[1].astype(float) + 60 * parts[2].astype(float).fillna(0)
        ahead = size.where(parts[0] != "-", -size)
    else:
        names = list(zones["name"].unique())
        if (offsets := offsets_of(names) if names[1:] else {names[0]: 0.0}) is None:
            row = int(np.argmax(zones["name"] != names[0]))
            raise CellError(row, f"the zones {', '.join(names[:5])} are not known together; write offsets, as +01:00")
        ahead = zones["name"].map(offsets)
    return texts.str.replace(_ZONE, r"\g<clock>", regex=True), ahead.to_numpy(float)


def _with_usual_marks(texts: "pd.Series[str]") -> "pd.Series[str]":
    """Stamps with no marks between their parts, or with other marks in the clock, as `... 18:00:00`."""
    if not texts[0].isascii():
        texts = texts.str.replace(r"\s", " ", regex=True)
    if re.match(r"\d{8}[:T_ -]\d\d:?\d\d", texts[0]):
        texts = texts.str.replace(r"^(\d{4})(\d\d)(\d\d)[:T_ -](\d\d):?(\d\d):?", r"\1-\2-\3 \4:\5:", regex=True)
        return texts.str.replace(r":(?!\d)", "", regex=True)
    if ":" not in texts[0].partition("+")[0] and re.search(_CLOCK_AFTER_DATE, texts[0][5:]):
        texts = texts.str.replace(_CLOCK_AFTER_DATE, _with_colons, regex=True)
    return texts


def _with_colons(clock: re.Match[str]) -> str:
    return clock[1].replace("_", " ") + ":".join(filter(None, clock.groups()[1:]))


def _without_month_names(texts: "pd.Series[str]") -> "pd.Series[str]":
    for pattern in _NAMED_MONTHS:
        if re.match(pattern, texts[0], re.IGNORECASE):
            parts = texts.str.extract(pattern, re.IGNORECASE)
            month = parts.month.str[:3].str.lower().map({name: f"{k:02}" for k, name in enumerate(MONTHS, 1)})
            century = np.where(parts.year.fillna("") < "69", "20", "19")
            year = parts.year.where(parts.year.str.len() == 4, century + parts.year)
            return (year + "-" + month + "-" + parts.day.str.zfill(2) + " " + parts.rest).str.strip().fillna("?")
    return texts


def date_seconds(cells: Sequence[str], date_order: str | None, clock: np.ndarray | float = 0.0) -> Dates:
    """`clock` holds the seconds to add to each, from other columns."""
    texts, ahead = _without_zone_names(_with_usual_marks(pd.Series(cells, dtype=object)))
    texts, is_leap = _without_month_names(texts), np.zeros(len(cells), bool)
    late = clock if ahead is None else clock - ahead
    everything = "\n".join(texts)
    if "," in everything:
        texts = texts.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    if " 24:" in everything or "T24:" in everything:
        late = late + DAY * texts.str.contains("[ T]24:").to_numpy(bool)
        texts = texts.str.replace("([ T])24:", r"\g<1>00:", regex=True)
    if ":60" in everything:
        is_leap = texts.str.contains(r":\d\d:60").to_numpy(bool)
        late, texts = late + is_leap, texts.str.replace(r"(:\d\d):60", r"\1:59", regex=True)
    del everything
    if re.match(r"\d{4}-\d\d", texts[0]) and not re.search("[AP]M$", texts[0], re.IGNORECASE):
        readings = [_seconds(texts, "ISO8601")]
    else:
        # Spreadsheets leave out a fraction of zero, so one format serves only once the fractions are set aside.
        late = late + texts.str.extract(r":\d\d:\d\d(\.\d+)")[0].astype(float).fillna(0).to_numpy()
        texts = texts.str.replace(r"(:\d\d:\d\d)\.\d+", r"\1", regex=True)
        readings = [_seconds(texts, form) for form in _date_formats(texts[0], date_order)]
    if not readings:
        raise CellError(0, f"{cells[0][:40]!r} is not a number or a date")
    readings.sort(key=lambda dates: np.isnan(dates.seconds).sum())
    _refuse_first(np.isnan(readings[0].seconds), cells, "a date")
    whole = [Dates(x + late, start).rebased() for x, start in readings if not np.isnan(x).any()]
    if (dates := likeliest(whole)) is None:
        raise CellError(0, f"{cells[0]!r} may have the day or the month first; name the --date-order")
    is_local = ahead is None and not re.search(r":\d\d(\.\d+)? ?(Z|[-+]\d\d(:?\d\d)?)$", texts[0])
    return Dates(with_leap_seconds(dates.seconds, is_leap), dates.start if is_local else None)


def likeliest(readings: Sequence[Dates]) -> Dates | None:
    """Of several readings of the same stamps, the one that runs on through each midnight at which the others leap."""
    steps = np.abs([np.diff(dates.seconds) for dates in readings])
    disputed = steps[:, np.ptp(steps, axis=0) > 1e-6]
    if not disputed.size:
        return readings[0]
    fitting = np.flatnonzero(disputed.max(1) <= DAY / 2)
    return readings[fitting[0]] if len(fitting) else None


def _date_formats(example: str, date_order: str | None) -> list[str]:
    pattern = r"\d\d?([./-])\d\d?\1(\d{4}|\d\d)(?:(,? +)\d+:\d\d(:\d\d)?( ?[AP]M)?)?"
    numeric = re.fullmatch(pattern, example, re.IGNORECASE)
    if twelve := re.fullmatch(r"\d{4}-\d\d-\d\d \d+:\d\d(:\d\d)?( ?)[AP]M", example, re.IGNORECASE):
        return [f"%Y-%m-%d %I:%M{':%S' * bool(twelve[1])}{twelve[2]}%p"]
    if not numeric:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [form] if (form := guess_datetime_format(example)) else []
    mark, year, space, seconds, half_day = numeric.groups()
    rest = ""
    if space:
        rest += space + ("%I:%M" if half_day else "%H:%M") + (":%S" if seconds else "")
        rest += f"{half_day[:-2]}%p" if half_day else ""
    if date_order == "ymd":
        return [f"%y{mark}%m{mark}%d{rest}"]
    rest = mark + ("%Y" if len(year) == 4 else "%y") + rest
    forms = {"dmy": f"%d{mark}%m{rest}", "mdy": f"%m{mark}%d{rest}"}
    # Dates with dots have the day first wherever they are used.
    order = date_order or ("dmy" if mark == "." else None)
    return [forms[order]] if order else list(forms.values())


def _seconds(texts: "pd.Series[str]", form: str) -> Dates:
    dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True, cache=False)
    if dates.isna().all():
        return Dates(np.full(len(texts), np.nan), None)
    return Dates(((dates - dates.min()) / pd.Timedelta(seconds=1)).to_numpy(float), dates.min().timestamp())
