"""A function near a belief: a value, a matrix, and what that leaves unexplained. The EKF takes the Jacobian."""

from collections.abc import Callable

from torch import Tensor

from ..._engine.products import matmul
from ..._engine.tracing import value_and_jacobian
from ..linalg import Sums, sandwich
from ..manifolds import Frame, Manifold

Function = Callable[[Tensor], Tensor]


class Linearized:
    """A function near a belief, in the tangent coordinates of the belief's frame and of `frame`."""

    # The function's value at the mean, where that is not the frame's point.
    centre: Tensor | None = None
    # Those of the readings, where they follow from the state.
    variances: Tensor | None = None

    def __init__(self, frame: Frame, matrix: Tensor) -> None:
        self.frame, self._matrix = frame, matrix

    def matrix(self, at_full_rank: bool = False) -> Tensor:
        """`at_full_rank` promises that the belief's factor has no column of zeros."""
        return self._matrix

    def jacobian(self) -> Sums:
        """The slopes at the mean, even along directions in which the belief has no finite spread."""
        return Sums(self._matrix, self._matrix.detach().abs())

    def along(self, directions: Tensor) -> Tensor:
        """The matrix times these columns."""
        return matmul(self._matrix, directions)

    def scaled(self, factor: Tensor) -> Tensor:
        """The matrix times the factor of the belief's own covariance."""
        return self.along(factor)

    def covariance(self, prior: Tensor, noise: Tensor) -> Tensor:
        """`H P Hᵀ + noise`."""
        return sandwich(self._matrix, prior, noise)

    def error(self) -> Tensor | None:
        """`Ω`, the covariance of what the matrix leaves unexplained."""
        return None

    def error_factor(self) -> Tensor | None:
        return None


class Relinearized(Linearized):
    """A function near a later estimate, as a matrix for the earlier belief."""

    def __init__(self, later: Linearized) -> None:
        super().__init__(later.frame, later.matrix())
        self.later, self.centre, self.variances = later, later.centre, later.variances

    def error(self) -> Tensor | None:
        return self.later.error()

    def error_factor(self) -> Tensor | None:
        return self.later.error_factor()


def extended(function: Function, jacobian: Function | None, frame: Frame, target: Manifold) -> Linearized:
    """On a manifold this is the error-state form: the Jacobian runs from tangent coordinates to tangent coordinates."""
    mean = frame.point
    value, matrix = value_and_jacobian(function, mean) if jacobian is None else (function(mean), jacobian(mean))
    image = Frame(target, target.project(value))
    if frame.basis is not None:
        # Autograd would search all earlier steps for a tensor that is not part of their graph.
        origin = 0 * frame.basis[:, 0].expand(mean.shape[0], -1)
        matrix = matmul(matrix, value_and_jacobian(lambda v: frame.manifold.exp(mean, frame.vector(v)), origin)[1])
    return Linearized(image, in_tangent_coordinates(image, value, matrix))


def in_tangent_coordinates(image: Frame, value: Tensor, matrix: Tensor) -> Tensor:
    """The Jacobian of a function, carried through the projection of its `value` onto the frame's manifold."""
    if image.basis is None:
        return matrix
    return matmul(value_and_jacobian(lambda y: image.log(image.manifold.project(y)), value)[1], matrix)
