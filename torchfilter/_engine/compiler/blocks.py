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

from .boxes import Box, Boxes, compress, expand, straight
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
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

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
    return node.graph.operation("assemble", (node,), ((Box(0, 0, length=size, source_step=0),),), size)


def assemble(graph: Graph, size: int, pieces: Iterable[tuple[Node, Boxes]]) -> Node:
    kept: dict[Node, Boxes] = {}
    for node, boxes in pieces:
        if node.operation == "constant":
            boxes = tuple(box._replace(source=0, source_by_row=0, source_step=0) for box in boxes)
        if node is not graph.zero:
            kept[node] = kept.get(node, ()) + boxes
    if not kept:
        return graph.zero
    if len(kept) == 1:
        ((node, boxes),) = kept.items()
        if node.size == size and boxes == straight(size):
            return node
        if node.operation == "constant":
            _, targets = expand(boxes)
            if np.array_equal(targets, np.arange(size)):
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
    return assemble(graph, size * size, [(graph.one, (Box(0, 0, length=size, source_step=0, target_step=size + 1),))])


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
    a, b = (Matrix.dense(x.node, *x.view.shape) if x.node.operation == "constant" else x for x in (a, b))
    size = shape[0] * shape[1]
    is_unit = a.node.arguments == (graph.one,) and a.view == View.dense(shape[0], shape[0])
    if is_unit and plus is None and scale == 1 and a.node is identity(graph, shape[0]):
        return Matrix.dense(b.packed(), *shape)
    arguments = (a.node, b.node) if plus is None else (a.node, b.node, sized(graph.number(plus), size))
    return Matrix.dense(graph.operation("product", arguments, (a.view, b.view, scale), size), *shape)


def solve(triangle: Matrix, right: Matrix, upper: bool) -> Matrix:
    shape, size = right.view.shape, right.view.rows * right.view.columns
    if triangle.node.operation == "constant":
        triangle = Matrix.dense(triangle.node, *triangle.view.shape)
    arguments = triangle.node, sized(right.packed(), size)
    return Matrix.dense(triangle.node.graph.operation("solve", arguments, (triangle.view, upper), size), *shape)


def factor(name: str, matrix: Matrix, floors: Node | None = None) -> Matrix:
    rows, columns = matrix.view.shape
    arguments = (sized(matrix.packed(), rows * columns), *([sized(floors, rows)] if floors else []))
    return Matrix.dense(matrix.node.graph.operation(name, arguments, (rows, columns), rows * rows), rows, rows).T


def product_operands(arguments: Sequence[Node], left: View, right: View) -> tuple[Matrix, Matrix, Node | None]:
    """A product's `A`, `B` and `C`. The views of a stored program are plain tuples."""
    a, b, *plus = arguments
    return Matrix(a, View(*left)), Matrix(b, View(*right)), plus[0] if plus else None


def rebuild(graph: Graph, operation: str, arguments: Sequence[Node], value: Any, size: int) -> Node:
    """The same operation on other arguments, which may have become constants."""
    if operation == "assemble":
        return assemble(graph, size, zip(arguments, (tuple(map(Box._make, boxes)) for boxes in value)))
    if operation == "product":
        left, right, scale = value
        return product(*product_operands(arguments, left, right), scale).node
    first, *rest = arguments
    if operation == "solve":
        view, upper = value
        triangle = Matrix(first, View(*view))
        return solve(triangle, Matrix.dense(rest[0], triangle.view.rows, size // triangle.view.rows), upper).node
    return factor(operation, Matrix.dense(first, *value), *rest).node
