"""What filters return."""

from typing import NamedTuple

from torch import Tensor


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


class BackendReport(NamedTuple):
    """Which back end ran a call.

    Attributes:
        name: `"fused"` or `"torch"`.
        reason: Why, in a sentence.
    """

    name: str
    reason: str
