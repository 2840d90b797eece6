"""A level and a slope that both wander."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...._models.motion import ConstantVelocity

# A level that moves at a wandering rate.
TREND = ConstantVelocity(learn=False)


@dataclass(frozen=True)
class TrendModel:
    """The rates are in units of `noise` and of `time_step`, so only those two depend on the file's units."""

    noise: float
    time_step: float
    # The variances that the level and its rate each gain in one time step.
    level_diffusion: float
    rate_diffusion: float
    usual_rate: float
    bandwidth: float


def trend_matrices(time_steps: Tensor, level_diffusion: Any, rate_diffusion: Any) -> dict[str, Tensor]:
    matrices = TREND.over(time_steps)
    level = torch.atleast_2d(time_steps)[..., None, None] * torch.diag(time_steps.new_tensor([1.0, 0.0]))
    return matrices | {"process_noise": matrices["process_noise"] * rate_diffusion + level * level_diffusion}
