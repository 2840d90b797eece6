"""One step of the attitude filter: two filters in series, so that the magnetometer can only ever turn the heading.

The inertial one is an error-state EKF of a rotation with an arbitrary heading, a velocity and the gyroscope's bias. It
observes that the velocity stays near zero, and the bias itself while the sensor rests. The magnetic one finds the angle
about the vertical from that frame to north, and the magnetometer's delay.
"""

from typing import Generic

import torch
from torch import Tensor
from typing_extensions import NamedTuple

from .._engine.products import dot, identity, outer, symmetrize
from .._engine.recurrence import Description, Recurrence
from .._engine.trees import map_tree, present
from .._filters.beliefs import movable
from .._maths.covariance import Covariance
from .._maths.linalg import is_finite, sandwich
from .._maths.linearizations.maps import FunctionMap, MatrixMap
from .._maths.manifolds import Euclidean, Frame, Product
from .._maths.rules.updates import GaussianUpdate
from .._maths.steps.gaps import hold_unless
from .._maths.steps.gaussian import GaussianStep
from .._maths.steps.plan import Model, Plan
from .._maths.tensors import Carry, Inputs, Leaf, Results
from .inertial import ROTATIONS, accelerated, strapdown

INERTIAL, MAGNETIC, REPORTED = Product(ROTATIONS, Euclidean(6)), Euclidean(2, [0]), Product(ROTATIONS, Euclidean(3))
# Each step brings its own noises.
_RULE, _UNUSED = GaussianUpdate(), Covariance(1.0, learn=False)
# The variances at the start: of the tilt, the velocity and the bias; of the heading and the delay.
_FIRST_TILT, _FIRST_VELOCITY, _FIRST_BIAS, _FIRST_HEADING, _FIRST_DELAY = 0.1**2, 1.0, 0.01**2, 1e3, 0.015**2
# The sensor rests once it has stayed for this many seconds this near its running means, in rad/s and m/s², and turns
# no faster than a bias could.
_REST_SECONDS, _REST_RATE, _REST_FORCE, _LARGEST_BIAS, _MEAN_SECONDS = 1.5, 0.035, 0.5, 0.05, 0.5
# The field is averaged over this long before it is compared with the earth's, and half trusted at this relative error.
_FIELD_SECONDS, _SUSPECT_FIELD = 0.1, 0.05
# A field that stays disturbed for about this long is taken for the earth's, at a new place.
_NEW_FIELD_SECONDS = 120.0


class Settings(NamedTuple, Generic[Leaf]):
    """What is learned. Noises are spectral densities, and those `by_rate` grow with the squared rate of turn."""

    gyroscope: Leaf
    gyroscope_by_rate: Leaf
    accelerometer: Leaf
    bias: Leaf
    velocity: Leaf
    rest: Leaf
    heading: Leaf
    heading_by_rate: Leaf
    magnetometer: Leaf
    magnetometer_by_rate: Leaf
    disturbance: Leaf
    distrust_seconds: Leaf
    field_seconds: Leaf


@movable
class AttitudeState(NamedTuple, Generic[Leaf]):
    """All that an `AttitudeFilter` carries from step to step. Pass it as `initial` to continue."""

    inertial_mean: Leaf
    inertial_covariance: Leaf
    # Running means of both sensors, and how long they have been near them.
    steady: Leaf
    rested: Leaf
    magnetic_mean: Leaf | None = None
    magnetic_covariance: Leaf | None = None
    # The field's horizontal and vertical parts: now, and the earth's.
    field: Leaf | None = None
    earth: Leaf | None = None
    suspicion: Leaf | None = None
    # The time since the last magnetic reading, and that for which there have been any.
    waited: Leaf | None = None
    age: Leaf | None = None


def inertial_part(state: AttitudeState[Tensor]) -> Carry:
    return Carry(state.inertial_mean, state.inertial_covariance)


def magnetic_part(state: AttitudeState[Tensor]) -> Carry | None:
    return None if state.magnetic_mean is None else Carry(state.magnetic_mean, state.magnetic_covariance)


