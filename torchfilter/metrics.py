"""`torchmetrics` metrics for filters.

Series are `[batch, time, k]` or `[time, k]`. Steps past `lengths`, and entries of the truth that are not finite, count
for nothing. A metric that has seen nothing computes NaN.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from typing_extensions import Self

from ._checks import PlainNumbers
from ._engine.factors import cholesky
from ._engine.products import diagonal
from ._maths.linalg import gaussian_log_density, restrict, squared_distance
from ._maths.manifolds import Manifold
from ._maths.scoring import TruthError, within

__all__ = ["NEES", "NIS", "NLL", "RMSE", "GeodesicError"]


class _Average(PlainNumbers, Metric):
    is_differentiable = False
    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros((), dtype=torch.int64), dist_reduce_fx="sum")

    def float(self) -> Self:
        """Sum in float32, for a device that has no float64."""
        self.set_dtype(torch.float32)
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], *arguments: object, **keywords: object) -> Self:
        def never_half(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return tensor.to(result.device) if result.is_floating_point() and result.dtype.itemsize < 4 else result

        return super()._apply(never_half, *arguments, **keywords)

    def _add(self, values: Tensor, counted: Tensor) -> None:
        self.total = self.total + values.detach().sum(dtype=self.total.dtype)
        self.count = self.count + counted.sum()

    def compute(self) -> Tensor:
        return self.total / self.count


class _AgainstTruth(_Average):
    def __init__(self, manifold: Manifold | None = None, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.manifold = manifold


class RMSE(_AgainstTruth):
    """The root mean squared error of an entry. Give a `manifold` to measure in its tangent spaces."""

    higher_is_better = False

    def update(self, mean: Tensor, truth: Tensor, lengths: Tensor | None = None) -> None:
        """Add a batch."""
        seen = TruthError(mean, truth, lengths, self.manifold)
        self._add(seen.error.square(), seen.known)

    def compute(self) -> Tensor:
        return super().compute().sqrt()


class GeodesicError(RMSE):
    """The root mean squared geodesic distance on a `manifold`: on a sphere, an angle in radians."""

    def __init__(self, manifold: Manifold, **keywords: Any) -> None:
        super().__init__(manifold, **keywords)

    def update(self, mean: Tensor, truth: Tensor, lengths: Tensor | None = None) -> None:
        """Add a batch. A step counts only if its whole truth is known."""
        seen = TruthError(mean, truth, lengths, self.manifold)
        whole = seen.known.all(-1, keepdim=True)
        self._add(torch.where(whole, seen.error.square(), 0.0), whole)


class NLL(_AgainstTruth):
    """The mean, over steps, of the negative log-density of the truth under the Gaussian estimate."""

    higher_is_better = False

    def update(self, mean: Tensor, covariance: Tensor, truth: Tensor, lengths: Tensor | None = None) -> None:
        """Add a batch."""
        seen = TruthError(mean, truth, lengths, self.manifold, covariance)
        count = seen.known.sum(-1, dtype=mean.dtype)
        self._add(-gaussian_log_density(seen.factor(covariance), seen.error, count), count > 0)


class NEES(_AgainstTruth):
    """The normalised estimation error squared, per degree of freedom: 1 if the covariances are honest."""

    def update(self, mean: Tensor, covariance: Tensor, truth: Tensor, lengths: Tensor | None = None) -> None:
        """Add a batch."""
        seen = TruthError(mean, truth, lengths, self.manifold, covariance)
        self._add(squared_distance(seen.factor(covariance), seen.error), seen.known)


class NIS(_Average):
    """The normalised innovation squared, per observed entry in `R^m`: 1 if the model is right. It needs no truth."""

    def update(self, innovation: Tensor, innovation_covariance: Tensor, lengths: Tensor | None = None) -> None:
        """Add a batch, from a call with `extras=["innovation_covariance"]`."""
        observed = (diagonal(innovation_covariance) > 0) & within(lengths, innovation)
        factor = cholesky(restrict(innovation_covariance, observed))
        self._add(squared_distance(factor, torch.where(observed, innovation, 0.0)), observed)
