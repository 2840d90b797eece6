"""Choosing a column's model by likelihood. Each search tries a batch of candidates in one run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from .cleaning import smoothed
from .dynamics import Numbers, Rows, numbers_of
from .evidence import evidence, whole_likelihood
from .labelling import Labels, as_rows, label
from .model import HIGHEST_ORDER, ColumnModel, Cycle
from .periods import find_cycles
from .regimes import Pace, Sensor
from .scales import first_guess, in_units
from .series import Series

LEAST_READINGS = 10
# A long column is judged by one stretch of the first length, and a few of the second.
_LONG_STRETCH, _SHORT_STRETCH, _SHORT_STRETCHES = 12_000, 1000, 4
# The log-likelihood that a further part of a model must gain.
_PRICE_OF_A_LEVEL, _PRICE_OF_A_CYCLE, _PRICE_OF_PACES = 2.5, 7.0, 6.0
_DEFAULT_PATIENCE = 8
_RESTRAINTS = (1.0, 0.5, 0.25, 0.12)


def check_learnable(name: str, series: Series) -> None:
    series = series.readings()
    if len(series) - series.track_starts().sum() + 1 < LEAST_READINGS:
        raise ValueError(
            f"{name!r} has too few readings to learn from ({len(series)}, and {LEAST_READINGS} in a track are needed); "
            "leave it out of --columns, or apply a saved --model"
        )
    if not series.time_steps().any():
        raise ValueError(f"every reading of {name!r} has the same time; name another --time column")


def learn_column(series: Series, longest_burst: int, periods: tuple[float, ...] | None) -> ColumnModel:
    """With `periods` of `None` they are looked for."""
    sample = _sample(series.readings())
    model, least_noise = first_guess(sample)
    if periods and min(periods) <= 2 * model.time_step:
        raise ValueError(
            f"--period must be over twice the usual step, which is {model.time_step:.6g}; got {min(periods):g}"
        )
    model = _robust_start(in_units(sample, model)[0].readings(), model, least_noise / model.noise, longest_burst)
    for _ in range(2):
        readings = in_units(sample, model)[0].readings()
        (labels,) = label([readings], replace(model, paced=False), longest_burst)
        search = _Search(as_rows(readings, model, labels), (least_noise / model.noise) ** 2)
        given = None if periods is None else tuple(period / model.time_step for period in periods)
        model = search.best(model, [] if given == () else _candidates(readings, labels, given), len(given or ()))
    readings = in_units(sample, model)[0].readings()
    (labels,) = label([readings], model, longest_burst)
    model = _with_paces(as_rows(readings, model, labels), model, least_noise / model.noise)
    model = replace(model, patience=_patience(readings, labels, longest_burst))
    if len(model.diffusions) == 1 or model.diffusions[0] or model.least_jump:
        return model
    readings = in_units(sample, model)[0].readings()
    return replace(
        model, restraint=_restraint(as_rows(readings, model, label([readings], model, longest_burst)[0]), model)
    )


def _sample(readings: Series) -> Series:
    count = len(readings)
    if count <= _LONG_STRETCH + _SHORT_STRETCH * _SHORT_STRETCHES:
        return readings
    starts = np.linspace(0, count - _SHORT_STRETCH, _SHORT_STRETCHES).astype(int)
    spans = [(count // 2 - _LONG_STRETCH // 2, _LONG_STRETCH), *((start, _SHORT_STRETCH) for start in starts)]
    rows = np.concatenate([np.arange(start, start + length) for start, length in spans])
    sample = readings[rows]
    return replace(sample, track=np.cumsum(sample.track_starts() | (np.diff(rows, prepend=0) != 1)))


def _trend(model: ColumnModel, order: int, reach: float, level: float = 0.0) -> ColumnModel:
    """A trend whose smoother averages over about `reach` steps either way."""
    diffusions = [level, *[0.0] * (order - 1)]
    diffusions[-1] = reach ** (-2 * order)
    return replace(model, diffusions=tuple(diffusions))


def _rescaled(model: ColumnModel, factor: float) -> ColumnModel:
    """With every variance but those of the first belief and of outliers times this factor."""
    root = math.sqrt(factor)
    sizes = {name: getattr(model, name) / root for name in ("usual_rate", "spread", "surprise", "least_jump")}
    cycles = tuple(cycle._replace(variance=cycle.variance / factor) for cycle in model.cycles)
    return replace(model, noise=model.noise * root, cycles=cycles, **sizes)


def _robust_start(readings: Series, model: ColumnModel, least_noise: float, longest_burst: int) -> ColumnModel:
    """The trend under which the best path of the sensor's regimes is likeliest."""
    reaches = 2.0 ** np.arange(0, min(8, math.log2(len(readings))))
    models = [_trend(model, order, reach) for order, reach in product(range(1, HIGHEST_ORDER + 1), reaches)]
    factors = [max(factor, least_noise**2) for factor in (0.6, 1.5)]
    candidates = list(product(models, factors))
    numbers = [_numbers(*each, HIGHEST_ORDER, longest_burst) for each in candidates]
    gains = Sensor().run([as_rows(readings, model)], numbers).results.gain.nan_to_num(-math.inf)
    return _rescaled(*candidates[int(gains.argmax())])


