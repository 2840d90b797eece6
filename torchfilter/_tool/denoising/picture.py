"""The picture of a cleaned recording."""

from pathlib import Path

from matplotlib.figure import Figure

from ..._files import Recording
from ..plotting import MOST_PANELS, draw
from .series import Cleaned


def plot_cleaned(path: Path, recording: Recording, cleaned: dict[str, Cleaned]) -> None:
    panels = list(cleaned.items())[:MOST_PANELS]
    figure = Figure(figsize=(11, 0.8 + 2.2 * len(panels)), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axis, (name, (estimate, std, weight)) in zip(axes, panels):
        values = recording.values[:, recording.columns.index(name)]
        draw(axis, recording.times, recording.tracks, estimate, std, values, weight)
        axis.set_ylabel(name, parse_math=False)
    axes[-1].set_xlabel(recording.time or "row", parse_math=False)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)
