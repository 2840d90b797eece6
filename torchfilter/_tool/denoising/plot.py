"""The picture of a cleaned recording."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..._files import Recording
from .cleaning import OUTLIER_WEIGHT, Cleaned

MOST_PANELS = 12
_MOST_POINTS = 20_000


def plot_cleaned(path: Path, recording: Recording, cleaned: dict[str, Cleaned]) -> None:
    panels = list(cleaned.items())[:MOST_PANELS]
    figure = Figure(figsize=(11, 0.8 + 2.2 * len(panels)), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    stride = max(1, len(recording.times) // _MOST_POINTS)
    # A row of NaN after each track breaks the line.
    rows = np.concatenate([np.append(track[::stride], -1) for track in recording.tracks])
    times = np.append(recording.times, np.nan)
    for axis, values, (name, (estimate, std, weight)) in zip(axes, recording.values.T, panels):
        outliers = np.flatnonzero(weight < OUTLIER_WEIGHT)
        shown = outliers[:: max(1, len(outliers) // _MOST_POINTS)]
        line, band = np.append(estimate, np.nan)[rows], 2 * np.append(std, np.nan)[rows]
        axis.plot(times[rows], np.append(values, np.nan)[rows], ".", color="0.6", markersize=2.5, label="reading")
        axis.plot(times[shown], values[shown], "x", color="C3", markersize=4, label="outlier")
        axis.plot(times[rows], line, color="C0", linewidth=1, label="estimate")
        if np.isfinite(line).any():
            # Neither a vague band nor an absurd reading may squash the signal.
            low, high = np.nanmin(line), np.nanmax(line)
            reach = 3 * (high - low) + 40 * np.nanmedian(band)
            bottom, top = np.clip([np.nanmin(values), np.nanmax(values)], low - reach, high + reach)
            margin = 0.05 * (top - bottom) or 1.0
            axis.set_ylim(min(bottom, low) - margin, max(top, high) + margin)
        axis.fill_between(times[rows], line - band, line + band, color="C0", alpha=0.25, linewidth=0, label="± 2 std")
        axis.set_ylabel(name, parse_math=False)
    axes[-1].set_xlabel(recording.time or "row", parse_math=False)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)
