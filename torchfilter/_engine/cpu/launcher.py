"""Choosing the form of a CPU kernel for a call, and giving it tensors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..building import building
from ..compiler.program import Program
from ..errors import MachineFault
from ..launch import Launch
from .machine import prefer_huge_pages, vector_for
from .native import NativeCode
from .scratch import KernelForm

# With a lane for each sequence, a step that reads or writes more numbers than this at once outgrows the nearest caches.
_LARGEST_PORT_IN_LANES = 700


class CpuLauncher:
    def __init__(self, program: Program, dtype: torch.dtype) -> None:
        self.program, self.dtype, self.vector = program, dtype, vector_for(dtype)
        self._ports = [(port.size, port.timed) for port in program.ports()]
        self._largest_port = max([size for size, timed in self._ports if timed], default=0)
        # A failure is remembered as its reason.
        self._codes: dict[tuple[bool, tuple[bool, ...]], NativeCode | str] = {}

    def _by_rows(self, batch: int) -> bool:
        return 2 * batch <= self.vector.lanes or self._largest_port > _LARGEST_PORT_IN_LANES

    def code_for(self, call: Launch) -> NativeCode:
        key = self.program.has_blocks and self._by_rows(call.batch), call.summed_outputs
        if key not in self._codes:
            with building():
                try:
                    self._codes[key] = self._codes.get(key) or NativeCode(self.program, KernelForm(self.vector, *key))
                except (ImportError, OSError, RuntimeError, MemoryError) as error:
                    self._codes[key] = f"the kernel could not be built or loaded: {' '.join(str(error).split())}"
        if isinstance(code := self._codes[key], str):
            raise MachineFault(code)
        return code

    def strides(self, call: Launch) -> list[int]:
        shared = call.shared_ports()
        return [0 if same else size * call.steps if timed else size for (size, timed), same in zip(self._ports, shared)]

    def launch(self, call: Launch, inputs: Sequence[Tensor]) -> tuple[list[Tensor], bool]:
        code = self.code_for(call)
        shards, summed = code.shards(call), call.summed_outputs or (False,) * len(call.output_shapes)
        outputs = []
        for shape, is_summed in zip(call.output_shapes, summed):
            output = torch.empty((shards, *shape) if is_summed else shape, dtype=self.dtype, device="cpu")
            outputs.append(output.zero_() if is_summed else prefer_huge_pages(output))
        finite = code.run(call, [*self.strides(call), *map(Tensor.data_ptr, (*inputs, *outputs))], shards)
        return [output.sum(0) if is_summed else output for output, is_summed in zip(outputs, summed)], finite
