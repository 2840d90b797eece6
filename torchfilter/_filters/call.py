"""A call of any filter, checked: its axes, its series, its belief, and what it asks for."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor, nn

from .._arrays import as_tensor
from .._checks import check_choice, check_positive
from .._engine.recurrence import Input
from .._engine.tracing import can_inspect
from .._maths.linalg import is_finite
from .._maths.steps.gaps import with_stand_ins
from .._maths.steps.plan import Plan
from .._maths.tensors import Inputs
from .axes import Axes, as_series, is_known_finite
from .beliefs import Gaussian, Prediction

_EXTRAS = ("innovation_covariance", "residual", "iterations")


class Options(TypedDict, total=False):
    """The keywords of a call, described under `Filter.forward`."""

    time_steps: Tensor | float | None
    context: Tensor | None
    process_noise: Tensor | None
    observation_noise: Tensor | None
    transition: Tensor | None
    observation: Any
    control: Tensor | None
    transition_offset: Tensor | None
    observation_offset: Tensor | None
    magnetometer: Tensor | None
    covariance: bool
    extras: Sequence[str]
    degrees_of_freedom: float | None
    check: bool
    generator: torch.Generator | None
    parallel: bool


class Call(NamedTuple):
    # That of the method, such as "smooth".
    name: str
    layer: nn.Module
    backend: str
    axes: Axes
    plan: Plan
    # What to start from, or `None` for the filter's own start; and its name in messages.
    belief: object
    label: str
    # The observations, the controls, the context, and which steps are no padding.
    series: Inputs[Input]
    time_steps: Input | None
    options: Options
    parallel: bool = False

    def is_another_sensor(self, size: int | None, own_size: int | None) -> bool:
        """Whether the call brings a sensor of its own, which has neither the filter's offset nor its angles.

        That takes both `observation=` and its noise. In a call that also predicts, matrices of the filter's own size
        are just its own sensor's values at those steps.
        """
        is_function = callable(self.options.get("observation"))
        return replaces_sensor(self.options) and (is_function or not self.plan.predicts or size != own_size)


def replaces_sensor(options: Options) -> bool:
    return options.get("observation") is not None and options.get("observation_noise") is not None


def unwrapped(label: str, belief: object) -> object:
    """A result stands for its final belief, and a `Gaussian` may hold arrays."""
    belief = getattr(belief, "final", belief)
    if isinstance(belief, (Gaussian, Prediction)) and not all(isinstance(part, Tensor) for part in belief):
        return belief._replace(**{name: as_tensor(f"{label}.{name}", x) for name, x in belief._asdict().items()})
    return belief


def observed_axes(observations: Tensor, size: int | None, has_time: bool, own: Tensor) -> Axes:
    """`size` is that of one observation, if it is known."""
    shape = observations.shape
    if len(shape) < has_time + 1 or shape[-1] != (size or shape[-1] or None):
        axes = f"{'time, ' * has_time}{size or 'm'}"
        raise ValueError(f"observations must have shape [batch, {axes}] or [{axes}], got {list(shape)}")
    return Axes(shape[: -1 - has_time], shape[-2] if has_time else None, "observations", observations, own)


def unobserved_axes(start: Gaussian, steps: int | None, controls: Any, time_steps: object, own: Tensor) -> Axes:
    """The belief, the controls and the time steps set the batch axes."""
    shapes = [start.mean.shape[:-1], start.covariance.shape[:-2]]
    if controls is not None:
        shapes.append(as_tensor("controls", controls).shape[: -1 if steps is None else -2])
    if isinstance(time_steps, Tensor) and time_steps.ndim:
        has_time = steps is not None or time_steps.shape[-1] == 1
        if math.prod(leading := time_steps.shape[: -1 if has_time else None]) > 1:
            shapes.append(leading)
    batch_shape = max(shapes, key=lambda shape: (len(shape), math.prod(shape) != 1))
    return Axes(batch_shape, steps, "belief.mean", start.mean, own)


def observing_plan(axes: Axes, observations: Tensor, predicts: bool, options: Options) -> Plan:
    extras, freedom = options.get("extras") or (), options.get("degrees_of_freedom")
    asked = [check_choice("extras", name, _EXTRAS) for name in ([extras] if isinstance(extras, str) else extras)]
    estimates = ("mean", "covariance") if options.get("covariance", True) else ("mean",)
    return Plan(
        predicts=predicts,
        wanted=tuple([name for name in _EXTRAS if name in asked]) + estimates * axes.layout.has_time,
        complete_observations=axes.layout.has_time and axes.active is None and is_known_finite(observations),
        degrees_of_freedom=None if freedom is None else check_positive("degrees_of_freedom", freedom),
    )


def checked_series(axes: Axes, observations: Tensor | None, controls: Any, context: Any) -> Inputs[Input]:
    given: dict[str, Input] = {}
    if observations is not None:
        given["observations"] = axes.series("observations", observations, None)
    if controls is not None:
        given["controls"] = axes.without_padding(axes.series("controls", controls, (None,), keep_integers=True))
    if context is not None:
        given["context"] = axes.without_padding(axes.series("context", context, None, keep_integers=True))
        if observations is not None:
            given |= _usable_context(axes, given["context"], axes.unfolded(given["observations"]))
    if axes.active is not None:
        given["active"] = Input(axes.active.to(axes.dtype), (1,), axes.layout.batch, timed=True)
    return Inputs(**given)


def _usable_context(axes: Axes, context: Input, observations: Tensor) -> dict[str, Input]:
    """It gets stand-ins for its gaps, and for the steps at which nothing is observed, where it may hold anything."""
    is_finite_throughout, tensor = is_known_finite(context.tensor), axes.unfolded(context)
    if is_finite_throughout and is_known_finite(observations):
        return {}
    is_read = is_finite(observations).any(-1).sum_to_size(tensor.shape[:2]) > 0
    is_read = is_read.reshape(*is_read.shape, *(1,) * len(context.shape))
    finite = tensor.isfinite()
    # A sequence's own values suit it best, and then those of the others.
    pooled = (
        x.flatten(0, 1)[None] for x in (tensor.detach(), finite & is_read, torch.where(finite, tensor.detach(), 1))
    )
    filled = with_stand_ins(tensor, finite & is_read, with_stand_ins(*pooled).view_as(tensor).to(tensor.dtype))
    usable = {"context": context._replace(tensor=filled)}
    if not is_finite_throughout:
        usable["raw_context"] = context._replace(tensor=torch.where(is_read, tensor, filled).detach())
    return usable


def checked_time_steps(axes: Axes, value: Any) -> Input:
    """A number or `[time]` serves all sequences. In a call with no time axis, one of size 1 may be left out."""
    if isinstance(value, (Real, list, tuple)):
        value = torch.tensor(value, dtype=axes.dtype, device=axes.device)
    steps, leading = as_series("time_steps", value, False), len(axes.batch_shape) + axes.layout.has_time
    if not axes.layout.has_time and steps.ndim > leading and steps.shape[-1] == 1:
        steps = steps[..., 0]
    if steps.ndim == leading + 1 and steps.shape[0] == 1:
        steps = steps[0]
    given = axes.without_padding(axes.series("time_steps", steps[(None,) * (leading - steps.ndim)], ()))
    if can_inspect(given.tensor) and not ((given.tensor >= 0) & is_finite(given.tensor)).all():
        raise ValueError("time_steps must be finite, and must not be negative: sort the observations by time")
    return given
