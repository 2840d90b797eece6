"""Tracing one step of one sequence into a program.

Each real tensor has a shadow: an integer tensor of the same layout that holds node numbers. Torch runs views on the
shadows too, so they alias exactly as the real tensors do, and writes in place need no further thought.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from .._recurrence import Recurrence, Tensors
from .derivatives import backpropagate
from .errors import Unfusable
from .graph import Graph, Node
from .operations import ARRAYWISE, ELEMENTWISE, FACTORIES, INDEXING, MOVES, VIEWS
from .program import Port, Program, carry_leaf, freeze, input_leaves, merge_carry
from .watching import Watcher, classify


class Source(NamedTuple):
    """A tensor that the kernel reads. `pattern` has a character for each entry: `0`, `1`, or `?` for any number."""

    example: Tensor
    timed: bool
    pattern: str | None


class Trace(NamedTuple):
    """A program, with the name and shape of each output."""

    program: Program
    outputs: list[tuple[str, Sequence[int]]]


def trace(recurrence: Recurrence, examples: Tensors, sources: list[Source], dtype: torch.dtype, budget: int) -> Trace:
    """`examples` are the recurrence's `[1, 1, ...]` inputs; `sources` are those and the tensors that it captures."""
    # Products of k × k matrices take k³ operations each, so a large one is refused without tracing anything.
    largest = max(min(source.example.shape[-2:]) for source in sources[: len(examples)])
    if 8 * largest**3 > budget:
        raise Unfusable(f"the model is too large: it has a matrix of at least {largest} × {largest}")
    lowering = _Lowering(dtype, budget)
    graph = lowering.graph
    ports = [Port(source.example.numel(), source.timed) for source in sources]
    for index, (source, port) in enumerate(zip(sources, ports)):
        leaves = input_leaves(graph, index, port)
        if source.pattern:
            leaves = [{"0": graph.zero, "1": graph.one}.get(kind, leaf) for kind, leaf in zip(source.pattern, leaves)]
        lowering.bind(source.example, leaves)

    def flat(tensors: Tensors) -> list[Node]:
        return [graph.number(node) for tensor in tensors.values() for node in lowering.nodes(tensor).flat]

    first, prepared = lowering.watch(lambda: recurrence.prepare(examples, 1))
    starts, carry, entries = flat(first), {}, 0
    for name, tensor in first.items():
        carry[name] = tensor.detach().clone()
        lowering.bind(carry[name], [carry_leaf(graph, entries + entry) for entry in range(tensor.numel())])
        entries += tensor.numel()

    def step() -> tuple[Tensors, Tensors]:
        updated, outputs = recurrence.step(carry, {name: tensor[:, 0] for name, tensor in prepared.items()})
        return updated, recurrence.finish({name: tensor[:, None] for name, tensor in outputs.items()}, prepared)

    updated, outputs = lowering.watch(step)
    results = [(name, tensor[0], tensor, False) for name, tensor in carry.items()]
    results += [(name, tensor[0, 0], tensor, True) for name, tensor in outputs.items()]
    nodes = [(flat({name: tensor}), timed) for name, _, tensor, timed in results]
    program = freeze(ports, nodes, starts, flat({name: updated[name] for name in carry}), recurrence.reverse)
    return Trace(merge_carry(program), [(name, list(item.shape)) for name, item, _, _ in results])


