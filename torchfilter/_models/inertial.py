"""What the filters of an IMU share: their arguments, and the strapdown."""

from typing import Any

import torch
from torch import Tensor

from .._engine.products import dot
from .._engine.recurrence import Input
from .._engine.tracing import can_inspect
from .._engine.trees import present
from .._filters.axes import as_series, is_known_finite
from .._filters.base import Filter, ResultT
from .._filters.call import Call, Options
from .._filters.job import BeliefT
from .._maths.manifolds import SO3
from .inertial_stream import InertialStream
from .units import GRAVITY, warn_of_units

ROTATIONS = SO3()


def strapdown(rate: Tensor, force: Tensor, dt: Tensor | float) -> tuple[Tensor, Tensor]:
    """A step's rotation vector, and its force as seen from before that turn.

    A sample is the average over its step, so the force acts halfway through the turn.
    """
    turn = rate * dt
    return turn, force + 0.5 * torch.linalg.cross(turn, force)


def accelerated(velocity: Tensor, force: Tensor, up: Tensor, dt: Tensor | float) -> Tensor:
    return velocity + (force - GRAVITY * up) * dt


def is_reading(sample: Tensor) -> Tensor:
    """A sensor that has nothing to say often says zero."""
    return (sample != 0).any(-1, keepdim=True)


def turn_upward(force: Tensor) -> Tensor:
    """The shortest turn that takes a force upward; or, from upside down, a half turn."""
    east, north, up = (force * dot(force, force).clamp(min=1e-12).rsqrt()).split(1, -1)
    return ROTATIONS.project(torch.cat([1 + up, torch.where(up < -0.999, 1.0, north), -east, 0 * up], -1))


class InertialFilter(Filter[ResultT, BeliefT]):
    """In its calls the gyroscope stands for the observations, and the accelerometer for the controls."""

    dt: float
    _observation_size, _takes_gaps = 3, False
    _REFUSED = {
        **dict.fromkeys(("predict", "correct"), "each sample both moves and corrects it; use step"),
        **dict.fromkeys(("forecast", "simulate", "squared_distances"), "it has no model of what the sensors will read"),
    }

    def forward(  # type: ignore[override]
        self, gyroscope: Tensor, accelerometer: Tensor, magnetometer: Tensor | None = None, **options: Any
    ) -> ResultT:
        """Filter causally, starting from the first samples unless `initial` is given.

        Args:
            gyroscope: `[batch, time, 3]` or `[time, 3]`, in rad/s.
            accelerometer: The same shape, in m/s²: about +9.81 along "up" at rest.
            magnetometer: For an `AttitudeFilter`: the same shape, in any unit; NaN where it has a gap, or runs at a
                lower rate.
            **options: `initial`, `lengths` and the other keywords of every filter. For an `AttitudeFilter`,
                `time_steps` are the seconds before each sample, in place of `dt`.
        """
        return super().forward(gyroscope, accelerometer, magnetometer=magnetometer, **options)

    def smooth(  # type: ignore[override]
        self, gyroscope: Tensor, accelerometer: Tensor, magnetometer: Tensor | None = None, **options: Any
    ) -> ResultT:
        """As `forward`, drawing on the whole recording."""
        return super().smooth(gyroscope, accelerometer, magnetometer=magnetometer, **options)

    def step(  # type: ignore[override]
        self,
        belief: object,
        gyroscope: Tensor,
        accelerometer: Tensor,
        magnetometer: Tensor | None = None,
        **options: Any,
    ) -> ResultT:
        """As `forward`, for one sample of each sensor: `[batch, 3]` or `[3]`."""
        return super().step(belief, gyroscope, accelerometer, magnetometer=magnetometer, **options)

    def sample(self, gyroscope: Tensor, samples: int, accelerometer: Tensor | None = None, **options: Any) -> Tensor:  # type: ignore[override]
        """Whole trajectories from the smoother's posterior."""
        return super().sample(gyroscope, samples, accelerometer, **options)

    def stream(self, initial: object = None, history: int = 0) -> InertialStream:
        """As for every filter, but its `step` takes the sensors as `forward` does."""
        return InertialStream(self, initial, history)

    def _idle(self, call: Call) -> Call:
        zeros = torch.zeros(call.axes.layout.batch, 3, dtype=call.axes.dtype, device=call.axes.device)
        call, still = super()._idle(call), Input(zeros, (3,), len(zeros), True)
        series = call.series._replace(observations=still, controls=call.series.controls or still)
        field: Options = {} if getattr(call.belief, "magnetic_mean", None) is None else {"magnetometer": zeros}
        plan = call.plan._replace(predicts=True, corrects=True, complete_observations=False)
        return call._replace(series=series, plan=plan, options=call.options | field)

    def _observed_call(
        self, name: str, observations: Any, controls: Any, belief: object, lengths: Any, options: Options
    ) -> Call:
        has_time, sensors = name != "step", {"gyroscope": observations, "accelerometer": controls}
        if (magnetometer := options.get("magnetometer")) is not None:
            sensors["magnetometer"] = magnetometer
        shapes = {sensor: as_series(sensor, samples, has_time).shape for sensor, samples in sensors.items()}
        for sensor, shape in shapes.items():
            if len(shape) <= has_time or shape != (*shapes["gyroscope"][:-1], 3):
                axes = f"[batch, {'time, ' * has_time}3]"
                raise ValueError(f"{sensor} must have shape {axes}, like the other sensors; got {list(shape)}")
        call = super()._observed_call(name, observations, controls, belief, lengths, options)
        rates = call.axes.without_padding(present(call.series.observations))
        forces = call.axes.as_floats(present(call.series.controls))
        self._check_sensors(call, rates, forces)
        return call._replace(series=call.series._replace(observations=rates, controls=forces))

    def _check_sensors(self, call: Call, rates: Input, forces: Input) -> None:
        if not can_inspect(rates.tensor) or not rates.tensor.numel():
            return
        for name, samples in (("gyroscope", rates), ("accelerometer", forces)):
            if not is_known_finite(samples.tensor):
                remedy = "drop such rows and pass time_steps" if self._takes_time_steps else "fill its gaps"
                raise ValueError(f"{name} must be finite; {remedy}, or pass lengths if they are padding")
        dt = call.time_steps and float(call.time_steps.tensor.flatten()[:1000].detach().mean())
        lengths = None if call.axes.active is None else call.axes.lengths
        warn_of_units(call.axes.unfolded(rates), call.axes.unfolded(forces), dt or self.dt, lengths)
