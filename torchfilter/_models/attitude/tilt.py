"""The first stage, which never sees the magnetometer: an error-state EKF of the strapdown.

It observes that the velocity stays near zero, the more loosely the more the sensor sways; and, at rest, the bias about
the vertical. The accelerometer shows the bias about the other axes, so a slow tilt is never taken for one.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._engine.products import diagonal, dot, identity, matmul, matvec, outer
from ..._engine.trees import present
from ..._maths.linalg import side_by_side, stacked
from ..._maths.manifolds import Euclidean
from ..._maths.steps.gaps import hold_unless
from ..._maths.tensors import Carry, Inputs, Results
from ..inertial import ROTATIONS, accelerated, is_reading, strapdown, turn_upward
from ..units import GRAVITY
from .estimate import BIAS, ERRORS, Estimate, Handover, TiltBelief, corrected, first_tilt, with_a_usual_bias
from .linear import PartialUpdate, joined, linear_step
from .settings import Settings
from .watch import STEADY_SECONDS, Watch, approach, beyond

# In rad/s: the largest bias that rest reveals; one that is as likely a slow turn; and a change that may pass unnoticed.
_LARGEST_BIAS, _USUAL_BIAS, _BIAS_JUMP = 0.1, 0.015, 0.005
# A reading could be the known bias if it is within so many standard deviations of it.
_DEVIATIONS = 5.0
# A motion changes within about this many seconds, so a longer step hides part of a turn. A pause hides all of it.
_MOTION_SECONDS, _PAUSE_SECONDS = 0.3, 2.0
# The density of the turn that a gyroscope misses, over its squared overshoot.
_MISSED_TURN = 0.05
# A mean force counts once it is over this many seconds.
_LEAST_AGE = 0.5


class _Advanced(NamedTuple):
    """A step of the strapdown, before its correction."""

    mean: Tensor
    watch: Watch
    # The gyroscope's reading less its bias, and the rotation matrix halfway through the step.
    rate: Tensor
    halfway: Tensor
    # Each sensor's overshoot, in the world's frame.
    rate_overshoot: Tensor
    force_overshoot: Tensor


class _Rest(NamedTuple):
    seconds: Tensor
    shows_the_bias: Tensor
    # What is added to the variance of the bias about the vertical, and the handover's `ambiguity`.
    reopened: Tensor
    ambiguity: Tensor


def tilt_step(
    before: TiltBelief, both: Tensor, dt: Tensor, settings: Settings[Tensor], links: bool
) -> tuple[TiltBelief, Handover, Results]:
    """`both` holds the gyroscope and the accelerometer. The results are the smoother's links, over the errors."""
    ahead, has_force = _advanced(before, both, dt, settings), is_reading(both[:, 3:])
    estimate, (samples, motion), up = Estimate.unpacked(ahead.mean), ahead.watch, ahead.halfway[:, 2]
    rest, (noise, missed) = _rest(before, ahead, dt, settings), _densities(before, ahead, both, dt, settings)
    goes_on, period, hiss = has_force & (dt > 0), dt.clamp(1e-9, 0.1), (both - samples.mean)[:, :3]
    observed = joined(*[goes_on] * 3, goes_on & rest.shows_the_bias)
    # A calm sensor does not sway, whatever a wrong bias or an old blow makes of its readings.
    sway = motion.likely_sway(settings) * (settings.sway_share_at_rest + samples.may_sway(motion.age))
    loose = settings.velocity + settings.velocity_by_sway * sway
    given: Inputs[Tensor] = Inputs(
        observations=joined(-estimate.velocity, dot(up, samples.recent[:, :3] - estimate.bias)),
        transition=_transition(ahead, dt),
        observation=pad(stacked(pad(identity(3, up), (3, 0))[None], pad(up, (6, 0)).unsqueeze(-2)), (0, 7)),
        process_noise=noise * dt.unsqueeze(-1) + pad(rest.reopened.unsqueeze(-1) * outer(up, up), (6, 7) * 2),
        observation_noise=torch.diag_embed(joined(*[loose] * 3, settings.rest + dot(hiss, hiss) * dt / 3) / period),
        observed=observed,
        observed_tangent=observed,
    )
    # Only tilting shows the bias about the vertical. Without it, the filter would take its own errors for evidence.
    rule = PartialUpdate(pad(up, (6, 7)), pad(motion.levelness(settings).expand(-1, 3), (0, 1)))
    step = linear_step(ERRORS, Euclidean(4), rule, links, both)
    errors, outputs = step.step(Carry(torch.zeros_like(before.mean[:, 1:]), before.covariance), given)
    righted = matvec(ahead.halfway.mT, pad(errors.mean[:, :2], (0, 1)))
    motion = motion._replace(
        force=motion.force + torch.linalg.cross(errors.mean[:, :3], motion.force),
        creep=approach(motion.creep, righted / period, dt, settings.creep_seconds),
    )
    after = TiltBelief(
        corrected(ahead.mean, errors.mean), present(errors.covariance), Watch(samples, motion).packed(), rest.seconds
    )

    # No linear correction mends a tilt that is 60° off. The filter then starts again, as at its first reading.
    age = Watch.unpacked(before.watch).motion.age
    strength, upward = dot(motion.force, motion.force), turn_upward(motion.force)
    is_lost = (motion.force[:, 2:] < 0.5 * strength.sqrt()) & (strength > GRAVITY**2 / 4) & (age > _LEAST_AGE)
    starts = has_force & ((age == 0) | is_lost | (dt > _PAUSE_SECONDS))
    fresh = _started(after, upward, age, both, dt, settings)
    after, results = hold_unless(starts, fresh, hold_unless(age > 0, after, before)), Results()
    if links:
        results = outputs.results._replace(innovation=None, predicted=-errors.mean)
        turn = ROTATIONS.compose(fresh.mean[:, :4], ROTATIONS.inverse(estimate.rotation))
        results = hold_unless(starts | (age == 0), _link_over_a_start(before, turn, age), results)

    likely, watch = with_a_usual_bias(after, settings), Watch.unpacked(after.watch)
    shown = Estimate.unpacked(corrected(after.mean, likely.mean))
    lead, spread = likely.mean[:, 2:3], present(likely.covariance)
    handover = Handover(
        rotation=shown.rotation,
        hindsight=errors.mean[:, 2:3] + lead - motion.lead + dot(up, likely.mean[:, BIAS]) * dt,
        heading_variance=spread[:, 2, 2:3].abs(),
        rate=both[:, :3] - shown.bias,
        bias_variance=dot(up, matvec(spread[:, BIAS, BIAS], up)).abs(),
        missed=missed * dt,
        ambiguity=rest.ambiguity,
        sway=motion.sway,
        age=torch.where(starts, 1e-3, watch.motion.age),
    )
    return after._replace(watch=watch._replace(motion=watch.motion._replace(lead=lead)).packed()), handover, results


