"""The torch loop as a stand-in for a kernel, and as the check on one that has never been seen to work."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .compiler.watching import outside_inference_mode
from .devices import may_wait_for
from .errors import MachineFault, Unfusable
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
    given = [each._replace(tensor=tensor.to(each.tensor.dtype)) for each, tensor in zip(leaves(inputs, Input), tensors)]
    stand_ins = {id(tensor): other.to(tensor) for tensor, other in zip(held, tensors[len(given) :])}
    with ReplaceArguments(lambda tensor: stand_ins.get(id(tensor), tensor)):
        outcome = run_loop(recurrence, with_leaves(inputs, given, Input), layout, "")
    return leaves((outcome.final, outcome.results))


def check_against_loop(
    compiled: Compiled, recurrence: Recurrence, inputs: tuple, layout: Layout, held: list[Tensor], tensors: list[Tensor]
) -> None:
    """Compare values, and gradients if they are asked for, on the first steps of the first sequences."""
    learned = tuple(torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors)
    if learned not in compiled.checked and not compiled.fault and layout.batch and layout.steps:
        if not may_wait_for(tensors[0]):
            raise Unfusable("a CUDA kernel's first use is checked, which cannot be captured in a graph; call it before")
        try:
            with outside_inference_mode(), torch.set_grad_enabled(any(learned)):
                if not _agrees(compiled, recurrence, inputs, layout, held, tensors, learned):
                    compiled.fault = "the CUDA kernel disagrees with the torch loop; please report this"
        except MachineFault as fault:
            compiled.fault = str(fault)
        compiled.checked.add(learned)
    if compiled.fault:
        raise MachineFault(compiled.fault)


def _agrees(
    compiled: Compiled,
    recurrence: Recurrence,
    inputs: tuple,
    layout: Layout,
    held: list[Tensor],
    tensors: list[Tensor],
    learned: tuple[bool, ...],
) -> bool:
    small = Layout(min(layout.batch, _CHECKED_SEQUENCES), min(layout.steps, _CHECKED_STEPS))

    def cut(given: Input) -> Input:
        tensor = given.tensor.reshape(given.batch, layout.steps if given.timed else 1, *given.shape)
        return given._replace(tensor=tensor[: small.batch, : small.steps], batch=min(given.batch, small.batch))

    inputs = map_tree(cut, inputs, leaf=Input)
    given = leaves(inputs, Input)
    trial = [*(each.tensor for each in given), *tensors[len(given) :]]
    trial = [
        tensor.detach().clone(memory_format=torch.contiguous_format).requires_grad_(needed)
        for tensor, needed in zip(trial, learned)
    ]
    shared = (*(each.batch != small.batch for each in given), *(True,) * len(held))
    reference = partial(by_loop, recurrence, inputs, small, held)
    answers = [list(compiled.kernel(compiled.call(small, shared, False), trial, reference)[0]), reference(trial)]
    for answer in answers if any(learned) else ():
        total = torch.stack([x.nan_to_num(0, 0, 0).sum() for x in answer]).sum()
        answer += torch.autograd.grad(total, [x for x in trial if x.requires_grad], materialize_grads=True)
    for ours, theirs in zip(*answers, strict=True):
        scale = theirs.nan_to_num(0, 0, 0).abs().sum() / max(theirs.numel(), 1) + 0.1
        tolerance = _TOLERANCES[recurrence.dtype]
        # A gradient through an invalid input is NaN in more places on one back end than on the other.
        if not (torch.isclose(ours, theirs, tolerance, tolerance * float(scale.detach())) | theirs.isnan()).all():
            return False
    return True
