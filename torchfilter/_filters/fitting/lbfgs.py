"""Limited-memory BFGS for a batch of independent problems, each with its own curvature and step length."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._engine.products import dot

# From `[batch, size]` points to their `[batch]` losses and their gradients. A point that fails has an infinite loss.
Objective = Callable[[Tensor], tuple[Tensor, Tensor]]

_MEMORY = 12
# The parameters are mostly logarithms, in which a longer step would leap onto a plateau.
_LONGEST_STEP = 2.0
_SUFFICIENT_DECREASE = 1e-4


def minimise(
    objective: Objective, point: Tensor, tolerance: Tensor, evaluations: int
) -> tuple[Tensor, Tensor, Tensor, int]:
    """The best points, their losses, which have converged, and the evaluations used.

    Each evaluation tries one step of every problem; where that fails, the next tries a shorter one. A problem has
    converged once a step both gained and promises less than its `tolerance`.
    """
    loss, gradient = objective(point)
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    scale = gradient.abs().amax(-1, keepdim=True).clamp(min=1e-100).reciprocal()
    length, gained = torch.ones_like(scale), torch.full_like(loss, torch.inf)
    converged = stuck = torch.zeros_like(loss, dtype=torch.bool)
    for count in range(1, evaluations + 1):
        direction = _direction(gradient, history, scale)
        promised = -dot(direction, gradient)[:, 0]
        converged = converged | ((promised <= tolerance) & (gained <= tolerance))
        stuck = stuck | (length[:, 0] < 1e-8) | loss.isinf()
        if (converged | stuck).all() or count == evaluations:
            break
        step = direction * length * (_LONGEST_STEP / direction.abs().amax(-1, keepdim=True)).clamp(max=1)
        step = torch.where((converged | stuck)[:, None], 0.0, step)
        new_loss, new_gradient = objective(point + step)
        expected = -dot(step, gradient)[:, 0]
        accepted = new_loss <= loss - _SUFFICIENT_DECREASE * expected
        # A step too small to tell from rounding has nothing left to find.
        converged = converged | (~accepted & ~stuck & (expected <= tolerance) & (promised <= 1000 * tolerance))
        change = new_gradient - gradient
        curvature = dot(step, change)
        taken = accepted[:, None]
        useful = taken & (curvature > 1e-10 * (dot(step, step) * dot(change, change)).sqrt())
        history = [
            *history[1 - _MEMORY :],
            (step, torch.where(useful, change, 0.0), torch.where(useful, 1 / curvature, 0.0)),
        ]
        scale = torch.where(useful, curvature / dot(change, change), torch.where(taken, 4 * scale, scale))
        gained, length = torch.where(accepted, loss - new_loss, gained), torch.where(taken, 1.0, length / 4)
        point, gradient = torch.where(taken, point + step, point), torch.where(taken, new_gradient, gradient)
        loss = torch.where(accepted, new_loss, loss)
    return point, loss, converged & loss.isfinite(), count


def _direction(gradient: Tensor, history: list[tuple[Tensor, Tensor, Tensor]], scale: Tensor) -> Tensor:
    direction, shares = -gradient, []
    for step, change, inverse_curvature in reversed(history):
        shares.append(inverse_curvature * dot(step, direction))
        direction = torch.addcmul(direction, shares[-1], change, value=-1)
    direction = direction * scale
    for (step, change, inverse_curvature), share in zip(history, reversed(shares)):
        direction = torch.addcmul(direction, share - inverse_curvature * dot(change, direction), step)
    return direction
