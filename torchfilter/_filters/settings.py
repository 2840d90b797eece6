"""What every filter holds: its noises, its update rule and its initial belief."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import as_finite_tensor, check_choice, given_dtype, has_values
from .._covariance import Covariance, as_covariance_tensor, as_matrix
from .._driver import BACKENDS
from .._manifolds import Euclidean, Manifold
from .._results import BackendReport, Gaussian
from .._updates import GaussianUpdate, UpdateRule
from .diagnosis import check_belief

# A YAML file gives a Gaussian as a mapping.
Initial = Gaussian | dict[str, Any] | None


class FilterSettings(nn.Module):
    initial_mean: Tensor | None
    initial_covariance: Tensor | None

    def __init__(
        self,
        process_noise: Any,
        observation_noise: Any,
        initial: Initial,
        update: UpdateRule | None,
        backend: str,
        *,
        model: Sequence[Any],
        sizes: tuple[int | None, int | None],
        manifold: Manifold | None = None,
    ) -> None:
        """`model` holds the subclass's own arguments, which have a say in the dtype."""
        super().__init__()
        if isinstance(initial, dict) and initial.keys() == set(Gaussian._fields):
            initial = Gaussian(**initial)
        if initial is not None and not (isinstance(initial, tuple) and len(initial) == 2):
            raise TypeError(f"initial must be a Gaussian(mean, covariance), got {type(initial).__name__}")
        if update is not None and not isinstance(update, UpdateRule):
            raise TypeError(f"update must be an UpdateRule, such as GaussianUpdate(), got {update!r}")
        self.backend = check_choice("backend", backend, BACKENDS)
        self.last_backend: BackendReport | None = None
        given = [*model, process_noise, observation_noise, *(initial or ())]
        dtype = given_dtype(*given) or torch.float64
        device = next((value.device for value in given if isinstance(value, Tensor)), None)

        mean = None if initial is None else as_finite_tensor("initial.mean", initial[0], dtype)
        if mean is not None and (mean.ndim not in (1, 2) or mean.shape[-1] == 0):
            raise ValueError(f"initial.mean must have shape [n] or [batch, n], got {list(mean.shape)}")
        state_size = sizes[0] or (None if mean is None else mean.shape[-1])
        self.process_noise = _as_noise("process_noise", process_noise, state_size, dtype).to(device, dtype)
        self.observation_noise = _as_noise("observation_noise", observation_noise, sizes[1], dtype).to(device, dtype)
        self.update = (GaussianUpdate() if update is None else update).to(device, dtype)
        self._state_size = state_size or self.process_noise.size
        self._observation_size = sizes[1] or self.observation_noise.size
        self._hold_initial(initial, mean, manifold)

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
        covariance = as_matrix(as_covariance_tensor("initial.covariance", initial[1], like.dtype, 3, size), size)
        if mean.shape[-1] != size:
            raise ValueError(f"initial.mean must have {size} entries, got shape {list(mean.shape)}")
        if has_values(mean):
            points = mean.reshape(-1, size).to(torch.promote_types(mean.dtype, torch.float32))
            check_belief("initial", manifold, points, points.new_zeros(1, size, size))
        self._hold("initial_mean", initial[0], mean)
        if isinstance(initial[1], nn.Parameter) and initial[1].ndim < 2:
            raise ValueError("initial.covariance must be a matrix if it is a parameter")
        self._hold("initial_covariance", initial[1], covariance)

    def _hold(self, name: str, given: Any, checked: Tensor) -> None:
        if isinstance(given, nn.Parameter):
            self.register_parameter(name, given)
        else:
            self.register_buffer(name, checked.to(self.process_noise.base))

    def extra_repr(self) -> str:
        return f"n={self._state_size}, m={self._observation_size}, backend={self.backend!r}"


def _as_noise(name: str, value: Any, size: int | None, dtype: torch.dtype) -> Covariance:
    noise = value if isinstance(value, Covariance) else Covariance(as_covariance_tensor(name, value, dtype))
    if size is not None and noise.size not in (None, size):
        raise ValueError(f"{name} must have {size} rows, got {noise.size}")
    noise.size = noise.size or size
    return noise
