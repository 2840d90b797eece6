"""A model's numbers as matrices. The state is the trend's level and derivatives, then two entries for each cycle."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._models.motion import integrated_noise, integrator
from .model import CYCLE, TREND, Numbers, count_cycles, names

PACES = 6


def as_table(models: Sequence[Numbers]) -> Tensor:
    """`[models, numbers]`, for models with as many cycles."""
    columns = names(count_cycles(models[0]))
    return torch.tensor([[numbers.get(name, 0.0) for name in columns] for numbers in models], dtype=torch.float64)


class Dynamics:
    """Of the rows of a table. Its leading axes broadcast with those of the time steps."""

    def __init__(self, table: Tensor) -> None:
        self.cycles = range((table.shape[-1] - len(names(0))) // len(CYCLE))
        self.numbers = dict(zip(names(len(self.cycles)), table.unbind(-1)))
        # The signal is the level plus each cycle's first entry.
        self.readout = table.new_tensor([1, 0, 0, 0, *[1, 0] * len(self.cycles)])
        self.cycle_entries = table.new_tensor([0, 0, 0, 0, *[1, 1] * len(self.cycles)])

    def __getitem__(self, name: str) -> Tensor:
        return self.numbers[name]

    def paces(self) -> Tensor:
        """`[..., PACES]`: rest, and then a geometric ladder, whose last rung may be far higher."""
        ladder = [self["pace_ratio"] ** power for power in range(PACES - 2)]
        return torch.stack([0 * ladder[0], *ladder, ladder[-1] * self["top_ratio"]], -1)

    def transition(self, dt: Tensor) -> Tensor:
        blocks = [integrator(len(TREND), dt, 1)]
        for k in self.cycles:
            angle, kept = self[f"frequency_{k}"] * dt, (-self[f"decay_{k}"] * dt).exp()
            cosine, sine = kept * angle.cos(), kept * angle.sin()
            blocks.append(torch.stack([cosine, sine, -sine, cosine], -1).unflatten(-1, (2, 2)))
        return _block_diagonal(blocks)

    def process_noise(self, dt: Tensor, prefix: str = "") -> Tensor:
        """The steady part, or with the prefix `paced_` the part that the pace multiplies."""
        trend = [
            pad(integrated_noise(order, dt, self[prefix + name][..., None, None]), (0, len(TREND) - order) * 2)
            for order, name in enumerate(TREND, 1)
        ]
        blocks = [sum(trend[1:], trend[0])]
        for k in self.cycles:
            rate = 2 * self[f"decay_{k}"]
            gained = self[f"{prefix}drive_{k}"] * -(-rate * dt).expm1() / rate
            blocks.append(torch.diag_embed(torch.stack([gained, gained], -1)))
        return _block_diagonal(blocks)

    def first_covariance(self) -> Tensor:
        """A derivative above the highest that wanders is known to be 0."""
        variances = [self["spread"].square()]
        for order in range(1, len(TREND)):
            exists = sum(self[name] + self[f"paced_{name}"] for name in TREND[order:]) > 0
            variances.append((self["usual_rate"] / 4 ** (order - 1)).square() * exists)
        variances += [self[f"variance_{k}"] for k in self.cycles for _ in range(2)]
        return torch.diag_embed(torch.stack(variances, -1))


def _block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    total, rows, before = sum(block.shape[-1] for block in blocks), [], 0
    for block in blocks:
        rows.append(pad(block, (before, total - before - block.shape[-1])).expand(*blocks[-1].shape[:-2], -1, -1))
        before += block.shape[-1]
    return torch.cat(rows, -2)
