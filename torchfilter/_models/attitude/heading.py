"""The second stage: the angle about the vertical from the first stage's frame to north.

It also learns what would otherwise pass for that angle: the drift that the first stage leaves, the magnetometer's
delay, and how the field bends from place to place.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._engine.products import dot, identity, matvec
from ..._engine.trees import present
from ..._maths.linalg import is_finite
from ..._maths.manifolds import Euclidean
from ..._maths.rules.updates import GaussianUpdate
from ..._maths.steps.gaps import hold_unless
from ..._maths.tensors import Carry, Inputs, Results
from ..inertial import ROTATIONS, is_reading
from .estimate import Handover
from .field import CHANGE_SECONDS, MOST_SUPPORT, Field
from .linear import LEAST_VARIANCE, joined, linear_step
from .settings import Settings
from .watch import approach, beyond

HEADINGS, _ANGLE = Euclidean(7, [0]), Euclidean(1, [0])
_FIRST_HEADING, _FIRST_DELAY = 10.0, 0.02**2
# This sway is half way from rest to motion.
_HALF_MOVING = 0.01
# The first stage's corrections of its heading are half undone when its variance is this many times below this one's.
_HINDSIGHT = 300.0
# The noise of a rival field that has held for two seconds, over the square of the turn that it asks for.
_RIVAL_DENSITY = 100.0


class Heading(NamedTuple):
    angle: Tensor
    delay: Tensor
    # The gyroscope's bias and scale, as far as the first stage has missed them.
    drift: Tensor
    turn_scale: Tensor
    # The angle by which the field here is off north.
    bend: Tensor

    @classmethod
    def unpacked(cls, mean: Tensor) -> "Heading":
        return cls(*mean.split([1, 1, 3, 1, 1], -1))


class HeadingBelief(NamedTuple):
    mean: Tensor
    covariance: Tensor
    # These two and `age` hold the `Field`.
    parts: Tensor
    judgements: Tensor
    # The running mean of the heading's error, and the time since the last magnetic reading.
    doubt: Tensor
    waited: Tensor
    age: Tensor

    @property
    def field(self) -> Field:
        return Field(*self.parts.split(2, -1), *self.judgements.split(1, -1), age=self.age)  # type: ignore[misc]

    @property
    def shown(self) -> Carry:
        return Carry(self.mean, self.covariance + pad(self.field.rivalry.unsqueeze(-1), (0, HEADINGS.size - 1) * 2))

    def with_field(self, field: Field) -> "HeadingBelief":
        judgements = joined(field.suspicion, field.unrest, field.support, field.rival)
        return self._replace(parts=joined(field.now, field.lately, field.earth), judgements=judgements, age=field.age)


def first_heading(settings: Settings[Tensor], batch: int) -> HeadingBelief:
    zero, drift = torch.zeros_like(settings.bias), [settings.first_drift] * 3
    variances = joined(zero + _FIRST_HEADING, zero + _FIRST_DELAY, *drift, settings.first_turn_scale, settings.bend)
    covariance, zero = torch.diag_embed(variances + LEAST_VARIANCE).expand(batch, -1, -1), zero.expand(batch, 1)
    return HeadingBelief(zero.expand(-1, 7), covariance, zero.expand(-1, 6), zero.expand(-1, 4), zero, zero, zero)


def heading_step(
    last: HeadingBelief, reading: Tensor, tilt: Handover, dt: Tensor, settings: Settings[Tensor], links: bool
) -> tuple[HeadingBelief, Results]:
    """The results are the trust put in the reading, and the smoother's links."""
    # When the first stage starts again, its frame is another.
    starts, fresh = (
        (tilt.age <= dt.clamp(min=1e-3)) | last.field.is_replaced,
        first_heading(settings, tilt.age.shape[0]),
    )
    before = hold_unless(starts, fresh, last)
    estimate, waited, matrix = Heading.unpacked(before.mean), before.waited + dt, ROTATIONS.to_matrix(tilt.rotation)
    reading = torch.where(is_finite(reading).all(-1, keepdim=True), reading, 0.0)
    seen, elapsed = is_reading(reading) & ((waited > 0) | starts) & (tilt.age > 0), waited.clamp(min=1e-4)
    reading = torch.where(seen, reading, identity(3, reading)[1])
    angle, by_delay, parts = _bearing(reading, matrix, tilt.rate, estimate.delay)
    moving, steepness = tilt.sway / (tilt.sway + _HALF_MOVING), dot(parts, parts) / parts[:, :1].square()
    field, turning, up = before.field.after(parts, elapsed, settings), dot(tilt.rate, tilt.rate), matrix[:, 2]
    surprise = _ANGLE.log(estimate.angle, angle)
    doubt = approach(before.doubt, field.trust * surprise, elapsed, settings.doubt_seconds)
    heard = before.with_field(field)._replace(doubt=doubt, waited=torch.zeros_like(waited))
    after = hold_unless(seen, heard, before._replace(waited=waited))

    # A heading that a trusted field keeps contradicting is wrong.
    doubted = beyond(after.doubt.square(), settings.usual_doubt + settings.usual_doubt_by_unrest * after.field.unrest)
    kept = 1 / (1 + (settings.bend_renewal * moving + settings.renewal_by_doubt * doubted) * dt)
    bending = torch.where(seen, settings.bend_by_change * field.change * elapsed * steepness.clamp(max=100), 0.0)
    heading = settings.heading + settings.heading_by_rate * turning + settings.heading_by_bias * tilt.bias_variance
    # The first readings are taken with a tilt that has not settled.
    heading = heading + settings.heading_by_youth / (1 + (tilt.age / settings.youth_seconds) ** 4)
    drift = settings.drift_by_bias * tilt.bias_variance + settings.drift_by_ambiguity * tilt.ambiguity
    zero, drifting = torch.zeros_like(angle), pad(joined(-up * dt, dot(up, tilt.rate) * dt), (2, 1))
    variances = joined(
        (heading + settings.heading_by_doubt * doubted) * dt + tilt.missed,
        zero,
        *[(drift + settings.drift_by_doubt * doubted) * dt] * 3,
        zero,
        settings.bend * (1 - kept.square()) + bending,
    )
    density = settings.magnetometer + settings.magnetometer_by_rate * turning
    density = density + settings.disturbance * field.suspicion.square() + settings.magnetometer_by_unrest * field.unrest
    density = density + settings.magnetometer_by_novelty / (field.support + 0.1)
    # A suspect field counts for less the farther it would turn the heading, and for nothing while it is a rival.
    suspected = (
        settings.magnetometer_by_surprise * (1 - field.trust).square()
        + _RIVAL_DENSITY * (field.rival / 2).clamp(max=1) ** 4
    )
    density = density + suspected * surprise.square()
    # The first stage corrects its heading for an old drift, which the field may have undone already.
    known = _HINDSIGHT * tilt.heading_variance
    undone = torch.where(starts, 0.0, tilt.hindsight * known / (known + before.covariance[:, 0, :1]))
    given: Inputs[Tensor] = Inputs(
        observations=angle,
        transition=torch.diag_embed(pad(kept, (6, 0), value=1)) + pad(drifting.unsqueeze(-2), (0, 0, 0, 6)),
        transition_offset=pad(-undone, (0, 6)),
        observation=joined(zero + 1, -by_delay, pad(zero + 1, (4, 0))).unsqueeze(-2),
        process_noise=torch.diag_embed(variances),
        observation_noise=(density * steepness / elapsed.clamp(max=1.0)).unsqueeze(-1),
        observed=seen,
        observed_tangent=seen,
    )
    step = linear_step(HEADINGS, _ANGLE, GaussianUpdate(), links, dt)
    belief, outputs = step.step(Carry(before.mean, before.covariance), given)
    results = outputs.results._replace(innovation=None, weights=torch.where(seen, field.trust, 0.0))
    if links:
        results = hold_unless(starts, _link_over_a_start(last, fresh)._replace(weights=results.weights), results)
    return after._replace(mean=belief.mean, covariance=present(belief.covariance)), results


