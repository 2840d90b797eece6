"""Expressions, shared and simplified as they are built."""

import math
import operator
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, SupportsFloat, Union

import numpy as np

from ..errors import TooLarge

NodeOrNumber = Union["Node", float]

COMPARISONS = {"lt": operator.lt, "le": operator.le, "eq": operator.eq, "ne": operator.ne}
LOGIC = {"and", "or", "not"}
MASKS = COMPARISONS.keys() | LOGIC
LIBRARY_FUNCTIONS: dict[str, Callable[..., SupportsFloat]] = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "fmod")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    "pow": np.power,
    "erf": math.erf,
}
_EVALUATE: dict[str, Callable[..., SupportsFloat]] = {
    **COMPARISONS,
    **LIBRARY_FUNCTIONS,
    "div": np.divide,
    "sqrt": np.sqrt,
    "abs": abs,
    "floor": np.floor,
    "round": np.rint,
    "narrow": np.float32,
    "detach": float,
    "tangent": lambda number: 0.0,
}


class Node:
    """A flat block of `size` numbers, for one sequence; in an unrolled graph, one number. A constant suits any size.

    `value` holds a constant's number or a leaf's address. A node `varies` if it can change from step to step. One with
    a `guard` matters only where that mask is true, so a kernel may skip it.
    """

    __slots__ = ("arguments", "graph", "guard", "index", "operation", "size", "value", "varies")

    def __init__(self, graph: "Graph", operation: str, arguments: tuple["Node", ...], value: Any, varies: bool):
        self.graph, self.operation, self.arguments, self.value, self.varies = graph, operation, arguments, value, varies
        self.guard = graph.guard if varies and arguments else None
        self.index, self.size = len(graph.nodes), 1

    def apply(self, operation: str, *others: NodeOrNumber) -> "Node":
        return self.graph.apply(operation, self, *others)

    def select(self, if_true: NodeOrNumber, if_false: NodeOrNumber) -> "Node":
        return self.graph.select(self, if_true, if_false)

    def __add__(self, other: NodeOrNumber) -> "Node":
        return self.graph.add(self, other)

    def __mul__(self, other: NodeOrNumber) -> "Node":
        return self.graph.mul(self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Node":
        return self.graph.neg(self)

    def __sub__(self, other: NodeOrNumber) -> "Node":
        return self.graph.sub(self, other)

    def __rsub__(self, other: NodeOrNumber) -> "Node":
        return self.graph.sub(other, self)

    def __truediv__(self, other: NodeOrNumber) -> "Node":
        return self.graph.apply("div", self, other)

    def __rtruediv__(self, other: NodeOrNumber) -> "Node":
        return self.graph.apply("div", other, self)

    def __lt__(self, other: NodeOrNumber) -> "Node":
        return self.graph.apply("lt", self, other)

    def __le__(self, other: NodeOrNumber) -> "Node":
        return self.graph.apply("le", self, other)

    def __gt__(self, other: NodeOrNumber) -> "Node":
        return self.graph.apply("lt", other, self)


class Graph:
    """Nodes in the order of their making, so arguments come before their uses. Node 0 is the number zero."""

    def __init__(self, budget: float = math.inf) -> None:
        self.nodes: list[Node] = []
        self.guard: Node | None = None
        self.budget = budget
        self._known: dict[Hashable, Node] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def constant(self, number: SupportsFloat) -> Node:
        number = float(number)
        return self.leaf("constant", number if number == number else math.nan, False)

    def leaf(self, operation: str, value: Hashable, varies: bool, size: int = 1) -> Node:
        key = operation, value
        return self._known.get(key) or self._append(key, operation, (), value, varies, size)

    def alias(self, node: Node) -> Node:
        """A new name for a node, by which to take a partial derivative."""
        return self._append(len(self.nodes), "alias", (node,), None, node.varies, node.size)

    @contextmanager
    def guarded(self, guard: Node | None) -> Iterator[None]:
        previous = self.guard
        self.set_guard(guard)
        try:
            yield
        finally:
            self.guard = previous

    def set_guard(self, guard: Node | None) -> None:
        self.guard = None if guard is None or guard.operation == "constant" else guard

    def number(self, operand: NodeOrNumber) -> Node:
        if not isinstance(operand, Node):
            return self.constant(operand)
        return self._make("select", operand, self.one, self.zero) if operand.operation in MASKS else operand

    def mask(self, operand: NodeOrNumber) -> Node:
        if isinstance(operand, Node) and operand.operation in MASKS:
            return operand
        return self.apply("ne", operand, 0.0)

    def add(self, left: NodeOrNumber, right: NodeOrNumber) -> Node:
        a, b = self.number(left), self.number(right)
        if a is self.zero or b is self.zero:
            return b if a is self.zero else a
        if a.operation == "constant" == b.operation:
            return self.constant(a.value + b.value)
        if b.operation == "neg":
            return self.sub(a, b.arguments[0])
        if a.operation == "neg":
            return self.sub(b, a.arguments[0])
        return self._make("add", a, b) if a.index < b.index else self._make("add", b, a)

    def sub(self, left: NodeOrNumber, right: NodeOrNumber) -> Node:
        a, b = self.number(left), self.number(right)
        if a is self.zero or b.operation in ("constant", "neg"):
            return self.add(a, self.neg(b))
        if b.operation == "detach" and b.arguments[0] is a:
            # `x - x.detach()` is zero but has the derivative of `x`, so only derivatives compute anything for it.
            return self._make("tangent", a)
        return self._make("sub", a, b)

    def neg(self, operand: NodeOrNumber) -> Node:
        a = self.number(operand)
        if a.operation == "constant":
            return self.constant(-a.value)
        return a.arguments[0] if a.operation == "neg" else self._make("neg", a)

    def mul(self, left: NodeOrNumber, right: NodeOrNumber) -> Node:
        a, b = self.number(left), self.number(right)
        if b.operation == "constant":
            a, b = b, a
        if a.operation == "constant":
            if a is self.zero or a is self.one:
                return a if a is self.zero else b
            if b.operation == "constant":
                return self.constant(a.value * b.value)
            if a.value < 0:
                return self.neg(self.mul(-a.value, b))
        # Signs move outward, so that opposite sigma points share their products.
        if a.operation == "neg":
            return self.neg(self.mul(a.arguments[0], b))
        if b.operation == "neg":
            return self.neg(self.mul(a, b.arguments[0]))
        return self._make("mul", a, b) if a.index < b.index else self._make("mul", b, a)

    def select(self, condition: NodeOrNumber, if_true: NodeOrNumber, if_false: NodeOrNumber) -> Node:
        mask, a, b = self.mask(condition), self.number(if_true), self.number(if_false)
        if mask.operation == "constant" or a is b:
            return b if mask is self.zero else a
        return self._make("select", mask, a, b)

    def apply(self, operation: str, *operands: NodeOrNumber) -> Node:
        if operation in ("add", "sub", "mul", "neg", "select"):
            return getattr(self, operation)(*operands)
        if operation in LOGIC:
            return self._logic(operation, *map(self.mask, operands))
        arguments = [self.number(operand) for operand in operands]
        if operation == "alias" or (operation == "div" and (arguments[0] is self.zero or arguments[1] is self.one)):
            return arguments[0]
        if all(argument.operation == "constant" for argument in arguments):
            with np.errstate(all="ignore"):
                return self.constant(_EVALUATE[operation](*(argument.value for argument in arguments)))
        return self._make(operation, *arguments)

    def _logic(self, operation: str, a: Node, b: Node | None = None) -> Node:
        if b is None:
            return self.constant(a is self.zero) if a.operation == "constant" else self._make("not", a)
        if b.operation == "constant" or (a.operation != "constant" and b.index < a.index):
            a, b = b, a
        if a.operation == "constant":
            return b if (a is self.one) == (operation == "and") else a
        return a if a is b else self._make(operation, a, b)

    def _make(self, operation: str, *arguments: Node) -> Node:
        return self.operation(operation, arguments, None, 0)

    def operation(self, name: str, arguments: tuple[Node, ...], value: Hashable, size: int) -> Node:
        """A node as it is asked for, with no simplification. A `size` of 0 stands for that of its arguments."""
        key: Hashable = (name, value, size, *arguments)
        if node := self._known.get(key):
            return node
        varies, largest = False, 1
        for argument in arguments:
            varies = varies or argument.varies
            largest = argument.size if argument.size > largest else largest
        if varies and self.guard:
            key = (key, self.guard)
            if node := self._known.get(key):
                return node
        return self._append(key, name, arguments, value, varies, size or largest)

    def _append(
        self, key: Hashable, operation: str, arguments: tuple[Node, ...], value: Hashable, varies: bool, size: int
    ) -> Node:
        if len(self.nodes) > self.budget:
            raise TooLarge(f"the model is too large: a step takes over {self.budget:,} operations")
        node = self._known[key] = Node(self, operation, arguments, value, varies)
        node.size = size
        self.nodes.append(node)
        return node
