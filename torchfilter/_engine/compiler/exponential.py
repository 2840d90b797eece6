"""The matrix exponential by scaling and squaring, with no branch on the matrix."""

import math

import torch
from torch import Tensor

# A matrix whose norm needs more squarings gives NaN.
_MOST_SQUARINGS = 32
# Taylor's series is summed this many terms at a time. So many such groups reach rounding at a norm of 1.
_GROUP, _GROUPS = 4, {torch.float32: 3, torch.float64: 5}


def matrix_exp(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] < 2:
        return matrix.exp()
    sums = matrix.detach().abs().sum(-2, True)
    needed = [(sums > 2.0**level).any(-1, True) for level in range(_MOST_SQUARINGS + 1)]
    scale = torch.ones_like(sums[..., :1])
    for level, is_needed in enumerate(needed):
        scale = torch.where(is_needed, 0.5 ** (level + 1) if level < _MOST_SQUARINGS else math.nan, scale)
    result = _series(matrix * scale)
    # The squares that are passed over come first, where they cannot overflow and spoil a derivative.
    for is_needed in reversed(needed[:-1]):
        result = torch.where(is_needed, result @ result, result)
    return result


def _series(matrix: Tensor) -> Tensor:
    """By Paterson and Stockmeyer's scheme, which takes few products."""
    powers = [torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device), matrix]
    while len(powers) <= _GROUP:
        powers.append(powers[-1] @ matrix)
    highest, total = powers.pop(), torch.zeros_like(matrix)
    for group in reversed(range(_GROUPS[matrix.dtype])):
        terms = (power * (1 / math.factorial(order)) for order, power in enumerate(powers, _GROUP * group))
        total = sum(terms, total @ highest)
    return total
