"""Launching a kernel again on new data, without planning the call anew."""

from collections.abc import Callable, Iterable, Sequence
from operator import is_
from typing import Any

import torch
from torch import Tensor

from .cpu.launcher import CpuLauncher
from .cpu.machine import LEAST_HUGE_PAGE_BYTES, prefer_huge_pages
from .kernel import needs_gradient
from .launch import Launch
from .registry import Compiled
from .torch_internals import is_lazy

# Runs the user's code, and gives the tensors that the model now holds; or `None`, if that code acts differently.
Recheck = Callable[[], list[Tensor] | None]


class Repeat:
    """The first inputs of a call are replaced each time. The rest must be the very tensors that they were."""

    def __init__(
        self,
        compiled: Compiled,
        call: Launch,
        inputs: Sequence[Tensor],
        recheck: Callable[[], Recheck] | None,
        patterns: Sequence[str | None],
        replaced: int,
    ) -> None:
        launcher = compiled.kernel.launcher
        assert isinstance(launcher, CpuLauncher)
        self.dtype, self.code, self.recheck = compiled.kernel.dtype, launcher.code_for(call), recheck and recheck()
        self.call, self.strides = call, launcher.strides(call)
        self.shared = [place for place, same in enumerate(call.shared_outputs) if same]
        blanks = [torch.empty(shape, dtype=self.dtype, device="cpu") for shape in call.output_shapes]
        # Totals come last. They show only in whether the run is finite, so one place serves them every time.
        count = len(blanks) - sum(not output.timed for output in compiled.outputs[compiled.carried :])
        self.unread, self.unread_addresses = blanks[count:], [*map(Tensor.data_ptr, blanks[count:])]
        # A blank is the quickest way to another, but a large one is not worth keeping.
        is_large = max(blank.nbytes for blank in blanks) >= LEAST_HUGE_PAGE_BYTES
        self.blanks: Sequence[Any] = call.output_shapes[:count] if is_large else blanks[:count]
        self.fresh: Callable[[Any], Tensor] = self._large if is_large else torch.empty_like
        self.shapes, self.held = [tensor.shape for tensor in inputs[:replaced]], inputs[replaced:]
        # These views keep the memory alive, so that an equal address means the same tensor.
        self.views = [tensor.detach().numpy() for tensor in self.held]
        self.addresses = [*map(Tensor.data_ptr, self.held)]
        # The kernel relies on the zeros and ones of these.
        self.matrices = [(x, x.tobytes()) for x, pattern in zip(self.views, patterns[replaced:]) if pattern]

    def _large(self, shape: Sequence[int]) -> Tensor:
        return prefer_huge_pages(torch.empty(shape, dtype=self.dtype, device="cpu"))

    def __call__(self, data: Sequence[Tensor], matrices: list[Any], own: Iterable[Any]) -> list[Tensor] | None:
        """The outputs; or `None` if anything has changed or the result is not finite, which takes the full call.

        `own` are the tensors of the library's modules, which are all that a model without the user's code holds.
        """
        dtype = self.dtype
        for tensor, shape in zip(data, self.shapes):
            plain = type(tensor) is Tensor and tensor.dtype is dtype and tensor.is_cpu and tensor.is_contiguous()
            if not plain or tensor.shape != shape or is_lazy(tensor):
                return None
        if self.recheck:
            if needs_gradient((*data, *self.held)) or (found := self.recheck()) is None:
                return None
            own = found
        held = [*matrices, *own]
        if not (len(held) == len(self.held) and all(map(is_, held, self.held))):
            return None
        if [*map(Tensor.data_ptr, held)] != self.addresses:
            return None
        if not all(map(Tensor.is_contiguous, held)) or needs_gradient((*data, *held)):
            return None
        for view, content in self.matrices:
            if view.tobytes() != content:
                return None
        outputs = [*map(self.fresh, self.blanks)]
        address = Tensor.data_ptr
        addresses = [*map(address, data), *self.addresses, *map(address, outputs), *self.unread_addresses]
        # Memory that has been freed has the address 0.
        if not (all(addresses) and self.code.run(self.call, self.strides + addresses)):
            return None
        for place in self.shared:
            outputs[place] = outputs[place].expand(self.call.batch, *outputs[place].shape[1:])
        return outputs