def _advanced(before: TiltBelief, both: Tensor, dt: Tensor, settings: Settings[Tensor]) -> _Advanced:
    estimate, (earlier, motion), up = Estimate.unpacked(before.mean), Watch.unpacked(before.watch), identity(3, both)[2]
    has_force, motion = is_reading(both[:, 3:]), motion._replace(age=torch.where(dt > _PAUSE_SECONDS, 0.0, motion.age))
    samples = hold_unless(has_force, earlier.after(both, dt, motion.age), earlier)
    rate_overshoot, force_overshoot = (samples.overshoot * both.sign()).split(3, -1)
    rate = torch.where(is_reading(both), both[:, :3] - estimate.bias, 0.0)
    force = both[:, 3:] - estimate.force_bias + estimate.clipped_share * force_overshoot
    turn, force = strapdown(rate * (1 + estimate.scale), force, dt)
    rotation = ROTATIONS.compose(estimate.rotation, ROTATIONS.from_rotation_vector(turn))
    force = torch.where(has_force, ROTATIONS.apply(estimate.rotation, force), GRAVITY * up)
    mean = joined(*estimate._replace(rotation=rotation, velocity=accelerated(estimate.velocity, force, up, dt)))
    halfway = ROTATIONS.to_matrix(estimate.rotation + rotation)
    watch = Watch(samples, motion.after(force, halfway[:, 2], samples.are_steady() & has_force, dt, settings))
    return _Advanced(mean, watch, rate, halfway, matvec(halfway, rate_overshoot), matvec(halfway, force_overshoot))


