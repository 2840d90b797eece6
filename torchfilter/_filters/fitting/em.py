"""Expectation maximisation for linear Gaussian models.

By Fisher's identity, the likelihood's gradient is that of EM's own objective. So the update needs no lagged smoother,
and holds with gaps, lengths and singular noises.
"""

from typing import Any

import torch
from torch import Tensor, nn

from ..._engine.factors import semidefinite_root
from ..._engine.products import diagonal, identity, symmetric_part
from ..._maths.covariance import Covariance
from ..._maths.linalg import is_finite, pseudo_solve
from ..._maths.rules.updates import GaussianUpdate
from ..._maths.scoring import within
from ..linear import KalmanFilter
from ..results import Gaussian

# Each noise, and the coefficients of the regression whose error it is.
_REGRESSIONS = {
    "process_noise": ("transition", "control", "transition_offset"),
    "observation_noise": ("observation", "observation_offset"),
}


def check_suits_em(layer: nn.Module, options: dict[str, Any]) -> None:
    if (
        not isinstance(layer, KalmanFilter)
        or type(layer.update) is not GaussianUpdate
        or layer.control_noise is not None
    ):
        raise ValueError('method="em" needs a KalmanFilter with GaussianUpdate and no control_noise')
    if unsuited := options.keys() - {"lengths"}:
        raise ValueError(f'method="em" fits the filter\'s own model, and takes no keyword {unsuited.pop()!r}')
    if _is_learned(layer.transition) and layer._starts_unknown:
        raise ValueError(
            'method="em" cannot learn a transition from an unknown start; give a finite initial covariance'
        )
    for name in _REGRESSIONS:
        noise = getattr(layer, name)
        correlated = noise.base.ndim == 2 and not torch.equal(noise.base, torch.diag(diagonal(noise.base)))
        unsuited_structure = type(noise) is not Covariance or (noise.structure == "diagonal" and correlated)
        if _is_learned(noise.log_factor) and noise.structure != "scalar" and unsuited_structure:
            raise ValueError(f'method="em" has no closed form for the structure of this {name}')


def _is_learned(tensor: Any) -> bool:
    return tensor is not None and tensor.requires_grad


def em_iteration(layer: Any, observations: Tensor, controls: Tensor | None, lengths: Any) -> float:
    """Update the layer, and return the log-likelihood from before. `observations` has a batch axis."""
    batch, size = len(observations), layer._state_size
    current = {name: getattr(layer, name) for names in _REGRESSIONS.values() for name in names}
    current |= {name: getattr(layer, name)() for name in _REGRESSIONS}
    used = {
        name: x[None, None]
        for name, x in current.items()
        if x is not None and (name != "control" or controls is not None)
    }
    used |= {
        "mean": layer.initial_mean.expand(batch, size),
        "covariance": layer.initial_covariance.expand(batch, size, size),
    }
    used = {name: x.detach().to(observations.dtype).requires_grad_() for name, x in used.items()}
    start = Gaussian(used["mean"], used["covariance"])
    with torch.enable_grad():
        model = {name: x for name, x in used.items() if name not in start._fields}
        result = layer.smooth(observations, controls, initial=start, lengths=lengths, **model)
        total = result.log_likelihood.sum()
        slopes = dict(zip(used, torch.autograd.grad(total, list(used.values()), materialize_grads=True)))

    with torch.no_grad():
        shift = (start.covariance @ slopes["mean"][..., None])[..., 0]
        spread = start.covariance + 2 * start.covariance @ symmetric_part(slopes["covariance"]) @ start.covariance
        first = Gaussian(start.mean + shift, spread - shift[..., None] * shift[:, None])
        earlier = Gaussian(*(torch.cat([a[:, None], b[:, :-1]], 1) for a, b in zip(first, result)))
        steps = within(lengths, observations)[..., 0].expand(observations.shape[:2])
        counted = steps, steps & is_finite(observations).any(-1)
        for (name, coefficients), states, mask in zip(_REGRESSIONS.items(), (earlier, result), counted):
            noise, count = used[name][0, 0], mask.sum().clamp(min=1)
            target = noise + 2 * noise @ symmetric_part(slopes[name][0, 0]) @ noise / count
            if learned := [each for each in coefficients if each in used and _is_learned(getattr(layer, each))]:
                moments = _moments(learned, states, controls, mask)
                change = noise @ torch.cat([slopes[each].reshape(len(noise), -1) for each in learned], -1)
                change = change @ torch.linalg.pinv(moments, hermitian=True)
                target = target - change @ moments @ change.T / count
                for each, part in zip(
                    learned, change.split([used[each].numel() // len(noise) for each in learned], -1)
                ):
                    getattr(layer, each).add_(part.reshape(getattr(layer, each).shape))
            _assign(getattr(layer, name), symmetric_part(target))
        if _is_learned(layer.initial_mean):
            layer.initial_mean.copy_(first.mean.mean(0) if layer.initial_mean.ndim == 1 else first.mean)
        if _is_learned(layer.initial_covariance):
            offset = first.mean - layer.initial_mean
            scatter = symmetric_part(first.covariance + offset[..., None] * offset[:, None])
            layer.initial_covariance.copy_(scatter.mean(0) if layer.initial_covariance.ndim == 2 else scatter)
    return float(total.detach())


def _moments(learned: list[str], states: Any, controls: Any, mask: Tensor) -> Tensor:
    """The expected second moments of what the learned coefficients multiply, summed over the steps that count."""
    mean = states.mean
    regressors = [
        torch.ones_like(mean[..., :1]) if name.endswith("offset") else controls if name == "control" else mean
        for name in learned
    ]
    rows = torch.cat([x.expand(*mask.shape, -1).to(mean)[mask] for x in regressors], -1)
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
        noise.log_factor.zero_()
        noise.mixing.zero_()
        base = noise(len(target), target.dtype)
        root, spread = semidefinite_root(base), diagonal(base).sqrt()
        transform = (
            identity(len(base), base) + pseudo_solve(root, (semidefinite_root(target) - root).T, transposed=True).T
        )
        scales = diagonal(transform).clamp(min=1e-6)
        noise.log_factor.copy_(2 * scales.log())
        noise.mixing.copy_(
            torch.where(spread[:, None] > 0, transform * spread / (scales * spread)[:, None], 0.0).tril(-1)
        )
