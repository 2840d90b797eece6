"""Showing what was done, in words and in a picture."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..._files import Recording
from ..plotting import OUTLIER_WEIGHT, add_legend, draw
from .series import Cleaned, ColumnPart, runs_of

# It is much if this share of the readings was rejected, or this many in a row.
_MUCH, _MANY_IN_A_ROW = 0.1, 25


def what_was_removed(recording: Recording, part: ColumnPart, added: dict[str, np.ndarray]) -> tuple[str, bool]:
    """In words, and whether it is much."""
    seen = np.isfinite(weight := added[f"{part.column}_weight"][part.rows])
    rejected, rows = weight[seen] < OUTLIER_WEIGHT, part.rows[seen]
    text = f"{rejected.sum()} outlier{'s' * int(rejected.sum() != 1)} in {len(rows)} readings"
    if not rejected.any():
        return text, False
    # A sound place between the tracks ends a run there.
    borders = np.flatnonzero(part.series[seen].track_starts())
    runs, rows = runs_of(np.insert(rejected, borders, False)), np.insert(rows, borders, 0)
    first, end = runs[np.diff(runs).argmax()]
    ends = rows[[first, end - 1][: end - first]]
    text += f", the longest run {end - first} at {recording.table.unit} {' to '.join(map(str, recording.lines[ends]))}"
    if recording.time and not recording.in_seconds:
        text += f" (time {' to '.join(f'{time:.10g}' for time in recording.times[ends])})"
    return text, bool(rejected.mean() > _MUCH or end - first >= _MANY_IN_A_ROW)


def plot_cleaned(path: Path, recording: Recording, parts: list[ColumnPart], added: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(11, 0.8 + 2.2 * len(parts)), layout="constrained")
    axes = list(figure.subplots(len(parts), sharex=True, squeeze=False)[:, 0])
    for axis, part in zip(axes, parts):
        estimate, std, weight = (added[f"{part.column}_{suffix}"][part.rows] for suffix in Cleaned._fields)
        tracks = np.split(np.arange(len(part.rows)), np.flatnonzero(part.series.track_starts())[1:])
        draw(axis, part.series.times, tracks, estimate, std, part.series.values, weight)
        axis.set_ylabel(str(part), parse_math=False)
    axes[-1].set_xlabel(recording.time or "row", parse_math=False)
    add_legend(figure, axes)
    figure.savefig(path, dpi=110)
