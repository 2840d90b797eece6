"""Learning a column's model by the Student's t likelihood of its readings."""

import math
from itertools import pairwise, product
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback
from torch import Tensor, nn
from torch.utils.data import DataLoader

from ..._filters.linear import MCKF
from ..._filters.results import FilterResult
from ..._maths.covariance import Covariance
from ...training import FilterModule, SequenceDataModule
from ...training._fitting import quiet_trainer
from .model import TREND, ColumnModel, trend_matrices
from .series import Series

LEAST_READINGS = 10
TRAINING_STEPS = 100
_WINDOW = 200
_MOST_WINDOWS = 96
_DEGREES_OF_FREEDOM = 4.0
# The centre of the prior. It can be narrow, because a track that is locked out gets restarted.
_BANDWIDTH = 3.0
# Fitted to Gaussian noise, Student's t with 4 degrees of freedom finds this share of its variance.
_FITTED_SHARE = 0.69
# A change of level of this many times the noise is a step.
_STEP_SIZE = 8.0
_MAD_TO_DEVIATION = 1.4826


class _TrendFilter(nn.Module):
    def __init__(self, level: float, rate: float, least_noise: float, usual_rate: float) -> None:
        super().__init__()
        self.level, self.rate, self.noise = Covariance(level), Covariance(rate), Covariance(1.0)
        self.least_noise = least_noise
        self.initial_covariance = torch.diag(torch.tensor([4 + 9 * usual_rate**2, usual_rate**2], dtype=torch.float64))
        unused = Covariance(0.0, 2, learn=False), Covariance(1.0, learn=False)
        self.robust = MCKF(TREND.transition, TREND.observation, *unused, bandwidth=_BANDWIDTH)

    def noise_variance(self) -> Tensor:
        return self.noise() + self.least_noise

    def forward(self, observations: Tensor, time_steps: Tensor, **options: Any) -> FilterResult:
        matrices = trend_matrices(time_steps, self.level(), self.rate())
        return self.robust(observations, observation_noise=self.noise_variance()[None, None], **matrices, **options)


def check_learnable(name: str, series: Series) -> None:
    series = series.readings()
    if len(series) - series.track_starts().sum() + 1 < LEAST_READINGS:
        raise ValueError(
            f"{name!r} has too few readings to learn from ({len(series)}, and {LEAST_READINGS} in a track are needed); "
            "leave it out of --columns, or apply a saved --model"
        )
    if not series.time_steps().any():
        raise ValueError(f"every reading of {name!r} has the same time; name another --time column")


def learn_column(series: Series, progress: Callback) -> ColumnModel:
    series = series.readings()
    steps = series.time_steps()
    time_step = float(np.median(steps[steps > 0]))
    changes = np.abs(np.diff(series.values))[~series.track_starts()[1:]]
    if not changes.any():
        return ColumnModel(max(abs(series.values[0]) * 1e-12, 1e-12), time_step, 1e-12, 1e-12, 1e-6, _BANDWIDTH)
    unit, least_noise = _rough_noise(series, changes)
    series = Series(series.values / unit, series.times / time_step, series.track)
    usual_rate = _usual_rate(series)

    batch = next(iter(SequenceDataModule(_windows(series), batch_size=_MOST_WINDOWS).train_dataloader()))
    # The likelihood has local optima, where the motion is taken for outliers, so training starts from a coarse search.
    candidates = [
        FilterModule(
            _TrendFilter(level, rate, least_noise, usual_rate),
            degrees_of_freedom=_DEGREES_OF_FREEDOM,
            burn_in=2,
            learning_rate=0.2,
        )
        for level, rate in product((1e-3, 0.3), np.logspace(-7, 2, 10).tolist())
    ]
    with torch.no_grad():
        module = min(candidates, key=lambda each: float(each._loss(batch, each._run(batch, covariance=False))[0]))
    batches: Any = [batch] * TRAINING_STEPS
    with quiet_trainer(max_epochs=1, limit_val_batches=0, callbacks=[progress]) as trainer:
        trainer.fit(module, DataLoader(batches, batch_size=None))

    learned: Any = module.filter.requires_grad_(False)
    variance = float(learned.noise_variance())
    noise = math.sqrt(variance / _FITTED_SHARE)
    diffusions = float(learned.level()) / variance, float(learned.rate()) / variance
    return ColumnModel(noise * unit, time_step, *diffusions, usual_rate / noise, float(learned.robust.bandwidth))


