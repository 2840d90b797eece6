"""A program as a differentiable function of tensors."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .building import building
from .compiler.adjoint import adjoint
from .compiler.program import Program
from .errors import Unfusable
from .launch import Launch, Launcher, readable
from .torch_internals import functorch_is_active, has_storage

Target = Callable[[Program, torch.dtype], Launcher]
# The same outputs from the same inputs, by the torch loop.
Reference = Callable[[Sequence[Tensor]], Sequence[Tensor]]
# A history that would be larger is made again in the backward pass, a stretch of about the second size at a time.
MOST_HISTORY_BYTES, STRETCH_BYTES = 2**27, 2**24


class Kernel:
    """Compiles on first use, as do the variants that save a history or run backwards."""

    def __init__(self, program: Program, dtype: torch.dtype, target: Target) -> None:
        self.program, self.dtype, self.target = program, dtype, target
        self.launcher = target(program, dtype)
        self._ports = [(port.size, port.timed) for port in program.inputs]
        self.entries = sum(program.sizes(program.starts))
        self._variants: dict[Hashable, Kernel] = {}

    def __call__(
        self, call: Launch, inputs: Sequence[Tensor], fallback: Reference | None = None
    ) -> tuple[Sequence[Tensor], bool]:
        """As `Launcher.launch`. The `fallback` gives the gradients if the backward kernel cannot be built."""
        if not needs_gradient(inputs):
            return self.launch(call, inputs)
        step_bytes = call.batch * self.entries * self.dtype.itemsize
        if step_bytes * call.steps > MOST_HISTORY_BYTES and self.program.has_blocks and not self.program.is_adjoint:
            return self._in_stretches(call, inputs, max(math.isqrt(call.steps), STRETCH_BYTES // step_bytes))
        *outputs, _, _, finite = _Differentiable.apply(self.with_history(), call, fallback, *inputs)
        return outputs, finite

    def _in_stretches(self, call: Launch, inputs: Sequence[Tensor], length: int) -> tuple[list[Tensor], bool]:
        sizes = [(sum(self.program.sizes(output.nodes)), output.timed) for output in self.program.outputs]
        series = [
            x.reshape(-1, call.steps, size).split(length, 1) if timed else None
            for x, (size, timed) in zip(inputs, self._ports)
        ]
        stretches, carry, order = list[list[Tensor]](), list[Tensor](), -1 if self.program.reverse else 1
        for index, first in list(enumerate(range(0, call.steps, length)))[::order]:
            steps, resumes = min(length, call.steps - first), bool(carry)
            shapes = [(call.batch, steps if timed else 1, size) for size, timed in (*sizes, (self.entries, False))]
            launch = Launch(call.batch, steps, call.shared_inputs + (False,) * resumes, shapes)
            kernel = self._variant(("stretch", resumes), partial(self.program.as_stretch, resumes))
            given = [x if parts is None else parts[index] for x, parts in zip(inputs, series)]
            *outputs, last, finite = _Recomputed.apply(kernel, launch, *given, *carry)
            stretches, carry = [*stretches, outputs], [last]
        whole = [torch.cat(x[::order], 1) if timed else x[-1] for x, (_, timed) in zip(zip(*stretches), sizes)]
        return [x.view(shape) for x, shape in zip(whole, call.output_shapes)], finite

    def launch(self, call: Launch, inputs: Sequence[Tensor]) -> tuple[list[Tensor], bool]:
        checked = [
            readable(tensor, size * (1 if shared else call.batch) * (call.steps if timed else 1), self.dtype)
            for tensor, (size, timed), shared in zip(inputs, self._ports, call.shared_inputs, strict=True)
        ]
        return self.launcher.launch(call, checked)

    def with_history(self) -> "Kernel":
        return self._variant("history", self.program.with_history)

    def backward(self, has_cotangent: tuple[bool, ...], needed: tuple[bool, ...]) -> "Kernel":
        return self._variant((has_cotangent, needed), lambda: adjoint(self.program, has_cotangent, needed))

    def _variant(self, key: Hashable, derive: Callable[[], Program]) -> "Kernel":
        if key not in self._variants:
            with building():
                self._variants[key] = Kernel(derive(), self.dtype, self.target)
        return self._variants[key]


def needs_gradient(inputs: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)


class _Differentiable(torch.autograd.Function):
    """The last outputs are the history, the last carry and `finite`. Higher derivatives pass through the history."""

    @staticmethod
    def forward(
        ctx: Any, kernel: Kernel, call: Launch, fallback: Reference | None, *inputs: Tensor
    ) -> Sequence[object]:
        shapes = [*call.output_shapes, (call.batch, call.steps, kernel.entries), (call.batch, kernel.entries)]
        outputs, finite = kernel.launch(call._replace(output_shapes=shapes), inputs)
        ctx.kernel, ctx.call, ctx.fallback = kernel, call, fallback
        ctx.save_for_backward(*inputs, *outputs[-2:])
        ctx.set_materialize_grads(False)
        return (*outputs, finite)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, needed = ctx.saved_tensors, ctx.needs_input_grad[3:]
        _check_unbatched(cotangents)
        try:
            gradients = iter(_pull_back(ctx.kernel, ctx.call, saved, cotangents[:-1], needed))
        except Unfusable as obstacle:
            if ctx.fallback is None:
                raise RuntimeError(f"the fused backward pass cannot run: {obstacle}") from None
            obstacle.fall_back()
            gradients = iter(pull_back_by_loop(ctx.fallback, saved[:-2], cotangents, needed))
        return (None, None, None, *(next(gradients) if is_needed else None for is_needed in needed))


class _Recomputed(torch.autograd.Function):
    """It keeps only its inputs, and runs again for the history. The last output is `finite`."""

    @staticmethod
    def forward(ctx: Any, kernel: Kernel, call: Launch, *inputs: Tensor) -> Sequence[object]:
        ctx.kernel, ctx.call = kernel.with_history(), call
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        outputs, finite = kernel.launch(call, inputs)
        return (*outputs, finite)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs, needed = ctx.saved_tensors, ctx.needs_input_grad[2:]
        _check_unbatched(cotangents)
        saved = *inputs, *_Differentiable.apply(ctx.kernel, ctx.call, None, *inputs)[-3:-1]
        gradients = iter(_pull_back(ctx.kernel, ctx.call, saved, (*cotangents[:-1], None, None), needed))
        return (None, None, *(next(gradients) if is_needed else None for is_needed in needed))


def _check_unbatched(cotangents: Sequence[Tensor | None]) -> None:
    if not all(has_storage(x) for x in cotangents if x is not None) or functorch_is_active():
        raise RuntimeError('a fused backward pass cannot be batched; use backend="torch", or torch.func')


def _pull_back(
    forward: Kernel,
    call: Launch,
    saved: Sequence[Tensor],
    cotangents: Sequence[Tensor | None],
    needed: tuple[bool, ...],
) -> list[Tensor]:
    kernel = forward.backward(tuple(cotangent is not None for cotangent in cotangents), needed)
    inputs = [*saved, *(cotangent for cotangent in cotangents if cotangent is not None)]
    wanted = [index for index, is_needed in enumerate(needed) if is_needed]
    # A kernel that sums over the batch in place spares the memory, but cannot be differentiated again.
    may_sum = kernel.program.has_blocks and not needs_gradient(inputs)
    summed = tuple(may_sum and forward.program.inputs[index].shared for index in wanted)
    apart = [call.shared_inputs[index] and not is_summed for index, is_summed in zip(wanted, summed)]
    shapes = [(call.batch,) * each + saved[index].shape for index, each in zip(wanted, apart)]
    shared = call.shared_inputs + (False,) * (len(inputs) - len(needed))
    outputs, _ = kernel(Launch(call.batch, call.steps, shared, shapes, (), summed * any(summed)), inputs)
    return [gradient.sum(0) if each else gradient for gradient, each in zip(outputs, apart)]


def pull_back_by_loop(
    reference: Reference, inputs: Sequence[Tensor], cotangents: Sequence[Tensor | None], needed: Sequence[bool]
) -> Sequence[Tensor]:
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # A view of each keeps apart the gradients of inputs that depend on one another.
        inputs = [tensor.view_as(tensor) for tensor in inputs]
        terms = [(x * seed).sum() for x, seed in zip(reference(inputs), cotangents) if seed is not None]
        variables = [tensor for tensor, is_needed in zip(inputs, needed) if is_needed]
        total = sum(terms, variables[0].flatten()[:0].sum())
    return torch.autograd.grad(total, variables, create_graph=keep_graph, materialize_grads=True)
