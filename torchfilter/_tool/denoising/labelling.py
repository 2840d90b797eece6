"""What the smoother is told about each reading: whether to trust it, whether the level jumped, and the pace."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .bursts import find_bursts, without_cycles
from .dynamics import Dynamics, as_table
from .model import Numbers
from .series import Series
from .shapes import find_events
from .switching import verdicts

# Paces are averaged as these roots: an unlikely leap would rule their mean, and logarithms would lose a brief one.
_ROOT = 6


class Labels(NamedTuple):
    # The chances that the reading is sound, and that the level jumped since the last of the `anchors`.
    trust: np.ndarray
    jump: np.ndarray
    # The pace since the reading before, and that of its own noise.
    pace: np.ndarray
    noise_pace: np.ndarray
    # What the readings before expected the cycles to add.
    cycles: np.ndarray


def anchors(trust: np.ndarray, numbers: Numbers) -> np.ndarray:
    """The readings between which the level may jump. Those of a sensor that fails must be more certain."""
    return trust > (0.9 if "failure" in numbers else 0.5)


def label(readings: Series, numbers: Numbers) -> Labels:
    """A filter sees an event's start sharply and its end late. So one runs each way, and their chances are pooled."""
    # The pace of rest is 0, whose root would swamp a small chance of motion. So all are raised by one rung's worth.
    rest = 1 / numbers.get("pace_ratio", 1.0)
    roots = (Dynamics(*as_table([numbers])).paces()[0].numpy() + rest) ** (1 / _ROOT)

    def pooled(rows: slice, forwards: np.ndarray, backwards: np.ndarray) -> np.ndarray:
        count = rows.stop - rows.start
        both = np.stack([forwards[:count], backwards[:count][::-1]])
        root, fault, jump = both[..., :-3] @ roots, both[..., -3].clip(1e-12, 1 - 1e-12), both[..., -2]
        trust = 1 / (1 + np.sqrt((fault / (1 - fault)).prod(0)))
        # Backwards, the step before a reading belongs to the reading before.
        earlier = np.arange(count) - ~readings[rows].track_starts()
        jumps, trusted = np.zeros(count), np.flatnonzero(anchors(trust, numbers))
        jumps[trusted[1:]] = np.diff(np.cumsum(jump[0] + jump[1, earlier])[trusted]).clip(0, 2) / 2
        pace, noise_pace = (((root[0] + x) / 2) ** _ROOT - rest for x in (root[1, earlier], root[1]))
        return np.stack([trust, jumps, pace.clip(0), noise_pace.clip(0), both[0, :, -1]], -1)

    def work(spans: list[slice]) -> list[np.ndarray]:
        found = verdicts([readings[rows][::way] for rows in spans for way in (1, -1)], numbers)
        return [pooled(*each) for each in zip(spans, found[::2], found[1::2])]

    return Labels(*readings.in_stretches(work, len(Labels._fields)))


def label_with_bursts(series: Series, numbers: Numbers, longest_burst: int) -> tuple[Series, Labels]:
    """The series without its bursts, and the labels of the readings that are left."""
    readings = series.readings()
    labels = label(readings, numbers)
    if "spike" not in numbers:
        return series, labels
    trusted, events = labels.trust > 0.5, find_events(readings.values, labels.trust)
    in_burst, _ = find_bursts(without_cycles(readings, labels.cycles, numbers), trusted, numbers, longest_burst)
    if not in_burst.any() and not events.any():
        return series, labels
    del labels
    whole = np.isfinite(series.values)
    whole[whole] = ~in_burst
    return series.only(whole), label(replace(readings, suspect=~events)[~in_burst], numbers)