def _transition(ahead: _Advanced, dt: Tensor) -> Tensor:
    """The velocity's error is taken after the rotation's is undone, so that nothing seems to tell the heading."""
    over_step, unit = ahead.halfway * dt.unsqueeze(-1), identity(3, dt)
    velocity = Estimate.unpacked(ahead.mean).velocity
    turned = pad(side_by_side(-over_step, 0 * unit, over_step * ahead.rate.unsqueeze(-2)), (6, 1))
    by_tilt, by_bias = _crossing(GRAVITY * unit[2] * dt), matmul(_crossing(velocity), over_step)
    pushed = side_by_side(by_tilt, 0 * unit, by_bias, -over_step, 0 * unit, (ahead.force_overshoot * dt).unsqueeze(-1))
    return identity(ERRORS.size, dt) + pad(stacked(turned, pushed), (0, 0, 0, ERRORS.size - 6))


def _densities(
    before: TiltBelief, ahead: _Advanced, both: Tensor, dt: Tensor, settings: Settings[Tensor]
) -> tuple[Tensor, Tensor]:
    """That of the process noise; and that of the turn about the vertical which the gyroscope may have missed."""
    (samples, motion), last = ahead.watch, Watch.unpacked(before.watch).samples.last
    rate_change, force_change = (samples.last - last).split(3, -1)
    hidden = dot(rate_change, rate_change) * dt * (dt / (dt + _MOTION_SECONDS)).square()
    hidden = hidden + torch.where(is_reading(both), 0.0, _MOTION_SECONDS * dot(last[:, :3], last[:, :3]))
    missed = _MISSED_TURN * outer(ahead.rate_overshoot, ahead.rate_overshoot) + hidden.unsqueeze(-1) * identity(3, dt)
    # A mean force that leans shows a wrong tilt, and corrections that keep to one way show a wrong bias.
    tilt_variance = diagonal(before.covariance)[:, :2].sum(-1, keepdim=True)
    leaning = beyond(
        motion.lean(settings), settings.usual_lean + settings.usual_lean_by_sway * motion.likely_sway(settings)
    )
    usual_creep = settings.usual_creep + settings.usual_creep_by_tilt * tilt_variance
    gyroscope = settings.gyroscope + settings.gyroscope_by_rate * dot(ahead.rate, ahead.rate)
    jolting = settings.accelerometer_by_jerk * dot(force_change, force_change) * dt
    clipping = settings.accelerometer_by_clipping * dot(ahead.force_overshoot, ahead.force_overshoot)
    densities = joined(
        *[gyroscope + settings.tilt_by_lean * leaning] * 2,
        gyroscope,
        *[settings.accelerometer + jolting + clipping] * 3,
        *[settings.bias] * 3,
        *[settings.force_bias] * 3,
    )
    creeping, up = settings.bias_by_creep * beyond(dot(motion.creep, motion.creep), usual_creep), ahead.halfway[:, 2]
    shown_axes = identity(3, dt) - outer(motion.levelness(settings) * up, up)
    whole = torch.diag_embed(pad(densities, (0, 4))) + pad(missed, (0, ERRORS.size - 3) * 2)
    whole = whole + pad(creeping.unsqueeze(-1) * shown_axes, (6, 7) * 2)
    return whole, missed[:, 2, 2:] + settings.heading_by_lean * leaning


