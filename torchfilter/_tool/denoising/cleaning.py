"""Applying a column's model."""

import numpy as np
import pandas as pd
import torch
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from ..._filters.linear import KalmanFilter
from .bursts import held_shifts, without_cycles
from .dynamics import Dynamics, as_table
from .labelling import anchors, label_with_bursts
from .model import TREND, ColumnModel, Numbers
from .scales import in_units
from .series import Cleaned, Series
from .switching import filtered

# A reading with less trust than this is left out, and one with more is a neighbour to judge the doubtful by.
_HOPELESS, _SURE = 0.05, 0.9
# The standard deviations by which no estimate should miss a sound reading.
_MISSED = 5.0


def clean_column(series: Series, model: ColumnModel, causal: bool, longest_burst: int) -> Cleaned:
    scaled, origins = in_units(series, model.units, model.numbers["spread"])
    if not np.isfinite(scaled.values).any():
        return Cleaned(*np.full((3, len(series)), np.nan))
    if causal:
        level, variance, trust = _filter(scaled, model.numbers, min(model.patience, longest_burst))
    else:
        level, variance, trust = smooth(scaled, model.numbers, longest_burst)
    # Readings that keep one rounded value say little about where within half a step the signal lies.
    std = np.hypot(np.sqrt(variance.clip(0)) * model.units.scale, model.units.resolution / 4)
    weight = np.where(np.isfinite(series.values), trust * np.isfinite(scaled.values), np.nan)
    return Cleaned(level * model.units.scale + origins, np.where(np.isnan(origins), np.nan, std), weight)


def _filter(series: Series, numbers: Numbers, patience: int) -> tuple[np.ndarray, ...]:
    level, variance, trust, cycles = series.in_stretches(lambda xs: list(filtered([series[x] for x in xs], numbers))).T
    seen, offsets = np.isfinite(series.values), np.where(series.track_starts(), 0.0, np.nan)
    offsets[seen] = held_shifts(
        without_cycles(series, cycles, numbers)[seen], trust[seen] > 0.5, numbers["noise"], patience
    )
    offsets = pd.Series(offsets).ffill().to_numpy()
    return level - offsets, variance + offsets**2 / 4, trust * (offsets == 0)


def smooth(series: Series, numbers: Numbers, longest_burst: int) -> tuple[np.ndarray, ...]:
    """For each row of a series in the model's units: the signal, its variance, and the trust in the reading."""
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
        squares = (series[trusted].changes() * labels.jump[trusted[seen]]) ** 2
        jumps = np.diff(np.interp(clock, clock[trusted], np.cumsum(squares)), prepend=0.0).clip(0)
    series = series.only(trust > _HOPELESS)

    def work(spans: list[slice]) -> list[np.ndarray]:
        found = list(_smoothed([(series[x], pace[x], noise[x], jumps[x]) for x in spans], numbers))
        # Where the labels were in two minds, their average can miss sound readings. There the level is let loose.
        again = {}
        for index, rows in enumerate(spans):
            squares = np.nan_to_num(series.values[rows] - found[index][: rows.stop - rows.start, 0]) ** 2
            if (missed := squares * (squares > _MISSED**2 * noise[rows])).any():
                again[index] = series[rows], pace[rows], noise[rows], jumps[rows] + missed + np.r_[0, missed[:-1]]
        better = dict(zip(again, _smoothed([*again.values()], numbers))) if again else {}
        return [better.get(index, own) for index, own in enumerate(found)]

    return *series.in_stretches(work).T, trust


@torch.no_grad()
def _smoothed(stretches: list[tuple[Series, np.ndarray, np.ndarray, np.ndarray]], numbers: Numbers) -> np.ndarray:
    """From each row's pace, noise and jump variance to `[stretches, rows, 2]`: the signal and its variance."""
    tables = []
    for series, *columns in stretches:
        levels = series.first_levels(series.track_starts(), causal=False)
        tables.append(
            torch.from_numpy(np.stack([series.values, series.time_steps(), series.long_gaps(), levels, *columns], -1))
        )
    values, dt, gaps, first_levels, pace, noise, jumps = pad_sequence(tables, batch_first=True).unbind(-1)
    model, starts = Dynamics(as_table([numbers])[0]), first_levels.isfinite()
    motion = model.transition(dt)
    wander = model.process_noise(dt).addcmul_(pace[..., None, None], model.process_noise(dt, "paced_"))
    # Across a long gap the level goes straight to wherever it is found, and its derivatives start afresh.
    lost, order = gaps > 0, len(TREND)
    motion[lost, :order, 1:order], wander[lost, :order, :order] = 0.0, model.first_covariance()[:order, :order]
    wander[..., 0, 0] = wander[..., 0, 0] * torch.where(lost, dt / gaps, 1.0) + jumps
    motion[starts], wander[starts], size = 0.0, model.first_covariance(), len(model.readout)
    result = KalmanFilter(torch.eye(size), model.readout[None], 1.0, 1.0, square_root=True).smooth(
        values.unsqueeze(-1),
        lengths=[len(table) for table in tables],
        transition=motion,
        process_noise=wander,
        observation_noise=noise[..., None, None],
        transition_offset=pad(first_levels.nan_to_num().unsqueeze(-1), (0, size - 1)),
    )
    assert result.covariance is not None
    return torch.stack([result.mean @ model.readout, result.covariance @ model.readout @ model.readout], -1).numpy()
