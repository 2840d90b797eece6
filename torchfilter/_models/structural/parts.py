"""Results that know how their state adds up to the signal."""

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from ..._engine.products import outer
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


def parts_of(loadings: Loadings, mean: Tensor, covariance: Tensor | None) -> list[tuple[str, Tensor, Tensor | None]]:
    """The name, the mean and the variance of the signal, and then of each component."""
    means, first = means_of(loadings, mean), 0
    whole = torch.cat([row.to(mean).expand(*mean.shape[:-1], -1) for row in loadings.values()], -1)
    parts = [("signal", torch.stack([*means.values()]).sum(0), _variance(whole, covariance, slice(None)))]
    for name, row in loadings.items():
        parts.append((name, means[name], _variance(whole, covariance, slice(first, first + row.shape[-1]))))
        first += row.shape[-1]
    return parts


def _variance(rows: Tensor, covariance: Tensor | None, block: slice) -> Tensor | None:
    """An unknown entry counts only where the row sees it."""
    if covariance is None:
        return None
    is_seen = rows[..., block].reshape(-1, rows[..., block].shape[-1]).any(0)
    seen = torch.arange(rows.shape[-1], device=rows.device)[block][is_seen]
    weights = outer(rows[..., seen], rows[..., seen])
    return torch.where(weights == 0, 0.0, weights * covariance[..., seen[:, None], seen]).sum((-2, -1))[..., None]
