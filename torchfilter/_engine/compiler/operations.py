"""Torch operations in terms of scalar nodes. To fuse a new one, add it to a table here.

Names are those of `torch.ops.aten`, and a function takes that operation's arguments, with object arrays of nodes in
place of tensors. In-place forms come for free.
"""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from ..errors import Unfusable
from .decompositions import DECOMPOSED, Axes, axes_of
from .derivatives import sign, truncate
from .graph import LIBRARY_FUNCTIONS, Node, NodeOrNumber
from .special import lgamma, xlogy

Array = np.ndarray

# These only rearrange entries, so torch itself runs them, on tensors of node numbers.
VIEWS = {
    *("alias", "view", "_unsafe_view", "_reshape_alias", "expand", "permute", "t", "transpose", "squeeze", "unsqueeze"),
    *("select", "slice", "split", "split_with_sizes", "unsafe_split", "unbind", "diagonal", "unfold"),
}
MOVES = {
    *("clone", "cat", "stack", "repeat", "flip", "roll", "tril", "triu", "diag_embed", "block_diag"),
    *("reflection_pad1d", "replication_pad1d"),
}
# The same, with indices as the argument at this position.
INDEXING = {"index": 1, "index_put": 1, "index_select": 2, "gather": 2}
# These do not read their tensor's values.
FACTORIES = {
    *("zeros_like", "ones_like", "full_like", "empty_like"),
    *("new_zeros", "new_ones", "new_full", "new_empty", "lift_fresh", "lift_fresh_copy"),
}


def _maximum(a: Node, b: Node) -> Node:
    # The average shares the gradient at a tie, and passes a NaN on.
    return (a < b).select(b, (a > b).select(a, a * 0.5 + b * 0.5))


def _minimum(a: Node, b: Node) -> Node:
    return -_maximum(-a, -b)


def _clamp(x: Node, min: Node | None = None, max: Node | None = None) -> Node:
    x = x if min is None else (x < min).select(min, x)
    return x if max is None else (x > max).select(max, x)


def _power(base: Node, exponent: Node) -> Node:
    if exponent.operation != "constant" or abs(exponent.value) not in (0, 0.5, 1, 2, 3, 4):
        return base.apply("pow", exponent)
    size = abs(exponent.value)
    power = base.apply("sqrt") if size == 0.5 else reduce(Node.__mul__, [base] * int(size), base.graph.one)
    return 1 / power if exponent.value < 0 else power


def _remainder(a: Node, b: Node) -> Node:
    rest = a.apply("fmod", b)
    return (rest * sign(b) < 0).select(rest + b, rest)


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode == "floor":
        return ((a - _remainder(a, b)) / b).apply("round")
    return truncate(a / b) if rounding_mode else a / b


def _sigmoid(x: Node) -> Node:
    decay = (x < 0).select(x, -x).apply("exp")
    return (x < 0).select(decay, 1.0) / (1 + decay)


def _softplus(x: Node, beta: NodeOrNumber = 1.0, threshold: NodeOrNumber = 20.0) -> Node:
    linear = x * beta > threshold
    return linear.select(x, linear.select(0.0, x * beta).apply("exp").apply("log1p") / beta)


def _elu(x: Node, alpha: NodeOrNumber = 1.0, scale: NodeOrNumber = 1.0, input_scale: NodeOrNumber = 1.0) -> Node:
    return (x > 0).select(x, ((x > 0).select(0.0, x) * input_scale).apply("expm1") * alpha) * scale


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)).apply("tanh"))
    return 0.5 * x * (1 + (x * math.sqrt(0.5)).apply("erf"))


def _hardtanh(x: Node, min_val: NodeOrNumber = -1.0, max_val: NodeOrNumber = 1.0) -> Node:
    return (x <= min_val).select(min_val, (-x <= -max_val).select(max_val, x))


def _hypot(a: Node, b: Node) -> Node:
    largest = _maximum(a.apply("abs"), b.apply("abs")).apply("detach")
    scale = (largest > 0).select(largest, 1.0)
    a, b = a / scale, b / scale
    return (a * a + b * b).apply("sqrt") * scale


def _sinc(x: Node) -> Node:
    angle = x * math.pi
    small = angle.apply("abs") < 0.1
    squared, safe = small.select(angle * angle, 0.0), small.select(1.0, angle)
    series = 1 - squared * (1 / 6 - squared * (1 / 120 - squared * (1 / 5040 - squared * (1 / 362880))))
    return small.select(series, safe.apply("sin") / safe)


def _nan_to_num(x: Node, nan: Node | None = None, posinf: Node | None = None, neginf: Node | None = None) -> Node:
    if posinf is None or neginf is None:
        raise Unfusable("nan_to_num is fused only if it is given posinf and neginf")
    return (x.apply("abs") < math.inf).select(x, (x > 0).select(posinf, (x < 0).select(neginf, nan or 0.0)))


