"""Columns that wrap, as headings do."""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from .series import Series


def _extent(values: np.ndarray) -> tuple[float, float]:
    low, high = np.nanquantile(values, [0.01, 0.99]) if np.isfinite(values).any() else (0.0, 0.0)
    return float(low), float(high)


def turn_of(name: str, values: np.ndarray) -> float:
    """A whole turn in the column's unit: by its name, or else radians if the readings fit one turn of those."""
    if unit := re.search(r"(?<![a-z])(deg|rad(?=ians?\b|$|[^a-z]))|°", name.lower()):
        return math.tau if unit[0] == "rad" else 360.0
    low, high = _extent(values)
    return math.tau if low > -math.pi - 0.3 and high < (math.pi if low < -0.3 else math.tau) + 0.3 else 360.0


def _wrapped(values: np.ndarray, turn: float) -> np.ndarray:
    return values - turn * np.round(values / turn)


def unwrapped(series: Series, turn: float) -> Series:
    """Each reading on the branch nearest the median of the last few, which an outlier cannot drag a turn away."""
    seen = np.isfinite(series.values)
    angles = series.values[seen] * (math.tau / turn)
    cosine, sine = (pd.Series(part).rolling(5, 1).median().to_numpy() for part in (np.cos(angles), np.sin(angles)))
    guide, values = np.unwrap(np.arctan2(sine, cosine)) * (turn / math.tau), series.values.copy()
    values[seen] = guide + _wrapped(series.values[seen] - guide, turn)
    return replace(series, values=values)


def wrapped_like(estimate: np.ndarray, readings: np.ndarray, turn: float) -> np.ndarray:
    """About zero if the readings are, and otherwise from zero up."""
    low, _ = _extent(readings)
    return _wrapped(estimate, turn) if low < 0 else estimate % turn


def plainly_wraps(name: str, series: Series) -> bool:
    values = series.readings().values
    turn, (low, high) = turn_of(name, values), _extent(values)
    if not any(abs(low - edge) < 0.05 * turn and abs(high - edge - turn) < 0.05 * turn for edge in (0, -turn / 2)):
        return False
    changes = np.diff(values)
    return bool((np.abs(changes) > 0.85 * turn).any() and np.median(np.abs(_wrapped(changes, turn))) < 0.1 * turn)
