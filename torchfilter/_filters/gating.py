"""Every predicted observation against every candidate."""

import math

import torch
from torch import Tensor

from .._engine.factors import cholesky, lower_factor
from .._engine.products import solve_lower
from .._engine.trees import present
from .._maths.linalg import restrict, stacked, whiten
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
    frame = Frame(space, present(ahead.expected).reshape(batch, size))
    spread = frame.reduce(present(ahead.innovation_covariance).reshape(batch, size, size))
    if space._flat and ahead.unknown is None and is_known_finite(candidates):
        # One factor serves all of a track's candidates.
        return (
            solve_lower(cholesky(spread), frame.row_logs(space.project(candidates)).mT).square().sum(-2).reshape(shape)
        )

    readable, observed = space._observed(space._readable(candidates))
    logs = frame.row_logs(space.project(torch.where(readable, candidates, frame.point.unsqueeze(-2))))
    factor = cholesky(restrict(spread.unsqueeze(1), observed))
    errors = whiten(factor, torch.where(observed, logs, 0.0))
    if ahead.unknown is not None:
        # Only that part of an error counts which no value of the unknown directions explains.
        unknown = ahead.unknown.reshape(batch, 1, space.dimension, -1)
        directions = solve_lower(factor, torch.where(observed.unsqueeze(-1), unknown, 0.0))
        errors = lower_factor(stacked(directions.mT, errors.unsqueeze(-2)))[..., -1, -1:]
    return torch.where(observed.any(-1), errors.square().sum(-1), math.inf).reshape(shape)
