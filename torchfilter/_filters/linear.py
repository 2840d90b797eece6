"""Filters whose model is a set of matrices."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from .._arrays import as_tensor
from .._checks import as_finite_tensor, check_choice
from .._engine.recurrence import Input
from .._engine.tracing import can_inspect
from .._engine.trees import present
from .._maths.covariance import Covariance
from .._maths.linalg import sandwich
from .._maths.linearizations.maps import Map, MatrixMap
from .._maths.manifolds import Euclidean, Manifold
from .._maths.rules.updates import DEFAULT_BANDWIDTH, UpdateRule, correntropy_rule
from .._maths.stationary import stationary
from .._maths.stencils import Stencil, matrix_of
from .._maths.steps.description import is_own
from .._maths.steps.plan import Model
from .._maths.tensors import Inputs
from .assembly import ModelFilter
from .beliefs import Gaussian, Prediction
from .call import Call
from .gaussian import GaussianJob
from .settings import STATIONARY, Choices, Initial
from .vague import LEAST_FAINT_STATES, is_seen_faintly, with_vague_start

_OFFSETS = ("transition_offset", "observation_offset")
_MATRICES = ("transition", "observation")
_UNOBSERVED = ("simulate", "forecast", "squared_distances")
# From this size, factors beside unknown directions take minutes to compile.
_LEAST_COSTLY_STATES = 32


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
            self._stationary = tuple(range(size))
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
            return self._settled(call, range(present(self._state_size)))
        return super()._gaussian(label, belief, call)

    def _own_start(self, call: Call | None) -> Gaussian:
        return self._settled(call, self._stationary) if self._stationary else super()._own_start(call)

    def _settled(self, call: Call | None, entries: Sequence[int]) -> Gaussian:
        """Its own start, but that these entries are stationary under the model of the call's first step."""
        size, start = present(self._state_size), super()._own_start(call)
        dtype = torch.promote_types(start.mean.dtype, call.axes.dtype if call else torch.float32)

        def part(name: str, *shape: int) -> Any:
            if call is None or (given := call.options.get(name)) is None:
                own = getattr(self, name)
                return (
                    None
                    if own is None
                    else (own(shape[0]) if isinstance(own, Covariance) else matrix_of(own)).to(dtype)
                )
            call.axes.replacement(name, given, shape)
            return as_tensor(name, given).select(-len(shape) - 1, 0).to(dtype)

        transition, noise = part("transition", size, size), part("process_noise", size, size)
        if self.control_noise is not None and self.control is not None:
            count = self.control.shape[1]
            noise = sandwich(part("control", size, count), part("control_noise", count, count), noise)
        drift = part("transition_offset", size)
        drift = transition.new_zeros(size) if drift is None else drift
        if len(entries) == size:
            mean, covariance = stationary(transition, noise, drift)
        else:
            rows = torch.tensor(entries, device=transition.device)
            block = ..., rows[:, None], rows
            inner = stationary(transition[block], noise[block], drift[..., rows])
            mean, covariance = (x.to(dtype).expand(*y.shape[: -x.ndim], *x.shape).clone() for x, y in zip(start, inner))
            mean[..., rows], covariance[block] = inner
        if (call is None or call.options.get("check", True)) and can_inspect(mean) and mean.isnan().any():
            raise ValueError(
                'a "stationary" start needs a finite transition whose eigenvalues are all below 1 in size; for what '
                "wanders, give an infinite variance"
            )
        return Gaussian(mean, covariance)

    def _gaussian_job(self, call: Call) -> GaussianJob:
        job = super()._gaussian_job(call)
        is_untouched = job.plan.unknown_start or (job.starts_unknown and call.belief is None)
        size = job.model.states.size
        if not is_untouched or call.layer is not self or call.name in _UNOBSERVED or size < LEAST_FAINT_STATES:
            return job
        inputs = job.inputs
        matrices = inputs._replace(
            **{name: getattr(inputs, name) or call.axes.held(name, getattr(self, name)) for name in _MATRICES}
        )
        if not call.axes.layout.steps or (present(matrices.transition).timed and call.axes.layout.steps > 1):
            return job
        if (self._is_faint and call.belief is None) or is_seen_faintly(job, matrices):
            return with_vague_start(job, matrices)
        if self._may_start_vague and job.relay() is not None:
            job.instead = partial(with_vague_start, job, matrices)
        is_costly = self._may_start_vague and size >= _LEAST_COSTLY_STATES and call.name != "correct"
        return with_vague_start(job, matrices) if is_costly and (job.instead is None or call.name == "sample") else job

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
