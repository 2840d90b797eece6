"""Finding the order of magnitude of each noise. Where a variance is far too small, the gradient says nothing."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._engine.devices import widened
from ..._engine.products import diagonal
from .likelihood import Likelihood

# The process noise that is tried beside a reading's own, in powers of ten.
_PROCESS_SHARES = (-8, -6, -4, -2, -1, 0, 2, 4)
# The farthest that a mode's noise starts from the others' mean.
_MODES_APART = math.log(100)
# A gain of log-likelihood that is worth leaving the layer's own values for.
_WORTHWHILE = 1e-3


def _variances_of_changes(observations: Tensor, lengths: Tensor | None, separately: bool) -> Tensor:
    """`[problems, m]`: half the mean squared change between neighbouring readings, or else their variance."""
    readings = widened(observations).reshape(-1, *observations.shape[-2:])
    steps = torch.arange(readings.shape[1], device=readings.device)
    if lengths is not None:
        readings = readings.masked_fill((steps >= lengths[:, None].to(steps.device))[..., None], math.nan)
    readings, axes = readings.masked_fill(readings.isinf(), math.nan), (1,) if separately else (0, 1)
    changes = readings.diff(dim=1).square().nanmean(axes, True) / 2
    spread = (readings - readings.nanmean(axes, True)).square().nanmean(axes, True)
    return torch.where(changes > 0, changes, torch.where(spread > 0, spread, 1.0))[:, 0]


@torch.no_grad()
def from_the_data(likelihood: Likelihood, losses: Callable[[Tensor], Tensor] | None = None) -> Tensor:
    """The best of the layer's own values and of some that the readings' scale suggests. `losses` tries all at once."""
    start, call = likelihood.read(), likelihood.call
    variances = _variances_of_changes(call.observations, call.lengths, likelihood.separately)
    matched, motions = start.clone(), torch.zeros_like(start)
    shifts: dict[tuple[bool, int], dict[str, Tensor]] = {}
    for name, noise in likelihood.noises.items():
        given, factors = widened(diagonal(noise())), f"{name}.log_factor"
        if factors not in likelihood.axes or name.endswith("control_noise") or not given.any():
            continue
        if given.shape == variances.shape[1:] == noise.log_factor.shape:
            shift = torch.where(given > 0, (variances / given).log(), 0.0)
        else:
            shift = variances.log().mean(-1, keepdim=True) - given[given > 0].log().mean()
        is_sensor = name.endswith("observation_noise")
        shifts.setdefault((is_sensor, shift.shape[-1]), {})[factors] = shift
        motions[:, likelihood.places(factors)] = 0.0 if is_sensor else math.log(10)
    # Noises of one kind move together, so that the modes of an IMM stay unlike.
    for kind in shifts.values():
        common = torch.stack(list(kind.values())).mean(0)
        for factors, shift in kind.items():
            matched[:, likelihood.places(factors)] += common.clamp(shift - _MODES_APART, shift + _MODES_APART)
    points = [start, *(matched + share * motions for share in (_PROCESS_SHARES if motions.any() else (0,)))]
    (point, loss), *others = zip(points, losses(torch.stack(points)) if losses else map(likelihood.loss, points))
    for other, other_loss in others:
        better = other_loss < loss - _WORTHWHILE
        point, loss = torch.where(better[:, None], other, point), torch.where(better, other_loss, loss)
    return point
