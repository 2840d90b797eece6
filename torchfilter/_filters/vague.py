"""A finite start in place of an unknown one that the first readings see too faintly.

Ten harmonics of a year look alike for weeks. The twenty readings that fix them in theory leave variances of 1e30, and
no digits. A start that is vague but finite waits for the readings that tell them apart.
"""

import math
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from .._engine.products import diagonal
from .._engine.recurrence import Input
from .._engine.tracing import can_inspect
from .._engine.trees import present
from .._maths.forms.directions import largest
from .._maths.linalg import gram, is_finite, restrict, zero_unless
from .._maths.tensors import Inputs
from .gaussian import GaussianJob

_LEAST_FAINT_STATES = 4
# From this size, factors beside unknown directions take minutes to compile.
_LEAST_COSTLY_STATES = 32
# A direction is faint if it is seen by a share between these. The exact start keeps seven digits at the larger, and
# one that is not seen at all lies below the smaller.
_FAINT = 3e-13, 1e-9


def may_need_a_vague_start(job: GaussianJob) -> bool:
    """Whether readings are to come for an unknown start on which none has been spent."""
    call = job.call
    is_untouched = job.plan.unknown_start or (job.starts_unknown and call.belief is None)
    has_steps = call.name not in ("simulate", "forecast", "squared_distances") and call.axes.layout.steps > 0
    return is_untouched and has_steps and call.axes.layout.batch > 0 and job.model.states.size >= _LEAST_FAINT_STATES


def with_a_sound_start(job: GaussianJob, matrices: Inputs[Input], is_faint: bool, saves_time: bool) -> GaussianJob:
    """`matrices` has `F` and `H`, even if the call needs neither. `is_faint` may be known already.

    If it `saves_time`, a vague start also stands in wherever an unknown one would need factors.
    """
    if present(matrices.transition).timed and job.call.axes.layout.steps > 1:
        return job
    if is_faint or _is_seen_faintly(job, matrices):
        return _with_vague_start(job, matrices)
    if saves_time and job.relay() is not None and job.call.name != "sample":
        job.instead = partial(_with_vague_start, job, matrices)
    elif saves_time and job.model.states.size >= _LEAST_COSTLY_STATES and job.call.name != "correct":
        return _with_vague_start(job, matrices)
    return job


def first_rows(transition: Tensor, observation: Tensor, count: int | None = None) -> Tensor:
    """`H Fᵗ` as rows, by default for `n` steps. They are `[batch, n, n]` and `[batch, time or 1, m, n]`."""
    count = count or transition.shape[-1]
    count = count if observation.shape[1] == 1 else min(observation.shape[1], count)
    rows, power = observation[:, :count].nan_to_num(0, 0, 0), transition[:, None]
    steps = torch.arange(count, device=rows.device)[:, None, None]
    for bit in range(count.bit_length()):
        rows, power = torch.where(steps >> bit & 1 > 0, rows @ power, rows), power @ power
    return rows.flatten(1, 2)


def are_faint(rows: Tensor) -> bool:
    """Whatever the units of the rows and of the columns."""
    rows = rows.nan_to_num(0, 0, 0) / largest(rows, -2)
    values = torch.linalg.svdvals((rows / largest(rows, -1)).nan_to_num(0, 0, 0))
    return bool(((values > _FAINT[0] * values[..., :1]) & (values < _FAINT[1] * values[..., :1])).any())


def _is_seen_faintly(job: GaussianJob, matrices: Inputs[Input]) -> bool:
    start = job.inputs.unknown or present(job.inputs.covariance)
    parts = present(matrices.transition), present(matrices.observation), start
    if not can_inspect(start.tensor):
        return False
    tensors = [job.call.axes.unfolded(x).detach()[:, : start.shape[0]] for x in parts]
    if any(x.batch > 1 or x.timed for x in parts):
        return _is_faint(*tensors)
    return _is_faint_by_content(*((x.numpy().tobytes(), x.shape, x.numpy().dtype.str) for x in tensors))


@lru_cache(maxsize=16)
def _is_faint_by_content(*contents: tuple[bytes, torch.Size, str]) -> bool:
    return _is_faint(*(torch.tensor(np.frombuffer(x, kind), device="cpu").view(shape) for x, shape, kind in contents))


