"""The axes of a call, by which each of its tensors is checked and becomes an input of a recurrence."""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from .._arrays import as_tensor, is_pandas
from .._engine.loop import with_leading_axes
from .._engine.recurrence import Input, Layout
from .._engine.tracing import can_inspect
from .._engine.trees import Tree, map_tree
from .._maths.stencils import Stencil
from .._maths.tensors import Inputs

_FULL_PRECISION = (torch.float32, torch.float64)


def computing_dtype(name: str, given: Tensor, own: torch.dtype) -> torch.dtype:
    """That of the data, raised to float32 from half precision; for integers, the filter's own."""
    if given.dtype in _FULL_PRECISION:
        return given.dtype
    if given.is_complex():
        raise TypeError(f"{name} must be real, got {given.dtype}")
    return torch.float32 if given.is_floating_point() else torch.promote_types(own, torch.float32)


def as_series(name: str, value: Any, has_time: bool) -> Tensor:
    """A pandas series is one column over time; or, where there is no time, one row."""
    tensor = as_tensor(name, value)
    return tensor.unsqueeze(-1) if has_time and tensor.ndim == 1 and is_pandas(value) else tensor


class Axes:
    """The axes, dtype and device of one call. Several batch axes are joined into one, until `unflatten`."""

    def __init__(self, batch_shape: Sequence[int], steps: int | None, name: str, data: Tensor, own: Tensor) -> None:
        """`steps` is `None` where there is no time axis. `own` is a tensor of the filter's."""
        if own.device != data.device:
            raise ValueError(f"{name} is on {data.device}, but the filter is on {own.device}")
        self.batch_shape, self.device = tuple(batch_shape), data.device
        self.dtype = computing_dtype(name, data, own.dtype)
        count = math.prod(batch_shape)
        self.layout = Layout(count, 1 if steps is None else steps, bool(batch_shape), steps is not None)
        # `[batch, time]`: which steps are no padding.
        self.active: Tensor | None = None

    def held(self, name: str, own: Tensor | Stencil) -> Input:
        """A tensor of the filter's own."""
        tensor, free = (own(), own._free) if isinstance(own, Stencil) else (own, None)
        return Input(self._convert(f"the filter's {name}", tensor), tuple(tensor.shape), structural=True, free=free)

    def belief(self, label: str, value: Any, shape: tuple[int, ...], held: bool = False) -> Input:
        tensor = self._convert(label, value)
        if tensor.ndim == len(shape) and tensor.shape == shape:
            return Input(tensor, shape, 1, False, held and len(shape) == 2)
        flat = self._flatten(tensor) if tensor.ndim > len(shape) + 1 else tensor
        if (
            flat.shape[1:] == shape
            and flat.shape[0] in (1, self.layout.batch)
            and (flat.shape[0] == 1 or self._has_axes(tensor, shape))
        ):
            return Input(flat, shape, flat.shape[0])
        raise _shape_error(label, tensor, f"{list(shape)} or {[*(self.batch_shape or [1]), *shape]}")

    def series(self, name: str, value: Any, shape: Sequence[int | None] | None, keep_integers: bool = False) -> Input:
        """A tensor with the observations' leading axes, any of which may be 1. `None` stands for any size or shape."""
        layout = self.layout
        tensor = self._convert(name, as_series(name, value, layout.has_time), keep_integers)
        leading = (*self.batch_shape, *(layout.steps,) * layout.has_time)
        given, item = tensor.shape[: len(leading)], tuple(tensor.shape[len(leading) :])
        fits = len(given) == len(leading) and all(size in (1, full) for size, full in zip(given, leading))
        if shape is not None:
            fits = fits and len(item) == len(shape) and all(want in (None, size) for size, want in zip(item, shape))
        if not fits:
            rest = ["..."] if shape is None else [str(size or "k") for size in shape]
            raise _shape_error(name, tensor, f"[{', '.join([*(f'{size} or 1' for size in leading), *rest])}]")
        tensor, timed = self._flatten(tensor), not layout.has_time or given[-1] == layout.steps
        return Input(tensor, item, tensor.shape[0] if layout.has_batch else 1, timed)

    def replacement(self, name: str, value: Any, shape: tuple[int, ...]) -> Input:
        """Matrices or vectors in place of the filter's own. They always have a batch and a time axis."""
        given, batch, steps = self._convert(name, value), self.layout.batch, self.layout.steps
        tensor = self._flatten(given) if given.ndim > len(shape) + 2 else given
        fits = tensor.shape[2:] == shape and tensor.shape[0] in (1, batch) and tensor.shape[1] in (1, steps)
        if not fits or not (tensor.shape[0] == 1 or self._has_axes(given, (steps, *shape))):
            axes = ", ".join(map(str, self.batch_shape or [1]))
            raise _shape_error(name, given, f"[batch ({axes}) or 1, time ({steps}) or 1, {', '.join(map(str, shape))}]")
        return self.without_padding(Input(tensor, shape, tensor.shape[0], tensor.shape[1] == steps))

    def set_lengths(self, lengths: Any) -> None:
        batch, steps = self.layout.batch, self.layout.steps
        is_array = hasattr(lengths, "dtype") and lengths.ndim
        counts = as_tensor("lengths", lengths) if is_array else torch.as_tensor(lengths)
        if counts.numel() and (counts.is_floating_point() or counts.is_complex() or counts.dtype == torch.bool):
            raise TypeError(f"lengths must be integers, got {counts.dtype}")
        if counts.shape != (self.batch_shape or (1,)) and (self.layout.has_batch or counts.ndim):
            raise _shape_error("lengths", counts, str(list(self.batch_shape or [1])))
        if can_inspect(counts) and ((counts < 0) | (counts > steps)).any():
            raise ValueError(f"lengths must lie between 0 and the {steps} steps given, got {counts}")
        self.lengths = counts.to(self.device, non_blocking=True).reshape(batch, 1)
        self.active = torch.arange(steps, device=self.device) < self.lengths

    def without_padding(self, given: Input) -> Input:
        """Padding may hold anything. The first step, which suits the model, takes its place."""
        if self.active is None or not given.timed or not given.tensor.numel():
            return given
        tensor, used = self.unfolded(given), self.active
        first = tensor[:, :1]
        if given.batch != self.layout.batch:
            used = used.any(0, keepdim=True)
        elif not tensor.is_floating_point():
            # An empty sequence has no first step, and its junk might index a table.
            first = first.index_select(0, self.lengths.argmax(0))
        used = used.reshape(*used.shape, *(1,) * len(given.shape))
        return given._replace(tensor=torch.where(used, tensor, first.detach().nan_to_num(0, 0, 0)))

    def unfolded(self, given: Input) -> Tensor:
        """`[batch or 1, time or 1, ...]`."""
        return cast(Tensor, with_leading_axes(given, self.layout.steps))

    def tensors(self, inputs: Inputs[Input]) -> Inputs[Tensor]:
        return cast(Inputs[Tensor], with_leading_axes(inputs, self.layout.steps))

    def first_step(self, given: Input) -> Tensor:
        """`[batch or 1, ...]`."""
        return self.unfolded(given)[:, 0]

    def as_floats(self, given: Input) -> Input:
        return given if given.tensor.dtype == self.dtype else given._replace(tensor=given.tensor.to(self.dtype))

    def unflatten(self, results: Tree) -> Tree:
        """From a run's results to the caller's batch axes."""
        return results if len(self.batch_shape) < 2 else map_tree(lambda x: x.unflatten(0, self.batch_shape), results)

    def with_batch(self, results: Tree) -> Tree:
        """A run's results with one batch axis, even if the caller gave none."""
        return results if self.layout.has_batch else map_tree(lambda x: x[None], results)

    def from_batch(self, results: Tree) -> Tree:
        """From one batch axis to the caller's."""
        return self.unflatten(results) if self.layout.has_batch else map_tree(lambda x: x[0], results)

    def _has_axes(self, tensor: Tensor, item: Sequence[int]) -> bool:
        return tensor.ndim == len(item) + max(len(self.batch_shape), 1)

    def _flatten(self, tensor: Tensor) -> Tensor:
        """One batch axis in place of several; or, if they do not fit, the tensor as it is."""
        count = len(self.batch_shape)
        given, item = tensor.shape[:count], tensor.shape[count:]
        if count < 2 or not all(size in (1, full) for size, full in zip(given, self.batch_shape)):
            return tensor
        return (tensor if math.prod(given) == 1 else tensor.expand(*self.batch_shape, *item)).flatten(0, count - 1)

    def _convert(self, name: str, value: Any, keep_integers: bool = False) -> Tensor:
        tensor = as_tensor(name, value)
        if tensor.device != self.device:
            raise ValueError(f"{name} is on {tensor.device}, but the data is on {self.device}")
        if tensor.dtype == self.dtype:
            return tensor
        if tensor.is_complex():
            raise TypeError(f"{name} must be real, got {tensor.dtype}")
        return tensor if keep_integers and not tensor.is_floating_point() else tensor.to(self.dtype)


def is_known_finite(tensor: Tensor) -> bool:
    return not tensor.is_floating_point() or (can_inspect(tensor) and math.isfinite(tensor.detach().sum()))


def _shape_error(name: str, tensor: Tensor, expected: str) -> ValueError:
    return ValueError(f"{name} must have shape {expected}, got {list(tensor.shape)}")
