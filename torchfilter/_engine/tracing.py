"""The seam between the mathematics and whatever runs it: eager torch, torch's transforms, or the fused tracer."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .switches import PLAIN_ATTENTION
from .torch_internals import as_plain_operations, functorch_is_active, is_exporting, is_transformed
from .trees import map_tree


class Tracer(Protocol):
    """What the fused back end does in a way of its own while it watches a step."""

    def jacobian(self, function: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]: ...

    def only_if(self, condition: Tensor) -> AbstractContextManager[None]: ...

    def whole(self, name: str, *operands: Tensor) -> Tensor | None:
        """The result of the primitive of that name as one operation; or `None`, to see it written out."""

    def gains_from_half(self, matrix: Tensor) -> bool:
        """Whether it saves work if only the lower triangle of this matrix is read."""


class _ThreadState(threading.local):
    tracer: Tracer | None = None
    constants: dict[Hashable, Tensor] | None = None


_thread = _ThreadState()


def active_tracer() -> Tracer | None:
    return None if torch.compiler.is_compiling() else _thread.tracer


@contextmanager
def traced_by(tracer: Tracer) -> Iterator[None]:
    previous, _thread.tracer = _thread.tracer, tracer
    try:
        yield
    finally:
        _thread.tracer = previous


@contextmanager
def constants_kept() -> Iterator[None]:
    """For the length of one run. A tensor kept longer could outlive a CUDA graph's memory, or a transform."""
    previous, _thread.constants = _thread.constants, {}
    try:
        yield
    finally:
        _thread.constants = previous


def constant(name: Hashable, like: Tensor, make: Callable[[], Tensor]) -> Tensor:
    """A tensor that every step of a loop can share, and that is not to be written to."""
    kept = None if torch.compiler.is_compiling() or _thread.tracer else _thread.constants
    if kept is None:
        return make()
    key = name, like.dtype, like.device, torch.is_inference_mode_enabled()
    if key not in kept:
        kept[key] = make()
    return kept[key]


def identity(size: int, like: Tensor) -> Tensor:
    return constant(size, like, lambda: torch.eye(size, dtype=like.dtype, device=like.device))


def can_inspect(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values without stalling a device or spoiling a trace."""
    return tensor.is_cpu and not is_transformed() and type(tensor) in (Tensor, torch.nn.Parameter)


def iterate(
    advance: Callable[[tuple[Tensor, ...]], tuple[tuple[Tensor, ...], Tensor]],
    state: tuple[Tensor, ...],
    unfinished: Tensor,
    limit: int,
) -> tuple[Tensor, ...]:
    """Repeat `advance` up to `limit` times, freezing each sequence's state once it is finished.

    The state's tensors are `[batch, k]`, and `unfinished` is `[batch, 1]`.
    """
    tracer = active_tracer()
    for _ in range(limit):
        if can_inspect(unfinished) and not unfinished.any():
            break
        with tracer.only_if(unfinished) if tracer else nullcontext():
            advanced, still_unfinished = advance(state)
        state = tuple(torch.where(unfinished, new, old) for new, old in zip(advanced, state))
        unfinished = unfinished & still_unfinished
    return state


def value_and_jacobian(function: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
    """`function(point)` as `[batch, m]` and its Jacobian as `[batch, m, n]`, both differentiable."""
    if tracer := active_tracer():
        return tracer.jacobian(function, point)
    with nullcontext() if torch.compiler.is_dynamo_compiling() else PLAIN_ATTENTION:
        return _by_torch(function, point)


def _by_torch(function: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
    if is_exporting() and isinstance(point.shape[0], torch.SymInt):
        # The forward mode would fix the size of the batch.
        return as_plain_operations(lambda variable: _by_autograd(function, variable, True), point)(point)
    if is_exporting():
        # Export cannot trace a backward pass.
        pairs = [torch.func.jvp(function, (point.clone(),), (seed.clone(),)) for seed in _unit_seeds(point)]
        values, columns = zip(*pairs)
        return values[0], torch.stack(columns, -1)
    if torch.compiler.is_compiling() or functorch_is_active():
        value, pull_back, *_ = torch.func.vjp(function, point)
        return value, torch.stack([pull_back(seed)[0] for seed in _unit_seeds(value)], -2)
    # Plain autograd is faster than torch.func, and takes any custom autograd function.
    keep_graph = torch.is_grad_enabled()
    copies = ReplaceArguments(_saveable) if torch.is_inference_mode_enabled() else nullcontext()
    with torch.inference_mode(False), torch.enable_grad(), copies:
        variable = point.clone()
        if not variable.requires_grad:
            variable.requires_grad_()
        return _by_autograd(function, variable, keep_graph)


def _by_autograd(function: Callable[[Tensor], Tensor], variable: Tensor, keep_graph: bool) -> tuple[Tensor, Tensor]:
    value = function(variable)
    if not value.requires_grad:
        return value, value.new_zeros(*value.shape, variable.shape[-1])
    rows = [
        torch.autograd.grad(value, variable, seed, True, keep_graph, materialize_grads=True)[0]
        for seed in _unit_seeds(value)
    ]
    return (value if keep_graph else value.detach()), torch.stack(rows, -2)


def _unit_seeds(value: Tensor) -> list[Tensor]:
    return [row.expand_as(value) for row in identity(value.shape[-1], value)]


def _saveable(tensor: Tensor) -> Tensor:
    """Autograd refuses to save a tensor made under `inference_mode`, but takes a copy of one."""
    return tensor.clone() if tensor.is_inference() else tensor


class ReplaceArguments(TorchFunctionMode):
    """Gives torch's functions `replace(tensor)` in place of each tensor."""

    def __init__(self, replace: Callable[[Tensor], Tensor]) -> None:
        self.replace = replace

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> object:
        args, kwargs = map_tree(self.replace, (args, kwargs or {}))
        return func(*args, **kwargs)