def _is_faint(transition: Tensor, observation: Tensor, start: Tensor) -> bool:
    """`start` is a covariance with infinite variances, or the unknown directions themselves."""
    directions = _axes_of(start[:, 0]) if start.isinf().any() else start[:, 0]
    return are_faint(first_rows(transition[:, 0].double(), observation.double()) @ directions.double())


def _axes_of(covariance: Tensor) -> Tensor:
    return torch.diag_embed((diagonal(covariance) == math.inf).to(covariance.dtype))


def _with_vague_start(job: GaussianJob, matrices: Inputs[Input]) -> GaussianJob:
    axes, inputs = job.call.axes, job.inputs
    if inputs.unknown is None:
        given = axes.first_step(present(inputs.covariance))
        directions, known = _axes_of(given), zero_unless(given, diagonal(given) != math.inf)
    else:
        directions, known = axes.first_step(inputs.unknown), gram(axes.first_step(present(inputs.factor)))
    transition, sensors = axes.first_step(present(matrices.transition)), axes.unfolded(present(matrices.observation))
    with torch.no_grad():
        seen = largest(first_rows(transition, sensors) @ directions, -2)
        seen = seen.maximum(sensors.nan_to_num(0, 0, 0).abs().amax((1, 2))[:, None] @ directions.abs())
        spreads = _in_steps(_vague_spread(job, sensors)[:, None, None], 4) / _in_steps(seen, 12)
        if can_inspect(spreads) and (spreads == spreads[:1]).all():
            spreads = spreads[:1]
    covariance = known + gram(directions * spreads)
    start = Input(covariance, covariance.shape[1:], len(covariance))
    plan, inputs = job.plan._replace(unknown_start=False), inputs._replace(covariance=start, factor=None, unknown=None)
    vague = GaussianJob(job.call, job.model, plan, inputs, job.keeps_factor)
    if inputs.observations is not None:
        # An unknown start has a unit density at the first step, and this one is that much thinner.
        is_unknown = directions.any(-2)
        stretch = torch.linalg.slogdet(restrict(directions.mT @ transition @ directions, is_unknown))[1]
        total, count = torch.where(is_unknown, spreads[:, 0].log(), 0.0).sum(-1), is_unknown.sum(-1)
        total = total + stretch.nan_to_num(0, 0, 0)
        spent = is_finite(_readings(job)).sum(-1).cumsum(-1).minimum(count[:, None])
        shares = spent.diff(prepend=torch.zeros_like(spent[:, :1])) * (total / count.clamp(min=1))[:, None]
        vague.credit = shares.reshape(axes.layout.leading(True))
    return vague


def _readings(job: GaussianJob) -> Tensor:
    axes = job.call.axes
    readings = axes.unfolded(present(job.inputs.observations)).detach()
    readings = readings if axes.active is None else torch.where(axes.active[..., None], readings, math.nan)
    return torch.where(is_finite(readings), readings, math.nan)


def _vague_spread(job: GaussianJob, sensors: Tensor) -> Tensor:
    """`[batch or 1]`: far beyond the readings, yet near enough for a factor to hold the noise beside it."""

    def variances(name: str) -> Tensor:
        given = getattr(job.inputs, name)
        noise = job.call.axes.first_step(given) if given else getattr(job.model, name)()[None].to(sensors)
        return diagonal(noise).nan_to_num(0, 0, 0)

    epsilon, weights = torch.finfo(sensors.dtype).eps, sensors[:, 0].nan_to_num(0, 0, 0).square().amax(-2)
    variance = (variances("process_noise") * weights).sum(-1) + variances("observation_noise").amax(-1)
    by_noise = torch.where(variance > 0, variance.sqrt(), 1.0) * epsilon**-0.5
    if job.inputs.observations is None or job.call.axes.layout.steps < 2:
        return by_noise
    readings = _readings(job).flatten(1)
    middle = readings.nanmedian(-1).values
    scatter = (readings - middle[:, None]).abs().nanmedian(-1).values
    return torch.where(scatter > 0, (scatter * epsilon**-0.33).maximum(middle.abs() * epsilon**-0.2), by_noise)


def _in_steps(sizes: Tensor, bits: int) -> Tensor:
    """Rounded to so many powers of two, so that sequences which are alike share a start."""
    return ((sizes.log2() / bits).round() * bits).exp2()
