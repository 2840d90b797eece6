"""A finite start in place of an unknown one that the first readings see too faintly.

Ten harmonics of a year look alike for weeks. The twenty readings that fix them in theory leave variances of 1e30, and
no digits. A start that is vague but finite waits for the readings that tell them apart. In every direction it is the
same many times wider than what least squares on the call's readings would leave, so no unit or origin matters.
"""

import math
import warnings
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine.products import diagonal, identity, outer
from .._engine.recurrence import Input
from .._engine.tracing import can_inspect
from .._engine.trees import present
from .._maths.forms.directions import largest
from .._maths.linalg import gram, is_finite, restrict, zero_unless
from .._maths.tensors import Inputs
from .gaussian import GaussianJob
from .relay import TOO_VAGUE

_LEAST_FAINT_STATES = 4
# From this size, factors beside unknown directions take minutes to compile.
_LEAST_COSTLY_STATES = 32
# Shares by which a direction is seen. Below the first it is not seen at all. An exact start keeps seven digits if the
# first readings see all else by the second; and a vague start is vague enough if all readings see it by the third.
_UNSEEN, FAINT, _WEAK = 3e-13, 1e-9, 1e-6
_LONGEST_LOOK = 2**14


class _Sight(NamedTuple):
    """How readings see a start: `[batch or 1, n, n]`, `[batch or 1, time or 1, m, n]`, and 1 for each unknown entry."""

    transition: Tensor
    sensors: Tensor
    is_unknown: Tensor

    def rows(self, steps: int | None = None) -> Tensor:
        return first_rows(self.transition, self.sensors, steps) * self.is_unknown[:, None]

    def is_faint_at_first(self) -> bool:
        shares = shares_seen(self.rows())
        if self.sensors.shape[1] > 1 or bool(((shares > FAINT).sum(-1) == self.is_unknown.sum(-1)).all()):
            # Changing sensors may simply not have looked yet.
            return bool(((shares > _UNSEEN) & (shares < FAINT)).any())
        return bool(((shares > FAINT).sum(-1) < (self._shares_at_last() > _WEAK).sum(-1)).any())

    def stays_weak(self) -> bool:
        shares = self._shares_at_last()
        return bool(((shares > _UNSEEN) & (shares < _WEAK)).any())

    def _shares_at_last(self) -> Tensor:
        return shares_seen(self.rows(max(self.sensors.shape[1], _LONGEST_LOOK)))


def first_rows(transition: Tensor, observation: Tensor, count: int | None = None) -> Tensor:
    """`H Fᵗ` as rows, by default for `n` steps. They are `[batch, n, n]` and `[batch, time or 1, m, n]`."""
    count, power = count or transition.shape[-1], transition[:, None]
    rows = observation[:, :count].nan_to_num(0, 0, 0).expand(max(len(observation), len(transition)), -1, -1, -1)
    if observation.shape[1] == 1:
        while rows.shape[1] < count:
            rows, power = torch.cat([rows, rows @ power], 1), power @ power
        return rows[:, :count].flatten(1, 2)
    steps = torch.arange(rows.shape[1], device=rows.device)[:, None, None]
    for bit in range(len(steps).bit_length()):
        rows, power = torch.where(steps >> bit & 1 > 0, rows @ power, rows), power @ power
    return rows.flatten(1, 2)


def shares_seen(rows: Tensor) -> Tensor:
    """How well the rows see each direction, beside the best, whatever the units of the states."""
    rows = rows.nan_to_num(0, 0, 0)
    values = torch.linalg.svdvals(rows / largest(rows, -2))
    return values / values[..., :1]


def may_need_a_vague_start(job: GaussianJob) -> bool:
    """Whether readings are to come for an unknown start on which none has been spent."""
    call, layout = job.call, job.call.axes.layout
    has_readings = call.name not in ("simulate", "forecast", "squared_distances") and layout.steps * layout.batch > 0
    return job.plan.unknown_start and has_readings and job.model.states.size >= _LEAST_FAINT_STATES


def with_a_sound_start(job: GaussianJob, matrices: Inputs[Input], is_faint: bool, saves_time: bool) -> GaussianJob:
    """`matrices` has `F` and `H`, even if the call needs neither. `is_faint` may be known already.

    If it `saves_time`, a vague start also stands in wherever an unknown one would need factors.
    """
    axes, transition = job.call.axes, present(matrices.transition)
    if transition.timed and axes.layout.steps > 1:
        return job
    is_unknown = diagonal(axes.first_step(present(job.inputs.covariance))) == math.inf
    sight = _Sight(axes.first_step(transition), axes.unfolded(present(matrices.observation)), is_unknown)
    if is_faint or (_verdict("is_faint_at_first", sight) and not _verdict("stays_weak", sight)):
        return _vaguely(job, sight)
    if saves_time and job.relay() is not None and job.call.name != "sample":
        job.instead = partial(_unless_weak, job, sight)
    elif saves_time and job.model.states.size >= _LEAST_COSTLY_STATES and job.call.name != "correct":
        return _unless_weak(job, sight) or job
    return job


