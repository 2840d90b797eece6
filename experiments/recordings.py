"""Simulated recordings with known truth. `python -m experiments.recordings FILE` writes the demo's."""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd

NOISE = 0.05


def recording(
    seed: int = 0, rows: int = 3000, burst: int = 1, gap: int = 0, jump: float = 0.0, wander: float = 0.0
) -> pd.DataFrame:
    """A smooth motion read ten times a second, with lone outliers and whichever other troubles are asked for."""
    random, time = np.random.default_rng(seed), np.arange(rows) / 10
    truth = sum(size * np.sin(time / period + random.uniform(0, 6)) for size, period in ((10, 20), (3, 6), (0.5, 2)))
    truth = truth + np.cumsum(random.normal(0, wander, rows)) + jump * (np.arange(rows) // 700 % 2)
    errors = np.where(random.random(rows) < 0.03, random.normal(0, 5, rows), 0.0)
    for first in range(150, rows - burst, 400):
        errors[first : first + burst] = random.choice([-1, 1]) * random.uniform(3, 15)
    errors[random.random(rows) < 0.05] = np.nan
    for first in range(300, rows, 800):
        errors[first : first + gap] = np.nan
    reading = truth + random.normal(0, NOISE, rows) + errors
    return pd.DataFrame({"time_s": time, "range_m": reading.round(4), "true_range_m": truth.round(4)})


SCENARIOS: dict[str, Callable[[int], pd.DataFrame]] = {
    "lone outliers": recording,
    "bursts of 10": lambda seed: recording(seed, burst=10),
    "bursts of 25": lambda seed: recording(seed, burst=25),
    "bursts of 50": lambda seed: recording(seed, burst=50),
    "gaps of 200": lambda seed: recording(seed, gap=200),
    "lasting jumps": lambda seed: recording(seed, jump=8.0),
    "random walk": lambda seed: recording(seed, wander=0.1),
}


def demo() -> pd.DataFrame:
    """A range finder on a trolley between stops. Reflections lengthen a reading, and a passer-by shortens it."""
    random, time = np.random.default_rng(3), np.arange(1200) / 10
    stops = np.interp(
        time, [0, 12, 24, 40, 49, 62, 80, 98, 106, 120], [2.2, 2.2, 5.1, 5.1, 3.4, 3.4, 6.3, 6.3, 4.4, 4.4]
    )
    truth = pd.Series(stops).rolling(50, 1, center=True).mean().rolling(20, 1, center=True).mean().to_numpy()
    reading = (
        truth
        + random.normal(0, 0.12, len(time))
        + (random.random(len(time)) < 0.03) * random.uniform(0.8, 3.5, len(time))
    )
    reading[310:328] = 1.3 + random.normal(0, 0.12, 18)
    reading[690:740] = np.nan
    return pd.DataFrame({"time_s": time, "range_m": reading.round(2), "true_range_m": truth.round(3)})


if __name__ == "__main__":
    demo().to_csv(sys.argv[1], index=False)
