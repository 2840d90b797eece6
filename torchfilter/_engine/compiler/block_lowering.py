"""Following a step with each tensor as one node. An operation that has no form in blocks is unrolled in their midst."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .blocks import Matrix, View, assemble, factor, gather, product, scatter, sized, solve
from .boxes import compress
from .decompositions import Axes, axes_of
from .derivatives import block_jacobian
from .graph import Node
from .lowering import NODE_UNIT, Lowering
from .operations import ELEMENTWISE, PRODUCTS
from .sparse import sparse_product, structure_of

_LEAST_HALVED_DEPTH = 8


class BlockLowering(Lowering):
    _differentiating = False

    def sizes(self, tensor: Tensor) -> list[int]:
        return [tensor.numel()] if tensor.numel() else []

    def bind_input(self, tensor: Tensor, nodes: list[Node], pattern: str | None) -> None:
        """Unless it is sparse, a matrix stays whole, and is multiplied by where it lies."""
        self.bind(tensor, nodes)
        if pattern and tensor.ndim >= 2:
            kinds = np.frombuffer(pattern.encode(), "S1").reshape(-1, tensor.shape[-1])
            if structure_of(is_zero := kinds == b"0", is_one := kinds == b"1"):
                places, (zero, one) = self.places(tensor).reshape(kinds.shape), self._places_of(self.graph.nodes[:2])
                self.bind_places(tensor, np.select([is_zero, is_one], [zero, one], places).reshape(tensor.shape))

    def held(self, tensor: Tensor) -> list[Node]:
        return [sized(self.graph.number(self._block(self.places(tensor))), size) for size in self.sizes(tensor)]

    def entries(self, tensor: Tensor) -> np.ndarray:
        nodes = [self._block(np.array([place])) for place in self.places(tensor).flat]
        return np.array(nodes, dtype=object).reshape(tensor.shape)

    def jacobian(self, function: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
        # Solves and factors have no forward-mode rule, so inside a model's function they are written out.
        self._differentiating = True
        try:
            return super().jacobian(function, point)
        finally:
            self._differentiating = False

    def differentiate(self, value: Tensor, variables: list[Node]) -> np.ndarray:
        transposed = block_jacobian(self.graph, self.held(value)[0], variables[0])
        return _places(Matrix(transposed, View.dense(variables[0].size, value.numel()).T))

    def whole(self, name: str, *operands: Tensor) -> Tensor | None:
        matrix, *floors = operands
        if self._differentiating or math.prod(matrix.shape[:-2]) != 1:
            return None
        with self.paused():
            lower = factor(name, self._matrix(self.places(matrix)), *(self._block(self.places(x)) for x in floors))
            result = matrix.new_ones(*matrix.shape[:-1], matrix.shape[-2])
            self.bind_places(result, _places(lower).reshape(result.shape))
        return result

    def gains_from_half(self, matrix: Tensor) -> bool:
        # To mirror a triangle costs as much as a shallow product.
        with self.paused():
            node = self.graph.nodes[self.places(matrix).max(initial=0) // NODE_UNIT]
        return node.operation == "product" and node.value[0].columns >= _LEAST_HALVED_DEPTH

    def compute(self, name: str, args: Sequence[Any], kwargs: Mapping[str, Any], result: Tensor) -> np.ndarray:
        if name in ELEMENTWISE:
            nodes, options = self.lifted(args, kwargs, lambda x: self._spread(self.places(x), result.shape))
            node = ELEMENTWISE[name](*nodes, **options)
        elif name in PRODUCTS:
            node = self._product(args, kwargs, result)
        elif name in ("sum", "any", "all"):
            node = self._reduction(name, args[0], args[1] if len(args) > 1 else None)
        elif name == "linalg_solve_triangular" and self._is_one_solve(result, **kwargs):
            triangle, right = (self._matrix(self.places(x)) for x in args)
            node = solve(triangle, right, kwargs["upper"]).node
        else:
            return super().compute(name, args, kwargs, result)
        return _places(Matrix(self.typed(node, result), View.dense(1, result.numel())))

    def _is_one_solve(self, result: Tensor, upper: bool, left: bool = True, unitriangular: bool = False) -> bool:
        return left and not unitriangular and not self._differentiating and math.prod(result.shape[:-2]) == 1

    def _product(self, args: Sequence[Tensor], kwargs: Mapping[str, float], result: Tensor) -> Node:
        left, right = self.places(args[-2]), self.places(args[-1])
        left, right = np.atleast_2d(left), right[:, None] if right.ndim == 1 else right
        plus = self._spread(self.places(args[0]), result.shape) * kwargs.get("beta", 1) if len(args) == 3 else None
        scale = float(kwargs.get("alpha", 1))
        if right.ndim == 2 or (right == right[0]).all():
            right = right if right.ndim == 2 else right[0]
            sparse = sparse_product(self.graph, left.reshape(-1, len(right)), right, self._block, self._matrix)
            if sparse is None:
                return product(self._matrix(left), self._matrix(right), plus, scale).node
            return sparse * scale if plus is None else sparse * scale + plus
        # Each of a batch of small products has its own matrices.
        shape = (*left.shape[:2], right.shape[2], right.shape[1])
        terms = self._spread(left[:, :, None], shape) * self._spread(right.swapaxes(1, 2)[:, None], shape)
        total = scatter(terms, np.repeat(np.arange(result.numel()), shape[-1]), result.numel()) * scale
        return total if plus is None else total + plus

    def _reduction(self, name: str, tensor: Tensor, dim: Axes) -> Node:
        axes = axes_of(tensor, dim)
        kept = [1 if axis in axes else size for axis, size in enumerate(tensor.shape)]
        targets = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), tensor.shape)
        node = self._block(self.places(tensor))
        if name == "sum":
            return scatter(node, targets, math.prod(kept))
        found = scatter(self.graph.mask(node) if name == "any" else node.apply("not"), targets, math.prod(kept)) > 0
        return found if name == "any" else found.apply("not")

    def _spread(self, places: np.ndarray, shape: Sequence[int]) -> Node:
        return self._block(np.broadcast_to(places, shape))

    def _block(self, places: np.ndarray) -> Node:
        numbers, positions = np.divmod(places.ravel(), NODE_UNIT)
        if (numbers == numbers[0]).all():
            return gather(self.graph.nodes[numbers[0]], positions)
        targets = {number: np.flatnonzero(numbers == number) for number in np.unique(numbers)}
        pieces = [(self.graph.nodes[number], compress(positions[at], at)) for number, at in targets.items()]
        return assemble(self.graph, places.size, pieces)

    def _matrix(self, places: np.ndarray) -> Matrix:
        """Leading axes join the rows. What is a strided view of one node is not copied."""
        places = places.reshape(-1, places.shape[-1])
        (rows, columns), (number, offset) = places.shape, divmod(int(places[0, 0]), NODE_UNIT)
        down = int(places[1, 0] - places[0, 0]) if rows > 1 else columns
        view = View(rows, columns, offset, down, int(places[0, 1] - places[0, 0]) if columns > 1 else 1)
        one_node = (places // NODE_UNIT == number).all()
        if one_node and np.array_equal(places % NODE_UNIT, view.positions()):
            return Matrix(self.graph.number(self.graph.nodes[number]), view)
        return Matrix(self._block(places), View.dense(rows, columns))


def _places(matrix: Matrix) -> np.ndarray:
    return matrix.node.index * NODE_UNIT + matrix.view.positions() * (matrix.node.operation != "constant")
