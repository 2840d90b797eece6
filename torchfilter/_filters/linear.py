"""Filters whose model is a set of matrices."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

from torch import Tensor

from .._checks import as_finite_tensor, check_choice
from .._engine.recurrence import Input
from .._engine.trees import present
from .._maths.linearizations.maps import Map, MatrixMap
from .._maths.manifolds import Euclidean, Manifold
from .._maths.rules.updates import DEFAULT_BANDWIDTH, UpdateRule, correntropy_rule
from .._maths.stencils import Stencil, matrix_of
from .._maths.steps.description import is_own
from .._maths.steps.plan import Model
from .._maths.tensors import Inputs
from .assembly import ModelFilter
from .beliefs import Gaussian, Prediction
from .call import Call
from .gaussian import GaussianJob
from .relay import LEAST_PLAIN_STATES
from .settings import STATIONARY, Choices, Initial
from .stationary import stationary_start
from .vague import may_need_a_vague_start, with_a_sound_start

_OFFSETS = ("transition_offset", "observation_offset")
_MATRICES = ("transition", "observation")


class KalmanFilter(ModelFilter):
    """The filter for `x' = F x + B u + c + N(0, Q)` and `y = H x + d + N(0, R)`.

    A matrix or an offset given as an `nn.Parameter` is learned; any other is copied into a buffer. Of a
    `PartlyFixed`, the free entries are learned.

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
            number or a vector. An infinite variance means that nothing is known of that entry. `"stationary"` is the
            belief in which a stable transition settles with no controls; it follows the model as that is learned.
        square_root: Carry a factor of the covariance, which singular and vague models need. On the CPU a filter
            turns to it by itself when it must.
        update: The update rule; `GaussianUpdate()` by default.
        backend: `"fused"` runs a compiled kernel or raises, `"torch"` runs a plain loop, and `"auto"` chooses.

    Attributes:
        process_noise: The `Covariance` module of `Q`; call it for the matrix. So too `observation_noise`, and
            `control_noise` if there is one.
        update: The update rule.
        square_root: It may be changed between calls.

    Example:
        ```python
        import torch
        from torchfilter import KalmanFilter

        layer = KalmanFilter(torch.eye(1), torch.eye(1), process_noise=0.1, observation_noise=1.0)
        result = layer(torch.randn(8, 100, 1))
        assert result.mean.shape == (8, 100, 1)
        ```
    """

    transition: Tensor | Stencil
    observation: Tensor | Stencil
    control: Tensor | Stencil | None
    _is_linear = _takes_any_dtype = True
    # The first readings are known to see its unknown start faintly; and it may start vague just to save time.
    _is_faint = _may_start_vague = False
    _least_plain_states = LEAST_PLAIN_STATES
    # How it came by its start: "given", "stationary", or from its "components".
    _start = "given"

    def __init__(
        self,
        transition: Any,
        observation: Any,
        process_noise: Any,
        observation_noise: Any,
        *,
        control: Any = None,
        initial: Initial | Literal["stationary"] = None,
        update: UpdateRule | None = None,
        backend: str = "auto",
        square_root: bool = False,
        control_noise: Any = None,
        transition_offset: Any = None,
        observation_offset: Any = None,
    ) -> None:
        given = {"transition": transition, "observation": observation, "control": control}
        given |= dict(zip(_OFFSETS, (transition_offset, observation_offset)))
        matrices = {"transition": checked_matrix("transition", transition, "n", "n")}
        size = len(matrices["transition"])
        matrices["observation"] = checked_matrix("observation", observation, "m", size)
        if control is not None:
            matrices["control"] = checked_matrix("control", control, size, "k")
        sizes = size, matrices["observation"].shape[0]
        for name, rows in zip(_OFFSETS, sizes):
            if given[name] is not None:
                matrices[name] = as_finite_tensor(name, matrix_of(given[name]))
                if matrices[name].shape != (rows,):
                    raise ValueError(f"{name} must have shape [{rows}], got {list(matrices[name].shape)}")
        if isinstance(initial, str):
            check_choice("initial", initial, (STATIONARY,))
        choices = Choices(None if isinstance(initial, str) else initial, update, backend, square_root, control_noise)
        super().__init__(process_noise, observation_noise, choices, model=[*given.values()], sizes=sizes)
        for name, value in given.items():
            if value is None:
                self.register_buffer(name, None)
            else:
                self._hold(name, value, matrices[name])
        if isinstance(initial, str):
            self._start, self._stationary = initial, tuple(range(size))
            self.initial_mean, self.initial_covariance = (
                x.detach().to(self._own_tensor) for x in self._own_start(None)
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in _OFFSETS:
            if not hasattr(self, name):
                self.register_buffer(name, None)

    def _keywords(self) -> Sequence[str]:
        for_the_rule = () if is_own(self.update) else ("context",)
        return "process_noise", "observation_noise", "transition", "observation", "control", *_OFFSETS, *for_the_rule

    def _gaussian(self, label: str, belief: object, call: Call | None = None) -> Gaussian | Prediction:
        if isinstance(belief, str) and belief == STATIONARY:
            zeros = self._own_tensor.new_zeros(size := present(self._state_size))
            return stationary_start(self, call, Gaussian(zeros, zeros.diag()), range(size))
        return super()._gaussian(label, belief, call)

    def _own_start(self, call: Call | None) -> Gaussian:
        start = super()._own_start(call)
        return stationary_start(self, call, start, self._stationary) if self._stationary else start

    def _gaussian_job(self, call: Call) -> GaussianJob:
        job = super()._gaussian_job(call)
        if call.layer is not self or not may_need_a_vague_start(job):
            return job
        own = {name: getattr(job.inputs, name) or call.axes.held(name, getattr(self, name)) for name in _MATRICES}
        return with_a_sound_start(job, Inputs(**own), self._is_faint and call.belief is None, self._may_start_vague)

    def _with_model_inputs(self, call: Call, model: Model, inputs: Inputs[Input], size: int | None) -> Inputs[Input]:
        states = model.states.size
        parts: dict[str, Input] = {}
        shapes: dict[str, tuple[int, ...]] = {}
        if call.plan.predicts:
            shapes.update(transition=(states, states), transition_offset=(states,))
        if size is not None:
            shapes.update(observation=(size, states), observation_offset=(size,))
        if inputs.controls is not None:
            parts["controls"] = call.axes.as_floats(inputs.controls)
            shapes["control"] = states, *inputs.controls.shape
        for name, shape in shapes.items():
            if (replacement := call.options.get(name)) is not None:
                parts[name] = call.axes.replacement(name, replacement, shape)
            elif getattr(inputs, name) is None and (own := self._own_part(call, name, shape)) is not None:
                parts[name] = call.axes.held(name, own)
        return inputs._replace(**parts)

    def _own_part(self, call: Call, name: str, shape: tuple[int, ...]) -> Tensor | Stencil | None:
        own = getattr(self, name)
        if name == "control" and own is None:
            raise ValueError("controls need a control matrix: pass control= to the filter or to the call")
        if name == "control" and own.shape != shape:
            raise ValueError(f"controls must have {own.shape[-1]} entries to suit the control matrix, got {shape[1]}")
        if name == "observation_offset" and own is not None and call.is_another_sensor(shape[0], own.shape[0]):
            if own.shape == shape:
                warnings.warn(
                    "observation= with observation_noise= is another sensor here, without the filter's own "
                    "observation_offset; pass observation_offset= to say which one it has",
                    RuntimeWarning,
                    stacklevel=2,
                )
            return None
        if own is not None and own.shape != shape:
            raise ValueError(f"the filter's {name} must have shape {list(shape)}, got {list(own.shape)}")
        return own

    def _maps(self, call: Call, states: Manifold, observations: Manifold | None) -> tuple[Map, Map]:
        return MatrixMap("transition", states), MatrixMap("observation", observations or Euclidean(1))


def checked_matrix(name: str, value: Any, rows: int | str, columns: int | str) -> Tensor:
    """A letter stands for any size, and two equal letters for a square."""
    matrix = as_finite_tensor(name, matrix_of(value))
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
        **keywords: Any,
    ) -> None:
        model = transition, observation, process_noise, observation_noise
        super().__init__(*model, update=correntropy_rule(method, bandwidth), **keywords)

    @property
    def bandwidth(self) -> Any:
        """The current kernel width."""
        return self.update.bandwidth
