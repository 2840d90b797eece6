"""Errors of an estimate against the truth, shared by metrics and training objectives."""

import torch
from torch import Tensor

from .._engine.factors import cholesky
from .._engine.products import diagonal
from .linalg import restrict
from .manifolds import Euclidean, Frame, Manifold


def within(lengths: Tensor | None, series: Tensor) -> Tensor:
    """`[..., time, 1]`: which steps of a `[..., time, k]` series are not padding."""
    if lengths is None:
        return torch.ones_like(series[..., :1], dtype=torch.bool)
    steps = torch.arange(series.shape[-2], device=series.device)
    return (steps < torch.as_tensor(lengths, device=series.device).unsqueeze(-1)).unsqueeze(-1)


class TruthError:
    """The truth as seen from the estimate, in tangent coordinates, and 0 wherever it is not `known`.

    Given a covariance, an entry of which the estimate knows nothing yet does not count either: it has no density.
    """

    def __init__(
        self,
        mean: Tensor,
        truth: Tensor,
        lengths: Tensor | None,
        manifold: Manifold | None,
        covariance: Tensor | None = None,
    ) -> None:
        if mean.shape != truth.shape:
            raise ValueError(f"truth must have the estimate's shape {list(mean.shape)}, got {list(truth.shape)}")
        manifold = manifold or Euclidean(mean.shape[-1])
        usable = manifold._readable(truth) & within(lengths, truth)
        present, self.known = manifold._observed(
            usable if covariance is None else usable & ~diagonal(covariance).isposinf()
        )
        harmless = manifold.project(torch.zeros_like(mean))
        self.frame = Frame(manifold, torch.where(present, mean, harmless))
        truth = manifold.project(torch.where(present, truth.to(mean.dtype), harmless))
        self.error = torch.where(self.known, self.frame.log(truth), 0.0)

    def factor(self, covariance: Tensor) -> Tensor:
        """The Cholesky factor of the covariance of the known entries."""
        return cholesky(restrict(self.frame.reduce(covariance), self.known))
