"""A model as matrices, for a batch of stretches or of candidate models. The state is the trend, then the cycles."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._engine.driver import scan
from ..._engine.products import diagonal, matvec, symmetrize
from ..._engine.recurrence import Description, Input, Layout, Recurrence
from ..._maths.linalg import sandwich
from ..._maths.measurement import Measurement
from ..._models.motion import integrated_noise, integrator
from .model import ColumnModel


class Rows(NamedTuple):
    """For each row: its reading or NaN, the time since the last, and the factor on the trend's diffusion.

    Where `restart` is not NaN, all is forgotten and the level is near that value. `jump` is a variance for the level.
    """

    value: Any
    dt: Any
    restart: Any
    jump: Any
    pace: Any


class Numbers(NamedTuple):
    diffusions: Any
    first_variances: Any
    # The noise's variance, the model's `surprise`, its `least_jump`, the longest burst, the patience and the rate.
    scalars: Any
    frequencies: Any = None
    cycle_diffusions: Any = None


class Given(NamedTuple):
    rows: Any
    numbers: Any


def numbers_of(model: ColumnModel, order: int, cycles: int, noise: float = 1.0, longest_burst: int = 0) -> Numbers:
    """With zeros for the derivatives and the cycles that the model lacks."""
    lacking, spare = [0.0] * (order - len(model.diffusions)), [0.0] * (cycles - len(model.cycles))
    first = [
        model.spread**2 + 100,
        *((model.usual_rate / 4**k) ** 2 for k in range(len(model.diffusions) - 1)),
        *lacking,
    ]
    first += np.repeat([*(cycle.variance for cycle in model.cycles), *spare], 2).tolist()
    return Numbers(
        [*model.diffusions, *lacking],
        first,
        [noise, model.surprise, model.least_jump, longest_burst, model.patience, model.usual_rate],
        [*(math.tau / cycle.period for cycle in model.cycles), *spare] or None,
        [*(cycle.diffusion for cycle in model.cycles), *spare] or None,
    )


def as_tensors(numbers: Sequence[Numbers]) -> Numbers:
    return Numbers(*(None if each[0] is None else torch.tensor(each, dtype=torch.float64) for each in zip(*numbers)))


def block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    total, rows, before = sum(block.shape[-1] for block in blocks), [], 0
    for block in blocks:
        rows.append(torch.nn.functional.pad(block, (before, total - before - block.shape[-1])))
        before += block.shape[-1]
    return torch.cat(rows, -2)


def transition(numbers: Numbers, dt: Tensor, pace: Tensor) -> Tensor:
    """At a pace of 0 the trend rests: only its level is kept."""
    order = numbers.diffusions.shape[-1]
    resting = torch.nn.functional.pad(dt.new_ones(1, 1), (0, order - 1) * 2)
    blocks = [torch.where(pace[..., None, None] > 0, integrator(order, dt, 1), resting)]
    for frequency in () if numbers.frequencies is None else numbers.frequencies.unbind(-1):
        cosine, sine = (frequency * dt).cos(), (frequency * dt).sin()
        blocks.append(torch.stack([cosine, sine, -sine, cosine], -1).unflatten(-1, (2, 2)))
    return block_diagonal(blocks)


def process_noise(numbers: Numbers, dt: Tensor, pace: Tensor, jump: Tensor) -> Tensor:
    order, pad = numbers.diffusions.shape[-1], torch.nn.functional.pad
    trend = pad(jump[..., None, None], (0, order - 1) * 2)
    for count, diffusion in enumerate(numbers.diffusions.unbind(-1), 1):
        trend = trend + pad(integrated_noise(count, dt, (diffusion * pace)[..., None, None]), (0, order - count) * 2)
    if numbers.cycle_diffusions is None:
        return trend
    wander = (numbers.cycle_diffusions * dt.unsqueeze(-1)).unsqueeze(-1).expand(*trend.shape[:-2], -1, 2).flatten(-2)
    return block_diagonal([trend, torch.diag_embed(wander)])


def readout(numbers: Numbers) -> Tensor:
    """`[n]`: the signal is the level plus each cycle's first entry."""
    order, size = numbers.diffusions.shape[-1], numbers.first_variances.shape[-1]
    return numbers.diffusions.new_tensor(
        [entry == 0 or (entry >= order and (entry - order) % 2 == 0) for entry in range(size)]
    )


class Belief(NamedTuple):
    mean: Tensor
    covariance: Tensor

    def predicted(self, numbers: Numbers, rows: Rows, pace: Tensor) -> "Belief":
        """Any entries past the model's own stay as they are, but for a restart."""
        extra, pad = self.mean.shape[-1] - numbers.first_variances.shape[-1], torch.nn.functional.pad
        motion, noise = (
            transition(numbers, rows.dt, pace),
            pad(process_noise(numbers, rows.dt, pace, rows.jump), (0, extra) * 2),
        )
        if extra:
            motion = block_diagonal([motion, torch.ones_like(motion[..., :1, :1])])
        restarts = (rows.restart == rows.restart).unsqueeze(-1)
        mean = torch.where(
            restarts, pad(rows.restart.unsqueeze(-1), (0, self.mean.shape[-1] - 1)), matvec(motion, self.mean)
        )
        first = torch.diag_embed(pad(numbers.first_variances, (0, extra)))
        return Belief(
            mean, torch.where(restarts.unsqueeze(-1), first, symmetrize(sandwich(motion, self.covariance, noise)))
        )

    def updated(self, weights: Tensor, value: Tensor, noise: Tensor) -> tuple["Belief", Tensor, Tensor]:
        """By a reading of `weights · state`. Also gives its squared error over its variance, and the log of that."""
        seen = (value == value).unsqueeze(-1)
        innovation = torch.where(seen, value.unsqueeze(-1) - (weights * self.mean).sum(-1, keepdim=True), 0.0)
        variance = torch.where(seen, noise.unsqueeze(-1), 1.0).unsqueeze(-1)
        measurement = Measurement(self.covariance, torch.where(seen, weights, 0.0).unsqueeze(-2), innovation, variance)
        shift, covariance, *_ = measurement._kalman()
        spread = diagonal(measurement.innovation_covariance)[..., 0]
        return Belief(self.mean + shift, covariance), innovation[..., 0].square() / spread, spread.log()


class Pass(Recurrence):
    """A run over `Rows`, whose form is set by the shapes of its `Numbers`."""

    dtype = torch.float64

    def describe(self) -> Description:
        return Description(type(self).__name__, [])

    def run(self, stretches: Sequence[Rows], numbers: Sequence[Numbers]) -> Any:
        """Either list may have one entry, which then serves the whole batch."""
        rows, batch = padded(stretches), max(len(stretches), len(numbers))
        given = Given(
            Rows(*(Input(column, (), len(column), timed=True) for column in rows)),
            Numbers(*(x if x is None else Input(x, (x.shape[-1],), len(x)) for x in as_tensors(numbers))),
        )
        return scan(self, given, Layout(batch, rows.value.shape[1]), "auto")


def padded(stretches: Sequence[Rows]) -> Rows:
    """`[batch, time]`, filled with rows in which nothing happens."""
    length = max(len(stretch.value) for stretch in stretches)
    return Rows(
        *(
            torch.from_numpy(np.stack([np.pad(x, (0, length - len(x)), constant_values=filler) for x in columns]))
            for columns, filler in zip(zip(*stretches), (math.nan, 0.0, math.nan, 0.0, 1.0))
        )
    )
