"""The picture of an estimate: its line and band, the readings, and those that were rejected."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._arrays import is_pandas
from .._engine.trees import leaves
from .._filters.axes import as_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A reading with less weight than this is called an outlier.
OUTLIER_WEIGHT = 0.3
MOST_PANELS = 12
_MOST_POINTS = 20_000


def _thinned(marked: np.ndarray) -> np.ndarray:
    places = np.flatnonzero(marked)
    return places[:: max(1, len(places) // _MOST_POINTS)]


def _outline(rows: np.ndarray, estimate: np.ndarray, stride: int) -> np.ndarray:
    """The rows of the lowest and the highest estimate in each `stride`, so that no brief event is lost."""
    if stride <= 2:
        return rows
    blocks = np.pad(rows, (0, -len(rows) % stride), "edge").reshape(-1, stride)
    heights = np.nan_to_num(estimate[blocks])
    return np.take_along_axis(blocks, np.sort(np.c_[heights.argmin(1), heights.argmax(1)]), 1).ravel()


def add_legend(figure: "Figure", axes: Sequence["Axes"]) -> None:
    marks = {label: mark for axis in axes for mark, label in zip(*axis.get_legend_handles_labels())}
    figure.legend(marks.values(), marks.keys(), loc="outside upper center", ncols=len(marks), frameon=False)


def draw(
    axis: "Axes",
    times: np.ndarray,
    tracks: Sequence[np.ndarray],
    estimate: np.ndarray,
    std: np.ndarray,
    readings: np.ndarray,
    weight: np.ndarray,
) -> None:
    """One panel. Each track lists its rows in time order."""
    stride = max(1, len(times) // _MOST_POINTS)
    # A row of NaN after each track breaks the line.
    rows = np.concatenate([np.append(_outline(track, estimate, stride), -1) for track in tracks])
    at, line, band, seen = (
        np.append(x, times[-1:] if x is times else np.nan)[rows] for x in (times, estimate, 2 * std, readings)
    )
    band[np.isinf(band)] = np.nan
    if np.isfinite(readings).any():
        shown = _thinned((weight < OUTLIER_WEIGHT) & np.isfinite(readings))
        axis.plot(at, seen, ".", color="0.6", markersize=2.5, label="reading")
        axis.plot(times[shown], readings[shown], "x", color="C3", markersize=4, label="outlier")
    axis.plot(at, line, color="C0", linewidth=1, label="estimate")
    if np.isfinite(line).any():
        # Neither a vague band nor an absurd reading may squash the signal.
        usual = np.nanmedian(band) if np.isfinite(band).any() else 0.0
        low, high = np.nanmin(line) - usual, np.nanmax(line) + usual
        reach, finite = 3 * (high - low) + 40 * usual, readings[np.isfinite(readings)]
        bottom, top = np.clip([finite.min(initial=low), finite.max(initial=high)], low - reach, high + reach)
        margin = 0.05 * (top - bottom) or 1.0
        bottom, top = bottom - margin, top + margin
        axis.set_ylim(bottom, top)
        for edge, marker, beyond in ((top, "^", readings > top), (bottom, "v", readings < bottom)):
            if len(shown := _thinned(beyond & np.isfinite(readings))):
                label = f"{'above' if marker == '^' else 'below'} the scale"
                axis.plot(times[shown], np.full(len(shown), edge), marker, color="C1", clip_on=False, label=label)
    axis.fill_between(at, line - band, line + band, color="C0", alpha=0.25, linewidth=0, label="± 2 std")


def plot(
    result: Any,
    observations: Any = None,
    *,
    entries: Sequence[int] | None = None,
    sequence: int = 0,
    times: Any = None,
    axes: Any = None,
) -> "Figure":
    """Draw a result's estimate and a band of two standard deviations, with the readings and the rejected outliers.

    Args:
        result: Of any filter's call, or a forecast.
        observations: Those of the call. Column `k` is drawn in panel `k`, so it should be a reading of that entry.
        entries: The entries of the state to draw, a panel each. By default the first, as many as are observed, or all.
        sequence: Which of a batch.
        times: `[time]`. By default a frame's index, or else the step's number.
        axes: Matplotlib's, one for each entry. By default a new figure's.

    Returns:
        The figure.
    """
    # The result of one step shows its final belief.
    if result.mean.ndim < 2 or any(result.mean is part for part in leaves(getattr(result, "final", None))):
        raise ValueError(f"result must have a time axis, but its mean has shape {list(result.mean.shape)}")
    steps, size = result.mean.shape[-2:]

    def one(name: str, series: torch.Tensor) -> np.ndarray:
        if series.shape[:-1] != result.mean.shape[:-1]:
            raise ValueError(
                f"{name} must have the leading axes {list(result.mean.shape[:-1])}, got shape {list(series.shape)}"
            )
        sequences = series.detach().cpu().double().reshape(-1, steps, series.shape[-1]).numpy()
        if not -len(sequences) <= sequence < len(sequences):
            raise ValueError(f"sequence must be below {len(sequences)}, got {sequence}")
        return sequences[sequence]

    mean, blank = one("mean", result.mean), np.full(steps, np.nan)
    std = (
        np.nan * mean
        if result.covariance is None
        else one("covariance", result.covariance.diagonal(0, -2, -1)).clip(0) ** 0.5
    )
    readings = (
        np.empty((steps, 0))
        if observations is None
        else one("observations", as_series("observations", observations, True))
    )
    trust = getattr(result, "weights", None)
    weights = np.ones_like(readings) if trust is None or trust.shape[-1] != readings.shape[1] else one("weights", trust)
    entries = list(range(min(readings.shape[1] or size, size, MOST_PANELS)) if entries is None else entries)
    if not entries or not all(-size <= entry < size for entry in entries):
        raise ValueError(f"entries must be indices of the state's {size} entries, got {entries}")
    labelled = is_pandas(observations)
    times = np.asarray((observations.index if labelled else np.arange(steps)) if times is None else times)
    if times.shape != (steps,):
        raise ValueError(f"times must have shape [{steps}], got {list(times.shape)}")
    names = list(observations.columns) if labelled and observations.ndim == 2 else []
    if is_new := axes is None:
        from matplotlib import pyplot

        _, axes = pyplot.subplots(
            len(entries), sharex=True, figsize=(10, 0.8 + 2.2 * len(entries)), layout="constrained"
        )
    axes = np.ravel(axes)
    if len(axes) != len(entries):
        raise ValueError(f"axes must be {len(entries)}, one for each entry; got {len(axes)}")
    for panel, (axis, entry) in enumerate(zip(axes, entries)):
        seen = (readings[:, panel], weights[:, panel]) if panel < readings.shape[1] else (blank, blank)
        draw(axis, times, [np.arange(steps)], mean[:, entry], std[:, entry], *seen)
        axis.set_ylabel(str(names[panel]) if panel < len(names) else f"state {entry}", parse_math=False)
    if is_new:
        add_legend(axes[0].figure, axes)
    return axes[0].figure
