"""Candidate cycles, from the peaks of a periodogram. The likelihood then decides which are real."""

import math

import numpy as np
import pandas as pd

from .model import MOST_CYCLES

_LEAST_TURNS = 2.5
# How far a peak must stand above the median of its neighbours, which may be a red background.
_PROMINENCE = 12.0
_PADDING = 4
_LONGEST_GRID = 2**19
# A period, and a squared amplitude.
Cycle = tuple[float, float]


def find_cycles(times: np.ndarray, values: np.ndarray, given: tuple[float, ...] = ()) -> list[Cycle]:
    """Strongest first. Times are in usual steps. With `given` periods, those, and such of their harmonics as show."""
    times = times - times[0]
    count = int(min(times[-1], _LONGEST_GRID)) + 1
    if given:
        multiples = [period / k for k in range(1, 2 * MOST_CYCLES) for period in given if k == 1 or period / k > 2]
        _, variances = _fit(times, values, multiples)
        ranked = sorted(range(len(given), len(multiples)), key=lambda k: -variances[k])
        return [(multiples[k], variances[k]) for k in [*range(len(given)), *ranked][:MOST_CYCLES]]
    if count < 16 or len(values) < 24:
        return []
    bins, periods = (times * ((count - 1) / times[-1])).round().astype(int), list[float]()
    turns = np.arange(count * _PADDING // 2 + 1) / _PADDING
    taper = np.sin(np.pi * (bins + 0.5) / count) ** 2
    for _ in range(MOST_CYCLES):
        residual, _ = _fit(times, values, periods)
        power = np.abs(np.fft.rfft(np.bincount(bins, residual * taper, count), count * _PADDING)) ** 2
        medians = pd.Series(power[::_PADDING]).rolling(41, 1, center=True).median().to_numpy()
        background = medians.repeat(_PADDING)[: len(power)]
        peaks = (power > np.roll(power, 1)) & (power > np.roll(power, -1)) & (turns >= _LEAST_TURNS)
        peaks &= power > (_PROMINENCE + math.log(count)) * background
        if not peaks.any():
            break
        peak = int(np.argmax(power * peaks))
        left, middle, right = np.log(power[peak - 1 : peak + 2] + 1e-300) if peak + 1 < len(power) else (0.0, 1.0, 0.0)
        # The top of a parabola through the three.
        top = turns[peak] + 0.5 * (left - right) / (left - 2 * middle + right) / _PADDING
        periods.append(times[-1] * count / (count - 1) / top)
    _, variances = _fit(times, values, periods)
    return list(zip(periods, variances))


def _fit(times: np.ndarray, values: np.ndarray, periods: list[float]) -> tuple[np.ndarray, list[float]]:
    """The residual of a cubic and these sinusoids, and each one's squared amplitude."""
    angles = np.outer(times, math.tau / np.array(periods))
    design = np.c_[np.cos(angles), np.sin(angles), np.vander(2 * times / (times[-1] or 1) - 1, 4)]
    weights = np.linalg.lstsq(design.T @ design, design.T @ values, rcond=1e-10)[0]
    return values - design @ weights, (weights[: 2 * len(periods)].reshape(2, -1) ** 2 + 1e-3).sum(0).tolist()
