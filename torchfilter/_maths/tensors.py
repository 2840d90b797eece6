"""The tensors that go into a step, from one step to the next, and out of it."""

from typing import Generic

from torch import Tensor
from typing_extensions import NamedTuple

from .._engine.trees import Leaf


class Inputs(NamedTuple, Generic[Leaf]):
    """What a step reads: `Input`s in a call, and tensors in the step. A repeated call replaces the first four."""

    observations: Leaf | None = None
    mean: Leaf | None = None
    covariance: Leaf | None = None
    controls: Leaf | None = None
    factor: Leaf | None = None
    unknown: Leaf | None = None
    centre: Leaf | None = None
    memory: Leaf | None = None
    context: Leaf | None = None
    active: Leaf | None = None
    process_noise: Leaf | None = None
    observation_noise: Leaf | None = None
    transition: Leaf | None = None
    observation: Leaf | None = None
    control: Leaf | None = None
    transition_offset: Leaf | None = None
    observation_offset: Leaf | None = None
    # The context with its gaps, where `context` holds stand-ins for them.
    raw_context: Leaf | None = None
    # The step adds these when it prepares.
    control_noise: Leaf | None = None
    observed: Leaf | None = None
    observed_tangent: Leaf | None = None


class Carry(NamedTuple):
    """A belief in ambient coordinates: a mean, with a covariance or with a factor of it."""

    mean: Tensor
    covariance: Tensor | None = None
    factor: Tensor | None = None
    # Its columns span the directions of which nothing is known.
    unknown: Tensor | None = None
    centre: Tensor | None = None
    # That of the update rule.
    memory: Tensor | None = None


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
    probabilities: Tensor | None = None
    # The predicted observation, and columns that span those of its directions of which nothing is known.
    expected: Tensor | None = None
    unknown: Tensor | None = None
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
