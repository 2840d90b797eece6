"""The contract between a computation over time and the back ends that run it."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Generic, TypeVar, cast

import torch
from torch import Tensor
from typing_extensions import NamedTuple

# From new data, the other inputs and the model's own tensors, to the outputs; or to `None`, if anything has changed.
Repetition = Callable[[Sequence[Tensor], list[Any], Iterable[Any]], list[Tensor] | None]
InputsT = TypeVar("InputsT", bound=tuple)
CarryT = TypeVar("CarryT", bound=tuple)
OutputsT = TypeVar("OutputsT", bound=tuple)
ResultsT = TypeVar("ResultsT", bound=tuple)


class Input(NamedTuple):
    """A tensor that reshapes to `[batch, time, *shape]`, with a time axis of 1 unless `timed`."""

    tensor: Tensor
    shape: tuple[int, ...]
    # The run's batch size, or 1 if all sequences share it.
    batch: int = 1
    timed: bool = False
    # It is part of the model: shared by all sequences, and a kernel may be specialised to its zeros and ones.
    structural: bool = False
    # The flat positions of the only entries that can be learned, if that is known.
    free: tuple[int, ...] | None = None


class Layout(NamedTuple):
    """The sizes of a run, and which of the batch and time axes its results have."""

    batch: int
    steps: int
    has_batch: bool = True
    has_time: bool = True

    def leading(self, timed: bool) -> tuple[int, ...]:
        return (self.batch,) * self.has_batch + (self.steps,) * (timed and self.has_time)

    def as_input(self, result: Tensor, timed: bool) -> Input:
        """A result of one run, for another."""
        return Input(result, tuple(result.shape[len(self.leading(timed)) :]), self.batch, timed)


class Recurrence(Generic[InputsT, CarryT, OutputsT, ResultsT]):
    """A step with a carry, in plain batched torch. A batch or time axis of 1 stands for all.

    Everything that it takes and gives is a named tuple of tensors, with `None` for those that a run lacks. The carry
    and the results are flat, and the others may nest.
    """

    carry_type: type[CarryT]
    results_type: type[ResultsT]
    # The results that are summed over time.
    totals: tuple[str, ...] = ()
    dtype: torch.dtype
    reverse = False
    # Its matrices are mostly zeros, which only unrolled code can skip.
    is_sparse = False
    # It runs for so few steps that what counts is the time to compile, which is less for blocks.
    is_brief = False

    def prepare(self, inputs: InputsT, batch: int) -> tuple[CarryT, InputsT]:
        """From `[batch, time, ...]` inputs to the first carry and the steps' inputs, for all steps at once.

        If the first carry depends on the values of a timed input, the recurrence is not fused. Pass what it needs as
        an untimed input instead.
        """
        raise NotImplementedError

    def step(self, carry: CarryT, inputs: InputsT) -> tuple[CarryT, OutputsT]:
        """The next carry and this step's outputs, all `[batch, ...]`."""
        raise NotImplementedError

    def finish(self, outputs: OutputsT, inputs: InputsT) -> ResultsT:
        """The results, for all steps at once, from `[batch, time, ...]` outputs and prepared inputs."""
        return cast(ResultsT, outputs)

    def describe(self) -> "Description":
        raise NotImplementedError

    def runs_no_user_code(self) -> bool:
        description = self.describe()
        return not (description.probe or description.opaque or description.obstacle)


class Description(NamedTuple):
    """All that decides what a recurrence computes, besides its inputs and the library's own source."""

    settings: Hashable
    # The tensors that the library's own modules read.
    tensors: list[Tensor]
    # Runs the user's functions as a step would, given one step's example inputs, so that they can be recorded.
    probe: Callable[..., object] | None = None
    # The user's code is inside the step itself, so the whole step must be recorded, as well as any probe.
    opaque: bool = False
    # Why it must not be fused at all.
    obstacle: str | None = None


class BackendReport(NamedTuple):
    """Which back end ran a call.

    Attributes:
        name: `"fused"` or `"torch"`.
        reason: Why, in a sentence.
    """

    name: str
    reason: str


class Outcome(NamedTuple, Generic[CarryT, ResultsT]):
    """The last carry and the results, shaped by the layout."""

    final: CarryT
    results: ResultsT
    report: BackendReport
    # The last carry and the totals are known to be finite, so nobody need look.
    finite: bool = False
    # Given how many leading inputs will change, makes a fast way to run the same call again, where there is one.
    repeat: Callable[[int], Repetition] | None = None
