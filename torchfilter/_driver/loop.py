"""The torch back end: a plain loop."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._recurrence import Input, Layout, Outcome, Recurrence, Tensors


def with_leading_axes(inputs: dict[str, Input], steps: int) -> Tensors:
    """Every input as `[batch or 1, time or 1, ...]`."""
    return {
        name: given.tensor.reshape(given.batch, steps if given.timed else 1, *given.shape)
        for name, given in inputs.items()
    }


def each_step(inputs: Tensors, steps: int, reverse: bool = False) -> Iterator[Tensors]:
    fixed = {name: tensor[:, 0] for name, tensor in inputs.items() if tensor.shape[1] == 1}
    series = {name: tensor.unbind(1) for name, tensor in inputs.items() if name not in fixed}
    for index in reversed(range(steps)) if reverse else range(steps):
        yield fixed | {name: slices[index] for name, slices in series.items()}


def run_loop(recurrence: Recurrence, inputs: dict[str, Input], layout: Layout) -> Outcome:
    tensors = with_leading_axes(inputs, layout.steps)
    if layout.steps == 0:
        # One step on zeros shows what shapes the empty outputs have.
        tensors = {
            name: x.new_zeros(x.shape[0], 1, *x.shape[2:]) if x.shape[1] == 0 else x for name, x in tensors.items()
        }
    first, tensors = recurrence.prepare(tensors, layout.batch)
    carry, history = first, []
    for step_inputs in each_step(tensors, max(layout.steps, 1), recurrence.reverse):
        carry, outputs = recurrence.step(carry, step_inputs)
        history.append(outputs)
    if recurrence.reverse:
        history.reverse()
    outputs = recurrence.finish({name: _stack([step[name] for step in history]) for name in history[0]}, tensors)
    if layout.steps == 0:
        carry, outputs = first, {name: tensor[:, :0] for name, tensor in outputs.items()}
    return Outcome(
        {name: _fill(tensor, (layout.batch,), layout.leading(False)) for name, tensor in carry.items()},
        {name: _fill(tensor, (layout.batch, layout.steps), layout.leading(True)) for name, tensor in outputs.items()},
    )


def _stack(steps: list[Tensor]) -> Tensor:
    # A value can be shared by the batch at first, and differ between sequences later.
    if steps[0].shape[0] != steps[-1].shape[0]:
        steps = list(torch.broadcast_tensors(*steps))
    return torch.stack(steps, 1)


def _fill(tensor: Tensor, full: tuple[int, ...], leading: tuple[int, ...]) -> Tensor:
    shape = tensor.shape[len(full) :]
    tensor = tensor.expand(*full, *shape).reshape((*leading, *shape))
    # Only a series of matrices is large enough to be left as a view that the batch shares.
    return tensor if len(full) == len(shape) == 2 else tensor.contiguous()
