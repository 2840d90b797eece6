"""Flat space, in which some coordinates may be angles."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._checks import check_count
from ..._engine.products import dot, identity
from ..linalg import is_finite
from .base import Manifold, first_least


class Euclidean(Manifold):
    """`R^n`.

    Args:
        n: The number of coordinates.
        angles: Indices of the coordinates that are angles in radians. They wrap to `[−π, π]`.
    """

    _flat = _has_coordinates = True
    # Just short of the half turn at which a sigma point would come back from the other side.
    _SAFE_ANGLE = 3.0

    def __init__(self, n: int, angles: Sequence[int] = ()) -> None:
        self.size = self.dimension = check_count("n", n)
        if not all(isinstance(index, int) and -n <= index < n for index in angles):
            raise ValueError(f"angles must be indices of the {n} coordinates, got {list(angles)}")
        self.angles = tuple(sorted({index % n for index in angles}))

    def __repr__(self) -> str:
        return f"Euclidean({self.size}, angles={self.angles})" if self.angles else f"Euclidean({self.size})"

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        return self.project(x + v)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return self.project(y - x)

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return v.expand(torch.broadcast_shapes(x.shape, y.shape, v.shape))

    def project(self, x: Tensor) -> Tensor:
        if not self.angles:
            return x
        entries = list(x.unbind(-1))
        for index in self.angles:
            entries[index] = entries[index] - math.tau * (entries[index] / math.tau).round()
        return torch.stack(entries, -1)

    def basis(self, x: Tensor) -> Tensor:
        return identity(self.size, x).expand(*x.shape, self.size)

    def _mean(self, points: Tensor, weights: Tensor, clustered: bool) -> Tensor:
        # Averaging offsets from a start among the points keeps the digits of a mean that is far from zero.
        if clustered:
            return self._descend(points[..., 0, :], points, weights, 1)
        return self._descend(self._start(points, weights, _mean_direction), points, weights, 3 if self.angles else 1)

    def _global_mean(self, points: Tensor, weights: Tensor) -> Tensor:
        return self._descend(self._start(self.project(points), weights, _best_unwrapped_mean), points, weights, 1)

    def _start(self, points: Tensor, weights: Tensor, average_angle: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        points, weights = points.detach(), weights.detach()
        entries = list((weights * points).sum(-2).unbind(-1))
        for index in self.angles:
            entries[index] = average_angle(points[..., index], weights[..., 0])
        return torch.stack(entries, -1)

    def _contains(self, x: Tensor) -> Tensor:
        return is_finite(x).all(-1, keepdim=True)

    def _squared_reach(self, v: Tensor) -> Tensor | None:
        if not self.angles:
            return None
        turns = torch.stack([v[..., index] for index in self.angles], -1)
        return dot(turns, turns) / self._SAFE_ANGLE**2

    def _observed(self, readable: Tensor) -> tuple[Tensor, Tensor]:
        return readable, readable

    def _ambient_weights(self, weights: Tensor) -> Tensor:
        return weights


def _mean_direction(angles: Tensor, weights: Tensor) -> Tensor:
    return torch.atan2((weights * angles.sin()).sum(-1), (weights * angles.cos()).sum(-1))


def _best_unwrapped_mean(angles: Tensor, weights: Tensor) -> Tensor:
    """Cut the circle after each angle in turn, and take the mean where the variance is least."""
    angles, order = angles.sort(-1)
    weights = torch.nn.functional.normalize(weights.abs(), 1, -1).expand_as(order).gather(-1, order)
    means = dot(weights, angles) + math.tau * weights.cumsum(-1)
    added_squares = (weights * math.tau * (2 * angles + math.tau)).cumsum(-1)
    return means.gather(-1, first_least(added_squares - means.square())).squeeze(-1)
