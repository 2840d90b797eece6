"""A first look at a column's sizes, and its readings in a model's units."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from .model import Units
from .series import Series, runs_of

_MAD_TO_DEVIATION = 1.4826
# A reading this many times the signal's range away is an instrument's overload code, which would take every digit.
_ABSURD = 1e5


def measure(readings: Series) -> tuple[Units, float, float]:
    """The units; and in those, the range of the signal, and its slope when it moves briskly."""
    steps = readings.time_steps()
    time_step = float(np.median(steps[steps > 0])) if steps.any() else 1.0
    levels = pd.Series(readings.values).rolling(7, 1, center=True).median().to_numpy()
    spread = float(np.ptp(np.quantile(levels - _origins(readings), [0.005, 0.995])))
    rounding = max(1e-12 * spread, 1e-12 * abs(levels[0]), 1e-100)
    scale = max(_rough_noise(readings, rounding), rounding, 1e-8 * spread)
    lag = min(5, max(1, len(readings) // int(readings.track_starts().sum()) // 2))
    spans = (readings.times[lag:] - readings.times[:-lag]) / time_step
    usable = (readings.track[lag:] == readings.track[:-lag]) & (spans > 0)
    rates = np.abs(levels[lag:] - levels[:-lag])[usable] / spans[usable] / scale
    rate = 0.1 + 3 * float(np.quantile(rates, 0.75)) if len(rates) else 1.0
    return Units(scale, time_step, _resolution(readings)), spread / scale + 10, rate


def _resolution(readings: Series) -> float:
    """The commonest small change, if enough of the changes are just that; otherwise the signal is flat, not rounded."""
    changes = np.abs(readings.changes())[~readings.track_starts()]
    distinct = changes[changes > 0]
    if np.mean(changes == 0) > 0.02 and len(distinct) >= 5 and len(np.unique(readings.values)) > 2:
        for share in (0.05, 0.25):
            step = float(np.quantile(distinct, share, method="nearest"))
            if np.mean(np.abs(distinct / step - 1) < 0.05) > 0.1 + 2 / len(distinct):
                return step
    return 0.0


def _rough_noise(readings: Series, rounding: float) -> float:
    """From how far each reading misses the line through its neighbours, where it does: a constant says nothing."""
    steps, values = readings.time_steps(), readings.values
    before, after = steps[1:-1], steps[2:]
    share = np.divide(before, before + after, out=np.full(len(before), 0.5), where=before + after > 0)
    misses = np.abs(values[1:-1] - (1 - share) * values[:-2] - share * values[2:])
    misses = misses[(readings.track[2:] == readings.track[:-2]) & (misses > rounding)]
    if not len(misses):
        return 0.0
    # If few miss, they are the signal's own steps or spikes, and the noise is far less.
    return _MAD_TO_DEVIATION * float(np.median(misses)) / math.sqrt(1.5) * min(1, 5 * len(misses) / len(values))


def _origins(series: Series) -> np.ndarray:
    return pd.Series(series.values).groupby(series.track).transform("median").to_numpy()


def in_units(series: Series, units: Units, spread: float) -> tuple[Series, np.ndarray]:
    """The series, measured from each track's median, without absurd readings; and each row's origin."""
    origins = _origins(series)
    with np.errstate(over="ignore"):
        values = (series.values - origins) / units.scale
    sizes = np.abs(values) / (spread + 30)
    for first, end in runs_of(sizes > _ABSURD).tolist():
        # A peak that tall has flanks, whereas a code is cut off from the signal.
        flanks = sizes[max(first - 1, 0) : end + 1][[0, -1]]
        if not ((flanks > 10).all() and sizes[first:end].max() < _ABSURD**2):
            values[first:end] = np.nan
    return replace(series, values=values, times=series.times / units.time_step), origins
