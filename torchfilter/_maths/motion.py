"""The blocks of trends and of cycles: their transitions, and the noise of a step of any length."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._engine.products import identity
from .._engine.tracing import can_inspect
from .covariance import Covariance, as_covariance_tensor
from .linalg import is_finite


def _blocks(table: list[list[Tensor]], block: Tensor) -> Tensor:
    """The Kronecker product of a table of `[...]` coefficients with a matrix."""
    return torch.cat([torch.cat([entry[..., None, None] * block for entry in row], -1) for row in table], -2)


def integrator(order: int, dt: Tensor, axes: int) -> Tensor:
    terms = [dt**power / math.factorial(power) for power in range(order)]
    table = [[terms[j - i] if j >= i else torch.zeros_like(dt) for j in range(order)] for i in range(order)]
    return _blocks(table, identity(axes, dt))


def integrated_noise(order: int, dt: Tensor, intensity: Tensor) -> Tensor:
    depths = range(order - 1, -1, -1)
    table = [
        [dt ** (i + j + 1) / (math.factorial(i) * math.factorial(j) * (i + j + 1)) for j in depths] for i in depths
    ]
    return _blocks(table, intensity)


def rotation(angle: Tensor, kept: Tensor | float) -> Tensor:
    """The transition of a cycle, whose first entry is its signal."""
    cosine, sine = kept * angle.cos(), kept * angle.sin()
    return torch.stack([cosine, sine, -sine, cosine], -1).unflatten(-1, (2, 2))


def block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    """With the leading axes of the last block."""
    total, rows, before = sum(block.shape[-1] for block in blocks), [], 0
    for block in blocks:
        rows.append(pad(block, (before, total - before - block.shape[-1])).expand(*blocks[-1].shape[:-2], -1, -1))
        before += block.shape[-1]
    return torch.cat(rows, -2)


class MotionNoise(Covariance):
    """The `Q` of one time step. What is learned is the intensity."""

    dt: Tensor

    def __init__(self, intensity: Any, axes: int, order: int, dt: float, learn: bool) -> None:
        as_covariance_tensor("intensity", intensity, size=axes)
        super().__init__(intensity, axes, learn=learn)
        self.axes, self.order, self.size = axes, order, axes * order
        self.register_buffer("dt", self.base.new_tensor(dt))

    def intensity(self, dtype: torch.dtype | None = None) -> Tensor:
        return super().forward(self.axes, dtype)

    def forward(self, size: int | None = None, dtype: torch.dtype | None = None) -> Tensor:
        intensity = self.intensity(dtype)
        return integrated_noise(self.order, self.dt.to(intensity.dtype), intensity)

    def over(self, time_steps: Tensor) -> dict[str, Tensor]:
        if not isinstance(time_steps, Tensor) or time_steps.ndim not in (1, 2):
            raise ValueError("time_steps must be a tensor of shape [batch, time] or [time]")
        if can_inspect(time_steps) and (is_finite(time_steps) & (time_steps < 0)).any():
            raise ValueError("time_steps must not be negative: sort the observations by time")
        dt = torch.atleast_2d(time_steps).to(torch.promote_types(time_steps.dtype, self.base.dtype))
        # Padding may be NaN, which must reach the filter's check but not the intensity's gradient.
        known = is_finite(dt)
        noise = integrated_noise(self.order, torch.where(known, dt, 0.0), self.intensity(dt.dtype))
        return {
            "transition": integrator(self.order, dt, self.axes),
            "process_noise": torch.where(known[..., None, None], noise, math.nan),
        }

    def _as_given(self) -> dict[str, Tensor]:
        return {"intensity": self._like_base(self.intensity())}

    def _settings(self) -> tuple[object, ...]:
        return *super()._settings(), self.order
