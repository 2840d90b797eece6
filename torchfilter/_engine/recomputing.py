"""Gradients for a computation that is too large to keep: it runs without them, and again if they are asked for."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from .kernel import Reference, needs_gradient, pull_back_by_loop
from .recurrence import Input, InputsT
from .trees import Tree, leaves, with_leaves


class _Calling(nn.Module):
    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, function: Callable[[], Tree]) -> Tree:
        return function()


def with_tensors(layer: nn.Module, tensors: dict[str, Tensor], function: Callable[[], Tree]) -> Tree:
    """The function's result, while these stand for the layer's own tensors of those names."""
    return functional_call(_Calling(layer), {f"layer.{name}": x for name, x in tensors.items()}, (function,))


def recomputed(function: Callable[[InputsT], Tree], inputs: InputsT, layer: nn.Module) -> Tree:
    """`function(inputs)`, which reads no other tensors than the layer's. `inputs` is a named tuple of `Input`s."""
    given, own = leaves(inputs, Input), dict([*layer.named_parameters(), *layer.named_buffers()])
    tensors = [*(each.tensor for each in given), *own.values()]
    if not needs_gradient(tensors):
        return function(inputs)
    with torch.no_grad():
        result = function(inputs)

    def again(values: Sequence[Tensor]) -> Sequence[Tensor]:
        others = with_leaves(inputs, [each._replace(tensor=x) for each, x in zip(given, values)], Input)
        return leaves(with_tensors(layer, dict(zip(own, values[len(given) :])), lambda: function(others)))

    return result and with_leaves(result, _Again.apply(again, leaves(result), *tensors))


class _Again(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, again: Reference, results: list[Tensor], *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.again = again
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return tuple(x.detach() for x in results)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[2:]
        gradients = iter(pull_back_by_loop(ctx.again, ctx.saved_tensors, cotangents, needed))
        return (None, None, *(next(gradients) if is_needed else None for is_needed in needed))
