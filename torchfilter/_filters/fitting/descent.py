"""Descending to a minimum of the loss, and showing that it is one. The measured Hessian frees both of units."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.products import diagonal, outer
from .lbfgs import minimise
from .likelihood import TOLERANCE, Likelihood, Trial
from .plateaus import off_a_plateau

# The Hessian costs an evaluation or two for each axis.
_MOST_AXES_TO_MEASURE_FIRST = 32
_MOST_AXES_TO_MEASURE = 2000
_STEPS_BETWEEN_MEASUREMENTS = 40
_TRIES_FOR_A_DIFFERENCE = 6
# Rounding may keep Newton's step from this much of what it promises.
_OUT_OF_REACH = 1e-3


class Curvature(NamedTuple):
    """Of the loss about a point. Each field has a first axis for the problems."""

    # Made positive definite.
    inverse_hessian: Tensor
    # Twice the gain that Newton's step expects.
    promised: Tensor
    # The Hessian's diagonal; 0 where none could be measured.
    along_axes: Tensor
    # A short step along which the loss bends down; 0 where there is none.
    off_the_saddle: Tensor


@torch.no_grad()
def descend(likelihood: Likelihood, point: Tensor, limit: int) -> tuple[Trial, Tensor, int]:
    """The best points, which of them are minima, and the steps used."""
    trial, size, used = likelihood.trial(point), point.shape[-1], 0
    negligible = max(likelihood.tolerance, 10 * TOLERANCE)
    measures_first = size <= _MOST_AXES_TO_MEASURE_FIRST and not likelihood.unit_free.all()
    inverse_hessian = curvature_at(likelihood, trial).inverse_hessian if measures_first else None
    while True:
        steps = limit if size > _MOST_AXES_TO_MEASURE else _STEPS_BETWEEN_MEASUREMENTS + 5 * size
        before, (trial, count) = trial.loss, minimise(likelihood, trial, inverse_hessian, min(steps, limit - used))
        used = min(used + max(count, 1), limit)
        if size > _MOST_AXES_TO_MEASURE:
            return trial, torch.zeros_like(before, dtype=torch.bool), used
        stalled = ~(trial.loss < before - likelihood.tolerance) & (inverse_hessian is not None) & (used < limit)
        curvature = curvature_at(likelihood, trial)
        inverse_hessian = curvature.inverse_hessian
        level = curvature.promised <= torch.where(stalled, max(_OUT_OF_REACH, 10 * negligible), negligible)
        if (level | stalled).all() or used == limit:
            point = off_a_plateau(likelihood, trial, curvature.along_axes, curvature.off_the_saddle, negligible)
            if (stays := (point == trial.point).all(-1)).all() or used == limit:
                return trial, level & stays & trial.loss.isfinite() & ~likelihood.is_held_back(trial), used
            trial = likelihood.trial(point)
            inverse_hessian = curvature_at(likelihood, trial).inverse_hessian


def curvature_at(likelihood: Likelihood, trial: Trial) -> Curvature:
    rows = torch.stack([_hessian_row(likelihood, trial, axis) for axis in range(trial.point.shape[-1])], 1)
    # Each entry is measured twice. The row of a flat axis is mostly rounding, so the smaller counts, if both were had.
    sizes = torch.where(rows.any(-1, keepdim=True), rows.abs(), torch.inf)
    hessian = torch.where(sizes <= sizes.mT, rows, rows.mT)
    along_axes, gradient = diagonal(hessian), trial.gradient
    # Far from its answer a logarithm has a slope but no curvature. This keeps its step short.
    damping = (2 * gradient.abs() + likelihood.tolerance / 100) * likelihood.unit_free
    unmeasured = torch.where(gradient == 0, 1.0, gradient.square())
    damping = torch.where(along_axes + damping == 0, unmeasured, damping)
    errors = (along_axes + damping).abs().rsqrt()
    units = outer(errors, errors)
    scaled = ((hessian + torch.diag_embed(damping)) * units).nan_to_num().clamp(-2, 2)
    values, vectors = torch.linalg.eigh(scaled)
    lowest = values[:, :1]
    values = values.abs().maximum((-lowest).clamp(1e-14, 1))
    promised = (((gradient * errors)[:, None] @ vectors)[:, 0].square() / values).sum(-1)
    step = torch.where(lowest < -1e-3, vectors[..., 0] * errors, 0.0)
    step = step / (step * likelihood.unit_free).abs().amax(-1, keepdim=True).clamp(min=10)
    return Curvature((vectors / values[:, None]) @ vectors.mT * units, promised, along_axes, step)


def _hessian_row(likelihood: Likelihood, trial: Trial, axis: int) -> Tensor:
    """By a difference of gradients, over a step that is a small share of the standard error, whatever the units."""
    if likelihood.is_inert[axis]:
        return torch.zeros_like(trial.point)
    position, slope = trial.point[:, axis], trial.gradient[:, axis]
    wanted = (1e-12 * trial.loss.abs()).clamp(min=min(100 * likelihood.tolerance, 0.1))
    unit_free = bool(likelihood.unit_free[axis])
    length = wanted.sqrt().clamp(max=0.3) if unit_free else 1e-3 * torch.where(position == 0, 1.0, position.abs())
    row, found = torch.zeros_like(trial.point), trial.loss.isinf()
    for _ in range(1 if unit_free else _TRIES_FOR_A_DIFFERENCE):
        point = trial.point.clone()
        # Uphill, since a bound may lie just beyond the lowest point.
        point[:, axis] += length.copysign(slope)
        point[:, axis] = likelihood.rounded(point)[:, axis]
        other = likelihood.trial(point)
        step, change = other.point[:, axis] - position, other.gradient - trial.gradient
        bend, rise = (step * change[:, axis]).abs(), (other.loss - trial.loss - step * slope).abs()
        share = torch.where(rise > 100 * wanted, rise, bend) / wanted
        suits = other.loss.isfinite() if unit_free else (share > 1e-4) & (share < 100)
        row, found = torch.where((suits & ~found)[:, None], change / step[:, None], row), found | suits
        if found.all():
            break
        length = length * torch.where(share.isinf(), 1e-6, torch.where(share > 0, share.rsqrt(), 1e10))
    return row
