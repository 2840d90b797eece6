"""The torch loop as a stand-in for a kernel, and as the check on one that has never been seen to work."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .loop import run_loop
from .recurrence import Input, Layout, Recurrence
from .registry import Compiled
from .tracing import ReplaceArguments
from .trees import leaves, map_tree, with_leaves

_CHECKED_SEQUENCES, _CHECKED_STEPS = 3, 4
_TOLERANCES = {torch.float32: 1e-2, torch.float64: 1e-6}


def by_loop(
    recurrence: Recurrence, inputs: tuple, layout: Layout, held: list[Tensor], tensors: Sequence[Tensor]
) -> list[Tensor]:
    """What the kernel gives for these `tensors`: the recurrence's inputs, then stand-ins for the `held` ones."""
    given = [each._replace(tensor=tensor) for each, tensor in zip(leaves(inputs, Input), tensors)]
    stand_ins = {id(tensor): other.to(tensor) for tensor, other in zip(held, tensors[len(given) :])}
    with ReplaceArguments(lambda tensor: stand_ins.get(id(tensor), tensor)):
        outcome = run_loop(recurrence, with_leaves(inputs, given, Input), layout, "")
    return leaves((outcome.final, outcome.results))


def check_against_loop(
    compiled: Compiled, recurrence: Recurrence, inputs: tuple, layout: Layout, held: list[Tensor], tensors: list[Tensor]
) -> None:
    """Compare values, and gradients if they are asked for, on the first steps of the first sequences."""
    learned = tuple(torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors)
    if learned in compiled.checked or not (layout.batch and layout.steps):
        return
    small = Layout(min(layout.batch, _CHECKED_SEQUENCES), min(layout.steps, _CHECKED_STEPS))

    def cut(given: Input) -> Input:
        tensor = given.tensor.reshape(given.batch, layout.steps if given.timed else 1, *given.shape)
        return given._replace(tensor=tensor[: small.batch, : small.steps], batch=min(given.batch, small.batch))

    inputs = map_tree(cut, inputs, leaf=Input)
    given = leaves(inputs, Input)
    trial = [*(each.tensor for each in given), *tensors[len(given) :]]
    trial = [tensor.detach().contiguous().requires_grad_(needed) for tensor, needed in zip(trial, learned)]
    shared = (*(each.batch != small.batch for each in given), *(True,) * len(held))
    by_kernel, _ = compiled.kernel(compiled.call(small, shared, False), trial)
    answers = [list(by_kernel), by_loop(recurrence, inputs, small, held, trial)]
    for answer in answers if any(learned) else ():
        total = torch.stack([x.nan_to_num(0, 0, 0).sum() for x in answer]).sum()
        answer += torch.autograd.grad(total, [x for x in trial if x.requires_grad], materialize_grads=True)
    for ours, theirs in zip(*answers, strict=True):
        scale = theirs.nan_to_num(0, 0, 0).abs().sum() / max(theirs.numel(), 1) + 0.1
        tolerance = _TOLERANCES[recurrence.dtype]
        # A gradient through an invalid input is NaN in more places on one back end than on the other.
        if not (torch.isclose(ours, theirs, tolerance, tolerance * float(scale.detach())) | theirs.isnan()).all():
            raise RuntimeError(
                'the CUDA kernel disagrees with the torch loop; use backend="torch", and please report the output '
                "of `torchfilter doctor`"
            )
    compiled.checked.add(learned)
