"""Ready models of motion, driven by white noise in continuous time, and so exact for any time step."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import PlainNumbers, check_count, check_positive
from .._engine.products import identity
from .._engine.tracing import can_inspect
from .._maths.covariance import Covariance, as_covariance_tensor
from .._maths.linalg import is_finite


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


class MotionNoise(Covariance):
    """The `Q` of one time step. What is learned is the intensity."""

    def __init__(self, intensity: Any, axes: int, order: int, dt: float, learn: bool) -> None:
        as_covariance_tensor("intensity", intensity, size=axes)
        super().__init__(intensity, axes, learn=learn)
        self.axes, self.order, self.size = axes, order, axes * order
        self.register_buffer("dt", self.base.new_tensor(dt))

    def intensity(self, dtype: torch.dtype | None = None) -> Tensor:
        return super().forward(self.axes, dtype)

    def forward(self, size: int | None = None, dtype: torch.dtype | None = None) -> Tensor:
        intensity = self.intensity(dtype)
        return integrated_noise(self.order, self.get_buffer("dt").to(intensity.dtype), intensity)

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

    def _settings(self) -> tuple[Any, ...]:
        return *super()._settings(), self.order


class MotionModel(PlainNumbers):
    """The base of `RandomWalk`, `ConstantVelocity` and `ConstantAcceleration`.

    The state holds the position on every axis, then the velocities, then the accelerations.

    Args:
        axes: The number of axes.
        dt: The time step of `transition` and `process_noise`.
        intensity: The spectral density of the noise on the highest derivative: a number, one for each axis, or a
            matrix. A tensor sets the model's dtype.
        learn: Whether the intensity is learned.

    Attributes:
        transition: `F`.
        observation: The `H` that reads the positions.
        process_noise: A `Covariance` to give to a filter, which then learns the intensity.

    Example:
        ```python
        import torch
        from torchfilter import MCKF, ConstantVelocity

        motion = ConstantVelocity(axes=2, dt=0.1)
        layer = MCKF(motion.transition, motion.observation, motion.process_noise, observation_noise=0.25)
        positions, time_steps = torch.randn(8, 50, 2), torch.rand(8, 50)
        evenly = layer(positions)
        unevenly = layer(positions, **motion.over(time_steps))
        ```
    """

    transition: Tensor
    observation: Tensor
    _ORDER: int

    def __init__(self, axes: int = 1, dt: float = 1.0, intensity: Any = 1.0, *, learn: bool = True) -> None:
        super().__init__()
        axes, dt = check_count("axes", axes), check_positive("dt", dt, or_zero=True)
        self.process_noise = MotionNoise(intensity, axes, self._ORDER, dt, learn)
        like = self.process_noise.base
        self.register_buffer("transition", integrator(self._ORDER, like.new_tensor(dt), axes))
        self.register_buffer("observation", identity(axes * self._ORDER, like)[:axes].clone())

    @property
    def intensity(self) -> Tensor:
        """The current `[axes, axes]` spectral density."""
        return self.process_noise.intensity()

    def over(self, time_steps: Tensor) -> dict[str, Tensor]:
        """The `transition` and `process_noise` keywords of a call with uneven time steps.

        Args:
            time_steps: `[batch, time]` or `[time]`: the time that passes before each observation. It may be 0.
        """
        return self.process_noise.over(time_steps)


class RandomWalk(MotionModel):
    """Positions that diffuse. See `MotionModel`."""

    _ORDER = 1


class ConstantVelocity(MotionModel):
    """Positions and velocities, with white noise as the acceleration. See `MotionModel`."""

    _ORDER = 2


class ConstantAcceleration(MotionModel):
    """Positions, velocities and accelerations, with white noise as the jerk. See `MotionModel`."""

    _ORDER = 3
