"""What a filter with one model holds: its noises, its update rule and its initial belief."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._arrays import as_tensor
from .._checks import as_finite_tensor, check_choice, given_dtype, has_values
from .._engine.driver import BACKENDS
from .._engine.factors import semidefinite_root
from .._engine.products import diagonal
from .._maths.covariance import Covariance, as_covariance_tensor, as_matrix
from .._maths.linalg import zero_unless
from .._maths.linearizations.likelihoods import Likelihood
from .._maths.manifolds import Euclidean, Manifold
from .._maths.noises import StateNoise
from .._maths.rules.updates import GaussianUpdate, UpdateRule
from .._maths.stencils import PartlyFixed, Stencil, partly_fixed_noise
from .base import Filter
from .beliefs import Gaussian
from .contract import CheckedCode
from .diagnosis import check_belief
from .job import BeliefT
from .results import FilterResult

# A YAML file gives a Gaussian as a mapping.
Initial = Gaussian | dict[str, Any] | None
STATIONARY = "stationary"


class Choices(NamedTuple):
    """The keywords that every such filter takes."""

    initial: Initial
    update: UpdateRule | None
    backend: str
    square_root: bool
    control_noise: Any
    likelihood: Likelihood | None = None


class FilterSettings(Filter[FilterResult, BeliefT]):
    transition: Tensor | Callable[..., Tensor]
    initial_mean: Tensor | None
    initial_covariance: Tensor | None
    control_noise: Covariance | None
    process_noise: Covariance | StateNoise
    observation_noise: Covariance | StateNoise | None
    likelihood: Likelihood | None
    # These defaults also serve filters that were pickled without them.
    square_root = False
    # What was seen when the filter was built, for devices whose values a call may not read.
    _has_exact_motion = _has_exact_readings = _starts_unknown = False
    # The entries of the state whose start follows from the model as it is at each call.
    _stationary: tuple[int, ...] = ()

    def __init__(
        self,
        process_noise: Any,
        observation_noise: Any,
        choices: Choices,
        *,
        model: Sequence[Any],
        sizes: tuple[int | None, int | None],
        manifolds: tuple[Manifold | None, Manifold | None] = (None, None),
    ) -> None:
        """`model` holds the subclass's own arguments, which have a say in the dtype."""
        super().__init__()
        initial, update, backend, square_root, control_noise, _ = choices
        if not isinstance(square_root, bool):
            raise TypeError(f"square_root must be True or False, got {square_root!r}")
        self.square_root, self.likelihood = square_root, choices.likelihood
        refuse_stationary("initial", initial)
        if isinstance(initial, dict) and initial.keys() == set(Gaussian._fields):
            initial = Gaussian(**initial)
        if initial is not None and not (isinstance(initial, tuple) and len(initial) == 2):
            raise TypeError(f"initial must be a Gaussian(mean, covariance), got {type(initial).__name__}")
        if getattr(initial, "memory", None) is not None:
            raise ValueError("initial holds a rule's memory, which only a call can go on from; pass it there")
        if update is not None and not isinstance(update, UpdateRule):
            raise TypeError(f"update must be an UpdateRule, such as GaussianUpdate(), got {update!r}")
        self.backend = check_choice("backend", backend, BACKENDS)
        self._checked_code = CheckedCode()
        given = [*model, process_noise, observation_noise, control_noise, *(initial or ())]
        # A rule with memory is a network, like a transition; any other takes the filter's dtype.
        given += [update] if update is not None and update.initial_memory() is not None else []
        dtype = given_dtype(*given) or torch.float64
        device = next((value.device for value in given if isinstance(value, Tensor)), None)

        def as_noise(name: str, value: Any, size: int | None, manifold: Manifold | None) -> Any:
            if not isinstance(value, StateNoise):
                return _as_noise(name, value, size, dtype, manifold).to(device, dtype)
            if self._is_linear or name == "control_noise":
                remedy = "it makes the model nonlinear, so use an ExtendedKalmanFilter"
                remedy = "give it to process_noise, which sees the controls" if name == "control_noise" else remedy
                raise TypeError(f"{name} cannot be a StateNoise here: {remedy}")
            value.base = value.base.to(device, dtype)
            return value

        start = None if initial is None else Gaussian(*initial)
        mean = None if start is None else as_finite_tensor("initial.mean", start.mean, dtype)
        if mean is not None and (mean.ndim not in (1, 2) or mean.shape[-1] == 0):
            raise ValueError(f"initial.mean must have shape [n] or [batch, n], got {list(mean.shape)}")
        (state_size, observation_size), (states, observations) = sizes, manifolds
        state_size = state_size or (None if mean is None else mean.shape[-1])
        self.process_noise = as_noise("process_noise", process_noise, state_size, states)
        self.observation_noise = None
        if self.likelihood is None:
            self.observation_noise = as_noise("observation_noise", observation_noise, observation_size, observations)
        self.update = (GaussianUpdate() if update is None else update).to(device, dtype)
        self.control_noise = None if control_noise is None else as_noise("control_noise", control_noise, None, None)
        self._has_exact_motion = _is_singular(self.process_noise)
        self._has_exact_readings = _is_singular(self.observation_noise)
        self._state_size = state_size or self.process_noise.size
        self._observation_size = observation_size or getattr(self.observation_noise, "size", None)
        self._hold_initial(start, mean, states)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_checked_code": CheckedCode(), **state})
        for name in ("control_noise", "likelihood"):
            if not hasattr(self, name):
                setattr(self, name, None)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *rest)
        if (covariance := self.initial_covariance) is not None and has_values(covariance):
            self._starts_unknown = bool(covariance.isinf().any())

    def _hold_initial(self, initial: Gaussian | None, mean: Tensor | None, manifold: Manifold | None) -> None:
        size, like = self._state_size, self.process_noise.base
        if size is None:
            self.register_buffer("initial_mean", None)
            self.register_buffer("initial_covariance", None)
            return
        manifold = manifold or Euclidean(size)
        if initial is None or mean is None:
            initial = Gaussian(manifold.project(like.new_zeros(size)), like.new_ones(()))
            mean = initial.mean
        covariance = _initial_covariance(initial.covariance, manifold, like.dtype)
        self._starts_unknown = has_values(covariance) and bool(covariance.isinf().any())
        if mean.shape[-1] != size:
            raise ValueError(f"initial.mean must have {size} entries, got shape {list(mean.shape)}")
        if has_values(mean):
            points = mean.reshape(-1, size).to(torch.promote_types(mean.dtype, torch.float32))
            check_belief("initial", manifold, points, points.new_zeros(1, size, size))
        self._hold("initial_mean", initial.mean, mean)
        if isinstance(initial.covariance, nn.Parameter) and initial.covariance.ndim < 2:
            raise ValueError("initial.covariance must be a matrix if it is a parameter")
        self._hold("initial_covariance", initial.covariance, covariance)

    def _hold(self, name: str, given: Any, checked: Tensor) -> None:
        if isinstance(given, nn.Parameter):
            self.register_parameter(name, given)
        elif isinstance(given, Stencil):
            self.add_module(name, given.to(self.process_noise.base))
        else:
            self.register_buffer(name, checked.to(self.process_noise.base))

    @property
    def _own_tensor(self) -> Tensor:
        return self.process_noise.base

    def _manifolds(self, state_size: int, observation_size: int | None) -> tuple[Manifold, Manifold]:
        return Euclidean(state_size), Euclidean(observation_size or 1)

    def extra_repr(self) -> str:
        return f"n={self._state_size}, m={self._observation_size}, backend={self.backend!r}"


