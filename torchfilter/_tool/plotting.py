"""The picture of an estimate: its line and band, the readings, and those that were rejected."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from .._arrays import is_pandas
from .._engine.trees import leaves
from .._filters.axes import as_series
from .._filters.results import Forecast
from .._models.structural.parts import InParts, parts_of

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


class _Panel(NamedTuple):
    """Of one sequence. The last two are `[time]`."""

    label: str
    mean: np.ndarray
    std: np.ndarray


def plot(
    result: Any,
    observations: Any = None,
    *,
    forecast: Any = None,
    entries: Sequence[int] | None = None,
    sequence: int = 0,
    times: Any = None,
    axes: Any = None,
) -> "Figure":
    """Draw a result's estimate and a band of two standard deviations, with the readings and the rejected outliers.

    Of a `Structural` it draws the signal, and below that each component.

    Args:
        result: Of any filter's call, or a forecast.
        observations: Those of the call. Column `k` is drawn in panel `k`, so it should be a reading of that entry.
        forecast: One that goes on from the result. For a `Structural`'s signal, its band includes the noise.
        entries: The entries of the state to draw, a panel each. By default the first, as many as are observed, or all.
        sequence: Which of a batch.
        times: `[time]`. By default a frame's index, or else the step's number. A forecast goes on at their mean pace.
        axes: Matplotlib's, one for each panel. By default a new figure's.

    Returns:
        The figure.
    """
    # The result of one step shows its final belief.
    if result.mean.ndim < 2 or any(result.mean is part for part in leaves(getattr(result, "final", None))):
        raise ValueError(f"result must have a time axis, but its mean has shape {list(result.mean.shape)}")
    *batch, steps, size = result.mean.shape
    if forecast is not None and not (
        isinstance(forecast, Forecast) and [*forecast.mean.shape[:-2], forecast.mean.shape[-1]] == [*batch, size]
    ):
        raise ValueError("forecast must be what the same filter's forecast gives for this result")

    readings = np.empty((steps, 0))
    if observations is not None:
        readings = _one("observations", as_series("observations", observations, True), result, sequence)
    trust, weights = getattr(result, "weights", None), np.ones_like(readings)
    if trust is not None and trust.shape[-1] == readings.shape[1]:
        weights = _one("weights", trust, result, sequence)
    if entries is not None or not all(isinstance(each, InParts) for each in (result, forecast or result)):
        entries = list(range(min(readings.shape[1] or size, size, MOST_PANELS)) if entries is None else entries)
        if not entries or not all(-size <= entry < size for entry in entries):
            raise ValueError(f"entries must be indices of the state's {size} entries, got {entries}")
    panels, ahead = _panels(result, entries, sequence), _panels(forecast, entries, sequence) if forecast else []

    labelled = is_pandas(observations)
    times = (observations.index if labelled else np.arange(steps)) if times is None else times
    times = np.asarray(times.to_timestamp() if type(times).__name__ == "PeriodIndex" else times)
    if times.shape != (steps,):
        raise ValueError(f"times must have shape [{steps}], got {list(times.shape)}")
    later = times[:0] if forecast is None else _times_after(times, forecast.mean.shape[-2])
    names = list(observations.columns) if labelled and observations.ndim == 2 else []
    if is_new := axes is None:
        from matplotlib import pyplot

        _, axes = pyplot.subplots(len(panels), sharex=True, figsize=(10, 0.8 + 2.2 * len(panels)), layout="constrained")
    axes = np.ravel(axes)
    if len(axes) != len(panels):
        raise ValueError(f"axes must be {len(panels)}, one for each panel; got {len(axes)}")
    for index, (axis, panel) in enumerate(zip(axes, panels)):
        seen = (readings[:, index], weights[:, index]) if index < readings.shape[1] else (np.full(steps, np.nan),) * 2
        draw(axis, times, [np.arange(steps)], panel.mean, panel.std, *seen)
        if ahead:
            _draw_forecast(axis, later, ahead[index])
        axis.set_ylabel(str(names[index]) if index < len(names) else panel.label, parse_math=False)
    if is_new:
        add_legend(axes[0].figure, axes)
    return axes[0].figure


def _one(name: str, series: torch.Tensor, result: Any, sequence: int) -> np.ndarray:
    if series.shape[:-1] != result.mean.shape[:-1]:
        leading = list(result.mean.shape[:-1])
        raise ValueError(f"{name} must have the leading axes {leading}, got shape {list(series.shape)}")
    sequences = series.detach().cpu().double().reshape(math.prod(series.shape[:-2]), *series.shape[-2:]).numpy()
    if not -len(sequences) <= sequence < len(sequences):
        raise ValueError(f"sequence must be below {len(sequences)}, got {sequence}")
    return sequences[sequence]


@torch.no_grad()
def _panels(result: Any, entries: Sequence[int] | None, sequence: int) -> list[_Panel]:
    """Those entries of the state; or else a `Structural`'s signal and its components."""
    covariance, series = result.covariance, list[tuple[str, torch.Tensor, torch.Tensor | None]]()
    for entry in entries or ():
        variance = None if covariance is None else covariance[..., entry, entry, None]
        series.append((f"state {entry}", result.mean[..., entry, None], variance))
    if entries is None:
        series = parts_of(result.loadings, result.mean, covariance)
    if entries is None and isinstance(result, Forecast):
        series[0] = series[0][0], result.observation_mean, result.observation_covariance[..., 0]
    panels = []
    for label, mean, variance in series:
        line = _one("mean", mean, result, sequence)[:, 0]
        std = np.nan * line if variance is None else _one("covariance", variance, result, sequence)[:, 0].clip(0) ** 0.5
        # Until the readings have fixed it, a mean means nothing, and would squash the rest.
        usual = np.median(std[np.isfinite(std)]) if np.isfinite(std).any() else math.inf
        is_vague = np.minimum.accumulate(std > 100 * usual) & (entries is None) & (usual > 1e-6 * abs(line))
        panels.append(_Panel(label, np.where(np.isinf(std) | is_vague, np.nan, line), std))
    return panels


def _times_after(times: np.ndarray, count: int) -> np.ndarray:
    try:
        pace = (times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else 1
        if times.dtype.kind == "M":
            # A coarse unit, such as days, would round the pace.
            pace = (times[-1] - times[0]).astype("timedelta64[ms]") / max(len(times) - 1, 1) or pace
        return np.array([times[-1] + pace * step for step in range(1, count + 1)])
    except TypeError:
        raise ValueError("times must be numbers or dates, for a forecast to go on from them") from None


def _draw_forecast(axis: "Axes", times: np.ndarray, panel: _Panel) -> None:
    band = np.where(np.isfinite(panel.std), 2 * panel.std, np.nan)
    axis.plot(times, panel.mean, color="C2", linewidth=1, label="forecast")
    axis.fill_between(times, panel.mean - band, panel.mean + band, color="C2", alpha=0.25, linewidth=0)
    edges = np.concatenate([panel.mean - 1.1 * band, panel.mean + 1.1 * band, panel.mean, axis.get_ylim()])
    axis.set_ylim(np.nanmin(edges), np.nanmax(edges))
