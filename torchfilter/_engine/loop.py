"""The torch back end: a plain loop."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from .cpu.machine import prefer_huge_pages
from .precision import exact_products
from .recurrence import BackendReport, Input, InputsT, Layout, Outcome, Recurrence
from .torch_internals import forbids_kernels
from .tracing import constants_kept
from .trees import Tree, builder, leaves, map_tree, named_leaves, with_leaves

_CHUNK_BYTES = 2**21


def with_leading_axes(inputs: Tree, steps: int) -> Tree:
    """Every input as a tensor, `[batch or 1, time or 1, ...]`."""
    return map_tree(lambda x: x.tensor.reshape(x.batch, steps if x.timed else 1, *x.shape), inputs, leaf=Input)


def each_step(inputs: InputsT, steps: int, reverse: bool = False) -> Iterator[tuple[int, InputsT]]:
    series = [x.unbind(1) if x.shape[1] > 1 else (x[:, 0],) * steps for x in leaves(inputs)]
    build = builder(inputs)
    for index in range(steps - 1, -1, -1) if reverse else range(steps):
        yield index, build([slices[index] for slices in series])


def run_loop(recurrence: Recurrence, inputs: tuple, layout: Layout, reason: str) -> Outcome:
    with exact_products(leaves(inputs)[0]), nullcontext() if torch.compiler.is_compiling() else constants_kept():
        return _run_loop(recurrence, inputs, layout, reason)


def _run_loop(recurrence: Recurrence, inputs: tuple, layout: Layout, reason: str) -> Outcome:
    tensors = with_leading_axes(inputs, layout.steps)
    if layout.steps == 0:
        # One step on zeros shows what shapes the empty outputs have.
        tensors = map_tree(lambda x: x.new_zeros(x.shape[0], 1, *x.shape[2:]) if x.shape[1] == 0 else x, tensors)
    first, tensors = recurrence.prepare(tensors, layout.batch)
    carry, steps = first, max(layout.steps, 1)
    is_recorded = torch.is_grad_enabled() or forbids_kernels()
    series = _StackedOutputs(steps) if is_recorded else _WrittenOutputs(steps)
    # Small operations are much cheaper without autograd's bookkeeping, but a user's code may need it.
    is_bare = not is_recorded and steps > 1 and recurrence.runs_no_user_code()
    with torch.inference_mode() if is_bare else nullcontext():
        for index, step_inputs in each_step(tensors, steps, recurrence.reverse):
            carry, outputs = recurrence.step(carry, step_inputs)
            series.put(index, leaves(outputs))
    carry = map_tree(Tensor.clone, carry) if is_bare else carry
    results = recurrence.finish(with_leaves(outputs, series.whole()), tensors)
    if layout.steps == 0:
        carry, results = first, map_tree(lambda x: x[:, :0], results)
    return shaped_outcome(recurrence, carry, results, layout, BackendReport("torch", reason))


def shaped_outcome(
    recurrence: Recurrence, carry: tuple, results: tuple, layout: Layout, report: BackendReport
) -> Outcome:
    """From tensors whose batch and time axes may be 1 to those of the layout."""

    def untimed(tensor: Tensor) -> Tensor:
        return _fill(tensor, (layout.batch,), layout.leading(False))

    batch_and_time = layout.batch, layout.steps
    shaped = {
        name: untimed(x.sum(1)) if name in recurrence.totals else _fill(x, batch_and_time, layout.leading(True))
        for name, x in named_leaves(results).items()
    }
    return Outcome(map_tree(untimed, carry), recurrence.results_type(**shaped), report)


class _StackedOutputs:
    """Outputs joined at the end, which autograd and torch's transforms follow cheaply."""

    def __init__(self, steps: int) -> None:
        self.steps: list[list[Tensor]] = [[]] * steps

    def put(self, index: int, outputs: list[Tensor]) -> None:
        self.steps[index] = outputs

    def whole(self) -> list[Tensor]:
        # A value can be shared by the batch at first, and differ between sequences later.
        return [torch.stack(torch.broadcast_tensors(*values), 1) for values in zip(*self.steps)]


class _WrittenOutputs:
    """Outputs written into place a few steps at a time, so that the memory of those steps is used again."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.series: dict[int, Tensor] = {}
        self.waiting: dict[int, list[Tensor]] = {}
        self.chunk, self.is_inference = 0, torch.is_inference_mode_enabled()

    def put(self, index: int, outputs: list[Tensor]) -> None:
        self.chunk = self.chunk or 1 + min(63, _CHUNK_BYTES // max(1, sum(x.nbytes for x in outputs)))
        self.waiting[index] = outputs
        if len(self.waiting) == self.chunk:
            self._write()

    def _write(self) -> None:
        indices = sorted(self.waiting)
        for place, values in enumerate(zip(*map(self.waiting.pop, indices))):
            are_alike = values[0].shape == values[-1].shape
            chunk = _stacked_by_time(values if are_alike else torch.broadcast_tensors(*values))
            series = self.series.get(place)
            if series is None or series.shape[0] == 1 != chunk.shape[1]:
                with torch.inference_mode(self.is_inference):
                    wider = prefer_huge_pages(chunk.new_empty(chunk.shape[1], self.steps, *chunk.shape[2:]))
                series = self.series[place] = wider if series is None else wider.copy_(series)
            series.narrow(1, indices[0], len(indices)).copy_(chunk.transpose(0, 1))

    def whole(self) -> list[Tensor]:
        self._write()
        return list(self.series.values())


def _stacked_by_time(values: Sequence[Tensor]) -> Tensor:
    """`[time, batch, ...]`, in whichever order the values lie in memory, which makes it a plain copy."""
    if len(values) == 1:
        return values[0][None]
    if values[-1].ndim > 1 and len(values[-1]) > 1 and values[-1].stride(0) == 1:
        return torch.stack([value.movedim(0, -1) for value in values]).movedim(-1, 1)
    return torch.stack(list(values))


def _fill(tensor: Tensor, full: tuple[int, ...], leading: tuple[int, ...]) -> Tensor:
    shape = tensor.shape[len(full) :]
    tensor = tensor.expand(*full, *shape).reshape((*leading, *shape))
    # Only a series of matrices is large enough to be left as a view that the batch shares.
    return tensor if len(full) == len(shape) == 2 else tensor.contiguous()
