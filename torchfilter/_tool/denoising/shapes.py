"""Shapes that tell an event from a fault or from noise, where the likelihood cannot."""

import math

import numpy as np

from .series import Series, runs_of

# A run is long if it has this many readings, and is compared with as many on either side.
_LONG_RUN, _SHORTEST_PEAK = 8, 4
# One size is far from another if it is this many times as large.
_FAR = 6.0
# A noise that keeps up for more readings than this is no event.
_LASTING_NOISE = 150


def _sides(values: np.ndarray, first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
    return values[:first][-_LONG_RUN:], values[end : end + _LONG_RUN]


def _with_neighbours(values: np.ndarray, first: int, end: int) -> np.ndarray:
    return values[max(first - 1, 0) : end + 1]


def _gentle_ends(run: np.ndarray, share: float = 0.3) -> np.ndarray:
    """Whether its first change, and its last, is less than this share of its height."""
    return np.asarray(np.abs(np.diff(run)[[0, -1]]) < share * np.abs(run - run[0]).max())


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
    run = _with_neighbours(values, first, end)
    changes, heights = np.abs(np.diff(run)), np.abs(run - run[0])
    is_regular = changes.sum() < 2.1 * np.ptp(run) or changes @ changes < 0.5 * heights @ heights
    return bool(is_regular and _gentle_ends(run).all())


def _dies_away(values: np.ndarray, first: int, end: int) -> bool:
    """Whether it is long, and one side is still nearly as lively, as after an earthquake."""
    calmer, livelier = sorted(map(_liveliness, _sides(values, first, end)))
    own = _liveliness(_with_neighbours(values, first, end))
    return end - first >= _LONG_RUN and _FAR * livelier > own and livelier > _FAR * calmer


def signs_of_failure(values: np.ndarray, faults: np.ndarray) -> float:
    """Counted in lone spikes. A longer run of `faults` may be an event and counts against, unless it is garbage."""
    runs = faults[np.diff(faults)[:, 0] > 1].tolist()
    # A short column has room for few spikes, so each says more; but not if an event may be at stake.
    spike = 1.0 if any(_is_gentle(values, *run) for run in runs) else float(np.clip(1200 / len(values), 1, 3))
    lengths = [(end - first) / 2 if _is_garbage(values, first, end) else -1 for first, end in runs]
    return spike * (len(faults) - len(runs)) + sum(lengths)


def _is_gentle(values: np.ndarray, first: int, end: int) -> bool:
    """At both ends, or very much so at one."""
    run = _with_neighbours(values, first, end)
    return bool(_gentle_ends(run).all() or _gentle_ends(run, 0.15).any())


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


def find_tremor(readings: Series, added_noise: np.ndarray, noise: float) -> float:
    """The most that lasting noise explains, if a louder one comes and dies away, as a quake may; or else 0."""
    lasting, fading = math.sqrt(noise), 0.0
    for first, end in runs_of(added_noise > 4 * noise).tolist():
        if end - first < 3 * _LONG_RUN:
            continue
        run = readings.values[first:end]
        thirds = [*map(_liveliness, np.array_split(run, 3))]
        comes = first > 0 and readings.track[first - 1] == readings.track[end - 1]
        is_all = added_noise[first:end].mean() > 0.1 * run.var() and np.mean(np.diff(run) ** 2) > 0.5 * run.var()
        if comes and is_all and max(thirds) > 3 * thirds[-1]:
            fading = max(fading, *thirds)
        elif end - first > _LASTING_NOISE:
            lasting = max(lasting, math.sqrt(np.quantile(added_noise[first:end], 0.9)))
    return 3 * lasting if fading > _FAR * lasting else 0.0


def is_intermittent(values: np.ndarray) -> bool:
    """Whether it rests at its least value, and leaves that in runs of many heights, brief or rare, as rain does."""
    heights = values - np.quantile(values, 0.01, method="nearest")
    is_raised = heights > 0
    lengths = np.diff(runs_of(is_raised))[:, 0]
    many = 4 + len(lengths) / 5
    if is_raised.mean() > 0.6 or (lengths > 1).sum() <= many:
        return False
    # Coarse readings that flicker, and counts, leave it by a step or two.
    low, middle, high = np.quantile(raised := heights[is_raised][np.repeat(lengths > 1, lengths)], [0.25, 0.5, 0.9])
    is_ragged = is_raised.mean() < 0.3 and np.median(np.abs(np.diff(raised))) > 0.6 * middle
    return bool(high > 2.5 * low and (is_ragged or (lengths > 8).sum() < many))
