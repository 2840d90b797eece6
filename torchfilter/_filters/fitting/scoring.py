"""The method of scoring, for a large linear model of which only a few variances are learned.

A run for each variance gives every step's gradient, and their outer product stands for the Hessian. That needs a third
of the iterations of L-BFGS and no backward pass, and the runs of one series share a kernel's lanes.
"""

import math
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.products import diagonal, dot, identity, matvec, outer
from ..._maths.linalg import restrict
from ..._maths.rules.updates import GaussianUpdate
from ..axes import as_series
from ..linear import KalmanFilter
from .likelihood import FittedCall, Likelihood
from .parameters import Variances

_MOST_VARIANCES, _MOST_ITERATIONS = 8, 100
# A difference is taken over this share of a standard error.
_DIFFERENCE = 1e-3
# Twice the gain that a step promises, beyond which the end is far off.
_FAR = 4.0
# The limits of a step: the share of a variance that is left; far off, the fall of its logarithm; and its growth.
_MOST_FALL, _MOST_LOG_FALL, _MOST_RISE = 1e-3, 2.5, 100.0
_PROBED_ERRORS = (4, 30, 300, 10_000)


class Scores:
    """Each step's log-likelihood at several points, `[points, problems, size]`, none of which is stored."""

    def __init__(self, likelihood: Likelihood, origin: Tensor, axes: Tensor, noises: dict[str, Tensor]) -> None:
        """`noises` are those at the origin, and then with each of the `axes` raised in turn."""
        self.likelihood, self.origin, self.axes = likelihood, origin, axes
        self.variances = {name: diagonal(x[0, 0]).double() for name, x in noises.items()}
        self.owners = {name: (diagonal(x[1:, 0]) != diagonal(x[0, 0])).double() for name, x in noises.items()}

    @classmethod
    def if_suited(cls, likelihood: Likelihood) -> "Scores | None":
        layer, readings, live = likelihood.call.layer, likelihood.call.observations, ~likelihood.is_inert
        is_large = isinstance(layer, KalmanFilter) and (layer._state_size or 0) >= layer._least_plain_states
        if not (
            is_large and type(layer.update) is GaussianUpdate and readings.is_cpu and live.sum() <= _MOST_VARIANCES
        ):
            return None
        if not all(isinstance(axes, Variances) for axes in likelihood.axes.values()) or likelihood.why_not_keywords():
            return None
        origin, axes = likelihood.read()[:1], torch.diag(live.double())[live]
        noises = likelihood.keywords(torch.cat([origin, origin + axes]))
        is_plain = all(x.shape[1] == 1 and x.count_nonzero() == diagonal(x).count_nonzero() for x in noises.values())
        is_given = any(likelihood.call.options.get(name) is not None for name in noises)
        return cls(likelihood, origin, axes, noises) if is_plain and not is_given else None

    def terms(self, points: Tensor, is_wanted: Tensor | None = None) -> Tensor:
        """`[points, problems, steps]`. Those of a problem that is not wanted may be 0."""
        call = self.likelihood.call
        has_only_readings = all(x is None or isinstance(x, Real) for x in (call.controls, *call.options.values()))
        if is_wanted is None or not has_only_readings or is_wanted.all():
            return self._terms(call, points)
        some = self._terms(call._replace(observations=call.observations[is_wanted]), points[:, is_wanted])
        return some.new_zeros(*points.shape[:2], some.shape[-1]).index_copy(1, is_wanted.nonzero()[:, 0], some)

    def _terms(self, call: FittedCall, points: Tensor) -> Tensor:
        shifts = (points - self.origin) @ self.axes.T
        noises = {name: torch.diag_embed(x * (shifts @ self.owners[name]).exp()) for name, x in self.variances.items()}
        self.likelihood.tick()
        if call.observations.ndim == 2 and all(call.options.get(x) is None for x in ("lengths", "initial")):
            given = call.controls, call.options.get("context")
            controls, context = (None if x is None else as_series("context", x, True)[None] for x in given)
            stacked = call._replace(observations=call.observations.expand(len(points), -1, -1), controls=controls)
            return stacked.tried(**noises, context=context).log_likelihood[:, None]
        runs = [call.tried(**{name: x[k, :, None] for name, x in noises.items()}) for k in range(len(points))]
        return torch.stack([run.log_likelihood.reshape(points.shape[1], -1) for run in runs])

    def losses(self, points: Tensor) -> Tensor:
        return self.likelihood.as_loss(self.terms(points).sum(-1), points)


class _Measured(NamedTuple):
    """At points, `[problems, size]`. Each variance is in units of its own value there."""

    point: Tensor
    loss: Tensor
    gradient: Tensor
    # The outer product of the steps' gradients; and what the steps so far have shown that it lacks of the Hessian.
    products: Tensor
    lack: Tensor


