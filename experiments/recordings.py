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

if __name__ == "__main__":
    recording(rows=1200, burst=12, gap=60).to_csv(sys.argv[1], index=False)
