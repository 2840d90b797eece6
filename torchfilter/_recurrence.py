"""The contract between a computation over time and the back ends that run it."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

Tensors = dict[str, Tensor]


class Input(NamedTuple):
    """A tensor that reshapes to `[batch, time, *shape]`, with a time axis of 1 unless `timed`."""

    tensor: Tensor
    shape: tuple[int, ...]
    # The run's batch size, or 1 if all sequences share it.
    batch: int = 1
    timed: bool = False
    # Its zeros and ones are part of the model, so a kernel may be specialised to them.
    structural: bool = False


class Layout(NamedTuple):
    """The sizes of a run, and which of the batch and time axes its results have."""

    batch: int
    steps: int
    has_batch: bool = True
    has_time: bool = True

    def leading(self, timed: bool) -> tuple[int, ...]:
        return (self.batch,) * self.has_batch + (self.steps,) * (timed and self.has_time)


class Recurrence:
    """A step with a carry, in plain batched torch. A batch or time axis of 1 stands for all."""

    dtype: torch.dtype
    reverse = False

    def prepare(self, inputs: Tensors, batch: int) -> tuple[Tensors, Tensors]:
        """From `[batch, time, ...]` inputs to the first carry and the steps' inputs, for all steps at once."""
        raise NotImplementedError

    def step(self, carry: Tensors, inputs: Tensors) -> tuple[Tensors, Tensors]:
        """The next carry and this step's outputs, all `[batch, ...]`."""
        raise NotImplementedError

    def finish(self, outputs: Tensors, inputs: Tensors) -> Tensors:
        """Whatever can be computed for all steps at once from `[batch, time, ...]` outputs and prepared inputs."""
        return outputs

    def describe(self) -> "Description":
        raise NotImplementedError


class Description(NamedTuple):
    """All that decides what a recurrence computes, besides its inputs and the library's own source."""

    settings: Hashable
    # The tensors that the library's own modules read.
    tensors: list[Tensor]
    # Runs the user's functions as a step would, given one step's example inputs, so that they can be recorded.
    probe: Callable[[Tensors], Any] | None = None
    # The user's code is inside the step itself, so the whole step must be recorded.
    opaque: bool = False
    # Why it must not be fused at all.
    obstacle: str | None = None


class Outcome(NamedTuple):
    """The last carry and the steps' outputs, shaped by the layout."""

    final: Tensors
    outputs: Tensors
    # Whether the last carry is finite; None if the back end has not looked.
    finite: bool | None = None
    # Given how many leading inputs will change, makes a fast way to run the same call again, where there is one.
    repeat: Callable[[int], Any] | None = None
