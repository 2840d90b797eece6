"""Generated signals with a known truth, and the ten-line recipe that `denoise` is measured against."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline, make_smoothing_spline

Random = np.random.Generator


def _smooth(random: Random, count: int) -> np.ndarray:
    knots = random.integers(8, 30)
    return CubicSpline(np.linspace(0, count, knots), random.normal(size=knots))(np.arange(count))


def _steps(random: Random, count: int) -> np.ndarray:
    levels = np.cumsum(random.choice([-1, 1], count) * random.uniform(0.6, 3, count))
    return levels.repeat(random.integers(70, 400, count))[:count]


def _cycle(random: Random, count: int) -> np.ndarray:
    angle = 2 * np.pi * np.arange(count) / random.uniform(24, 150)
    harmonic = random.uniform(0, 0.5) * np.sin(2 * angle + random.uniform(0, 6))
    return np.sin(angle + random.uniform(0, 6)) + harmonic + random.normal() * np.linspace(0, 1, count) ** 2


def _chirp(random: Random, count: int) -> np.ndarray:
    return np.sin(2 * np.pi * np.cumsum(np.linspace(1 / random.uniform(300, 900), 1 / random.uniform(20, 60), count)))


def _rest_and_movement(random: Random, count: int) -> np.ndarray:
    rates = []
    while sum(map(len, rates)) < count:
        length = random.integers(25, 120)
        rates += [np.zeros(random.integers(100, 400)), np.hanning(length) * random.normal(0, 6) / length]
    return np.concatenate(rates)[:count].cumsum()


KINDS: dict[str, Callable[[Random, int], np.ndarray]] = {
    "smooth": _smooth,
    "steps": _steps,
    "cycle": _cycle,
    "cycle with long gaps": _cycle,
    "changing frequency": _chirp,
    "random walk": lambda random, count: np.cumsum(random.normal(0, random.uniform(0.01, 0.08), count)),
    "rest and movement": _rest_and_movement,
    "coarse quantisation": _smooth,
    "scattered bursts": _smooth,
}


def signal(kind: str, seed: int, count: int = 2000) -> pd.DataFrame:
    random = np.random.default_rng([seed, list(KINDS).index(kind)])
    truth, noise = KINDS[kind](random, count), random.uniform(0.05, 0.2)
    readings = truth + random.normal(0, noise, count)
    spikes = random.random(count) < random.uniform(0.01, 0.04)
    readings += spikes * random.choice([-1, 1], count) * random.uniform(8, 50, count) * noise
    for first in (np.arange(3) + random.uniform(0.2, 0.6, 3)) * count // 3:
        if kind == "cycle with long gaps":
            readings[int(first) :][: random.integers(60, 200)] = np.nan
        if kind == "scattered bursts":
            burst = readings[int(first) :][: random.integers(15, 45)]
            burst += random.normal(0, 30 * noise, len(burst))
    if kind == "coarse quantisation":
        step = noise * random.uniform(2.5, 10)
        readings = np.round(readings / step) * step
    return pd.DataFrame({"time": np.arange(count, dtype=float), "reading": readings, "truth": truth})


def recipe(frame: pd.DataFrame) -> np.ndarray:
    """A Hampel filter, then a smoothing spline that chooses its stiffness by generalised cross-validation."""
    seen = frame.dropna()
    median = seen.reading.rolling(11, 1, center=True).median()
    spread = 1.4826 * (seen.reading - median).abs().rolling(11, 1, center=True).median()
    cleaned = seen.reading.where((seen.reading - median).abs() <= 3 * spread, median)
    return make_smoothing_spline(seen.time.to_numpy(), cleaned.to_numpy())(frame.time.to_numpy())
