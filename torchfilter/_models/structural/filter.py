"""`Structural`: the components' blocks, joined into a `KalmanFilter`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from ..._engine.devices import widened
from ..._engine.recurrence import CarryT, Input, Outcome
from ..._engine.tracing import can_inspect
from ..._engine.trees import present
from ..._filters.axes import as_series
from ..._filters.call import Call, Options, replaces_sensor
from ..._filters.job import Job
from ..._filters.linear import KalmanFilter
from ..._filters.relay import LEAST_PLAIN_STATES
from ..._filters.results import FilterResult, Forecast
from ..._maths.linalg import is_finite, side_by_side
from ..._maths.rules.updates import FixedPointCorrentropy, OneStepCorrentropy
from ..._maths.stencils import Stencil, matrix_of
from ..._maths.steps.description import is_own
from ..._maths.steps.plan import Model
from ..._maths.tensors import Inputs, Results
from .components import Component, Regression, Seasonal
from .joining import joined
from .opening import LEAST_SPAN, wild_openings
from .parts import ForecastInParts, InParts, Loadings, ResultInParts, means_of

# With any of these keywords, the first readings are not those of the components' own start.
_OTHER_MODELS = ("initial", "transition_offset", "observation_offset")


class Structural(KalmanFilter):
    """One series as the sum of some components and a noise. It is a `KalmanFilter`, with every call of that.

    Args:
        *components: Any of `Trend`, `Seasonal`, `ARMA` and `Regression`. The state is theirs, in this order.
        observation_noise: The variance of the noise. Given as 0, it stays 0.
        **keywords: Those of `KalmanFilter`, such as `update`, `backend` and `observation_offset`. An `initial` replaces
            the components' own starts.

    Attributes:
        trend: That component, and so too `seasonal`, `arma` and `regression`. Several of a kind are numbered, as in
            `seasonal_1` and `seasonal_2`.
        transition: Call it for `F`, like `observation` for `H`, in which a regressor counts as 1.

    Example:
        ```python
        import torch
        import torchfilter as tf

        months = torch.arange(120.0)[:, None]
        sales = 0.1 * months + (months * torch.pi / 6).sin() + 0.2 * torch.randn(120, 1)
        layer = tf.Structural(tf.Trend(2), tf.Seasonal(12))
        tf.fit(layer, sales)
        with torch.no_grad():
            result = layer.smooth(sales)
            adjusted, next_year = sales - layer.components(result)["seasonal"], layer.forecast(result, 12)
        ```
    """

    # Its states are of like sizes, which suits the plain form; and that compiles several times faster.
    _least_plain_states = 3

    def __init__(self, *components: Component, observation_noise: Any = 1.0, **keywords: Any) -> None:
        if not components or not all(isinstance(each, Component) for each in components):
            given = ", ".join(getattr(each, "__name__", type(each).__name__) for each in components) or "none"
            raise TypeError(f"components must be Trend(...), Seasonal(...), ARMA(...) or Regression(...); got {given}")
        if len(set(components)) < len(components):
            raise ValueError("components must not hold the same one twice")
        transition, observation, noise, stationary, sizes, is_faint = joined(components)
        is_unknown = torch.tensor([entry not in stationary for entry in range(sum(sizes))])
        if has_own_start := keywords.get("initial") is None:
            variances = torch.where(is_unknown, math.inf, 0.0).tolist()
            keywords["initial"] = {"mean": [0.0] * len(variances), "covariance": variances}
        super().__init__(transition, observation, noise, observation_noise, **keywords)
        self._may_start_vague, self._span = sum(sizes) >= LEAST_PLAIN_STATES, 0
        if has_own_start:
            self._start, self._stationary, self._is_faint = "components", stationary, is_faint
            periods = [math.ceil(each.period) for each in components if isinstance(each, Seasonal)]
            self._span = max(int(is_unknown.sum()), LEAST_SPAN, *periods) if is_unknown.any() else 0

        kinds, self._sizes = [each._NAME for each in components], dict[str, int]()
        for index, (kind, component) in enumerate(zip(kinds, components)):
            name = kind if kinds.count(kind) == 1 else f"{kind}_{kinds[: index + 1].count(kind)}"
            self.add_module(name, component.to(self._own_tensor))
            self._sizes[name] = sizes[index]
        self._regressors = {name: x.k for name, x in zip(self._sizes, components) if isinstance(x, Regression)}
        self._context_shape = (sum(self._regressors.values()),) if self._regressors else None

    def components(self, result: Any, context: Tensor | None = None) -> dict[str, Tensor]:
        """Each component's part of the signal, by its name, `[batch, time, 1]` as the observations are.

        Args:
            result: Of any of its calls, or a forecast. A belief, or states such as `sample` gives, will do too.
            context: The regressors, which only a belief or bare states need.
        """
        if isinstance(result, InParts) and context is None:
            if {name: row.shape[-1] for name, row in result.loadings.items()} != self._sizes:
                raise ValueError(f"result must be one of this filter's, but has the components {[*result.loadings]}")
            return means_of(result.loadings, result.mean)  # type: ignore[attr-defined]
        states = result if isinstance(result, Tensor) else getattr(result, "states", getattr(result, "mean", None))
        if not isinstance(states, Tensor) or states.shape[-1:] != (self._state_size,):
            raise ValueError(f"result must be one of this filter's, with {self._state_size} entries in its state")
        regressors = None if context is None else as_series("context", context, states.ndim > 1)
        return means_of(self._loadings(matrix_of(self.observation)[0], regressors), states)

    def _loadings(self, row: Tensor, context: Tensor | None) -> Loadings:
        loadings = dict(zip(self._sizes, row.split([*self._sizes.values()], -1)))
        if self._regressors:
            count = sum(self._regressors.values())
            if context is None or context.shape[-1:] != (count,):
                given = "none" if context is None else f"shape {list(context.shape)}"
                raise ValueError(f"context must hold the {count} regressors, as [batch, time, {count}]; got {given}")
            columns = context.split([*self._regressors.values()], -1)
            loadings |= {name: loadings[name] * part for name, part in zip(self._regressors, columns)}
        return loadings

    def _keywords(self) -> Sequence[str]:
        return *super()._keywords(), *("context",) * bool(self._regressors)

    def _with_model_inputs(self, call: Call, model: Model, inputs: Inputs[Input], size: int | None) -> Inputs[Input]:
        inputs, axes = super()._with_model_inputs(call, model, inputs, size), call.axes
        given = inputs.raw_context or inputs.context
        if not self._regressors or size is None or (given is None and replaces_sensor(call.options)):
            return inputs
        sensor = present(inputs.observation)
        if given is not None and len(given.shape) != 1:
            raise ValueError(f"context must have one axis of regressors after its time, got {list(given.tensor.shape)}")
        may_look = given is not None and call.options.get("check", True) and can_inspect(given.tensor)
        if may_look and not present(given).tensor.isfinite().all():
            raise ValueError("context must be finite wherever there is an observation, and in a forecast")
        context = None if given is None else axes.unfolded(axes.as_floats(inputs.context or given))[..., None, :]
        rows = side_by_side(*self._loadings(axes.unfolded(sensor), context).values())
        if inputs.raw_context is not None:
            rows = torch.where(is_finite(axes.unfolded(inputs.raw_context)).all(-1)[..., None, None], rows, math.nan)
        observation = Input(rows, sensor.shape, len(rows), sensor.timed or present(given).timed)
        for_the_rule = None if is_own(model.rule) else inputs.context
        return inputs._replace(observation=observation, raw_context=None, context=for_the_rule)

    def _observed_call(
        self, name: str, observations: Any, controls: Any, belief: object, lengths: Any, options: Options
    ) -> Call:
        if name in ("smooth", "sample"):
            observations = self._screened(observations, controls, {**options, "initial": belief, "lengths": lengths})
        return super()._observed_call(name, observations, controls, belief, lengths, options)

    def _screened(self, observations: Tensor, controls: object, options: Mapping[str, Any]) -> Tensor:
        given = {name: x for name, x in options.items() if x is not None}
        if not isinstance(rule := self.update, FixedPointCorrentropy | OneStepCorrentropy) or not self._span:
            return observations
        if controls is not None or not given.keys().isdisjoint(_OTHER_MODELS):
            return observations
        lengths = given.pop("lengths", None)
        call = super()._observed_call("smooth", observations, None, None, lengths, cast(Options, given))
        axes, readings = call.axes, as_series("observations", observations, True)
        if not axes.layout.steps * axes.layout.batch:
            return observations
        with torch.no_grad():
            job = self._gaussian_job(call)
            series = axes.unfolded(present(job.inputs.observations))[..., 0]
            series = series if axes.active is None else torch.where(axes.active, series, math.nan)
            # The fixed parts alone, so that what is left out does not change as the model is learned.
            transition, sensors = cast(Stencil, self.transition).values, axes.unfolded(present(job.inputs.observation))
            sensors = torch.where(present(self.initial_covariance).diagonal().isinf(), sensors, 0.0)
            wild = wild_openings(self._span, *map(widened, (series, transition, sensors, 2 * rule.bandwidth)))
        return torch.where(wild.to(axes.device).reshape(readings.shape), math.nan, readings.to(axes.dtype))

    def _loadings_of(self, call: Call) -> Loadings | None:
        """With the caller's own axes, and with the regressors of steps that have no reading too."""
        if call.options.get("context") is None and replaces_sensor(call.options) and self._regressors:
            return None
        layout, sensor, context = call.axes.layout, call.options.get("observation"), call.options.get("context")
        if sensor is None:
            row = matrix_of(self.observation)[0]
        else:
            row = as_series("observation", sensor, False)[..., 0, :]
            row = row if layout.has_time else row[..., 0, :]
            row = row if layout.has_batch else row[0]
        return self._loadings(row, None if context is None else as_series("context", context, layout.has_time))

    def _repeated(self, result: FilterResult) -> FilterResult:
        return ResultInParts._of(**result._asdict(), loadings=self._loadings(matrix_of(self.observation)[0], None))

    def _presented(self, job: Job[CarryT, Any], outcome: Outcome[CarryT, Results]) -> FilterResult:
        result, loadings = super()._presented(job, outcome), self._loadings_of(job.call)
        return result if loadings is None else ResultInParts._of(**result._asdict(), loadings=loadings)

    def _foreseen(self, call: Call, ahead: Results) -> Forecast:
        forecast, loadings = super()._foreseen(call, ahead), self._loadings_of(call)
        return forecast if loadings is None else ForecastInParts._of(**forecast._asdict(), loadings=loadings)