def _unless_weak(job: GaussianJob, sight: _Sight) -> GaussianJob | None:
    return None if _verdict("stays_weak", sight) else _vaguely(job, sight)


def _verdict(question: str, sight: _Sight) -> bool:
    """It is remembered for a model that is the same for all sequences and steps, and false where none can be had."""
    if not can_inspect(sight.transition):
        return False
    if any(len(x) > 1 for x in sight) or sight.sensors.shape[1] > 1:
        return getattr(_Sight(*(x.detach().double() for x in sight)), question)()
    return _remembered(question, *((x.detach().double().numpy().tobytes(), x.shape) for x in sight))


@lru_cache(maxsize=16)
def _remembered(question: str, *contents: tuple[bytes, torch.Size]) -> bool:
    sight = _Sight(*(torch.tensor(np.frombuffer(x), device="cpu").view(shape) for x, shape in contents))
    return getattr(sight, question)()


def _vaguely(job: GaussianJob, sight: _Sight) -> GaussianJob:
    axes, inputs, relay, is_unknown = job.call.axes, job.inputs, job.relay(), sight.is_unknown
    has_sequence = relay is not None and axes.layout.has_time and job.call.name != "sample"
    dtype = present(relay).opening_dtype if has_sequence else axes.dtype
    if dtype != torch.float64:
        warnings.warn(TOO_VAGUE, RuntimeWarning, stacklevel=2)
    transition, epsilon = sight.transition.to(dtype), torch.finfo(dtype).eps
    with torch.no_grad():
        steps = axes.layout.steps if sight.sensors.shape[1] > 1 else min(axes.layout.steps, _LONGEST_LOOK)
        rows = _Sight(transition, sight.sensors.to(dtype), is_unknown).rows(max(steps, transition.shape[-1]))
        sizes = largest(rows := rows.nan_to_num(0, 0, 0), -2)
        # What these readings do not see at all must still be finite.
        information = gram((rows / sizes).mT) / rows.shape[-2] + identity(rows.shape[-1], rows) * epsilon**0.4
        root = torch.linalg.cholesky_ex(restrict(information, is_unknown))[0]
        spread = _spread(job, sight.sensors, epsilon).to(dtype)[:, None] / sizes[:, 0]
        prior = zero_unless(torch.cholesky_inverse(root) * outer(spread, spread), is_unknown)
    covariance = zero_unless(axes.first_step(present(inputs.covariance)), ~is_unknown) + prior
    inputs = inputs._replace(covariance=Input(covariance, covariance.shape[1:], len(covariance)))
    vague = GaussianJob(job.call, job.model, job.plan._replace(unknown_start=False), inputs, job.keeps_factor)
    if inputs.observations is not None:
        # An unknown start has a unit density at the first step, and this one is that much thinner.
        total = torch.where(is_unknown, (spread / diagonal(root)).log(), 0.0).sum(-1)
        total = total + torch.linalg.slogdet(restrict(transition, is_unknown))[1].nan_to_num(0, 0, 0)
        spent = is_finite(_readings(job)).sum(-1).cumsum(-1).minimum(is_unknown.sum(-1, keepdim=True))
        shares = spent.diff(prepend=torch.zeros_like(spent[:, :1])) * (total / spent[:, -1].clamp(min=1))[:, None]
        vague.credit = shares.reshape(axes.layout.leading(True)).to(axes.dtype)
    return vague


def _readings(job: GaussianJob) -> Tensor:
    axes = job.call.axes
    readings = axes.unfolded(present(job.inputs.observations)).detach()
    is_read = is_finite(readings) if axes.active is None else is_finite(readings) & axes.active[..., None]
    return torch.where(is_read, readings, math.nan)


def _spread(job: GaussianJob, sensors: Tensor, epsilon: float) -> Tensor:
    """`[batch or 1]`: far beyond the readings, yet near enough for a factor to hold the noise beside it."""

    def variances(name: str) -> Tensor:
        given = getattr(job.inputs, name)
        noise = job.call.axes.first_step(given) if given else getattr(job.model, name)()[None].to(sensors)
        return diagonal(noise).nan_to_num(0, 0, 0)

    weights = sensors[:, 0].nan_to_num(0, 0, 0).square().amax(-2)
    variance = (variances("process_noise") * weights).sum(-1) + variances("observation_noise").amax(-1)
    spread = torch.where(variance > 0, variance.sqrt(), 1.0) * epsilon**-0.4
    if job.inputs.observations is not None:
        readings = _readings(job).flatten(1)
        middle = readings.nanmedian(-1).values
        scatter = (readings - middle[:, None]).abs().nanmedian(-1).values
        # The readings alone set it if they can, so that it stays the same while the noises are learned.
        is_known = (scatter > 0) & (is_finite(readings).sum(-1) >= sensors.shape[-1])
        spread = torch.where(is_known, scatter * epsilon**-0.3, spread).fmax(middle.abs() * epsilon**-0.2)
    # In steps of 16, so that sequences which are alike share it.
    spread = ((spread.log2() / 4).ceil() * 4).exp2()
    return spread[:1] if can_inspect(spread) and (spread == spread[0]).all() else spread
