"""Orientation from a gyroscope, an accelerometer and perhaps a magnetometer."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import PlainNumbers, check_choice, check_positive
from .._engine.driver import BACKENDS, scan
from .._engine.recurrence import BackendReport, Input, Outcome
from .._engine.tracing import can_inspect
from .._engine.trees import map_tree
from .._filters.arguments import Arguments, as_series, is_known_finite
from .._filters.job import enter
from .._maths.covariance import positive_factor, register_zeros
from .._maths.linalg import is_finite
from .._maths.manifolds import Manifold
from .._maths.steps.smoother import Links, StateSmoother
from .._maths.tensors import Carry, Inputs
from .attitude_step import INERTIAL, MAGNETIC, REPORTED, AttitudeState, AttitudeStep, Readings, Settings, reported
from .units import warn_of_units

# Trained on six recordings of one consumer-grade sensor; see the manual's results.
_SETTINGS = Settings(
    gyroscope=5e-07,
    gyroscope_by_rate=1.7e-07,
    accelerometer=0.00019,
    bias=9.6e-08,
    velocity=0.0063,
    rest=1.1e-07,
    heading=7.8e-06,
    heading_by_rate=8.7e-07,
    magnetometer=7.8e-05,
    magnetometer_by_rate=3e-06,
    disturbance=0.00097,
    distrust_seconds=0.42,
    field_seconds=7.2,
)


class AttitudeResult(NamedTuple):
    """A run of an `AttitudeFilter`.

    Attributes:
        mean: `[batch, time, 7]`: the quaternion that turns the sensor's frame into east, north, up; then the
            gyroscope's bias, in rad/s.
        covariance: `[batch, time, 7, 7]`, or `None`. `layer.manifold.tangent_covariance` makes it `6 × 6`.
        weights: `[batch, time, 1]`, the trust put in the magnetometer; `None` without one.
        final: Pass it as `initial` to continue.
    """

    mean: Tensor
    covariance: Tensor | None
    weights: Tensor | None
    final: AttitudeState


class AttitudeFilter(PlainNumbers):
    """Estimates a sensor's orientation and its gyroscope's bias. The magnetometer can never touch the tilt.

    Like `TiltFilter`, it assumes that the velocity stays near zero, so it suits what is held, worn or hovering. North
    is magnetic, and the magnetometer must be calibrated. Without one, the heading starts at 0 and drifts.

    Args:
        dt: The sampling period, in seconds.
        backend: As for every filter.

    Attributes:
        manifold: That of the result's `mean`.

    Example:
        ```python
        import torch
        from torchfilter import AttitudeFilter

        gravity, field = torch.tensor([[0.0, 0.0, 9.81], [20.0, 0.0, -40.0]])[:, None].expand(2, 300, 3)
        quaternion = AttitudeFilter(dt=0.01)(torch.zeros(300, 3), gravity, field).mean[-1, :4]
        assert torch.allclose(quaternion, torch.tensor([1.0, 0.0, 0.0, 1.0]) / 2**0.5, atol=1e-3)  # x points north
        ```
    """

    base: Tensor
    log_factor: Tensor
    manifold: Manifold = REPORTED

    def __init__(self, dt: float, *, backend: str = "auto") -> None:
        super().__init__()
        self.dt, self.backend = check_positive("dt", dt), check_choice("backend", backend, BACKENDS)
        self.last_backend: BackendReport | None = None
        self.register_buffer("base", torch.tensor(_SETTINGS, dtype=torch.float64))
        register_zeros(self, "log_factor", (len(_SETTINGS),), self.base, learn=True)

    @property
    def settings(self) -> dict[str, float]:
        """The current values of what is learned."""
        return dict(zip(Settings._fields, (self.base * positive_factor(self.log_factor)).tolist()))

    def forward(
        self,
        gyroscope: Tensor,
        accelerometer: Tensor,
        magnetometer: Tensor | None = None,
        *,
        time_steps: Tensor | None = None,
        lengths: Any = None,
        initial: Any = None,
        covariance: bool = True,
    ) -> AttitudeResult:
        """Filter causally.

        Args:
            gyroscope: `[batch, time, 3]` or `[time, 3]`, in rad/s.
            accelerometer: The same shape, in m/s²: about +9.81 along "up" at rest.
            magnetometer: The same shape, in any unit; NaN where it has a gap, or runs at a lower rate.
            time_steps: `[batch, time]` or `[time]`: the seconds before each sample, in place of `dt`.
            lengths: As for every filter, like `covariance`.
            initial: An earlier result, or its `final`. By default the first samples give the start.
        """
        return enter(
            self._filter,
            self.base,
            False,
            covariance,
            gyroscope,
            accelerometer,
            magnetometer,
            time_steps,
            lengths,
            initial,
        )

    def smooth(
        self,
        gyroscope: Tensor,
        accelerometer: Tensor,
        magnetometer: Tensor | None = None,
        *,
        time_steps: Tensor | None = None,
        lengths: Any = None,
        initial: Any = None,
        covariance: bool = True,
    ) -> AttitudeResult:
        """As `forward`, drawing on the whole recording."""
        return enter(
            self._smooth,
            self.base,
            False,
            covariance,
            gyroscope,
            accelerometer,
            magnetometer,
            time_steps,
            lengths,
            initial,
        )

    def extra_repr(self) -> str:
        return f"dt={self.dt}, backend={self.backend!r}"

    def _filter(self, covariance: bool, *given: Any) -> AttitudeResult:
        arguments, readings = self._readings(*given)
        final, results = self._run(arguments, readings, covariance, None)[:2]
        return arguments.unflatten(AttitudeResult(results.mean, results.covariance, results.weights, final))

    def _smooth(self, covariance: bool, *given: Any) -> AttitudeResult:
        arguments, readings = self._readings(*given)
        layout = arguments.layout

        def backward(forward: Outcome, manifold: Manifold, *last: Tensor) -> Carry:
            links = Links.left_by(forward._replace(final=Carry(*last)), layout, readings.active)
            return Carry(
                *scan(StateSmoother(manifold, covariance, arguments.dtype), links, layout, self.backend).results[:2]
            )

        forward = self._run(arguments, readings, False, "inertial")
        final, weights, magnetic = forward.final, None, None
        inertial = backward(forward, INERTIAL, *final[:2])
        if readings.magnetometer is not None:
            rotations = layout.as_input(inertial.mean[..., :4], timed=True)
            forward = self._run(arguments, readings._replace(rotations=rotations), False, "magnetic")
            final, weights = AttitudeState(*final[:4], *forward.final[4:]), forward.results.weights
            magnetic = backward(forward, MAGNETIC, *final[4:6])
        leading = layout.leading(timed=True)
        both = reported(*map_tree(lambda x: x.flatten(0, len(leading) - 1), (inertial, magnetic)))
        both = map_tree(lambda x: x.unflatten(0, leading), both)
        return arguments.unflatten(AttitudeResult(both.mean, both.covariance, weights, final))

    def _run(self, arguments: Arguments, readings: Readings, covariance: bool, links: str | None) -> Outcome:
        step = AttitudeStep(covariance, links, arguments.dtype)
        outcome = scan(step, readings, arguments.layout, check_choice("backend", self.backend, BACKENDS))
        self.__dict__["last_backend"] = outcome.report
        if (
            not outcome.finite
            and can_inspect(self.base)
            and not all(x is None or is_finite(x).all() for x in outcome.final)
        ):
            raise FloatingPointError("the attitude is not finite: a reading or a time step is absurdly large")
        return outcome

    def _readings(
        self, gyroscope: Any, accelerometer: Any, magnetometer: Any, time_steps: Any, lengths: Any, initial: Any
    ) -> tuple[Arguments, Readings]:
        rates = as_series("gyroscope", gyroscope, True)
        sensors = {"gyroscope": rates, "accelerometer": accelerometer, "magnetometer": magnetometer}
        sensors = {
            name: as_series(name, x, True) for name, x in sensors.items() if x is not None or name != "magnetometer"
        }
        for name, samples in sensors.items():
            if samples.ndim < 2 or samples.shape != (*rates.shape[:-1], 3):
                raise ValueError(
                    f"{name} must have shape [batch, time, 3], like the other sensors; got {list(samples.shape)}"
                )
        arguments = Arguments(rates.shape[:-2], rates.shape[-2], "gyroscope", rates, self.base)
        given = {name: arguments.series(name, samples, (3,)) for name, samples in sensors.items()}
        dt = Input(torch.full((1,), self.dt, dtype=arguments.dtype, device=arguments.device), (1,))
        if time_steps is not None:
            steps = as_series("time_steps", time_steps, False).unsqueeze(-1)
            dt = arguments.series("time_steps", steps[(None,) * (rates.ndim - steps.ndim)], (1,))
        settings = arguments.belief("settings", self.base * positive_factor(self.log_factor), (len(_SETTINGS),))
        readings = Readings(given["gyroscope"], given["accelerometer"], given.get("magnetometer"), dt, settings)
        if lengths is not None:
            # The magnetometer may have gaps, as observations may, so its padding stays as it is.
            padded: Any = arguments.within(lengths, Inputs(readings.magnetometer, context=(*readings[:2], dt)))
            gyroscope, accelerometer, dt = padded.context
            readings = Readings(gyroscope, accelerometer, readings.magnetometer, dt, settings, padded.active)
        self._check(readings, lengths if lengths is None else torch.as_tensor(lengths))
        return arguments, readings._replace(start=self._start(arguments, readings, getattr(initial, "final", initial)))

    def _check(self, readings: Readings, lengths: Tensor | None) -> None:
        rates, forces, dt = readings.gyroscope.tensor, readings.accelerometer.tensor, readings.dt.tensor
        if not can_inspect(rates) or not rates.numel():
            return
        for name, samples in (("gyroscope", rates), ("accelerometer", forces), ("time_steps", dt)):
            if not is_known_finite(samples):
                raise ValueError(
                    f"{name} must be finite; drop such rows and pass time_steps, or lengths if they are padding"
                )
        if (dt < 0).any():
            raise ValueError("time_steps must not be negative: sort the samples by time")
        warn_of_units(rates, forces, float(dt.flatten()[:1000].detach().mean()) or self.dt, lengths)

    def _start(self, arguments: Arguments, readings: Readings, initial: Any) -> AttitudeState:
        layout = arguments.layout
        if initial is None:
            first = torch.cat([x.tensor.reshape(layout.batch, layout.steps, 3)[:, :1].sum(1) for x in readings[:2]], -1)
            return AttitudeState(None, None, Input(first, (6,), layout.batch), None)
        if not isinstance(initial, AttitudeState) or (initial.magnetic_mean is None) != (readings.magnetometer is None):
            raise TypeError("initial must be the `final` of an AttitudeFilter's result, from the same sensors")
        ranks = [2 if name.endswith("covariance") else 1 for name in initial._fields]
        return AttitudeState(
            *(
                x if x is None else arguments.belief("initial", x, tuple(x.shape[-rank:]))
                for x, rank in zip(initial, ranks)
            )
        )
