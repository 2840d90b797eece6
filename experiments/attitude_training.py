"""Scoring an `AttitudeFilter`, and training its settings."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from torchfilter import SO3, AttitudeFilter, AttitudeResult
from torchfilter._models.attitude.settings import LEARNED, Settings

from .imu_recordings import Recording, flight, shortened, spoiled, stillness, tumble, window

ROTATIONS = SO3()
FAULTS = ("bias", "late", "bias", "slip", "bias", "clipping")
# What each of the other groups of recordings counts for, beside one laboratory.
WEIGHTS = {
    "spoiled": 0.8,
    "flights": 0.6,
    "stillness": 0.2,
    "tumbles": 0.4,
    "no magnetometer": 0.8,
    "smoothed": 3,
    "windows": 2.5,
}
# Errors below this many degrees hardly count; and the truth may be off by so many.
FLOOR, TRUTH = 0.2, 0.8


class Scores(NamedTuple):
    """`[..., 2]`, in degrees: the RMS errors of the tilt and the heading, and the RMS of what the filter states."""

    errors: torch.Tensor
    stated: torch.Tensor | None
    # The mean that was taken off the heading's error.
    offset: torch.Tensor


def scores(
    rotations: torch.Tensor, covariance: torch.Tensor | None, truth: torch.Tensor, scored: torch.Tensor
) -> Scores:
    """The heading's error is less its circular mean, since laboratories differ on north."""
    shares = scored / scored.sum(-1, keepdim=True).clamp(min=1)

    def rms(*squares: torch.Tensor) -> torch.Tensor:
        return torch.stack([(shares * each).sum(-1) + 1e-12 for each in squares], -1).sqrt().rad2deg()

    w, x, y, z = ROTATIONS.compose(rotations, ROTATIONS.inverse(truth)).unbind(-1)
    tilt, heading = 2 * torch.atan2((x * x + y * y + 1e-12).sqrt(), (w * w + z * z).sqrt()), 2 * torch.atan2(z, w)
    usual = torch.atan2((shares * heading.sin()).sum(-1), (shares * heading.cos()).sum(-1))[..., None]
    errors = rms(tilt.square(), ((heading - usual + math.pi) % math.tau - math.pi).square())
    if covariance is None:
        return Scores(errors, None, usual[..., 0].rad2deg())
    spread = covariance[..., :4, :4]
    vertical = ROTATIONS.compose(rotations.new_tensor([0, 0, 0, 1.0]), rotations)
    turning = (vertical[..., None] * spread * vertical[..., None, :]).sum((-2, -1))
    return Scores(
        errors,
        rms((spread.diagonal(0, -2, -1).sum(-1) - turning).clamp(min=0), turning.clamp(min=0)),
        usual[..., 0].rad2deg(),
    )


def with_settings(values: torch.Tensor) -> AttitudeFilter:
    """`values` are in the order of `Settings`, for all recordings or for each."""
    layer = AttitudeFilter(0.01)
    layer.base, layer.further = values[..., :LEARNED], values[..., LEARNED:]
    return layer


