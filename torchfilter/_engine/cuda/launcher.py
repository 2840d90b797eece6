"""Compiling a program for a GPU, and queueing it on torch's current stream. Nothing here waits for the device."""

import math
from array import array
from collections.abc import Sequence
from types import ModuleType

import torch
from torch import Tensor

from ..building import building, report_progress
from ..cache import cached
from ..compiler.program import Program, merge_carry
from ..errors import Unfusable
from ..launch import Launch
from . import runtime
from .source import THREADS_IN_A_BLOCK, cuda_source

# A kernel's arguments may take 4 KB, and each tensor takes three integers of 8 bytes.
_MOST_TENSORS = 170


class CudaLauncher:
    def __init__(self, program: Program, dtype: torch.dtype) -> None:
        if len(program.ports()) > _MOST_TENSORS:
            raise Unfusable(f"the model reads more than {_MOST_TENSORS} tensors, which a CUDA kernel cannot be given")
        self.program, self.dtype = program, dtype
        self._functions: dict[int, object] = {}

    def source(self) -> str:
        return cuda_source(merge_carry(self.program, values_only=True), self.dtype == torch.float64)

    def _function(self, driver: ModuleType, ordinal: int) -> object:
        if ordinal not in self._functions:
            with building():
                source, architecture = self.source(), runtime.architecture_of(ordinal)
                version = runtime.checked(runtime.bindings("nvrtc").nvrtcVersion)
                report_progress(len(self.program.instructions))
                key = f"{architecture} {version} {source}"
                code = cached(key, lambda: runtime.compile_source(source, architecture)[0])
                # The module is never unloaded: a queued launch or a captured graph may outlive this object.
                module = runtime.checked(driver.cuModuleLoadData, code)
                self._functions[ordinal] = runtime.checked(driver.cuModuleGetFunction, module, b"run")
        return self._functions[ordinal]

    def launch(self, call: Launch, inputs: Sequence[Tensor]) -> tuple[list[Tensor], bool]:
        device, batch, shared = inputs[0].device, call.batch, call.shared_ports()
        rows = [1 if same else batch for same in shared]
        # Torch's allocator reuses memory in the order of the stream, so these copies outlive the launch.
        tensors = [x.reshape(count, x.numel() // max(count, 1)).T.contiguous() for x, count in zip(inputs, rows)]
        for shape, count in zip(call.output_shapes, rows[len(inputs) :]):
            tensors.append(torch.empty(math.prod(shape) // max(count, 1), count, dtype=self.dtype, device=device))
        ports = [n for x, same, count in zip(tensors, shared, rows) for n in (x.data_ptr(), not same, count)]
        arguments = array("Q", [batch, call.steps, *ports])
        pointers = array("Q", [arguments.buffer_info()[0]])
        if batch:
            with runtime.on_device(device.index) as driver:
                grid, block = (-(-batch // THREADS_IN_A_BLOCK), 1, 1), (THREADS_IN_A_BLOCK, 1, 1)
                function, stream = self._function(driver, device.index), runtime.current_stream(device)
                runtime.checked(driver.cuLaunchKernel, function, *grid, *block, 0, stream, pointers.buffer_info()[0], 0)
        outputs = [x.new_empty(shape) for x, shape in zip(tensors[len(inputs) :], call.output_shapes)]
        for output, columns in zip(outputs, tensors[len(inputs) :]):
            output.view(columns.T.shape).copy_(columns.T)
        return outputs, False
