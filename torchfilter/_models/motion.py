"""Ready models of motion, driven by white noise in continuous time, and so exact for any time step."""

from typing import Any

from torch import Tensor

from .._checks import PlainNumbers, check_count, check_positive
from .._engine.products import identity
from .._maths.motion import MotionNoise, integrator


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
        unevenly = layer(positions, time_steps=time_steps)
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
        """The `transition` and `process_noise` of uneven steps, as keywords; a call's `time_steps=` makes them itself.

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
