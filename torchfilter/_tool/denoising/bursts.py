"""Which sudden shifts are the sensor's. The filter looks one reading back, and only both of their ends can tell."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from .model import Numbers, lasting_cycles
from .series import Series, row_medians

# A shift begins and ends with a step of this many times the changes beside it, and the standard deviation of the noise.
_SUDDEN = 6.0
# Nobody can tell whether a change was sudden if it took more usual steps than this.
_SLOWEST_SUDDEN = 20
# A level lasts for more readings than this.
_SHORTEST_LEVEL = 3
# A cycle is quick if it turns by more radians than this in a step.
_QUICK = 1 / 8


def without_cycles(readings: Series, cycles: np.ndarray, numbers: Numbers) -> Series:
    """A quick cycle's own changes would hide a step."""
    is_quick = max(lasting_cycles(numbers), default=0.0) > _QUICK
    return replace(readings, values=readings.values - cycles) if is_quick else readings


def _steps(series: Series) -> np.ndarray:
    """Its changes, beyond what the slope before them explains."""
    changes, spans = series.changes(), series.time_steps().clip(1)
    slopes = pd.Series(changes / spans).shift(1).rolling(5, 3).median().fillna(0.0).to_numpy()
    return np.where(series.track_starts(), 0.0, changes - spans * slopes)


def _sudden_steps(readings: Series, trusted: np.ndarray, noise: float, causal: bool) -> tuple[np.ndarray, np.ndarray]:
    """Where the trusted readings have them, and their sizes."""
    places, sizes = np.flatnonzero(trusted), _steps(kept := readings[trusted])
    # Rejected readings in between show that the step came at once; a gap does not.
    unseen = (kept.time_steps().clip(1) / np.diff(places, prepend=-1)).clip(1)
    # With one side to go by, more is asked.
    surprises, factor = np.abs(sizes) / np.sqrt(unseen), _SUDDEN * (1 + causal)
    is_large = (surprises > factor * np.sqrt(2 * max(noise, 1))) & (unseen <= _SLOWEST_SUDDEN)
    large = np.flatnonzero(is_large if causal else is_large & ~_is_ramp(sizes))
    sides, sudden = [large[:, None] + way * np.arange(1, 4) for way in ((-1,) if causal else (-1, 1))], large[:0]
    # A second look finds the steps that the first found others beside.
    for _ in range(2):
        others = np.r_[surprises, [np.nan] * 3]
        others[sudden] = np.nan
        beside = np.fmax.reduce([row_medians(others[side]) for side in sides], initial=0.0)
        sudden = large[surprises[large] > factor * beside]
    return places[sudden], sizes[sudden]


def _is_ramp(changes: np.ndarray) -> np.ndarray:
    """Three changes in a row that go one way are a ramp; two may be a spike beside a step."""
    before, after = np.roll(changes, 1), np.roll(changes, -1)
    is_middle = np.minimum(before * changes, after * changes) > 0.2 * changes**2
    is_alike = [np.roll(is_middle, way) & (np.abs(x) > 0.2 * np.abs(changes)) for way, x in ((1, before), (-1, after))]
    return np.any([is_middle, *is_alike], 0)


def _undoes(back: float, away: float) -> bool:
    return abs(away + back) < 0.3 * abs(away)


def find_bursts(readings: Series, trusted: np.ndarray, numbers: Numbers, longest_burst: int) -> tuple[np.ndarray, int]:
    """Their readings, and the patience that suits them. A sudden step that another soon undoes is a burst."""
    places, sizes = _sudden_steps(readings, trusted, numbers["noise"], causal=False)
    level = pd.Series(readings.only(trusted).values).ffill().to_numpy()
    pulses, lasting, first = [], [], 0
    while first < len(places):
        # The offset may change once on the way.
        for last in range(first + 1, min(first + 3, len(places))):
            is_near = places[last] - places[first] <= longest_burst
            is_near &= readings.track[places[first]] == readings.track[places[last]]
            is_taken = places[last - 1] > places[first] + 1 and _undoes(sizes[last], sizes[last - 1])
            if is_near and not is_taken and _undoes(sizes[last], sizes[first:last].sum()):
                # A lone reading is the filter's to judge.
                is_run = places[last] > places[first] + 1 or not trusted[places[first] - 1]
                stands_out = abs(sizes[last]) > _SUDDEN * _bridging_error(level, places[first], places[last])
                if is_run and stands_out:
                    pulses.append((first, last))
                first = last
                break
        else:
            lasting.append(first)
        first += 1
    ends = np.array(pulses, int).reshape(-1, 2)
    bursts, heights = places[ends], -sizes[ends[:, 1]]
    lean = np.sign(np.nan_to_num(readings.values - level)).sum() / ((~trusted).sum() + 2)
    if len(bursts) and _switches(readings, bursts, heights, sizes[lasting], "failure" in numbers, lean):
        heights, bursts = heights[:0], bursts[:0]
    rejected = bursts
    if "failure" in numbers:
        # So is a track's first or last level, if it is too brief to be one.
        starts, stops = readings.track_limits(places)
        has_room = np.tile(stops - starts > 2 * (_SHORTEST_LEVEL + 1), 2)
        edges = np.r_[np.c_[starts, places], np.c_[places, stops]][has_room]
        rejected = np.r_[bursts, edges[np.diff(edges)[:, 0] <= _SHORTEST_LEVEL]]
    return _within(rejected, len(readings)), _best_patience(np.diff(bursts)[:, 0], heights, sizes[lasting])


