"""Filters whose model is a set of matrices."""

from typing import Any

from torch import Tensor

from .._checks import as_finite_tensor
from .._engine.recurrence import Input
from .._maths.linearizations.maps import Map, MatrixMap
from .._maths.manifolds import Euclidean, Manifold
from .._maths.rules.updates import DEFAULT_BANDWIDTH, UpdateRule, correntropy_rule
from .._maths.steps.plan import Plan
from .arguments import Arguments
from .assembly import Options
from .base import Filter
from .settings import Choices, Initial

_OFFSETS = ("transition_offset", "observation_offset")


class KalmanFilter(Filter):
    """The filter for `x' = F x + B u + c + N(0, Q)` and `y = H x + d + N(0, R)`.

    A matrix or an offset given as an `nn.Parameter` is learned; any other is copied into a buffer.

    Args:
        transition: `F`, `[n, n]`.
        observation: `H`, `[m, n]`.
        process_noise: `Q`: a variance, a vector of variances, a matrix, or a `Covariance`. Learned by default.
        observation_noise: `R`, likewise.
        control: `B`, `[n, k]`.
        control_noise: The covariance of the error in the controls, in any form that `Q` takes.
        transition_offset: `c`, `[n]`.
        observation_offset: `d`, `[m]`.
        initial: The belief one step before the first observation; `N(0, I)` by default. Its covariance may be a
            number or a vector. An infinite variance means that nothing is known of that entry.
        square_root: Carry a factor of the covariance, which singular and vague models need. On the CPU a filter
            turns to it by itself when it must.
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
    _is_linear = True
    _OVERRIDES = (*Filter._OVERRIDES, "transition", "control", *_OFFSETS)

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
        square_root: bool = False,
        control_noise: Any = None,
        transition_offset: Any = None,
        observation_offset: Any = None,
    ) -> None:
        given = {"transition": transition, "observation": observation, "control": control}
        given |= dict(zip(_OFFSETS, (transition_offset, observation_offset)))
        matrices = {"transition": _as_matrix("transition", transition, "n", "n")}
        size = len(matrices["transition"])
        matrices["observation"] = _as_matrix("observation", observation, "m", size)
        if control is not None:
            matrices["control"] = _as_matrix("control", control, size, "k")
        sizes = size, matrices["observation"].shape[0]
        for name, rows in zip(_OFFSETS, sizes):
            if given[name] is not None:
                matrices[name] = as_finite_tensor(name, given[name])
                if matrices[name].shape != (rows,):
                    raise ValueError(f"{name} must have shape [{rows}], got {list(matrices[name].shape)}")
        choices = Choices(initial, update, backend, square_root, control_noise)
        super().__init__(process_noise, observation_noise, choices, model=[*given.values()], sizes=sizes)
        for name, value in given.items():
            if value is None:
                self.register_buffer(name, None)
            else:
                self._hold(name, value, matrices[name])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in _OFFSETS:
            if not hasattr(self, name):
                self.register_buffer(name, None)

    def _model_inputs(
        self, arguments: Arguments, plan: Plan, given: dict[str, Input], observation_size: int | None, options: Options
    ) -> dict[str, Input]:
        (size,), inputs = given["mean"].shape, {}
        shapes: dict[str, tuple[int, ...]] = {}
        if plan.predicts:
            shapes.update(transition=(size, size), transition_offset=(size,))
        if observation_size is not None:
            shapes.update(observation=(observation_size, size), observation_offset=(observation_size,))
        if "controls" in given:
            shapes["control"] = size, given["controls"].shape[0]
        another_sensor = options.get("observation") is not None and (
            not plan.predicts or observation_size != self._observation_size
        )
        for name, shape in shapes.items():
            if (replacement := options.get(name)) is not None:
                inputs[name] = arguments.replacement(name, replacement, shape)
            elif (own := getattr(self, name)) is None or (name == "observation_offset" and another_sensor):
                if name == "control":
                    raise ValueError("controls need a control matrix: pass control= to the filter or to the call")
            elif own.shape == shape:
                inputs[name] = arguments.held(name, own)
            elif name == "control":
                raise ValueError(
                    f"controls must have {own.shape[-1]} entries to suit the control matrix, got {shape[1]}"
                )
            else:
                raise ValueError(f"the filter's {name} must have shape {list(shape)}, got {list(own.shape)}")
        return inputs

    def _maps(self, states: Manifold, observations: Manifold | None, options: Options) -> tuple[Map, Map]:
        return MatrixMap("transition", states), MatrixMap("observation", observations or Euclidean(1))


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
        square_root: bool = False,
        control_noise: Any = None,
        transition_offset: Any = None,
        observation_offset: Any = None,
    ) -> None:
        model, rule = (transition, observation, process_noise, observation_noise), correntropy_rule(method, bandwidth)
        super().__init__(
            *model,
            control=control,
            initial=initial,
            update=rule,
            backend=backend,
            square_root=square_root,
            control_noise=control_noise,
            transition_offset=transition_offset,
            observation_offset=observation_offset,
        )

    @property
    def bandwidth(self) -> Any:
        """The current kernel width."""
        return self.update.bandwidth
