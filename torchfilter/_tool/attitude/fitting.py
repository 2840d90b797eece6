"""The units that the data shows: the accelerometer's by gravity, and the gyroscope's by the turning it explains."""

import math
from collections.abc import Iterator, Sequence
from itertools import permutations, product

import numpy as np
import torch
from torch import Tensor

from ..._models.units import (
    FASTEST_RATE,
    GRAVITY,
    HEAVIEST,
    LIGHTEST,
    gravity_size,
    is_less,
    misfit,
    peak_rate,
    stretches,
)
from ..flags import SENSORS, UNITS
from .merging import Samples, filled
from .statements import Stated

_STRETCHES, _STEP, _LONGEST_GAP, _LARGEST_BIAS = 24, 0.03, 0.3, 0.1
# Factors between misfits. A stride or a flight hides turning from the accelerometer, so that on real recordings a wrong
# scale or order of axes may fit twice as well as the right one, and no turning at all five times as well.
_SOMEWHAT, _CLEARLY, _UTTERLY = 1.5, 3.0, 8.0
# The misfit of no turning at all, for a sensor that stays level however it shakes.
_LEVEL = 0.12
# The misfit of directions that are all but random.
_RANDOM = 1.2
_ORDERS = [np.eye(3)[[*order]] * signs for order in permutations(range(3)) for signs in product((1, -1), repeat=3)]
_SCALES, _DEGREE = UNITS["gyroscope"], math.radians(1)
# In rad/s: a turn that would hardly leave an accelerometer calm, and the noise of a very poor gyroscope.
_BRISK_RATE, _LOUDEST_NOISE = 2 * math.pi, 0.035
_CONVERT = "convert raw counts by the sensor's sensitivity"


class Turning:
    """How well the gyroscope explains the turning of a vector that is fixed in the world."""

    def __init__(self, tracks: Sequence[Samples], step: float, of_field: bool = False) -> None:
        parts = []
        for track in tracks:
            steps, vectors = np.diff(track.times, prepend=track.times[0] - step)[:, None], track.forces
            if of_field:
                seen = np.isfinite(track.fields[:, 0])
                vectors = filled(track.times, track.times[seen], track.fields[seen]) if seen.any() else track.fields
                # Before its first reading and after its last, the field is not known.
                vectors = np.where((seen.cumsum() * seen[::-1].cumsum()[::-1] > 0)[:, None], vectors, np.nan)
            rates = track.rates * np.where(steps > _LONGEST_GAP, np.nan, steps / step)
            parts += [np.full((1, 6), np.nan), np.c_[rates, vectors]]
        both = torch.tensor(np.concatenate(parts[1:]))[None]
        self.turns, self.vectors = stretches(both[..., :3], both[..., 3:], step, _STRETCHES, _STEP)
        # The seconds in each of their steps, and the turn that a steady reading makes in it.
        self.step = step * max(1, round(_STEP / step))
        self.usual = both[0, :, :3].nanmedian(0).values * self.step
        self.still = self.misfit(0.0)

    def misfit(self, scale: float, order: np.ndarray = _ORDERS[0]) -> float:
        """With the gyroscope's usual reading taken for a bias or not, whichever is better. 0 if it is too brief."""
        if not len(self.turns):
            return 0.0
        bias = (scale * self.usual).clamp(-_LARGEST_BIAS * self.step, _LARGEST_BIAS * self.step)
        turns = torch.stack([scale * self.turns, scale * self.turns - bias]) @ torch.tensor(order)
        return float(misfit(turns, self.vectors).min())

    def explains(self, scale: float, factor: float = _CLEARLY) -> bool:
        return is_less(self.misfit(scale), self.still, factor)

    def invents(self, scale: float) -> bool:
        own = self.misfit(scale)
        return is_less(self.still, own, _CLEARLY if own > _RANDOM else _UTTERLY)

    def best_unit(self, factor: float) -> str | None:
        unit = min(_SCALES, key=lambda each: self.misfit(_SCALES[each]))
        return unit if self.explains(_SCALES[unit], factor) else None

    def best_order(self, scale: float) -> tuple[float, np.ndarray]:
        """Of the gyroscope's axes and signs, other than the given one; with its misfit."""
        return min(((self.misfit(scale, order), order) for order in _ORDERS[1:]), key=lambda pair: pair[0])

    def prefers(self, least: float, given: float) -> bool:
        """Whether another order's misfit is clearly below the given one, and not merely that of no turning."""
        return is_less(least, given, _CLEARLY) and is_less(least, self.still, _SOMEWHAT)


