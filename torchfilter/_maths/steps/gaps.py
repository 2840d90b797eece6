"""Steps at which a sequence has nothing to say."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._engine.trees import Tree, map_tree
from ..linalg import is_finite
from ..tensors import Inputs


def hold_unless(active: Tensor, updated: Tree, carry: Tree) -> Tree:
    """Keep the belief of a sequence that has ended. `active` is `[batch, 1]`."""

    def chosen(new: Tensor, old: Tensor) -> Tensor:
        return new if new is old else torch.where(active.reshape(-1, *(1,) * (new.ndim - 1)), new, old)

    return map_tree(chosen, updated, carry)


def with_stand_ins(series: Tensor, known: Tensor, last_resort: Tensor | float) -> Tensor:
    """A `[batch, time, ...]` series in which each gap holds a value that its entry has at another time.

    A user's function is sure to take such a value. Any other might make it infinite, and then the gradient is NaN even
    though the result is not used.
    """
    if not series.numel():
        return series
    known = known.expand_as(series)
    found = series.detach().gather(1, known.to(torch.uint8).argmax(1, keepdim=True))
    return torch.where(known, series, torch.where(known.any(1, keepdim=True), found, last_resort))


def gaps_are_harmless(observe: Callable[[Inputs[Tensor]], Tensor], inputs: Inputs[Tensor]) -> Tensor:
    """`[batch, 1]`: whether the entries that depend on a gap in the context are missing too."""
    fine = is_finite(observe(Inputs(context=inputs.raw_context)))
    return (fine if inputs.observed is None else fine | ~inputs.observed).all(-1, keepdim=True)
