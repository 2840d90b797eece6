"""Indexing by values that depend on the data. A kernel has no such addresses: it looks at each row and keeps one."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ..errors import Unfusable

# To look at more entries than this in one step takes longer than the loop's indexing.
_MOST_ENTRIES = 2**15


def embedding(
    weight: Tensor, indices: Tensor, padding_idx: int = -1, scale_grad_by_freq: bool = False, sparse: bool = False
) -> Tensor:
    if scale_grad_by_freq or sparse:
        raise Unfusable("an embedding with sparse or scaled gradients is not among the fused operations")
    if padding_idx >= 0:
        weight = torch.where(_places(len(weight), weight)[:, None] == padding_idx, weight.detach(), weight)
    return weight.index_select(0, indices.flatten()).view(*indices.shape, -1)


def one_hot(tensor: Tensor, num_classes: int = -1) -> Tensor:
    if num_classes < 0:
        raise Unfusable("one_hot is fused only if it is given num_classes")
    _check_size(num_classes**2)
    return functional.embedding(tensor, torch.eye(num_classes, dtype=torch.int64, device=tensor.device))


def _index(table: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    given = {axis: index for axis, index in enumerate(indices) if index is not None}
    if any(index.dtype in (torch.bool, torch.uint8) for index in given.values()):
        raise Unfusable("the model indexes by a mask that depends on its data")
    axes, hits = list(given), table.new_ones(1, dtype=torch.bool)
    for axis, index in given.items():
        size = table.shape[axis]
        along = _hits(index, size) | _hits(index, size, -size)
        hits = (hits[..., None] & along[..., None, :]).flatten(-2)
    rows = table.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
    count = hits.ndim - 1
    result = _chosen(hits.view(*hits.shape[:-1], *[1] * (rows.ndim - 1), -1), rows)
    # The axes of the indices stand where those that they replace stood, if those were adjacent.
    first = axes[0] if axes[-1] - axes[0] < len(axes) else 0
    return result.movedim(list(range(count)), list(range(first, first + count))).contiguous()


def _gather(table: Tensor, dim: int, index: Tensor, sparse_grad: bool = False) -> Tensor:
    dim %= table.ndim
    table = table[tuple(slice(None if axis == dim else size) for axis, size in enumerate(index.shape))]
    return _chosen(_hits(index, table.shape[dim]), table[..., None].transpose(dim, -1)).contiguous()


def _index_select(table: Tensor, dim: int, index: Tensor) -> Tensor:
    shape = [*table.shape]
    shape[dim] = index.numel()
    return _gather(table, dim, index.view(-1, *[1] * (table.ndim - 1 - dim % table.ndim)).expand(shape))


def _places(size: int, like: Tensor, first: int = 0) -> Tensor:
    return torch.arange(first, first + size, device=like.device)


def _hits(index: Tensor, size: int, first: int = 0) -> Tensor:
    _check_size(size * index.numel())
    return index[..., None] == _places(size, index, first)


def _chosen(hits: Tensor, candidates: Tensor) -> Tensor:
    """Along the last axis; NaN where there is no hit. Unlike a product, this ignores what the other rows hold."""
    _check_size(torch.broadcast_tensors(hits, candidates)[0].numel())
    return torch.where(hits, candidates, 0.0).sum(-1) + torch.where(hits.any(-1), candidates.new_zeros(()), math.nan)


def _check_size(entries: int) -> None:
    if entries > _MOST_ENTRIES:
        raise Unfusable(f"the model looks up a table that is too large: a kernel would search {entries:,} entries")


# By the name and with the arguments of an `aten` operation, for a table of floats.
LOOKUPS: dict[str, Callable[..., Tensor]] = {"index": _index, "index_select": _index_select, "gather": _gather}
