"""Rotations and poses."""

import torch
from torch import Tensor

from ..._engine.products import dot, identity
from .base import Manifold
from .euclidean import Euclidean
from .product import Product
from .sphere import Sphere, in_range, unit

_QUATERNIONS = Sphere(4)


def _require(name: str, tensor: Tensor, *shape: int) -> None:
    if tensor.shape[-len(shape) :] != shape:
        raise ValueError(f"{name} must have shape [..., {', '.join(map(str, shape))}], got {list(tensor.shape)}")


def _rotation(name: str, x: Tensor) -> Tensor:
    _require(name, x, 4)
    return unit(name, x)


def _cross(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.cross(*torch.broadcast_tensors(a, b if b.is_floating_point() else b.to(a.dtype)))


def _side(x: Tensor, y: Tensor) -> Tensor:
    """The sign that brings `y` to the half of the sphere around `x`."""
    cosine = dot(x, y)
    return torch.where(cosine < 0, -1.0, torch.ones_like(cosine))


def _longest_row(matrix: Tensor) -> Tensor:
    """Of a multiple of `q qᵀ`, the row that gives `q` most accurately."""
    best, largest = matrix[..., 0, :], matrix[..., 0, :1]
    for index in range(1, 4):
        entry = matrix[..., index, index, None]
        best, largest = torch.where(entry > largest, matrix[..., index, :], best), torch.maximum(largest, entry)
    return best


def _rough_mean(points: Tensor, weights: Tensor) -> Tensor:
    """The leading eigenvector of `Σ w q qᵀ`, which no quaternion's sign changes. It has no gradient."""
    scatter = ((weights * points).mT @ points).detach()
    for _ in range(5):
        scatter = scatter @ scatter
    return _QUATERNIONS.project(_longest_row(scatter))


def _facing(x: Tensor, points: Tensor) -> Tensor:
    return _side(x.unsqueeze(-2), points) * points


class _UnitQuaternions(Manifold):
    """The geometry of `SO3`, for quaternions that are known to have unit length."""

    size, dimension = 4, 3
    # Rotations within a quarter turn of a point have one mean.
    safe_radius = 1.5
    _has_coordinates = True

    def __repr__(self) -> str:
        return "SO3()"

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        return _QUATERNIONS.exp(x, 0.5 * v)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return 2 * _QUATERNIONS.log(x, _side(x, y) * y)

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        side = _side(x, y)
        return side * v - dot(y, v) / (1 + side * dot(x, y)) * (x + side * y)

    def project(self, x: Tensor) -> Tensor:
        return _QUATERNIONS.project(x)

    def basis(self, x: Tensor) -> Tensor:
        w, i, j, k = x.unbind(-1)
        return torch.stack([-i, -j, -k, w, -k, j, k, w, -i, -j, i, w], -1).unflatten(-1, (4, 3))

    def _readable(self, points: Tensor) -> Tensor:
        return _QUATERNIONS._readable(points)

    def _mean(self, points: Tensor, weights: Tensor, clustered: bool) -> Tensor:
        if clustered:
            return _QUATERNIONS._mean(_facing(points[..., 0, :], points), weights, clustered)
        mean = _QUATERNIONS._mean(_facing(_rough_mean(points, weights), points), weights, clustered)
        return _side(mean, (weights * points).sum(-2)) * mean

    def _global_mean(self, points: Tensor, weights: Tensor) -> Tensor:
        points = unit("points", points)
        mean = _QUATERNIONS._best_start(_rough_mean(points, weights), points, weights, either_sign=True)
        for _ in range(8):
            mean = _QUATERNIONS._descend(mean, _facing(mean, points), weights, 1)
        return _side(mean, (weights * points).sum(-2)) * mean


class SO3(_UnitQuaternions):
    """Rotations, as Hamilton's unit quaternions `[w, x, y, z]` that turn the body's frame into the world's.

    `q` and `−q` are the same point, and a quaternion of another length stands for its unit one. Zero is no rotation: it
    raises, or gives NaN in a kernel or on a GPU. `project` takes it to the identity, and `compose` and
    `inverse` are plain algebra.

    A tangent vector is as long as its angle in radians, and its coordinates are a rotation vector in the body's frame.
    A filter takes noises and an initial covariance in those coordinates, `3 × 3`; `tangent_covariance` reads its
    results in them.

    Example:
        ```python
        import torch
        from torchfilter import SO3, ExtendedKalmanFilter

        rotations = SO3()

        def turn(attitude, rate):
            return rotations.compose(attitude, rotations.from_rotation_vector(0.01 * rate))

        spaces = {"manifold": rotations, "observation_manifold": rotations}
        layer = ExtendedKalmanFilter(turn, lambda q: q, 0.0, [1e-3, 1e-3, 1e-2], control_noise=0.1, **spaces)
        rates = torch.randn(4, 100, 3)
        result = layer(layer.simulate(100, 4, rates).observations, rates)
        assert rotations.tangent_covariance(result.mean, result.covariance).shape == (4, 100, 3, 3)
        ```
    """

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        return super().exp(_rotation("x", x), v)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return super().log(_rotation("x", x), _rotation("y", y))

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return super().transport(_rotation("x", x), _rotation("y", y), v)

    def basis(self, x: Tensor) -> Tensor:
        return super().basis(_rotation("x", x))

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        """`b`, and then `a`: Hamilton's product `a b`, whose length is that of both."""
        _require("a", a, 4)
        _require("b", b, 4)
        real = a[..., :1] * b[..., :1] - dot(a[..., 1:], b[..., 1:])
        return torch.cat([real, a[..., :1] * b[..., 1:] + b[..., :1] * a[..., 1:] + _cross(a[..., 1:], b[..., 1:])], -1)

    def inverse(self, x: Tensor) -> Tensor:
        """The rotation that undoes `x`."""
        _require("x", x, 4)
        return torch.cat([x[..., :1], -x[..., 1:]], -1)

    def apply(self, x: Tensor, vector: Tensor) -> Tensor:
        """A `[..., 3]` vector, from the body's frame into the world's."""
        _require("x", x, 4)
        _require("vector", vector, 3)
        x, squared = in_range(x, "x")
        across = 2 / squared * _cross(x[..., 1:], vector)
        return vector + x[..., :1] * across + _cross(x[..., 1:], across)

    def to_matrix(self, x: Tensor) -> Tensor:
        """`[..., 3, 3]`."""
        return self.apply(x.unsqueeze(-2), torch.eye(3, dtype=x.dtype, device=x.device)).mT

    def from_matrix(self, matrix: Tensor) -> Tensor:
        """From `[..., 3, 3]`, in which `4 q qᵀ` is linear."""
        _require("matrix", matrix, 3, 3)
        (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = (row.unbind(-1) for row in matrix.unbind(-2))
        rows = [
            [1 + xx + yy + zz, zy - yz, xz - zx, yx - xy],
            [zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx],
            [xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy],
            [yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz],
        ]
        best = _longest_row(torch.stack([entry for row in rows for entry in row], -1).unflatten(-1, (4, 4)))
        return self.project(torch.where(best[..., :1] < 0, -best, best))

    def to_rotation_vector(self, x: Tensor) -> Tensor:
        """`[..., 3]`: the axis times the angle, which is at most `π`."""
        x = _rotation("x", x)
        return 2 * _QUATERNIONS.log(identity(4, x)[0], torch.where(x[..., :1] < 0, -x, x))[..., 1:]

    def from_rotation_vector(self, vector: Tensor) -> Tensor:
        """From `[..., 3]`."""
        _require("vector", vector, 3)
        return _QUATERNIONS.exp(identity(4, vector)[0], torch.nn.functional.pad(0.5 * vector, (1, 0)))

    def _unchecked(self) -> Manifold:
        # A user's subclass, or a changed `safe_radius`, has to be kept.
        return _UnitQuaternions() if type(self) is SO3 and self.safe_radius == SO3.safe_radius else self


class SE3(Product):
    """Poses `[w, x, y, z, px, py, pz]`: an `SO3` rotation, and the body's position in the world.

    The six tangent coordinates are a rotation vector in the body's frame and a displacement in the world's, so a
    shortest path turns about a fixed axis while it moves in a straight line.
    """

    _ROTATIONS = SO3()

    def __init__(self) -> None:
        super().__init__(SO3(), Euclidean(3))

    def __repr__(self) -> str:
        return "SE3()"

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        """`b`, and then `a`: the pose that `b` is, when seen from `a`."""
        _require("b", b, 7)
        position = self.apply(a, b[..., 4:])
        return torch.cat([self._ROTATIONS.compose(a[..., :4], b[..., :4]), position], -1)

    def inverse(self, x: Tensor) -> Tensor:
        """The pose that undoes `x`."""
        _require("x", x, 7)
        back = self._ROTATIONS.inverse(x[..., :4])
        return torch.cat([back, -self._ROTATIONS.apply(back, x[..., 4:])], -1)

    def apply(self, x: Tensor, point: Tensor) -> Tensor:
        """A `[..., 3]` point, from the body's frame into the world's."""
        _require("x", x, 7)
        return self._ROTATIONS.apply(x[..., :4], point) + x[..., 4:]

    def to_matrix(self, x: Tensor) -> Tensor:
        """`[..., 4, 4]`, homogeneous."""
        _require("x", x, 7)
        upper = torch.cat([self._ROTATIONS.to_matrix(x[..., :4]), x[..., 4:, None]], -1)
        return torch.cat([upper, torch.nn.functional.pad(torch.ones_like(upper[..., :1, :1]), (3, 0))], -2)

    def from_matrix(self, matrix: Tensor) -> Tensor:
        """From `[..., 4, 4]`."""
        _require("matrix", matrix, 4, 4)
        return torch.cat([self._ROTATIONS.from_matrix(matrix[..., :3, :3]), matrix[..., :3, 3]], -1)

    def to_rotation_vector(self, x: Tensor) -> Tensor:
        """`[..., 6]`: the rotation vector, then the position."""
        _require("x", x, 7)
        return torch.cat([self._ROTATIONS.to_rotation_vector(x[..., :4]), x[..., 4:]], -1)

    def from_rotation_vector(self, vector: Tensor) -> Tensor:
        """From `[..., 6]`."""
        _require("vector", vector, 6)
        return torch.cat([self._ROTATIONS.from_rotation_vector(vector[..., :3]), vector[..., 3:]], -1)
