"""From the paths of the searches to what the smoother is told about each reading."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .dynamics import Rows, numbers_of
from .model import HIGHEST_ORDER, ColumnModel
from .regimes import COMMITTED, MOVES, PACES, SHIFTED, SOUND, Pace, Sensor
from .series import Series

# After a gap of this many usual steps, a covariance would lose its digits, and the searches start afresh.
_LONGEST_GAP = 2000
# A level that a track holds for fewer readings than this is no level.
_SHORTEST_LEVEL = 4
_TARGETS, _JUMPS = np.array([move.target for move in MOVES]), np.array([move.jumps for move in MOVES])


class Labels(NamedTuple):
    trusted: np.ndarray
    # Where the level jumps; and where a shift that later went away began, and for how many readings it lasted.
    jumps: np.ndarray
    burst_lengths: np.ndarray
    pace: np.ndarray


def as_rows(readings: Series, model: ColumnModel, labels: Labels | None = None, restarts_at_gaps: bool = True) -> Rows:
    steps, values, count = readings.time_steps(), readings.values, len(readings)
    restarts = readings.track_starts() | ((steps > _LONGEST_GAP) & restarts_at_gaps)
    if labels is not None:
        values = np.where(labels.trusted, values, np.nan)
    upcoming = pd.Series(values).bfill().ffill().fillna(0.0).to_numpy()
    jump, pace = np.zeros(count), np.ones(count) if labels is None else labels.pace
    if labels is not None:
        earlier = pd.Series(values).shift().ffill().to_numpy()
        jump = np.where(labels.jumps, 100 * np.nan_to_num(upcoming - earlier) ** 2 + model.surprise**2, 0.0)
    return Rows(values, np.where(restarts, 0.0, steps), np.where(restarts, upcoming, np.nan), jump, pace)


def label(stretches: Sequence[Series], model: ColumnModel, longest_burst: int) -> list[Labels]:
    """The stretches hold only readings, in the model's units."""
    labels = _by_sensor(stretches, model, longest_burst, [np.ones(len(each)) for each in stretches])
    if not model.paced:
        return labels
    # What seemed wild at the usual pace may be a lively stretch, so both searches are repeated once.
    paces = [_widened(pace, 20).clip(1) for pace in paces_of(stretches, model, labels)]
    labels = _by_sensor(stretches, model, longest_burst, paces)
    # The search sees a movement only once it has begun, and loses it before it ends.
    return [own._replace(pace=_widened(pace, 4)) for own, pace in zip(labels, paces_of(stretches, model, labels))]


def _widened(pace: np.ndarray, reach: int) -> np.ndarray:
    return pd.Series(pace).rolling(2 * reach + 1, 1, center=True).max().to_numpy()


def paces_of(stretches: Sequence[Series], model: ColumnModel, labels: Sequence[Labels]) -> list[np.ndarray]:
    rows = [as_rows(each, model, own) for each, own in zip(stretches, labels)]
    paths = Pace().likeliest(rows, numbers_of(model, len(model.diffusions), len(model.cycles)))
    return [np.array(PACES)[path % len(PACES)] for path in paths]


def _by_sensor(
    stretches: Sequence[Series], model: ColumnModel, longest_burst: int, paces: list[np.ndarray]
) -> list[Labels]:
    rows = [as_rows(each, model)._replace(pace=pace) for each, pace in zip(stretches, paces)]
    order = len(model.diffusions) if model.cycles else HIGHEST_ORDER
    paths = Sensor().likeliest(rows, numbers_of(model, order, len(model.cycles), 1.0, longest_burst))
    return [_labels(path, own, model) for path, own in zip(paths, rows)]


def _is_worth_bridging(rows: Rows, model: ColumnModel, first: int, end: int) -> bool:
    """Whether a shift is larger than the error of doing without its readings."""
    span, pace = rows.dt[first : end + 1].sum(), rows.pace[first:end].max()
    variance = sum(pace * diffusion * span ** (2 * k + 1) / (4 * 48**k) for k, diffusion in enumerate(model.diffusions))
    steps = np.abs(rows.value[[first, end]] - rows.value[[first - 1, end - 1]])
    return bool(steps.max() ** 2 > 4 * variance)


def _labels(path: np.ndarray, rows: Rows, model: ColumnModel) -> Labels:
    restarts = np.isfinite(rows.restart)
    committed, moves = np.divmod(path, COMMITTED)
    regimes, begins, count = _TARGETS[moves], _JUMPS[moves], len(path)
    trusted, jumps, lengths = (regimes == SOUND) | (regimes == SHIFTED), np.zeros(count, bool), np.zeros(count, int)
    ends = np.append(np.flatnonzero((regimes < SHIFTED) | begins | restarts), count)
    for first in np.flatnonzero(begins).tolist():
        end = ends[ends.searchsorted(first, "right")]
        if end == count or committed[end] or restarts[end]:
            jumps[first] = True
        elif _is_worth_bridging(rows, model, first, end):
            trusted[first:end], lengths[first] = False, end - first
        else:
            jumps[[first, end]] = True
    levels = np.cumsum(jumps | restarts)
    sizes = np.bincount(levels, trusted)
    has_other = np.bincount(np.cumsum(restarts), sizes[levels] >= _SHORTEST_LEVEL)[np.cumsum(restarts)] > 0
    trusted &= ~((sizes[levels] < _SHORTEST_LEVEL) & has_other)
    # A jump counts once a reading is trusted after it, if one was before it.
    places = np.flatnonzero(trusted)
    same_track = np.diff(np.cumsum(restarts)[places]) == 0
    jumps = np.zeros(count, bool)
    jumps[places[1:][(np.diff(levels[places]) > 0) & same_track]] = True
    return Labels(trusted, jumps, lengths, np.ones(count))
