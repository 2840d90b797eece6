"""Finding the order of magnitude of each noise. Where a variance is far too small, the gradient says nothing."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ..._engine.products import diagonal
from .likelihood import Likelihood

# The process noise that is tried beside a reading's own, in powers of ten.
_PROCESS_SHARES = (-8, -6, -4, -2, -1, 0, 2, 4)
_MOST_VARIANCES_TO_PROBE = 24
# A gain of log-likelihood that is worth another descent.
_WORTHWHILE = 1e-3


def _best(likelihood: Likelihood, point: Tensor, loss: Tensor, others: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    for other in others:
        other_loss = likelihood.loss(other)
        better = other_loss < loss - _WORTHWHILE
        point, loss = torch.where(better[:, None], other, point), torch.where(better, other_loss, loss)
    return point, loss


def _variances_of_changes(observations: Tensor, lengths: Tensor | None, separately: bool) -> Tensor:
    """`[problems, m]`: half the mean squared change between neighbouring readings, or else their variance."""
    readings = observations.double().reshape(-1, *observations.shape[-2:])
    steps = torch.arange(readings.shape[1], device=readings.device)
    if lengths is not None:
        readings = readings.masked_fill(
            (steps >= torch.as_tensor(lengths).to(steps).reshape(-1, 1))[..., None], math.nan
        )
    readings, axes = readings.masked_fill(readings.isinf(), math.nan), (1,) if separately else (0, 1)
    changes = readings.diff(dim=1).square().nanmean(axes, True) / 2
    spread = (readings - readings.nanmean(axes, True)).square().nanmean(axes, True)
    return torch.where(changes > 0, changes, torch.where(spread > 0, spread, 1.0))[:, 0]


@torch.no_grad()
def from_the_data(likelihood: Likelihood) -> Tensor:
    """The best of the layer's own values and of some that the readings' scale suggests."""
    start = likelihood.start()
    variances = _variances_of_changes(likelihood.data[0], likelihood.options.get("lengths"), likelihood.separately)
    typical = variances.log().mean(-1, keepdim=True)
    sensors, motions = start.clone(), torch.zeros_like(start)
    for name, noise in likelihood.noises.items():
        if f"{name}.log_factor" not in likelihood.learned or name.endswith("control_noise"):
            continue
        given, places = diagonal(noise()).double(), likelihood.places(f"{name}.log_factor")
        if name.endswith("observation_noise") and given.shape == variances.shape[1:] == noise.log_factor.shape:
            sensors[:, places] += torch.where(given > 0, (variances / given).log(), 0.0)
        elif given.any():
            sensors[:, places] += typical - given[given > 0].log().mean()
            motions[:, places] = math.log(10) * (not name.endswith("observation_noise"))
    candidates = (sensors + share * motions for share in (_PROCESS_SHARES if motions.any() else (0,)))
    return _best(likelihood, start, likelihood.loss(start), candidates)[0]


@torch.no_grad()
def off_a_plateau(likelihood: Likelihood, point: Tensor, loss: Tensor) -> Tensor | None:
    """A better point at which one variance is far larger, if there is one."""
    names = [f"{name}.log_factor" for name in likelihood.noises if f"{name}.log_factor" in likelihood.learned]
    axes = [axis for name in names for axis in range(point.shape[-1])[likelihood.places(name)]]
    best, least = point, loss
    for axis in axes[:_MOST_VARIANCES_TO_PROBE]:
        step = torch.zeros_like(point[0])
        step[axis] = math.log(30)
        for times in range(1, 9):
            probed = likelihood.loss(point + times * step)
            better = probed < least - _WORTHWHILE
            best, least = torch.where(better[:, None], point + times * step, best), torch.where(better, probed, least)
            # Once the loss has risen, the plateau has ended.
            if (probed > loss + _WORTHWHILE).all():
                break
    return None if best is point or torch.equal(best, point) else best
