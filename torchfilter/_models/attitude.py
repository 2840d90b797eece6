"""Orientation from a gyroscope, an accelerometer and perhaps a magnetometer."""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from .._checks import check_choice, check_positive
from .._engine.driver import BACKENDS, scan
from .._engine.recurrence import Input, Outcome
from .._engine.trees import map_tree, named_leaves, present
from .._filters.call import Call
from .._filters.job import Job
from .._maths.covariance import positive_factor, register_zeros
from .._maths.manifolds import Euclidean, Manifold
from .._maths.steps.smoother import Links, StateSmoother
from .._maths.tensors import Carry, Results
from .attitude_step import (
    INERTIAL,
    MAGNETIC,
    REPORTED,
    AttitudeState,
    AttitudeStep,
    Readings,
    Settings,
    inertial_part,
    magnetic_part,
    reported,
)
from .inertial import InertialFilter, first_samples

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
    final: AttitudeState[Tensor]


class AttitudeFilter(InertialFilter[AttitudeResult, AttitudeState[Tensor]]):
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
    _state_size, _takes_time_steps, _has_innovation = REPORTED.size, True, False
    _REFUSED = InertialFilter._REFUSED | {
        "sample": "it is two filters in series, which have no joint posterior",
        "likelihood": "it only assumes that the velocity stays near zero; give it a supervised objective",
    }

    def __init__(self, dt: float, *, backend: str = "auto") -> None:
        super().__init__()
        self.dt, self.backend = check_positive("dt", dt), check_choice("backend", backend, BACKENDS)
        self.register_buffer("base", torch.tensor(_SETTINGS, dtype=torch.float64))
        register_zeros(self, "log_factor", (len(_SETTINGS),), self.base, learn=True)

    @property
    def settings(self) -> dict[str, float]:
        """The current values of what is learned."""
        return dict(zip(Settings._fields, (self.base * positive_factor(self.log_factor)).tolist()))

    def extra_repr(self) -> str:
        return f"dt={self.dt}, backend={self.backend!r}"

    def _job(self, call: Call) -> "AttitudeJob":
        axes, start, field = call.axes, call.belief, call.options.get("magnetometer")
        if call.plan.degrees_of_freedom or call.options.get("extras"):
            raise TypeError("an AttitudeFilter has no innovation, so it takes neither extras nor degrees_of_freedom")
        if start is not None and (
            not isinstance(start, AttitudeState) or (start.magnetic_mean is None) != (field is None)
        ):
            raise TypeError(f"{call.label} must be the `final` of an AttitudeFilter's result, from the same sensors")
        dt = call.time_steps or Input(torch.full((), self.dt, dtype=axes.dtype, device=axes.device), ())
        parts = {
            name: axes.belief(call.label, x, tuple(x.shape[-2 if name.endswith("covariance") else -1 :]))
            for name, x in named_leaves(start or ()).items()
        }
        readings = Readings(
            gyroscope=present(call.series.observations),
            accelerometer=present(call.series.controls),
            dt=dt._replace(shape=(1,)),
            settings=axes.belief("settings", self.base * positive_factor(self.log_factor), (len(_SETTINGS),)),
            magnetometer=None if field is None else axes.series("magnetometer", field, (3,)),
            active=call.series.active,
            start=AttitudeState(**parts) if parts else None,
            first=None if parts else Input(first_samples(call), (6,), axes.layout.batch),
        )
        return AttitudeJob(call, readings, None)

    @property
    def _own_tensor(self) -> Tensor:
        return self.base

    def _keywords(self) -> Sequence[str]:
        return ("magnetometer",)

    def _manifolds(self, state_size: int, observation_size: int | None) -> tuple[Manifold, Manifold]:
        return REPORTED, Euclidean(3)

    def _result(self, results: Results, final: AttitudeState[Tensor]) -> AttitudeResult:
        return AttitudeResult(present(results.mean), results.covariance, results.weights, final)


class AttitudeJob(Job[AttitudeState[Tensor], AttitudeState[Tensor]]):
    inputs: Readings[Input]

    def __init__(self, call: Call, inputs: Readings[Input], links: str | None) -> None:
        self.call, self.inputs, self.wants_covariance = call, inputs, call.options.get("covariance", True)
        self.recurrence = AttitudeStep(self.wants_covariance and not links, links, call.axes.dtype)

    def belief(self, final: AttitudeState[Tensor]) -> AttitudeState[Tensor]:
        return self.call.axes.unflatten(final)

    def explain(self, outcome: Outcome[AttitudeState[Tensor], Results]) -> NoReturn:
        raise FloatingPointError("the attitude is not finite: a reading or a time step is absurdly large")

    def smooth(self) -> Outcome[AttitudeState[Tensor], Results]:
        """The inertial filter is smoothed first, and the magnetic one then runs on its smoothed rotations."""
        call, layout, magnetic = self.call, self.call.axes.layout, None

        def backward(forward: Outcome, manifold: Manifold, last: Carry) -> Carry:
            links = Links.left_by(forward._replace(final=last), layout, self.inputs.active)
            smoothed = scan(
                StateSmoother(manifold, self.wants_covariance, call.axes.dtype), links, layout, call.backend
            )
            return Carry(present(smoothed.results.mean), smoothed.results.covariance)

        forward = AttitudeJob(call, self.inputs, "inertial").run()
        final, inertial, weights = forward.final, backward(forward, INERTIAL, inertial_part(forward.final)), None
        if self.inputs.magnetometer is not None:
            rotations = layout.as_input(inertial.mean[..., :4], timed=True)
            forward = AttitudeJob(call, self.inputs._replace(rotations=rotations), "magnetic").run()
            magnetic, weights = (
                backward(forward, MAGNETIC, present(magnetic_part(forward.final))),
                forward.results.weights,
            )
            final = forward.final._replace(
                inertial_mean=final.inertial_mean,
                inertial_covariance=final.inertial_covariance,
                steady=final.steady,
                rested=final.rested,
            )
        leading = layout.leading(timed=True)
        both = reported(*map_tree(lambda x: x.flatten(0, len(leading) - 1), (inertial, magnetic)))
        both = map_tree(lambda x: x.unflatten(0, leading), both)
        return Outcome(final, Results(both.mean, both.covariance, weights=weights), forward.report)
