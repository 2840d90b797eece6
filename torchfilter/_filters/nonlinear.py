"""Filters whose model is a pair of functions."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import check_count
from .._engine.recurrence import Input
from .._engine.tracing import active_tracer, can_inspect
from .._engine.trees import present
from .._maths.linearizations.functions import Function
from .._maths.linearizations.likelihoods import Likelihood, LikelihoodMap
from .._maths.linearizations.maps import FunctionMap, Map, MatrixMap
from .._maths.linearizations.unscented import SigmaPoints
from .._maths.manifolds import Euclidean, Manifold
from .._maths.rules.updates import DEFAULT_BANDWIDTH, UpdateRule, correntropy_rule
from .._maths.stencils import Stencil
from .._maths.steps.plan import Model
from .._maths.tensors import Inputs
from .assembly import ModelFilter
from .call import Call, replaces_sensor
from .job import BeliefT
from .linear import checked_matrix
from .settings import Choices, Initial


class FunctionFilter(ModelFilter[BeliefT]):
    """What is held by every filter whose model is a pair of functions."""

    relinearizations = 0

    def __init__(
        self,
        transition: Function | Tensor,
        observation: Function,
        process_noise: Any,
        observation_noise: Any,
        choices: Choices,
        spaces: tuple[Manifold | Sequence[int], Manifold | Sequence[int]],
        relinearizations: int = 0,
    ) -> None:
        """Each of `spaces` is a manifold, or the indices of the angles in a flat space whose size may be unknown."""
        states, observations = (space if isinstance(space, Manifold) else None for space in spaces)
        is_matrix = (
            isinstance(transition, Tensor | Stencil) and not self._has_particles and (states is None or states._flat)
        )
        for name, function in (("transition", transition), ("observation", observation))[is_matrix:]:
            if not callable(function) or isinstance(function, Stencil):
                raise TypeError(f"{name} must be a function or a module, got {type(function).__name__}")
        _check_sensor(observation_noise, choices.likelihood, spaces[1])
        size = states.size if states else None
        matrix = checked_matrix("transition", transition, size or "n", size or "n") if is_matrix else None
        super().__init__(
            process_noise,
            observation_noise,
            choices,
            model=[transition, observation, choices.likelihood],
            sizes=(size if matrix is None else len(matrix), observations.size if observations else None),
            manifolds=(states, observations),
        )
        if matrix is None:
            self.transition = transition
        else:
            self._hold("transition", transition, matrix)
        self.observation, self.relinearizations = observation, relinearizations
        self._relinearizations()
        self._spaces = tuple(space if isinstance(space, Manifold) else tuple(space) for space in spaces)
        self._manifolds(self._state_size or 0, self._observation_size)

    def _keywords(self) -> Sequence[str]:
        return "process_noise", "observation_noise", "observation", "context"

    def _relinearizations(self) -> int:
        return check_count("relinearizations", self.relinearizations, least=0)

    def _manifolds(self, state_size: int, observation_size: int | None) -> tuple[Manifold, Manifold]:
        states, observations = self._spaces
        return (
            _as_manifold("state_angles", states, state_size),
            _as_manifold("observation_angles", observations, observation_size),
        )

    def _maps(self, call: Call, states: Manifold, observations: Manifold | None) -> tuple[Map, Map]:
        other = call.options.get("observation")
        if other is not None and not (callable(other) and replaces_sensor(call.options)):
            raise TypeError("observation must be another sensor's function, given with its observation_noise")
        observation = self._map(
            "observation", self.observation if other is None else other, observations, other is None
        )
        if self.likelihood is not None and other is None:
            if call.options.get("observation_noise") is not None:
                raise TypeError("observation_noise has no meaning beside likelihood; another sensor needs observation=")
            observation = LikelihoodMap(observation, self.likelihood)
        if isinstance(self.transition, Tensor | Stencil):
            return MatrixMap("transition", states), observation
        return self._map("transition", self.transition, states, True), observation

    def _map(self, name: str, function: Function, target: Manifold | None, is_own: bool) -> FunctionMap:
        raise NotImplementedError

    def _with_model_inputs(self, call: Call, model: Model, inputs: Inputs[Input], size: int | None) -> Inputs[Input]:
        """Integer controls become floats, unless that rounds them or the transition fails on it."""
        if isinstance(self.transition, Tensor | Stencil):
            if inputs.controls is not None:
                raise ValueError("controls need a transition that is a function of them, and this one is a matrix")
            return inputs._replace(transition=inputs.transition or call.axes.held("transition", self.transition))
        # A stream's job is traced, once its controls have been through this.
        if inputs.controls is None or inputs.controls.tensor.is_floating_point() or active_tracer():
            return inputs
        floats, axes = inputs._replace(controls=call.axes.as_floats(inputs.controls)), call.axes
        if self.control_noise is None and axes.layout.steps:
            given = inputs.controls.tensor
            if can_inspect(given) and not torch.equal(given.to(axes.dtype).to(given.dtype), given):
                return inputs
            state = axes.first_step(present(inputs.mean)).expand(axes.layout.batch, -1)
            try:
                with torch.no_grad():
                    model.transition.evaluate(state, Inputs(controls=axes.first_step(present(floats.controls))))
            except (RuntimeError, IndexError, TypeError):
                return inputs
        return floats

    @property
    def manifold(self) -> Manifold | None:
        """Where the state lies, if that was given."""
        states, _ = self._spaces
        return states if isinstance(states, Manifold) else None

    def extra_repr(self) -> str:
        return f"{self.manifold!r}, " * (self.manifold is not None) + super().extra_repr()


def _check_sensor(noise: object, likelihood: object, space: Manifold | Sequence[int]) -> None:
    if (noise is None) == (likelihood is None):
        raise TypeError("give observation_noise or likelihood, and not both")
    if likelihood is not None and not callable(likelihood):
        raise TypeError(f"likelihood must be a function that returns a Distribution, got {type(likelihood).__name__}")
    if likelihood is not None and (isinstance(space, Manifold) or len(space)):
        raise ValueError("likelihood needs readings in flat space, with no angles: the update uses their mean")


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


class ExtendedKalmanFilter(FunctionFilter):
    """The filter for `x' = f(x, u) + N(0, Q)` and `y = h(x, context) + N(0, R)`, linearised by Jacobians.

    Args:
        transition: `f(state)`, or `f(state, control)` when controls are passed: `[batch, n]` to `[batch, n]`. Any
            torch function or module that treats the rows apart and keeps no state; its parameters train.
            In flat space it may be a tensor, `[n, n]`; that of a motion model lets the filter take `time_steps`.
        observation: `h(state)`, or `h(state, context)` when a context is passed: `[batch, n]` to `[batch, m]`.
        process_noise: As for `KalmanFilter`, like `observation_noise`, `control_noise`, `initial`, `update`,
            `square_root` and `backend`. It may also be a `StateNoise`, and so may `observation_noise`.
        likelihood: In place of `observation_noise`: from what `observation` returns to a `torch.distributions` object
            of shape `[batch, m]`, such as `lambda z: Poisson(z.exp())`. The update uses its mean and its variance, so
            the mean must depend on the state; `log_likelihood` scores the distribution itself.
        relinearizations: How often the update is linearised again, about its own result. A few help where one reading
            moves the state far. With these or with `likelihood`, a step that overshoots badly is shortened, and the
            initial covariance must be finite.
        transition_jacobian: Takes the arguments of `f`, and returns `[batch, n, n]`. By default autograd finds it.
        observation_jacobian: Likewise, `[batch, m, n]`.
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
        transition: Function | Tensor,
        observation: Function,
        process_noise: Any,
        observation_noise: Any = None,
        *,
        initial: Initial = None,
        update: UpdateRule | None = None,
        backend: str = "auto",
        square_root: bool = False,
        control_noise: Any = None,
        likelihood: Likelihood | None = None,
        relinearizations: int = 0,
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
        choices = Choices(initial, update, backend, square_root, control_noise, likelihood)
        super().__init__(*model, choices, spaces, relinearizations)
        self.transition_jacobian, self.observation_jacobian = transition_jacobian, observation_jacobian

    def _map(self, name: str, function: Function, target: Manifold | None, is_own: bool) -> FunctionMap:
        return FunctionMap(name, function, target, jacobian=getattr(self, f"{name}_jacobian") if is_own else None)


