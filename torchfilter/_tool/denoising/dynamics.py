"""A model's numbers as matrices. The state is the trend's level and derivatives, then two entries for each cycle."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._maths.motion import block_diagonal, integrated_noise, integrator, rotation
from .model import TREND, Numbers, count_cycles, is_paced, names, trend_order

PACES = 6


class ModelShape(NamedTuple):
    """The sizes that some models need. Each shape has its own kernels, so there are few."""

    trend: int
    cycles: int
    paces: int


def as_table(models: Sequence[Numbers]) -> tuple[Tensor, ModelShape]:
    """`[models, numbers]`, for models with as many cycles."""
    cycles = count_cycles(models[0])
    rows = [[numbers.get(name, 0.0) for name in names(cycles)] for numbers in models]
    table = torch.tensor(rows, dtype=torch.float64)
    trend = 2 if cycles and max(map(trend_order, models)) <= 2 else len(TREND)
    return table, ModelShape(trend, cycles, PACES if any(map(is_paced, models)) else 1)


class Dynamics:
    """Of the rows of a table, whose axis broadcasts with those of the time steps."""

    def __init__(self, table: Tensor, shape: ModelShape) -> None:
        self.shape, self.trend, self.cycles = shape, TREND[: shape.trend], range(shape.cycles)
        self.numbers = dict(zip(names(shape.cycles), table.unbind(-1)))
        # The signal is the level plus each cycle's first entry.
        self.readout = table.new_tensor([1, *[0] * (shape.trend - 1), *[1, 0] * shape.cycles])
        self.cycle_entries = table.new_tensor([0] * shape.trend + [1, 1] * shape.cycles)

    def __getitem__(self, name: str) -> Tensor:
        return self.numbers[name]

    def paces(self) -> Tensor:
        """`[models, paces]`: rest, and then a geometric ladder, whose last rung may be far higher."""
        ladder = [self["pace_ratio"] ** power for power in range(PACES - 2)]
        rungs = [torch.zeros_like(ladder[0]), *ladder, ladder[-1] * self["top_ratio"]]
        return torch.stack(rungs[: self.shape.paces], -1)

    def transition(self, dt: Tensor) -> Tensor:
        blocks = [integrator(len(self.trend), dt, 1)]
        for k in self.cycles:
            blocks.append(rotation(self[f"frequency_{k}"] * dt, (-self[f"decay_{k}"] * dt).exp()))
        return block_diagonal(blocks)

    def process_noise(self, dt: Tensor, prefix: str = "") -> Tensor:
        """The steady part, or with the prefix `paced_` the part that the pace multiplies."""
        trend = [
            pad(integrated_noise(order, dt, self[prefix + name][..., None, None]), (0, len(self.trend) - order) * 2)
            for order, name in enumerate(self.trend, 1)
        ]
        blocks = [sum(trend[1:], trend[0])]
        for k in self.cycles:
            rate = 2 * self[f"decay_{k}"]
            gained = self[f"{prefix}drive_{k}"] * -(-rate * dt).expm1() / rate
            blocks.append(torch.diag_embed(torch.stack([gained, gained], -1)))
        return block_diagonal(blocks)

    def first_covariance(self) -> Tensor:
        """A derivative above the highest that wanders is known to be 0."""
        variances = [self["spread"].square()]
        for order in range(1, len(self.trend)):
            exists = sum(self[name] + self[f"paced_{name}"] for name in self.trend[order:]) > 0
            variances.append((self["usual_rate"] / 4 ** (order - 1)).square() * exists)
        variances += [self[f"variance_{k}"] for k in self.cycles for _ in range(2)]
        return torch.diag_embed(torch.stack(variances, -1))