def refuse_stationary(label: str, belief: object) -> None:
    if isinstance(belief, str) and belief == STATIONARY:
        raise TypeError(
            f'{label}="{STATIONARY}" needs a KalmanFilter or an MCKF: only matrices tell where a state settles'
        )


def _as_noise(name: str, value: Any, size: int | None, dtype: torch.dtype, manifold: Manifold | None) -> Covariance:
    if isinstance(value, PartlyFixed):
        value = partly_fixed_noise(name, value, dtype)
    if callable(value) and not isinstance(value, Covariance):
        raise TypeError(f"{name} must be numbers or a Covariance; a function of the state goes in a StateNoise")
    noise = value if isinstance(value, Covariance) else Covariance(as_covariance_tensor(name, value, dtype))
    if size is not None and noise.size not in (None, size, *(manifold._covariance_sizes() if manifold else ())):
        raise ValueError(f"{name} must have {size} rows, got {noise.size}")
    noise.size = noise.size or size
    return noise


def _is_singular(noise: object) -> bool:
    if not isinstance(noise, Covariance):
        return False
    base = noise.base.detach().to(torch.promote_types(noise.base.dtype, torch.float32))
    return has_values(base) and not bool((diagonal(semidefinite_root(base)) if base.ndim == 2 else base).all())


def _initial_covariance(value: Any, manifold: Manifold, dtype: torch.dtype) -> Tensor:
    """As any covariance, but that a variance may be infinite, and a batch of matrices may be given."""
    name, size = "initial.covariance", manifold.size
    try:
        given = (
            as_tensor(name, value).detach().to(dtype)
            if hasattr(value, "shape") and value.shape
            else torch.as_tensor(value, dtype=dtype)
        )
    except (TypeError, ValueError, RuntimeError):
        given = as_finite_tensor(name, value, dtype)
    size = given.shape[-1] if given.ndim and given.shape[-1] in manifold._covariance_sizes() else size
    square = given.ndim < 2 or given.shape[-1] == given.shape[-2]
    if not (
        square and has_values(given) and (unknown := (diagonal(given) if given.ndim > 1 else given) == math.inf).any()
    ):
        return as_matrix(as_covariance_tensor(name, given, dtype, 3, size), size)
    if not manifold._flat:
        raise ValueError(f"{name} must be finite on {manifold!r}")
    # An unknown entry has no correlation, whatever stands beside it: infinity times the identity leaves NaN there.
    known = zero_unless(given, ~unknown) if given.ndim > 1 else given.masked_fill(unknown, 0.0)
    covariance = as_matrix(as_covariance_tensor(name, known, dtype, 3, size), size)
    return covariance.masked_fill(torch.diag_embed(unknown.expand(*unknown.shape[:-1], size)), math.inf)
