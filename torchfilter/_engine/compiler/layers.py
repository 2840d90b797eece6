"""Layers of networks, written in simpler torch operations."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ..errors import Unfusable


def convolution(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    output_padding: Sequence[int],
    groups: int,
) -> Tensor:
    """As one product of the windows with the weights, for each group."""
    if transposed or x.ndim != 3:
        raise Unfusable("of the convolutions, only conv1d is among the fused operations")
    (step,), (margin,), (gap,) = stride, padding, dilation
    windows = functional.pad(x, (margin, margin)).unfold(-1, gap * (weight.shape[-1] - 1) + 1, step)[..., ::gap]
    rows = windows.unflatten(1, (groups, -1)).permute(1, 0, 3, 2, 4).flatten(3).flatten(1, 2)
    products = rows @ weight.unflatten(0, (groups, -1)).flatten(2).mT
    result = products.unflatten(1, (len(x), -1)).permute(1, 0, 3, 2).flatten(1, 2)
    return (result if bias is None else result + bias[:, None]).contiguous()


def gru_cell(
    input: Tensor, hx: Tensor, w_ih: Tensor, w_hh: Tensor, b_ih: Tensor | None = None, b_hh: Tensor | None = None
) -> Tensor:
    """On a GPU, torch makes this one operation of its own."""
    sizes = 2 * hx.shape[-1], hx.shape[-1]
    gates, fresh = functional.linear(input, w_ih, b_ih).split(sizes, -1)
    more, recalled = functional.linear(hx, w_hh, b_hh).split(sizes, -1)
    reset, keep = (gates + more).sigmoid().chunk(2, -1)
    candidate = (fresh + reset * recalled).tanh()
    return candidate + keep * (hx - candidate)


def layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    cudnn_enable: bool = True,
) -> Tensor:
    if input.shape[-len(normalized_shape) :] != tuple(normalized_shape):
        raise RuntimeError(f"layer_norm over {normalized_shape} was given {input.shape}")
    axes = list(range(-len(normalized_shape), 0))
    centred = input - input.mean(axes, True)
    return _normalized(centred, (centred * centred).mean(axes, True) + eps, weight, bias)


def batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    if training or running_mean is None or running_var is None:
        raise Unfusable("BatchNorm is fused only in eval() mode, with running statistics")
    if input.shape[1:2] != running_mean.shape:
        raise RuntimeError(f"batch_norm of {len(running_mean)} channels was given {input.shape}")
    centred = input.transpose(1, -1) - running_mean
    return _normalized(centred, running_var + eps, weight, bias).transpose(1, -1)


def weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> tuple[Tensor, Tensor]:
    axes = [axis for axis in range(v.ndim) if axis != dim]
    norms = (v * v).sum(axes, True).sqrt() if axes else v.abs()
    return v * (g / norms), norms


def _normalized(centred: Tensor, variance: Tensor, weight: Tensor | None, bias: Tensor | None) -> Tensor:
    result = centred * torch.rsqrt(variance)
    result = result if weight is None else result * weight
    return result if bias is None else result + bias