class Readings(NamedTuple, Generic[Leaf]):
    gyroscope: Leaf
    accelerometer: Leaf
    dt: Leaf
    settings: Leaf
    magnetometer: Leaf | None = None
    active: Leaf | None = None
    # The state to go on from; or else the first samples of the gyroscope and the accelerometer.
    start: AttitudeState[Leaf] | None = None
    first: Leaf | None = None
    # Smoothed rotations, to use in place of the inertial filter's.
    rotations: Leaf | None = None


def _advance(state: Tensor, control: Tensor) -> Tensor:
    rotation, velocity, bias = state.split([4, 3, 3], -1)
    rate, force, dt = control.split([3, 3, 1], -1)
    turn, force = strapdown(rate - bias, force, dt)
    velocity = accelerated(velocity, ROTATIONS.apply(rotation, force), identity(3, state)[2], dt)
    return torch.cat([ROTATIONS.compose(rotation, ROTATIONS.from_rotation_vector(turn)), velocity, bias], -1)


def _per_axis(*variances: Tensor) -> Tensor:
    return torch.diag_embed(torch.cat([each.expand(-1, 3) for each in torch.broadcast_tensors(*variances)], -1))


def _approach(mean: Tensor, value: Tensor, elapsed: Tensor, seconds: Tensor | float) -> Tensor:
    return mean + (value - mean) * (elapsed / (elapsed + seconds))


def _up(rotation: Tensor) -> Tensor:
    """In the sensor's frame."""
    return ROTATIONS.apply(ROTATIONS.inverse(rotation), identity(3, rotation)[2])


def reported(inertial: Carry, magnetic: Carry | None) -> Carry:
    """The attitude and the bias, `[batch, 7]`, with their ambient covariance if the inertial one is given."""
    rotation, bias = inertial.mean[:, :4], inertial.mean[:, 7:]
    if magnetic is not None:
        half = 0.5 * magnetic.mean[:, :1]
        rotation = ROTATIONS.compose(torch.cat([half.cos(), 0 * half, 0 * half, half.sin()], -1), rotation)
    mean = torch.cat([rotation, bias], -1)
    if inertial.covariance is None:
        return Carry(mean)
    kept = [0, 1, 2, 6, 7, 8]
    covariance = Frame(INERTIAL, inertial.mean).reduce(inertial.covariance)[:, kept][:, :, kept]
    if magnetic is not None and magnetic.covariance is not None:
        # The uncertainty about the vertical is the magnetic filter's.
        up = torch.nn.functional.pad(_up(rotation), (0, 3))
        vertical = outer(up, up)
        covariance = symmetrize(
            sandwich(identity(6, up) - vertical, covariance, vertical * magnetic.covariance[:, :1, :1])
        )
    return Carry(mean, Frame(REPORTED, mean).embed(covariance))


