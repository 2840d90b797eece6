"""Limited-memory BFGS for a batch of independent problems, each with its own curvature and step length."""

import torch
from torch import Tensor

from ..._engine.products import dot
from .likelihood import Likelihood, Trial

_MEMORY = 12
_SUFFICIENT_DECREASE = 1e-4
# Along a logarithm, a longer step would leap onto a plateau.
_LONGEST_STEP = 2.0


def minimise(likelihood: Likelihood, start: Trial, inverse_hessian: Tensor | None, steps: int) -> tuple[Trial, int]:
    """The best points, and the steps used. Without an `inverse_hessian`, all axes are taken to be alike.

    Each evaluation tries one step of every problem; where that fails, the next tries a shorter one. A problem rests
    once a step both gained and promises less than the tolerance, which does not prove that it is at a minimum.
    """
    (point, loss, gradient), tolerance = start, likelihood.tolerance
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    length, gained, resting = torch.ones_like(loss[:, None]), torch.full_like(loss, torch.inf), loss.isinf()
    steepest = gradient.abs().amax(-1, keepdim=True).clamp(min=1e-100)
    scale = 1 / steepest if inverse_hessian is None else torch.ones_like(steepest)
    limited = likelihood.unit_free | (inverse_hessian is None)
    for count in range(steps + 1):
        direction = _direction(gradient, history, scale, inverse_hessian)
        promised = -dot(direction, gradient)[:, 0]
        resting = resting | ((promised <= tolerance) & (gained <= tolerance)) | (length[:, 0] < 1e-8)
        if resting.all() or count == steps:
            break
        step = direction * length * (_LONGEST_STEP / (direction * limited).abs().amax(-1, keepdim=True)).clamp(max=1)
        step = torch.where(resting[:, None], 0.0, step)
        new = likelihood.trial(point + step)
        expected = -dot(step, gradient)[:, 0]
        accepted = new.loss <= loss - _SUFFICIENT_DECREASE * expected
        # A step too small to tell from rounding has nothing left to find.
        resting = resting | (~accepted & (expected <= tolerance))
        change = new.gradient - gradient
        curvature = dot(step, change)
        taken = accepted[:, None]
        useful = taken & (curvature > 1e-10 * expected.abs()[:, None])
        history = [
            *history[1 - _MEMORY :],
            (step, torch.where(useful, change, 0.0), torch.where(useful, 1 / curvature, 0.0)),
        ]
        measured = curvature / dot(change, _times(inverse_hessian, change))
        scale = torch.where(useful, measured, torch.where(taken & ~resting[:, None], 4 * scale, scale))
        gained, length = torch.where(accepted, loss - new.loss, gained), torch.where(taken, 1.0, length / 4)
        point, gradient = torch.where(taken, new.point, point), torch.where(taken, new.gradient, gradient)
        loss = torch.where(accepted, new.loss, loss)
    return Trial(point, loss, gradient), count


def _times(matrix: Tensor | None, vector: Tensor) -> Tensor:
    return vector if matrix is None else (matrix @ vector[..., None])[..., 0]


def _direction(
    gradient: Tensor, history: list[tuple[Tensor, Tensor, Tensor]], scale: Tensor, inverse_hessian: Tensor | None
) -> Tensor:
    direction, shares = -gradient, []
    for step, change, inverse_curvature in reversed(history):
        shares.append(inverse_curvature * dot(step, direction))
        direction = torch.addcmul(direction, shares[-1], change, value=-1)
    direction = _times(inverse_hessian, direction) * scale
    for (step, change, inverse_curvature), share in zip(history, reversed(shares)):
        direction = torch.addcmul(direction, share - inverse_curvature * dot(change, direction), step)
    return direction
