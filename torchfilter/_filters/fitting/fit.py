"""`torchfilter.fit`."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._checks import check_choice, check_count
from ..._engine.products import diagonal
from ..axes import as_series
from ..base import Filter
from ..linear import KalmanFilter
from ..results import Gaussian
from .em import check_suits_em, em_iteration
from .lbfgs import minimise
from .likelihood import Likelihood
from .scales import from_the_data, off_a_plateau

_ITERATIONS = 1000
_DESCENTS = 4
# A gain of log-likelihood below this is none: a parameter is then within a hundredth of its standard error.
_TOLERANCE = 1e-6
_SECONDS_BEFORE_PROGRESS = 3.0


class FitReport(NamedTuple):
    """What `fit` found.

    Attributes:
        log_likelihood: The total, at the result; with `separately=True`, a tensor with one for each sequence.
        converged: Whether it has, for every sequence.
        iterations: How many were used.
        parameters: With `separately=True`, each sequence's noises and matrices, as keywords for a call of the layer.
    """

    log_likelihood: Any
    converged: bool
    iterations: int
    parameters: dict[str, Tensor]


def fit(
    layer: nn.Module,
    observations: Tensor,
    controls: Tensor | None = None,
    method: str = "lbfgs",
    *,
    separately: bool = False,
    iterations: int | None = None,
    **options: Any,
) -> FitReport:
    """Train a filter in place by maximum likelihood. It warns if it has not converged.

    Every learnable parameter is fitted but an update rule's. For data with outliers, pass `degrees_of_freedom=4`.

    Args:
        layer: A filter, or an `IMM`.
        observations: As for the layer's call, like `controls` and the other keywords.
        method: `"lbfgs"`; or `"em"`, for a linear Gaussian model.
        separately: Give each sequence of the batch its own parameters. They are reported, and the layer is unchanged.
        iterations: The most to use. Given this, `"em"` starts from the layer's own values, not from the data's scale.

    Example:
        ```python
        import math
        import torchfilter as tf

        readings = tf.KalmanFilter([[1.0]], [[1.0]], 400.0, 9000.0).simulate(steps=500, batch=8).observations
        layer = tf.KalmanFilter([[1.0]], [[1.0]], 1.0, 1.0, initial=tf.Gaussian([0.0], math.inf))
        each = tf.fit(layer, readings, separately=True)
        smoothed = layer.smooth(readings, **each.parameters)
        assert tf.fit(layer, readings).converged and 8000 < layer.observation_noise() < 10000
        ```
    """
    from tqdm import tqdm

    check_choice("method", method, ("lbfgs", "em"))
    limit = _ITERATIONS if iterations is None else check_count("iterations", iterations)
    observations = as_series("observations", observations, True).detach()
    if isinstance(layer, KalmanFilter) and observations.is_cpu:
        # Float32 is too rough a surface to find the top of.
        observations = observations.double()
    if separately and (observations.ndim != 3 or method == "em"):
        raise ValueError('separately=True needs observations of shape [batch, time, m], and method="lbfgs"')
    if method == "em":
        check_suits_em(layer, options)
    data = observations, None if controls is None else as_series("controls", controls, True)
    with torch.no_grad():
        # Bad arguments get their usual errors here. Later runs may fail for a bad trial point, and are not checked.
        layer(*data, **{**options, "covariance": False})
    if not observations.isfinite().any():
        raise ValueError("observations hold no reading to fit to")

    with tqdm(desc="fitting", unit=" runs", delay=_SECONDS_BEFORE_PROGRESS, leave=False) as progress:
        likelihood = Likelihood(layer, data, options, separately, progress.update)
        point = likelihood.start()
        try:
            point = point if method == "em" and iterations else from_the_data(likelihood)
            point, loss, converged, count = (_by_em if method == "em" else _by_descent)(likelihood, point, limit)
        finally:
            if not separately:
                likelihood.store(point)
    if not converged.all():
        which = f" for sequences {(~converged).nonzero()[:10, 0].tolist()}" if separately else ""
        warnings.warn(f"fit has not converged{which} in {count} iterations", RuntimeWarning, stacklevel=2)
    parameters = {name: x.detach() for name, x in likelihood.keywords(point).items()} if separately else {}
    if isinstance(layer, Filter):
        _warn_of_the_start(layer, data, options | parameters)
    return FitReport(-loss if separately else -float(loss), bool(converged.all()), count, parameters)


def _by_descent(likelihood: Likelihood, point: Tensor, limit: int) -> tuple[Tensor, Tensor, Tensor, int]:
    observations, used = likelihood.data[0], 0
    rounding = torch.finfo(observations.dtype if observations.is_floating_point() else torch.float64).eps
    tolerance = point.new_tensor(max(_TOLERANCE, 10 * rounding * observations.numel() / len(point)))
    for descent in range(1, _DESCENTS + 1):
        point, loss, converged, count = minimise(likelihood.loss_and_gradient, point, tolerance, limit - used + 1)
        used += count - 1
        better = None if used >= limit or descent == _DESCENTS else off_a_plateau(likelihood, point, loss)
        if better is None:
            break
        point = better
    return point, loss, converged, used


@torch.no_grad()
def _by_em(likelihood: Likelihood, point: Tensor, limit: int) -> tuple[Tensor, Tensor, Tensor, int]:
    likelihood.store(point)
    observations, controls = likelihood.data
    lengths = likelihood.options.get("lengths")
    if controls is not None:
        controls = controls.expand(*observations.shape[:-1], -1).reshape(-1, observations.shape[-2], controls.shape[-1])
    observations = observations.reshape(-1, *observations.shape[-2:])
    lengths = None if lengths is None else torch.as_tensor(lengths).reshape(-1)
    last, converged, count = -math.inf, False, 0
    while count < limit and not converged:
        likelihood.tick()
        current = em_iteration(likelihood.layer, observations, controls, lengths)
        last, converged, count = current, abs(current - last) < _TOLERANCE / 10, count + 1
    point = likelihood.start()
    return point, likelihood.loss(point), torch.tensor([converged]), count


@torch.no_grad()
def _warn_of_the_start(layer: Filter, data: tuple[Any, ...], options: dict[str, Any]) -> None:
    """A start that the first reading contradicts is paid for by inflating the noises."""
    start = options.get("initial") or Gaussian(layer.initial_mean, layer.initial_covariance)  # type: ignore[arg-type]
    if start.covariance is None or data[0].shape[-2] < 2:
        return
    squares = layer(*data, **{**options, "covariance": False, "check": False}).innovation.square()
    usual = squares[..., 1:, :].mean(-2) + diagonal(start.covariance).amax()
    if (squares[..., 0, :] > 20 * usual).double().mean() >= 0.5 / squares.shape[-1]:
        warnings.warn(
            "the first readings are far from the initial belief, which inflates the fitted noises; "
            "if the start is not known, give it an infinite variance",
            RuntimeWarning,
            stacklevel=3,
        )
