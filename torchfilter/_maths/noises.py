"""Noises that depend on the state."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._checks import PlainNumbers, given_dtype
from .linearizations.functions import Function, UsersFunction
from .linearizations.maps import FunctionMap
from .manifolds import Manifold


class StateNoise(PlainNumbers):
    """A noise that depends on the state. It stands for `process_noise` or `observation_noise` in a nonlinear filter.

    `Q` sees the last mean and `R` the predicted one; in a `ParticleFilter`, and in `simulate`, each sees the state
    itself.

    Args:
        function: Takes states `[batch, n]`, and then the control if it is `Q` or the context if it is `R`, where the
            call has one. Gives variances `[batch, k]` or covariances `[batch, k, k]`. If it is a module, it trains.

    Example:
        ```python
        import torch
        from torchfilter import ExtendedKalmanFilter, Gaussian, StateNoise

        five_percent = StateNoise(lambda distance: (0.05 * distance).square())
        layer = ExtendedKalmanFilter(lambda x: x, lambda x: x, 0.1, five_percent, initial=Gaussian([20.0], 4.0))
        result = layer(20 + torch.randn(8, 100, 1))
        ```
    """

    base: Tensor
    size = None

    def __init__(self, function: Function) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"function must be a function or a module, got {type(function).__name__}")
        self.function, self._given_dtype = function, given_dtype(function)
        # A filter's process noise shows its device and dtype.
        self.register_buffer("base", torch.zeros((), dtype=torch.float64), persistent=False)

    def forward(self, state: Tensor, *extra: Tensor) -> Tensor:
        """What the function gives."""
        return self.function(state, *extra)


class NoiseMap(FunctionMap):
    """From states to covariances. `space` is `None` while the size of an observation is unknown."""

    def __init__(self, name: str, noise: StateNoise, space: Manifold | None) -> None:
        super().__init__(name, noise.function, None)
        self.given, sizes = noise.function, space._covariance_sizes() if space else ()
        self.function = UsersFunction(name, partial(self._matrices, sizes), [(k, k) for k in sizes])

    def _matrices(self, sizes: tuple[int, ...], state: Tensor, *extra: Tensor) -> Tensor:
        value, leading = self.given(state, *extra), state.shape[:-1]
        if not isinstance(value, Tensor):
            return value
        if value.shape not in [(*leading, *each) for k in sizes for each in ((k,), (k, k))]:
            k = " or ".join(map(str, dict.fromkeys(sizes)))
            raise ValueError(
                f"{self.name} must give variances [batch, k] or covariances [batch, k, k], with k = {k}, "
                f"but for states {list(state.shape)} it returned {list(value.shape)}"
            )
        return torch.diag_embed(value) if value.ndim == state.ndim else value

    def code(self) -> dict[str, Callable[..., object]]:
        return {self.name: self.given}
