"""Launching a kernel again on new data, for calls so small that planning them takes much of their time."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .cpu.launcher import CpuLauncher
from .launch import Launch
from .registry import Compiled
from .torch_internals import is_lazy

# A kernel may be specialised to the zeros and ones of a matrix of up to this many entries.
LARGEST_PATTERN = 900


class Repeat:
    """The first inputs of a call are replaced each time. The rest must be the very tensors that they were."""

    def __init__(self, compiled: Compiled, call: Launch, inputs: Sequence[Tensor], replaced: int) -> None:
        launcher = compiled.kernel.launcher
        assert isinstance(launcher, CpuLauncher)
        self.dtype, self.code = compiled.kernel.dtype, launcher.code_for(call)
        self.call, self.strides = call, launcher.strides(call)
        self.shared = [place for place, same in enumerate(call.shared_outputs) if same]
        blanks = [torch.empty(shape, dtype=self.dtype, device="cpu") for shape in call.output_shapes]
        # Totals come last. They show only in whether the run is finite, so one place serves them every time.
        count = len(blanks) - sum(not output.timed for output in compiled.outputs[compiled.carried :])
        self.templates, self.unread = blanks[:count], blanks[count:]
        self.unread_addresses = [*map(Tensor.data_ptr, self.unread)]
        self.shapes = [tensor.shape for tensor in inputs[:replaced]]
        # These views keep the memory alive, so that an equal address means the same tensor.
        views = [tensor.detach().numpy() for tensor in inputs[replaced:]]
        self.views, self.addresses = views, [*map(Tensor.data_ptr, inputs[replaced:])]
        self.matrices = [(view, view.tobytes()) for view in views if view.ndim == 2 and view.size <= LARGEST_PATTERN]

    def __call__(self, data: Sequence[Tensor], held: Sequence[Any]) -> list[Tensor] | None:
        """The outputs; or `None` if anything has changed or the result is not finite, which takes the full call."""
        dtype = self.dtype
        for tensor, shape in zip(data, self.shapes):
            plain = type(tensor) is Tensor and tensor.dtype is dtype and tensor.is_cpu and tensor.is_contiguous()
            if not plain or tensor.shape != shape or is_lazy(tensor):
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
        address = Tensor.data_ptr
        addresses = [*map(address, data), *self.addresses, *map(address, outputs), *self.unread_addresses]
        # Memory that has been freed has the address 0.
        if not (all(addresses) and self.code.run(self.call, self.strides + addresses)):
            return None
        for place in self.shared:
            outputs[place] = outputs[place].expand(self.call.batch, *outputs[place].shape[1:])
        return outputs
