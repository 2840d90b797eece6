"""Flat space, in which some coordinates may be angles."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._checks import check_count
from ..._engine.products import dot, identity
from ..linalg import is_finite
from .base import Manifold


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
        # Averaging offsets from one of the points keeps the digits of a mean that is far from zero.
        mean = points[..., 0, :]
        for _ in range(8 if self.angles and not clustered else 1):
            mean = self.exp(mean, (weights * self.log(mean.unsqueeze(-2), points)).sum(-2))
        return mean

    def _contains(self, x: Tensor) -> Tensor:
        return is_finite(x).all(-1, keepdim=True)

    def _squared_reach(self, v: Tensor) -> Tensor | None:
        if not self.angles:
            return None
        turns = torch.stack([v[..., index] for index in self.angles], -1)
        return dot(turns, turns) / self._SAFE_ANGLE**2

    def _observed(self, finite: Tensor) -> tuple[Tensor, Tensor]:
        return finite, finite

    def _ambient_weights(self, weights: Tensor) -> Tensor:
        return weights
