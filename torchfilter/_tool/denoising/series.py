"""A column's tracks, laid end to end, and what cleaning makes of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Series:
    """Within each track, rows are in time order. `values` is NaN where there is no reading."""

    values: np.ndarray
    times: np.ndarray
    track: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray | slice) -> "Series":
        return Series(self.values[rows], self.times[rows], self.track[rows])

    def readings(self) -> "Series":
        return self[np.isfinite(self.values)]

    def track_starts(self) -> np.ndarray:
        return np.diff(self.track, prepend=-1) != 0

    def time_steps(self) -> np.ndarray:
        """The time since the row before, whichever way the series runs; 0 at the start of a track."""
        return np.where(self.track_starts(), 0.0, np.abs(np.diff(self.times, prepend=0.0)))


class Cleaned(NamedTuple):
    """For each row. The weight is NaN where there was no reading, and all are NaN in a track without any."""

    estimate: np.ndarray
    std: np.ndarray
    weight: np.ndarray
