"""Attitude filters and their states of version 1, which knew neither the motion's vigour nor the sensors' flaws."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._engine.trees import map_tree, present
from ..._maths.linalg import sandwich
from ..inertial import ROTATIONS
from ..units import GRAVITY
from .estimate import ERRORS, first_tilt
from .field import MOST_SUPPORT, Field
from .heading import HEADINGS, first_heading
from .settings import DEFAULTS, LEARNED, SMOOTHED, Settings, factors
from .step import AttitudeState
from .watch import Watch

# These are 0 in such a filter, so that its own settings remain its whole noises. It does gain the ways to recover.
_ABSENT = """first_force_bias force_bias first_scale first_clipped_share accelerometer_by_jerk velocity_by_sway
first_drift first_turn_scale heading_by_bias drift_by_bias bend bend_by_change magnetometer_by_unrest
magnetometer_by_novelty magnetometer_by_surprise"""
_VERSION_1 = DEFAULTS._replace(
    **dict.fromkeys(_ABSENT.split(), 0.0),
    **dict.fromkeys(SMOOTHED.values(), 1.0),
    suspect_field=0.05,
    first_bias=1e-4,
    least_bias=1.0,
)


def further_settings(log_factor: Tensor) -> Tensor:
    """The buffer that such a filter lacks."""
    return (log_factor.new_tensor(_VERSION_1) / factors(log_factor.detach()))[LEARNED:]


def is_of_version_1(state: AttitudeState[Tensor]) -> bool:
    return state.inertial_mean.shape[-1] == 10


def migrated(state: AttitudeState[Tensor], settings: Settings[Tensor]) -> AttitudeState[Tensor]:
    """What it did not estimate is as unknown as at a start."""
    leading = state.inertial_mean.shape[:-1]
    old = map_tree(lambda x: x.reshape(-1, *x.shape[len(leading) :]).to(settings.bias), state)
    rotation, batch = old.inertial_mean[:, :4], len(old.inertial_mean)

    def widened(covariance: Tensor, first: Tensor) -> Tensor:
        size, whole = covariance.shape[-1], first.clone()
        whole[:, :size, :size] = covariance
        return whole

    # Its covariance was the quaternion's.
    change = torch.eye(10).to(rotation)[1:].repeat(batch, 1, 1)
    change[:, :3, :4] = ROTATIONS.to_matrix(rotation) @ ROTATIONS.basis(rotation).mT
    tilt = first_tilt(settings, batch)
    samples, motion = Watch.unpacked(tilt.watch)
    motion = motion._replace(force=pad(motion.age + GRAVITY, (2, 0)), age=motion.age + 1)
    watch = Watch(samples._replace(last=old.steady, recent=old.steady, mean=old.steady), motion).packed()
    covariance = widened(sandwich(change, old.inertial_covariance), tilt.covariance)
    parts = [pad(old.inertial_mean, (0, ERRORS.size - 9)), covariance, watch, old.rested]
    if old.magnetic_mean is not None:
        heading, now, age = first_heading(settings, batch), present(old.field), present(old.age)
        field = Field(
            now, now, present(old.earth), present(old.suspicion), 0 * age, age.clamp(max=MOST_SUPPORT), 0 * age, age
        )
        mean, covariance = pad(old.magnetic_mean, (0, HEADINGS.size - 2)), present(old.magnetic_covariance)
        heading = heading._replace(
            mean=mean, covariance=widened(covariance, heading.covariance), waited=present(old.waited)
        )
        parts += heading.with_field(field)
    return AttitudeState(*[x.reshape(*leading, *x.shape[1:]) for x in parts])
