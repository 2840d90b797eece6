"""The torch back end: a plain loop."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .cpu.machine import prefer_huge_pages
from .precision import exact_products
from .recurrence import BackendReport, Input, Layout, Outcome, Recurrence
from .torch_internals import is_transformed
from .trees import leaves, map_tree, named_leaves, with_leaves


def with_leading_axes(inputs: Any, steps: int) -> Any:
    """Every input as a tensor, `[batch or 1, time or 1, ...]`."""
    return map_tree(lambda x: x.tensor.reshape(x.batch, steps if x.timed else 1, *x.shape), inputs, leaf=Input)


def each_step(inputs: Any, steps: int, reverse: bool = False) -> Iterator[tuple[int, Any]]:
    series = [x.unbind(1) if x.shape[1] > 1 else (x[:, 0],) * steps for x in leaves(inputs)]
    for index in range(steps - 1, -1, -1) if reverse else range(steps):
        yield index, with_leaves(inputs, [slices[index] for slices in series])


def run_loop(recurrence: Recurrence, inputs: Any, layout: Layout, reason: str) -> Outcome:
    with exact_products(leaves(inputs)[0]):
        return _run_loop(recurrence, inputs, layout, reason)


def _run_loop(recurrence: Recurrence, inputs: Any, layout: Layout, reason: str) -> Outcome:
    tensors = with_leading_axes(inputs, layout.steps)
    if layout.steps == 0:
        # One step on zeros shows what shapes the empty outputs have.
        tensors = map_tree(lambda x: x.new_zeros(x.shape[0], 1, *x.shape[2:]) if x.shape[1] == 0 else x, tensors)
    first, tensors = recurrence.prepare(tensors, layout.batch)
    carry, steps = first, max(layout.steps, 1)
    series = _Stacked(steps) if torch.is_grad_enabled() or is_transformed() else _Written(steps)
    for index, step_inputs in each_step(tensors, steps, recurrence.reverse):
        carry, outputs = recurrence.step(carry, step_inputs)
        series.put(index, leaves(outputs))
    results = recurrence.finish(with_leaves(outputs, series.whole()), tensors)
    if layout.steps == 0:
        carry, results = first, map_tree(lambda x: x[:, :0], results)
    return shaped_outcome(recurrence, carry, results, layout, BackendReport("torch", reason))


def shaped_outcome(recurrence: Recurrence, carry: Any, results: Any, layout: Layout, report: BackendReport) -> Outcome:
    """From tensors whose batch and time axes may be 1 to those of the layout."""

    def untimed(tensor: Tensor) -> Tensor:
        return _fill(tensor, (layout.batch,), layout.leading(False))

    shaped = {
        name: untimed(x.sum(1)) if name in recurrence.totals else _fill(x, layout[:2], layout.leading(True))
        for name, x in named_leaves(results).items()
    }
    return Outcome(map_tree(untimed, carry), recurrence.Results(**shaped), report)


class _Stacked:
    """Outputs joined at the end, which autograd and torch's transforms follow cheaply."""

    def __init__(self, steps: int) -> None:
        self.steps: list[list[Tensor]] = [[]] * steps

    def put(self, index: int, outputs: list[Tensor]) -> None:
        self.steps[index] = outputs

    def whole(self) -> list[Tensor]:
        # A value can be shared by the batch at first, and differ between sequences later.
        return [torch.stack(torch.broadcast_tensors(*values), 1) for values in zip(*self.steps)]


class _Written:
    """Outputs written in place, so that each step reuses the last one's memory."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.series: dict[int, Tensor] = {}

    def put(self, index: int, outputs: list[Tensor]) -> None:
        for place, value in enumerate(outputs):
            series = self.series.get(place)
            if series is None or series.shape[0] == 1 != value.shape[0]:
                wider = prefer_huge_pages(value.new_empty(value.shape[0], self.steps, *value.shape[1:]))
                series = self.series[place] = wider if series is None else wider.copy_(series)
            series.select(1, index).copy_(value)

    def whole(self) -> list[Tensor]:
        return list(self.series.values())


def _fill(tensor: Tensor, full: tuple[Any, ...], leading: tuple[int, ...]) -> Tensor:
    shape = tensor.shape[len(full) :]
    tensor = tensor.expand(*full, *shape).reshape((*leading, *shape))
    # Only a series of matrices is large enough to be left as a view that the batch shares.
    return tensor if len(full) == len(shape) == 2 else tensor.contiguous()
