"""What the attitude filter notices of its samples, from which it sets its noises."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.products import dot
from ..units import GRAVITY
from .settings import Settings

# The sensor rests once its two running means have stayed this near for this many seconds, in rad/s and m/s².
STEADY_SECONDS, _STEADY_RATE, _STEADY_FORCE = 1.5, 0.018, 0.45
# It is calm once it has hardly turned, and its mean force has kept this near to one value, for these seconds: the
# first from its start, and the second after motion.
_CALM_SECONDS, _CALM_RATE, _CALM_FORCE = (0.4, 3.0), 0.3, 0.1
_RECENT_SECONDS, _MEAN_SECONDS = 0.1, 0.5
# No gyroscope and no accelerometer has a smaller range; and a sample that changes by less than this share is flat.
_LEAST_RATE_RANGE, _LEAST_FORCE_RANGE, _FLAT = 2.0, 12.0, 1e-3


def approach(mean: Tensor, value: Tensor, elapsed: Tensor, seconds: Tensor | float) -> Tensor:
    """A running mean. With no memory and no time elapsed, it is the value."""
    return value + (mean - value) * (seconds / (elapsed + seconds + 1e-12))


def beyond(square: Tensor, usual: Tensor | float) -> Tensor:
    """A square, if it is far above what is usual; it fades quickly below that."""
    return square * (square / (square + usual + 1e-12)).square()


class Samples(NamedTuple):
    """Each but the last two is `[batch, 6]`: the gyroscope's axes, and then the accelerometer's."""

    last: Tensor
    # Running means: one that only takes out vibration, and a longer one.
    recent: Tensor
    mean: Tensor
    # How fast each changed in its last step that was not flat, and in the one before, which no range cut short.
    slope: Tensor
    entry: Tensor
    # How far a clipped one would have gone on at that slope.
    overshoot: Tensor
    # The value that the mean force has kept near, and for how long.
    kept_force: Tensor
    kept_seconds: Tensor

    def after(self, both: Tensor, dt: Tensor, age: Tensor) -> "Samples":
        change, sizes = (both - self.last).abs(), both.abs()
        is_large = torch.cat([sizes[:, :3] > _LEAST_RATE_RANGE, sizes[:, 3:] > _LEAST_FORCE_RANGE], -1)
        is_clipped = is_large & (change <= _FLAT * sizes)
        rate, force = self.mean.split(3, -1)
        moved = force - self.kept_force
        is_kept = (dot(rate, rate) < _CALM_RATE**2) & (dot(moved, moved) < _CALM_FORCE**2) & self.are_steady()
        return Samples(
            both,
            approach(self.recent, both, dt, age.clamp(max=_RECENT_SECONDS)),
            approach(self.mean, both, dt, age.clamp(max=_MEAN_SECONDS)),
            torch.where(is_clipped, self.slope, change / dt.clamp(min=1e-4)),
            torch.where(is_clipped, self.entry, self.slope),
            torch.where(is_clipped, (self.overshoot + self.entry * dt).minimum(sizes), 0.0),
            torch.where(is_kept, self.kept_force, force),
            torch.where(is_kept, self.kept_seconds + dt, 0.0),
        )

    def may_sway(self, age: Tensor) -> Tensor:
        """1 in motion, and 0 when calm. It falls gradually, since a slow sway also lingers at its ends."""
        return 1 / (1 + (self.kept_seconds / (age - self.kept_seconds).clamp(*_CALM_SECONDS)).clamp(max=10) ** 8)

    def are_steady(self) -> Tensor:
        rate, force = (self.recent - self.mean).split(3, -1)
        return (dot(rate, rate) < _STEADY_RATE**2) & (dot(force, force) < _STEADY_FORCE**2)


class Motion(NamedTuple):
    # The running mean of the force in the world's frame, which points up unless the tilt is wrong.
    force: Tensor
    # The velocity that the rest of the force gives, which no error of the tilt adds to; its slow part; their power.
    swing: Tensor
    slow_swing: Tensor
    sway: Tensor
    # The mean square of the rest of the force, which shows at once what the sway takes seconds to.
    vigour: Tensor
    # The running mean of "up" in the sensor's frame, which is the shorter the more the sensor tilts.
    up: Tensor
    # The running mean of the tilt's corrections per second, in the sensor's frame: what a wrong bias causes.
    creep: Tensor
    # By how much the reported heading differs from the filter's own, for the prior of a usual bias.
    lead: Tensor
    # The time for which the samples have been steady; and that since the filter started, or started again.
    steady: Tensor
    age: Tensor

    def likely_sway(self, settings: Settings[Tensor]) -> Tensor:
        """With what a young filter cannot have seen yet."""
        unseen = settings.first_sway + settings.first_sway_by_vigour * self.vigour
        return self.sway + unseen / (1 + (self.age / settings.first_sway_seconds).square())

    def levelness(self, settings: Settings[Tensor]) -> Tensor:
        """1 for a sensor that keeps one side up, and 0 for one that tumbles."""
        return 1 / (1 + ((1 - dot(self.up, self.up)) / settings.revealing_tilt).square())

    def lean(self, settings: Settings[Tensor]) -> Tensor:
        """The squared angle of the mean force from the vertical, as far as it outlasts a second averaging."""
        once, twice = (x[:, :2] / GRAVITY for x in (self.force, self.force - self.swing / settings.lean_seconds))
        return dot(once, once).minimum(4 * dot(twice, twice))

    def after(self, force: Tensor, up: Tensor, is_steady: Tensor, dt: Tensor, settings: Settings[Tensor]) -> "Motion":
        mean = approach(self.force, force, dt, self.age.minimum(settings.lean_seconds))
        swing = approach(self.swing, (force - mean) * settings.lean_seconds, dt, settings.lean_seconds)
        slow = approach(self.slow_swing, swing, dt, settings.swing_seconds)
        sway = approach(self.sway, dot(slow, slow), dt, self.age.minimum(settings.sway_seconds))
        vigour = approach(self.vigour, dot(force - mean, force - mean), dt, self.age.minimum(settings.sway_seconds))
        return Motion(
            mean,
            swing,
            slow,
            sway,
            vigour,
            approach(self.up, up, dt, self.age.minimum(settings.tilting_seconds)),
            self.creep,
            self.lead,
            torch.where(is_steady, self.steady + dt, 0.0),
            self.age + dt,
        )


_VECTORS = ("kept_force", "force", "swing", "slow_swing", "up", "creep")
_SIZES = [6] * 6 + [3 if name in _VECTORS else 1 for name in (*Samples._fields[6:], *Motion._fields)]
# The numbers in a packed `Watch`.
WATCHED = sum(_SIZES)


class Watch(NamedTuple):
    samples: Samples
    motion: Motion

    @classmethod
    def unpacked(cls, packed: Tensor) -> "Watch":
        parts = packed.split(_SIZES, -1)
        return cls(Samples(*parts[: len(Samples._fields)]), Motion(*parts[len(Samples._fields) :]))

    def packed(self) -> Tensor:
        return torch.cat([*self.samples, *self.motion], -1)