def _rough_noise(series: Series, changes: np.ndarray) -> tuple[float, float]:
    """A first guess at the noise, and the least variance, in that unit, that the readings' rounding allows."""
    distinct = changes[changes > 0]
    # Readings that repeat are rounded ones. Without a floor, the likelihood would take them to be free of noise.
    rounded = np.mean(changes == 0) > 0.02 and len(distinct) >= 5
    resolution = float(np.quantile(distinct, 0.05)) if rounded else 0.0
    steps, values = series.time_steps(), series.values
    before, after = steps[1:-1], steps[2:]
    share = np.divide(before, before + after, out=np.full(len(before), 0.5), where=before + after > 0)
    misses = np.abs(values[1:-1] - (1 - share) * values[:-2] - share * values[2:])
    misses = misses[series.track[2:] == series.track[:-2]]
    spread = (
        _MAD_TO_DEVIATION * float(np.median(misses)) / math.sqrt(1.5) if len(misses) else float(np.median(distinct))
    )
    unit = max(spread, resolution / 2, 1e-6 * float(np.median(distinct)))
    return unit, max((resolution / unit) ** 2 / 12, 0.1)


def _usual_rate(series: Series) -> float:
    lag = min(5, max(1, len(series) // int(series.track_starts().sum()) // 2))
    spans = series.times[lag:] - series.times[:-lag]
    usable = (series.track[lag:] == series.track[:-lag]) & (spans > 0)
    rates = np.abs(series.values[lag:] - series.values[:-lag])[usable] / spans[usable]
    return 0.1 + 3 * float(np.median(rates)) if len(rates) else 1.0


def _breaks(series: Series) -> np.ndarray:
    """Where a track starts, or its level steps, as at either end of a burst.

    A likelihood would rather widen the model to follow a long burst than pay for each of its readings.
    """
    padded = np.pad(series.values, 2, mode="edge")
    # A running median removes lone outliers, and keeps steps sharp.
    levels = np.median(np.lib.stride_tricks.sliding_window_view(padded, 5), -1)
    steps = np.maximum(series.time_steps(), 1.0)
    rates = np.diff(levels, prepend=levels[0]) / steps
    usual = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(rates, 3, mode="reflect"), 7), -1)
    surprises = np.abs(rates - usual) * np.sqrt(steps)
    return series.track_starts() | (surprises > _STEP_SIZE * max(1.0, float(np.quantile(surprises, 0.8))))


def _windows(series: Series) -> list[dict[str, Tensor]]:
    """Evenly spread stretches of readings, each centred on the median of its first few."""
    bounds, steps = [*np.flatnonzero(_breaks(series)), len(series)], series.time_steps()
    spans = [
        (first, min(first + _WINDOW, end)) for begin, end in pairwise(bounds) for first in range(begin, end, _WINDOW)
    ]
    spans = [span for span in spans if span[1] - span[0] > 5] or spans
    windows = []
    for index in np.unique(np.linspace(0, len(spans) - 1, _MOST_WINDOWS).round().astype(int)):
        first, end = spans[index]
        values = series.values[first:end]
        windows.append(
            {
                "observations": torch.tensor(values - np.median(values[:5]))[:, None],
                "time_steps": torch.tensor(np.append(0.0, steps[first + 1 : end])),
                "start": torch.zeros(end - first, 2, dtype=torch.float64),
            }
        )
    return windows
