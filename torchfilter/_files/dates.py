"""From dates and times of day, as text, to seconds."""

import math
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from .cells import CLOCK, MONTH, MONTHS, CellError

DAY = 86_400.0
_WEEKDAY = r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_NAMED_MONTHS = (
    rf"{_WEEKDAY}(?P<day>\d\d?)[- /]?(?P<month>{MONTH})[- /,]*(?P<year>\d{{4}}|\d\d)(?!\d)[:,]? *(?P<rest>.*)",
    rf"{_WEEKDAY}(?P<month>{MONTH})\.?[- ]+(?P<day>\d\d?),?[- ]+(?P<year>\d{{4}}),? *(?P<rest>.*)",
    rf"{_WEEKDAY}(?P<month>{MONTH}) +(?P<day>\d\d?) +(?P<rest>{CLOCK}) +(?P<year>\d{{4}})$",
    rf"^(?P<year>\d{{4}})[- /](?P<month>{MONTH})[- /](?P<day>\d\d?) *(?P<rest>.*)",
)


def clock_seconds(cells: Sequence[str]) -> np.ndarray:
    """Since midnight."""
    parts = pd.Series(cells, dtype=object).str.extract(r"^(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?: ?([AaPp])[Mm])?$")
    hours, minutes = parts[0].astype(float), parts[1].astype(float)
    seconds = parts[2].fillna("0").str.replace(",", ".").astype(float)
    if (failures := np.flatnonzero(~((minutes < 60) & (seconds < 61)))).size:
        raise CellError(failures[0], f"{cells[failures[0]][:40]!r} is not a time of day like the others")
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * parts[3].isin(["P", "p"]))
    return (3600 * hours + 60 * minutes + seconds).to_numpy()


def _in_figures(texts: "pd.Series[str]") -> "pd.Series[str]":
    """Dates with the month's name, or with no marks between their parts, as `2025-03-13 ...`."""
    if re.match(r"\d{8}[:T_ -]\d\d:?\d\d", texts[0]):
        texts = texts.str.replace(r"^(\d{4})(\d\d)(\d\d)[:T_ -](\d\d):?(\d\d):?", r"\1-\2-\3 \4:\5:", regex=True)
        return texts.str.replace(r":(?!\d)", "", regex=True)
    for pattern in _NAMED_MONTHS:
        if re.match(pattern, texts[0], re.IGNORECASE):
            parts = texts.str.extract(pattern, re.IGNORECASE)
            month = parts.month.str[:3].str.lower().map({name: f"{k:02}" for k, name in enumerate(MONTHS, 1)})
            year = parts.year.where(
                parts.year.str.len() == 4, np.where(parts.year.fillna("") < "69", "20", "19") + parts.year
            )
            return (year + "-" + month + "-" + parts.day.str.zfill(2) + " " + parts.rest).str.strip().fillna("?")
    return texts


def date_seconds(cells: Sequence[str], date_order: str | None) -> np.ndarray:
    """Since the earliest."""
    texts = _in_figures(pd.Series(cells, dtype=object))
    late: np.ndarray | float = 0.0
    everything = "\n".join(texts)
    if "," in everything:
        texts = texts.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    if " 24:" in everything or "T24:" in everything:
        late, texts = (
            DAY * texts.str.contains("[ T]24:").to_numpy(bool),
            texts.str.replace("([ T])24:", r"\g<1>00:", regex=True),
        )
    if re.match(r"\d{4}-\d\d", texts[0]) and not re.search("[AP]M$", texts[0], re.IGNORECASE):
        readings = [_seconds(texts.str.removesuffix(" UTC").str.removesuffix(" GMT"), "ISO8601") + late]
    else:
        # Spreadsheets leave out a fraction of zero, so one format serves only once the fractions are set aside.
        fractions = texts.str.extract(r":\d\d:\d\d(\.\d+)")[0].astype(float).fillna(0).to_numpy()
        texts = texts.str.replace(r"(:\d\d:\d\d)\.\d+", r"\1", regex=True)
        readings = [_seconds(texts, form) + fractions + late for form in _date_formats(texts[0], date_order)]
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
    if twelve := re.fullmatch(r"\d{4}-\d\d-\d\d \d+:\d\d(:\d\d)?( ?)[AP]M", example, re.IGNORECASE):
        return [f"%Y-%m-%d %I:%M{':%S' * bool(twelve[1])}{twelve[2]}%p"]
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
