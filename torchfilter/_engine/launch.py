"""What a kernel asks of a target, and what is checked before native code is handed any address."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .torch_internals import is_lazy


class Launch(NamedTuple):
    """The sizes of a launch. A `shared` tensor has a single row that serves every sequence.

    Of a `summed` output only the total over the batch is wanted, and its shape has no batch axis.
    """

    batch: int
    steps: int
    shared_inputs: tuple[bool, ...]
    output_shapes: Sequence[Sequence[int]]
    shared_outputs: Sequence[bool] = ()
    summed_outputs: tuple[bool, ...] = ()

    def shared_ports(self) -> tuple[bool, ...]:
        return *self.shared_inputs, *(self.shared_outputs or (False,) * len(self.output_shapes))


class Launcher(Protocol):
    def launch(self, call: Launch, inputs: Sequence[Tensor]) -> tuple[list[Tensor], bool]:
        """The outputs, and whether those that are not timed are known to be finite."""


def readable(tensor: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """The tensor with its values in order in its memory, which is as long as the kernel believes."""
    if tensor.numel() != count or tensor.dtype is not dtype:
        raise RuntimeError("a tensor changed its shape or dtype between a filter's forward and backward passes")
    if is_lazy(tensor):
        return torch.empty(tensor.shape, dtype=dtype, device=tensor.device).copy_(tensor)
    held = tensor.untyped_storage().nbytes() // dtype.itemsize - tensor.storage_offset()
    is_contiguous = tensor.is_contiguous()
    if count and held < (count if is_contiguous else 1):
        raise RuntimeError("the memory of a tensor that the filter reads has been freed")
    return tensor if is_contiguous else tensor.contiguous()