def _direct(operation: str) -> Callable[..., Node]:
    return lambda first, *rest: first.apply(operation, *rest)


# Functions of single nodes, applied with broadcasting.
ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{name: _direct(name) for name in (*LIBRARY_FUNCTIONS, "mul", "neg", "sqrt", "abs", "floor", "round")},
    **{name: _direct(name) for name in ("lt", "le", "eq", "ne", "detach")},
    **{f"{kind}_{name}": _direct(name) for kind in ("logical", "bitwise") for name in ("and", "or", "not")},
    "gt": lambda a, b: b < a,
    "ge": lambda a, b: b <= a,
    "add": lambda a, b, alpha=1.0: a + b * alpha,
    "sub": lambda a, b, alpha=1.0: a - b * alpha,
    "rsub": lambda a, b, alpha=1.0: b - a * alpha,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "pow": _power,
    "remainder": _remainder,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "log2": lambda x: x.apply("log") / math.log(2),
    "log10": lambda x: x.apply("log") / math.log(10),
    "hypot": _hypot,
    "sinc": _sinc,
    "lgamma": lgamma,
    "xlogy": xlogy,
    "_to_copy": lambda x, **options: x,
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "ceil": lambda x: -(-x).apply("floor"),
    "trunc": truncate,
    "sign": sign,
    "sgn": sign,
    "nan_to_num": _nan_to_num,
    "isnan": lambda x: x.apply("ne", x),
    "where": Node.select,
    "masked_fill": lambda x, mask, value: mask.select(value, x),
    "maximum": _maximum,
    "minimum": _minimum,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "addcmul": lambda x, a, b, value=1.0: x + a * b * value,
    "relu": lambda x: (x <= 0).select(0.0, x),
    "leaky_relu": lambda x, negative_slope=0.01: (x > 0).select(x, x * negative_slope),
    "hardtanh": _hardtanh,
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "softplus": _softplus,
    "elu": _elu,
    "gelu": _gelu,
    "copy": lambda target, source, non_blocking=False: source,
    "fill": lambda target, value: value,
    "zero": lambda target: target.graph.zero,
}


def _reduction(function: Callable[[list[Node]], NodeOrNumber]) -> Callable[..., Array]:
    """What applies `function` to the entries along `dim`. The caller restores any axes of 1."""

    def reduced(x: Array, dim: Axes = None, keepdim: bool = False, dtype: object = None) -> Array:
        axes = axes_of(x, dim) if x.ndim else []
        rows = np.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim)).reshape(-1, math.prod(x.shape[a] for a in axes))
        return np.array([function(list(row)) for row in rows], dtype=object)

    return reduced


def _cross(a: Array, b: Array, dim: int = -1) -> Array:
    return np.roll(a, -1, dim) * np.roll(b, 1, dim) - np.roll(a, 1, dim) * np.roll(b, -1, dim)


def _solve_triangular(a: Array, b: Array, upper: bool, left: bool = True, unitriangular: bool = False) -> Array:
    if not left:
        turned = _solve_triangular(a.swapaxes(-1, -2), b.swapaxes(-1, -2), not upper, True, unitriangular)
        return turned.swapaxes(-1, -2)
    if upper:
        return _solve_triangular(a[..., ::-1, ::-1], b[..., ::-1, :], False, True, unitriangular)[..., ::-1, :]
    rows: list[Array] = []
    for row in range(a.shape[-1]):
        rest = b[..., row, :]
        for column, solved in enumerate(rows):
            rest = rest - a[..., row, column, None] * solved
        # One division serves every column.
        rows.append(rest if unitriangular else rest * (1 / a[..., row, row, None]))
    return np.stack(np.broadcast_arrays(*rows), -2)


def _add_product(base: Array, a: Array, b: Array, beta: float = 1.0, alpha: float = 1.0) -> Array:
    return base * beta + (a @ b) * alpha


PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"}
# Functions of whole arrays.
ARRAYWISE: dict[str, Callable[..., Array | Node]] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), np.matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_product),
    "sum": _reduction(sum),
    "prod": _reduction(math.prod),
    "all": _reduction(lambda row: reduce(_direct("and"), row, row[0].graph.one)),
    "any": _reduction(lambda row: reduce(_direct("or"), row, row[0].graph.zero)),
    "cumsum": lambda x, dim, dtype=None: np.cumsum(x, dim),
    "trace": np.trace,
    "linalg_cross": _cross,
    "linalg_solve_triangular": _solve_triangular,
}

SUPPORTED = VIEWS | MOVES | FACTORIES | INDEXING.keys() | ELEMENTWISE.keys() | ARRAYWISE.keys() | DECOMPOSED.keys()
