"""What the first stage believes, and what it hands to the second."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._engine.factors import cholesky
from ..._engine.products import dot, identity, matvec, solve_lower
from ..._maths.manifolds import Euclidean
from ..._maths.rules.measurement import Measurement
from ..._maths.tensors import Carry
from ..inertial import ROTATIONS
from .linear import LEAST_VARIANCE, SmallUpdate, joined
from .settings import Settings
from .watch import WATCHED

# The errors are a rotation vector in the world's frame, and then those of the other parts of `Estimate`.
ERRORS, BIAS = Euclidean(16), slice(6, 9)
_FIRST_VELOCITY = 1.0


class Estimate(NamedTuple):
    rotation: Tensor
    velocity: Tensor
    bias: Tensor
    force_bias: Tensor
    # By how much each of the gyroscope's axes reads too little.
    scale: Tensor
    # The share of the accelerometer's overshoot that was real.
    clipped_share: Tensor

    @classmethod
    def unpacked(cls, mean: Tensor) -> "Estimate":
        return cls(*mean.split([4, 3, 3, 3, 3, 1], -1))


class TiltBelief(NamedTuple):
    mean: Tensor
    covariance: Tensor
    # A packed `Watch`, and for how long the sensor has rested.
    watch: Tensor
    rested: Tensor


class Handover(NamedTuple):
    """What the heading's stage learns from a step of this one."""

    rotation: Tensor
    # How far the step's correction turned the heading, and the variance of that heading.
    hindsight: Tensor
    heading_variance: Tensor
    rate: Tensor
    # The variances of the bias about the vertical, and of the turn about it that this step missed.
    bias_variance: Tensor
    missed: Tensor
    # The square of a steady reading about the vertical, as far as it may be either a bias or a turn.
    ambiguity: Tensor
    sway: Tensor
    # The time since this stage last started; at most the step's own, if that was in this step.
    age: Tensor

    @classmethod
    def unpacked(cls, packed: Tensor) -> "Handover":
        return cls(*packed.split([4, 1, 1, 3, 1, 1, 1, 1, 1], -1))


def corrected(mean: Tensor, errors: Tensor) -> Tensor:
    # The heading's error may be large, and must not turn the tilt's.
    tilt, heading = pad(errors[..., :2], (0, 1)), pad(errors[..., 2:3], (2, 0))
    turn = ROTATIONS.compose(ROTATIONS.from_rotation_vector(heading), ROTATIONS.from_rotation_vector(tilt))
    rotation, velocity = ROTATIONS.compose(turn, mean[..., :4]), ROTATIONS.apply(turn, mean[..., 4:7])
    return torch.cat([ROTATIONS.project(rotation), velocity, mean[..., 7:]], -1) + pad(errors[..., 3:], (4, 0))


def with_a_usual_bias(belief: TiltBelief, settings: Settings[Tensor]) -> Carry:
    """The errors and their covariance, given that most gyroscopes have a small bias, and a few a large one.

    The filter itself allows for a large one. Here the bias is observed to be 0, as loosely as the evidence demands.
    """
    bias, rows, unit = Estimate.unpacked(belief.mean).bias, belief.covariance[:, BIAS], identity(3, belief.mean)
    whitening = solve_lower(cholesky(rows[..., BIAS] + settings.least_bias.unsqueeze(-1) * unit), unit[None])
    pull = matvec(whitening.mT, matvec(whitening, bias))
    evidence = dot(pull, bias).square()
    # The square of the bias as far as it has been seen, and how well that is. The other axes are taken to be alike.
    seen, unsure = evidence / (dot(pull, pull) + 1e-6), 1 / whitening.square().sum((-2, -1)).unsqueeze(-1)
    small = settings.small_bias_by_seen * (seen + unsure)
    large = settings.large_bias_by_seen * seen * evidence / (evidence + settings.large_bias_evidence)
    variance = settings.least_bias + small * settings.usual_bias / (small + settings.usual_bias) + large
    correction = SmallUpdate()(
        Measurement(belief.covariance, pad(unit, (6, 7))[None], -bias, variance.unsqueeze(-1) * unit)
    )
    return Carry(correction.shift, correction.covariance)


def first_tilt(settings: Settings[Tensor], batch: int) -> TiltBelief:
    """Its age is 0, so the first reading starts it."""
    zero = torch.zeros_like(settings.bias)
    variances = joined(
        *[settings.first_tilt] * 2,
        zero + 1e-8,
        *[zero + _FIRST_VELOCITY] * 3,
        *[settings.first_bias] * 3,
        *[settings.first_force_bias] * 3,
        *[settings.first_scale] * 3,
        settings.first_clipped_share,
    )
    zero = zero.expand(batch, 1)
    covariance = torch.diag_embed(variances + LEAST_VARIANCE).expand(batch, -1, -1)
    return TiltBelief(pad(zero + 1, (0, ERRORS.size)), covariance, zero.expand(-1, WATCHED), zero)
