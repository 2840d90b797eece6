"""The unit sphere.

Every branch is taken twice: once on the input, so that the unused side sees a harmless value, and once on the result.
`torch.where` on the result alone would let the unused side's NaN into the gradient.
"""

import torch
from torch import Tensor

from ..._checks import check_count
from ..._engine.factors import cholesky
from ..._engine.products import cholesky_solve, dot, identity, outer
from ..._engine.tracing import can_inspect
from ..linalg import is_finite
from .base import Manifold, first_least

# No smooth basis covers a sphere. The seam lies where the first coordinate has this value, away from every pole.
_BASIS_SEAM = -0.5437
# Beyond a quarter turn a point's curvature term turns negative, which would send Newton's method uphill.
_LEAST_CURVATURE = 0.05
# Points that are spread widely have several local means, which are sought from this many starts.
_STARTS = 128


class Sphere(Manifold):
    """Unit vectors in `R^N`.

    Values, and first and second derivatives, are accurate at zero distance and at the poles. At the antipode, where
    every direction is as short as any other, `log` and `transport` follow the first column of `basis(x)`.
    `project` sends the zero vector to `[1, 0, ...]`.

    Args:
        N: The number of coordinates, at least 2.
    """

    safe_radius = 1.2

    def __init__(self, N: int) -> None:
        self.size = check_count("N", N, least=2)
        self.dimension = N - 1

    def __repr__(self) -> str:
        return f"Sphere({self.size})"

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        squared = dot(v, v)
        small = _is_small(squared)
        angle = torch.where(small, 1.0, squared).sqrt()
        squared = torch.where(small, squared, 0.0)
        cosine = torch.where(small, _series(squared, 1, -1 / 2, 1 / 24, -1 / 720), angle.cos())
        sinc = torch.where(small, _series(squared, 1, -1 / 6, 1 / 120, -1 / 5040), angle.sin() / angle)
        return cosine * x + sinc * v

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return self._log_and_cotangent(x, y)[0]

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        # The usual v − (y·v)(x + y)/(1 + x·y) is this reflection, which does not cancel near the antipode.
        middle, chord = x + y, x - y
        # The two are orthogonal but for rounding, which near the antipode would tilt the mirror.
        middle = middle - dot(middle, chord) / 4 * chord
        middle = torch.where(_vanishes(dot(middle, middle)), _basis_columns(x, 1)[..., 0], middle)
        return v - 2 * dot(middle, v) / dot(middle, middle) * middle

    def project(self, x: Tensor) -> Tensor:
        x = torch.where(dot(x, x) <= torch.finfo(x.dtype).tiny, _axes(x, 1)[:, 0], x)
        return x / dot(x, x).sqrt()

    def basis(self, x: Tensor) -> Tensor:
        return _basis_columns(x, self.dimension)

    def _log_and_cotangent(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithm, and `θ cot θ` of its length."""
        cosine = dot(x, y)
        near = cosine > 0
        chord = torch.where(near, y - x, y + x)
        tangent = chord - dot(x, chord) * x
        squared_sine = dot(tangent, tangent)
        small = near & _is_small(squared_sine)
        antipodal = ~near & _vanishes(squared_sine)
        sine = torch.where(small | antipodal, 1.0, squared_sine).sqrt()
        angle_over_sine = torch.where(
            small, _series(squared_sine, 1, 1 / 6, 3 / 40, 5 / 112, 35 / 1152), torch.atan2(sine, cosine) / sine
        )
        log = torch.where(antipodal, torch.pi * _basis_columns(x, 1)[..., 0], angle_over_sine * tangent)
        return log, angle_over_sine * cosine

    def _readable(self, points: Tensor) -> Tensor:
        squared = dot(points, points)
        return (is_finite(squared) & (squared > torch.finfo(points.dtype).tiny)).expand_as(points)

    def _mean(self, points: Tensor, weights: Tensor, clustered: bool) -> Tensor:
        return self._descend(self.project((weights * points).sum(-2)), points, weights, 2)

    def _global_mean(self, points: Tensor, weights: Tensor) -> Tensor:
        points = unit("points", points)
        start = self._best_start(self.project((weights * points).sum(-2)), points, weights, either_sign=False)
        return self._descend(start, points, weights, 16)

    def _best_start(self, guess: Tensor, points: Tensor, weights: Tensor, either_sign: bool) -> Tensor:
        """A point near the best local mean. With `either_sign`, a point and its opposite are one, as rotations are."""
        points, shares = points.detach(), torch.nn.functional.normalize(weights.detach().abs().mT, 1, -1)
        if can_inspect(points) and can_inspect(shares):
            # Within a quarter turn of one place, which for quaternions is half the angle, there is only one mean.
            cosines = guess.unsqueeze(-2) @ points.mT
            if ((cosines.abs() > 0.75 if either_sign else cosines > 0.1) | (shares == 0)).all():
                return guess
        # The starts are scattered but fixed, so they depend on no point's place in the list.
        counter = torch.arange(1, _STARTS * self.size + 1, device=points.device)
        means = self.project(counter.square().to(points.dtype).sin().view(_STARTS, self.size))
        for _ in range(24):
            cosines = means @ points.mT
            signs = cosines.sign() if either_sign else 1.0
            angles = (signs * cosines).clamp(-0.9999, 0.9999).acos()
            pull = (signs * shares * angles / angles.sin()) @ points
            means = self.project(self.exp(means, pull - dot(means, pull) * means))
        costs = (shares * angles.square()).sum(-1)
        return means.take_along_dim(first_least(costs).unsqueeze(-1), -2).squeeze(-2)

    def _descend(self, mean: Tensor, points: Tensor, weights: Tensor, steps: int) -> Tensor:
        # Newton's method: a fixed, small count converges in value and in gradient.
        for _ in range(steps):
            logs, across = self._log_and_cotangent(mean.unsqueeze(-2), points)
            across = across.clamp(min=_LEAST_CURVATURE)
            squared = dot(logs, logs)
            small = _is_small(squared)
            along = torch.where(small, _series(squared, 1 / 3, 1 / 45), (1 - across) / torch.where(small, 1.0, squared))
            hessian = (weights * across).sum(-2, keepdim=True) * identity(self.size, mean)
            hessian = hessian + (weights * along * logs).mT @ logs
            step = cholesky_solve(cholesky(hessian), (weights * logs).sum(-2).unsqueeze(-1)).squeeze(-1)
            mean = self.exp(mean, step)
            mean = mean / dot(mean, mean).sqrt()
        return mean


def in_range(x: Tensor, name: str) -> tuple[Tensor, Tensor]:
    """`x` and its squared length, rescaled if that would underflow or overflow. Zero raises, if it can be seen."""
    x = x if x.is_floating_point() else x.to(torch.get_default_dtype())
    squared, limit = dot(x, x), torch.finfo(x.dtype).max ** 0.7
    if can_inspect(x):
        if torch.equal(squared.clamp(1 / limit, limit), squared):
            return x, squared
        if (x == 0).all(-1).any():
            raise ValueError(f"{name} must not be all zeros, which is no rotation and no direction")
    x = x * torch.where(squared < 1 / limit, limit, torch.where(squared > limit, 1 / limit, torch.ones_like(squared)))
    return x, dot(x, x)


def unit(name: str, x: Tensor) -> Tensor:
    """`x` at unit length. A zero vector raises, or gives NaN where values are hidden, as in a kernel."""
    x, squared = in_range(x, name)
    return x * squared.rsqrt()


def _is_small(squared_angle: Tensor) -> Tensor:
    """Whether the series are exact to rounding. Past this, the closed forms' derivatives no longer cancel."""
    return squared_angle < torch.finfo(squared_angle.dtype).eps ** 0.2


def _vanishes(squared_length: Tensor) -> Tensor:
    return squared_length < torch.finfo(squared_length.dtype).eps ** 2


def _series(variable: Tensor, *coefficients: float) -> Tensor:
    total = variable * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * variable
    return total + coefficients[0]


def _axes(x: Tensor, count: int) -> Tensor:
    return torch.eye(x.shape[-1], count, dtype=x.dtype, device=x.device)


def _basis_columns(x: Tensor, count: int) -> Tensor:
    """Columns 1 to `count` of the reflection that swaps `x` with a pole of the first axis."""
    axes = _axes(x, count + 1)
    upper = x[..., :1] > _BASIS_SEAM
    normal = x + torch.where(upper, axes[:, 0], -axes[:, 0])
    return axes[:, 1:] - outer(normal * (2 / dot(normal, normal)), x[..., 1 : count + 1])