def _candidates(readings: Series, labels: Labels, given: tuple[float, ...] | None) -> list[Cycle]:
    """From the longest track, with its jumps taken out."""
    kept = labels.trusted & (readings.track == np.bincount(readings.track).argmax())
    if kept.sum() < 2:
        return [Cycle(period, 1.0, 0.0) for period in given or ()]
    values, jumps = readings.values[kept], labels.jumps[kept]
    return find_cycles(
        readings.times[kept], values - np.cumsum(np.diff(values, prepend=values[0]) * jumps), given or ()
    )


class _Search:
    def __init__(self, rows: Rows, least_factor: float) -> None:
        self.rows, self.least_factor = rows, least_factor
        self.span = max(float(rows.dt.sum()) / np.isfinite(rows.restart).sum(), 4.0)

    def pick(self, models: Sequence[ColumnModel]) -> ColumnModel:
        return models[int(np.argmax(self.scores(models)))]

    def scores(self, models: Sequence[ColumnModel]) -> np.ndarray:
        extra_levels = [len(model.diffusions) > 1 and model.diffusions[0] > 0 for model in models]
        prices = _PRICE_OF_A_LEVEL * np.array(extra_levels) + [
            _PRICE_OF_A_CYCLE * len(model.cycles) for model in models
        ]
        return evidence(self.rows, models, self.least_factor)[0] - prices

    def best(self, start: ColumnModel, cycles: list[Cycle], required: int) -> ColumnModel:
        options = [] if required else [self.trend(replace(start, cycles=()))]
        if cycles:
            stiff = _trend(start, 2, self.span / 4)
            nested = [
                self.trend(replace(stiff, cycles=tuple(cycles[:count])), coarse=True)
                for count in range(max(required, 1), len(cycles) + 1)
            ]
            options.append(self.refined(self.pick(nested), required))
        chosen = self.pick(options)
        return _rescaled(chosen, float(np.nan_to_num(evidence(self.rows, [chosen], self.least_factor)[1][0], nan=1.0)))

    def trend(self, model: ColumnModel, coarse: bool = False) -> ColumnModel:
        orders = range(1, HIGHEST_ORDER + 1)
        reaches = np.geomspace(0.3, 3 * self.span, 8 if coarse else 16)
        rough = [_trend(model, order, reach if order > 1 else reach**1.5) for order, reach in product(orders, reaches)]
        scores = self.scores(rough).reshape(len(orders), -1)
        leaders = [rough[row * len(reaches) + int(own.argmax())] for row, own in enumerate(scores)]
        if coarse:
            return leaders[int(scores.max(-1).argmax())]
        runners = [leaders[row] for row in np.argsort(-scores.max(-1))[:3]]
        return self.pick([self.with_level(self.finer(self.finer(each, 2.0), 1.2)) for each in runners])

    def finer(self, model: ColumnModel, width: float) -> ColumnModel:
        *lower, top = model.diffusions
        factors = np.geomspace(1 / width, width, 8) ** (2 * len(model.diffusions))
        return self.pick([replace(model, diffusions=(*lower, top * factor)) for factor in factors])

    def with_level(self, model: ColumnModel) -> ColumnModel:
        """A level that wanders by itself too, as under coloured noise."""
        if len(model.diffusions) == 1:
            return model
        _, *middle, top = model.diffusions
        pairs = product(np.geomspace(1e-3, 30, 8), (1, 0.1, 1e-3))
        best = self.pick([model, *(replace(model, diffusions=(level, *middle, top * share)) for level, share in pairs)])
        if best is model:
            return model
        levels = best.diffusions[0] * np.geomspace(0.4, 2.5, 8)
        return self.finer(self.pick([replace(best, diffusions=(level, *best.diffusions[1:])) for level in levels]), 1.5)

    def refined(self, model: ColumnModel, fixed: int) -> ColumnModel:
        """`fixed` says how many periods were given, in which case the rest are their harmonics."""

        def along(index: int, change: Callable[[Cycle, float], Cycle], values: np.ndarray) -> ColumnModel:
            before, cycle, after = model.cycles[:index], model.cycles[index], model.cycles[index + 1 :]
            return self.pick([model, *(replace(model, cycles=(*before, change(cycle, x), *after)) for x in values)])

        for turns in (0.3, 0.04):
            for index in range(len(model.cycles)):
                if not fixed:
                    shifts = np.linspace(-turns, turns, 15) / self.span
                    model = along(index, lambda cycle, x: cycle._replace(period=1 / abs(1 / cycle.period + x)), shifts)
                model = along(
                    index, lambda cycle, x: cycle._replace(diffusion=x), np.geomspace(0.1 / self.span**2, 3, 15)
                )
            model = self.trend(model, coarse=turns > 0.1)
        return model


