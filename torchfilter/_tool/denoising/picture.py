"""The picture of a cleaned recording."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..._files import Recording
from ..plotting import MOST_PANELS, add_legend, draw
from .series import Cleaned, Part


def plot_cleaned(path: Path, recording: Recording, cleaned: dict[str, Cleaned], parts: list[Part]) -> None:
    figure = Figure(figsize=(11, 0.8 + 2.2 * len(parts[:MOST_PANELS])), layout="constrained")
    axes = figure.subplots(len(parts[:MOST_PANELS]), sharex=True, squeeze=False)[:, 0]
    for axis, part in zip(axes, parts):
        estimate, std, weight = (column[part.rows] for column in cleaned[part.column])
        tracks = np.split(np.arange(len(part.rows)), np.flatnonzero(part.series.track_starts())[1:])
        draw(axis, part.series.times, tracks, estimate, std, part.series.values, weight)
        axis.set_ylabel(str(part), parse_math=False)
    axes[-1].set_xlabel(recording.time or "row", parse_math=False)
    add_legend(figure, axes)
    figure.savefig(path, dpi=110)
