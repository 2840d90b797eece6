"""What the two simulated studies with impulsive noise share."""

from collections.abc import Callable
from itertools import product

import torch

from torchfilter import Filter, UpdateRule
from torchfilter.training import SequenceDataModule

from .rules import line_up
from .tuning import tune

Runs = dict[str, torch.Tensor]


def with_impulses(clean: torch.Tensor, share: float, variance: float) -> torch.Tensor:
    """Add a wide Gaussian to a share of the steps."""
    return clean + (torch.rand_like(clean[..., :1]) < share) * torch.randn_like(clean) * variance**0.5


def squared_errors(layer: Filter, runs: Runs) -> torch.Tensor:
    return (layer(runs["observations"], runs.get("controls")).mean.detach() - runs["truth"]).square()


def tuned_line_up(
    build: Callable[[UpdateRule, float], Filter],
    train: Runs,
    widths: list[float],
    noises: list[float],
    unit: float,
    epochs: int,
) -> dict[str, Filter]:
    def error(layer: Filter) -> float:
        return float(squared_errors(layer, train).mean())

    data = SequenceDataModule(train, batch_size=len(train["truth"]))
    return {
        name: tune((build(rule(), noise) for rule, noise in product(rules, noises)), data, error, epochs)
        for name, rules in line_up(widths, unit).items()
    }