@torch.no_grad()
def by_scoring(scores: Scores, point: Tensor, limit: int) -> tuple[Tensor, Tensor, Tensor, int]:
    """The best points, their losses, which of them are minima, and the steps used.

    Far off, a variance falls along its logarithm. Near the end it falls in a line, and so can reach 0 in a few steps.
    """
    axes, tolerance, limit = scores.axes, scores.likelihood.tolerance, min(limit, _MOST_ITERATIONS)
    lengths = point.new_full((len(point), len(axes)), _DIFFERENCE)
    best, reach = _measure(scores, point, lengths), torch.ones_like(point[:, :1])
    for count in range(limit + 1):
        information = best.products + best.lack
        change = _bounded_step(best.gradient, information, _MOST_FALL - 1)
        promised = -dot(change, best.gradient)
        is_level, is_far = promised.abs() <= tolerance, promised > _FAR
        is_resting = is_level | (reach < 1e-3) | best.loss.isinf()
        if is_resting.all() or count == limit:
            break
        if is_far.any():
            along_logarithms = _bounded_step(best.gradient, information, -_MOST_LOG_FALL)
            change = torch.where(is_far, along_logarithms.expm1().where(along_logarithms < 0, along_logarithms), change)
        change = change * reach * ~is_resting * (_MOST_RISE / change.amax(-1, keepdim=True).clamp(min=_MOST_RISE))
        change = change.clamp(_MOST_FALL - 1, _MOST_RISE)
        factors = 1 + change
        lengths = (_DIFFERENCE * diagonal(best.products).rsqrt()).minimum(1e3 * lengths) / factors
        other = _measure(scores, best.point + change.log1p() @ axes, lengths, ~is_resting[:, 0])
        is_taken = (other.loss < best.loss) & ~is_resting
        # Where the loss does not bend at all, no Hessian tells how far to go.
        is_straight = (best.loss - other.loss > -0.95 * dot(change, best.gradient)) & ~is_far
        lack = best.lack * outer(factors, factors) * ~is_far[..., None]
        other = _learned(other._replace(lack=lack), change / factors, other.gradient - best.gradient * factors, ~is_far)
        has_failed = ~(is_taken | is_resting) & other.loss.isfinite()
        best = _learned(best, change, other.gradient / factors - best.gradient, has_failed)
        best = _Measured(*(torch.where(is_taken.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(other, best)))
        reach = torch.where(is_taken, torch.where(is_straight, 3 * reach, 1.0), reach / 2)
    point, loss = _beyond_a_plateau(scores, best)
    return point, loss, (is_level & best.loss.isfinite())[:, 0] & (loss == best.loss[:, 0]), count


def _measure(scores: Scores, point: Tensor, lengths: Tensor, is_wanted: Tensor | None = None) -> _Measured:
    others = point + lengths.log1p().T[..., None] * scores.axes[:, None]
    terms = scores.terms(torch.cat([point[None], others]), is_wanted)
    slopes = (terms[0] - terms[1:]).transpose(0, 1) / lengths[..., None]
    products, loss = slopes @ slopes.mT, scores.likelihood.as_loss(terms[0].sum(-1), point)
    gradient = slopes.sum(-1) - lengths / 2 * diagonal(products)
    loss = torch.where(gradient.isfinite().all(-1), loss, math.inf)[:, None]
    return _Measured(
        point, loss, gradient.nan_to_num(0, 0, 0), products.nan_to_num(0, 0, 0), torch.zeros_like(products)
    )


def _learned(at: _Measured, step: Tensor, bend: Tensor, is_wanted: Tensor) -> _Measured:
    """With the update of BFGS, by which the gradient bends so along this step, where that leaves a minimum."""
    if not is_wanted.any():
        return at
    along = matvec(at.products + at.lack, step)
    lack = at.lack + outer(bend, bend / dot(step, bend)) - outer(along, along / dot(step, along))
    is_sound = (torch.linalg.cholesky_ex(0.98 * at.products + lack)[1] == 0) & lack.isfinite().flatten(1).all(-1)
    return at._replace(lack=torch.where(is_wanted[..., None], torch.where(is_sound[:, None, None], lack, 0.0), at.lack))


def _bounded_step(gradient: Tensor, information: Tensor, least: float) -> Tensor:
    """Newton's, with no entry below the `least`."""
    units = torch.where(diagonal(information) > 0, diagonal(information).rsqrt(), 1.0)
    scaled = information * outer(units, units) + 1e-9 * identity(units.shape[-1], units)
    slope, bounds = gradient * units, least / units
    is_held = -slope < bounds
    for _ in range(2 * units.shape[-1]):
        right = torch.where(is_held, bounds, -slope - matvec(scaled, bounds * is_held))
        step = torch.linalg.solve_ex(restrict(scaled, ~is_held), right)[0]
        held = torch.where(is_held, slope + matvec(scaled, step) > 0, step < bounds)
        if torch.equal(held, is_held):
            break
        is_held = held
    return step.maximum(bounds) * units


def _beyond_a_plateau(scores: Scores, level: _Measured) -> tuple[Tensor, Tensor]:
    """A variance that is level near 0 may have a better value far above it. The best points, and their losses."""
    errors = diagonal(level.products).rsqrt().nan_to_num(0, 0, 0)
    point, loss = level.point, level.loss[:, 0]
    weak = [(error, axis) for error, axis in zip(errors.T, scores.axes) if (error > 1).any()]
    others = [point + (error * count).log1p()[:, None] * axis for error, axis in weak for count in _PROBED_ERRORS]
    for other, other_loss in zip(others, scores.losses(torch.stack(others)) if others else ()):
        is_better = other_loss < loss - 10 * scores.likelihood.tolerance
        point, loss = torch.where(is_better[:, None], other, point), torch.where(is_better, other_loss, loss)
    return point, loss
