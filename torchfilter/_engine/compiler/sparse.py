"""A product with a large matrix that is mostly zeros, as moves, a few scaled moves, and thin dense products."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .blocks import Matrix, assemble, product
from .boxes import compress
from .graph import Graph, Node
from .lowering import NODE_UNIT

# What an entry costs if it is moved, and if it is scaled as well, in the multiplications of a dense product.
_MOVED, _SCALED = 3, 10
_LEAST_SIZE = 8


class Structure(NamedTuple):
    """A matrix as a sum: whole rows, whole columns, single ones, and stretches of diagonals (as rows and columns)."""

    rows: np.ndarray
    columns: np.ndarray
    ones: tuple[np.ndarray, ...]
    diagonals: list[tuple[np.ndarray, np.ndarray]]


def structure_of(is_zero: np.ndarray, is_one: np.ndarray) -> Structure | None:
    """`None` if a dense product is about as fast."""
    height, width = is_zero.shape
    if min(height, width) < _LEAST_SIZE or 2 * is_zero.sum() < is_zero.size:
        return None
    rest = ~is_zero
    rows = np.flatnonzero(rest.sum(1) > max(3, width // 8))
    rest[rows] = False
    columns = np.flatnonzero(rest.sum(0) > max(3, height // 8))
    rest[:, columns] = False
    ones, (down, across), diagonals = np.nonzero(rest & is_one), np.nonzero(rest & ~is_one), []
    for offset in np.unique(across - down):
        on_it = down[across - down == offset]
        for stretch in np.split(on_it, np.flatnonzero(np.diff(on_it) > 2) + 1):
            span = np.arange(stretch[0], stretch[-1] + 1)
            diagonals.append((span, span + offset))
    # Ones that are scattered would each need a move of their own.
    runs = np.count_nonzero(np.diff(ones[1]) != 1) + len(diagonals)
    scaled = sum(len(span) for span, _ in diagonals)
    cost = 2 * (len(rows) * width + len(columns) * height) + _MOVED * len(ones[0]) + _SCALED * scaled + width * runs
    return Structure(rows, columns, ones, diagonals) if cost < 0.7 * is_zero.size else None


def sparse_product(
    graph: Graph,
    left: np.ndarray,
    right: np.ndarray,
    block: Callable[[np.ndarray], Node],
    matrix: Callable[[np.ndarray], Matrix],
) -> Node | None:
    """`left @ right`, given as places, if either gains from its zeros. `block` and `matrix` turn places into nodes."""
    zero, one = graph.zero.index * NODE_UNIT, graph.one.index * NODE_UNIT
    targets = np.arange(len(left) * right.shape[1]).reshape(len(left), -1)
    structure = structure_of(left == zero, left == one)
    if is_turned := structure is None:
        left, right, targets = right.T, left.T, targets.T
        structure = structure_of(left == zero, left == one)
    if structure is None:
        return None
    sources, goals = defaultdict(list), defaultdict(list)

    def stored(array: np.ndarray) -> np.ndarray:
        """In the order of the result's memory, so that moves are of whole runs."""
        return array.T if is_turned else array

    def send(node: Node, rows: np.ndarray) -> None:
        node = graph.number(node)
        sources[node].append(np.arange(targets[rows].size))
        goals[node].append(stored(targets[rows]).ravel())

    def dense(a: np.ndarray, b: np.ndarray) -> Node:
        return (product(matrix(b.T), matrix(a.T)) if is_turned else product(matrix(a), matrix(b))).node

    rest = left.copy()
    if len(structure.rows):
        send(dense(left[structure.rows], right), structure.rows)
        rest[structure.rows] = zero
    if len(structure.columns):
        send(dense(rest[:, structure.columns], right[structure.columns]), np.arange(len(left)))
        rest[:, structure.columns] = zero
    rest[structure.ones] = zero
    for rows, columns in structure.diagonals:
        weights = np.broadcast_to(rest[rows, columns][:, None], right[columns].shape)
        send(block(stored(weights)) * block(stored(right[columns])), rows)
    pieces = [(node, compress(np.concatenate(sources[node]), np.concatenate(goals[node]))) for node in sources]
    rows, columns = structure.ones
    # Ones on one diagonal move together.
    for offset in np.unique(columns - rows):
        on_it = rows[columns - rows == offset]
        numbers, positions = np.divmod(stored(right[on_it + offset]).ravel(), NODE_UNIT)
        for number in np.unique(numbers):
            boxes = compress(positions[numbers == number], stored(targets[on_it]).ravel()[numbers == number])
            pieces.append((graph.nodes[number], boxes))
    return assemble(graph, targets.size, pieces)
