"""Filters whose model is a pair of functions."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .._linearizations import SigmaPoints
from .._manifolds import Euclidean, Manifold
from .._recurrence import Description, Tensors
from .._updates import DEFAULT_BANDWIDTH, UpdateRule, correntropy_rule
from .arguments import Arguments
from .base import Filter, Options
from .description import HOOKED, has_hooks, manifold_settings
from .maps import FunctionMap
from .settings import Initial
from .step import Plan

Function = Callable[..., Tensor]


class _NonlinearFilter(Filter):
    _OVERRIDES = (*Filter._OVERRIDES, "context")

    def __init__(
        self,
        transition: Function,
        observation: Function,
        process_noise: Any,
        observation_noise: Any,
        initial: Initial,
        update: UpdateRule | None,
        backend: str,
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
            initial,
            update,
            backend,
            model=[transition, observation],
            sizes=(states.size if states else None, observations.size if observations else None),
            manifold=states,
        )
        self.transition, self.observation = transition, observation
        self._spaces = tuple(space if isinstance(space, Manifold) else tuple(space) for space in spaces)
        self._manifolds(Plan(self._state_size or 0, self._observation_size, True, (), True, True))

    def _add_model(self, arguments: Arguments, plan: Plan, controls: Any, options: Options) -> None:
        super()._add_model(arguments, plan, controls, options)
        if (context := options.get("context")) is not None:
            arguments.add_series("context", context, None, keep_integers=True)

    def _manifolds(self, plan: Plan) -> tuple[Manifold, Manifold]:
        return (
            _as_manifold("state_angles", self._spaces[0], plan.state_size),
            _as_manifold("observation_angles", self._spaces[1], plan.observation_size),
        )

    def _maps(self, plan: Plan) -> tuple[FunctionMap, FunctionMap]:
        states, observations = self._manifolds(plan)
        return (
            self._map("transition", self.transition, states),
            self._map("observation", self.observation, observations if plan.observation_size else None),
        )

    def _map(self, name: str, function: Function, target: Manifold | None) -> FunctionMap:
        raise NotImplementedError

    def _describe(self, plan: Plan) -> Description:
        description, manifolds = super()._describe(plan), self._manifolds(plan)
        maps = [map for map, used in zip(self._maps(plan), (plan.predicts, plan.observation_size)) if used]

        def probe(examples: Tensors) -> list[list[Tensor]]:
            inputs: Tensors = {
                name: examples[name][:, 0] for name in ("mean", "controls", "context") if name in examples
            }
            return [map.probe(inputs["mean"], inputs, manifolds[0].dimension) for map in maps]

        spaces = tuple(map(manifold_settings, manifolds))
        methods = tuple((map.sigma_points, map.keeps_error, map.jacobian is None) for map in maps)
        hooked = any(has_hooks(function) for map in maps for function in (map.function, map.jacobian))
        return description._replace(
            settings=(description.settings, methods, spaces),
            probe=probe,
            opaque=description.opaque or None in spaces,
            obstacle=HOOKED if hooked else description.obstacle,
        )


def _as_manifold(name: str, space: Manifold | tuple[int, ...], size: int | None) -> Manifold:
    if isinstance(space, Manifold):
        return space
    try:
        return Euclidean(size, space) if size else Euclidean(1)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


class ExtendedKalmanFilter(_NonlinearFilter):
    """The filter for `x' = f(x, u) + N(0, Q)` and `y = h(x, context) + N(0, R)`, linearised by Jacobians.

    Args:
        transition: `f(state)`, or `f(state, control)` when controls are passed: `[..., n]` to `[..., n]`. Any torch
            function or module; its parameters train.
        observation: `h(state)`, or `h(state, context)` when a context is passed: `[..., n]` to `[..., m]`.
        process_noise: As for `KalmanFilter`, like `observation_noise`, `initial`, `update` and `backend`.
        transition_jacobian: Takes the arguments of `f`, and returns `[..., n, n]`. By default autograd finds it.
        observation_jacobian: Likewise, `[..., m, n]`.
        state_angles: Indices of the state's entries that are angles in radians, and wrap at `±π`.
        observation_angles: The same for the observation.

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
        transition_jacobian: Function | None = None,
        observation_jacobian: Function | None = None,
        state_angles: Sequence[int] = (),
        observation_angles: Sequence[int] = (),
    ) -> None:
        model = transition, observation, process_noise, observation_noise
        super().__init__(*model, initial, update, backend, (state_angles, observation_angles))
        self.transition_jacobian, self.observation_jacobian = transition_jacobian, observation_jacobian

    def _map(self, name: str, function: Function, target: Manifold | None) -> FunctionMap:
        return FunctionMap(name, function, target, jacobian=getattr(self, f"{name}_jacobian"))


class _UnscentedFilter(_NonlinearFilter):
    _predicts_centre = True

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
        sigma_points: SigmaPoints | None = None,
        linearization_error: bool = True,
        state_angles: Sequence[int] = (),
        observation_angles: Sequence[int] = (),
    ) -> None:
        model = transition, observation, process_noise, observation_noise
        super().__init__(*model, initial, update, backend, (state_angles, observation_angles))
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
        sigma_points: SigmaPoints | None = None,
        linearization_error: bool = True,
    ) -> None:
        if not isinstance(manifold, Manifold):
            raise TypeError(f"manifold must be a Manifold, such as Sphere(3), got {manifold!r}")
        if not isinstance(observation_manifold, Manifold | None):
            raise TypeError(f"observation_manifold must be a Manifold or None, got {observation_manifold!r}")
        model = transition, observation, process_noise, observation_noise
        super().__init__(*model, initial, update, backend, (manifold, observation_manifold or ()))
        self._set_sigma_points(sigma_points, linearization_error)

    @property
    def manifold(self) -> Any:
        """Where the state lies."""
        return self._spaces[0]

    def extra_repr(self) -> str:
        return f"{self.manifold!r}, {super().extra_repr()}"
