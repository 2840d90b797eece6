"""A program as a differentiable function of tensors."""

from array import array
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .adjoint import adjoint
from .loop_ir import NOT_FINITE_FLAG
from .machine import prefer_huge_pages, vector_for
from .native import NativeCode
from .program import Program

# Below this many vector operations, waking a second thread costs more than it saves.
_LEAST_PARALLEL_WORK = 200_000


class Call(NamedTuple):
    """The sizes of a launch. Tensors are contiguous; a `shared` one has a single row that serves every sequence."""

    batch: int
    steps: int
    shared_inputs: tuple[bool, ...]
    output_shapes: Sequence[Sequence[int]]
    shared_outputs: Sequence[bool] = ()


class Kernel:
    """Compiles on first use, as do the variants that save a history or run backwards."""

    def __init__(self, program: Program, dtype: torch.dtype) -> None:
        self.program, self.dtype, self.vector = program, dtype, vector_for(dtype)
        self._sizes = [*program.inputs, *((len(output.nodes), output.timed) for output in program.outputs)]
        self._variants: dict[Any, Kernel] = {}

    def __call__(self, call: Call, inputs: Sequence[Tensor]) -> tuple[Sequence[Tensor], bool]:
        """The outputs, and whether those that are not timed are finite."""
        if not needs_gradient(inputs):
            return self.launch(call, inputs)
        *outputs, _, _, finite = _Differentiable.apply(self.with_history(), call, *inputs)
        return outputs, finite

    @cached_property
    def code(self) -> NativeCode:
        return NativeCode(self.program, self.vector)

    def launch(self, call: Call, inputs: Sequence[Tensor]) -> tuple[list[Tensor], bool]:
        outputs = [
            prefer_huge_pages(torch.empty(shape, dtype=self.dtype, device="cpu")) for shape in call.output_shapes
        ]
        return outputs, self.run(self.header(call), [*map(Tensor.data_ptr, (*inputs, *outputs))], self.threads(call))

    def header(self, call: Call) -> list[int]:
        """The arguments of the native function, all but the addresses."""
        shared = (*call.shared_inputs, *(call.shared_outputs or (False,) * len(call.output_shapes)))
        strides = [
            0 if same else size * call.steps if timed else size for (size, timed), same in zip(self._sizes, shared)
        ]
        return [0, 0, call.batch, call.steps, *strides]

    def threads(self, call: Call) -> int:
        blocks = -(-call.batch // self.vector.lanes)
        worth_it = blocks > 1 and blocks * call.steps * len(self.program.instructions) > _LEAST_PARALLEL_WORK
        return torch.get_num_threads() if worth_it else 1

    def run(self, header: list[int], addresses: list[int], threads: int) -> bool:
        arguments = array("q", header + addresses)
        self.code.run(arguments.buffer_info()[0], threads)
        return not arguments[NOT_FINITE_FLAG]

    def with_history(self) -> "Kernel":
        if "history" not in self._variants:
            self._variants["history"] = Kernel(self.program.with_history(), self.dtype)
        return self._variants["history"]

    def backward(self, has_cotangent: tuple[bool, ...], needed: tuple[bool, ...]) -> "Kernel":
        if (has_cotangent, needed) not in self._variants:
            self._variants[has_cotangent, needed] = Kernel(adjoint(self.program, has_cotangent, needed), self.dtype)
        return self._variants[has_cotangent, needed]


def needs_gradient(inputs: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)


class _Differentiable(torch.autograd.Function):
    """The history is an output like any other, which is what makes higher derivatives right."""

    @staticmethod
    def forward(ctx: Any, kernel: Kernel, call: Call, *inputs: Tensor) -> tuple[Any, ...]:
        entries = len(kernel.program.starts)
        shapes = [*call.output_shapes, (call.batch, call.steps, entries), (call.batch, entries)]
        outputs, finite = kernel.launch(call._replace(output_shapes=shapes), inputs)
        ctx.kernel, ctx.call = kernel, call
        ctx.save_for_backward(*inputs, *outputs[-2:])
        ctx.set_materialize_grads(False)
        return (*outputs, finite)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        call, saved, needed = ctx.call, ctx.saved_tensors, ctx.needs_input_grad[2:]
        present = [cotangent.contiguous() for cotangent in cotangents if cotangent is not None]
        if not all(map(torch._C._has_storage, present)) or torch._C._are_functorch_transforms_active():
            raise RuntimeError('a fused backward pass cannot be batched; use backend="torch", or torch.func')
        kernel = ctx.kernel.backward(tuple(cotangent is not None for cotangent in cotangents[:-1]), needed)
        wanted = [index for index, is_needed in enumerate(needed) if is_needed]
        shapes = [
            (call.batch, *saved[index].shape) if call.shared_inputs[index] else saved[index].shape for index in wanted
        ]
        shared = call.shared_inputs + (False,) * (2 + len(present))
        outputs, _ = kernel(Call(call.batch, call.steps, shared, shapes), [*saved, *present])
        gradients: list[Tensor | None] = [None] * len(needed)
        for index, gradient in zip(wanted, outputs):
            gradients[index] = gradient.sum(0) if call.shared_inputs[index] else gradient
        return (None, None, *gradients)
