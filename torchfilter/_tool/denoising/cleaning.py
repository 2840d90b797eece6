"""Applying a column's model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch.nn.functional import pad

from ..._filters.linear import KalmanFilter
from ..plotting import OUTLIER_WEIGHT
from .bursts import held_shifts, without_cycles
from .dynamics import Dynamics, as_table
from .labelling import anchors, label_with_bursts
from .model import TREMOR, ColumnModel, Numbers, count_cycles
from .scales import in_units
from .series import Cleaned, Series
from .switching import filtered

# A reading with less trust than this is left out, and one with more is a neighbour to judge the doubtful by.
_HOPELESS, _SURE = 0.05, 0.9


class _Conditions(NamedTuple):
    """A series without its faults, and each row's pace, noise and jump variance."""

    series: Series
    pace: np.ndarray
    noise: np.ndarray
    jumps: np.ndarray

    def within(self, rows: slice) -> "_Conditions":
        return _Conditions(self.series[rows], self.pace[rows], self.noise[rows], self.jumps[rows])


def clean_column(series: Series, model: ColumnModel, causal: bool, longest_burst: int) -> Cleaned:
    scaled, origins = in_units(series, model.units, model.numbers["spread"])
    if not np.isfinite(scaled.values).any():
        return Cleaned(*np.full((3, len(series)), np.nan))
    if causal:
        level, variance, trust = _filter(scaled, model.numbers, min(model.patience, longest_burst))
    else:
        level, variance, trust = smooth(scaled, model.numbers, longest_burst)
    if TREMOR in model.numbers:
        tremor, doubt = _tremor(scaled.only(trust >= OUTLIER_WEIGHT).values - level, model.numbers[TREMOR])
        level, variance = level + tremor, variance + doubt
    # Readings that keep one rounded value say little about where within half a step the signal lies.
    std = np.hypot(np.sqrt(variance.clip(0)) * model.units.scale, model.units.resolution / 4)
    weight = np.where(np.isfinite(series.values), trust * np.isfinite(scaled.values), np.nan)
    return Cleaned(level * model.units.scale + origins, np.where(np.isnan(origins), np.nan, std), weight)


def _tremor(removed: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
    """What to give back, and the variance of that, for it may be noise after all. A gap may have missed as much."""
    tremor = removed * (1 - most**2 / np.maximum(removed**2, most**2))
    missed = pd.Series(tremor**2).rolling(8, 1).mean().ffill().fillna(0.0).to_numpy()
    return np.nan_to_num(tremor), np.where(np.isnan(tremor), missed, tremor**2 / 3)


def _filter(series: Series, numbers: Numbers, patience: int) -> tuple[np.ndarray, ...]:
    level, variance, trust, cycles = series.in_stretches(lambda xs: filtered([series[x] for x in xs], numbers), 4)
    seen, offsets = np.isfinite(series.values), np.where(series.track_starts(), 0.0, np.nan)
    readings, followed = (without_cycles(x, cycles, numbers)[seen] for x in (series, replace(series, values=level)))
    offsets[seen] = held_shifts(readings, followed, trust[seen] > 0.5, numbers["noise"], patience)
    offsets = pd.Series(offsets).ffill().to_numpy()
    return level - offsets, variance + offsets**2 / 4, trust * (offsets == 0)


def smooth(series: Series, numbers: Numbers, longest_burst: int) -> tuple[np.ndarray, ...]:
    """For each row of a series in the model's units: the signal, its variance, and the trust in the reading."""
    whole, trust = _conditions(series, numbers, longest_burst)
    # With cycles the matrices are large, and would fill the memory.
    batch = 4 if count_cycles(numbers) else 8
    found = whole.series.in_stretches(lambda spans: _smoothed([*map(whole.within, spans)], numbers), 2, batch)
    return *found, trust


def _conditions(series: Series, numbers: Numbers, longest_burst: int) -> tuple[_Conditions, np.ndarray]:
    """What the smoother is told, and the trust in each reading."""
    series, labels = label_with_bursts(series, numbers, longest_burst)
    seen, trust = np.isfinite(series.values), np.zeros(len(series))
    trust[seen], clock = labels.trust, np.cumsum(series.time_steps() + 1e-6)
    # A row without a reading has the pace of the next one.
    pace = labels.pace[(np.cumsum(seen) - seen).clip(max=seen.sum() - 1)]
    noise = numbers["noise"] + numbers.get("paced_noise", 0.0) * np.interp(clock, clock[seen], labels.noise_pace)
    jumps = np.zeros(len(series))
    if (sure := trust > _SURE).any():
        # A doubtful reading is as noisy as it would be wrong, times the chance of that.
        noise += (1 - trust) * np.nan_to_num(series.values - np.interp(clock, clock[sure], series.values[sure])) ** 2
        # A jump may have come at any time since the last anchor.
        trusted = anchors(trust, numbers)
        # The filter also follows a slow drift by many unlikely jumps within the noise.
        chance = labels.jump[trusted[seen]]
        squares = chance * (chance * series[trusted].changes() ** 2 + 4 * numbers["noise"])
        jumps = np.diff(np.interp(clock, clock[trusted], np.cumsum(squares)), prepend=0.0).clip(0)
    return _Conditions(series.only(trust > _HOPELESS), pace, noise, jumps), trust


@torch.no_grad()
def _smoothed(stretches: list[_Conditions], numbers: Numbers) -> np.ndarray:
    """`[stretches, rows, 2]`: the signal and its variance."""
    # The shorter stretches end in rows without readings, in which no time passes.
    table = np.full((len(stretches), max(len(each.series) for each in stretches), 7), [np.nan, np.nan, 0, 0, 0, 1, 0])
    for own, each in zip(table, stretches):
        series, levels = each.series, each.series.first_levels(each.series.track_starts(), causal=False)
        columns = [series.values, levels, series.time_steps(), series.long_gaps(), each.pace, each.noise, each.jumps]
        own[: len(series)] = np.stack(columns, -1)
    values, first_levels, dt, gaps, pace, noise, jumps = torch.from_numpy(table).unbind(-1)
    model, starts = Dynamics(*as_table([numbers])), first_levels.isfinite()
    steps, which = dt.unique(return_inverse=True)
    motion, wander = model.transition(steps)[which], model.process_noise(steps)[which]
    first = model.first_covariance()[0]
    if model.shape.paces > 1:
        wander.addcmul_(pace[..., None, None], model.process_noise(steps, "paced_")[which])
    # Across a long gap the level goes straight to wherever it is found, and its derivatives start afresh.
    lost, order = gaps > 0, model.shape.trend
    # Torch 2.8 misplaces slices that follow a mask of two axes.
    motion[..., :order, 1:order][lost], wander[..., :order, :order][lost] = 0.0, first[:order, :order]
    wander[..., 0, 0] = wander[..., 0, 0] * torch.where(lost, dt / gaps, 1.0) + jumps
    motion[starts], wander[starts], size = 0.0, first, len(model.readout)
    result = KalmanFilter(torch.eye(size), model.readout[None], 1.0, 1.0, square_root=True).smooth(
        values.unsqueeze(-1),
        transition=motion,
        process_noise=wander,
        observation_noise=noise[..., None, None],
        transition_offset=pad(first_levels.nan_to_num().unsqueeze(-1), (0, size - 1)),
    )
    assert result.covariance is not None
    return torch.stack([result.mean @ model.readout, result.covariance @ model.readout @ model.readout], -1).numpy()
