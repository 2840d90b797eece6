"""Choosing a column's model: where the fits start, and which parts are worth having."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from .bursts import find_bursts, without_cycles
from .cleaning import smooth
from .dynamics import PACES
from .fitting import Fit, Fitter, best, usual
from .labelling import label
from .model import (
    FAULTS,
    JUMPS,
    LADDER,
    MOST_CYCLES,
    TREMOR,
    TREND,
    VARIANCES,
    ColumnModel,
    Numbers,
    count_cycles,
    is_paced,
    lasting_cycles,
    trusting,
    with_cycle,
    without,
)
from .periods import Cycle, find_cycles
from .scales import in_units, measure
from .series import Series, runs_of
from .shapes import find_tremor, is_intermittent, signs_of_failure

LEAST_READINGS = 10
# A long column is judged by one stretch of the first length, or for its cycles the second, and by a few short ones.
_STRETCH_FOR_TREND, _STRETCH_FOR_CYCLES, _SHORT_STRETCH, _SHORT_STRETCHES = 2000, 8000, 400, 6
# The log-likelihood that a cycle must gain, and failures; each lone spike lowers that, and each run raises it.
_PRICE_OF_A_CYCLE, _PRICE_OF_FAILURES, _WORTH_OF_A_SPIKE = 10.0, 40.0, 8.0


def check_learnable(name: str, series: Series) -> None:
    series = series.readings()
    if len(series) - series.track_starts().sum() + 1 < LEAST_READINGS:
        raise ValueError(
            f"{name!r} has too few readings to learn from ({len(series)}, and {LEAST_READINGS} in a track are needed); "
            "leave it out of --columns, or apply a saved --model"
        )
    if not series.time_steps().any():
        raise ValueError(f"every reading of {name!r} has the same time; name another --time column")


def learn_column(series: Series, longest_burst: int, periods: Sequence[float] | None, rejects: bool) -> ColumnModel:
    """With `periods` of `None` they are looked for."""
    units, spread, usual_rate = measure(series.readings())
    if periods and min(periods) <= 2 * units.time_step:
        step = f"{units.time_step:.6g}"
        raise ValueError(f"--period must be over twice the usual step, which is {step}; got {min(periods):g}")
    scaled, _ = in_units(series, units, spread)
    readings = scaled.readings()
    rejects = rejects and not is_intermittent(readings.values)
    # Without a floor, readings that repeat would be taken to be free of noise.
    least_noise = max((units.resolution / units.scale) ** 2 / 12, 1e-3)
    base = {"spread": spread, "usual_rate": usual_rate} | usual(spread, *FAULTS, *JUMPS) | {"spike": 0.01}
    numbers = _fit_trend(Fitter(_sample(readings, _STRETCH_FOR_TREND), spread, least_noise), base, rejects).numbers

    given = tuple(period / units.time_step for period in periods or ())
    fixed = [f"frequency_{index}" for index in range(MOST_CYCLES if given else 0)]
    fitter = Fitter(_sample(readings, _STRETCH_FOR_CYCLES), spread, least_noise, fixed)
    (fit,) = fitter.scored([numbers])
    if periods is None or given:
        fit = _with_cycles(fitter, fitter.pruned(fit), given)
    numbers = fitter.pruned(fit).numbers

    labels = label(fitter.readings, numbers)
    trend, trusted = without_cycles(fitter.readings, labels.cycles, numbers), labels.trust > 0.5
    if count_cycles(numbers) == MOST_CYCLES:
        numbers = _loosened(fitter.readings[trusted], numbers, longest_burst)
    added_noise = labels.noise_pace * numbers.get("paced_noise", 0.0)
    if tremor := find_tremor(trend[trusted], added_noise[trusted], numbers["noise"]):
        numbers = numbers | {TREMOR: tremor}
    _, patience = find_bursts(trend, trusted, numbers, longest_burst) if rejects else (None, 0)
    return ColumnModel(units, numbers, patience)


def _sample(readings: Series, length: int) -> Series:
    """The middle stretch, and short ones: the liveliest, so that the paces reach that far, and others spread evenly."""
    count = len(readings)
    if count <= length + _SHORT_STRETCH * _SHORT_STRETCHES:
        return readings
    blocks, chosen = np.arange(count) // _SHORT_STRETCH, np.abs(np.arange(count) - count / 2) < length / 2
    liveliness = np.bincount(blocks, _steady_changes(readings) ** 2)
    evenly = np.linspace(0, blocks[-1], _SHORT_STRETCHES - 2).astype(int)
    rows = np.flatnonzero(chosen | np.isin(blocks, [*np.argsort(liveliness)[-2:], *evenly]))
    sample = readings[rows]
    return replace(sample, track=np.cumsum(sample.track_starts() | (np.diff(rows, prepend=0) != 1)))


def _steady_changes(readings: Series) -> np.ndarray:
    """Those that are left without the lone spikes."""
    return replace(readings, values=pd.Series(readings.values).rolling(3, 1).median().to_numpy()).changes()


def _trend(order: int, reach: float, noise: float) -> Numbers:
    """One whose smoother averages over about `reach` steps either way, with a little of each lower order."""
    shares = enumerate([*[0.03] * (order - 1), 1.0], 1)
    return {"noise": noise} | {name: share * noise * reach ** (-2.0 * k) for name, (k, share) in zip(TREND, shares)}


def _paced(numbers: Numbers, share: float, highest: float) -> Numbers:
    """With a `share` of each variance at the lowest pace, and a ladder that reaches the variance `highest`."""
    paced = {f"paced_{name}": share * numbers[name] for name in TREND if name in numbers}
    ratio = float(np.clip((highest / sum(paced.values())) ** (1 / (PACES - 2)), 2, 100))
    paced["paced_noise"] = 40 * numbers["noise"] / ratio ** (PACES - 2)
    return numbers | paced | usual(1.0, *LADDER) | {"pace_ratio": ratio, "top_ratio": ratio}


def _fit_trend(fitter: Fitter, base: Numbers, rejects: bool) -> Fit:
    grid = list(product((0.7, 2, 6, 20, 60), (max(noise, fitter.least_noise) for noise in (0.15, 0.7))))
    steady = [[base | _trend(order, *each) for each in grid] for order in range(1, len(TREND) + 1)]
    highest = np.square(_steady_changes(fitter.readings)).max() / 4 + 1
    paced = [[_paced(numbers, 0.1, highest) for numbers in group] for group in steady]
    if not rejects:
        return fitter.climbed(fitter.best_of_each([[*map(trusting, group)] for group in steady + paced]))
    plain = fitter.climbed(fitter.best_of_each(steady))
    starts = fitter.best_of_each([*paced, [_paced(plain.numbers, 0.03, top) for top in (highest, 30.0)]])
    fit = best([plain, fitter.climbed(starts, plain.score)])

    # Failures can explain away any event. So a sensor that shows no lone spikes is held not to have them, if it can be.
    faults = runs_of(label(fitter.readings, fit.numbers).trust <= 0.5)
    bar = fit.score - _PRICE_OF_FAILURES + _WORTH_OF_A_SPIKE * signs_of_failure(fitter.readings.values, faults)
    if bar >= fit.score:
        # The highest pace can pass for a failure, and the fit is then stuck. So try again from a lower one.
        tamer = fit.numbers | {"top_ratio": 2.5, "failure": 1e-3}
        return fitter.climbed([fit, *fitter.scored([tamer])]) if is_paced(fit.numbers) else fit
    groups = [[fit.numbers], *(paced if (np.diff(faults) > 1).any() else ())]
    groups = [[without(x, "failure", "recovery") | {"spike": 3e-4} for x in group] for group in groups]
    reliable = fitter.climbed(fitter.best_of_each(groups), bar)
    return reliable if reliable.score > bar else fit


def _with_cycles(fitter: Fitter, fit: Fit, given: tuple[float, ...]) -> Fit:
    """The `given` periods, and then one cycle after another for as long as each pays its price."""
    candidates = _candidates(fitter.readings, fit.numbers, given)
    if given:
        fit = fitter.climbed(fitter.best_of_each([_starts(fit.numbers, candidates[: len(given)])]))
        candidates = candidates[len(given) :]
    while (count := count_cycles(fit.numbers)) < MOST_CYCLES:
        groups = [[x for cycle in candidates for x in _starts(fit.numbers, [cycle])]] if candidates else []
        if not given and len(lasting_cycles(fit.numbers)) == count:
            groups.append(_ripples(fit.numbers, fitter.least_noise))
        if not groups:
            break
        # At first only the variances move, which is quicker.
        held, bar = without(fit.numbers, *VARIANCES, "drive", "paced_drive"), fit.score + _PRICE_OF_A_CYCLE
        richer = fitter.climbed(fitter.best_of_each(groups), bar, held)
        if richer.score < bar:
            break
        # What the cycle has made needless would only slow the search.
        fit, frequency = fitter.pruned(richer), richer.numbers[f"frequency_{count}"]
        candidates = [(period, size) for period, size in candidates if abs(frequency * period / math.tau - 1) > 0.05]
    # The likelihood is flat in a variance near 0, so a trend that became very stiff needs fresh starts.
    rest, noise = without(fit.numbers, *TREND), fit.numbers["noise"]
    trends = [rest | _trend(order, reach, noise) for order in (1, 2) for reach in (2, 6, 20, 200)]
    return fitter.climbed([fit, *(fitter.best_of_each([trends]) if count_cycles(rest) else ())])


def _candidates(readings: Series, numbers: Numbers, given: tuple[float, ...]) -> list[Cycle]:
    """From the longest track, with its faults and its jumps taken out."""
    labels = label(readings, numbers)
    kept = (labels.trust > 0.5) & (readings.track == np.bincount(readings.track).argmax())
    if kept.sum() < 2:
        return [(period, 1.0) for period in given]
    track = readings[kept]
    return find_cycles(track.times, track.values - np.cumsum(track.changes() * (labels.jump[kept] > 0.5)), given)


def _starts(numbers: Numbers, cycles: list[Cycle]) -> list[Numbers]:
    """With these cycles, and a trend that is as it was or stiffer, since it no longer has to follow them."""
    starts = []
    for stiffer, decay in ((1, 1e-5), (1, 1e-3), (1e-2, 1e-4), (1e-5, 1e-5)):
        start = {name: x * stiffer if name.endswith(TREND) else x for name, x in numbers.items()}
        for period, variance in cycles:
            drives = {"drive": variance * decay, "paced_drive": 0.01 * variance * decay * is_paced(numbers)}
            start = with_cycle(start, frequency=math.tau / period, decay=decay, variance=variance, **drives)
        starts.append(start)
    return starts


def _ripples(numbers: Numbers, least_noise: float) -> list[Numbers]:
    """With a cycle that soon dies away, which shows no peak, in place of half of the noise."""
    quieter = {name: x / 2 if name.endswith("noise") else x for name, x in numbers.items()}
    quieter["noise"], starts = max(quieter["noise"], least_noise), []
    for frequency, decay in product((0.15, 0.3, 0.6, 1.0, 1.4, 1.9, 2.4, 2.9), (0.05, 0.3)):
        drives = {}
        for prefix in ("", "paced_"):
            trend = sum(numbers.get(prefix + name, 0.0) / frequency ** (2 * k) for k, name in enumerate(TREND))
            noise = quieter.get(f"{prefix}noise", 0.0)
            drives[f"{prefix}drive"] = decay * (noise + 0.3 * trend * min(1, decay / frequency**2))
        variance = sum(drives.values()) / decay
        starts.append(with_cycle(quieter, frequency=frequency, decay=decay, variance=variance, **drives))
    return starts


def _loosened(readings: Series, numbers: Numbers, longest_burst: int) -> Numbers:
    """With a livelier level, if that fills in hidden readings better. The likelihood takes further cycles for noise."""
    hidden = np.arange(len(readings)) % 3 == 1
    levels = [numbers.get("level", 0.0) + share * numbers["noise"] for share in (0.03, 0.1, 0.3)]
    options = [numbers, *(numbers | {"level": level} for level in levels)]
    smoothed = (smooth(readings.only(~hidden), option, longest_burst) for option in options)
    errors = [(signal - readings.values)[hidden] for signal, _, _ in smoothed]
    return options[int(np.nanmean(np.square(errors), -1).argmin())]