def _bridging_error(level: np.ndarray, first: int, end: int) -> float:
    """By how much a line across as many readings usually misses the signal on either side of these."""
    half = (end - first) // 2 + 1
    sides = level[:first][-8 * half - 20 :], level[end:][: 8 * half + 20]
    misses = np.concatenate([(x[2 * half :] + x[: -2 * half]) / 2 - x[half:-half] for x in sides])
    return float(np.median(np.abs(np.nan_to_num(misses)))) if len(misses) else 0.0


def _switches(
    readings: Series, pulses: np.ndarray, heights: np.ndarray, lasting: np.ndarray, fails: bool, lean: float
) -> bool:
    """Whether the pulses are the signal's own, as a heater's or a valve's are. `lean` is the faults' mean sign."""
    inside, length, heights = _within(pulses, len(readings)), np.median(np.diff(pulses)), np.sort(heights)
    steps = (np.abs(lasting) > 0.3 * np.median(np.abs(heights))).sum()
    # A sensor that shows no other fault gets the benefit of the doubt, unless its pulses are mere blips.
    is_sound = not fails and length > _SHORTEST_LEVEL
    alike = heights.searchsorted(heights + np.abs(heights) * (0.4 if is_sound else 0.05) + 3) - np.arange(len(heights))
    are_common = inside.mean() > 0.2 and len(pulses) > 1
    have_one_height = alike.max() > max(len(heights) * 2 / 3, 2)
    excess = np.sign(heights).sum()
    go_one_way = abs(excess) >= max(0.8 * len(heights), 8 if fails else 5) and lean * np.sign(excess) < 0.4
    steps_explain_them = steps**2 * length / len(readings) > len(pulses) / 2 or (is_sound and steps >= len(pulses) / 2)
    nothing_else_moves = is_sound and np.ptp(np.quantile(readings.values[~inside], [0.01, 0.99])) < 2 * _SUDDEN
    are_regular = are_common or have_one_height or (go_one_way and length > _SHORTEST_LEVEL)
    return bool(are_regular or steps_explain_them or nothing_else_moves)


def _within(spans: np.ndarray, count: int) -> np.ndarray:
    firsts, ends = (np.bincount(edges, minlength=count + 1) for edges in spans.T)
    return np.cumsum(firsts - ends)[:count] > 0


def _best_patience(lengths: np.ndarray, heights: np.ndarray, lasting: np.ndarray) -> int:
    """How long a causal estimate should wait before it follows a step: what would have cost least over these."""
    waits = np.unique(np.r_[0, lengths])
    costs = (lengths - waits[:, None]).clip(0) @ heights**2 + waits * (lasting @ lasting)
    # Other bursts may be a little longer.
    return math.ceil(1.25 * waits[costs.argmin()])


def held_shifts(readings: Series, level: Series, trusted: np.ndarray, noise: float, patience: int) -> np.ndarray:
    """For each reading, the offset that a causal estimate still takes for a burst.

    It waits no longer than the level before the step had held, in case that level was the fault.
    """
    if not patience:
        return np.zeros(len(readings))
    places, rough_sizes = _sudden_steps(readings, trusted, noise, causal=True)
    # The filter's `level` has carried the trend across the rejected readings, better than a few noisy slopes can.
    steps = _steps(level) + trusted * (readings.values - level.values)
    # It may also take a jump back while it still rejects readings, which can only end a shift.
    retreats = np.flatnonzero(~trusted & (np.abs(steps) > _SUDDEN * math.sqrt(noise)))
    places = np.union1d(places[np.abs(steps[places]) > 0.5 * np.abs(rough_sizes)], retreats)
    sizes, offsets = steps[places], np.zeros(len(readings))
    starts, ends = readings.track_limits(places)
    away, began, deadline, settled = 0.0, 0, 0, 0
    for place, size, start, end in zip(places.tolist(), sizes.tolist(), starts.tolist(), ends.tolist()):
        if start <= began and place <= began + 2 * patience + 2 and _undoes(size, away):
            away = 0.0
        elif not trusted[place]:
            continue
        elif place < deadline and abs(size) < 2 * abs(away):
            away += size
        else:
            settled = max(began if away and place >= deadline else settled, start)
            wait = min(patience, place - settled - _SHORTEST_LEVEL)
            away, began, deadline = size, place, min(place + wait, end)
        offsets[place : max(place, deadline)] = away
    return offsets
