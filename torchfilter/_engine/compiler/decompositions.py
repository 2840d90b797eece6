"""Torch operations written in simpler ones, so that they fuse unrolled and in blocks alike."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..errors import Unfusable
from .exponential import matrix_exp
from .layers import batch_norm, convolution, gru_cell, layer_norm, weight_norm
from .lookups import embedding, one_hot

_LARGEST_SOLVE = 12
# What a reduction takes for its `dim`.
Axes = int | Sequence[int] | None


def axes_of(x: Tensor | np.ndarray, dim: Axes) -> list[int]:
    return sorted(axis % max(x.ndim, 1) for axis in ([dim] if isinstance(dim, int) else dim or range(x.ndim)))


def _mean(x: Tensor, dim: Axes = None, keepdim: bool = False, dtype: torch.dtype | None = None) -> Tensor:
    total = x.sum(axes_of(x, dim), keepdim, dtype=dtype)
    return total / (x.numel() // total.numel())


def _variance(x: Tensor, dim: Axes = None, correction: float | None = None, keepdim: bool = False) -> Tensor:
    total = (x - _mean(x, dim, True)).square().sum(axes_of(x, dim), keepdim)
    return total / (x.numel() // total.numel() - (1 if correction is None else correction))


def _largest(x: Tensor, dim: Axes) -> Tensor:
    """With no gradient, by halving."""
    x = x.detach()
    for axis in axes_of(x, dim) if x.ndim else ():
        while (size := x.shape[axis]) > 1:
            x = torch.maximum(x.narrow(axis, 0, (size + 1) // 2), x.narrow(axis, size // 2, (size + 1) // 2))
    return x


def _amax(x: Tensor, dim: Axes = (), keepdim: bool = False) -> Tensor:
    best, axes = _largest(x, dim), axes_of(x, dim)
    ties = x == best
    # This term is 0, and shares the gradient evenly among ties.
    slope = torch.where(ties, x - best, 0.0).sum(axes, True) / ties.to(x.dtype).sum(axes, True)
    return (best + torch.where(best.abs() < math.inf, slope, 0.0)).sum(axes, keepdim)


def _norm(x: Tensor, ord: float = 2, dim: Axes = None, keepdim: bool = False, dtype: object = None) -> Tensor:
    if ord == 2:
        # The gradient at 0 is 0.
        total = (x * x).sum(axes_of(x, dim), keepdim)
        return torch.where(total == 0, 0.0, torch.where(total == 0, 1.0, total).sqrt())
    if ord not in (1, math.inf):
        raise Unfusable(f"the norm of order {ord} is not among the fused operations")
    return x.abs().sum(axes_of(x, dim), keepdim) if ord == 1 else _amax(x.abs(), dim, keepdim)


def _softmax(x: Tensor, dim: int, half_to_float: bool = False) -> Tensor:
    powers = (x - _largest(x, dim)).exp()
    return powers / powers.sum(dim, True)


def _safe_softmax(x: Tensor, dim: int, dtype: torch.dtype | None = None) -> Tensor:
    """Attention's, in which a row that is masked throughout gives zeros."""
    is_masked = _largest(x, dim) == -math.inf
    return _softmax(x.masked_fill(is_masked, 0.0), dim).masked_fill(is_masked, 0.0)


def _logsumexp(x: Tensor, dim: int | list[int], keepdim: bool = False) -> Tensor:
    top = _largest(x, dim)
    top = torch.where(top.abs() < math.inf, top, 0.0)
    return ((x - top).exp().sum(dim, True).log() + top).sum(dim, keepdim)


def _pad(x: Tensor, pad: list[int], value: float = 0.0) -> Tensor:
    if min(pad) < 0:
        raise Unfusable("negative padding is not among the fused operations")
    for back, widths in enumerate(zip(pad[::2], pad[1::2]), 1):
        before, after = (x.new_full((*x.shape[:-back], n, *x.shape[x.ndim - back + 1 :]), value) for n in widths)
        x = torch.cat([before, x, after], -back)
    return x


