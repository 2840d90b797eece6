"""What a step is built from, and what one call asks of it."""

from typing import NamedTuple

from ..covariance import Covariance
from ..linearizations.likelihoods import LikelihoodMap
from ..linearizations.maps import FunctionMap, Map
from ..linearizations.unscented import SigmaPoints
from ..manifolds import Manifold
from ..noises import NoiseMap
from ..rules.updates import UpdateRule


class Model(NamedTuple):
    """The parts from which a step is built."""

    transition: Map
    observation: Map
    states: Manifold
    observations: Manifold
    rule: UpdateRule
    # A noise is absent where a likelihood, or a keyword of the call, stands in for it.
    process_noise: Covariance | NoiseMap | None
    observation_noise: Covariance | NoiseMap | None
    control_noise: Covariance | None = None
    relinearizations: int = 0

    @property
    def has_likelihood(self) -> bool:
        return isinstance(self.observation, LikelihoodMap)

    @property
    def is_searching(self) -> bool:
        """Whether the update looks at the observation function anywhere but about the prediction."""
        return self.has_likelihood or self.relinearizations > 0

    def functions(self, plan: "Plan") -> list[FunctionMap]:
        """Those that a call runs."""
        moves = (self.transition, self.process_noise) * plan.predicts
        sees = (self.observation, self.observation_noise) * (plan.corrects or "expected" in plan.wanted)
        return [part for part in (*moves, *sees) if isinstance(part, FunctionMap)]

    @property
    def sigma_points(self) -> SigmaPoints | None:
        return self.observation.sigma_points if isinstance(self.observation, FunctionMap) else None

    @property
    def has_square_root(self) -> bool:
        """Sigma points that can make a variance negative have none."""
        return self.sigma_points is None or self.sigma_points._bend_share(self.states.dimension) >= -1e-12


class Plan(NamedTuple):
    """What one call asks of a step."""

    predicts: bool = True
    corrects: bool = True
    # Names of optional results, and "smoother", "centre", "expected" or "mismatch". With "level", the first entry
    # of the mean is the only result. With "gain alone", the smoother is to give no covariances.
    wanted: tuple[str, ...] = ()
    # Known to hold no gaps, which spares the masks.
    complete_observations: bool = True
    degrees_of_freedom: float | None = None
    square_root: bool = False
    # The initial covariance has infinite variances.
    unknown_start: bool = False
    # `R` is diagonal and large, so that no matrix of its size is formed.
    many_sensors: bool = False
    # The run is to report whether it lost digits.
    watched: bool = False
