"""The torch back end: a plain loop."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._fused.machine import prefer_huge_pages
from .._recurrence import Input, Layout, Outcome, Recurrence, Tensors
from .._tracing import is_transformed


def with_leading_axes(inputs: dict[str, Input], steps: int) -> Tensors:
    """Every input as `[batch or 1, time or 1, ...]`."""
    return {
        name: given.tensor.reshape(given.batch, steps if given.timed else 1, *given.shape)
        for name, given in inputs.items()
    }


def each_step(inputs: Tensors, steps: int, reverse: bool = False) -> Iterator[tuple[int, Tensors]]:
    fixed = {name: tensor[:, 0] for name, tensor in inputs.items() if tensor.shape[1] == 1}
    series = {name: tensor.unbind(1) for name, tensor in inputs.items() if name not in fixed}
    for index in reversed(range(steps)) if reverse else range(steps):
        yield index, fixed | {name: slices[index] for name, slices in series.items()}


def run_loop(recurrence: Recurrence, inputs: dict[str, Input], layout: Layout) -> Outcome:
    tensors = with_leading_axes(inputs, layout.steps)
    if layout.steps == 0:
        # One step on zeros shows what shapes the empty outputs have.
        tensors = {
            name: x.new_zeros(x.shape[0], 1, *x.shape[2:]) if x.shape[1] == 0 else x for name, x in tensors.items()
        }
    first, tensors = recurrence.prepare(tensors, layout.batch)
    carry, steps = first, max(layout.steps, 1)
    series = _Stacked(steps) if torch.is_grad_enabled() or is_transformed() else _Written(steps)
    for index, step_inputs in each_step(tensors, steps, recurrence.reverse):
        carry, outputs = recurrence.step(carry, step_inputs)
        series.put(index, outputs)
    outputs = recurrence.finish(series.whole(), tensors)
    if layout.steps == 0:
        carry, outputs = first, {name: tensor[:, :0] for name, tensor in outputs.items()}
    return Outcome(
        {name: _fill(tensor, (layout.batch,), layout.leading(False)) for name, tensor in carry.items()},
        {name: _fill(tensor, (layout.batch, layout.steps), layout.leading(True)) for name, tensor in outputs.items()},
    )


class _Stacked:
    """Outputs joined at the end, which autograd and torch's transforms follow cheaply."""

    def __init__(self, steps: int) -> None:
        self.steps: list[Tensors] = [{}] * steps

    def put(self, index: int, outputs: Tensors) -> None:
        self.steps[index] = outputs

    def whole(self) -> Tensors:
        # A value can be shared by the batch at first, and differ between sequences later.
        return {
            name: torch.stack(torch.broadcast_tensors(*[step[name] for step in self.steps]), 1)
            for name in self.steps[0]
        }


class _Written:
    """Outputs written in place, so that each step reuses the last one's memory."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.series: Tensors = {}

    def put(self, index: int, outputs: Tensors) -> None:
        for name, value in outputs.items():
            series = self.series.get(name)
            if series is None or series.shape[0] == 1 != value.shape[0]:
                wider = prefer_huge_pages(value.new_empty(value.shape[0], self.steps, *value.shape[1:]))
                series = self.series[name] = wider if series is None else wider.copy_(series)
            series.select(1, index).copy_(value)

    def whole(self) -> Tensors:
        return self.series


def _fill(tensor: Tensor, full: tuple[int, ...], leading: tuple[int, ...]) -> Tensor:
    shape = tensor.shape[len(full) :]
    tensor = tensor.expand(*full, *shape).reshape((*leading, *shape))
    # Only a series of matrices is large enough to be left as a view that the batch shares.
    return tensor if len(full) == len(shape) == 2 else tensor.contiguous()
