"""Whether an IMU's readings can be in rad/s and m/s²."""

import warnings

import torch
from torch import Tensor

GRAVITY = 9.81
# Only so much is looked at, so that the check costs nothing beside the filter.
_SEQUENCES, _STEPS = 4, 30_000
_WINDOW_SECONDS = 0.2
# 4,000 deg/s, the widest range that such gyroscopes have.
_FASTEST_RATE = 70.0


@torch.no_grad()
def contradiction(gyroscope: Tensor, accelerometer: Tensor, dt: float) -> str | None:
    """What is wrong with the units, if anything. NaN is passed over."""
    rates, forces = (x.reshape(-1, *x.shape[-2:])[:_SEQUENCES, :_STEPS].float() for x in (gyroscope, accelerometer))
    width = max(1, round(_WINDOW_SECONDS / dt))
    count = rates.shape[1] // width
    if count < 3 or not len(rates):
        return None
    # Accelerations add to gravity's size far more often than they take from it.
    size = float(forces[:, :: 1 + width // 4].norm(dim=-1).nanquantile(0.3))
    if size < GRAVITY / 3 or size > 5 * GRAVITY:
        return f"the accelerometer reads about {size:.3g} where gravity is {GRAVITY} m/s²" + ", as if in g" * (
            0.3 < size < 3
        )
    turns, up = (x[:, : count * width].unflatten(1, (count, width)).mean(2) for x in (rates * (dt * width), forces))
    up = torch.nn.functional.normalize(up, dim=-1)
    # How the direction of gravity moves between windows, by each sensor's account.
    told, seen = torch.linalg.cross(up[:, 1:] + up[:, :-1], turns[:, 1:] + turns[:, :-1]) / 4, up.diff(dim=1)
    told_size, seen_size, agreement = (
        float((a * b).sum(-1).nanmean()) for a, b in ((told, told), (seen, seen), (told, seen))
    )
    too_fast = float(rates[:, :: 1 + width // 4].abs().amax(-1).nanquantile(0.99)) > _FASTEST_RATE
    if too_fast or (told_size > 100 * seen_size and told_size > 0.5**2):
        return "the gyroscope turns far faster than the accelerometer shows, as if in deg/s and not in rad/s"
    if agreement > 10 * told_size and agreement**2 > 0.1 * told_size * seen_size and seen_size > 0.02**2:
        return "the gyroscope turns far more slowly than the accelerometer shows, as if rad/s had been taken for deg/s"
    return None


def warn_of_units(gyroscope: Tensor, accelerometer: Tensor, dt: float, lengths: Tensor | None) -> None:
    """Of padded sequences, only the longest is looked at."""
    if lengths is not None:
        longest, count = int(lengths.argmax()), int(lengths.max())
        gyroscope, accelerometer = gyroscope[longest, None, :count], accelerometer[longest, None, :count]
    if gyroscope.numel() and (problem := contradiction(gyroscope, accelerometer, dt)):
        warnings.warn(problem, RuntimeWarning, stacklevel=2)