class AttitudeStep(Recurrence[Readings[Tensor], AttitudeState[Tensor], Results, Results]):
    """For the smoother, `links` names the filter whose results it gives: `"inertial"` or `"magnetic"`."""

    carry_type, results_type = AttitudeState[Tensor], Results

    def __init__(self, wants_covariance: bool, links: str | None, dtype: torch.dtype) -> None:
        self.wants_covariance, self.links, self.dtype = wants_covariance, links, dtype
        readings, angle = Euclidean(6), Euclidean(1, [0])
        moves, sees = (
            FunctionMap("transition", _advance, INERTIAL),
            FunctionMap("observation", lambda x: x[..., 4:], readings),
        )
        drifts, hears = MatrixMap("transition", MAGNETIC), MatrixMap("observation", angle)
        models = {
            "inertial": Model(moves, sees, INERTIAL, readings, _RULE, _UNUSED, _UNUSED),
            "magnetic": Model(drifts, hears, MAGNETIC, angle, _RULE, _UNUSED, _UNUSED),
        }
        self.filters = {
            name: GaussianStep(x, Plan(wanted=("smoother",) * (name == links)), dtype) for name, x in models.items()
        }

    def describe(self) -> Description:
        return Description(("attitude", self.wants_covariance, self.links), [])

    def runs_no_user_code(self) -> bool:
        # Its Jacobians need autograd as a user's would.
        return False

    def prepare(self, inputs: Readings[Tensor], batch: int) -> tuple[AttitudeState[Tensor], Readings[Tensor]]:
        rest = inputs._replace(start=None, first=None, active=None if inputs.active is None else inputs.active > 0)
        if inputs.start is not None:
            return map_tree(lambda x: x[:, 0].expand(batch, *x.shape[2:]), inputs.start), rest
        steady = present(inputs.first)[:, 0].expand(batch, -1)
        zero = torch.zeros_like(steady[:, :1])
        east, north, up = (steady[:, 3:] * dot(steady[:, 3:], steady[:, 3:]).clamp(min=1e-12).rsqrt()).split(1, -1)
        # The shortest turn that takes the first force upward; or, from upside down, a half turn.
        rotation = ROTATIONS.project(torch.cat([1 + up, torch.where(up < -0.999, 1.0, north), -east, zero], -1))
        mean, vertical = torch.nn.functional.pad(rotation, (0, 6)), torch.nn.functional.pad(_up(rotation), (0, 6))
        covariance = _per_axis(zero + _FIRST_TILT, zero + _FIRST_VELOCITY, zero + _FIRST_BIAS)
        covariance = covariance - (0.999 * _FIRST_TILT) * outer(vertical, vertical)
        first = AttitudeState(mean, Frame(INERTIAL, mean).embed(covariance), steady, zero)
        if inputs.magnetometer is None:
            return first, rest
        pair, spread = zero.expand(-1, 2), torch.diag_embed(torch.cat([zero + _FIRST_HEADING, zero + _FIRST_DELAY], -1))
        magnetic = first._replace(magnetic_mean=pair, magnetic_covariance=spread, field=pair, earth=pair)
        return magnetic._replace(suspicion=zero, waited=zero, age=zero), rest

    def step(self, carry: AttitudeState[Tensor], inputs: Readings[Tensor]) -> tuple[AttitudeState[Tensor], Results]:
        settings, state = Settings(*inputs.settings.split(1, -1)), carry
        results = Results()
        if inputs.rotations is None:
            state, results = self._inertial(state, inputs, settings)
        if inputs.magnetometer is not None and self.links != "inertial":
            state, results = self._magnetic(state, inputs, settings)
        if inputs.active is not None:
            state = hold_unless(inputs.active, state, carry)
        if self.links:
            return state, results._replace(innovation=None)
        shown = reported(
            inertial_part(state) if self.wants_covariance else Carry(state.inertial_mean), magnetic_part(state)
        )
        return state, Results(shown.mean, shown.covariance, weights=results.weights)

    def _inertial(
        self, state: AttitudeState[Tensor], inputs: Readings[Tensor], settings: Settings[Tensor]
    ) -> tuple[AttitudeState[Tensor], Results]:
        dt, both = inputs.dt, torch.cat([inputs.gyroscope, inputs.accelerometer], -1)
        steady = _approach(state.steady, both, dt, _MEAN_SECONDS)
        (rate, force), usual_rate = (both - steady).split(3, -1), steady[:, :3]
        still = (dot(rate, rate) < _REST_RATE**2) & (dot(force, force) < _REST_FORCE**2)
        rested = torch.where(still & (dot(usual_rate, usual_rate) < _LARGEST_BIAS**2), state.rested + dt, 0.0)
        observed = torch.cat(
            [(dt > 0).expand_as(usual_rate), ((rested > _REST_SECONDS) & (dt > 0)).expand_as(usual_rate)], -1
        )
        turning, period = dot(inputs.gyroscope, inputs.gyroscope), dt.clamp(min=1e-9)
        given: Inputs = Inputs(
            observations=torch.nn.functional.pad(usual_rate, (3, 0)),
            controls=torch.cat([both, dt.expand(len(both), 1)], -1),
            process_noise=_per_axis(
                (settings.gyroscope + settings.gyroscope_by_rate * turning) * dt,
                settings.accelerometer * dt,
                settings.bias * dt,
            ),
            observation_noise=_per_axis(settings.velocity / period, settings.rest / period),
            observed=observed,
            observed_tangent=observed,
        )
        belief, outputs = self.filters["inertial"].step(inertial_part(state), given)
        state = state._replace(inertial_mean=belief.mean, inertial_covariance=present(belief.covariance))
        return state._replace(steady=steady, rested=rested), outputs.results

    def _magnetic(
        self, state: AttitudeState[Tensor], inputs: Readings[Tensor], settings: Settings[Tensor]
    ) -> tuple[AttitudeState[Tensor], Results]:
        rotation = state.inertial_mean[:, :4] if inputs.rotations is None else inputs.rotations
        reading, before, waited = (
            present(inputs.magnetometer),
            present(magnetic_part(state)),
            present(state.waited) + inputs.dt,
        )
        reading = torch.where(is_finite(reading).all(-1, keepdim=True), reading, 0.0)
        # A sensor that has nothing to say often says zero.
        seen = (reading != 0).any(-1, keepdim=True) & (waited > 0)
        seen = seen if inputs.active is None else seen & inputs.active
        reading, rate = torch.where(seen, reading, identity(3, reading)[1]), inputs.gyroscope
        elapsed, turning, delay = waited.clamp(min=1e-9), dot(rate, rate), before.mean[:, 1:]
        world = ROTATIONS.apply(rotation, ROTATIONS.apply(ROTATIONS.from_rotation_vector(-delay * rate), reading))
        # A vertical field has no heading: it is given a horizontal part too small to be trusted.
        east, north, up = world.split(1, -1)
        north = torch.where(east * east + north * north > 1e-12 * up * up, north, 1e-6 * up)
        flat, motion = east * east + north * north, -torch.linalg.cross(ROTATIONS.apply(rotation, rate), world)
        slope = (north * motion[:, :1] - east * motion[:, 1:2]) / flat

        age = present(state.age)
        field = _approach(
            present(state.field), torch.cat([flat.sqrt(), up], -1), elapsed, age.clamp(max=_FIELD_SECONDS)
        )
        earth = torch.where(age > 0, present(state.earth), field)
        error = dot(field - earth, field - earth) / (dot(earth, earth) * _SUSPECT_FIELD**2)
        suspicion = torch.maximum(
            error.clamp(max=1e4), present(state.suspicion) * (-elapsed / settings.distrust_seconds).exp()
        )
        trust = 1 / (1 + suspicion.square())
        # At first the earth's field is the plain average.
        memory = torch.minimum(age, settings.field_seconds) / trust
        earth = _approach(earth, field, elapsed, memory.clamp(max=_NEW_FIELD_SECONDS))
        density = (
            settings.magnetometer + settings.magnetometer_by_rate * turning + settings.disturbance * suspicion.square()
        )
        drift = (settings.heading + settings.heading_by_rate * turning) * inputs.dt
        given: Inputs = Inputs(
            observations=torch.atan2(east, north) - delay * slope,
            transition=identity(2, rate)[None],
            observation=torch.cat([torch.ones_like(slope), -slope], -1).unsqueeze(-2),
            process_noise=torch.diag_embed(torch.nn.functional.pad(drift, (0, 1))),
            observation_noise=(density * (flat + up * up) / (flat * elapsed.clamp(max=1.0))).unsqueeze(-1),
            observed=seen,
            observed_tangent=seen,
        )
        belief, outputs = self.filters["magnetic"].step(before, given)
        heard = state._replace(field=field, earth=earth, suspicion=suspicion, waited=0 * age, age=age + elapsed)
        state = hold_unless(seen, heard, state._replace(waited=elapsed))
        state = state._replace(magnetic_mean=belief.mean, magnetic_covariance=belief.covariance)
        return state, outputs.results._replace(weights=torch.where(seen, trust, 0.0))
