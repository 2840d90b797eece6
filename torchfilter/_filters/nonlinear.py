"""Filters whose model is a pair of functions."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .._maths.linearizations.maps import FunctionMap
from .._maths.linearizations.unscented import SigmaPoints
from .._maths.manifolds import Euclidean, Manifold
from .._maths.rules.updates import DEFAULT_BANDWIDTH, UpdateRule, correntropy_rule
from .assembly import Assembly, Options
from .base import Filter
from .settings import Choices, Initial

Function = Callable[..., Tensor]


class FunctionModel(Assembly):
    """What is held by every filter whose model is a pair of functions."""

    _OVERRIDES = (*Assembly._OVERRIDES, "context")

    def __init__(
        self,
        transition: Function,
        observation: Function,
        process_noise: Any,
        observation_noise: Any,
        choices: Choices,
        spaces: tuple[Manifold | Sequence[int], Manifold | Sequence[int]],
    ) -> None:
        """Each of `spaces` is a manifold, or the indices of the angles in a flat space whose size may be unknown."""
        for name, function in (("transition", transition), ("observation", observation)):
            if not callable(function):
                raise TypeError(f"{name} must be a function or a module, got {type(function).__name__}")
        states, observations = (space if isinstance(space, Manifold) else None for space in spaces)
        super().__init__(
            process_noise,
            observation_noise,
            choices,
            model=[transition, observation],
            sizes=(states.size if states else None, observations.size if observations else None),
            manifolds=(states, observations),
        )
        self.transition, self.observation = transition, observation
        self._spaces = tuple(space if isinstance(space, Manifold) else tuple(space) for space in spaces)
        self._manifolds(self._state_size or 0, self._observation_size)

    def _manifolds(
        self, state_size: int, observation_size: int | None, options: Options | None = None
    ) -> tuple[Manifold, Manifold]:
        another_sensor = options is not None and options.get("observation") is not None
        return (
            _as_manifold("state_angles", self._spaces[0], state_size),
            _as_manifold("observation_angles", () if another_sensor else self._spaces[1], observation_size),
        )

    def _maps(
        self, states: Manifold, observations: Manifold | None, options: Options
    ) -> tuple[FunctionMap, FunctionMap]:
        observation = self._map("observation", self.observation, observations)
        if (other := options.get("observation")) is not None:
            if not callable(other) or options.get("observation_noise") is None:
                raise TypeError("observation must be another sensor's function, given with its observation_noise")
            observation.function, observation.jacobian = other, None
        return self._map("transition", self.transition, states), observation

    def _map(self, name: str, function: Function, target: Manifold | None) -> FunctionMap:
        raise NotImplementedError

    @property
    def manifold(self) -> Any:
        """Where the state lies, if that was given."""
        return self._spaces[0] if isinstance(self._spaces[0], Manifold) else None

    def extra_repr(self) -> str:
        return f"{self.manifold!r}, " * (self.manifold is not None) + super().extra_repr()


def space_of(name: str, manifold: Manifold | None, angles: Sequence[int] = ()) -> Manifold | Sequence[int]:
    if not isinstance(manifold, Manifold | None):
        raise TypeError(f"{name} must be a Manifold, such as Sphere(3), or None; got {manifold!r}")
    if manifold is not None and len(angles):
        raise ValueError(f"angles cannot be given beside {name}; make them part of it, as Euclidean(n, angles)")
    return manifold or angles


def _as_manifold(name: str, space: Manifold | tuple[int, ...], size: int | None) -> Manifold:
    if isinstance(space, Manifold):
        return space
    try:
        return Euclidean(size, space) if size else Euclidean(1)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


class ExtendedKalmanFilter(FunctionModel, Filter):
    """The filter for `x' = f(x, u) + N(0, Q)` and `y = h(x, context) + N(0, R)`, linearised by Jacobians.

    Args:
        transition: `f(state)`, or `f(state, control)` when controls are passed: `[..., n]` to `[..., n]`. Any torch
            function or module; its parameters train.
        observation: `h(state)`, or `h(state, context)` when a context is passed: `[..., n]` to `[..., m]`.
        process_noise: As for `KalmanFilter`, like `observation_noise`, `control_noise`, `initial`, `update`,
            `square_root` and `backend`.
        transition_jacobian: Takes the arguments of `f`, and returns `[..., n, n]`. By default autograd finds it.
        observation_jacobian: Likewise, `[..., m, n]`.
        state_angles: Indices of the state's entries that are angles in radians, and wrap at `±π`.
        observation_angles: The same for the observation.
        manifold: Makes it the error-state EKF. This and `observation_manifold` are as for `RiemannianUKF`. Jacobians
            that you give are in ambient coordinates.

    Example:
        ```python
        import torch
        from torchfilter import ExtendedKalmanFilter, Gaussian

        def range_and_bearing(position):
            x, y = position.unbind(-1)
            return torch.stack([torch.hypot(x, y), torch.atan2(y, x)], -1)

        start = Gaussian(torch.tensor([-5.0, 0.0]), 1.0)
        layer = ExtendedKalmanFilter(
            lambda position: position, range_and_bearing, 0.01, [0.1, 0.001], initial=start, observation_angles=[1]
        )
        result = layer(layer.simulate(steps=50, batch=4).observations)
        ```
    """

    def __init__(
        self,
        transition: Function,
        observation: Function,
        process_noise: Any,
        observation_noise: Any,
        *,
        initial: Initial = None,
        update: UpdateRule | None = None,
        backend: str = "auto",
        square_root: bool = False,
        control_noise: Any = None,
        transition_jacobian: Function | None = None,
        observation_jacobian: Function | None = None,
        state_angles: Sequence[int] = (),
        observation_angles: Sequence[int] = (),
        manifold: Manifold | None = None,
        observation_manifold: Manifold | None = None,
    ) -> None:
        model = transition, observation, process_noise, observation_noise
        spaces = (
            space_of("manifold", manifold, state_angles),
            space_of("observation_manifold", observation_manifold, observation_angles),
        )
        super().__init__(*model, Choices(initial, update, backend, square_root, control_noise), spaces)
        self.transition_jacobian, self.observation_jacobian = transition_jacobian, observation_jacobian

    def _map(self, name: str, function: Function, target: Manifold | None) -> FunctionMap:
        return FunctionMap(name, function, target, jacobian=getattr(self, f"{name}_jacobian"))


class _UnscentedFilter(FunctionModel, Filter):
    _is_unscented = True

    def _set_sigma_points(self, sigma_points: SigmaPoints | None, linearization_error: bool) -> None:
        if not isinstance(sigma_points, SigmaPoints | None):
            raise TypeError(f"sigma_points must be a SigmaPoints(alpha, beta, kappa), got {sigma_points!r}")
        self.sigma_points, self.linearization_error = sigma_points or SigmaPoints(), linearization_error

    def _map(self, name: str, function: Function, target: Manifold | None) -> FunctionMap:
        keeps_error = name == "transition" or self.linearization_error
        return FunctionMap(name, function, target, sigma_points=self.sigma_points, keeps_error=keeps_error)


class UnscentedKalmanFilter(_UnscentedFilter):
    """The filter for the model of `ExtendedKalmanFilter`, linearised by sigma points, so with no need of derivatives.

    Args:
        sigma_points: Where to sample; `SigmaPoints()` by default.
        linearization_error: Whether the update adds to `R` the covariance `Ω` that the linearised observation leaves
            unexplained. Without it, as in some published robust filters, the result is no longer the UKF's.

    The other arguments are those of `ExtendedKalmanFilter`.
    """

    def __init__(
        self,
        transition: Function,
        observation: Function,
        process_noise: Any,
        observation_noise: Any,
        *,
        initial: Initial = None,
        update: UpdateRule | None = None,
        backend: str = "auto",
        square_root: bool = False,
        control_noise: Any = None,
        sigma_points: SigmaPoints | None = None,
        linearization_error: bool = True,
        state_angles: Sequence[int] = (),
        observation_angles: Sequence[int] = (),
    ) -> None:
        model = transition, observation, process_noise, observation_noise
        super().__init__(
            *model, Choices(initial, update, backend, square_root, control_noise), (state_angles, observation_angles)
        )
        self._set_sigma_points(sigma_points, linearization_error)


class MCUKF(UnscentedKalmanFilter):
    """The maximum-correntropy UKF: an `UnscentedKalmanFilter` with the `bandwidth` and `method` of `MCKF`."""

    def __init__(
        self,
        transition: Function,
        observation: Function,
        process_noise: Any,
        observation_noise: Any,
        *,
        bandwidth: float = DEFAULT_BANDWIDTH,
        method: str = "fixed_point",
        **keywords: Any,
    ) -> None:
        model = transition, observation, process_noise, observation_noise
        super().__init__(*model, update=correntropy_rule(method, bandwidth), **keywords)

    @property
    def bandwidth(self) -> Any:
        """The current kernel width."""
        return self.update.bandwidth


class RiemannianUKF(_UnscentedFilter):
    """The UKF for a state on a manifold (Hauberg, Lauze and Pedersen, 2013).

    Points, noises and covariances are in ambient coordinates; noises are projected onto the tangent space, and the
    functions' results onto the manifold. Sigma points that would stray past the manifold's `safe_radius` are drawn in.

    Args:
        manifold: Where the state lies. The default initial mean is `manifold.project(0)`.
        observation_manifold: Where the observations lie; `R^m` by default. A point with a missing coordinate is
            missing as a whole, and its weight is the mean of its tangent coordinates' weights.

    The other arguments are those of `UnscentedKalmanFilter`.

    Example:
        ```python
        import torch
        from torchfilter import RiemannianUKF, Sphere

        layer = RiemannianUKF(torch.nn.Identity(), torch.nn.Identity(), 0.01, 0.1, manifold=Sphere(3))
        direction = layer(torch.randn(4, 50, 3)).mean
        assert torch.allclose(direction.norm(dim=-1), torch.tensor(1.0))
        ```
    """

    def __init__(
        self,
        transition: Function,
        observation: Function,
        process_noise: Any,
        observation_noise: Any,
        *,
        manifold: Manifold,
        observation_manifold: Manifold | None = None,
        initial: Initial = None,
        update: UpdateRule | None = None,
        backend: str = "auto",
        square_root: bool = False,
        control_noise: Any = None,
        sigma_points: SigmaPoints | None = None,
        linearization_error: bool = True,
    ) -> None:
        if not isinstance(manifold, Manifold):
            raise TypeError(f"manifold must be a Manifold, such as Sphere(3), got {manifold!r}")
        model = transition, observation, process_noise, observation_noise
        super().__init__(
            *model,
            Choices(initial, update, backend, square_root, control_noise),
            (manifold, space_of("observation_manifold", observation_manifold)),
        )
        self._set_sigma_points(sigma_points, linearization_error)