class _UnscentedFilter(FunctionFilter):
    _is_unscented = True

    def _set_sigma_points(self, sigma_points: SigmaPoints | None, linearization_error: bool) -> None:
        if not isinstance(sigma_points, SigmaPoints | None):
            raise TypeError(f"sigma_points must be a SigmaPoints(alpha, beta, kappa), got {sigma_points!r}")
        self.sigma_points, self.linearization_error = sigma_points or SigmaPoints(), linearization_error

    def _map(self, name: str, function: Function, target: Manifold | None, is_own: bool) -> FunctionMap:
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
        transition: Function | Tensor,
        observation: Function,
        process_noise: Any,
        observation_noise: Any = None,
        *,
        initial: Initial = None,
        update: UpdateRule | None = None,
        backend: str = "auto",
        square_root: bool = False,
        control_noise: Any = None,
        likelihood: Likelihood | None = None,
        relinearizations: int = 0,
        sigma_points: SigmaPoints | None = None,
        linearization_error: bool = True,
        state_angles: Sequence[int] = (),
        observation_angles: Sequence[int] = (),
    ) -> None:
        model = transition, observation, process_noise, observation_noise
        choices = Choices(initial, update, backend, square_root, control_noise, likelihood)
        super().__init__(*model, choices, (state_angles, observation_angles), relinearizations)
        self._set_sigma_points(sigma_points, linearization_error)


class MCUKF(UnscentedKalmanFilter):
    """The maximum-correntropy UKF: an `UnscentedKalmanFilter` with the `bandwidth` and `method` of `MCKF`."""

    def __init__(
        self,
        transition: Function | Tensor,
        observation: Function,
        process_noise: Any,
        observation_noise: Any = None,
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
        transition: Function | Tensor,
        observation: Function,
        process_noise: Any,
        observation_noise: Any = None,
        *,
        manifold: Manifold,
        observation_manifold: Manifold | None = None,
        initial: Initial = None,
        update: UpdateRule | None = None,
        backend: str = "auto",
        square_root: bool = False,
        control_noise: Any = None,
        likelihood: Likelihood | None = None,
        relinearizations: int = 0,
        sigma_points: SigmaPoints | None = None,
        linearization_error: bool = True,
    ) -> None:
        if not isinstance(manifold, Manifold):
            raise TypeError(f"manifold must be a Manifold, such as Sphere(3), got {manifold!r}")
        model = transition, observation, process_noise, observation_noise
        super().__init__(
            *model,
            Choices(initial, update, backend, square_root, control_noise, likelihood),
            (manifold, space_of("observation_manifold", observation_manifold)),
            relinearizations,
        )
        self._set_sigma_points(sigma_points, linearization_error)
