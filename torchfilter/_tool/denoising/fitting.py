"""Fitting a model's numbers by the filter's likelihood, in their logarithms, from several starts at once.

A kernel runs many models side by side for the price of one, so slopes come from finite differences. The readings' own
slopes then give the curvature too (Berndt, Hall, Hall and Hausman, 1974), and a fit takes about ten steps.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .model import LADDER, START, TREND, Numbers, is_paced, trend_order, without
from .series import Series
from .switching import log_likelihoods


class _Prior(NamedTuple):
    usual: float = 1.0
    # The standard deviation of the logarithm.
    width: float = math.inf
    least: float = 1e-30
    most: float = 1e30


_PRIORS = {
    "pace_ratio": _Prior(10, 1, 1.5, 300),
    "top_ratio": _Prior(30, 3, 2, 1e12),
    "up": _Prior(0.01, 2, 1e-5, 0.3),
    "down": _Prior(0.02, 2, 1e-5, 0.5),
    "leap": _Prior(1e-3, 2, 1e-6, 0.05),
    "spike": _Prior(3e-3, 2, 1e-4, 0.3),
    "failure": _Prior(2e-4, 1.5, 1e-6, 0.01),
    "recovery": _Prior(0.15, 0.7, 0.02, 1),
    "jump": _Prior(1e-4, 2, 1e-6, 0.1),
    "jump_again": _Prior(2, 1, 0.3, 20),
    # These two are shares of the signal's range.
    "fault_size": _Prior(0.5, 1.4, 0.1),
    "jump_size": _Prior(0.5, 1.4, 0.01),
    "frequency": _Prior(most=0.999 * math.pi),
    # A cycle that died away any faster would be white noise, and bring that into the estimate.
    "decay": _Prior(least=1e-7, most=0.7),
}
# The log-likelihood that must be gained by a changing pace, by each derivative, and by each variance.
_PRICE_OF_PACES, _PRICE_OF_A_DERIVATIVE, _PRICE_OF_A_VARIANCE = 6.0, 1.5, 2.0
_NUDGE = 1e-6
# The steps that are tried: Marquardt's damping, and a factor on the length.
_TRIAL_STEPS = ((0.03, 1.0), (0.3, 2.5), (1.0, 1.0), (10.0, 0.3))
# A climb ends when a step gains less than this, or when so many steps like its last would leave it behind another.
_LEAST_GAIN, _STEPS_TO_CATCH_UP, _MOST_STEPS = 0.3, 8, 25


def _prior(name: str, spread: float) -> _Prior:
    prior = _PRIORS.get(name.rstrip("_0123456789"), _Prior())
    return prior._replace(usual=prior.usual * spread, least=prior.least * spread) if "size" in name else prior


def usual(spread: float, *names: str) -> Numbers:
    return {name: _prior(name, spread).usual for name in names}


class Fit(NamedTuple):
    # The log-likelihood, less what the priors and the prices take.
    score: float
    numbers: Numbers


class Fitter:
    """All the models of one call have as many cycles. The `fixed` numbers stay as they are."""

    def __init__(self, readings: Series, spread: float, least_noise: float, fixed: Collection[str] = ()) -> None:
        self.readings, self.spread, self.least_noise = readings, spread, least_noise
        self.fixed = (*START, "variance", *fixed)

    def priors(self, names: Collection[str]) -> np.ndarray:
        """`[4, names]`: the fields of each one's prior."""
        priors = [_Prior(least=self.least_noise) if name == "noise" else _prior(name, self.spread) for name in names]
        return np.array(priors).T

    def scored(self, models: Sequence[Numbers]) -> list[Fit]:
        fits = []
        for numbers, total in zip(models, log_likelihoods(self.readings, models).sum(-1)):
            centre, width, _, _ = self.priors(numbers)
            total -= 0.5 * np.square(np.log([*numbers.values()] / centre) / width).sum()
            total -= _PRICE_OF_PACES * is_paced(numbers) + _PRICE_OF_A_DERIVATIVE * trend_order(numbers)
            fits.append(Fit(float(np.nan_to_num(total, nan=-1e18)), numbers))
        return fits

    def best_of_each(self, groups: Sequence[Sequence[Numbers]]) -> list[Fit]:
        fits = iter(self.scored([numbers for group in groups for numbers in group]))
        return [best([next(fits) for _ in group]) for group in groups]

    def climbed(self, starts: Sequence[Fit], rival: float = -math.inf, held: Collection[str] = ()) -> Fit:
        """The highest summit. Climbs that cannot reach another, or the score of a `rival`, are given up."""
        fits, gains = list(starts), np.full(len(starts), math.inf)
        for step in range(_MOST_STEPS):
            scores = np.array([fit.score for fit in fits])
            hopeful = scores + _STEPS_TO_CATCH_UP * gains >= max(scores.max(), rival)
            if not len(climbers := np.flatnonzero((gains > _LEAST_GAIN) & (hopeful | (step < 2)))):
                break
            tried = self.best_of_each(self._next_steps([fits[index].numbers for index in climbers], held))
            for index, fit in zip(climbers, tried):
                gains[index], fits[index] = fit.score - scores[index], best([fits[index], fit])
        return best(fits)

    def _next_steps(self, models: Sequence[Numbers], held: Collection[str]) -> list[list[Numbers]]:
        free = [[name for name in without(numbers, *self.fixed) if name not in held] for numbers in models]
        probes = [
            [numbers, *(numbers | {name: numbers[name] * (1 + _NUDGE)} for name in names)]
            for numbers, names in zip(models, free)
        ]
        found = log_likelihoods(self.readings, [probe for own in probes for probe in own])
        parts = np.split(found, np.cumsum([len(own) for own in probes])[:-1])
        return [
            self._steps_along(numbers, names, np.nan_to_num((own[1:] - own[0]) / _NUDGE))
            for numbers, names, own in zip(models, free, parts)
        ]

    def _steps_along(self, numbers: Numbers, names: list[str], slopes: np.ndarray) -> list[Numbers]:
        """`slopes` is `[names, readings]`."""
        values, (centre, width, least, most) = np.array([numbers[name] for name in names]), self.priors(names)
        gradient = slopes.sum(-1) - np.log(values / centre) / width**2
        movable = np.where(gradient < 0, values > 1.001 * least, values < 0.999 * most)
        curvature = (slopes @ slopes.T + np.diag(width**-2.0)) * np.outer(movable, movable)
        steps = []
        for damping, length in _TRIAL_STEPS:
            step = np.linalg.solve(curvature + np.diag(damping + 1e-12 * curvature.diagonal()), gradient * movable)
            moved = (values * np.exp((length * step).clip(-3, 3))).clip(least, most)
            steps.append(numbers | dict(zip(names, moved.tolist())))
        return steps

    def pruned(self, fit: Fit) -> Fit:
        """Without the variances that do not pay their price."""
        while spare := [name for name in fit.numbers if name.startswith((*TREND[1:], "paced_"))]:
            simpler = best(self.scored([_tidy({k: x for k, x in fit.numbers.items() if k != name}) for name in spare]))
            if simpler.score < fit.score - _PRICE_OF_A_VARIANCE:
                break
            fit = simpler
        return fit


def _tidy(numbers: Numbers) -> Numbers:
    return numbers if is_paced(numbers) else without(numbers, *LADDER)


def best(fits: Sequence[Fit]) -> Fit:
    return max(fits, key=lambda fit: fit.score)