def _joined(tracks: Sequence[Samples], part: str) -> Tensor:
    return torch.tensor(np.concatenate([getattr(track, part) for track in tracks]))


def accelerometer_unit(tracks: Sequence[Samples], step: float, tilting: Turning, stated: Stated | None) -> Stated:
    forces, scales = _joined(tracks, "forces"), UNITS["accelerometer"]
    size, are_whole = gravity_size(forces), not (forces[forces.isfinite()] % 1).any()
    # Counts come in powers of two for each g, so they may lie near a unit.
    fitting = [unit for unit, scale in scales.items() if 0.7 < size * scale / GRAVITY < 1.45 and unit != "ft/s2"]
    if not fitting and not are_whole:
        fitting = ["m/s2"] * (LIGHTEST <= size <= HEAVIEST) + ["g"] * (0.6 < size < LIGHTEST)
    unit = stated.unit if stated else next(iter(fitting), "m/s2")
    if (size < 0.3 and not stated) or (_lacks_gravity(forces * scales[unit], step) and not tilting.best_unit(_CLEARLY)):
        advice = 'name with --accelerometer the columns that include it, not the "linear" or "user" acceleration'
        raise ValueError(f"the accelerometer shows no gravity; {advice}")
    if stated and LIGHTEST <= size * scales[unit] <= HEAVIEST:
        return stated
    if not stated and fitting:
        return Stated(unit, "by gravity's size")
    reads = f"the accelerometer reads about {size:.4g}"
    if stated and fitting:
        raise ValueError(f"{reads}, as if in {fitting[0]} and not in {unit} {stated.origin}; see --accelerometer-unit")
    advice = _CONVERT if size > 1 else "it may be an acceleration without gravity, so see --accelerometer"
    raise ValueError(f"{reads}, which is gravity in no --accelerometer-unit; {advice}")


def _lacks_gravity(forces: Tensor, step: float) -> bool:
    """Whether they average to little, though their size is not steady as that of a tumbling sensor's is."""
    width = min(len(forces), round(2 / step))
    windows = forces.unfold(0, width, width)
    means, sizes = windows.mean(-1).norm(dim=-1), windows.norm(dim=1)
    is_empty = (means < 0.3 * sizes.mean(-1)) & (sizes.std(-1) > 0.15 * sizes.mean(-1))
    return bool(is_empty.double().mean() > 0.5 and not (means / GRAVITY - 1).abs().median() < 0.15)


def gyroscope_unit(tracks: Sequence[Samples], tilting: Turning, heading: Turning, stated: Stated | None) -> Stated:
    rates, sizes = _joined(tracks, "rates"), _joined(tracks, "forces").norm(dim=-1).numpy()
    # What flies or swings turns unseen by its accelerometer, but then the force is not steady.
    is_calm = bool(np.ptp(np.quantile(sizes, [0.01, 0.99])) < 0.06 * np.median(sizes))
    shown = _shown_unit(tilting, heading, is_calm, stated)
    if not stated:
        # A common gyroscope counts 940 for a rad/s, which no fit tells from 1,000.
        return shown if shown and shown.unit != "mrad/s" else _unit_by_size(rates, tilting, is_calm, bool(shown))
    if shown and shown.unit != stated.unit:
        evidence = f"it seems to be in {shown.unit}, {shown.origin}"
    elif (peak := peak_rate(rates)) * _SCALES[stated.unit] > FASTEST_RATE:
        evidence = f"it reads {peak:.4g}, which is beyond any such sensor"
    else:
        return Stated(stated.unit, stated.origin + ", and the data agrees" * bool(shown))
    problem = f"the gyroscope cannot be in {stated.unit} {stated.origin}: {evidence}"
    raise ValueError(f"{problem}; see --gyroscope-unit, and --time-unit or --rate")