def _with_paces(rows: Rows, model: ColumnModel, least_noise: float) -> ColumnModel:
    """A trend that switches its pace, if that is far likelier than the model, which keeps its own."""
    reach = min(model.diffusions[-1] ** (-0.5 / len(model.diffusions)), 200.0)
    best, least = model, whole_likelihood(rows, model) + _PRICE_OF_PACES
    for order in () if model.cycles else (len(model.diffusions), *({2, 3} - {len(model.diffusions)})):
        factors = [max(factor, least_noise**2) for factor in (0.85, 1.0, 1.15)]
        candidates = list(product([_trend(model, order, reach * share) for share in (0.5, 0.7, 1, 1.4)], factors))
        gains = Pace().run([rows], [_numbers(*each, order) for each in candidates]).results.gain.nan_to_num(-math.inf)
        if gains.max() > least:
            best, least = replace(_rescaled(*candidates[int(gains.argmax())]), paced=True), float(gains.max())
    return best


def _numbers(model: ColumnModel, factor: float, order: int, longest_burst: int = 0) -> Numbers:
    """Those of `_rescaled(model, factor)`, but in the model's own units."""
    scaled = replace(model, diffusions=tuple(factor * diffusion for diffusion in model.diffusions))
    return numbers_of(scaled, order, 0, factor, longest_burst)


def _restraint(rows: Rows, model: ColumnModel) -> float:
    """By the error with which each reading is predicted from all the others."""
    levels, variances = smoothed([rows._replace(pace=rows.pace * factor) for factor in _RESTRAINTS], model)
    errors = np.nansum(np.minimum(((rows.value - levels) / (1 - variances).clip(0.05)) ** 2, 16), -1)
    return _RESTRAINTS[int(errors.argmin())]


def _patience(readings: Series, labels: Labels, longest_burst: int) -> int:
    """How long to wait before following a shift: what would have cost least over these bursts and jumps."""
    earlier = pd.Series(readings.values).where(labels.trusted).shift().ffill().to_numpy()
    squares, waits = np.nan_to_num(readings.values - earlier) ** 2, np.arange(longest_burst + 1)
    bursts = np.flatnonzero(labels.burst_lengths)
    followed = (labels.burst_lengths[bursts] - waits[:, None]).clip(0) @ squares[bursts]
    costs = followed + waits * squares[labels.jumps].sum()
    return int(waits[np.lexsort((np.abs(waits - _DEFAULT_PATIENCE), costs))[0]])
