"""What filters return."""

from typing import NamedTuple

from torch import Tensor

from .._engine.recurrence import BackendReport as BackendReport
from .._engine.torch_internals import exportable
from .._engine.trees import present
from .._maths.tensors import Results

# Pickles name these classes here.
from .beliefs import Gaussian, Mixture, Particles, Prediction, _FactoredGaussian, _FactoredPrediction  # noqa: F401


@exportable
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
    final: Gaussian | Prediction | Particles
    innovation_covariance: Tensor | None = None
    residual: Tensor | None = None
    iterations: Tensor | None = None


def filter_result(results: Results, final: Gaussian | Prediction | Particles) -> FilterResult:
    """A single step has no series of estimates, and shows the final one."""
    return FilterResult(
        final.mean if results.mean is None else results.mean,
        final.covariance if results.mean is None else results.covariance,
        present(results.log_likelihood),
        present(results.innovation),
        present(results.weights),
        final,
        results.innovation_covariance,
        results.residual,
        None if results.iterations is None else results.iterations.long(),
    )


@exportable
class IMMResult(NamedTuple):
    """A `FilterResult` of the whole mixture, with one more entry.

    Attributes:
        probabilities: `[batch, time, modes]`, of each mode, given the observations so far.
    """

    mean: Tensor
    covariance: Tensor | None
    log_likelihood: Tensor
    innovation: Tensor
    weights: Tensor
    final: Mixture
    probabilities: Tensor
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


@exportable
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
