"""Applying a column's model, in stretches that run side by side and keep the memory bounded."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from ..._filters.linear import KalmanFilter
from .dynamics import Numbers, Rows, as_tensors, numbers_of, padded, process_noise, readout, transition
from .labelling import Labels, as_rows, label
from .model import ColumnModel
from .regimes import CausalSensor
from .scales import in_units
from .series import Cleaned, Series

# The readings of a stretch, those on either side that it also draws on, and the stretches in one batch.
_STRETCH, _MARGIN, _BATCH = 12_000, 1000, 8
# The width, in standard deviations, of the kernel that turns a trusted reading's error into its weight.
_BANDWIDTH = 3.5
# What a smoother's own variance leaves out: that periods are estimated, and that rounding errors are correlated; and
# movements during a rest that are too small to be told from the noise.
_UNSURE_MODEL, _UNSEEN_MOVEMENT = 1.5, 0.12


@torch.no_grad()
def clean_column(series: Series, model: ColumnModel, causal: bool, longest_burst: int) -> Cleaned:
    scaled, origins = in_units(series, model)
    places, count = np.flatnonzero(np.isfinite(scaled.values)), len(series)
    level, variance, trusted = np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, bool)
    # The memory of a stretch grows with the square of the state's size.
    length = _STRETCH if len(model.diffusions) + 2 * len(model.cycles) <= 5 else _STRETCH // 3
    edges = np.concatenate([[0], places[1:], [count]])
    spans = [
        [
            int(edges[np.clip(x, 0, len(places))])
            for x in (first - _MARGIN, first, first + length, first + length + _MARGIN)
        ]
        for first in range(0, len(places), length)
    ]
    for batch in (spans[first : first + _BATCH] for first in range(0, len(spans), _BATCH)):
        results = (_filter if causal else _smooth)(
            [scaled[start:stop] for start, _, _, stop in batch], model, longest_burst
        )
        for (start, first, last, _), result in zip(batch, results):
            for whole, part in zip((level, variance, trusted), result):
                whole[first:last] = part[first - start : last - start]
    error = np.nan_to_num(scaled.values - level) / _BANDWIDTH
    weight = np.where(np.isfinite(series.values), trusted * np.exp(-0.5 * error**2), np.nan)
    variance = variance * (_UNSURE_MODEL if model.cycles or model.least_jump else 1) + model.paced * _UNSEEN_MOVEMENT**2
    std = np.where(np.isnan(origins), np.nan, np.sqrt(variance.clip(0)) * model.noise)
    return Cleaned(level * model.noise + origins, std, weight)


def _filter(stretches: Sequence[Series], model: ColumnModel, longest_burst: int) -> list[tuple[np.ndarray, ...]]:
    rows = [as_rows(each, model) for each in stretches]
    numbers = numbers_of(model, len(model.diffusions), len(model.cycles), 1.0, longest_burst)
    estimates = CausalSensor().run(rows, [numbers]).results.estimate.numpy()
    return [(own[:, 0], own[:, 1], own[:, 2] > 0.5) for own in estimates]


def _smooth(stretches: Sequence[Series], model: ColumnModel, longest_burst: int) -> list[tuple[np.ndarray, ...]]:
    labels = [
        _for_every_row(own, each)
        for own, each in zip(label([x.readings() for x in stretches], model, longest_burst), stretches)
    ]
    rows = [as_rows(each, model, own, restarts_at_gaps=False) for each, own in zip(stretches, labels)]
    levels, variances = smoothed([each._replace(pace=each.pace * model.restraint) for each in rows], model)
    return [(level, variance, own.trusted) for level, variance, own in zip(levels, variances, labels)]


@torch.no_grad()
def smoothed(stretches: Sequence[Rows], model: ColumnModel) -> tuple[np.ndarray, np.ndarray]:
    """The signal and its variance, `[stretches, time]`."""
    rows = padded(stretches)
    numbers: Numbers = as_tensors([numbers_of(model, len(model.diffusions), len(model.cycles))])
    weights, restarts = readout(numbers), rows.restart.isfinite()
    motion, noise = transition(numbers, rows.dt, rows.pace), process_noise(numbers, rows.dt, rows.pace, rows.jump)
    motion[restarts], noise[restarts] = 0.0, torch.diag(numbers.first_variances[0])
    layer = KalmanFilter(torch.eye(len(weights)), weights[None], 1.0, 1.0, square_root=True)
    offsets = torch.nn.functional.pad(rows.restart.nan_to_num().unsqueeze(-1), (0, len(weights) - 1))
    result = layer.smooth(rows.value.unsqueeze(-1), transition=motion, process_noise=noise, transition_offset=offsets)
    assert result.covariance is not None
    return (result.mean @ weights).numpy(), (result.covariance @ weights @ weights).numpy()


def _for_every_row(labels: Labels, series: Series) -> Labels:
    """A row without a reading has the pace of the next one."""
    seen = np.isfinite(series.values)
    whole = Labels(*(np.zeros(len(series), column.dtype) for column in labels))
    for column, own in zip(whole, labels):
        column[seen] = own
    return whole._replace(pace=pd.Series(whole.pace).where(seen).bfill().ffill().to_numpy())
