"""Differentiation of expressions, with torch's conventions at kinks."""

import math
from collections.abc import Callable, Iterable

from . import block_derivatives
from .blocks import BLOCK_OPERATIONS, add_up, identity, tile
from .graph import MASKS, Graph, Node


def sign(x: Node) -> Node:
    return (x > 0).select(1.0, (x < 0).select(-1.0, 0.0))


def truncate(x: Node) -> Node:
    return (x < 0).select(-(-x).apply("floor"), x.apply("floor"))


def _atan2(g: Node, out: Node, y: Node, x: Node) -> tuple[Node, Node]:
    squared = x * x + y * y
    scaled = g * squared.apply("eq", 0.0).select(0.0, 1 / squared)
    return scaled * x, -(scaled * y)


def _pow(g: Node, out: Node, base: Node, exponent: Node) -> tuple[Node, Node]:
    by_base = exponent.apply("eq", 0.0).select(0.0, exponent * base.apply("pow", exponent - 1))
    flat = base.apply("eq", 0.0).apply("and", (exponent < 0).apply("not"))
    return g * by_base, g * flat.select(0.0, out * base.apply("log"))


# Each rule takes the result's cotangent, the result and the arguments, and gives each argument's share.
_SCALAR_PULL_BACK: dict[str, Callable[..., tuple[Node | None, ...]]] = {
    "add": lambda g, out, a, b: (g, g),
    "sub": lambda g, out, a, b: (g, -g),
    "mul": lambda g, out, a, b: (g * b, g * a),
    "div": lambda g, out, a, b: (g * (1 / b), -(g * (1 / b) * out)),
    "neg": lambda g, out, a: (-g,),
    "select": lambda g, out, mask, a, b: (None, mask.select(g, 0.0), mask.select(0.0, g)),
    "alias": lambda g, out, a: (g,),
    "tangent": lambda g, out, a: (g,),
    "narrow": lambda g, out, a: (g,),
    "abs": lambda g, out, a: (g * sign(a),),
    "sqrt": lambda g, out, a: (g * 0.5 * (1 / out),),
    "exp": lambda g, out, a: (g * out,),
    "expm1": lambda g, out, a: (g * (out + 1),),
    "log": lambda g, out, a: (g * (1 / a),),
    "log1p": lambda g, out, a: (g / (a + 1),),
    "sin": lambda g, out, a: (g * a.apply("cos"),),
    "cos": lambda g, out, a: (-(g * a.apply("sin")),),
    "tan": lambda g, out, a: (g * (1 + out * out),),
    "asin": lambda g, out, a: (g / (1 - a * a).apply("sqrt"),),
    "acos": lambda g, out, a: (-g / (1 - a * a).apply("sqrt"),),
    "atan": lambda g, out, a: (g / (1 + a * a),),
    "sinh": lambda g, out, a: (g * a.apply("cosh"),),
    "cosh": lambda g, out, a: (g * a.apply("sinh"),),
    "tanh": lambda g, out, a: (g * (1 - out * out),),
    "erf": lambda g, out, a: (g * (2 / math.sqrt(math.pi)) * (-(a * a)).apply("exp"),),
    "fmod": lambda g, out, a, b: (g, -(g * truncate(a / b))),
    "atan2": _atan2,
    "pow": _pow,
}
_STEPWISE = {"constant", "detach", "floor", "round", *MASKS}


def backpropagate(
    graph: Graph, seeds: Iterable[tuple[Node, Node]], stop: Callable[[Node], bool] = lambda node: False
) -> dict[Node, Node]:
    """The cotangents that `(node, cotangent)` seeds send to the leaves, and to the nodes at which to `stop`."""
    # Shares are summed under the guard that made them, so that a skipped region passes on one zero.
    shares: dict[int, dict[Node | None, Node]] = {}

    def send(node: Node, share: Node) -> None:
        if share is not graph.zero and node.operation not in _STEPWISE:
            by_guard = shares.setdefault(node.index, {})
            by_guard[graph.guard] = add_up(by_guard[graph.guard], share) if graph.guard in by_guard else share

    for node, cotangent in seeds:
        send(node, cotangent)
    arrived, outer_guard = {}, graph.guard
    for index in range(max(shares, default=0), 0, -1):
        if index not in shares:
            continue
        node = graph.nodes[index]
        graph.guard = node.guard or outer_guard
        total = sum(shares.pop(index).values(), graph.zero)
        if not node.arguments or stop(node):
            arrived[node] = total
            if not shares:
                break
            continue
        rule = _SCALAR_PULL_BACK.get(node.operation) or block_derivatives.PULL_BACK[node.operation]
        for argument, share in zip(node.arguments, rule(total, node, *node.arguments)):
            if share is not None:
                send(argument, share)
    graph.guard = outer_guard
    return arrived


def block_jacobian(graph: Graph, value: Node, variable: Node) -> Node:
    """The transposed Jacobian, in forward mode: each entry of the variable adds a row to every block on the way."""
    count = variable.size
    tangents = {variable: identity(graph, count)}
    for node in graph.nodes[variable.index + 1 : value.index + 1]:
        known = [tangents.get(argument, graph.zero) for argument in node.arguments]
        if node.operation in _STEPWISE or all(tangent is graph.zero for tangent in known):
            continue
        if node.operation in BLOCK_OPERATIONS:
            tangents[node] = block_derivatives.PUSH_FORWARD[node.operation](count, node, *known)
            continue
        slopes = _SCALAR_PULL_BACK[node.operation](graph.one, node, *node.arguments)
        terms = (tile(slope, count) * each for slope, each in zip(slopes, known) if slope and each is not graph.zero)
        tangents[node] = sum(terms, graph.zero)
    return tangents.get(value, graph.zero)
