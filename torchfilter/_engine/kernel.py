"""A program as a differentiable function of tensors."""

from collections.abc import Callable, Hashable, Sequence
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


class Kernel:
    """Compiles on first use, as do the variants that save a history or run backwards."""

    def __init__(self, program: Program, dtype: torch.dtype, target: Target) -> None:
        self.program, self.dtype, self.target = program, dtype, target
        self.launcher = target(program, dtype)
        self._ports = [(port.size, port.timed) for port in program.inputs]
        self._variants: dict[Hashable, Kernel] = {}

    def __call__(
        self, call: Launch, inputs: Sequence[Tensor], fallback: Reference | None = None
    ) -> tuple[Sequence[Tensor], bool]:
        """As `Launcher.launch`. The `fallback` gives the gradients if the backward kernel cannot be built."""
        if not needs_gradient(inputs):
            return self.launch(call, inputs)
        *outputs, _, _, finite = _Differentiable.apply(self.with_history(), call, fallback, *inputs)
        return outputs, finite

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
        entries = sum(kernel.program.sizes(kernel.program.starts))
        shapes = [*call.output_shapes, (call.batch, call.steps, entries), (call.batch, entries)]
        outputs, finite = kernel.launch(call._replace(output_shapes=shapes), inputs)
        ctx.kernel, ctx.call, ctx.fallback = kernel, call, fallback
        ctx.save_for_backward(*inputs, *outputs[-2:])
        ctx.set_materialize_grads(False)
        return (*outputs, finite)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, needed = ctx.saved_tensors, ctx.needs_input_grad[3:]
        if not all(has_storage(x) for x in cotangents if x is not None) or functorch_is_active():
            raise RuntimeError('a fused backward pass cannot be batched; use backend="torch", or torch.func')
        try:
            gradients = iter(_pull_back(ctx.kernel, ctx.call, saved, cotangents[:-1], needed))
        except Unfusable as obstacle:
            if ctx.fallback is None:
                raise RuntimeError(f"the fused backward pass cannot run: {obstacle}") from None
            obstacle.fall_back()
            gradients = iter(pull_back_by_loop(ctx.fallback, saved[:-2], cotangents, needed))
        return (None, None, None, *(next(gradients) if is_needed else None for is_needed in needed))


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
