"""Shapes that tell an event from a fault or from noise, where the likelihood cannot."""

import math

import numpy as np

from .series import Series, runs_of

# A run is long if it has this many readings, and is compared with as many on either side.
_LONG_RUN, _SHORTEST_PEAK = 8, 4
# One size is far from another if it is this many times as large.
_FAR = 6.0


def _sides(values: np.ndarray, first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
    return values[:first][-_LONG_RUN:], values[end : end + _LONG_RUN]


def _liveliness(values: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(values)))) if len(values) > 1 else 0.0


def find_events(values: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """The doubted readings whose runs have the shape of an event. The doubt about a peak's flanks may be slight."""
    marked = np.zeros(len(values), bool)
    for is_event, most_trust in ((_is_peak, 0.5), (_is_peak, 0.95), (_dies_away, 0.5)):
        runs = runs_of(trust <= most_trust)
        for first, end in runs[np.diff(runs)[:, 0] >= _SHORTEST_PEAK].tolist():
            marked[first:end] |= is_event(values, first, end)
    return marked


def _is_peak(values: np.ndarray, first: int, end: int) -> bool:
    """Whether it begins and ends gently, and either turns once or changes little beside its height."""
    run = values[max(first - 1, 0) : end + 1]
    changes, heights = np.abs(np.diff(run)), np.abs(run - run[0])
    is_regular = changes.sum() < 2.1 * np.ptp(run) or changes @ changes < 0.5 * heights @ heights
    return bool(is_regular and changes[[0, -1]].max() < 0.3 * heights.max())


def _dies_away(values: np.ndarray, first: int, end: int) -> bool:
    """Whether it is long, and one side is still nearly as lively, as after an earthquake."""
    calmer, livelier = sorted(map(_liveliness, _sides(values, first, end)))
    own = _liveliness(values[max(first - 1, 0) : end + 1])
    return end - first >= _LONG_RUN and _FAR * livelier > own and livelier > _FAR * calmer


def signs_of_failure(values: np.ndarray, faults: np.ndarray) -> float:
    """Counted in lone spikes. A longer run of `faults` may be an event and counts against, unless it is garbage."""
    # A short column has room for few spikes, so each says more.
    spike = float(np.clip(1200 / len(values), 1, 3))
    return sum(
        spike if end == first + 1 else (end - first) / 2 if _is_garbage(values, first, end) else -1
        for first, end in faults.tolist()
    )


def _is_garbage(values: np.ndarray, first: int, end: int) -> bool:
    """Whether it is wild right to its ends, calm beyond them, and no curve or oscillation predicts its readings."""
    run, beyond = values[first:end], np.concatenate(_sides(values, first, end))
    if min(len(run), len(beyond)) < _LONG_RUN:
        return False
    run = run - np.median(beyond)
    size, ends = np.abs(run).mean(), min(np.abs(run[:2]).max(), np.abs(run[-2:]).max())
    if ends < 0.3 * size or size < _FAR * np.ptp(beyond):
        return False
    inner, neighbours = run[1:-1], run[:-2] + run[2:]
    return bool((neighbours @ neighbours - 0.5 * inner @ inner) * (inner @ inner) > (neighbours @ inner) ** 2)


def trembles(readings: Series, added_noise: np.ndarray, noise: float) -> bool:
    """Whether a loud noise is much of what happens somewhere, and dies away. To the filter, a quake may be that."""
    for first, end in runs_of(added_noise > 4 * noise).tolist():
        if end - first >= 3 * _LONG_RUN and readings.track[first] == readings.track[end - 1]:
            run = readings.values[first:end]
            thirds = [*map(_liveliness, np.array_split(run, 3))]
            is_much = added_noise[first:end].mean() > 0.1 * run.var()
            if is_much and max(thirds) > max(_FAR * math.sqrt(noise), 3 * thirds[-1]):
                return True
    return False


def is_intermittent(values: np.ndarray) -> bool:
    """Whether it rests at its least value, and leaves that in brief or ragged runs of many heights, as rain does."""
    heights = values - np.quantile(values, 0.01, method="nearest")
    lengths = np.diff(runs_of(heights > 0))[:, 0]
    many = 4 + len(lengths) / 5
    if np.mean(heights > 0) > 0.6 or (lengths > 1).sum() <= many:
        return False
    # Coarse readings that flicker, and counts, leave it by a step or two.
    low, middle, high = np.quantile(raised := heights[heights > 0][np.repeat(lengths > 1, lengths)], [0.25, 0.5, 0.9])
    is_ragged = np.median(np.abs(np.diff(raised))) > 0.6 * middle
    return bool(high > 2.5 * low and (is_ragged or (lengths > 8).sum() < many))
