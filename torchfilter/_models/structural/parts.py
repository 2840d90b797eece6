"""Results that know how their state adds up to the signal."""

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from ..._filters.beliefs import Extended
from ..._filters.results import FilterResult, Forecast

# For each component in the order of the state, its entries of `H`, which broadcast against the result's mean.
Loadings = dict[str, Tensor]


class InParts(Extended):
    _FURTHER = ("loadings",)
    loadings: Loadings

    def _replace(self, **changes: Any) -> Self:
        return self._of(**self._asdict() | {"loadings": self.loadings} | changes)  # type: ignore[attr-defined]


class ResultInParts(InParts, FilterResult):
    pass


class ForecastInParts(InParts, Forecast):
    pass


def means_of(loadings: Loadings, states: Tensor) -> dict[str, Tensor]:
    blocks = states.split([row.shape[-1] for row in loadings.values()], -1)
    return {name: (row.to(block) * block).sum(-1, keepdim=True) for (name, row), block in zip(loadings.items(), blocks)}


def variance_of(row: Tensor, covariance: Tensor) -> Tensor:
    """That of `row · state`. An unknown entry counts only where the row sees it."""
    is_seen = (row != 0).reshape(-1, row.shape[-1]).any(0)
    row, covariance = row[..., is_seen].to(covariance), covariance[..., is_seen, :][..., is_seen]
    weights = row.unsqueeze(-1) * row.unsqueeze(-2)
    return torch.where(weights == 0, 0.0, weights * covariance).sum((-2, -1))[..., None]
