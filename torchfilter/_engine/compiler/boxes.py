"""Lists of (source, target) positions, compressed into strided boxes."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np


class Box(NamedTuple):
    """`rows` runs of `length` positions each, from the first `source` and `target` on, with their strides."""

    source: int
    target: int
    rows: int = 1
    source_by_row: int = 1
    target_by_row: int = 1
    length: int = 1
    source_step: int = 1
    target_step: int = 1


Boxes = tuple[Box, ...]


def compress(sources: np.ndarray, targets: np.ndarray) -> Boxes:
    pairs = np.stack([sources, targets], -1)
    runs = np.array([(*pairs[first], count, *step) for first, count, step in _runs(pairs)])
    # Runs that are alike, and evenly spaced, make one box.
    edges = [0, *(np.flatnonzero(np.diff(runs[:, 2:], axis=0).any(-1)) + 1).tolist(), len(runs)]
    boxes = []
    for begin, end in pairwise(edges):
        for first, count, step in _runs(runs[begin:end, :2]):
            boxes.append(Box._make([*runs[begin + first, :2].tolist(), count, *step, *runs[begin, 2:].tolist()]))
    return tuple(boxes)


def _runs(pairs: np.ndarray) -> Iterable[tuple[int, int, Sequence[int]]]:
    """The first index, the length and the step of each stretch that advances evenly."""
    steps = np.diff(pairs, axis=0)
    changes = np.append(np.flatnonzero(np.diff(steps, axis=0).any(-1)) + 1, len(steps))
    first = 0
    while first < len(steps):
        last = int(changes[changes.searchsorted(first, "right")])
        yield first, last - first + 1, steps[first].tolist()
        first = last + 1
    if first < len(pairs):
        yield first, 1, (1, 1)


@lru_cache(maxsize=256)
def expand(boxes: Boxes) -> tuple[np.ndarray, np.ndarray]:
    """The sources and the targets, not to be written to."""
    sources, targets = [], []
    for box in boxes:
        row, place = np.arange(box.rows)[:, None], np.arange(box.length)
        sources.append((box.source + row * box.source_by_row + place * box.source_step).ravel())
        targets.append((box.target + row * box.target_by_row + place * box.target_step).ravel())
    return np.concatenate(sources), np.concatenate(targets)


def reverse(boxes: Boxes) -> Boxes:
    return tuple(
        Box(x.target, x.source, x.rows, x.target_by_row, x.source_by_row, x.length, x.target_step, x.source_step)
        for x in boxes
    )


def straight(size: int) -> Boxes:
    return (Box(0, 0, length=size),)