def _rest(before: TiltBelief, ahead: _Advanced, dt: Tensor, settings: Settings[Tensor]) -> _Rest:
    """A steady reading about the vertical may be a bias or a slow turn."""
    samples, bias, up = ahead.watch.samples, Estimate.unpacked(ahead.mean).bias, ahead.halfway[:, 2]
    reading, surplus = dot(up, samples.mean[:, :3]), dot(up, samples.mean[:, :3] - bias)
    tilting, variance = samples.mean[:, :3] - bias - surplus * up, dot(up, matvec(before.covariance[:, BIAS, BIAS], up))
    is_still = (ahead.watch.motion.steady > 0) & (dot(tilting, tilting) < (2 * _BIAS_JUMP) ** 2)
    seconds = torch.where(is_still & (reading.abs() < 3 * _LARGEST_BIAS), before.rested + dt, 0.0)
    rests = seconds > STEADY_SECONDS
    # It is the bias if it could be the one that is known; or if it is so small that the known one was a turn.
    is_known = (surplus.square() < _BIAS_JUMP**2 + _DEVIATIONS**2 * variance) & (reading.abs() < _LARGEST_BIAS)
    was_a_turn = rests & ~is_known & (2 * reading.abs().clamp(min=_BIAS_JUMP) < dot(up, bias).abs())
    reopened = torch.where(was_a_turn, (surplus / _DEVIATIONS).square() * dt / STEADY_SECONDS, 0.0)
    # A large one may have been a turn all the same, which the motion after it can show.
    doubtful = settings.bias_by_steady_turn * beyond(dot(up, bias).square(), _USUAL_BIAS**2)
    reopened = reopened + torch.where((before.rested > STEADY_SECONDS) & ~rests, doubtful, 0.0)
    return _Rest(seconds, rests & is_known, reopened, torch.where(rests, beyond(reading.square(), _USUAL_BIAS**2), 0.0))


def _crossing(vector: Tensor) -> Tensor:
    """The matrix that takes `x` to `x × vector`."""
    return torch.linalg.cross(identity(3, vector)[None], vector.unsqueeze(-2)).mT


def _started(
    old: TiltBelief, upward: Tensor, age: Tensor, both: Tensor, dt: Tensor, settings: Settings[Tensor]
) -> TiltBelief:
    """It keeps what it had learned of the bias, and its heading, though that may now be anything."""
    first, estimate, is_old = first_tilt(settings, both.shape[0]), Estimate.unpacked(old.mean), age > 2 * _LEAST_AGE
    samples, motion = Watch.unpacked(first.watch)
    # A mean force from which it starts again must not give way to the next sample.
    memory = torch.where((age > 0) & (dt <= _PAUSE_SECONDS), _LEAST_AGE, dt.clamp(1e-3, 0.1))
    motion = motion._replace(
        force=motion.force + GRAVITY * identity(3, both)[2],
        up=both[:, 3:] * dot(both[:, 3:], both[:, 3:]).clamp(min=1e-12).rsqrt(),
        age=memory,
    )
    watch = Watch(samples._replace(last=both, recent=both, mean=both), motion).packed()
    fresh = Estimate.unpacked(first.mean)._replace(
        rotation=ROTATIONS.compose(upward, estimate.rotation), bias=torch.where(is_old, estimate.bias, 0.0)
    )
    turned = torch.where(is_old | ((age > 0) & (dt > _PAUSE_SECONDS)), old.covariance[:, 2, 2:3] + 1, 0.0)
    # To be lost again so soon takes a huge bias.
    huge = (is_old & (age < 10) & (dt <= _PAUSE_SECONDS)).to(dt.dtype) * (2 * _LARGEST_BIAS) ** 2
    doubts = torch.diag_embed(pad(joined(pad(turned, (2, 3)), *[huge] * 3), (0, 7)))
    return TiltBelief(joined(*fresh), first.covariance + doubts, watch, first.rested)


def _link_over_a_start(before: TiltBelief, turn: Tensor, age: Tensor) -> Results:
    """A start that is soon taken back passes its new rotation on to the rows before it. A later one passes nothing."""
    is_rotation = pad(torch.ones_like(before.mean[:, :3]), (0, ERRORS.size - 3))
    gain = torch.diag_embed(torch.where(age < 2 * _LEAST_AGE, is_rotation, 0.0))
    turned = pad(ROTATIONS.to_rotation_vector(turn), (0, ERRORS.size - 3))
    return Results(gain=gain, conditional=before.covariance, previous=torch.zeros_like(turned), predicted=-turned)
