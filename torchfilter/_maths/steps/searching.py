"""Looking at the observation function beyond the prediction: how far a step may go, and how likely a reading was."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._engine.products import diagonal, dot, matmul
from ..forms.factored import only_if
from ..linalg import is_finite
from ..rules.measurement import Posterior

# A step is shortened by bisection among the powers of 2 down to 2⁻³², a quarter of an octave apart.
_OCTAVES = (16, 8, 4, 2, 1, 0.5, 0.25)
# Gauss-Hermite's three points are the centre, and so many standard deviations to either side, with these weights.
_SIDE, _CENTRE_WEIGHT, _SIDE_WEIGHT = math.sqrt(3), 2 / 3, 1 / 6


def safe_share(change: Callable[[Tensor], Tensor], intended: Tensor) -> Tensor:
    """`[batch, 1]`: how much of a step moves the expected reading by at most about twice what the whole was meant to.

    `change(share)` is the true move and `intended` the linearised one, in standard deviations of the noise. Without
    this, one large count would send a log-rate to where its exponential overflows.
    """
    limit = 4 * dot(intended, intended) + 1

    def reach(share: Tensor) -> Tensor:
        moved = change(share)
        return dot(moved, moved)

    def shortened() -> Tensor:
        high, is_defined = whole, is_finite(farthest)
        for octaves in _OCTAVES:
            trial = high * 2.0**-octaves
            is_short = (reached := reach(trial)) <= limit
            high = torch.where(is_short, high, trial)
            is_defined = (is_short & is_defined) | (~is_short & is_finite(reached))
        low = high * 2.0 ** -_OCTAVES[-1]
        # Between fixed points the share is continuous, and has an exact gradient.
        high = torch.where(is_defined, high, low)
        near, far = reach(low), reach(high)
        between = (limit - near) / torch.where(far > near, far - near, 1.0)
        return low + (high - low) * between.clamp(0, 1)

    whole = torch.ones_like(limit)
    farthest = reach(whole)
    return only_if(~(farthest <= limit), shortened, whole)


def log_marginal(log_density: Callable[[Tensor], Tensor], root: Tensor, posterior: Posterior) -> Tensor:
    """`log ∫ p(y | x) N(x; x⁻, L Lᵀ) dx`, by Gauss-Hermite's rule along each axis of the posterior.

    `log_density` takes offsets from the prediction as rows, `[batch, points, n]`. It is exact for a linear Gaussian.
    """
    centre, sides = posterior.shift.unsqueeze(-2), _SIDE * posterior.factor.mT
    whitened = torch.cat([centre, centre + sides, centre - sides], -2)
    offsets = matmul(whitened, root.mT)
    # A point outside the distribution's domain counts for nothing, and must not reach a gradient.
    is_inside = is_finite(log_density(offsets))
    joint = log_density(torch.where(is_inside.unsqueeze(-1), offsets, offsets[:, :1])) - 0.5 * whitened.square().sum(-1)
    middle = joint[:, :1]
    ratios = torch.where(is_inside[:, 1:], joint[:, 1:] - middle + _SIDE**2 / 2 + math.log(_SIDE_WEIGHT), -math.inf)
    forward, backward = ratios.chunk(2, -1)
    gains = torch.stack([forward, backward, torch.full_like(forward, math.log(_CENTRE_WEIGHT))], -1).logsumexp(-1)
    # Large gains show a centre that is off the peak, and then every axis would claim the same one.
    gain = gains.sum(-1).minimum(gains.amax(-1) + 1)
    return middle[:, 0] + gain + diagonal(posterior.factor).abs().log().sum(-1)
