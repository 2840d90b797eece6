"""Derivatives of block operations, which are block operations again."""

import math
from collections.abc import Callable

import numpy as np

from .blocks import Matrix, View, assemble, gather, identity, product, scatter, solve
from .boxes import compress, expand, reverse
from .graph import Node


def _onto(operand: Matrix, left: Matrix, right: Matrix, scale: float) -> Node:
    """`scale · left · right` as the cotangent of an operand, computed in the order in which that is stored."""
    view = operand.view
    if view.row_stride == 1 != view.column_stride:
        view, left, right = view.T, right.T, left.T
    return scatter(product(left, right, None, scale).node, view.positions(), operand.node.size)


def _parts_of_product(node: Node) -> tuple[Matrix, Matrix, float]:
    left, right, scale = node.value
    return Matrix(node.arguments[0], left), Matrix(node.arguments[1], right), scale


def _product(g: Node, out: Node, a: Node, b: Node, plus: Node | None = None) -> tuple[Node, ...]:
    left, right, scale = _parts_of_product(out)
    cotangent = Matrix.dense(g, left.view.rows, right.view.columns)
    return _onto(left, cotangent, right.T, scale), _onto(right, left.T, cotangent, scale), g


def _solve(g: Node, out: Node, a: Node, b: Node) -> tuple[Node, ...]:
    view, upper = out.value
    shape = view.rows, out.size // view.rows
    by_right = solve(Matrix(a, view).T, Matrix.dense(g, *shape), not upper)
    by_triangle = product(by_right, Matrix.dense(out, *shape).T, None, -1.0).node
    used = np.flatnonzero(np.tri(view.rows).T if upper else np.tri(view.rows))
    return assemble(g.graph, a.size, [(by_triangle, compress(used, view.positions().ravel()[used]))]), by_right.node


def _pseudo_inverse(lower: Matrix) -> Matrix:
    """The inverse over the pivots that are not lost, with zeros in the rows and columns of the others."""
    graph, size = lower.node.graph, lower.view.rows
    pivots = np.repeat(lower.view.positions().diagonal(), size)
    kept, unit = gather(lower.node, pivots).apply("ne", 0.0), identity(graph, size)
    invertible = Matrix.dense(kept.select(lower.packed(), unit), size, size)
    return solve(invertible, Matrix.dense(kept.select(unit, 0.0), size, size), upper=False)


def _factor_parts(g: Node, out: Node) -> tuple[Matrix, Matrix, Matrix]:
    """The factor's cotangent `G`, its pseudo-inverse `X`, and `Lᵀ G`."""
    size = math.isqrt(out.size)
    lower, cotangent = Matrix.dense(out, size, size).T, Matrix.dense(g, size, size).T
    return cotangent, _pseudo_inverse(lower), lower.T @ cotangent


def _cholesky(g: Node, out: Node, a: Node) -> tuple[Node]:
    # From dL = dA Xᵀ − L Ψ(X dA Xᵀ), where Ψ keeps the upper triangle and half the diagonal. It holds at any rank.
    cotangent, inverse, turned = _factor_parts(g, out)
    size = math.isqrt(out.size)
    above = turned.weighted(np.tri(size).T - np.eye(size) / 2)
    result = product(inverse.T, above, cotangent.packed(), -1.0) @ inverse
    return ((result.node + result.T.packed()) * 0.5,)


def _lower_factor(g: Node, out: Node, a: Node, floors: Node) -> tuple[Node, None]:
    # From dL = N − L (U − Uᵀ), where N = dA (X A)ᵀ and U is the part of X N above the diagonal.
    cotangent, inverse, turned = _factor_parts(g, out)
    size = math.isqrt(out.size)
    skew = Matrix.dense(turned.node - turned.T.packed(), size, size).weighted(1 - np.tri(size))
    return (product(inverse.T, skew, cotangent.packed(), -1.0) @ (inverse @ Matrix.dense(a, *out.value))).node, None


# Each takes the result's cotangent, the result and the arguments, and gives each argument's share.
PULL_BACK: dict[str, Callable[..., tuple[Node | None, ...]]] = {
    "assemble": lambda g, out, *arguments: tuple(
        None if argument.operation == "constant" else assemble(g.graph, argument.size, [(g, reverse(boxes))])
        for argument, boxes in zip(arguments, out.value)
    ),
    "product": _product,
    "solve": _solve,
    "cholesky": _cholesky,
    "semidefinite_root": _cholesky,
    "lower_factor": _lower_factor,
}


def _repeated(positions: np.ndarray, count: int, size: int) -> np.ndarray:
    """The same positions in each of `count` blocks of this size, along a new first axis."""
    return np.add.outer(np.arange(count) * size, positions)


def _push_assemble(count: int, out: Node, *tangents: Node) -> Node:
    pieces = []
    for argument, tangent, boxes in zip(out.arguments, tangents, out.value):
        if tangent is not out.graph.zero:
            sources, targets = (_repeated(x, count, size) for x, size in zip(expand(boxes), (argument.size, out.size)))
            pieces.append((tangent, compress(sources.ravel(), targets.ravel())))
    return assemble(out.graph, count * out.size, pieces)


def _push_product(count: int, out: Node, by_left: Node, by_right: Node, by_plus: Node | None = None) -> Node:
    left, right, scale = _parts_of_product(out)

    def stack(tangent: Node, operand: Matrix) -> Matrix:
        rows = gather(tangent, _repeated(operand.view.positions(), count, operand.node.size))
        return Matrix(rows, View.dense(count * operand.view.rows, operand.view.columns))

    total = product(stack(by_left, left), right, by_plus, scale).node
    if by_right is out.graph.zero:
        return total
    turned = product(stack(by_right, right.T), left.T, None, scale).node
    order = View.dense(right.view.columns, left.view.rows).T.positions()
    return total + gather(turned, _repeated(order, count, out.size))


# Each takes the number of directions, the result and the arguments' tangents, and gives the result's.
PUSH_FORWARD: dict[str, Callable[..., Node]] = {"assemble": _push_assemble, "product": _push_product}
