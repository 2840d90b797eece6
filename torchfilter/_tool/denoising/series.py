"""A column's tracks, laid end to end, and what cleaning makes of them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

# The readings of a stretch, and those on either side that it also draws on.
_STRETCH, _MARGIN = 5000, 750
# A trend is not carried across more usual steps than this, over which its covariance would lose every digit.
_LONGEST_GAP = 500


@dataclass(frozen=True)
class Series:
    """Within each track, rows are in time order. `values` is NaN where there is no reading."""

    values: np.ndarray
    times: np.ndarray
    track: np.ndarray
    # Whether a reading may be a fault.
    suspect: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray | slice) -> "Series":
        return Series(self.values[rows], self.times[rows], self.track[rows], self.suspect[rows])

    def readings(self) -> "Series":
        return self[np.isfinite(self.values)]

    def only(self, kept: np.ndarray) -> "Series":
        """With the same rows, and gaps in place of the other readings."""
        return replace(self, values=np.where(kept, self.values, np.nan))

    def track_starts(self) -> np.ndarray:
        return np.diff(self.track, prepend=-1) != 0

    def track_limits(self, rows: np.ndarray) -> list[np.ndarray]:
        """Where each row's track starts, and the place after its end."""
        return [self.track.searchsorted(self.track[rows] + later) for later in (0, 1)]

    def time_steps(self) -> np.ndarray:
        """The time since the row before, whichever way the series runs; 0 at the start of a track."""
        return np.where(self.track_starts(), 0.0, np.abs(np.diff(self.times, prepend=0.0)))

    def long_gaps(self) -> np.ndarray:
        """For the rows of each long gap, and the reading after it, the gap's length; elsewhere 0."""
        seen = np.isfinite(self.values)
        gaps = np.append(self[seen].time_steps(), 0.0)[np.cumsum(seen) - seen]
        return gaps * (gaps > _LONGEST_GAP)

    def changes(self) -> np.ndarray:
        """From the row before; 0 at the start of a track."""
        return np.where(self.track_starts(), 0.0, np.diff(self.values, prepend=0.0))

    def first_levels(self, starts: np.ndarray, causal: bool) -> np.ndarray:
        """At the first row and the others that `starts` marks, the level of the next readings; elsewhere NaN."""
        seen, levels = np.isfinite(self.values), np.full(len(self), np.nan)
        firsts, readings = (np.cumsum(seen) - seen)[starts, None], np.append(self.values[seen], 0.0)
        early = firsts + np.arange(1 if causal else 7)
        beyond = early >= np.r_[firsts[1:], [[seen.sum()]]]
        levels[starts] = np.nan_to_num(row_medians(np.where(beyond, np.nan, readings.take(early, mode="clip"))))
        return levels

    def in_stretches(
        self, work: Callable[[list[slice]], Iterable[np.ndarray]], width: int, batch: int = 8
    ) -> np.ndarray:
        """`[width, rows]`, from `work`'s `[rows, width]` for overlapping stretches, a `batch` of them at a time."""
        edges = np.concatenate([[0], np.flatnonzero(np.isfinite(self.values))[1:], [len(self)]])
        firsts = np.arange(0, len(edges) - 1, _STRETCH)[:, None]
        spans = edges[(firsts + np.array([-_MARGIN, 0, _STRETCH, _STRETCH + _MARGIN])).clip(0, len(edges) - 1)].tolist()
        joined = np.empty((width, len(self)))
        for some in (spans[first : first + batch] for first in range(0, len(spans), batch)):
            for (start, first, last, _), own in zip(some, work([slice(start, stop) for start, _, _, stop in some])):
                joined[:, first:last] = own[first - start : last - start].T
        return joined


@dataclass(eq=False)
class ColumnPart:
    """What has one model: a column, or the rows of it that are one named series of a long table."""

    column: str
    name: str
    rows: np.ndarray
    series: Series

    def __str__(self) -> str:
        return f"{self.column} of {self.name}" if self.name else self.column


class Cleaned(NamedTuple):
    """For each row. The weight is NaN where there was no reading, and all are NaN in a track without any."""

    estimate: np.ndarray
    std: np.ndarray
    weight: np.ndarray


def row_medians(table: np.ndarray) -> np.ndarray:
    """Of each row's numbers, or NaN if it has none. `np.nanmedian` is many times slower, and warns."""
    counts = np.isfinite(table).sum(1)
    return np.asarray(np.take_along_axis(np.sort(table), np.c_[counts - 1, counts] // 2, 1).mean(1))


def runs_of(marked: np.ndarray) -> np.ndarray:
    """`[runs, 2]`: where each run of marked entries begins, and the place after its end."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