def _shown_unit(tilting: Turning, heading: Turning, is_calm: bool, stated: Stated | None) -> Stated | None:
    by_tilt, by_heading = (f"by how it explains the {sensor}'s turning" for sensor in SENSORS[1:])
    for turning, origin in ((tilting, by_tilt), (heading, by_heading)):
        if unit := turning.best_unit(_CLEARLY):
            _check_scale_and_axes(tilting, [unit])
            return Stated(unit, origin)
    _check_scale_and_axes(tilting, ["rad/s", "deg/s", *(stated or ())[:1]])
    if unit := tilting.best_unit(_SOMEWHAT):
        return Stated(unit, by_tilt)
    # This rules out rad/s, but cannot choose among the smaller units.
    if is_calm and tilting.invents(1.0) and not tilting.invents(_DEGREE) and (not stated or stated.unit == "rad/s"):
        return Stated("deg/s", "since the accelerometer does not show the turning of rad/s")
    return None


def _unit_by_size(rates: Tensor, tilting: Turning, is_calm: bool, may_be_counts: bool) -> Stated:
    peak = peak_rate(rates)
    problem = f"the gyroscope reads up to {peak:.4g}, in no unit that the data shows; name the --gyroscope-unit"
    if may_be_counts or peak * _DEGREE > FASTEST_RATE or (peak > _BRISK_RATE and not (rates % 1).any()):
        raise ValueError(f"{problem}, or {_CONVERT}")
    if peak > FASTEST_RATE / 2 and not (is_calm and tilting.invents(_DEGREE)):
        return Stated("deg/s", "by its size")
    # The median of a second difference is 1.65 times the noise.
    if is_calm and len(rates) > 50 and _LOUDEST_NOISE < rates.diff(2, 0).abs().median() / 1.65 < 0.5:
        return Stated("deg/s", "by the size of its noise")
    is_invented = tilting.invents(1.0)
    is_unconfirmed = is_calm or is_invented or tilting.still < _LEVEL
    if (peak > _BRISK_RATE and is_unconfirmed) or (is_invented and tilting.misfit(1.0) > _RANDOM):
        raise ValueError(problem)
    return Stated("rad/s", "by default, since the data cannot tell")


def _check_scale_and_axes(tilting: Turning, units: Sequence[str]) -> None:
    """Refuse if something that is no unit fits clearly better than these do."""
    scales = [_SCALES[unit] for unit in dict.fromkeys(units)]
    given = min(map(tilting.misfit, scales))
    if not is_less(0.0, given, _CLEARLY):
        return
    least, best = min((tilting.misfit(scale), scale) for scale in scales[0] * 2 ** np.arange(-14, 8, 0.25))
    for other, order in map(tilting.best_order, scales):
        if other < least and tilting.prefers(other, given):
            raise _wrong_axes(order)
    if is_less(least, min(given, tilting.still), _CLEARLY):
        problem = f"the gyroscope explains the accelerometer's turning only if 1 means about {math.degrees(best):.2g}"
        raise ValueError(f"{problem} deg/s, which is no unit; {_CONVERT}, or correct the --rate or --time-unit")


def _wrong_axes(order: np.ndarray) -> ValueError:
    axes = ", ".join("-" * int(column.sum() < 0) + "xyz"[np.abs(column).argmax()] for column in order.T)
    problem = f"the gyroscope's axes or signs are not the accelerometer's, and fit better as {axes}"
    return ValueError(f"{problem}; reorder them with --gyroscope, or change the signs in the file")


def doubts(tilting: Turning, heading: Turning, unit: str) -> Iterator[str]:
    """What looks wrong, but may be the motion or the place. Where both vectors blame the gyroscope, it is refused."""
    scale = _SCALES[unit]
    given, (least, order) = tilting.misfit(scale), heading.best_order(scale)
    if heading.prefers(least, heading.misfit(scale)):
        if is_less(tilting.misfit(scale, order), given, 1.2):
            raise _wrong_axes(order)
        yield "the magnetometer's axes seem not to be the gyroscope's; see --magnetometer or --no-magnetometer"
    elif heading.invents(scale):
        yield "the magnetometer hardly turns with the sensor; calibrate it, or give --no-magnetometer"
    is_unexplained = tilting.still > 0.5 and given > 0.9 * tilting.still
    if not heading.explains(scale) and (
        is_unexplained or tilting.invents(scale) or is_less(tilting.best_order(scale)[0], given, _CLEARLY)
    ):
        yield "the gyroscope and the accelerometer disagree; unless it flew or swung, check their units and axes"
