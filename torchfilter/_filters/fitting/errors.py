"""`torchfilter.standard_errors`."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._checks import check_choice
from ..._engine.devices import widened
from ..._engine.products import outer, symmetric_part
from ..base import Filter
from .descent import curvature_at
from .fit import constant_call, readings_to_fit
from .likelihood import Likelihood

# Along a logarithm, less curvature than this is a standard error of over e¹⁰: the parameter has gone to its bound.
_AT_A_BOUND = 0.01
# A gain of log-likelihood that shows the layer not to be fitted.
_UNFITTED = 0.05


class _Slopes(NamedTuple):
    """Along one axis: of the loss's gradient, of each reading's log-likelihood, and of the numbers to report."""

    gradient: Tensor
    scores: Tensor
    numbers: Tensor


def standard_errors(
    layer: nn.Module, observations: Tensor, controls: Tensor | None = None, *, method: str = "hessian", **options: Any
) -> dict[str, Tensor]:
    """Those of a layer that `fit` has fitted to these observations. The layer is left as it is.

    They are by name, in the units and the shape in which each parameter was given: a noise's are those of its
    variances, and a fixed entry has 0. A parameter that the readings do not determine, such as a variance that has gone
    to 0, has NaN, with a warning; the others are then those with it held where it is.

    Args:
        layer: As for `fit`, like the observations, the controls and the keywords of a call.
        method: `"hessian"`, from the log-likelihood's curvature; `"opg"`, from the outer product of the steps'
            gradients, which is statsmodels' default; or `"sandwich"`, from both, for noise that is not Gaussian.

    Example:
        ```python
        import torchfilter as tf

        readings = tf.Structural(tf.ARMA(1, 0, ar=[0.8]), observation_noise=0).simulate(steps=1000).observations
        layer = tf.Structural(tf.ARMA(1, 0), observation_noise=0)
        tf.fit(layer, readings)
        errors = tf.standard_errors(layer, readings)
        assert errors.keys() == {"arma.ar", "arma.variance"} and errors["arma.ar"] < 0.03
        ```
    """
    check_choice("method", method, ("hessian", "opg", "sandwich"))
    likelihood = Likelihood(constant_call(layer, readings_to_fit(layer, observations), controls, options), False, int)
    with torch.no_grad(), likelihood.undone(always=True), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        numbers, trial = _numbers(likelihood), likelihood.trial(likelihood.read())
        curvature = curvature_at(likelihood, trial)
        bends = curvature.along_axes[0]
        is_free = bends > _AT_A_BOUND * likelihood.unit_free
        units = torch.where(is_free, bends.rsqrt(), 1.0)
        lengths = math.sqrt(likelihood.tolerance) * torch.where(likelihood.unit_free, units.clamp(max=1), units)
        slopes = [_slopes(likelihood, trial.point, step, method) for step in torch.diag(lengths)]
    hessian, scores, jacobian = (torch.stack(each) * units[:, None] for each in zip(*slopes))
    hessian, products = symmetric_part(hessian * units), scores @ scores.T
    is_free &= hessian.isfinite().any(-1)
    information = torch.where(outer(is_free, is_free), products if method == "opg" else hessian, 0.0)
    values, vectors = torch.linalg.eigh(information)
    is_flat, loadings = values < likelihood.tolerance, vectors.T @ jacobian
    weighted = vectors @ (torch.where(is_flat, 0.0, 1 / values)[:, None] * loadings)
    middle = products.nan_to_num() if method == "sandwich" else information
    errors = (weighted * (middle @ weighted)).sum(0)
    is_lost = loadings[is_flat].square().sum(0) > 1e-6 * loadings.square().sum(0)
    errors = torch.where(is_lost, math.nan, errors.sqrt()).split([x.numel() for x in numbers.values()])
    moves = jacobian.any(0).split([x.numel() for x in numbers.values()])
    found = {
        name: x.view(like.shape).to(like)
        for (name, like), x, moved in zip(numbers.items(), errors, moves)
        if moved.any()
    }
    if curvature.promised > 2 * _UNFITTED:
        message = "the layer is not at a maximum of the likelihood, so these are no standard errors; fit it first"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    elif lost := [name for name, x in found.items() if x.isnan().any()]:
        message = (
            f"the standard error is NaN in {', '.join(lost)}: that lies at its bound, or the readings do not fix it"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return found


def _slopes(likelihood: Likelihood, point: Tensor, step: Tensor, method: str) -> _Slopes:
    """By central differences."""
    ends, sides = [likelihood.rounded(point + sign * step) for sign in (1, -1)], []
    for end in ends:
        trial = likelihood.trial(end)
        scores = end.new_zeros(0) if method == "hessian" else widened(likelihood.call.tried().log_likelihood).flatten()
        numbers = torch.cat([widened(x).flatten() for x in _numbers(likelihood).values()])
        sides.append(
            (torch.where(trial.loss.isfinite(), trial.gradient[0], math.nan), scores, numbers.nan_to_num(0, 0, 0))
        )
    length = (ends[0] - ends[1])[0, step.argmax()]
    return _Slopes(*((high - low) / length for high, low in zip(*sides)))


def _numbers(likelihood: Likelihood) -> dict[str, Tensor]:
    """What the layer holds now, as the user gave it."""
    numbers, told = dict[str, Tensor](), set[Tensor]()
    for path, part in likelihood.call.layer.named_modules():
        own = set(part.parameters(recurse=not isinstance(part, Filter)))
        if hasattr(part, "_as_given") and own - told:
            numbers |= {".".join(filter(None, (path, name))): x for name, x in part._as_given().items()}
            told |= own
    numbers |= {name: axes.parameter for name, axes in likelihood.axes.items() if axes.parameter not in told}
    return {name: x.detach().clone() for name, x in numbers.items()}
