"""Applying a column's model.

A robust filter alone is not enough for a real file. It takes a lasting jump for outliers, and after a long burst or a
gap it can seize on a bad reading and run off. So a track is restarted when the filter has rejected more readings in a
row than it had accepted, or than the longest burst. The smoother hears both directions before it trusts a reading.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch

from ...._filters.linear import MCKF, KalmanFilter
from ...._filters.results import FilterResult, Gaussian
from ...plotting import OUTLIER_WEIGHT
from ..series import Cleaned, Series
from .model import TREND, TrendModel, trend_matrices

_CHUNK = 1024
_VAGUE = 1e8
# An accepted reading this many usual deviations from its prediction begins what is in effect a new track.
_LEAP = 15.0
# A reading that was not trusted comes back only if it is near the estimate, however vague that is.
_MOST_SLACK = 25.0
_LEAST_RUN = 3
# How a row restarts its track: not at all, with the usual rate, or knowing nothing of the rate.
_NO_RESTART, _RESTART, _COLD_RESTART = range(3)


@torch.no_grad()
def clean_column(series: Series, model: TrendModel, causal: bool, longest_burst: int) -> Cleaned:
    seen = np.isfinite(series.values)
    if not seen.any():
        return Cleaned(series.values, series.values, series.values)
    # Any one reading could be an instrument's overload code, near 1e38, which would take every digit from the rest.
    origin = pd.Series(series.values).groupby(series.track).transform("median").to_numpy()
    series = Series((series.values - origin) / model.noise, series.times / model.time_step, series.track)
    tracker, readings = _Tracker(model, longest_burst), series.readings()

    accepted, reading_restarts = tracker.follow(readings)
    if not causal:
        trusted, reading_restarts = _reconcile(
            readings, accepted, tracker.follow(readings[::-1])[0][::-1], longest_burst
        )
    restarts = np.where(series.track_starts(), _RESTART if causal else _COLD_RESTART, _NO_RESTART)
    restarts[seen] = np.where(readings.track_starts(), restarts[seen], reading_restarts)
    if causal:
        result = tracker.robust(**tracker.inputs(series, restarts))
        weight = result.weights[0, :, 0].numpy()
    else:
        weight = np.zeros(len(series))
        weight[seen] = trusted
        inputs = tracker.inputs(series, restarts, levels=np.where(weight > 0, series.values, np.nan))
        for _ in range(3):
            result, weight = tracker.reweigh(inputs, weight)
    level, variance = _level(result)
    std = np.where(np.isnan(origin), np.nan, np.sqrt(variance) * model.noise)
    return Cleaned(level * model.noise + origin, std, np.where(seen, weight, np.nan))


def _level(result: FilterResult) -> tuple[np.ndarray, np.ndarray]:
    assert result.covariance is not None
    return result.mean[0, :, 0].numpy(), result.covariance[0, :, 0, 0].clamp(min=0).numpy()


class _Tracker:
    """Filters for one column, in units of its noise and its time step."""

    def __init__(self, model: TrendModel, longest_burst: int) -> None:
        self.model, self.longest_burst = model, longest_burst
        noise = trend_matrices(torch.ones(1).double(), model.level_diffusion, model.rate_diffusion)["process_noise"]
        arguments = TREND.transition, TREND.observation, noise[0, 0], 1.0
        # A restart forgets the state, and the control sets the new level.
        self.robust = MCKF(*arguments, control=TREND.observation.T, bandwidth=model.bandwidth)
        self.plain = KalmanFilter(*arguments, control=TREND.observation.T)
        settled = self.plain(torch.zeros(200, 1).double(), extras=["innovation_covariance"])
        self.usual_spread = float(settled.innovation_covariance[-1])

    def inputs(
        self,
        series: Series,
        restarts: np.ndarray,
        time_steps: np.ndarray | None = None,
        levels: np.ndarray | None = None,
    ) -> dict[str, Any]:
        """A restart begins at the next known one of `levels`, which by default are the readings."""
        steps = torch.tensor(series.time_steps() if time_steps is None else time_steps)
        matrices = trend_matrices(steps, self.model.level_diffusion, self.model.rate_diffusion)
        vague, values = _VAGUE * self.usual_spread, torch.tensor(series.values.copy())[None, :, None]
        for kind, rate_variance in (
            (_RESTART, self.model.usual_rate**2),
            (_COLD_RESTART, vague + self.model.usual_rate**2),
        ):
            rows = torch.tensor(restarts == kind)
            matrices["transition"][0, rows] = 0.0
            matrices["process_noise"][0, rows] = torch.diag(steps.new_tensor([vague, rate_variance]))
        upcoming = pd.Series(series.values if levels is None else levels).bfill().fillna(0.0).to_numpy()
        controls = torch.tensor(np.where(restarts > 0, upcoming, 0.0))[None, :, None]
        return {"observations": values, "controls": controls, **matrices}

    def follow(self, readings: Series) -> tuple[np.ndarray, np.ndarray]:
        """Filter causally. Returns which readings were accepted, and where the track was restarted."""
        restarts = np.where(readings.track_starts(), _RESTART, _NO_RESTART)
        accepted, steps = np.zeros(len(readings), bool), readings.time_steps()
        first, belief, support, rejections = 0, None, 0, 0
        while first < len(readings):
            chunk = slice(first, first + _CHUNK)
            inputs = self.inputs(readings[chunk], restarts[chunk], steps[chunk])
            result = self.robust(**inputs, initial=belief)
            accepted[chunk] = result.weights[0, :, 0].numpy() >= OUTLIER_WEIGHT
            leaps = np.square(result.innovation[0, :, 0].numpy().clip(-1e100, 1e100)) > _LEAP**2 * self.usual_spread
            done = len(leaps)
            for index, (good, fresh) in enumerate(
                zip(accepted[chunk].tolist(), (leaps | (restarts[chunk] > 0)).tolist())
            ):
                if good:
                    support, rejections = 1 if fresh else support + 1, 0
                elif (rejections := rejections + 1) > min(self.longest_burst, max(support, _LEAST_RUN - 1)):
                    # If the last restart found no support either, the usual rate may be what is wrong.
                    again = restarts[max(first + index - rejections, 0)] != _NO_RESTART
                    restarts[first + index], done = _COLD_RESTART if again else _RESTART, index
                    break
            if done:
                assert result.covariance is not None
                belief = Gaussian(result.mean[0, done - 1], result.covariance[0, done - 1])
            first += done
        return accepted, restarts

    def reweigh(self, inputs: dict[str, Any], weight: np.ndarray) -> tuple[FilterResult, np.ndarray]:
        """Smooth with these weights, and weigh each reading again by its distance from the result."""
        values, used = inputs["observations"], torch.tensor(weight > 1e-3)[None, :, None]
        noise = torch.tensor(1 / np.fmax(weight, 1e-3))[None, :, None, None]
        kept: dict[str, Any] = inputs | {"observations": torch.where(used, values, torch.nan)}
        result = self.plain.smooth(**kept, observation_noise=noise)
        level, variance = _level(result)
        distance = np.abs(values[0, :, 0].numpy() - level) / np.sqrt(
            1 + np.minimum(variance, _MOST_SLACK * self.usual_spread)
        )
        return result, np.exp(-0.5 * np.minimum(distance / self.model.bandwidth, 30) ** 2)


def _reconcile(
    readings: Series, forward: np.ndarray, backward: np.ndarray, longest_burst: int
) -> tuple[np.ndarray, np.ndarray]:
    """Which readings to trust, and where the level jumps, from what each direction accepted.

    Before a jump only the forward filter is right, and after it only the backward one. A jump that is soon undone was
    a burst.
    """
    trusted, jumps, starts = forward & backward, [], readings.track_starts()
    bounds = np.flatnonzero(starts | (np.diff(trusted, prepend=trusted[0]) != 0))
    ends = np.append(starts, True)
    for first, end in pairwise([*bounds.tolist(), len(readings)]):
        if trusted[first] or end - first < 2:
            continue
        only_forward, only_backward = (
            first + np.flatnonzero(forward[first:end]),
            first + np.flatnonzero(backward[first:end]),
        )
        # The jump is where the fewest readings were accepted by the wrong side; a stray outlier or two may be.
        split = first + 1 + np.argmax(np.cumsum(forward[first:end].astype(int) - backward[first:end]))
        before, after = only_forward[only_forward < split], only_backward[only_backward >= split]
        strays = len(only_forward) + len(only_backward) - len(before) - len(after)
        if min(len(before), len(after)) > 1 + 4 * strays and not starts[first] and not ends[end]:
            jumps.append((before[-1], after[0]))
        else:
            before = only_forward[only_forward < only_backward.min(initial=end)]
            after = only_backward[only_backward > only_forward.max(initial=-1)]
        # At a track's edge, the filter that began there has nothing behind it.
        trusted[before] = ends[end] or not starts[first]
        trusted[after] = not ends[end]

    restarts, values = np.zeros(len(readings), int), readings.values
    while jumps:
        left, right = jumps.pop()
        if jumps and left - jumps[-1][1] < longest_burst and readings.track[jumps[-1][0]] == readings.track[left]:
            away, back = values[jumps[-1][1]] - values[jumps[-1][0]], values[right] - values[left]
            if abs(away + back) < 0.5 * abs(away):
                trusted[jumps.pop()[1] : right] = False
                continue
        restarts[right] = _COLD_RESTART
    return trusted, restarts