def _bearing(reading: Tensor, matrix: Tensor, rate: Tensor, delay: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The field's angle from north, at no delay; its slope by the delay; and its horizontal and vertical parts."""
    undelayed = ROTATIONS.apply(ROTATIONS.from_rotation_vector(-delay * rate), reading)
    east, north, up = matvec(matrix, undelayed).split(1, -1)
    # A vertical field has no heading: it is given a horizontal part too small to be trusted.
    north = torch.where(east * east + north * north > 1e-12 * up * up, north, 1e-6 * up)
    flat = east * east + north * north
    by_delay = dot(east * matrix[:, 1] - north * matrix[:, 0], torch.linalg.cross(rate, reading)) / flat
    return torch.atan2(east, north) - delay * by_delay, by_delay, torch.cat([flat.sqrt(), up], -1)


def _link_over_a_start(last: HeadingBelief, fresh: HeadingBelief) -> Results:
    """The new angle is passed back to the rows before it, if their own field was too brief to count."""
    support = last.field.support
    is_brief = (support < CHANGE_SECONDS) | (last.field.is_replaced & (support < MOST_SUPPORT))
    gain = torch.diag_embed(pad(is_brief.to(last.mean.dtype), (0, 6)))
    conditional = torch.where(is_brief[..., None], fresh.covariance * (1 - gain), last.covariance)
    return Results(gain=gain, conditional=conditional, previous=last.mean, predicted=last.mean)