def lessons(
    real: Sequence[Recording], size: int, steps: int, random: np.random.Generator
) -> dict[str, list[Recording]]:
    """`size` recordings, real, spoiled and simulated; then fresh picks from the real ones, for further lessons."""
    groups: dict[str, list[Recording]] = {}
    real = [shortened(recording, steps) for recording in real]
    for recording in real:
        groups.setdefault(recording.laboratory, []).append(recording)
    count = max(1, (size - len(real)) // 4)
    chosen = random.integers(len(real), size=max(1, size - len(real) - 2 * count - count // 2 - 1))
    groups["spoiled"] = [
        spoiled(real[index], FAULTS[place % len(FAULTS)], random) for place, index in enumerate(chosen)
    ]
    groups["flights"] = [flight(steps, random) for _ in range(count + count // 3)]
    still = [stillness(steps, bool(place % 2), random) for place in range(max(1, count - count // 3))]
    groups["stillness"] = [
        spoiled(each, "slip", random) if place % 3 == 2 else each for place, each in enumerate(still)
    ]
    groups["tumbles"] = [tumble(steps // 3, random) for _ in range(count // 2 + 1)]
    laboratories = [group for name, group in groups.items() if name not in WEIGHTS]

    def picks(count: int) -> list[Recording]:
        return [group[index] for group in laboratories for index in random.integers(len(group), size=count)]

    groups["no magnetometer"] = [each._replace(magnetometer=np.nan * each.gyroscope) for each in picks(3)]
    groups["smoothed"] = [*picks(2), *groups["flights"][:2]]
    groups["windows"] = [window(each, steps // 4, random) for each in picks(6)]
    return groups


def scored(run: Callable[..., AttitudeResult], recordings: Sequence[Recording], stride: int = 7, **options) -> Scores:
    """In one batch, so all or none must have a magnetometer."""
    *sensors, truth, counted = (
        pad_sequence([torch.tensor(each, dtype=torch.float32) for each in series], True)
        for series in zip(*((*each.sensors, each.truth, each.scored) for each in recordings))
    )
    time_steps = torch.tensor([[each.dt] for each in recordings], dtype=torch.float32)
    result = run(
        *sensors, time_steps=time_steps, lengths=[len(each.truth) for each in recordings], check=False, **options
    )
    covariance = None if result.covariance is None else result.covariance[:, ::stride]
    return scores(result.mean[:, ::stride, :4], covariance, ROTATIONS.project(truth[:, ::stride]), counted[:, ::stride])


def losses(found: Scores, has_north: bool) -> torch.Tensor:
    """For each recording. The errors fix only the ratios of the noises, so a second term makes the spread honest."""
    # The score forgives a constant error of the heading, but a user does not.
    squares = found.errors.square() + torch.nn.functional.pad(0.15 * has_north * found.offset.square()[:, None], (1, 0))
    if found.stated is None:
        return (squares + FLOOR**2).log() @ squares.new_tensor([0.5, 0.25])
    ratios = ((found.stated.square() + TRUTH**2) / (squares.detach() + TRUTH**2)).log() / 2
    return ((squares + FLOOR**2).log() / 2 + 0.2 * ratios.square() + 0.3 * ratios**4).sum(-1)


def slopes(values: torch.Tensor, recordings: Sequence[Recording], smooth: bool) -> torch.Tensor:
    """By the settings' logarithms. Each recording's is of length 1 at most, so that none swamps the others."""
    own = values.log().repeat(len(recordings), 1).requires_grad_()
    layer = with_settings(own.exp())
    found = scored(layer.smooth if smooth else layer, recordings, covariance=not smooth)
    rows = torch.autograd.grad(losses(found, len(recordings[0].sensors) == 3).sum(), own)[0].nan_to_num(0, 0, 0)
    return rows / rows.norm(dim=-1, keepdim=True).clamp(min=1)


def train(
    real: Sequence[Recording],
    start: dict[str, float],
    fixed: Sequence[str],
    epochs: int,
    learning_rate: float,
    size: int,
    steps: int,
) -> torch.Tensor:
    random, first = np.random.default_rng(0), torch.tensor(Settings(**start), dtype=torch.float64)
    change = torch.zeros_like(first)
    optimiser = torch.optim.Adam([change], learning_rate, betas=(0.7, 0.9), eps=3e-4)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    for _ in range(epochs):
        batches, groups = defaultdict(list), lessons(real, size, steps, random)
        total = sum(WEIGHTS.get(name, 1) for name in groups)
        for name, group in groups.items():
            for each in group:
                batches[name == "smoothed", name == "windows", len(each.sensors)].append(
                    (each, WEIGHTS.get(name, 1) / len(group) / total)
                )
        # This keeps a setting where it began unless the recordings insist.
        change.grad = 2e-3 * change
        for (smooth, _, _), batch in batches.items():
            recordings, weights = zip(*batch)
            change.grad += first.new_tensor(weights) @ slopes(first * change.exp(), recordings, smooth)
        change.grad[[Settings._fields.index(name) for name in fixed]] = 0
        optimiser.step()
        schedule.step()
    return first * change.exp()
