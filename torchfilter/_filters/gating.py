"""Every predicted observation against every candidate."""

from typing import Any

import torch
from torch import Tensor

from .._engine.factors import cholesky
from .._engine.products import diagonal, solve_lower
from .._maths.linalg import is_finite, restrict, squared_distance
from .._maths.manifolds import Frame
from .arguments import is_known_finite
from .job import Job


def distances_to(candidates: Tensor, job: Job, results: Any) -> Tensor:
    space, batch, batch_shape = job.model.observations, job.arguments.layout.batch, job.arguments.batch_shape
    if (
        candidates.ndim < 2
        or candidates.shape[-1] != space.size
        or candidates.shape[:-2] not in ((), (1,), batch_shape)
    ):
        shapes = f"[k, {space.size}] or [{', '.join(map(str, batch_shape or [1]))}, k, {space.size}]"
        raise ValueError(f"candidates must have shape {shapes}, got {list(candidates.shape)}")
    count = candidates.shape[-2]
    candidates = candidates.to(job.arguments.dtype).unsqueeze(0).flatten(0, -3)
    frame = Frame(space, results.expected.reshape(batch, space.size))
    spread = frame.reduce(results.innovation_covariance.reshape(batch, space.size, space.size))
    if is_known_finite(candidates) and is_known_finite(spread):
        # One factor serves all of a track's candidates.
        distances = solve_lower(cholesky(spread), frame.row_logs(space.project(candidates)).mT).square().sum(-2)
    else:
        present, observed = space._observed(is_finite(candidates))
        observed = observed & (diagonal(spread) != torch.inf).unsqueeze(-2)
        logs = frame.row_logs(space.project(torch.where(present, candidates, frame.point.unsqueeze(-2))))
        distances = squared_distance(
            cholesky(restrict(spread.unsqueeze(1), observed)), torch.where(observed, logs, 0.0)
        )
    return distances.reshape(*batch_shape, count)
