"""Two ways to pass a Gaussian through a function. Each ends in a value, a matrix and what that leaves unexplained."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ._checks import check_positive
from ._linalg import cholesky, matmul, outer, sandwich, solve_transposed
from ._manifolds import Frame, Manifold
from ._tracing import value_and_jacobian

Function = Callable[[Tensor], Tensor]


class Linearized(NamedTuple):
    """A function near a belief, in the tangent coordinates of the belief's frame and of `frame`."""

    frame: Frame
    matrix: Tensor
    error: Tensor | None = None
    # The matrix times the Cholesky factor of the covariance, where that was known first.
    scaled_matrix: Tensor | None = None
    # The function's value at the mean, where that is not the frame's point.
    centre: Tensor | None = None

    def covariance(self, prior: Tensor, noise: Tensor) -> Tensor:
        """`H P Hᵀ + noise`."""
        if self.scaled_matrix is None:
            return sandwich(self.matrix, prior, noise)
        return matmul(self.scaled_matrix, self.scaled_matrix.mT, noise)


@dataclass(frozen=True)
class SigmaPoints:
    """Where an unscented filter samples: the mean, and `α √(n + κ)` standard deviations along each axis, both ways.

    The defaults give no negative weight in any dimension, and so hold in float32.

    Attributes:
        alpha: Scales the spread.
        beta: Adds to the centre's weight in covariances; 2 suits a Gaussian.
        kappa: Adds to the dimension in the spread.
    """

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        check_positive("alpha", self.alpha)
        if not (math.isfinite(self.beta) and math.isfinite(self.kappa)):
            raise ValueError(f"beta and kappa must be finite, got {self.beta} and {self.kappa}")

    def _weights(self, dimension: int) -> tuple[float, float, float, float]:
        """The spread, the centre's weights in the mean and in covariances, and every other point's weight."""
        if dimension + self.kappa <= 0:
            raise ValueError(f"sigma_points needs kappa > {-dimension} in {dimension} dimensions, got {self.kappa}")
        squared_spread = self.alpha**2 * (dimension + self.kappa)
        centre = 1 - dimension / squared_spread
        return math.sqrt(squared_spread), centre, centre + 1 - self.alpha**2 + self.beta, 0.5 / squared_spread


def extended(function: Function, jacobian: Function | None, mean: Tensor, target: Manifold) -> Linearized:
    value, matrix = value_and_jacobian(function, mean) if jacobian is None else (function(mean), jacobian(mean))
    return Linearized(Frame(target, target.project(value)), matrix)


def unscented(function: Function, frame: Frame, covariance: Tensor, target: Manifold, sigma: SigmaPoints) -> Linearized:
    """The unscented transform on a manifold, flat space included.

    Opposite points are split into their half difference, which gives `H = (P⁻¹ P_xy)ᵀ`, and their midpoint, which
    gives `Ω = P_yy − H P Hᵀ` as a sum of squares, without the subtraction.
    """
    manifold, dimension = frame.manifold, covariance.shape[-1]
    spread, centre_weight, centre_covariance_weight, weight = sigma._weights(dimension)
    factor = cholesky(covariance)
    offsets = frame.row_vectors(factor.mT)
    stride: Tensor | float = spread
    if (squared_reach := manifold._squared_reach(offsets)) is not None:
        # A point that would go too far round is drawn in, and its slope is measured over the shorter stride.
        stride = spread * (squared_reach * spread**2).clamp(min=1).rsqrt()
    offsets = offsets * stride
    vectors = torch.cat([torch.zeros_like(offsets[..., :1, :]), offsets, -offsets], -2)
    points = manifold.exp(frame.point.unsqueeze(-2), vectors)
    # With the batch next to last, a function's per-sequence parameters broadcast as they do for one point.
    images = function(points.transpose(0, 1)).transpose(0, 1)
    if not target._flat:
        images = target.project(images)

    weights = torch.cat([images.new_full((1, 1), centre_weight), images.new_full((2 * dimension, 1), weight)])
    image_frame = Frame(target, target._mean(images, weights, clustered=True))
    centre, forward, backward = image_frame.row_logs(images).split([1, dimension, dimension], -2)
    slopes, bends = (forward - backward) * (0.5 / stride), forward + backward
    centre = centre.squeeze(-2)
    error = centre_covariance_weight * outer(centre, centre) + (weight / 2) * matmul(bends.mT, bends)
    return Linearized(image_frame, solve_transposed(factor, slopes).mT, error, slopes.mT, images[..., 0, :])
