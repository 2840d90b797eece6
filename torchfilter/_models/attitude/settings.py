"""An attitude filter's numbers. Noises are spectral densities, and `x_by_y` is the part of `x` that grows with `y`."""

from typing import Generic

import torch
from torch import Tensor
from torch.nn.functional import pad
from typing_extensions import NamedTuple

from ..._engine.trees import Leaf
from ..._maths.covariance import positive_factor

# So many have a learned factor each, which also scales their further parts.
LEARNED = 13


class Settings(NamedTuple, Generic[Leaf]):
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
    # The field is half trusted at this relative error.
    suspect_field: Leaf
    first_tilt: Leaf
    # The gyroscope's bias: the variance that the filter allows, and those of `with_a_usual_bias`.
    first_bias: Leaf
    least_bias: Leaf
    usual_bias: Leaf
    small_bias_by_seen: Leaf
    large_bias_by_seen: Leaf
    large_bias_evidence: Leaf
    # The variance of the tilt, over so many seconds, at which the velocity half shows the bias about the vertical.
    revealing_tilt: Leaf
    tilting_seconds: Leaf
    # The variances of the sensors' other flaws.
    first_force_bias: Leaf
    force_bias: Leaf
    first_scale: Leaf
    first_clipped_share: Leaf
    # The vigour of the motion.
    accelerometer_by_jerk: Leaf
    accelerometer_by_clipping: Leaf
    velocity_by_sway: Leaf
    lean_seconds: Leaf
    swing_seconds: Leaf
    sway_seconds: Leaf
    sway_share_at_rest: Leaf
    first_sway: Leaf
    first_sway_by_vigour: Leaf
    first_sway_seconds: Leaf
    # Doubt of the tilt and of the bias, and the evidence at which each sets in.
    tilt_by_lean: Leaf
    usual_lean: Leaf
    usual_lean_by_sway: Leaf
    bias_by_creep: Leaf
    usual_creep: Leaf
    usual_creep_by_tilt: Leaf
    creep_seconds: Leaf
    bias_by_steady_turn: Leaf
    # The heading.
    first_drift: Leaf
    first_turn_scale: Leaf
    heading_by_bias: Leaf
    heading_by_lean: Leaf
    heading_by_doubt: Leaf
    heading_by_youth: Leaf
    youth_seconds: Leaf
    drift_by_bias: Leaf
    drift_by_doubt: Leaf
    drift_by_ambiguity: Leaf
    # The field: the variance of its bend, and the rate at which motion renews that.
    bend: Leaf
    bend_by_change: Leaf
    bend_renewal: Leaf
    renewal_by_doubt: Leaf
    magnetometer_by_unrest: Leaf
    magnetometer_by_novelty: Leaf
    magnetometer_by_surprise: Leaf
    unrest_seconds: Leaf
    # The evidence at which doubt of the heading sets in.
    usual_doubt: Leaf
    usual_doubt_by_unrest: Leaf
    doubt_seconds: Leaf
    # What the smoother multiplies the settings of these names by.
    smoothed_first_tilt: Leaf
    smoothed_velocity_by_sway: Leaf
    smoothed_heading_by_bias: Leaf


# From `python -m experiments.attitude`.
DEFAULTS = Settings(
    gyroscope=1.4e-07,
    gyroscope_by_rate=2.6e-07,
    accelerometer=4.8e-05,
    bias=4.9e-10,
    velocity=3.4e-06,
    rest=1.3e-07,
    heading=1e-07,
    heading_by_rate=1.5e-06,
    magnetometer=3.4e-06,
    magnetometer_by_rate=6.1e-06,
    disturbance=3.7e-05,
    distrust_seconds=0.26,
    field_seconds=23,
    suspect_field=0.1,
    first_tilt=0.09,
    first_bias=0.0006,
    least_bias=2.8e-08,
    usual_bias=6.9e-06,
    small_bias_by_seen=0.087,
    large_bias_by_seen=0.25,
    large_bias_evidence=7000,
    revealing_tilt=0.05,
    tilting_seconds=20,
    first_force_bias=0.00037,
    force_bias=3.3e-07,
    first_scale=1.3e-05,
    first_clipped_share=1.2,
    accelerometer_by_jerk=0.0018,
    accelerometer_by_clipping=0.028,
    velocity_by_sway=3,
    lean_seconds=2.4,  # training gives 2.3, at which a slow sway tilts it a tenth more
    swing_seconds=0.82,
    sway_seconds=85,
    sway_share_at_rest=0.0001,
    first_sway=0.00043,
    first_sway_by_vigour=0.014,
    first_sway_seconds=1.2,
    tilt_by_lean=0.13,
    usual_lean=0.0031,
    usual_lean_by_sway=0.096,
    bias_by_creep=0.014,
    usual_creep=1e-06,
    usual_creep_by_tilt=0.78,
    creep_seconds=5.1,
    bias_by_steady_turn=0.018,
    first_drift=1e-08,
    first_turn_scale=3.3e-06,
    heading_by_bias=6.5,
    heading_by_lean=12,
    heading_by_doubt=0.048,
    heading_by_youth=0.007,
    youth_seconds=1.3,
    drift_by_bias=0.00011,
    drift_by_doubt=8.5e-06,
    drift_by_ambiguity=0.056,
    bend=0.00053,
    bend_by_change=0.15,
    bend_renewal=0.45,
    renewal_by_doubt=8.9,
    magnetometer_by_unrest=0.24,
    magnetometer_by_novelty=3e-05,
    magnetometer_by_surprise=0.3,
    unrest_seconds=55,
    usual_doubt=0.0034,
    usual_doubt_by_unrest=3.4,
    doubt_seconds=10,
    smoothed_first_tilt=100,
    smoothed_velocity_by_sway=1.3,
    smoothed_heading_by_bias=0.35,
)
_LEARNED_PLACES = dict(zip(Settings._fields, range(LEARNED)))
_FACTOR_PLACES = [
    _LEARNED_PLACES.get(name, _LEARNED_PLACES.get(name.partition("_by_")[0], LEARNED)) for name in Settings._fields
]
SMOOTHED = {name.removeprefix("smoothed_"): name for name in Settings._fields if name.startswith("smoothed_")}


def for_smoothing(values: Tensor) -> Tensor:
    settings = Settings(*values.unbind(-1))
    scaled = {name: getattr(settings, name) * getattr(settings, factor) for name, factor in SMOOTHED.items()}
    # The first magnetic readings need not wait for a tilt that has been smoothed.
    return torch.stack(settings._replace(**scaled, heading_by_youth=0 * settings.heading_by_youth), -1)


def factors(log_factor: Tensor) -> Tensor:
    """One for each setting."""
    each = pad(positive_factor(log_factor), (0, 1), value=1).unbind(-1)
    return torch.stack([each[place] for place in _FACTOR_PLACES], -1)
