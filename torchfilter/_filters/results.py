"""What filters return."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._engine.recurrence import BackendReport as BackendReport
from .._engine.tracing import can_inspect


class Gaussian(NamedTuple):
    """A belief about the state.

    Attributes:
        mean: `[n]` or `[batch, n]`.
        covariance: `[n, n]` or `[batch, n, n]`.
    """

    mean: Tensor
    covariance: Tensor


class Prediction(NamedTuple):
    """What an unscented filter's `predict` returns, and its `correct` takes.

    Attributes:
        mean: `[n]` or `[batch, n]`.
        covariance: `[n, n]` or `[batch, n, n]`.
        centre: The last mean, moved through the transition. The one-step correntropy rule needs it.
    """

    mean: Tensor
    covariance: Tensor
    centre: Tensor


class FilterResult(NamedTuple):
    """A run of a filter. An axis that the observations lack (batch, or time in `step`) is absent here too.

    Past a sequence's end, `mean` and `covariance` hold its final belief, and it counts as unobserved.

    Attributes:
        mean: `[batch, time, n]`.
        covariance: `[batch, time, n, n]`, or `None` with `covariance=False`.
        log_likelihood: `[batch, time]`, of each observation given the earlier ones; 0 where nothing was observed.
        innovation: `[batch, time, m]`, observed minus predicted; 0 for a missing entry.
        weights: `[batch, time, m]`, the trust put in each entry: near 1 for a good one, 0 for an outlier or a gap.
        final: The belief at each sequence's own end. Pass it as `initial` to continue.
        innovation_covariance: `[batch, time, m, m]`, on request. Rows and columns of missing entries are 0.
        residual: `[batch, time, m]`, observed minus fitted, on request.
        iterations: `[batch, time]`, how often the update rule iterated, on request.
    """

    mean: Tensor
    covariance: Tensor | None
    log_likelihood: Tensor
    innovation: Tensor
    weights: Tensor
    final: Gaussian
    innovation_covariance: Tensor | None = None
    residual: Tensor | None = None
    iterations: Tensor | None = None


class Simulation(NamedTuple):
    """Tracks drawn from a filter's model.

    Attributes:
        states: `[batch, time, n]`.
        observations: `[batch, time, m]`.
    """

    states: Tensor
    observations: Tensor


class Forecast(NamedTuple):
    """What is to come, from one step after the belief on.

    Attributes:
        mean: `[batch, steps, n]`.
        covariance: `[batch, steps, n, n]`.
        observation_mean: `[batch, steps, m]`.
        observation_covariance: `[batch, steps, m, m]`, which includes `R`.
    """

    mean: Tensor
    covariance: Tensor
    observation_mean: Tensor
    observation_covariance: Tensor


class _FactoredGaussian(Gaussian):
    """A subclass can hold the factor beside the tuple's own entries."""


class _FactoredPrediction(Prediction):
    pass


def with_factor(belief: Any, factor: Tensor, unknown: Tensor | None) -> Any:
    if torch.compiler.is_compiling():
        return belief
    factored = (_FactoredGaussian if isinstance(belief, Gaussian) else _FactoredPrediction)(*belief)
    vars(factored)["_factors"] = factor, unknown, belief.covariance.detach().clone()
    return factored


def factors_of(belief: Any) -> tuple[Tensor | None, Tensor | None]:
    """The factor and the unknown directions that a belief has kept, unless its covariance has been written to since."""
    if type(belief) in (Gaussian, Prediction):
        return None, None
    factor, unknown, covariance = getattr(belief, "_factors", (None, None, None))
    if covariance is not None and can_inspect(covariance) and not torch.equal(covariance, belief.covariance):
        return None, None
    return factor, unknown
