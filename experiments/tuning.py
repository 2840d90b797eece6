"""The one way in which every rule is tuned: a grid, then Lightning, choosing always by the training data."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import torch

from torchfilter.training import FilterModule, SequenceDataModule

from .common import fit


def tune(
    layers: Iterable[torch.nn.Module],
    data: SequenceDataModule,
    error: Callable[[torch.nn.Module], float],
    epochs: int,
    **settings: Any,
) -> torch.nn.Module:
    """Train the layer with the least `error`, and keep the training only if it lowers that error."""

    def score(layer: torch.nn.Module) -> float:
        try:
            with torch.no_grad():
                return error(layer)
        except FloatingPointError:
            return float("inf")

    start = min(layers, key=score)
    trained = FilterModule(copy.deepcopy(start), **{"objective": "squared_error", "bandwidth_prior": 0.0, **settings})
    fit(trained, data, epochs, gradient_clip_val=1.0)
    return min(start, trained.filter, key=score)
