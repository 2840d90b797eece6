"""Lists of (source, target) positions, compressed into strided boxes."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

# The first source and target; then the count, source stride and target stride of the outer loop, and of the inner.
Box = tuple[int, ...]
Boxes = tuple[Box, ...]


def compress(sources: np.ndarray, targets: np.ndarray) -> Boxes:
    pairs = np.stack([sources, targets], -1)
    runs = np.array([(*pairs[first], count, *step) for first, count, step in _runs(pairs)])
    # Runs that are alike, and evenly spaced, make one box.
    edges = [0, *(np.flatnonzero(np.diff(runs[:, 2:], axis=0).any(-1)) + 1).tolist(), len(runs)]
    return tuple(
        (*runs[begin + first, :2].tolist(), count, *step, *runs[begin, 2:].tolist())
        for begin, end in zip(edges, edges[1:])  # noqa: RUF007
        for first, count, step in _runs(runs[begin:end, :2])
    )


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
    sources, targets = (
        np.concatenate(
            [
                (box[side] + np.arange(box[2])[:, None] * box[3 + side] + np.arange(box[5]) * box[6 + side]).ravel()
                for box in boxes
            ]
        )
        for side in (0, 1)
    )
    return sources, targets


def reverse(boxes: Boxes) -> Boxes:
    return tuple(tuple(box[place] for place in (1, 0, 2, 4, 3, 5, 7, 6)) for box in boxes)


def straight(size: int) -> Boxes:
    return ((0, 0, 1, 1, 1, size, 1, 1),)
