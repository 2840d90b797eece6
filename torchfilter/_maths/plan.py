"""The named things that pass between a filter and its step."""

from typing import TYPE_CHECKING, Generic, TypeVar

from torch import Tensor
from typing_extensions import NamedTuple

if TYPE_CHECKING:
    from .covariance import Covariance
    from .manifolds import Manifold
    from .maps import Map
    from .updates import UpdateRule

Leaf = TypeVar("Leaf")


class Model(NamedTuple):
    """The parts from which a step is built."""

    transition: "Map"
    observation: "Map"
    states: "Manifold"
    observations: "Manifold"
    rule: "UpdateRule"
    process_noise: "Covariance"
    observation_noise: "Covariance"
    control_noise: "Covariance | None" = None


class Plan(NamedTuple):
    """What one call asks of a step."""

    predicts: bool = True
    corrects: bool = True
    # Names of optional results, and "smoother", "centre" or "expected".
    wanted: tuple[str, ...] = ()
    # Known to hold no gaps, which spares the masks.
    complete_observations: bool = True
    complete_context: bool = True
    degrees_of_freedom: float | None = None
    square_root: bool = False
    # The initial covariance has infinite variances.
    unknown_start: bool = False
    # `R` is diagonal and large, so that no matrix of its size is formed.
    many_sensors: bool = False
    # The run is to report whether it lost digits.
    watched: bool = False


class Inputs(NamedTuple, Generic[Leaf]):
    """What a step reads: `Input`s in a call, and tensors in the step. A stream replaces the first four."""

    observations: Leaf | None = None
    mean: Leaf | None = None
    covariance: Leaf | None = None
    controls: Leaf | None = None
    factor: Leaf | None = None
    unknown: Leaf | None = None
    centre: Leaf | None = None
    context: Leaf | None = None
    active: Leaf | None = None
    process_noise: Leaf | None = None
    observation_noise: Leaf | None = None
    transition: Leaf | None = None
    observation: Leaf | None = None
    control: Leaf | None = None
    transition_offset: Leaf | None = None
    observation_offset: Leaf | None = None
    # The step adds these when it prepares.
    control_noise: Leaf | None = None
    observed: Leaf | None = None
    observed_tangent: Leaf | None = None
    raw_context: Leaf | None = None


class Carry(NamedTuple):
    """A belief in ambient coordinates: a mean, with a covariance or with a factor of it."""

    mean: Tensor
    covariance: Tensor | None = None
    factor: Tensor | None = None
    # Its columns span the directions of which nothing is known.
    unknown: Tensor | None = None
    # 1 until the first prediction from an unknown start.
    fresh: Tensor | None = None
    centre: Tensor | None = None


class Results(NamedTuple):
    """Those of `FilterResult`, then those for other calls."""

    mean: Tensor | None = None
    covariance: Tensor | None = None
    log_likelihood: Tensor | None = None
    innovation: Tensor | None = None
    weights: Tensor | None = None
    innovation_covariance: Tensor | None = None
    residual: Tensor | None = None
    iterations: Tensor | None = None
    expected: Tensor | None = None
    # Infinite if the covariance form lost digits; and if the readings' own rounding matters.
    strained: Tensor | None = None
    coarse: Tensor | None = None
    # For the backward pass: see `smoother.py`.
    gain: Tensor | None = None
    offset: Tensor | None = None
    conditional: Tensor | None = None
    previous: Tensor | None = None
    predicted: Tensor | None = None
    readout: Tensor | None = None
