"""The torch loop as a stand-in for a kernel, and as the check on one that has never been seen to work."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .loop import run_loop
from .recurrence import Input, Layout, Recurrence
from .registry import Compiled
from .trees import leaves, map_tree, with_leaves

_CHECKED_SEQUENCES, _CHECKED_STEPS = 3, 4
_TOLERANCES = {torch.float32: 1e-2, torch.float64: 1e-6}


class _Substitute(TorchFunctionMode):
    """Runs a model with other tensors in place of its own."""

    def __init__(self, own: Sequence[Tensor], others: Sequence[Tensor]) -> None:
        super().__init__()
        self.others = {id(tensor): other.to(tensor) for tensor, other in zip(own, others)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = map_tree(lambda tensor: self.others.get(id(tensor), tensor), (args, kwargs or {}))
        return func(*args, **kwargs)


def by_loop(
    recurrence: Recurrence, inputs: Any, layout: Layout, held: list[Tensor], tensors: Sequence[Tensor]
) -> list[Tensor]:
    """What the kernel gives for these `tensors`: the recurrence's inputs, then stand-ins for the `held` ones."""
    given = [each._replace(tensor=tensor) for each, tensor in zip(leaves(inputs, Input), tensors)]
    with _Substitute(held, tensors[len(given) :]):
        return leaves(run_loop(recurrence, with_leaves(inputs, given, Input), layout, "")[:2])


def check_against_loop(
    compiled: Compiled, recurrence: Recurrence, inputs: Any, layout: Layout, held: list[Tensor], tensors: list[Tensor]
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
    answers = [
        list(compiled.kernel(compiled.call(small, shared, False), trial)[0]),
        by_loop(recurrence, inputs, small, held, trial),
    ]
    for answer in answers if any(learned) else ():
        total: Any = sum(x.nan_to_num(0, 0, 0).sum() for x in answer)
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
