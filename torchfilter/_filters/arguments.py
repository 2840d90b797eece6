"""Checking the shapes of a call's arguments, and naming them as the inputs of a recurrence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._linalg import is_finite
from .._recurrence import Input, Layout
from .._tracing import can_inspect

_FULL_PRECISION = (torch.float32, torch.float64)


def as_tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        return torch.tensor(np.ascontiguousarray(value))
    raise TypeError(f"{name} must be a tensor or a numeric array, got {type(value).__name__}")


def computing_dtype(name: str, given: Tensor, own: torch.dtype) -> torch.dtype:
    """That of the data, raised to float32 from half precision; for integers, the filter's own."""
    if given.dtype in _FULL_PRECISION:
        return given.dtype
    if given.is_complex():
        raise TypeError(f"{name} must be real, got {given.dtype}")
    return torch.float32 if given.is_floating_point() else torch.promote_types(own, torch.float32)


class Arguments:
    """Collects the inputs of one call."""

    def __init__(self, layout: Layout, dtype: torch.dtype, device: torch.device) -> None:
        self.layout, self.dtype, self.device = layout, dtype, device
        self.inputs: dict[str, Input] = {}

    def add_held(self, name: str, tensor: Tensor) -> None:
        """A matrix of the filter's own."""
        self.inputs[name] = Input(self._convert(f"the filter's {name}", tensor), tuple(tensor.shape), structural=True)

    def add_belief(self, name: str, label: str, value: Any, shape: tuple[int, ...], held: bool = False) -> None:
        tensor = self._convert(label, value)
        if tensor.shape == shape:
            self.inputs[name] = Input(tensor, shape, 1, False, held and len(shape) == 2)
        elif tensor.shape[1:] == shape and tensor.shape[0] in (1, self.layout.batch):
            self.inputs[name] = Input(tensor, shape, tensor.shape[0])
        else:
            raise _shape_error(label, tensor, f"{list(shape)} or {[self.layout.batch, *shape]}")

    def add_series(
        self, name: str, value: Any, shape: Sequence[int | None] | None, keep_integers: bool = False
    ) -> None:
        """A tensor with the observations' leading axes, any of which may be 1. `None` stands for any size or shape."""
        tensor, layout = self._convert(name, value, keep_integers), self.layout
        leading = layout.leading(timed=True)
        given, item = tensor.shape[: len(leading)], tuple(tensor.shape[len(leading) :])
        fits = len(given) == len(leading) and all(size in (1, full) for size, full in zip(given, leading))
        if shape is not None:
            fits = fits and len(item) == len(shape) and all(want in (None, size) for size, want in zip(item, shape))
        if not fits:
            rest = ["..."] if shape is None else [str(size or "k") for size in shape]
            raise _shape_error(name, tensor, f"[{', '.join([*(f'{size} or 1' for size in leading), *rest])}]")
        timed = not layout.has_time or given[-1] == layout.steps
        self.inputs[name] = Input(tensor, item, given[0] if layout.has_batch else 1, timed)

    def add_matrices(self, name: str, value: Any, shape: tuple[int, int]) -> None:
        """Matrices that replace the filter's own. They always have a batch and a time axis."""
        tensor, (batch, steps, *_) = self._convert(name, value), self.layout
        if tensor.shape[2:] != shape or tensor.shape[0] not in (1, batch) or tensor.shape[1] not in (1, steps):
            raise _shape_error(name, tensor, f"[batch ({batch}) or 1, time ({steps}) or 1, {shape[0]}, {shape[1]}]")
        self.inputs[name] = Input(tensor, shape, tensor.shape[0], tensor.shape[1] == steps)

    def add_lengths(self, lengths: Any) -> None:
        """Mark the steps within each sequence, and clear the padding, which may hold anything, out of other inputs."""
        batch, steps, has_batch, _ = self.layout
        lengths = torch.as_tensor(lengths)
        if lengths.numel() and (lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool):
            raise TypeError(f"lengths must be integers, got {lengths.dtype}")
        if lengths.shape != (batch,) and (has_batch or lengths.ndim):
            raise _shape_error("lengths", lengths, f"[{batch}]")
        if can_inspect(lengths) and ((lengths < 0) | (lengths > steps)).any():
            raise ValueError(f"lengths must lie between 0 and the {steps} steps given, got {lengths}")
        active = torch.arange(steps, device=self.device) < lengths.to(self.device, non_blocking=True).reshape(batch, 1)
        for name, given in self.inputs.items():
            if given.timed and name != "observations" and given.tensor.is_floating_point():
                tensor = given.tensor.reshape(given.batch, steps, *given.shape)
                used = active if given.batch == batch else active.any(0, keepdim=True)
                # The first step is known to suit the model's functions, which zeros may not.
                first = tensor[:, :1].detach()
                filler = torch.where(is_finite(first), first, 0.0)
                tensor = torch.where(used.reshape(*used.shape, *(1,) * len(given.shape)), tensor, filler)
                self.inputs[name] = given._replace(tensor=tensor)
        self.inputs["active"] = Input(active.to(self.dtype), (1,), batch, timed=True)

    def _convert(self, name: str, value: Any, keep_integers: bool = False) -> Tensor:
        tensor = as_tensor(name, value)
        if tensor.device != self.device:
            raise ValueError(f"{name} is on {tensor.device}, but the data is on {self.device}")
        if tensor.dtype == self.dtype:
            return tensor
        if tensor.is_complex():
            raise TypeError(f"{name} must be real, got {tensor.dtype}")
        return tensor if keep_integers and not tensor.is_floating_point() else tensor.to(self.dtype)


def _shape_error(name: str, tensor: Tensor, expected: str) -> ValueError:
    return ValueError(f"{name} must have shape {expected}, got {list(tensor.shape)}")
