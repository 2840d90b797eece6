"""A job's step as a recurrence of its own, from a carry and one reading. All else that it reads is the model's."""

import math
from collections.abc import Callable
from typing import Generic

import torch
from torch import Tensor
from typing_extensions import NamedTuple

from ..._engine.loop import with_leading_axes
from ..._engine.products import share_triangles
from ..._engine.recurrence import Description, Input, Recurrence
from ..._engine.trees import leaves, map_tree, named_leaves, present
from ..._maths.linalg import is_covariance, is_finite
from ..._maths.tensors import Leaf, Results
from ..gating import squared_distances
from ..job import Job


class Given(NamedTuple, Generic[Leaf]):
    """What may come with one call. Only the last two have a time axis, along which the candidates lie."""

    observations: Leaf | None = None
    controls: Leaf | None = None
    magnetometer: Leaf | None = None
    context: Leaf | None = None
    time_steps: Leaf | None = None
    observation_noise: Leaf | None = None
    observation: Leaf | None = None
    # A belief to start from.
    mean: Leaf | None = None
    covariance: Leaf | None = None
    candidates: Leaf | None = None
    candidate_noise: Leaf | None = None


class Live(NamedTuple, Generic[Leaf]):
    given: Given[Leaf]
    # Without one, the job makes its own.
    carry: tuple | None = None


class Prepared(NamedTuple):
    inputs: tuple
    # Whether the readings that may have no gaps have none.
    is_whole: Tensor | None


class Resumed(Recurrence[Live[Tensor], tuple, tuple, Results]):
    """`job_for` makes the job again from what is given, so that what it works out beforehand is compiled too."""

    results_type = Results

    def __init__(self, job: Job, job_for: Callable[[Given[Tensor]], Job], takes_gaps: bool) -> None:
        self.job, self.inner, self.job_for, self.takes_gaps = job, job.recurrence, job_for, takes_gaps
        self.carry_type, self.totals = self.inner.carry_type, self.inner.totals
        self.dtype, self.is_sparse = self.inner.dtype, self.inner.is_sparse

    def describe(self) -> Description:
        inner = self.inner.describe()

        def probe(examples: Live[Tensor]) -> list[object]:
            inputs = self._inputs(examples.given)
            return [inputs, inner.probe(inputs) if inner.probe else None]

        names = tuple(named_leaves(self.job.inputs, Input))
        return inner._replace(settings=(type(self).__name__, inner.settings, names, self.takes_gaps), probe=probe)

    def _inputs(self, given: Given[Tensor]) -> tuple:
        return with_leading_axes(self.job_for(map_tree(lambda x: x[:, 0], given)).inputs, 1)

    def prepare(self, inputs: Live[Tensor], batch: int) -> tuple[tuple, Prepared]:  # type: ignore[override]
        carry, prepared = self.inner.prepare(self._inputs(inputs.given), batch)
        if inputs.carry is not None:
            fields = {name: x[:, 0] for name, x in named_leaves(inputs.carry).items()}
            symmetric = {name: share_triangles(x) for name, x in fields.items() if name.endswith("covariance")}
            carry = self.carry_type(**fields | symmetric)
        readings = [] if self.takes_gaps else leaves((inputs.given.observations, inputs.given.controls))
        return carry, Prepared(prepared, is_finite(torch.cat(readings, -1)).all(-1, keepdim=True) if readings else None)

    def step(self, carry: tuple, inputs: Prepared) -> tuple[tuple, tuple]:  # type: ignore[override]
        (first, *rest), outputs = self.inner.step(carry, inputs.inputs)
        first = first if inputs.is_whole is None else torch.where(inputs.is_whole, first, math.nan)
        return self.carry_type(first, *rest), outputs

    def finish(self, outputs: tuple, inputs: Prepared) -> Results:  # type: ignore[override]
        return self.inner.finish(outputs, inputs.inputs)._replace(innovation=None)


class Expected(NamedTuple):
    """It is carried only so that a run says whether it is finite."""

    total: Tensor


class Distances(NamedTuple):
    distances: Tensor
    # Infinite if a candidate's noise is no covariance.
    invalid: Tensor | None = None


class Gating(Resumed):
    """Each candidate is a step, so that a kernel works out only once what they share."""

    def __init__(self, job: Job, job_for: Callable[[Given[Tensor]], Job], is_complete: bool) -> None:
        super().__init__(job, job_for, takes_gaps=True)
        self.carry_type, self.results_type, self.totals = Expected, Distances, ("invalid",)  # type: ignore[assignment]
        self.is_complete = is_complete

    def describe(self) -> Description:
        description = super().describe()
        return description._replace(settings=(description.settings, self.is_complete))

    def prepare(self, inputs: Live[Tensor], batch: int) -> tuple[Expected, tuple[Given, Results]]:  # type: ignore[override]
        step = Resumed(self.job, self.job_for, takes_gaps=True)
        carry, prepared = step.prepare(inputs, batch)
        _, outputs = step.step(carry, map_tree(lambda x: x[:, 0], prepared))
        ahead = step.finish(map_tree(lambda x: x[:, None], outputs), prepared)
        total = present(ahead.expected).sum(-1) + present(ahead.innovation_covariance).sum((-2, -1))
        return Expected(total), (inputs.given, ahead)

    def step(self, carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        return carry, ()

    def finish(self, outputs: tuple, inputs: tuple[Given, Results]) -> Distances:  # type: ignore[override]
        given, ahead = inputs
        noise, ahead = given.candidate_noise, map_tree(lambda x: x[:, 0], ahead)
        distances = squared_distances(present(given.candidates), self.job.observations, ahead, self.is_complete, noise)
        if noise is None:
            return Distances(distances)
        return Distances(distances, torch.where(is_covariance(noise), 0.0, noise.new_full((), math.inf)))
