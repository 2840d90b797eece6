"""Telling what was rejected."""

import numpy as np

from ..._files import Recording
from ..plotting import OUTLIER_WEIGHT
from .series import Part, runs_of

# It is much if this share of the readings was rejected, or this many in a row.
_MUCH, _MANY_IN_A_ROW = 0.1, 25


def what_was_removed(recording: Recording, part: Part, weight: np.ndarray) -> tuple[str, bool]:
    """In words, and whether it is much."""
    seen = np.isfinite(weight)
    rejected, rows = weight[seen] < OUTLIER_WEIGHT, part.rows[seen]
    text = f"{rejected.sum()} outliers in {len(rows)} readings"
    if not rejected.any():
        return text, False
    # A sound place between the tracks ends a run there.
    borders = np.flatnonzero(part.series[seen].track_starts())
    runs, rows = runs_of(np.insert(rejected, borders, False)), np.insert(rows, borders, 0)
    first, end = runs[np.diff(runs).argmax()]
    ends = rows[[first, end - 1][: end - first]]
    text += f", the longest run {end - first} at {recording.table.unit} {' to '.join(map(str, recording.lines[ends]))}"
    if recording.time:
        text += f" (time {' to '.join(f'{time:.10g}' for time in recording.times[ends])})"
    return text, bool(rejected.mean() > _MUCH or end - first >= _MANY_IN_A_ROW)
