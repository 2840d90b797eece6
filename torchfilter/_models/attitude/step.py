"""One step of the attitude filter: two stages in series, so that the magnetometer can only ever turn the heading."""

from typing import Generic

import torch
from torch import Tensor
from torch.nn.functional import pad
from typing_extensions import NamedTuple

from ..._engine.products import matmul, symmetrize
from ..._engine.recurrence import Description, Recurrence
from ..._engine.trees import map_tree, present
from ..._filters.beliefs import movable
from ..._maths.linalg import sandwich, side_by_side, stacked
from ..._maths.manifolds import Euclidean, Product
from ..._maths.steps.gaps import hold_unless
from ..._maths.tensors import Carry, Leaf, Results
from ..inertial import ROTATIONS
from .estimate import BIAS, Estimate, Handover, TiltBelief, corrected, first_tilt, with_a_usual_bias
from .heading import Heading, HeadingBelief, first_heading, heading_step
from .linear import joined
from .settings import Settings
from .tilt import tilt_step

REPORTED = Product(ROTATIONS, Euclidean(3))


@movable
class AttitudeState(NamedTuple, Generic[Leaf]):
    """All that an `AttitudeFilter` carries from step to step. Pass it as `initial` to continue."""

    # A `TiltBelief`, and then a `HeadingBelief` if there is a magnetometer. The names are those of stored states.
    inertial_mean: Leaf
    inertial_covariance: Leaf
    steady: Leaf
    rested: Leaf
    magnetic_mean: Leaf | None = None
    magnetic_covariance: Leaf | None = None
    field: Leaf | None = None
    earth: Leaf | None = None
    suspicion: Leaf | None = None
    waited: Leaf | None = None
    age: Leaf | None = None


def stages(state: AttitudeState[Tensor]) -> tuple[TiltBelief, HeadingBelief | None]:
    count, tensors = len(TiltBelief._fields), [tensor for tensor in state if tensor is not None]
    return TiltBelief(*tensors[:count]), HeadingBelief(*tensors[count:]) if tensors[count:] else None


class Readings(NamedTuple, Generic[Leaf]):
    gyroscope: Leaf
    accelerometer: Leaf
    dt: Leaf
    settings: Leaf
    magnetometer: Leaf | None = None
    active: Leaf | None = None
    start: AttitudeState[Leaf] | None = None
    # What the first stage found, smoothed, in place of running it.
    handover: Leaf | None = None


def reported(tilt: Carry, heading: Carry | None) -> Carry:
    """The attitude and the bias, `[batch, 7]`, with their ambient covariance if the stages' are given."""
    estimate, covariance = Estimate.unpacked(tilt.mean), tilt.covariance
    rotation, bias = estimate.rotation, estimate.bias
    if heading is not None:
        half = 0.5 * Heading.unpacked(heading.mean).angle
        bias = bias + Heading.unpacked(heading.mean).drift
        rotation = ROTATIONS.compose(torch.cat([half.cos(), 0 * half, 0 * half, half.sin()], -1), rotation)
    if covariance is None:
        return Carry(torch.cat([rotation, bias], -1))
    turns, across, biases = covariance[:, :3, :3], covariance[:, :3, BIAS], covariance[:, BIAS, BIAS]
    if heading is not None:
        # The uncertainty about the vertical is the second stage's.
        vertical = pad(present(heading.covariance)[:, :1, :1], (2, 0, 2, 0))
        turns, across = pad(turns[:, :2, :2], (0, 1, 0, 1)) + vertical, pad(across[:, :2], (0, 0, 0, 1))
    # From the first stage's frame into the sensor's, and on to the quaternion's four coordinates.
    lift = matmul(ROTATIONS.basis(rotation), ROTATIONS.to_matrix(estimate.rotation).mT)
    across = matmul(lift, across)
    whole = stacked(side_by_side(sandwich(lift, turns), across), side_by_side(across.mT, biases))
    return Carry(torch.cat([rotation, bias], -1), symmetrize(whole))


class AttitudeStep(Recurrence[Readings[Tensor], AttitudeState[Tensor], Results, Results]):
    """For the smoother, `links` names the one stage that runs: `"tilt"` or `"heading"`.

    The results are then that stage's links and its `mean`; and the first stage's handover stands as the `readout`.
    """

    carry_type, results_type = AttitudeState[Tensor], Results
    is_sparse = True

    def __init__(self, wants_covariance: bool, links: str | None, dtype: torch.dtype) -> None:
        self.wants_covariance, self.links, self.dtype = wants_covariance, links, dtype

    def describe(self) -> Description:
        return Description(("attitude", self.wants_covariance, self.links), [])

    def prepare(self, inputs: Readings[Tensor], batch: int) -> tuple[AttitudeState[Tensor], Readings[Tensor]]:
        rest = inputs._replace(start=None, active=None if inputs.active is None else inputs.active > 0)
        if inputs.start is not None:
            return map_tree(lambda x: x[:, 0].expand(batch, *x.shape[2:]), inputs.start), rest
        settings = Settings(*inputs.settings[:, 0].split(1, -1))
        heading = () if inputs.magnetometer is None else first_heading(settings, batch)
        return AttitudeState(*first_tilt(settings, batch), *heading), rest

    def step(self, carry: AttitudeState[Tensor], inputs: Readings[Tensor]) -> tuple[AttitudeState[Tensor], Results]:
        settings, (tilt, heading), results = Settings(*inputs.settings.split(1, -1)), stages(carry), Results()
        if inputs.handover is None:
            both = joined(inputs.gyroscope, inputs.accelerometer)
            tilt, handover, results = tilt_step(tilt, both, inputs.dt, settings, self.links == "tilt")
        else:
            handover = Handover.unpacked(inputs.handover)
        if heading is not None and self.links != "tilt":
            reading = present(inputs.magnetometer)
            reading = reading if inputs.active is None else torch.where(inputs.active, reading, 0.0)
            heading, results = heading_step(heading, reading, handover, inputs.dt, settings, self.links == "heading")
        state = AttitudeState(*tilt, *(heading or ()))
        if inputs.active is not None:
            state = hold_unless(inputs.active, state, carry)
        tilt, heading = stages(state)
        if self.links == "tilt":
            return state, results._replace(mean=tilt.mean, readout=joined(*handover))
        if self.links == "heading":
            return state, results
        errors = with_a_usual_bias(tilt, settings)
        spread = errors.covariance if self.wants_covariance else None
        shown = reported(Carry(corrected(tilt.mean, errors.mean), spread), heading and heading.shown)
        return state, Results(shown.mean, shown.covariance, weights=results.weights)
