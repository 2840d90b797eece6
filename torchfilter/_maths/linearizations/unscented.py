"""Linearising a function by sigma points."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._checks import check_positive
from ..._engine.products import matmul, matvec, outer, solve_transposed
from ..linalg import Sums, cancelled_share, pseudo_solve, row_norms
from ..manifolds import Frame, Manifold
from .linearized import Function, Linearized

# The roundings of its own size that a sigma point's image is taken to carry.
IMAGE_ROUNDINGS = 32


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

    def _bend_share(self, dimension: int) -> float:
        """The weight in `Ω` of the average bend, which is `rⱼ⁺ + rⱼ⁻`. Below 0, `Ω` need not be a covariance."""
        return 1 + (self.beta - self.alpha**2) * dimension / self._weights(dimension)[0] ** 2


def central_differences(images: Callable[[Tensor], Tensor], frame: Frame, directions: Tensor) -> Tensor:
    """A function's slope along each column. `images` takes offsets as rows, and gives points as rows."""
    offsets = directions.mT
    forward, backward = frame.row_logs(images(torch.cat([offsets, -offsets], -2))).chunk(2, -2)
    return (forward - backward).mT * 0.5


class Unscented(Linearized):
    """The unscented transform on a manifold, flat space included.

    Opposite points are split into their half difference, which gives `H = (P⁻¹ P_xy)ᵀ`, and their midpoint, which
    gives `Ω = P_yy − H P Hᵀ` as a sum of squares, without the subtraction.
    """

    def __init__(
        self, function: Function, source: Frame, factor: Tensor, target: Manifold, sigma: SigmaPoints, keeps_error: bool
    ) -> None:
        self.function, self.source, self.target = function, source, target
        self.factor, self.sigma, self.keeps_error = factor, sigma, keeps_error
        dimension = factor.shape[-1]
        spread, centre_weight, _, weight = sigma._weights(dimension)
        offsets = factor.mT
        stride: Tensor | float = spread
        if (squared_reach := source.manifold._squared_reach(source.row_vectors(offsets))) is not None:
            # A point that would go too far round is drawn in, and its slope is measured over the shorter stride.
            stride = spread * (squared_reach * spread**2).clamp(min=1).rsqrt()
        vectors = source.row_vectors(offsets) * stride
        self.points = self._points(torch.cat([torch.zeros_like(vectors[..., :1, :]), vectors, -vectors], -2))
        images = self._images(self.points)

        weights = torch.cat([images.new_full((1, 1), centre_weight), images.new_full((2 * dimension, 1), weight)])
        self.weights = weights
        self.frame, self.centre = Frame(target, target._mean(images, weights, clustered=True)), images[..., 0, :]
        self.middle, forward, backward = self.frame.row_logs(images).split([1, dimension, dimension], -2)
        self.slopes, self.bends = (forward - backward) * (0.5 / stride), forward + backward

    def _points(self, vectors: Tensor) -> Tensor:
        # With the batch next to last, a function's per-sequence parameters broadcast as they do for one point.
        return self.source.manifold.exp(self.source.point.unsqueeze(-2), vectors).transpose(0, 1)

    def _images(self, points: Tensor) -> Tensor:
        images = self.function(points).transpose(0, 1)
        return images if self.target._flat else self.target.project(images)

    def average(self, function: Function) -> Tensor:
        """The mean of another function, whose values are flat."""
        return (function(self.points) * self.weights.unsqueeze(-1)).sum(0)

    def matrix(self, at_full_rank: bool = False) -> Tensor:
        if at_full_rank:
            return solve_transposed(self.factor, self.slopes).mT
        return pseudo_solve(self.factor, self.slopes, transposed=True).mT

    def jacobian(self) -> Sums:
        """By differences. The state's units are not known, so each stride grows for as long as the slopes agree."""
        epsilon = torch.finfo(self.factor.dtype).eps
        sizes = self.source.point.detach().abs() + row_norms(self.factor)
        strides = trial = torch.where(sizes > 0, sizes, 1.0) * epsilon ** (1 / 3)
        slopes, rounding = self._differences(strides)
        straight = strides > 0
        for _ in range(3):
            trial = trial / math.sqrt(epsilon)
            longer, its_rounding = self._differences(trial)
            straight = straight & ((longer - slopes).abs() <= rounding).all(-2)
            strides, slopes, rounding = torch.where(straight, trial, strides), longer, its_rounding
        slopes, rounding = self._differences(strides)
        curvature = (self._differences(strides / 2)[0] - slopes).detach().abs()
        return Sums(slopes, slopes.detach().abs() + (rounding + 2 * curvature) / cancelled_share(slopes.dtype))

    def _differences(self, strides: Tensor) -> tuple[Tensor, Tensor]:
        """The slopes along the axes, and how far rounding may have moved each."""
        slopes = self.along(torch.diag_embed(strides)) / strides.unsqueeze(-2)
        sizes = matvec(slopes.detach().abs(), self.source.point.detach().abs())
        sizes = sizes + (self.frame.point.detach().abs() if self.frame.basis is None else 1.0)
        rounding = slopes.detach().abs() + sizes.unsqueeze(-1) / strides.unsqueeze(-2)
        return slopes, rounding * (IMAGE_ROUNDINGS * torch.finfo(slopes.dtype).eps)

    def along(self, directions: Tensor) -> Tensor:
        return central_differences(
            lambda rows: self._images(self._points(self.source.row_vectors(rows))), self.frame, directions
        )

    def scaled(self, factor: Tensor) -> Tensor:
        return self.slopes.mT

    def covariance(self, prior: Tensor, noise: Tensor) -> Tensor:
        return matmul(self.slopes.mT, self.slopes, noise)

    def error(self) -> Tensor | None:
        _, _, centre_weight, weight = self.sigma._weights(self.factor.shape[-1])
        centre = self.middle.squeeze(-2)
        return (
            matmul(self.bends.mT, self.bends, centre_weight * outer(centre, centre), weight / 2)
            if self.keeps_error
            else None
        )

    def error_factor(self) -> Tensor | None:
        """The centre's weight, which may be negative, only rescales the average of the bends about the centre."""
        if not self.keeps_error:
            return None
        dimension = self.factor.shape[-1]
        bends, share = self.bends - 2 * self.middle, math.sqrt(max(self.sigma._bend_share(dimension), 0.0))
        bends = bends + bends.sum(-2, keepdim=True) * ((share - 1) / dimension)
        return bends.mT * math.sqrt(self.sigma._weights(dimension)[3] / 2)
