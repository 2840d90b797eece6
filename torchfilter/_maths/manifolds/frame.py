"""Tangent coordinates, in which a covariance has full rank and a filter can work as in flat space."""

from torch import Tensor

from ..._engine.products import matmul, matvec, symmetrize
from ..linalg import sandwich
from .base import Manifold


class Frame:
    """A `[batch, size]` point with an orthonormal basis of its tangent space; flat space needs no basis."""

    def __init__(self, manifold: Manifold, point: Tensor, basis: Tensor | None = None) -> None:
        self.manifold = manifold._unchecked()
        self.point = point
        self.basis = self.manifold.basis(point) if basis is None and not manifold._flat else basis

    def vector(self, coordinates: Tensor) -> Tensor:
        return coordinates if self.basis is None else matvec(self.basis, coordinates)

    def row_vectors(self, rows: Tensor) -> Tensor:
        return rows if self.basis is None else matmul(rows, self.basis.mT)

    def log(self, point: Tensor) -> Tensor:
        vector = self.manifold.log(self.point, point)
        return vector if self.basis is None else matvec(self.basis.mT, vector)

    def row_logs(self, points: Tensor) -> Tensor:
        vectors = self.manifold.log(self.point.unsqueeze(-2), points)
        return vectors if self.basis is None else matmul(vectors, self.basis)

    def reduce(self, covariance: Tensor) -> Tensor:
        """An ambient covariance in these coordinates, which drops what is not tangent; or one already in them."""
        if self.basis is None or covariance.shape[-1] != self.manifold.size:
            return covariance
        return symmetrize(sandwich(self.basis.mT, covariance))

    def reduce_factor(self, factor: Tensor) -> Tensor:
        return factor if self.basis is None or factor.shape[-2] != self.manifold.size else matmul(self.basis.mT, factor)

    def embed_factor(self, factor: Tensor) -> Tensor:
        return factor if self.basis is None else matmul(self.basis, factor)

    def embed(self, covariance: Tensor) -> Tensor:
        return covariance if self.basis is None else symmetrize(sandwich(self.basis, covariance))

    def carried_to(self, point: Tensor) -> "Frame":
        """The frame transported in parallel, so that unchanged coordinates mean transported vectors."""
        if self.basis is None:
            return Frame(self.manifold, point)
        rows = self.manifold.transport(self.point.unsqueeze(-2), point.unsqueeze(-2), self.basis.mT)
        return Frame(self.manifold, point, rows.mT)

    def moved_by(self, coordinates: Tensor) -> "Frame":
        point = self.manifold.exp(self.point, self.vector(coordinates))
        # Projecting stops rounding from drifting off the manifold over a long run.
        return self.carried_to(point if self.basis is None else self.manifold.project(point))
