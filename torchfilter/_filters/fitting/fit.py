"""`torchfilter.fit`."""

import warnings
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._checks import check_choice, check_count
from ..._engine.devices import widest_dtype
from ..._engine.products import diagonal
from ..._engine.torch_internals import map_pytree
from ..axes import as_series
from ..base import Filter, refusal
from ..call import unwrapped
from .descent import descend
from .em import by_em, suited_to_em
from .learned import check_constant
from .likelihood import FittedCall, Likelihood
from .scales import from_the_data
from .scoring import Scores, by_scoring

_ITERATIONS = 1000
_EM_ITERATIONS = 200
_SECONDS_BEFORE_PROGRESS = 3.0


class FitReport(NamedTuple):
    """What `fit` found.

    Attributes:
        log_likelihood: The total, at the result; with `separately=True`, a tensor with one for each sequence.
        converged: Whether the result is a maximum, for every sequence. It may be a local one.
        iterations: How many were used.
        parameters: With `separately=True`, each sequence's noises and matrices, as keywords for a call of the layer.
    """

    log_likelihood: float | Tensor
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

    Every learnable tensor that the likelihood depends on is fitted, even one behind a lambda, but not an update rule's.
    For data with outliers, pass `degrees_of_freedom=4`, and for uneven steps, `time_steps=`. If it fails or is
    interrupted, the layer is left as it was.

    Args:
        layer: A filter, or a module that is called like one. Its likelihood must not be random.
        observations: As for the layer's call, like `controls` and the other keywords.
        method: `"lbfgs"`; or `"em"`, for a linear Gaussian model. Where EM stalls, L-BFGS finishes.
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
    observations = readings_to_fit(layer, observations)
    if isinstance(layer, Filter) and layer._takes_any_dtype and observations.dtype != torch.float64:
        keywords = options | {"method": method, "separately": separately, "iterations": iterations}
        return _on_the_host(layer, observations, controls, keywords)
    if separately and (observations.ndim != 3 or method == "em"):
        raise ValueError('separately=True needs observations of shape [batch, time, m], and method="lbfgs"')
    call = constant_call(layer, observations, controls, options)
    linear = suited_to_em(call) if method == "em" else None

    with tqdm(desc="fitting", unit=" runs", delay=_SECONDS_BEFORE_PROGRESS, leave=False) as progress:
        likelihood = Likelihood(call, separately, progress.update)
        with likelihood.undone(), warnings.catch_warnings():
            # What is amiss at a trial point says nothing of the result.
            warnings.simplefilter("ignore", RuntimeWarning)
            scores, count, converged = None if linear else Scores.if_suited(likelihood), 0, torch.tensor(False)
            losses = scores.losses if scores else None
            point = likelihood.read() if linear and iterations else from_the_data(likelihood, losses)
            if linear:
                point, count = by_em(linear, likelihood, point, iterations or _EM_ITERATIONS)
            elif scores:
                point, loss, converged, count = by_scoring(scores, point, limit)
            if not converged.all():
                (point, loss, _), converged, steps = descend(likelihood, point, limit - count)
                count += steps
            if not separately:
                likelihood.store(point)
    if not converged.all():
        which = f" for sequences {(~converged).nonzero()[:10, 0].tolist()}" if separately else ""
        warnings.warn(f"fit has not converged{which} in {count} iterations", RuntimeWarning, stacklevel=2)
    parameters = {name: x.detach() for name, x in likelihood.keywords(point).items()} if separately else {}
    _warn_of_the_start(call, parameters)
    return FitReport(-loss if separately else -float(loss), bool(converged.all()), count, parameters)


def readings_to_fit(layer: nn.Module, observations: Tensor) -> Tensor:
    observations = as_series("observations", observations, True).detach()
    if reason := refusal(layer, "likelihood"):
        raise NotImplementedError(f"{type(layer).__name__} has no likelihood to fit, because {reason}")
    if not observations.isfinite().any():
        raise ValueError("observations hold no reading to fit to")
    # Float32 is too rough a surface to find the top of.
    may_widen = isinstance(layer, Filter) and layer._takes_any_dtype
    return observations.double() if may_widen and widest_dtype(observations.device) == torch.float64 else observations


def _on_the_host(layer: Filter, observations: Tensor, controls: Tensor | None, keywords: dict[str, Any]) -> FitReport:
    constant_call(layer, observations, controls, keywords)
    moved: dict[int, Tensor] = {id(x): x.cpu() for x in layer.buffers()}
    moved |= {id(x): nn.Parameter(x.detach().cpu(), x.requires_grad) for x in layer.parameters()}
    copy, data = deepcopy(layer, moved), map_pytree(lambda x: x.detach().cpu(), (observations, controls, keywords))
    report = fit(copy, *data[:2], **data[2])
    layer.load_state_dict(copy.state_dict())
    return map_pytree(lambda x: x.to(layer._own_tensor) if x.ndim > 1 else x, report)


def constant_call(
    layer: nn.Module, observations: Tensor, controls: Tensor | None, options: dict[str, object]
) -> FittedCall:
    for name, value in {"controls": controls, **options}.items():
        check_constant(name, value, layer)
    controls = None if controls is None else as_series("controls", controls, True).detach()
    options = {name: x.detach() if isinstance(x, Tensor) else x for name, x in options.items()}
    if isinstance(layer, Filter):
        observations = layer._screened(observations, controls, options)
    return FittedCall(layer, observations, controls, options)


@torch.no_grad()
def _warn_of_the_start(call: FittedCall, parameters: dict[str, Tensor]) -> None:
    """A start that the first reading contradicts is paid for by inflating the noises."""
    start = unwrapped("initial", call.options.get("initial"))
    start = call.layer._moments("initial", start) if isinstance(call.layer, Filter) else None
    if start is None or call.observations.shape[-2] < 2 or start.covariance.isinf().any():
        return
    squares = call.tried(**parameters).innovation.square()
    usual = squares[..., 1:, :].mean(-2) + diagonal(start.covariance).amax()
    if (squares[..., 0, :] > 20 * usual).float().mean() >= 0.5 / squares.shape[-1]:
        warnings.warn(
            "the first readings are far from the initial belief, which inflates the fitted noises; "
            "if the start is not known, give it an infinite variance",
            RuntimeWarning,
            stacklevel=3,
        )