class _Lowering(Watcher):
    def __init__(self, dtype: torch.dtype, budget: int) -> None:
        super().__init__()
        self.dtype = dtype
        self.graph = Graph(budget)
        self._shadows: dict[int, tuple[Tensor, Tensor]] = {}
        self._paused = False

    def bind(self, tensor: Tensor, nodes: Any) -> None:
        self._bind_numbers(tensor, self._numbers(nodes).reshape(tensor.shape))

    def nodes(self, tensor: Tensor) -> np.ndarray:
        known = self.graph.nodes
        nodes = [known[number] for number in self._shadow(tensor).reshape(-1).tolist()]
        return np.array(nodes, dtype=object).reshape(tensor.shape)

    def jacobian(self, function: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
        graph = self.graph
        with self._pause():
            variables = [graph.alias(graph.number(node)) for node in self.nodes(point).flat]
            point = point.clone()
            self.bind(point, variables)
        value = function(point)
        with self._pause():
            entries = []
            for node in self.nodes(value).flat:
                row = backpropagate(graph, [(node, graph.one)], stop=lambda node: node.index <= variables[-1].index)
                entries += [row.get(variable, graph.zero) for variable in variables]
            matrix = value.new_zeros(*value.shape, len(variables))
            self.bind(matrix, entries)
        return value, matrix

    def only_if(self, condition: Tensor) -> AbstractContextManager[None]:
        with self._pause():
            return self.graph.guarded(self.nodes(condition).item())

    @contextmanager
    def _pause(self) -> Iterator[None]:
        self._paused = True
        try:
            yield
        finally:
            self._paused = False

    def handle(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if self._paused:
            return func(*args, **kwargs)
        name, in_place = classify(func)
        if name in VIEWS:
            if any(isinstance(argument, torch.dtype) for argument in args):
                raise Unfusable("the model reinterprets a tensor's bits")
            shadows = func(self._shadow(args[0]), *args[1:], **kwargs)
            result = func(*args, **kwargs)
            for tensor, shadow in zip(tree_leaves(result), tree_leaves(shadows)):
                self._shadows[id(tensor)] = tensor, shadow
            return result
        if name in MOVES or name in INDEXING:
            numbers = self._rearrange(func, INDEXING.get(name), args, kwargs)
            result = func(*args, **kwargs)
        else:
            tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
            constant = name in FACTORIES or all(map(self._is_constant, tensors))
            result = func(*args, **kwargs)
            if "empty" in name:
                result.zero_()
            numbers = self._numbers(result.tolist() if constant else self._compute(name, args, kwargs, result))
            numbers = numbers.reshape(result.shape)
        if in_place:
            self._shadow(result).copy_(numbers)
        else:
            self._bind_numbers(result, numbers)
        return result

    def _rearrange(self, func: Any, index_position: int | None, args: Any, kwargs: Any) -> Tensor:
        shadows = list(args)
        for position, argument in enumerate(args):
            if position != index_position:
                shadows[position] = tree_map_only(Tensor, self._shadow, argument)
            elif not all(self._is_constant(index) for index in tree_leaves(argument) if index is not None):
                raise Unfusable("the model indexes by values that depend on its data")
        if "index_put" in func.__name__ and (kwargs.get("accumulate") or any(args[3:4])):
            raise Unfusable("index_put with accumulate is not among the fused operations")
        return func(*shadows, **kwargs)

    def _compute(self, name: str, args: Any, kwargs: Any, result: Tensor) -> np.ndarray:
        graph = self.graph
        if name in ELEMENTWISE:

            def lift(argument: Any) -> Any:
                if isinstance(argument, Tensor):
                    return self.nodes(argument)
                return graph.constant(argument) if isinstance(argument, int | float) else argument

            arrays, options = tree_map(lift, (args, kwargs))
            function = np.frompyfunc(lambda *entries: ELEMENTWISE[name](*entries, **options), len(arrays), 1)
            nodes = np.broadcast_to(function(*arrays), result.shape)
        else:
            arrays, options = tree_map_only(Tensor, self.nodes, (args, kwargs))
            nodes = ARRAYWISE[name](*arrays, **options)
        if result.dtype == torch.bool:
            return np.frompyfunc(graph.mask, 1, 1)(nodes)
        if result.dtype == torch.float32 != self.dtype:
            return np.frompyfunc(lambda node: graph.apply("narrow", node), 1, 1)(nodes)
        if result.dtype != self.dtype and name != "detach":
            raise Unfusable(f"the model computes in {result.dtype} during a {self.dtype} call")
        return np.frompyfunc(graph.number, 1, 1)(nodes)

    def _numbers(self, nodes: Any) -> Tensor:
        entries = np.asarray(nodes, dtype=object).flat
        numbers = [(node if isinstance(node, Node) else self.graph.constant(node)).index for node in entries]
        return torch.tensor(numbers, dtype=torch.int64, device="cpu")

    def _bind_numbers(self, tensor: Tensor, numbers: Tensor) -> None:
        self._shadows[id(tensor)] = tensor, torch.empty_like(tensor, dtype=torch.int64).copy_(numbers)

    def _shadow(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._shadows:
            if tensor.is_floating_point():
                raise Unfusable("the model reads a different tensor each time that it runs")
            self.bind(tensor, tensor.tolist())
        return self._shadows[id(tensor)][1]

    def _is_constant(self, tensor: Tensor) -> bool:
        return all(node.operation == "constant" for node in self.nodes(tensor).flat)
