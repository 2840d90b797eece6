"""Unknown directions beside a plain covariance. A step costs `n²`, where one with factors costs `n⁴`.

It judges what is zero by whole rows, which suits states of like sizes, and notes a doubt wherever that may not do.
"""

import torch
from torch import Tensor

from ..._engine.factors import lower_factor, semidefinite_root
from ..._engine.products import cholesky_solve, diagonal, dot, identity, matmul, matvec, outer
from ..._engine.trees import present
from ..linalg import exact_share, joseph, pseudo_solve, restrict, row_norms
from ..linearizations.linearized import Linearized
from ..manifolds import Frame
from ..tensors import Carry
from .directions import first_of
from .factored import only_if, zero_if_rounding
from .plain import CovarianceForm
from .reading import Reading
from .unknown import Spent, apart_from_spent
from .watch import LARGEST_REDUCTION


def images_of(matrix: Tensor, unknown: Tensor, share: float) -> Tensor:
    """`matrix · D`, in which a row is zero if no more than this share of its terms is left."""
    return zero_if_rounding(matmul(matrix, unknown), matvec(matrix.detach().abs(), row_norms(unknown)) * share)


class UnknownCovarianceForm(CovarianceForm):
    """The state is `mean + e + D d`, where `e` has the covariance, and of `d` nothing is known."""

    def __init__(self, frame: Frame, carry: Carry, for_smoother: bool) -> None:
        super().__init__(frame, carry, for_smoother, watched=True)
        self.unknown = self.earlier = present(carry.unknown)
        self.share, self.limit = exact_share(self.unknown.dtype), LARGEST_REDUCTION[self.unknown.dtype]

    def _doubt(self, excess: Tensor) -> None:
        self.notes = self.notes._replace(doubts=(*self.notes.doubts, excess))

    def predict(self, moved: Linearized, process_noise: Tensor, control_factor: Tensor | None) -> None:
        self.unknown = images = images_of(moved.matrix(), self.earlier, self.share)
        super().predict(moved, process_noise, control_factor)
        sizes = row_norms(self.earlier.mT)

        def orthonormal() -> tuple[Tensor, Tensor]:
            triangle = lower_factor(images.mT)
            lost = row_norms(images.mT).maximum(sizes).square() - self.limit * diagonal(triangle).detach().square()
            return pseudo_solve(triangle, images.mT).mT, lost

        # As in `move_directions`, they stay orthonormal until a reading is spent, which empties the first column.
        self.unknown, lost = only_if(sizes[..., :1] > 0, orthonormal, (images, torch.zeros_like(sizes)))
        self._doubt(lost)

    def _smoother_gain(self, cross: Tensor) -> Tensor:
        """A finite variance along the directions changes nothing, and makes the prediction invertible."""
        images, variance = self.unknown, diagonal(self.covariance).detach().amax(-1, keepdim=True).unsqueeze(-1)
        root = self._root_of(matmul(images * torch.where(variance > 0, variance, 1.0), images.mT, self.covariance))
        gain, weighted = cholesky_solve(root, cross.mT).mT, cholesky_solve(root, images)
        information = restrict(matmul(images.mT, weighted), row_norms(self.earlier.mT) > 0)
        coordinates = cholesky_solve(self._root_of(information), weighted.mT)
        return matmul(matmul(gain, images, self.earlier, -1.0), coordinates, gain)

    def unknown_in(self, seen: Linearized) -> Tensor:
        return images_of(seen.matrix(), self.unknown, self.share)

    def spend(self, reading: Reading) -> Spent:
        matrix, noise, before = reading.rows(reading.seen.matrix()), reading.observed_noise(), self.covariance
        gain, slopes = torch.zeros_like(matrix.mT), []
        for row, own in zip(matrix.unbind(-2), identity(matrix.shape[-2], matrix)):
            shift, slope = self._fix_direction(row)
            gain = gain + outer(shift, own - matvec(gain.mT, row))
            slopes.append(slope)
        self.covariance = joseph(before, gain, matrix, matmul(before, matrix.mT), noise)
        self.frame = self.frame.moved_by(matvec(gain, reading.innovation))
        self._doubt(diagonal(before) - self.limit * diagonal(self.covariance))
        return apart_from_spent(torch.cat(slopes, -1), semidefinite_root(noise))

    def _fix_direction(self, row: Tensor) -> tuple[Tensor, Tensor]:
        """Take from `D` what a reading sees of it. The state's shift for a unit of that, and the slope; or zeros."""
        unknown, weights = self.unknown, row.detach().abs()
        sizes, slopes = row_norms(unknown), matvec(unknown.mT, row)
        terms, square = dot(weights, sizes), dot(slopes, slopes)
        is_spent = square > (terms * self.share).square()
        slope = torch.where(is_spent, square, 1.0).sqrt()
        direction = torch.where(is_spent, slopes / slope, 0.0)
        # Householder's reflection gathers the direction in the first column that is left.
        column = torch.where(is_spent, first_of((row_norms(unknown.mT) > 0).to(row.dtype)), 0.0)
        along = dot(direction, column)
        normal = direction + torch.where(along < 0, -column, column)
        shrunk = normal / (1 + torch.where(along < 0, -along, along))
        turned = matmul(matvec(unknown, normal).unsqueeze(-1), shrunk.unsqueeze(-2), unknown, -1.0)
        self.unknown = zero_if_rounding(turned * (1 - column).unsqueeze(-2), sizes * self.share)

        # The slope may have cancelled, or rest on rows that are only rounding; and a row that counts may have gone.
        least = terms.square() / self.limit + (dot(weights, (sizes > 0).to(row.dtype)) * 20 * self.share).square()
        left, rest = matvec(self.unknown.mT, row), dot(weights, row_norms(self.unknown))
        self._doubt(torch.where(is_spent, least - square, 0.0))
        self._doubt(self.limit * dot(left, left) - rest.square())
        return matvec(unknown, direction / slope), torch.where(is_spent, slope, 0.0)

    def carry(self, updated: bool) -> Carry:
        return super().carry(updated)._replace(unknown=self.unknown)


def with_factor(carry: Carry) -> Carry:
    """The same belief as the square-root form holds it, which judges each entry of `D` by itself."""
    unknown = carry.unknown
    if unknown is not None:
        unknown = zero_if_rounding(unknown[..., None], row_norms(unknown)[..., None] * exact_share(unknown.dtype))
        unknown = unknown[..., 0]
    return carry._replace(covariance=None, factor=semidefinite_root(present(carry.covariance)), unknown=unknown)
