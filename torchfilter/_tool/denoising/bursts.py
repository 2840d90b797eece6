"""Which long disturbances are the sensor's. The filter looks one reading back, and only both of their ends can tell.

A burst is cut off from the signal at both ends. What fades in or out is an event.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .series import Series, runs_of

# A shift begins and ends with a step of this many times the changes beside it, and the standard deviation of the noise.
_SUDDEN = 6.0
# Two steps that differ in size by less than this share are the same.
_SAME = 0.2
# A run of faults is judged if it is this long, by as many readings on either side.
_LONG_RUN = 8


class Shifts(NamedTuple):
    # `[bursts, 2]`: each one's first reading, and the first after it.
    bursts: np.ndarray
    # The squared sizes of the bursts, and of the steps that lasted.
    burst_squares: np.ndarray
    lasting_squares: np.ndarray


def fading_runs(readings: Series, trusted: np.ndarray) -> np.ndarray:
    """The faults of long runs that are not much wilder than the sound readings beside them, as in an earthquake."""
    runs, marked = runs_of(~trusted), np.zeros(len(readings), bool)
    for first, end in runs[runs[:, 1] - runs[:, 0] >= _LONG_RUN].tolist():
        sides = readings.values[max(first - _LONG_RUN, 0) : first], readings.values[end : end + _LONG_RUN]
        calmer, livelier = sorted(np.median(np.abs(np.diff(x))) if len(x) > 1 else 0.0 for x in sides)
        wildness = np.median(np.abs(np.diff(readings.values[first:end])))
        marked[first:end] = _SUDDEN * livelier > wildness and livelier > _SUDDEN * calmer
    return marked


def _sudden_steps(readings: Series, noise: float, causal: bool) -> tuple[np.ndarray, np.ndarray]:
    """Where they are, and their sizes."""
    changes = readings.changes()
    sizes = pd.Series(np.abs(changes))
    beside = sizes.shift(1).rolling(3, 1).mean().fillna(0.0).to_numpy()
    if not causal:
        beside = np.maximum(beside, sizes[::-1].shift(1).rolling(3, 1).mean().fillna(0.0).to_numpy()[::-1])
    places = np.flatnonzero(np.abs(changes) > _SUDDEN * np.maximum(beside, np.sqrt(noise)))
    return places, changes[places]


def _undoes(back: float, away: float) -> bool:
    return abs(away + back) < 2 * _SAME * abs(away)


def find_shifts(readings: Series, trusted: np.ndarray, noise: float, longest_burst: int) -> Shifts:
    """A sudden step that another soon undoes is a burst, unless the signal is one that switches."""
    places, sizes = _sudden_steps(readings[trusted], noise, causal=False)
    places, starts, index = np.flatnonzero(trusted)[places], [], 0
    while index < len(places) - 1:
        first, end = places[index : index + 2]
        is_burst = end - first <= longest_burst and readings.track[first] == readings.track[end]
        if is_burst := is_burst and _undoes(sizes[index + 1], sizes[index]):
            starts.append(index)
        index += 1 + is_burst
    away = np.array(starts, int)
    # A signal switches if its steps mostly last, or if its pulses mostly have one height, as a heater's do.
    heights = np.sort(np.log(np.abs(sizes[away])) + 100 * np.sign(sizes[away]))
    alike = (heights.searchsorted(heights + _SAME / 2) - np.arange(len(heights))).max(initial=0)
    if len(places) >= 3 * len(away) or alike > max(len(away) / 2, 2):
        away = away[:0]
    return Shifts(places[np.c_[away, away + 1]], sizes[away] ** 2, np.delete(sizes, np.r_[away, away + 1]) ** 2)


def best_patience(shifts: Shifts, longest_burst: int) -> int:
    """How long a causal estimate should wait before it follows a step: what would have cost least over these."""
    lengths = shifts.bursts[:, 1] - shifts.bursts[:, 0]
    waits = np.unique(np.r_[0, lengths.clip(max=longest_burst)])
    costs = (lengths - waits[:, None]).clip(0) @ shifts.burst_squares + waits * shifts.lasting_squares.sum()
    return int(waits[costs.argmin()])


def held_shifts(readings: Series, trusted: np.ndarray, noise: float, patience: int) -> np.ndarray:
    """For each reading, the offset that a causal estimate still takes for a burst.

    It waits no longer than the level before the step had held, in case that level was the fault.
    """
    places, sizes = _sudden_steps(readings[trusted], noise, causal=True)
    places, offsets = np.flatnonzero(trusted)[places], np.zeros(len(readings))
    starts, ends = (readings.track.searchsorted(readings.track[places], side) for side in ("left", "right"))
    settled = 0
    for place, size, start, end in zip(places.tolist(), sizes.tolist(), starts.tolist(), ends.tolist()):
        held = offsets[place]
        offsets[place : place + patience] = 0.0
        if not (held and _undoes(size, held)):
            offsets[place : min(place + patience, 2 * place - max(settled, start), end)] = size
            settled = place if held else settled
    return offsets
