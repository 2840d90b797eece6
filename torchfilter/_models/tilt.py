"""The direction of gravity from a gyroscope and an accelerometer."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._arrays import as_tensor
from .._checks import check_positive
from .._engine.products import dot
from .._engine.tracing import can_inspect
from .._filters.nonlinear import RiemannianUKF
from .._filters.results import BackendReport, FilterResult, Gaussian
from .._maths.covariance import Covariance
from .._maths.linalg import is_finite
from .._maths.manifolds import Euclidean, Product, Sphere
from .units import GRAVITY, warn_of_units

_SPHERE = Sphere(3)
# For "up", the velocity and the gyro bias: the variance gained in a second, and the variance at the start.
_DIFFUSION = (2.7e-6, 1.2e-4, 2.1e-9)
_INITIAL_VARIANCE = (1e-2, 1.0, 1e-4)
# The spectral density of the velocity about zero, in (m/s)² s.
_VELOCITY_DENSITY = 1.3e-2


class _IsotropicBlocks(Covariance):
    """A variance for each group of three axes, since nothing tells one axis of a sensor from another."""

    def __init__(self, variances: list[float]) -> None:
        super().__init__(variances)
        self.size = 3 * len(variances)

    def forward(self, size: int | None = None, dtype: torch.dtype | None = None) -> Tensor:
        variances = super().forward(len(self.base), dtype).diagonal()
        return torch.diag_embed(variances.unsqueeze(-1).expand(-1, 3).flatten())


class _Strapdown(nn.Module):
    """One step of "up" and of the velocity, both seen from the turning sensor."""

    def __init__(self, dt: float) -> None:
        super().__init__()
        self.dt = dt

    def forward(self, state: Tensor, control: Tensor) -> Tensor:
        up, velocity, bias = state.split(3, -1)
        rate, force = control.split(3, -1)
        turn = (bias - rate) * self.dt
        # The Cayley rotation, with its vector stretched by the series of the tangent to match the angle.
        squared = dot(turn, turn)
        axis = turn * (0.5 + squared * (1 / 24 + squared / 240))
        scale = 2 / (1 + dot(axis, axis))

        def rotated(vector: Tensor) -> Tensor:
            across = torch.linalg.cross(axis, vector)
            return vector + scale * (across + torch.linalg.cross(axis, across))

        up = rotated(up)
        # A sample is the average over its step, so the force acts halfway through the turn.
        force = force + 0.5 * torch.linalg.cross(turn, force)
        return torch.cat([up, rotated(velocity) + (force - GRAVITY * up) * self.dt, bias], -1)


def _velocity(state: Tensor) -> Tensor:
    return state[..., 3:6]


class TiltFilter(nn.Module):
    """Estimates "up" in a sensor's frame, with a `RiemannianUKF` on `S² × R³ × R³`.

    The state is up, the velocity in the sensor's frame, and the gyroscope's bias. Both sensors drive the model, and the
    only observation is that the velocity stays near zero. So it suits what is held, worn or hovering, and not a vehicle
    that keeps accelerating. Its four noises can be trained.

    Args:
        dt: The sampling period, in seconds.
        backend: As for every filter.

    Example:
        ```python
        import torch
        from torchfilter import TiltFilter

        gyroscope, accelerometer = torch.zeros(1, 200, 3), torch.tensor([0.0, 0.0, 9.81]).expand(1, 200, 3)
        up = TiltFilter(dt=0.01)(gyroscope, accelerometer).mean[..., :3]
        assert up[0, -1, 2] > 0.999
        ```
    """

    def __init__(self, dt: float, *, backend: str = "auto") -> None:
        super().__init__()
        self.dt = check_positive("dt", dt)
        self.filter = RiemannianUKF(
            _Strapdown(self.dt),
            _velocity,
            _IsotropicBlocks([diffusion * self.dt for diffusion in _DIFFUSION]),
            Covariance(_VELOCITY_DENSITY / self.dt, 3),
            manifold=Product(_SPHERE, Euclidean(6)),
            backend=backend,
        )
        self.filter.initial_covariance = _IsotropicBlocks(list(_INITIAL_VARIANCE))().detach()

    @property
    def backend(self) -> str:
        """The back end asked for."""
        return self.filter.backend

    @property
    def last_backend(self) -> BackendReport | None:
        """Which back end ran the latest call."""
        return self.filter.last_backend

    def forward(self, gyroscope: Tensor, accelerometer: Tensor, **options: Any) -> FilterResult:
        """Filter causally, starting from the first accelerometer sample unless `initial` is given.

        Args:
            gyroscope: `[batch, time, 3]` or `[time, 3]`, in rad/s.
            accelerometer: The same shape, in m/s²: about +9.81 along "up" at rest.
            **options: `initial`, `lengths` and the other keywords of a filter's call.
        """
        return self.filter(**self._inputs(gyroscope, accelerometer, options))

    def smooth(self, gyroscope: Tensor, accelerometer: Tensor, **options: Any) -> FilterResult:
        """As `forward`, drawing on the whole recording."""
        return self.filter.smooth(**self._inputs(gyroscope, accelerometer, options))

    def _inputs(self, gyroscope: Tensor, accelerometer: Tensor, options: dict[str, Any]) -> dict[str, Any]:
        sensors = {"gyroscope": gyroscope, "accelerometer": accelerometer}
        for name, given in sensors.items():
            sensors[name] = samples = as_tensor(name, given)
            if samples.ndim not in (2, 3) or samples.shape != (*sensors["gyroscope"].shape[:-1], 3):
                raise ValueError(
                    f"{name} must have shape [batch, time, 3], like the other sensor; got {list(samples.shape)}"
                )
            if (
                options.get("lengths") is None
                and can_inspect(samples)
                and not math.isfinite(samples.detach().float().sum())
            ):
                raise ValueError(f"{name} must be finite; fill its gaps, or pass lengths if they are padding")
        warn_of_units(sensors["gyroscope"], sensors["accelerometer"], self.dt, options.get("lengths"))
        controls = torch.cat(list(sensors.values()), -1)
        controls = controls.to(torch.promote_types(controls.dtype, torch.float32))
        if options.get("initial") is None:
            first = controls[..., :1, 3:].sum(-2)
            up = _SPHERE.project(torch.where(is_finite(first), first, 0.0))
            covariance: Any = self.filter.initial_covariance
            options = options | {"initial": Gaussian(nn.functional.pad(up, (0, 6)), covariance)}
        return {"observations": torch.zeros_like(controls[..., :3]), "controls": controls, **options}
