"""Every predicted observation against every candidate."""

import math

import torch
from torch import Tensor

from .._engine.factors import cholesky, lower_factor
from .._engine.products import solve_lower
from .._engine.trees import map_tree, present
from .._maths.linalg import restrict, sandwich, stacked, whiten
from .._maths.manifolds import Frame, Manifold
from .._maths.tensors import Results
from .axes import Axes, is_known_finite


def distances_to(candidates: Tensor, axes: Axes, space: Manifold, ahead: Results) -> Tensor:
    batch, batch_shape, size = axes.layout.batch, axes.batch_shape, space.size
    if candidates.ndim < 2 or candidates.shape[-1] != size or candidates.shape[:-2] not in ((), (1,), batch_shape):
        shapes = f"[k, {size}] or [{', '.join(map(str, batch_shape or [1]))}, k, {size}]"
        raise ValueError(f"candidates must have shape {shapes}, got {list(candidates.shape)}")
    shape = (*batch_shape, candidates.shape[-2])
    candidates = candidates.to(axes.dtype).unsqueeze(0).flatten(0, -3)
    ahead = map_tree(lambda x: x.reshape(batch, *x.shape[axes.layout.has_batch :]), ahead)
    return squared_distances(candidates, space, ahead, is_known_finite(candidates)).reshape(shape)


def squared_distances(
    candidates: Tensor, space: Manifold, ahead: Results, are_finite: bool, noises: Tensor | None = None
) -> Tensor:
    """`[batch, k]`, from `[batch or 1, k, m]` candidates. Each may have a noise, to add to the expected spread."""
    frame = Frame(space, present(ahead.expected))
    spread = frame.reduce(present(ahead.innovation_covariance))
    if space._flat and ahead.unknown is None and are_finite and noises is None:
        # One factor serves all of a track's candidates.
        return solve_lower(cholesky(spread), frame.row_logs(space.project(candidates)).mT).square().sum(-2)

    spread = spread.unsqueeze(1)
    if noises is not None:
        is_tangent = frame.basis is None or noises.shape[-1] != space.size
        spread = spread + (noises if is_tangent else sandwich(present(frame.basis).mT.unsqueeze(1), noises))
    readable, observed = space._observed(space._readable(candidates))
    logs = frame.row_logs(space.project(torch.where(readable, candidates, frame.point.unsqueeze(-2))))
    factor = cholesky(restrict(spread, observed))
    errors = whiten(factor, torch.where(observed, logs, 0.0))
    if ahead.unknown is not None:
        # Only that part of an error counts which no value of the unknown directions explains.
        directions = solve_lower(factor, torch.where(observed.unsqueeze(-1), ahead.unknown.unsqueeze(1), 0.0))
        errors = lower_factor(stacked(directions.mT, errors.unsqueeze(-2)))[..., -1, -1:]
    return torch.where(observed.any(-1), errors.square().sum(-1), math.inf)
