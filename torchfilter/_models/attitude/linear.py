"""The Kalman step of either stage, which brings its own matrices and noises each time."""

from torch import Tensor

from ..._engine.products import dot, matmul, matvec, outer, share_triangles, solve_lower
from ..._maths.covariance import Covariance
from ..._maths.linalg import side_by_side
from ..._maths.linearizations.maps import MatrixMap
from ..._maths.manifolds import Euclidean
from ..._maths.rules.measurement import Correction, Measurement
from ..._maths.rules.updates import UpdateRule
from ..._maths.steps.gaussian import GaussianStep
from ..._maths.steps.plan import Model, Plan

# Added to those at the start, since one of 0 would leave the smoother nothing to invert.
LEAST_VARIANCE = 1e-14
_UNUSED = Covariance(1.0, learn=False)


class SmallUpdate(UpdateRule):
    """Kalman's, at a third of the cost of Joseph's form, which a step that removes so little variance does not need."""

    def forward(self, measurement: Measurement) -> Correction:
        return self._whole(measurement.covariance, *self._whitened(measurement))

    def _whitened(self, measurement: Measurement) -> tuple[Tensor, Tensor]:
        """The gain, and the innovation that it multiplies."""
        factor = measurement.innovation_factor
        innovation = solve_lower(factor, measurement.innovation.unsqueeze(-1)).squeeze(-1)
        return solve_lower(factor, measurement.cross_covariance.mT).mT, innovation

    def _whole(self, covariance: Tensor, gain: Tensor, innovation: Tensor) -> Correction:
        return Correction(matvec(gain, innovation), share_triangles(matmul(gain, gain.mT, covariance, -1.0)))


class PartialUpdate(SmallUpdate):
    """Each reading's correction of one direction of the state is `withheld` by a share, with all that follows from it.

    The covariance is that of the estimate which results, as in Schmidt's filter.
    """

    def __init__(self, direction: Tensor, withheld: Tensor) -> None:
        super().__init__()
        self.direction, self.withheld = direction, withheld

    def forward(self, measurement: Measurement) -> Correction:
        (gain, innovation), follows = self._whitened(measurement), matvec(measurement.covariance, self.direction)
        whole = self._whole(measurement.covariance, gain, innovation)
        lost = self.withheld * matvec(gain.mT, self.direction) / dot(follows, self.direction)
        covariance = share_triangles(whole.covariance + outer(dot(lost, lost) * follows, follows))
        return Correction(whole.shift - dot(lost, innovation) * follows, covariance)


def linear_step(states: Euclidean, readings: Euclidean, rule: UpdateRule, links: bool, like: Tensor) -> GaussianStep:
    maps = MatrixMap("transition", states), MatrixMap("observation", readings)
    model = Model(*maps, states, readings, rule, _UNUSED, _UNUSED)
    return GaussianStep(model, Plan(wanted=("smoother",) * links), like.dtype)


def joined(*parts: Tensor) -> Tensor:
    """Along the last axis; a batch of 1 is spread."""
    return side_by_side(*[part.unsqueeze(-2) for part in parts]).squeeze(-2)
