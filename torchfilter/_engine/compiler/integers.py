"""A kernel holds integers as floats. Bounds on their sizes show that it computes them exactly."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from ..errors import Unfusable

# The largest that a kernel takes as an input. The product of two is still exact in float32.
LARGEST_INPUT = 2**11
# The bound of one that was made from a float: it is exact, but arithmetic on it may not be.
UNKNOWN = math.inf

# From the bounds of the operands to that of the result. These only choose among values, or make them smaller.
_CHOICES: dict[str, Callable[[Sequence[float]], float]] = {
    **dict.fromkeys(("_to_copy", "copy", "fill", "where", "masked_fill", "neg", "abs", "maximum", "minimum"), max),
    **dict.fromkeys(("clamp_min", "clamp_max"), max),
    "clamp": lambda bounds: max(bounds[1:] if len(bounds) == 3 else bounds),
    "remainder": lambda bounds: bounds[1],
}
_ARITHMETIC: dict[str, Callable[[Sequence[float]], float]] = {
    **dict.fromkeys(("add", "sub", "rsub"), lambda bounds: sum(bounds[:2]) * math.prod(bounds[2:])),
    **dict.fromkeys(("div", "floor_divide"), sum),
    "mul": math.prod,
}


def are_small(integers: np.ndarray) -> bool:
    return not integers.size or (int(integers.min()) >= -LARGEST_INPUT and int(integers.max()) <= LARGEST_INPUT)


def bound_of(name: str, operands: Sequence[float], kind: torch.dtype, held_as: torch.dtype) -> float:
    """That of an operation's result, which is of this `kind`."""
    rule = _CHOICES.get(name) or _ARITHMETIC.get(name)
    if rule is None or kind not in (torch.int32, torch.int64):
        raise Unfusable(f"{name} with a result in {kind} is not among the fused operations")
    bound, exact = rule(operands), min(2 / torch.finfo(held_as).eps, torch.iinfo(kind).max)
    if any(exact < each < UNKNOWN for each in operands) or (name in _ARITHMETIC and not bound <= exact):
        raise Unfusable(f"the model computes integers ({name}) that may be too large for {held_as}")
    return bound
