"""Launching a kernel again on new data, for calls so small that planning them costs more than running them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .kernel import Call
from .registry import Compiled


class Repeat:
    """The first inputs of a call are replaced each time. The rest must be the very tensors that they were."""

    def __init__(self, compiled: Compiled, call: Call, inputs: Sequence[Tensor], replaced: int) -> None:
        self.kernel, self.header = compiled.kernel, compiled.kernel.header(call)
        self.threads = self.kernel.threads(call)
        self.names = [name for name, _, _ in compiled.outputs]
        self.templates = [torch.empty(shape, dtype=self.kernel.dtype, device="cpu") for shape in call.output_shapes]
        self.shapes = [tensor.shape for tensor in inputs[:replaced]]
        # These views keep the memory alive, so that an equal address means the same tensor.
        views = [tensor.detach().numpy() for tensor in inputs[replaced:]]
        self.views, self.addresses = views, [*map(Tensor.data_ptr, inputs[replaced:])]
        # The kernel may be specialised to the zeros and ones of a matrix.
        self.matrices = [(view, view.tobytes()) for view in views if view.ndim == 2]

    def __call__(self, data: Sequence[Tensor], held: Sequence[Any]) -> list[Tensor] | None:
        """The outputs; or `None` if anything has changed or the result is not finite, which takes the full call."""
        dtype = self.kernel.dtype
        for tensor, shape in zip(data, self.shapes):
            plain = type(tensor) is Tensor and tensor.dtype is dtype and tensor.is_cpu and tensor.is_contiguous()
            if not plain or tensor.shape != shape:
                return None
        try:
            if [*map(Tensor.data_ptr, held)] != self.addresses:
                return None
        except TypeError:
            return None  # One of them is no longer a tensor.
        for view, content in self.matrices:
            if view.tobytes() != content:
                return None
        outputs = [*map(torch.empty_like, self.templates)]
        addresses = [*map(Tensor.data_ptr, data), *self.addresses, *map(Tensor.data_ptr, outputs)]
        return outputs if self.kernel.run(self.header, addresses, self.threads) else None
