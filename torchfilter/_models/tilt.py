"""The direction of gravity from a gyroscope and an accelerometer."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._checks import check_positive
from .._engine.products import dot, identity
from .._engine.trees import present
from .._filters.beliefs import Gaussian, Prediction
from .._filters.call import Call
from .._filters.job import Job
from .._filters.nonlinear import RiemannianUKF
from .._filters.results import FilterResult, filter_result
from .._maths.covariance import Covariance
from .._maths.linearizations.maps import NoisyFunction
from .._maths.manifolds import Euclidean, Manifold, Product, Sphere
from .._maths.tensors import Results
from .inertial import ROTATIONS, InertialFilter, accelerated, is_reading, strapdown
from .units import GRAVITY

_SPHERE = Sphere(3)
# For "up", the velocity and the gyro bias: the variance gained in a second, and the variance at the start.
_DIFFUSION = (2.7e-6, 1.2e-4, 2.1e-9)
_INITIAL_VARIANCE = (1e-2, 1.0, 1e-4)
# The spectral density of the velocity about zero, in (m/s)² s.
_VELOCITY_DENSITY = 1.3e-2
# Only an "up" that is far wrong builds up this speed. A second then adds these variances for each (m/s)² of the excess.
_MISTAKEN_SPEED, _DOUBT = 50.0, (1e-2, 1e-2, 1e-6)


class _IsotropicBlocks(Covariance):
    """A variance for each group of three axes, since nothing tells one axis of a sensor from another."""

    def __init__(self, variances: list[float]) -> None:
        super().__init__(variances)
        self.size = 3 * len(variances)

    def forward(self, size: int | None = None, dtype: torch.dtype | None = None) -> Tensor:
        variances = super().forward(len(self.base), dtype).diagonal()
        return torch.diag_embed(variances.unsqueeze(-1).expand(-1, 3).flatten())


class _Strapdown(NoisyFunction):
    """One step of "up" and of the velocity, both seen from the turning sensor."""

    def __init__(self, dt: float) -> None:
        super().__init__()
        self.dt = dt

    def forward(self, state: Tensor, control: Tensor) -> Tensor:
        up, velocity, bias = state.split(3, -1)
        rate, force = control.split(3, -1)
        # Seen from the sensor, the world turns the other way.
        turn, force = strapdown(bias - rate, force, self.dt)
        # The quaternion [1, tan(angle / 2) axis] needs no trigonometry, by the series of the tangent.
        squared = dot(turn, turn)
        rotation = torch.cat([torch.ones_like(squared), turn * (0.5 + squared * (1 / 24 + squared / 240))], -1)
        # From exactly upside down no way is better than another, so one is chosen.
        up = ROTATIONS.apply(rotation, up + self._doubt(state) * _DOUBT[0] * (up.roll(1, -1) - identity(3, up)[0]))
        force = torch.where(is_reading(control[..., 3:]), force, GRAVITY * up)
        return torch.cat([up, accelerated(ROTATIONS.apply(rotation, velocity), force, up, self.dt), bias], -1)

    def deviations(self, state: Tensor) -> Tensor:
        root, unit = (self._doubt(state) + 1e-30).sqrt(), identity(8, state)
        return root * sum(each**0.5 * rows.sum(0) for each, rows in zip(_DOUBT, unit.split([2, 3, 3])))

    def _doubt(self, state: Tensor) -> Tensor:
        return (dot(_velocity(state), _velocity(state)) - _MISTAKEN_SPEED**2).clamp(0, 100) * self.dt


def _velocity(state: Tensor) -> Tensor:
    return state[..., 3:6]


class TiltFilter(InertialFilter):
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

    _state_size = 9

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

    @backend.setter
    def backend(self, name: str) -> None:
        self.filter.backend = name

    @property
    def initial_covariance(self) -> Tensor:
        """That of the state at the start."""
        return present(self.filter.initial_covariance)

    def _job(self, call: Call) -> Job:
        rates, forces, belief = present(call.series.observations), present(call.series.controls), call.belief
        if belief is None:
            force, shape = call.axes.unfolded(forces)[:, :1].sum(1).nan_to_num(0, 0, 0), call.axes.batch_shape
            # A first row of zeros says nothing of "up".
            unknown = torch.diag_embed(nn.functional.pad((~is_reading(force)).expand(-1, 3).to(force.dtype), (0, 6)))
            mean = nn.functional.pad(_SPHERE.project(force), (0, 6))
            belief = Gaussian(mean.reshape(*shape, 9), (self.initial_covariance + unknown).reshape(*shape, 9, 9))
        both = torch.cat([call.axes.unfolded(rates), call.axes.unfolded(forces)], -1)
        series = call.series._replace(
            observations=rates._replace(tensor=torch.zeros_like(rates.tensor)),
            controls=forces._replace(tensor=both, shape=(6,)),
        )
        return self.filter._job(call._replace(series=series, belief=belief))

    @property
    def _own_tensor(self) -> Tensor:
        return self.filter._own_tensor

    def _keywords(self) -> Sequence[str]:
        return "process_noise", "observation_noise", "observation"

    def _manifolds(self, state_size: int, observation_size: int | None) -> tuple[Manifold, Manifold]:
        return self.filter._manifolds(state_size, observation_size)

    def _result(self, results: Results, final: Gaussian | Prediction) -> FilterResult:
        return filter_result(results, final)
