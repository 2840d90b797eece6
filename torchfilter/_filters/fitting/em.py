"""Expectation maximisation for linear Gaussian models.

By Fisher's identity, the likelihood's gradient is that of EM's own objective. So the update needs no lagged smoother,
and holds with gaps, lengths and singular noises.
"""

import math

import torch
from torch import Tensor

from ..._engine.factors import semidefinite_root
from ..._engine.products import diagonal, symmetric_part
from ..._maths.covariance import Covariance
from ..._maths.linalg import is_finite, pseudo_solve, zero_unless
from ..._maths.rules.updates import GaussianUpdate
from ..._maths.scoring import within
from ..._maths.stencils import Stencil, matrix_of
from ..beliefs import Gaussian
from ..linear import KalmanFilter
from .likelihood import TOLERANCE, FittedCall, Likelihood
from .parameters import Correlations, in_own_units, normalised

# Each noise, and the coefficients of the regression whose error it is.
_REGRESSIONS = {
    "process_noise": ("transition", "control", "transition_offset"),
    "observation_noise": ("observation", "observation_offset"),
}


def suited_to_em(call: FittedCall) -> KalmanFilter:
    """The layer, or else an error that says why EM cannot fit it."""
    layer = call.layer
    if (
        not isinstance(layer, KalmanFilter)
        or type(layer.update) is not GaussianUpdate
        or layer.control_noise is not None
    ):
        raise ValueError('method="em" needs a KalmanFilter with GaussianUpdate and no control_noise')
    if layer._stationary or any(isinstance(part, Stencil) for part in layer.children()):
        raise ValueError(
            'method="em" has no closed form for a Structural, a PartlyFixed or a stationary start; use method="lbfgs"'
        )
    if unsuited := [name for name, value in call.options.items() if name != "lengths" and value is not None]:
        raise ValueError(
            f'method="em" fits the filter\'s own model, and takes no keyword {unsuited[0]!r}; use method="lbfgs"'
        )
    if _is_learned(matrix_of(layer.transition)) and layer._starts_unknown:
        raise ValueError(
            'method="em" cannot learn a transition from an unknown start; give a finite initial covariance'
        )
    for name in _REGRESSIONS:
        noise = getattr(layer, name)
        correlated = noise.base.ndim == 2 and not torch.equal(noise.base, torch.diag(diagonal(noise.base)))
        unsuited_structure = type(noise) is not Covariance or (noise.structure == "diagonal" and correlated)
        if _is_learned(noise.log_factor) and noise.structure != "scalar" and unsuited_structure:
            raise ValueError(f'method="em" has no closed form for the structure of this {name}')
    return layer


def _is_learned(tensor: Tensor | None) -> bool:
    return tensor is not None and tensor.requires_grad


def by_em(layer: KalmanFilter, likelihood: Likelihood, point: Tensor, limit: int) -> tuple[Tensor, int]:
    """Where EM stalls, and after how many iterations. That may be no maximum: it never moves what has no noise."""
    observations, controls, lengths = likelihood.call.observations, likelihood.call.controls, likelihood.call.lengths
    if controls is not None:
        controls = controls.expand(*observations.shape[:-1], -1).reshape(-1, observations.shape[-2], controls.shape[-1])
    observations = observations.reshape(-1, *observations.shape[-2:])
    last, last_point = -math.inf, point
    for count in range(limit):
        likelihood.tick()
        likelihood.store(point)
        current = _iteration(layer, observations, controls, lengths)
        if not current > last + TOLERANCE / 10 or not likelihood.allows(point):
            return last_point, count
        last, last_point, point = current, point, likelihood.read()
    return point if likelihood.allows(point) else last_point, limit


