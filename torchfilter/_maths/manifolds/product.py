"""Manifolds side by side."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .base import Manifold


class Product(Manifold):
    """Points of several manifolds, concatenated along the last axis.

    Args:
        *manifolds: The factors, in order.

    Example:
        ```python
        from torchfilter import Euclidean, Product, Sphere

        direction_and_velocity = Product(Sphere(3), Euclidean(3))
        assert (direction_and_velocity.size, direction_and_velocity.dimension) == (6, 5)
        ```
    """

    def __init__(self, *manifolds: Manifold) -> None:
        if not manifolds or not all(isinstance(manifold, Manifold) for manifold in manifolds):
            raise TypeError(f"manifolds must be one or more Manifold objects, got {manifolds!r}")
        self.manifolds = manifolds
        self.size = sum(manifold.size for manifold in manifolds)
        self.dimension = sum(manifold.dimension for manifold in manifolds)
        self._flat = all(manifold._flat for manifold in manifolds)
        self._has_coordinates = all(manifold._has_coordinates for manifold in manifolds)

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self.manifolds))})"

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        return torch.cat([factor.exp(*parts) for factor, parts in self._split_each(x, v)], -1)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.cat([factor.log(*parts) for factor, parts in self._split_each(x, y)], -1)

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return torch.cat([factor.transport(*parts) for factor, parts in self._split_each(x, y, v)], -1)

    def project(self, x: Tensor) -> Tensor:
        return torch.cat([factor.project(part) for factor, part in self._split(x)], -1)

    def basis(self, x: Tensor) -> Tensor:
        rows, before = [], 0
        for factor, part in self._split(x):
            after = self.dimension - before - factor.dimension
            rows.append(torch.nn.functional.pad(factor.basis(part), (before, after)))
            before += factor.dimension
        return torch.cat(rows, -2)

    def _unchecked(self) -> Manifold:
        # A user's subclass may have a geometry of its own.
        if self._flat or not type(self).__module__.startswith(__package__):
            return self
        return Product(*[factor._unchecked() for factor in self.manifolds])

    def _split(self, tensor: Tensor) -> Iterator[tuple[Manifold, Tensor]]:
        return zip(self.manifolds, tensor.split([manifold.size for manifold in self.manifolds], -1))

    def _split_each(self, *tensors: Tensor) -> Iterator[tuple[Manifold, tuple[Tensor, ...]]]:
        sizes = [manifold.size for manifold in self.manifolds]
        return zip(self.manifolds, zip(*(tensor.split(sizes, -1) for tensor in tensors)))

    def _mean(self, points: Tensor, weights: Tensor, clustered: bool) -> Tensor:
        return torch.cat([factor._mean(part, weights, clustered) for factor, part in self._split(points)], -1)

    def _global_mean(self, points: Tensor, weights: Tensor) -> Tensor:
        return torch.cat([factor._global_mean(part, weights) for factor, part in self._split(points)], -1)

    def _contains(self, x: Tensor) -> Tensor:
        return torch.cat([factor._contains(part) for factor, part in self._split(x)], -1).all(-1, keepdim=True)

    def _squared_reach(self, v: Tensor) -> Tensor | None:
        by_factor = [factor._squared_reach(part) for factor, part in self._split(v)]
        reaches = [reach for reach in by_factor if reach is not None]
        return torch.cat(reaches, -1).amax(-1, keepdim=True) if reaches else None

    def _readable(self, points: Tensor) -> Tensor:
        return torch.cat([factor._readable(part) for factor, part in self._split(points)], -1)

    def _observed(self, readable: Tensor) -> tuple[Tensor, Tensor]:
        ambient, tangent = zip(*(factor._observed(part) for factor, part in self._split(readable)))
        return torch.cat(ambient, -1), torch.cat(tangent, -1)

    def _ambient_weights(self, weights: Tensor) -> Tensor:
        parts = weights.split([manifold.dimension for manifold in self.manifolds], -1)
        return torch.cat([factor._ambient_weights(part) for factor, part in zip(self.manifolds, parts)], -1)
