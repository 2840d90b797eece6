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
from .settings import LEARNED, SMOOTHED, Settings, factors
from .step import AttitudeState
from .watch import Watch

# The ways to recover that it gains, which stay as they are whatever the defaults become. What is not named here is a
# further noise, and is 0, so that its own settings remain its whole noises.
_VERSION_1 = {
    "suspect_field": 0.05, "first_bias": 0.0001, "least_bias": 1.0, "usual_bias": 5.6e-06,
    "small_bias_by_seen": 0.095, "large_bias_by_seen": 0.25, "large_bias_evidence": 7000,
    "accelerometer_by_clipping": 0.034, "lean_seconds": 2.2, "swing_seconds": 0.94, "sway_seconds": 79,
    "sway_share_at_rest": 0.00012, "first_sway": 0.00042, "first_sway_by_vigour": 0.013, "first_sway_seconds": 1.2,
    "tilt_by_lean": 0.13, "usual_lean": 0.007, "usual_lean_by_sway": 0.058, "bias_by_creep": 0.013,
    "usual_creep": 1e-06, "usual_creep_by_tilt": 0.71, "creep_seconds": 6.9, "bias_by_steady_turn": 0.014,
    "heading_by_lean": 11, "heading_by_doubt": 0.032, "heading_by_youth": 0.007, "youth_seconds": 1.3,
    "drift_by_doubt": 8.3e-06, "drift_by_ambiguity": 0.044, "bend_renewal": 0.35, "renewal_by_doubt": 9.7,
    "unrest_seconds": 66, "usual_doubt": 0.0035, "usual_doubt_by_unrest": 5.2, "doubt_seconds": 15,
    "first_tilt": 0.09, "revealing_tilt": 1e-9, "tilting_seconds": 20,
    **dict.fromkeys(SMOOTHED.values(), 1.0),
}  # fmt: skip


def further_settings(log_factor: Tensor) -> Tensor:
    """The buffer that such a filter lacks."""
    values = [_VERSION_1.get(name, 0.0) for name in Settings._fields]
    return (log_factor.new_tensor(values) / factors(log_factor.detach()))[LEARNED:]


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
