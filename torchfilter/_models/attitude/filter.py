"""The attitude filter as a module."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from ..._checks import check_choice, check_positive
from ..._engine.driver import BACKENDS
from ..._engine.recurrence import Input
from ..._engine.torch_internals import exportable
from ..._engine.trees import named_leaves, present
from ..._filters.call import Call
from ..._filters.job import Job
from ..._maths.covariance import register_zeros
from ..._maths.manifolds import Euclidean, Manifold
from ..._maths.tensors import Results
from ..inertial import InertialFilter
from .settings import DEFAULTS, LEARNED, Settings, factors
from .smoothing import Run, smoothed
from .step import REPORTED, AttitudeState, AttitudeStep, Readings
from .versions import further_settings, is_of_version_1, migrated


@exportable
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

    It assumes that the velocity keeps returning to zero, so it suits what is held, worn or flown to and fro, and not a
    vehicle that keeps accelerating. North is magnetic, and the magnetometer must be calibrated. Without one, the
    heading starts at 0 and drifts. A sensor that reads 0 on all its axes has given no reading.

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
    further: Tensor
    manifold: Manifold = REPORTED
    _state_size, _takes_time_steps, _has_innovation = REPORTED.size, True, False
    _REFUSED = InertialFilter._REFUSED | {
        "sample": "it is two filters in series, which have no joint posterior",
        "likelihood": "it only assumes that the velocity stays near zero; give it a supervised objective",
    }

    def __init__(self, dt: float, *, backend: str = "auto") -> None:
        super().__init__()
        self.dt, self.backend = check_positive("dt", dt), check_choice("backend", backend, BACKENDS)
        self.register_buffer("base", torch.tensor(DEFAULTS[:LEARNED], dtype=torch.float64))
        register_zeros(self, "log_factor", (LEARNED,), self.base, learn=True)
        self.register_buffer("further", self.base.new_tensor(DEFAULTS[LEARNED:]))

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "further"):
            self.register_buffer("further", further_settings(self.log_factor))

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: object) -> None:
        if f"{prefix}further" not in state_dict and f"{prefix}log_factor" in state_dict:
            state_dict[f"{prefix}further"] = further_settings(state_dict[f"{prefix}log_factor"])
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @property
    def settings(self) -> dict[str, float]:
        """The current values of what is learned."""
        return dict(zip(Settings._fields[:LEARNED], self._values().tolist()))

    def _values(self) -> Tensor:
        return torch.cat([self.base, self.further], -1) * factors(self.log_factor)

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
        values = self._values()
        if start is not None and is_of_version_1(start):
            start = migrated(start, Settings(*values.to(axes.dtype)[None].split(1, -1)))
        parts = {
            name: axes.belief(call.label, x, tuple(x.shape[-2 if name.endswith("covariance") else -1 :]))
            for name, x in named_leaves(start or ()).items()
        }
        readings = Readings(
            gyroscope=present(call.series.observations),
            accelerometer=present(call.series.controls),
            dt=dt._replace(shape=(1,)),
            settings=axes.belief("settings", values, (len(DEFAULTS),)),
            magnetometer=None if field is None else axes.series("magnetometer", field, (3,)),
            active=call.series.active,
            start=AttitudeState(**parts) if parts else None,
        )
        return AttitudeJob(call, readings)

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

    def __init__(self, call: Call, inputs: Readings[Input]) -> None:
        self.call, self.inputs, self.wants_covariance = call, inputs, call.options.get("covariance", True)
        self.recurrence = AttitudeStep(self.wants_covariance, None, call.axes.dtype)

    def resuming(self, carry: Collection[str]) -> "AttitudeJob":
        if "magnetic_mean" not in carry or self.inputs.magnetometer is not None:
            return self
        gap = torch.full((3,), torch.nan, dtype=self.call.axes.dtype, device=self.call.axes.device)
        return AttitudeJob(self.call, self.inputs._replace(magnetometer=Input(gap, (3,))))

    def belief(self, final: AttitudeState[Tensor]) -> AttitudeState[Tensor]:
        return self.call.axes.unflatten(final)

    def explain(self, outcome: Run) -> NoReturn:
        raise FloatingPointError("the attitude is not finite: a reading or a time step is absurdly large")

    def smooth(self) -> Run:
        return smoothed(self, self.inputs, self.wants_covariance)