def _log_sigmoid(x: Tensor) -> Tensor:
    # The usual threshold would be seen in float64.
    return -torch.nn.functional.softplus(-x, threshold=40)


def _cross_entropy_with_logits(
    x: Tensor, target: Tensor, weight: Tensor | None = None, pos_weight: Tensor | None = None, reduction: int = 1
) -> Tensor:
    loss = (1 - target) * x - _log_sigmoid(x) * (1 if pos_weight is None else (pos_weight - 1) * target + 1)
    loss = loss if weight is None else loss * weight
    return loss if reduction == 0 else loss.mean() if reduction == 1 else loss.sum()


# By the name and with the arguments of an `aten` operation.
DECOMPOSED: dict[str, Callable[..., Tensor | tuple[Tensor, Tensor]]] = {
    "mean": _mean,
    "var": _variance,
    "std": lambda *arguments, **options: _variance(*arguments, **options).sqrt(),
    "amax": _amax,
    "amin": lambda x, dim=(), keepdim=False: -_amax(-x, dim, keepdim),
    "linalg_vector_norm": _norm,
    "_softmax": _softmax,
    "_safe_softmax": _safe_softmax,
    "_log_softmax": lambda x, dim, half_to_float: x - _logsumexp(x, dim, True),
    "logsumexp": _logsumexp,
    "constant_pad_nd": _pad,
    "log_sigmoid_forward": lambda x: (_log_sigmoid(x), torch.zeros_like(x)),
    "binary_cross_entropy_with_logits": _cross_entropy_with_logits,
    "convolution": convolution,
    "embedding": embedding,
    "_weight_norm_interface": weight_norm,
    "vdot": torch.dot,
    "linalg_matrix_exp": matrix_exp,
}


def _solve(A: Tensor, B: Tensor, *, left: bool = True) -> Tensor:
    """Gauss-Jordan elimination with partial pivoting, in which rows are swapped by selection."""
    if not left:
        return _solve(A.mT, B.mT).mT
    if B.ndim == 1 or B.shape == A.shape[:-1]:
        return _solve(A, B.unsqueeze(-1)).squeeze(-1)
    size = A.shape[-1]
    if size > _LARGEST_SOLVE:
        raise Unfusable(f"the model solves a system of more than {_LARGEST_SOLVE} equations")
    leading = torch.broadcast_tensors(A[..., 0, 0], B[..., 0, 0])[0].shape
    rows = list(torch.cat([A.expand(*leading, size, size), B.expand(*leading, *B.shape[-2:])], -1).unbind(-2))
    for index in range(size):
        for other in range(index + 1, size):
            larger, pair = rows[other][..., :1].abs() > rows[index][..., :1].abs(), (rows[other], rows[index])
            rows[index], rows[other] = torch.where(larger, *pair), torch.where(larger, *pair[::-1])
        pivot = rows[index][..., 1:] / rows[index][..., :1]
        rows = [pivot if place == index else row[..., 1:] - row[..., :1] * pivot for place, row in enumerate(rows)]
    return torch.stack(rows, -2)


def _inverse(A: Tensor) -> Tensor:
    return _solve(A, torch.eye(A.shape[-1], dtype=A.dtype, device=A.device).expand_as(A))


# By the public function, because their `aten` operations have several results, or raise on an example of zeros.
REWRITTEN: dict[object, Callable[..., Tensor]] = {
    torch.nn.functional.layer_norm: layer_norm,
    torch.layer_norm: layer_norm,
    torch.gru_cell: gru_cell,
    torch.nn.functional.batch_norm: batch_norm,
    torch.nn.functional.one_hot: one_hot,
    torch.linalg.solve: _solve,
    **dict.fromkeys((torch.linalg.inv, torch.inverse, Tensor.inverse), _inverse),
}
