"""The interface of a manifold, and what follows from it."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..._engine.factors import semidefinite_root
from ..._engine.products import dot, matvec, symmetrize
from ..linalg import is_finite, sandwich


class Manifold(ABC):
    """A manifold embedded in `R^size`, with the metric that it inherits.

    Points and tangent vectors are `[..., size]`, and leading axes broadcast. A subclass sets `size` and `dimension`
    and implements `exp`, `log`, `transport`, `project` and `basis`.

    Attributes:
        size: The number of coordinates of a point.
        dimension: The dimension of a tangent space.
        safe_radius: Sigma points are kept within this distance of their mean.
    """

    size: int
    dimension: int
    safe_radius: float = math.inf
    # Flat manifolds use ambient coordinates as tangent ones, so filters skip bases and transport.
    _flat = False
    # Its basis is smooth and has a meaning, so that covariances may be given in its coordinates.
    _has_coordinates = False

    @abstractmethod
    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        """The point reached from `x` along the tangent vector `v`."""

    @abstractmethod
    def log(self, x: Tensor, y: Tensor) -> Tensor:
        """The shortest tangent vector at `x` that leads to `y`."""

    @abstractmethod
    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """The tangent vector `v`, carried in parallel along the geodesic from `x` to `y`."""

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """The point nearest to any `x` in `R^size`."""

    @abstractmethod
    def basis(self, x: Tensor) -> Tensor:
        """`[..., size, dimension]`: orthonormal columns that span the tangent space at `x`."""

    def distance(self, x: Tensor, y: Tensor) -> Tensor:
        """`[...]`: the geodesic distance. Its gradient at `y = x` is 0."""
        return torch.linalg.vector_norm(self.log(x, y), dim=-1)

    def transport_covariance(self, x: Tensor, y: Tensor, covariance: Tensor) -> Tensor:
        """The tangent part at `x` of a `[..., size, size]` covariance, carried in parallel to `y`."""
        basis = self.basis(x)
        moved = self.transport(x.unsqueeze(-2), y.unsqueeze(-2), basis.mT).mT
        return symmetrize(sandwich(moved @ basis.mT, covariance))

    def tangent_covariance(self, x: Tensor, covariance: Tensor) -> Tensor:
        """A `[..., size, size]` covariance at `x`, as `[..., dimension, dimension]` in terms of `basis(x)`."""
        return symmetrize(sandwich(self.basis(x).mT, covariance))

    def mean(self, points: Tensor, weights: Tensor | None = None) -> Tensor:
        """The Fréchet mean of `[..., count, size]` points, with `[..., count]` weights that need not sum to one."""
        if points.ndim < 2 or points.shape[-1] != self.size or points.shape[-2] == 0:
            raise ValueError(f"points must have shape [..., count > 0, {self.size}], got {list(points.shape)}")
        if weights is None:
            weights = torch.ones_like(points[..., 0])
        elif weights.shape[-1:] != points.shape[-2:-1]:
            raise ValueError(f"weights must have shape [..., {points.shape[-2]}], got {list(weights.shape)}")
        weights = (weights / weights.sum(-1, keepdim=True)).unsqueeze(-1)
        points = points.to(torch.result_type(points, weights))
        ignored = (weights == 0) & ~self._readable(points)
        return self._global_mean(torch.where(ignored, self.project(points.new_zeros(self.size)), points), weights)

    def sample(self, x: Tensor, covariance: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw one point for each of `x`: `exp` of the tangent part of a Gaussian with the ambient `covariance`."""
        if covariance.shape[-1] != self.size:
            covariance = self._from_tangent(x, covariance)
        shape = torch.broadcast_shapes(x.shape, covariance.shape[:-1])
        noise = matvec(
            semidefinite_root(covariance), torch.randn(shape, generator=generator, dtype=x.dtype, device=x.device)
        )
        if not self._flat:
            basis = self.basis(x)
            noise = matvec(basis, matvec(basis.mT, noise))
        return self.project(self.exp(x, noise))

    def _unchecked(self) -> "Manifold":
        """The same manifold, faster for taking on trust that its points lie on it, as a filter's own do."""
        return self

    def _from_tangent(self, x: Tensor, covariance: Tensor) -> Tensor:
        return symmetrize(sandwich(self.basis(x), covariance))

    def _covariance_sizes(self) -> tuple[int, ...]:
        return (self.size, self.dimension) if self._has_coordinates else (self.size,)

    def _mean(self, points: Tensor, weights: Tensor, clustered: bool) -> Tensor:
        """The mean in a few fixed steps, which fuse. `weights` is `[..., count, 1]` and sums to one.

        Points that are `clustered` lie around the first, as sigma points do. Otherwise their order does not matter.
        """
        return self._descend(self.project((weights * points).sum(-2)), points, weights, 8)

    def _global_mean(self, points: Tensor, weights: Tensor) -> Tensor:
        """The mean to full precision; where the manifold can search for it, the best of several local ones."""
        return self._descend(self.project((weights * points).sum(-2)), points, weights, 32)

    def _descend(self, mean: Tensor, points: Tensor, weights: Tensor, steps: int) -> Tensor:
        for _ in range(steps):
            mean = self.exp(mean, (weights * self.log(mean.unsqueeze(-2), points)).sum(-2))
        return mean

    def _contains(self, x: Tensor) -> Tensor:
        return ((self.project(x) - x).abs() <= 1e-4).all(-1, keepdim=True)

    def _squared_reach(self, v: Tensor) -> Tensor | None:
        """The squared length of `v` in safe radii, or `None` where any length is safe."""
        return None if math.isinf(self.safe_radius) else dot(v, v) / self.safe_radius**2

    def _readable(self, points: Tensor) -> Tensor:
        """Which entries of a reading are not missing: they are finite, and give a direction where one is needed."""
        return is_finite(points)

    def _observed(self, readable: Tensor) -> tuple[Tensor, Tensor]:
        """Which ambient and which tangent coordinates count as observed: part of a point is of no use."""
        whole = readable.all(-1, keepdim=True)
        return whole.expand_as(readable), whole.expand(*readable.shape[:-1], self.dimension)

    def _ambient_weights(self, weights: Tensor) -> Tensor:
        return weights.mean(-1, keepdim=True).expand(*weights.shape[:-1], self.size)


def first_least(costs: Tensor) -> Tensor:
    """`argmin` over the last axis, which is kept. Rounding, and so the order of a sum, decides no tie."""
    tied = costs <= costs.amin(-1, keepdim=True) + 256 * torch.finfo(costs.dtype).eps
    return tied.int().argmax(-1, keepdim=True)
