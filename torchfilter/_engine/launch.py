"""What a kernel asks of a target, and what is checked before native code is handed any address."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .compiler.program import Port
from .torch_internals import is_lazy


class Call(NamedTuple):
    """The sizes of a launch. A `shared` tensor has a single row that serves every sequence.

    Of a `summed` output only the total over the batch is wanted, and its shape has no batch axis.
    """

    batch: int
    steps: int
    shared_inputs: tuple[bool, ...]
    output_shapes: Sequence[Sequence[int]]
    shared_outputs: Sequence[bool] = ()
    summed_outputs: tuple[bool, ...] = ()


class Launcher(Protocol):
    def launch(self, call: Call, inputs: Sequence[Tensor]) -> tuple[list[Tensor], bool]:
        """The outputs, and whether those that are not timed are known to be finite."""


def readable(tensor: Tensor, port: Port, rows: int, steps: int, dtype: torch.dtype) -> Tensor:
    """The tensor with its values in order in its memory, which is as long as the kernel believes."""
    count = rows * port.size * (steps if port.timed else 1)
    if tensor.numel() != count or tensor.dtype is not dtype:
        raise RuntimeError("a tensor changed its shape or dtype between a filter's forward and backward passes")
    if is_lazy(tensor):
        return torch.empty(tensor.shape, dtype=dtype, device=tensor.device).copy_(tensor)
    if count and not tensor.untyped_storage().nbytes():
        raise RuntimeError("the memory of a tensor that the filter reads has been freed")
    tensor = tensor.contiguous()
    if count and (tensor.storage_offset() + count) * dtype.itemsize > tensor.untyped_storage().nbytes():
        raise RuntimeError("the memory of a tensor that the filter reads has been shrunk")
    return tensor
