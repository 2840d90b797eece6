"""Following a step's torch operations, and building the graph of what they compute, unrolled into single numbers.

Each real tensor has a shadow: an integer tensor of the same layout that says where in the graph each entry is. Torch
runs views on the shadows too, so they alias exactly as the real tensors do, and writes in place need no more thought.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import TooLarge, Unfusable
from ..torch_internals import OpOverload
from ..trees import leaves, map_tree
from .decompositions import DECOMPOSED
from .derivatives import backpropagate
from .graph import Graph, Node, NodeOrNumber
from .integers import UNKNOWN, bound_of
from .lookups import LOOKUPS
from .operations import ARRAYWISE, ELEMENTWISE, FACTORIES, INDEXING, MOVES, PRODUCTS, VIEWS
from .watching import Watcher, classify

# An entry of a shadow is its node's number times this, plus its position in the node.
NODE_UNIT = 2**32


class Lowering(Watcher):
    """`largest_product` and `budget` bound the operations of one product and of the whole step."""

    def __init__(self, dtype: torch.dtype, budget: int, largest_product: float = math.inf) -> None:
        super().__init__()
        self.dtype, self.largest_product = dtype, largest_product
        self.graph = Graph(budget)
        self._shadows: dict[int, tuple[Tensor, Tensor]] = {}
        self._paused = False
        # How large the integers in a node can be, by its number.
        self.bounds: dict[int, float] = {}

    def sizes(self, tensor: Tensor) -> list[int]:
        """The sizes of the nodes in which a whole tensor is held."""
        return [1] * tensor.numel()

    def held(self, tensor: Tensor) -> list[Node]:
        """The nodes in which a whole tensor is held."""
        return [self.graph.number(node) for node in self.entries(tensor).flat]

    def bind(self, tensor: Tensor, nodes: list[Node]) -> None:
        places = [node.index * NODE_UNIT + np.arange(node.size) for node in nodes] or [np.zeros(0, np.int64)]
        self.bind_places(tensor, np.concatenate(places).reshape(tensor.shape))

    def bind_input(self, tensor: Tensor, nodes: list[Node], pattern: str | None) -> None:
        """`pattern` says which entries are always 0 or 1."""
        known = {"0": self.graph.zero, "1": self.graph.one}
        self.bind(tensor, [*map(known.get, pattern, nodes)] if pattern else nodes)

    def bind_places(self, tensor: Tensor, places: np.ndarray | Tensor) -> None:
        shadow = torch.empty_like(tensor, dtype=torch.int64, device="cpu")
        self._shadows[id(tensor)] = tensor, shadow.copy_(torch.as_tensor(places, device="cpu"))

    def places(self, tensor: Tensor) -> np.ndarray:
        return self._shadow(tensor).numpy()

    def entries(self, tensor: Tensor) -> np.ndarray:
        """A node for each entry."""
        known = self.graph.nodes
        nodes = [known[number] for number in (self.places(tensor).ravel() // NODE_UNIT).tolist()]
        return np.array(nodes, dtype=object).reshape(tensor.shape)

    def jacobian(self, function: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
        with self.paused():
            variables = [self.graph.alias(node) for node in self.held(point)]
            point = point.clone()
            self.bind(point, variables)
        value = function(point)
        with self.paused():
            matrix = value.new_zeros(*value.shape, point.shape[-1])
            self.bind_places(matrix, self.differentiate(value, variables).reshape(matrix.shape))
        return value, matrix

    def differentiate(self, value: Tensor, variables: list[Node]) -> np.ndarray:
        graph, entries = self.graph, []
        for node in self.held(value):
            row = backpropagate(graph, [(node, graph.one)], stop=lambda node: node.index <= variables[-1].index)
            entries += [row.get(variable, graph.zero) for variable in variables]
        return self._places_of(entries)

    def only_if(self, condition: Tensor) -> AbstractContextManager[None]:
        with self.paused():
            return self.graph.guarded(self.graph.mask(self.entries(condition).item()))

    def gains_from_half(self, matrix: Tensor) -> bool:
        return True

    def whole(self, name: str, *operands: Tensor) -> Tensor | None:
        if operands[0].shape[-2] * operands[0].numel() > 4 * self.graph.budget:
            raise TooLarge(f"the model is too large: it factors a matrix of {operands[0].shape[-2]} rows")
        return None

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._paused = True
        try:
            yield
        finally:
            self._paused = False

    def handle(self, func: OpOverload, args: Sequence[Any], kwargs: Mapping[str, Any]) -> object:
        if self._paused:
            return func(*args, **kwargs)
        name, in_place = classify(func)
        if name in DECOMPOSED:
            with self:
                return DECOMPOSED[name](*args, **kwargs)
        if name in LOOKUPS and not all(map(self._is_constant, leaves(args[INDEXING[name]]))):
            return self._look_up(name, args, kwargs)
        if name in VIEWS:
            if any(isinstance(argument, torch.dtype) for argument in args):
                raise Unfusable("the model reinterprets a tensor's bits")
            shadows = func(self._shadow(args[0]), *args[1:], **kwargs)
            result = func(*args, **kwargs)
            for tensor, shadow in zip(leaves(result), leaves(shadows)):
                self._shadows[id(tensor)] = tensor, shadow
            return result
        if name in MOVES or name in INDEXING:
            places = self._rearrange(func, name, args, kwargs)
            result = func(*args, **kwargs)
        else:
            known = None
            if name not in FACTORIES and all(map(self._is_constant, leaves((args, kwargs)))):
                values, options = map_tree(self._values, (args, kwargs))
                known = func(*values, **options)
            result = func(*args, **kwargs)
            if "empty" in name:
                known = result.zero_()
            elif name in FACTORIES or not result.numel():
                known = result
            with np.errstate(all="ignore"):
                found = self._derived(name, args, kwargs, result) if known is None else self._constants(known)
            places = torch.tensor(found.reshape(result.shape), device="cpu")
        if in_place:
            self._shadow(result).copy_(places)
        else:
            self.bind_places(result, places)
        return result

    def _look_up(self, name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Tensor:
        table, *rest = args
        if table.is_floating_point():
            with self:
                return LOOKUPS[name](*args, **kwargs)
        bound = bound_of("copy", [self._bound(table)], table.dtype, self.dtype)
        with self:
            result = LOOKUPS[name](table.to(self.dtype), *rest, **kwargs).to(table.dtype)
        self._set_bound(self.places(result), bound)
        return result

    def _rearrange(self, func: OpOverload, name: str, args: Sequence[object], kwargs: Mapping[str, object]) -> Tensor:
        shadows, index_position = list(args), INDEXING.get(name)
        for position, argument in enumerate(args):
            if position != index_position:
                shadows[position] = map_tree(self._shadow, argument)
            elif all(map(self._is_constant, leaves(argument))):
                shadows[position] = map_tree(lambda index: self._values(index).cpu(), argument)
            else:
                raise Unfusable("the model indexes by values that depend on its data")
        if name == "index_put" and (kwargs.get("accumulate") or any(args[3:4])):
            raise Unfusable("index_put with accumulate is not among the fused operations")
        return func(*shadows, **kwargs)

    def _derived(self, name: str, args: Sequence[Any], kwargs: Mapping[str, Any], result: Tensor) -> np.ndarray:
        if name != "detach" and result.dtype != torch.bool and not result.is_floating_point():
            return self._integers(name, args, kwargs, result)
        if result.dtype not in (torch.bool, torch.float32, self.dtype) and name != "detach":
            raise Unfusable(f"the model computes in {result.dtype} during a {self.dtype} call")
        if name == "where" and self._is_constant(args[0]) and args[1].dtype == args[2].dtype:
            return np.where(self._values(args[0]).cpu().numpy(), self.places(args[1]), self.places(args[2]))
        return self.compute(name, args, kwargs, result)

    def _integers(self, name: str, args: Sequence[Any], kwargs: Mapping[str, Any], result: Tensor) -> np.ndarray:
        operands = [x for x in (*args, kwargs.get("alpha")) if isinstance(x, Tensor | int | float)]
        bound = bound_of(name, [*map(self._bound, operands)], result.dtype, self.dtype)
        if name == "_to_copy" and args[0].is_floating_point():
            name, kwargs = "trunc", {}
        elif any(torch.as_tensor(x).is_floating_point() for x in operands):
            raise Unfusable("the model writes floats into a tensor of integers")
        places = self.compute(name, args, kwargs, result)
        self._set_bound(places, bound)
        return places

    def _bound(self, operand: Tensor | float) -> float:
        if not isinstance(operand, Tensor):
            return abs(operand)
        if operand.dtype == torch.bool:
            return 1
        nodes = [self.graph.nodes[number] for number in np.unique(self.places(operand) // NODE_UNIT)]
        return max(abs(x.value) if x.operation == "constant" else self.bounds.get(x.index, UNKNOWN) for x in nodes)

    def _set_bound(self, places: np.ndarray, bound: float) -> None:
        self.bounds |= dict.fromkeys(np.unique(places // NODE_UNIT).tolist(), bound)

    def compute(self, name: str, args: Sequence[Any], kwargs: Mapping[str, Any], result: Tensor) -> np.ndarray:
        """The places of the result's entries."""
        before = len(self.graph.nodes)
        if name in PRODUCTS and result.numel() * args[-2].shape[-1] > 16 * self.largest_product:
            raise TooLarge(f"the model is too large: it multiplies {list(args[-2].shape)} by {list(args[-1].shape)}")
        if name in ELEMENTWISE:
            arrays, options = self.lifted(args, kwargs, self.entries)
            function = np.frompyfunc(lambda *entries: ELEMENTWISE[name](*entries, **options), len(arrays), 1)
            nodes = np.broadcast_to(function(*arrays), result.shape)
        else:
            nodes = np.asarray(ARRAYWISE[name](*map_tree(self.entries, args), **map_tree(self.entries, kwargs)), object)
        if name in PRODUCTS and len(self.graph.nodes) - before > self.largest_product:
            raise TooLarge(f"the model is too large: a product takes over {self.largest_product:,} operations")
        return self._places_of([self.typed(node, result) for node in nodes.flat])

    def lifted(
        self, args: Sequence[object], kwargs: Mapping[str, object], nodes_of: Callable[[Tensor], Node | np.ndarray]
    ) -> tuple[list[object], dict[str, object]]:
        """An elementwise operation's arguments, with nodes for its tensors and numbers."""

        def lift(argument: object) -> object:
            if isinstance(argument, Tensor):
                return nodes_of(argument)
            return self.graph.constant(argument) if isinstance(argument, int | float) else argument

        return [*map(lift, args)], {key: lift(argument) for key, argument in kwargs.items()}

    def typed(self, node: NodeOrNumber, result: Tensor) -> Node:
        if result.dtype == torch.bool:
            return self.graph.mask(node)
        is_narrowed = result.dtype == torch.float32 != self.dtype
        return self.graph.apply("narrow", node) if is_narrowed else self.graph.number(node)

    def _places_of(self, nodes: list[Node]) -> np.ndarray:
        return np.array([node.index for node in nodes], np.int64) * NODE_UNIT

    def _constants(self, tensor: Tensor) -> np.ndarray:
        numbers, which = np.unique(tensor.detach().cpu().double().numpy(), return_inverse=True)
        return self._places_of([self.graph.constant(number) for number in numbers])[which].reshape(tensor.shape)

    def _values(self, tensor: Tensor) -> Tensor:
        """A constant's numbers, from the graph. The tensor's own may differ: `0 * x` is 0 there even if `x` is NaN."""
        numbers, which = np.unique(self.places(tensor) // NODE_UNIT, return_inverse=True)
        values = np.array([self.graph.nodes[number].value for number in numbers])[which].reshape(tensor.shape)
        return torch.tensor(values, device=tensor.device).to(tensor.dtype)

    def _shadow(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._shadows:
            if tensor.is_floating_point():
                raise Unfusable("the model reads a different tensor each time that it runs")
            self.bind_places(tensor, self._constants(tensor))
        return self._shadows[id(tensor)][1]

    def _is_constant(self, tensor: Tensor) -> bool:
        numbers, nodes = self.places(tensor).ravel() // NODE_UNIT, self.graph.nodes
        # The two ends settle most cases without a sort.
        if any(nodes[number].operation != "constant" for number in (*numbers[:1], *numbers[-1:])):
            return False
        return all(nodes[number].operation == "constant" for number in np.unique(numbers))
