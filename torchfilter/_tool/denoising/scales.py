"""A first guess at a column's scales, and its readings in a model's units."""

import math

import numpy as np
import pandas as pd

from .model import ColumnModel
from .series import Series

_MAD_TO_DEVIATION = 1.4826
# An outlier or a jump is usually about this many times the noise.
_SURPRISE = 30.0
# A reading this many times the signal's range away is an instrument's overload code, which would take every digit.
_ABSURD = 1e5


def first_guess(readings: Series) -> tuple[ColumnModel, float]:
    """A model with its scales, and the least noise that the readings' rounding allows."""
    steps = readings.time_steps()
    time_step = float(np.median(steps[steps > 0])) if steps.any() else 1.0
    levels = pd.Series(readings.values).rolling(7, 1, center=True).median().to_numpy()
    spread = float(np.ptp(np.quantile(levels - _origins(readings), [0.005, 0.995])))
    changes = np.abs(np.diff(readings.values))[~readings.track_starts()[1:]]
    distinct = changes[changes > 0]
    least = max(1e-6 * (spread or float(np.median(distinct) if len(distinct) else 0)), 1e-12 * abs(levels[0]), 1e-100)
    # Readings that repeat are rounded ones. Without a floor, the likelihood would take them to be free of noise.
    resolution = 0.0
    if np.mean(changes == 0) > 0.02 and len(distinct) >= 5 and len(np.unique(readings.values)) > 2:
        resolution = _resolution(distinct)
        # The readings of one run share their error, so together they say no more than a few would.
        runs = len(changes) / max(np.sum(np.abs(np.diff(readings.values[_no_spikes(readings, resolution)])) > 0), 1)
        least = max(least, resolution * math.sqrt(max(1.0, runs / 3) / 12))
    noise = max(_rough_noise(readings), least)
    lag = min(5, max(1, len(readings) // int(readings.track_starts().sum()) // 2))
    spans = (readings.times[lag:] - readings.times[:-lag]) / time_step
    usable = (readings.track[lag:] == readings.track[:-lag]) & (spans > 0)
    rates = np.abs(levels[lag:] - levels[:-lag])[usable] / spans[usable] / noise
    rate = 0.1 + 3 * float(np.quantile(rates, 0.75)) if len(rates) else 1.0
    return ColumnModel(noise, time_step, (1.0,), rate, spread / noise + 1, _SURPRISE, 2 * resolution / noise), least


def _no_spikes(readings: Series, resolution: float) -> np.ndarray:
    return (
        np.abs(readings.values - pd.Series(readings.values).rolling(5, 1, center=True).median().to_numpy())
        < 1.5 * resolution
    )


def _resolution(changes: np.ndarray) -> float:
    """The commonest small change, if enough of the changes are just that; otherwise the signal is flat, not rounded."""
    for share in (0.05, 0.25):
        step = float(np.quantile(changes, share, method="nearest"))
        if np.mean(np.abs(changes / step - 1) < 0.05) > 0.1 + 2 / len(changes):
            return step
    return 0.0


def _rough_noise(readings: Series) -> float:
    """From how far each reading misses the line through its neighbours."""
    steps, values = readings.time_steps(), readings.values
    before, after = steps[1:-1], steps[2:]
    share = np.divide(before, before + after, out=np.full(len(before), 0.5), where=before + after > 0)
    misses = np.abs(values[1:-1] - (1 - share) * values[:-2] - share * values[2:])
    misses = misses[readings.track[2:] == readings.track[:-2]]
    return _MAD_TO_DEVIATION * float(np.median(misses)) / math.sqrt(1.5) if len(misses) else 0.0


def _origins(series: Series) -> np.ndarray:
    return pd.Series(series.values).groupby(series.track).transform("median").to_numpy()


def in_units(series: Series, model: ColumnModel) -> tuple[Series, np.ndarray]:
    """The series, measured from each track's median, without absurd readings; and each row's origin."""
    origins = _origins(series)
    with np.errstate(over="ignore"):
        values = (series.values - origins) / model.noise
    values[np.abs(values) > _ABSURD * (model.spread + model.surprise)] = np.nan
    return Series(values, series.times / model.time_step, series.track), origins
