"""Looking beyond a level point. It may be a saddle, or a plateau, as where a variance is far too small."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..._engine.products import diagonal, identity, outer, symmetric_part
from ..._maths.linalg import sandwich
from .likelihood import Likelihood, Trial
from .parameters import Correlations

# From `[problems]` distances, which are 0 at the level point, to points.
Path = Callable[[Tensor], Tensor]

_FARTHEST = 256
_MOST_PROBES = 60


def off_a_plateau(likelihood: Likelihood, level: Trial, bends: Tensor, off_the_saddle: Tensor, gain: float) -> Tensor:
    """Points that are better by at least `gain`, or else the same. `bends` is the Hessian's diagonal."""
    point, loss = level.point, level.loss
    for name, axes in likelihood.axes.items():
        if isinstance(axes, Correlations) and (path := _widening(likelihood, name, axes, level, bends)):
            point, loss = _probe(likelihood, point, loss, path, gain)
    for step in _doubtful_steps(likelihood, level.point, bends, off_the_saddle):
        if step.any():
            point, loss = _probe(likelihood, point, loss, _line(point, step), gain)
    return point


def _doubtful_steps(likelihood: Likelihood, point: Tensor, bends: Tensor, off_the_saddle: Tensor) -> Iterator[Tensor]:
    yield off_the_saddle
    yield -off_the_saddle
    # Entries that are 0 may hold each other there, as a transition and an observation do.
    zeros = 0.01 * ((point == 0) & ~likelihood.unit_free).to(point.dtype)
    yield zeros
    yield -zeros
    lengths = torch.where(likelihood.unit_free, math.log(30), point.abs() / 16)
    downward = bends <= 0
    upward = downward | (likelihood.unit_free & (bends < 1))
    for axis in (upward.any(0) & ~likelihood.is_inert).nonzero()[:, 0]:
        step = lengths * (torch.arange(point.shape[-1], device=point.device) == axis)
        yield step * upward
        yield -step * downward


def _line(start: Tensor, step: Tensor) -> Path:
    return lambda distance: start + distance[:, None] * step


def _widening(likelihood: Likelihood, name: str, axes: Correlations, level: Trial, bends: Tensor) -> Path | None:
    """Downhill among all covariances. A full noise that has become singular cannot turn that way along its axes."""
    if (scales := name.removesuffix("mixing") + "log_factor") not in likelihood.axes:
        return None
    factors, mixing = likelihood.places(scales), likelihood.places(name)
    if (bends[:, factors] > 1).all() and (level.point[:, mixing].abs() < 2).all():
        return None
    with torch.enable_grad():
        matrix = axes.matrix(level.point[:, factors], level.point[:, mixing]).requires_grad_()
        (slope,) = torch.autograd.grad(
            axes.parts(matrix), matrix, (level.gradient[:, factors], level.gradient[:, mixing])
        )
    # A variance that has vanished is measured by how large it must be to matter.
    sizes = torch.where(bends[:, factors] > 1e-2, diagonal(matrix), 1 / diagonal(slope).abs()).nan_to_num(0.0, 0.0)
    slope = symmetric_part(slope).nan_to_num(0.0, 0.0, 0.0)
    values, vectors = torch.linalg.eigh(slope * outer(sizes.sqrt(), sizes.sqrt()))
    wanted = vectors[..., 0] * (sizes * (-values[:, :1]).clamp(min=0)).sqrt()

    def path(distance: Tensor) -> Tensor:
        length, point = 1e-4 * 10 ** distance[:, None, None], level.point.clone()
        turn = identity(len(axes.root), matrix) - length * sizes[..., None] * slope
        point[:, factors], point[:, mixing] = axes.parts(sandwich(turn, matrix, length * outer(wanted, wanted)))
        return point

    return path


def _probe(likelihood: Likelihood, point: Tensor, loss: Tensor, path: Path, gain: float) -> tuple[Tensor, Tensor]:
    """Go ever farther until the loss rises, and then close in on that edge. The best points, and their losses."""
    near, far, height = torch.zeros_like(loss), torch.full_like(loss, math.inf), torch.zeros_like(loss)
    for _ in range(_MOST_PROBES):
        # A dip may hide between a plateau and a cliff, however near they are.
        searching = ((far - near > 1) | ((near > 0) & (height > 10))) & (near < _FARTHEST)
        if not searching.any():
            break
        distance = torch.where(far.isinf(), (4 * near).clamp(min=1), (near + far) / 2)
        other = torch.where(searching[:, None], path(distance), point)
        other_loss = likelihood.loss(other)
        rose, better = searching & ~(other_loss < loss + gain), other_loss < loss - gain
        near, far = torch.where(searching & ~rose, distance, near), torch.where(rose, distance, far)
        height = torch.where(rose, (other_loss - loss).nan_to_num(0.0, 0.0), height)
        point, loss = torch.where(better[:, None], other, point), torch.where(better, other_loss, loss)
    return point, loss
