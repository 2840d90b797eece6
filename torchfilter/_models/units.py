"""Whether an IMU's readings can be in rad/s and m/s²."""

import math
import warnings

import torch
from torch import Tensor

from .._maths.manifolds import SO3

GRAVITY = 9.81
# The sizes that may pass for gravity, in m/s².
LIGHTEST, HEAVIEST = GRAVITY / 3, 5 * GRAVITY
# 4,000 deg/s, the widest range that such gyroscopes have.
FASTEST_RATE = 70.0
# Only so much is looked at, so that the check costs little beside the filter.
_SEQUENCES, _STEPS, _STRETCHES = 4, 30_000, 3
# A stretch is long enough for a stride's accelerations to cancel, and too short for a bias to add up.
_STRETCH_SECONDS, _SHORTEST_SECONDS, _FEWEST_STEPS = 4.0, 1.0, 8
# A misfit below this many radians is noise.
_NOISE = 0.004


def gravity_size(forces: Tensor) -> float:
    """Accelerations add to it far more often than they take from it."""
    return float(_thinned(forces).norm(dim=-1).nanquantile(0.3))


def peak_rate(rates: Tensor) -> float:
    return float(_thinned(rates).abs().amax(-1).nanquantile(0.99))


def _thinned(samples: Tensor) -> Tensor:
    return samples[..., :: 1 + samples.numel() // 6000, :]


def stretches(rates: Tensor, vectors: Tensor, dt: float, most: int, step: float) -> tuple[Tensor, Tensor]:
    """The turns and vectors, `[stretch, time, 3]`, of the gapless stretches in which the vectors turn most.

    Both inputs are `[batch, time, 3]`. Samples are averaged over about `step` seconds.
    """
    width = max(1, round(step / dt))
    count = rates.shape[1] // width
    length = min(count, round(_STRETCH_SECONDS / (dt * width)))
    if length < _FEWEST_STEPS or length * width * dt < _SHORTEST_SECONDS:
        return rates[:0], vectors[:0]
    both = torch.cat([rates * dt, vectors], -1)[:, : count * width].unflatten(1, (count, width)).sum(2)
    both = both.unfold(1, length, length // 4).flatten(0, 1).mT
    both = both[both.sum((1, 2)).isfinite()]
    both = both[_wander(both[..., 3:]).argsort(descending=True)[:most]]
    return both[..., :3], both[..., 3:]


def misfit(turns: Tensor, vectors: Tensor) -> Tensor:
    """By how many radians a vector that is fixed in the world still turns, once the gyroscope's turns are undone.

    Both are `[..., stretch, time, 3]`, and the leading axes broadcast.
    """
    frames, reach = SO3().to_matrix(SO3().from_rotation_vector(turns)), 1
    while reach < turns.shape[-2]:
        later = frames[..., :-reach, :, :] @ frames[..., reach:, :, :]
        frames, reach = torch.cat([frames[..., :reach, :, :], later], -3), 2 * reach
    return _wander((frames * vectors[..., None, :]).sum(-1)).mean(-1)


def _wander(vectors: Tensor) -> Tensor:
    """The way that their direction goes, from the first half of a stretch through the middle to the second."""
    time = torch.linspace(0, 2, vectors.shape[-2], dtype=vectors.dtype, device=vectors.device)
    windows = (math.pi * (time - time.new_tensor([[0.0], [0.5], [1.0]])).clamp(0, 1)).sin().square()
    return torch.nn.functional.normalize(windows @ vectors, dim=-1).diff(dim=-2).norm(dim=-1).sum(-1)


def is_less(one: float, other: float, factor: float) -> bool:
    """Whether one misfit is below another by this factor, and by more than noise."""
    return factor * (one + _NOISE) < other


@torch.no_grad()
def contradiction(gyroscope: Tensor, accelerometer: Tensor, dt: float) -> str | None:
    """What is wrong with the units, if anything. NaN is passed over."""
    rates, forces = (x.reshape(-1, *x.shape[-2:])[:_SEQUENCES, :_STEPS].float() for x in (gyroscope, accelerometer))
    if rates.shape[1] < 3 or rates.shape[1] * dt < 0.6 or not len(rates):
        return None
    if (size := gravity_size(forces)) < LIGHTEST or size > HEAVIEST:
        hint = ", as if in g" if 0.3 < size < 3 else ""
        return f"the accelerometer reads about {size:.3g} where gravity is {GRAVITY} m/s²{hint}"
    too_fast = "the gyroscope turns far faster than the accelerometer shows, as if in deg/s and not in rad/s"
    if (peak := peak_rate(rates)) > FASTEST_RATE:
        return too_fast
    turns, forces = stretches(rates, forces, dt, _STRETCHES, 0.06)
    if not len(turns):
        return None
    # The size leaves only one other unit worth trying.
    other = math.radians(1) if peak > math.radians(FASTEST_RATE) / 2 else math.degrees(1)
    still, given, rescaled = misfit(turns.new_tensor([0, 1, other]).view(3, 1, 1, 1) * turns, forces).tolist()
    if other < 1:
        # An accelerometer that swings or flies misses much of the real turning, so this needs strong evidence.
        is_explained = is_less(rescaled, min(given, still), 3)
        return too_fast if is_explained or (peak > 2 * math.pi and given > max(0.5, 10 * still)) else None
    too_slow = "the gyroscope turns far more slowly than the accelerometer shows, as if rad/s had been taken for deg/s"
    return too_slow if is_less(rescaled, min(given, still), 2) else None


def warn_of_units(gyroscope: Tensor, accelerometer: Tensor, dt: float, lengths: Tensor | None) -> None:
    """Of padded sequences, only the longest is looked at."""
    if lengths is not None:
        longest, count = int(lengths.argmax()), int(lengths.max())
        gyroscope, accelerometer = gyroscope[longest, None, :count], accelerometer[longest, None, :count]
    if gyroscope.numel() and (problem := contradiction(gyroscope, accelerometer, dt)):
        warnings.warn(problem, RuntimeWarning, stacklevel=2)