def _iteration(layer: KalmanFilter, observations: Tensor, controls: Tensor | None, lengths: Tensor | None) -> float:
    """Update the layer, and return the log-likelihood from before. `observations` has a batch axis."""
    batch, size = len(observations), layer.transition.shape[0]
    own_mean, own_covariance = layer.initial_mean, layer.initial_covariance
    assert own_mean is not None and own_covariance is not None
    current = {name: getattr(layer, name) for names in _REGRESSIONS.values() for name in names}
    current |= {name: getattr(layer, name)() for name in _REGRESSIONS}
    used = {
        name: x[None, None]
        for name, x in current.items()
        if x is not None and (name != "control" or controls is not None)
    }
    used |= {
        "mean": own_mean.expand(batch, size),
        "covariance": own_covariance.expand(batch, size, size),
    }
    used = {name: x.detach().to(observations.dtype).requires_grad_() for name, x in used.items()}
    start = Gaussian(used["mean"], used["covariance"])
    with torch.enable_grad():
        model = {name: x for name, x in used.items() if name not in start._fields}
        result = layer.smooth(
            observations, controls, initial=start, lengths=lengths, check=not observations.is_cpu, **model
        )
        total = result.log_likelihood.sum()
        slopes = dict(zip(used, torch.autograd.grad(total, list(used.values()), materialize_grads=True)))

    with torch.no_grad():
        # What is unknown at the start stays so, and its mean counts for nothing.
        known = is_finite(diagonal(start.covariance))
        prior, slope = (zero_unless(x, known) for x in (start.covariance, symmetric_part(slopes["covariance"])))
        shift, spread = (prior @ slopes["mean"][..., None])[..., 0], prior + 2 * prior @ slope @ prior
        first = Gaussian(start.mean + shift, spread - shift[..., None] * shift[:, None])
        assert result.covariance is not None
        smoothed = Gaussian(result.mean, result.covariance)
        earlier = Gaussian(*(torch.cat([a[:, None], b[:, :-1]], 1) for a, b in zip(first, smoothed)))
        steps = within(lengths, observations)[..., 0].expand(observations.shape[:2])
        counted = steps, steps & is_finite(observations).any(-1)
        for (name, coefficients), states, mask in zip(_REGRESSIONS.items(), (earlier, smoothed), counted):
            noise, count = used[name][0, 0], mask.sum().clamp(min=1)
            target = noise + 2 * noise @ symmetric_part(slopes[name][0, 0]) @ noise / count
            if learned := [each for each in coefficients if each in used and _is_learned(getattr(layer, each))]:
                moments = _moments(learned, states, controls, mask)
                change = noise @ torch.cat([slopes[each].reshape(len(noise), -1) for each in learned], -1)
                change = change @ _pseudo_inverse(moments)
                target = target - change @ moments @ change.T / count
                for each, part in zip(
                    learned, change.split([used[each].numel() // len(noise) for each in learned], -1)
                ):
                    getattr(layer, each).add_(part.reshape(getattr(layer, each).shape))
            _assign(getattr(layer, name), symmetric_part(target))
        if _is_learned(own_mean):
            own_mean.copy_(first.mean.mean(0) if own_mean.ndim == 1 else first.mean)
        if _is_learned(own_covariance):
            offset = first.mean - own_mean
            scatter = symmetric_part(first.covariance + offset[..., None] * offset[:, None])
            scatter = zero_unless(scatter, known, start.covariance)
            own_covariance.copy_(scatter.mean(0) if own_covariance.ndim == 2 else scatter)
    return float(total.detach())


def _pseudo_inverse(moments: Tensor) -> Tensor:
    """Its rank is judged free of the regressors' units."""
    squares = diagonal(moments)
    return normalised(torch.linalg.pinv(normalised(moments, squares).nan_to_num(), hermitian=True), squares)


def _moments(learned: list[str], states: Gaussian, controls: Tensor | None, mask: Tensor) -> Tensor:
    """The expected second moments of what the learned coefficients multiply, summed over the steps that count."""
    mean = states.mean
    regressors = {"transition": mean, "observation": mean} | ({} if controls is None else {"control": controls})
    ones = torch.ones_like(mean[..., :1])
    rows = torch.cat([regressors.get(name, ones).expand(*mask.shape, -1).to(mean)[mask] for name in learned], -1)
    moments = rows.T @ rows
    if learned[0] in ("transition", "observation"):
        moments[: mean.shape[-1], : mean.shape[-1]] += states.covariance[mask].sum(0)
    return moments


def _assign(noise: Covariance, target: Tensor) -> None:
    """Give a noise the most likely matrix of its structure."""
    if not _is_learned(noise.log_factor):
        return
    now = noise(len(target), target.dtype)
    if noise.structure == "diagonal":
        noise.log_factor += torch.where(
            diagonal(now) > 0, (diagonal(target) / diagonal(now)).clamp(min=1e-12).log(), 0.0
        )
    elif noise.structure == "scalar" and now.any():
        root = semidefinite_root(now)
        ratio = pseudo_solve(root, pseudo_solve(root, target).T).trace() / diagonal(root).count_nonzero()
        noise.log_factor += ratio.clamp(min=1e-12).log()
    elif noise.structure == "full":
        correlations = Correlations(noise)
        log_factor, part = correlations.parts(in_own_units(noise, target)[None])
        noise.log_factor.copy_(log_factor[0])
        correlations.store(part)
