"""Nodes that are whole matrix operations, so that a program's length does not grow with its matrices.

| operation | arguments | value | result |
|---|---|---|---|
| `assemble` | any | boxes for each | zeros, with the arguments' entries added where their boxes say |
| `product` | `A`, `B`, and perhaps `C` | the two views, a scale | `C + scale · A B` |
| `solve` | `T`, `B` | the view of `T`, whether it is upper | `T⁻¹ B` for a triangular `T` |
| a factor | `A`, and perhaps floors | the shape of `A` | the transpose of that function of `factors.py` |
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .boxes import Boxes, compress, expand, straight
from .graph import Graph, Node

FACTORS = ("cholesky", "semidefinite_root", "lower_factor")
BLOCK_OPERATIONS = {"assemble", "product", "solve", *FACTORS}


class View(NamedTuple):
    """Where a matrix's entries lie in a block."""

    rows: int
    columns: int
    offset: int
    row_stride: int
    column_stride: int

    @classmethod
    def dense(cls, rows: int, columns: int) -> "View":
        return cls(rows, columns, 0, columns, 1)

    @property
    def T(self) -> "View":
        return View(self.columns, self.rows, self.offset, self.column_stride, self.row_stride)

    def positions(self) -> np.ndarray:
        across = np.arange(self.columns) * self.column_stride
        return self.offset + np.arange(self.rows)[:, None] * self.row_stride + across


class Matrix(NamedTuple):
    node: Node
    view: View

    @classmethod
    def dense(cls, node: Node, rows: int, columns: int) -> "Matrix":
        return cls(sized(node, rows * columns), View.dense(rows, columns))

    @property
    def T(self) -> "Matrix":
        return Matrix(self.node, self.view.T)

    def __matmul__(self, other: "Matrix") -> "Matrix":
        return product(self, other)

    def packed(self) -> Node:
        """The entries, row by row."""
        return gather(self.node, self.view.positions())

    def weighted(self, weights: np.ndarray) -> "Matrix":
        """Each entry times a number."""
        graph, flat = self.node.graph, weights.ravel()
        places = {weight: np.flatnonzero(flat == weight) for weight in np.unique(flat)}
        table = assemble(graph, flat.size, [(graph.constant(w), compress(0 * at, at)) for w, at in places.items()])
        return Matrix.dense(self.packed() * table, *weights.shape)


def sized(node: Node, size: int) -> Node:
    """A constant as a block of its own, for what takes no constants."""
    if node.size == size:
        return node
    return node.graph.operation("assemble", (node,), (((0, 0, 1, 1, 1, size, 0, 1),),), size)


def assemble(graph: Graph, size: int, pieces: Iterable[tuple[Node, Boxes]]) -> Node:
    kept: dict[Node, Boxes] = {}
    for node, boxes in pieces:
        if node.operation == "constant":
            boxes = tuple((0, box[1], box[2], 0, box[4], box[5], 0, box[7]) for box in boxes)
        if node is not graph.zero:
            kept[node] = kept.get(node, ()) + boxes
    if not kept:
        return graph.zero
    if len(kept) == 1:
        ((node, boxes),) = kept.items()
        if node.size == size and boxes == straight(size):
            return node
        if node.operation == "constant" and np.array_equal(expand(boxes)[1], np.arange(size)):
            return node
    return graph.operation("assemble", tuple(map(graph.number, kept)), tuple(kept.values()), size)


def gather(node: Node, positions: np.ndarray) -> Node:
    return assemble(node.graph, positions.size, [(node, compress(positions.ravel(), np.arange(positions.size)))])


def scatter(node: Node, positions: np.ndarray, size: int) -> Node:
    """The adjoint of `gather`: entries that share a position are summed."""
    return assemble(node.graph, size, [(node, compress(np.arange(positions.size), positions.ravel()))])


def tile(node: Node, count: int) -> Node:
    if node.operation == "constant":
        return node
    return gather(node, np.tile(np.arange(node.size), count))


def identity(graph: Graph, size: int) -> Node:
    return assemble(graph, size * size, [(graph.one, ((0, 0, 1, 1, 1, size, 0, size + 1),))])


def add_up(a: Node, b: Node) -> Node:
    """`a + b`, where each may be a few entries of a large block."""
    if a.operation == "assemble" == b.operation:
        return assemble(a.graph, a.size, zip(a.arguments + b.arguments, a.value + b.value))
    return a + b


def product(a: Matrix, b: Matrix, plus: Node | None = None, scale: float = 1.0) -> Matrix:
    graph, shape = a.node.graph, (a.view.rows, b.view.columns)
    plus = None if plus is graph.zero else plus
    if graph.zero in (a.node, b.node):
        return Matrix.dense(plus or graph.zero, *shape)
    a, b = (Matrix.dense(x.node, *x.view[:2]) if x.node.operation == "constant" else x for x in (a, b))
    size = shape[0] * shape[1]
    arguments = (a.node, b.node) if plus is None else (a.node, b.node, sized(graph.number(plus), size))
    return Matrix.dense(graph.operation("product", arguments, (a.view, b.view, scale), size), *shape)


def solve(triangle: Matrix, right: Matrix, upper: bool) -> Matrix:
    shape, size = right.view[:2], right.view.rows * right.view.columns
    if triangle.node.operation == "constant":
        triangle = Matrix.dense(triangle.node, *triangle.view[:2])
    arguments = triangle.node, sized(right.packed(), size)
    return Matrix.dense(triangle.node.graph.operation("solve", arguments, (triangle.view, upper), size), *shape)


def factor(name: str, matrix: Matrix, floors: Node | None = None) -> Matrix:
    rows, columns = matrix.view[:2]
    arguments = (sized(matrix.packed(), rows * columns), *([sized(floors, rows)] if floors else []))
    return Matrix.dense(matrix.node.graph.operation(name, arguments, (rows, columns), rows * rows), rows, rows).T


def rebuild(graph: Graph, operation: str, arguments: Sequence[Node], value: Any, size: int) -> Node:
    """The same operation on other arguments, which may have become constants."""
    if operation == "assemble":
        return assemble(graph, size, zip(arguments, value))
    first, *rest = arguments
    if operation == "product":
        left, right = Matrix(first, View(*value[0])), Matrix(rest[0], View(*value[1]))
        return product(left, right, rest[1] if rest[1:] else None, value[2]).node
    if operation == "solve":
        view = View(*value[0])
        return solve(Matrix(first, view), Matrix.dense(rest[0], view.rows, size // view.rows), value[1]).node
    return factor(operation, Matrix.dense(first, *value), *rest).node
