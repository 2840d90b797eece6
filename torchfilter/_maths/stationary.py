"""The belief that a stable transition leaves as it is, and coefficients that cannot make it unstable."""

import math

import torch
from torch import Tensor

from .._engine.products import matvec, symmetric_part
from .._engine.tracing import can_inspect
from .linalg import sandwich

# A partial correlation stays this far from 1, as an argument of tanh, which even float32 can tell from 1.
LARGEST_ATANH = 6.0


def stationary(transition: Tensor, noise: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
    """`Σ Fᵏ c` and `Σ Fᵏ Q Fᵏᵀ`, with twice as many terms at each turn. They are NaN if `F` is not stable."""
    epsilon, power, mean, covariance = torch.finfo(transition.dtype).eps, transition, drift, noise
    # Over more steps than these, rounding alone could make a unit root decay.
    for turn in range(round(-math.log2(epsilon)) - (12 if transition.dtype == torch.float64 else 0)):
        mean, covariance = mean + matvec(power, mean), sandwich(power, covariance, covariance)
        power = power @ power
        if turn and can_inspect(power) and power.detach().abs().max() < epsilon:
            break
    is_stable = power.detach().abs().amax((-2, -1))[..., None] < epsilon**0.5
    return torch.where(is_stable, mean, math.nan), torch.where(
        is_stable[..., None], symmetric_part(covariance), math.nan
    )


def stable_coefficients(atanh: Tensor) -> Tensor:
    """Those of the autoregression whose partial correlations are the tanh of these, by Levinson's recursion."""
    correlations = atanh.clamp(-LARGEST_ATANH, LARGEST_ATANH).tanh()
    coefficients = correlations[:1]
    for last in correlations[1:].unbind():
        coefficients = torch.cat([coefficients - last * coefficients.flip(0), last[None]])
    return coefficients


def atanh_of_correlations(coefficients: Tensor) -> Tensor:
    """The inverse of `stable_coefficients`. It is not finite for an autoregression that is not stable."""
    correlations = coefficients.clone()
    for order in range(len(coefficients) - 1, 0, -1):
        last, rest = correlations[order], correlations[:order]
        correlations[:order] = (rest + last * rest.flip(0)) / (1 - last.square())
    return correlations.atanh()
