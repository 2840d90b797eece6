"""Filters whose model is a set of matrices."""

from typing import Any

from torch import Tensor

from .._checks import as_finite_tensor
from .._updates import DEFAULT_BANDWIDTH, UpdateRule, correntropy_rule
from .arguments import Arguments
from .base import Filter, Options
from .maps import Map, MatrixMap
from .settings import Initial
from .step import Plan


class KalmanFilter(Filter):
    """The filter for `x' = F x + B u + N(0, Q)` and `y = H x + N(0, R)`.

    A matrix given as an `nn.Parameter` is learned; any other is copied into a buffer.

    Args:
        transition: `F`, `[n, n]`.
        observation: `H`, `[m, n]`.
        process_noise: `Q`: a variance, a vector of variances, a matrix, or a `Covariance`. Learned by default.
        observation_noise: `R`, likewise.
        control: `B`, `[n, k]`.
        initial: The belief one step before the first observation; `N(0, I)` by default. Its covariance may be a
            number or a vector.
        update: The update rule; `GaussianUpdate()` by default.
        backend: `"fused"` runs a compiled kernel or raises, `"torch"` runs a plain loop, and `"auto"` chooses.

    Example:
        ```python
        import torch
        from torchfilter import KalmanFilter

        layer = KalmanFilter(torch.eye(1), torch.eye(1), process_noise=0.1, observation_noise=1.0)
        result = layer(torch.randn(8, 100, 1))
        assert result.mean.shape == (8, 100, 1)
        ```
    """

    transition: Tensor
    observation: Tensor
    control: Tensor | None
    _OVERRIDES = (*Filter._OVERRIDES, "transition", "observation", "control")

    def __init__(
        self,
        transition: Any,
        observation: Any,
        process_noise: Any,
        observation_noise: Any,
        *,
        control: Any = None,
        initial: Initial = None,
        update: UpdateRule | None = None,
        backend: str = "auto",
    ) -> None:
        given = {"transition": transition, "observation": observation, "control": control}
        matrices = {"transition": _as_matrix("transition", transition, "n", "n")}
        size = len(matrices["transition"])
        matrices["observation"] = _as_matrix("observation", observation, "m", size)
        if control is not None:
            matrices["control"] = _as_matrix("control", control, size, "k")
        sizes = size, matrices["observation"].shape[0]
        super().__init__(
            process_noise, observation_noise, initial, update, backend, model=[*given.values()], sizes=sizes
        )
        for name, matrix in matrices.items():
            self._hold(name, given[name], matrix)
        if control is None:
            self.register_buffer("control", None)

    def _add_model(self, arguments: Arguments, plan: Plan, controls: Any, options: Options) -> None:
        super()._add_model(arguments, plan, controls, options)
        shapes = {}
        if plan.predicts:
            shapes["transition"] = plan.state_size, plan.state_size
        if plan.observation_size is not None:
            shapes["observation"] = plan.observation_size, plan.state_size
        if controls is not None:
            shapes["control"] = plan.state_size, arguments.inputs["controls"].shape[0]
        for name, shape in shapes.items():
            if (replacement := options.get(name)) is not None:
                arguments.add_matrices(name, replacement, shape)
            elif (own := getattr(self, name)) is None:
                raise ValueError("controls need a control matrix: pass control= to the filter or to the call")
            elif own.shape == shape:
                arguments.add_held(name, own)
            elif name == "control":
                raise ValueError(
                    f"controls must have {own.shape[-1]} entries to suit the control matrix, got {shape[1]}"
                )
            else:
                raise ValueError(f"the filter's {name} must have shape {list(shape)}, got {list(own.shape)}")

    def _maps(self, plan: Plan) -> tuple[Map, Map]:
        states, observations = self._manifolds(plan)
        return MatrixMap("transition", states), MatrixMap("observation", observations)


def _as_matrix(name: str, value: Any, rows: int | str, columns: int | str) -> Tensor:
    """A letter stands for any size, and two equal letters for a square."""
    matrix = as_finite_tensor(name, value)
    fits = matrix.ndim == 2 and all(
        size > 0 and (isinstance(expected, str) or size == expected)
        for size, expected in zip(matrix.shape, (rows, columns))
    )
    if not fits or (rows == columns and matrix.shape[0] != matrix.shape[1]):
        raise ValueError(f"{name} must have shape [{rows}, {columns}], got {list(matrix.shape)}")
    return matrix


class MCKF(KalmanFilter):
    """The maximum-correntropy Kalman filter: a `KalmanFilter` that shrugs off outliers.

    Args:
        bandwidth: The kernel's starting width, in standard deviations. It is learned.
        method: `"fixed_point"` for `FixedPointCorrentropy`, or `"one_step"` for `OneStepCorrentropy`. For their
            other settings, pass the rule to `KalmanFilter` as `update`.

    The other arguments are those of `KalmanFilter`.
    """

    def __init__(
        self,
        transition: Any,
        observation: Any,
        process_noise: Any,
        observation_noise: Any,
        *,
        bandwidth: float = DEFAULT_BANDWIDTH,
        method: str = "fixed_point",
        control: Any = None,
        initial: Initial = None,
        backend: str = "auto",
    ) -> None:
        model, rule = (transition, observation, process_noise, observation_noise), correntropy_rule(method, bandwidth)
        super().__init__(*model, control=control, initial=initial, update=rule, backend=backend)

    @property
    def bandwidth(self) -> Any:
        """The current kernel width."""
        return self.update.bandwidth
