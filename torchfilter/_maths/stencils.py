"""Matrices and noises of which only some entries are learned."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import PlainNumbers, as_finite_tensor, given_dtype
from .._engine.products import diagonal
from .covariance import Covariance, as_covariance_tensor


class Stencil(PlainNumbers):
    """Call it for the matrix: `values`, with `_entries()` at the flat positions `_free`."""

    values: Tensor
    _places: Tensor
    _given_dtype: torch.dtype | None = None

    def __init__(self, values: Tensor, free: Sequence[int]) -> None:
        super().__init__()
        self._free = tuple(free)
        self.register_buffer("values", values)
        self.register_buffer("_places", torch.tensor(free, dtype=torch.int64, device=values.device), persistent=False)

    @property
    def shape(self) -> torch.Size:
        return self.values.shape

    def _entries(self) -> Tensor:
        raise NotImplementedError

    def _learned(self) -> list[Tensor]:
        return list(self.parameters())

    def forward(self) -> Tensor:
        if not self._free:
            return self.values
        return self.values.flatten().index_put((self._places,), self._entries().to(self.values.dtype)).view(self.shape)


def matrix_of(part: Any) -> Any:
    return part() if isinstance(part, Stencil) else part


class PartlyFixed(Stencil):
    """Stands for a matrix or an offset of which only some entries are learned. Call it for the present one.

    It may also stand for a noise whose free entries are variances, and which has no correlations. The filter then makes
    a `Covariance` of it, which keeps them positive: read them from the filter.

    Args:
        values: The fixed entries, and the starts of the others. It is copied.
        free: Of the same shape, and true for each entry to learn.

    Example:
        ```python
        import torchfilter as tf

        transition = tf.PartlyFixed([[0.5, 0.0], [1.0, 0.0]], [[True, True], [False, False]])  # an AR(2)
        layer = tf.KalmanFilter(transition, [[1.0, 0.0]], [1.0, 0.0], 0.1, initial="stationary")
        assert layer.transition().shape == (2, 2)
        ```
    """

    def __init__(self, values: Any, free: Any) -> None:
        matrix, marks = as_finite_tensor("values", values), as_finite_tensor("free", free)
        if marks.shape != matrix.shape:
            raise ValueError(f"free must have the shape of values, {list(matrix.shape)}, got {list(marks.shape)}")
        if not ((marks == 0) | (marks == 1)).all():
            raise ValueError("free must hold only True and False")
        super().__init__(matrix, marks.flatten().nonzero()[:, 0].tolist())
        self._given_dtype = given_dtype(values)
        self.learned = nn.Parameter(matrix.flatten()[self._places], requires_grad=bool(self._free))

    def _entries(self) -> Tensor:
        return self.learned

    def _as_given(self) -> dict[str, Tensor]:
        return {"": self()}

    def extra_repr(self) -> str:
        return f"shape={list(self.shape)}, free={len(self._free)}"


class DiagonalNoise(Covariance):
    """Independent entries, whose variances are fixed, or are those of other noises, which others may hold.

    `owners` has, for each entry, the place of its variance among those of all the sources, or `None` if it is fixed.
    """

    def __init__(self, fixed: Tensor, sources: Sequence[Covariance], owners: Sequence[int | None]) -> None:
        super().__init__(fixed, structure="scalar", learn=False)
        self._sources, self._owners = tuple(sources), tuple(owners)
        self.base = diagonal(self()).detach().clone()

    def forward(self, size: int | None = None, dtype: torch.dtype | None = None) -> Tensor:
        dtype, count = dtype or self.base.dtype, len(self.base)
        pool = torch.cat([self.base.to(dtype), *(x._variances(x.size or 1, dtype) for x in self._sources)])
        places = [entry if owner is None else count + owner for entry, owner in enumerate(self._owners)]
        # Stretches that lie side by side are views, and an index would have to be sent to the device.
        firsts = [k for k in range(count) if not k or places[k] - places[k - 1] != (self._owners[k] is None)]
        stretches = [
            pool[first:end] if self._owners[first] is None else pool[places[first]].expand(end - first)
            for first, end in zip(firsts, [*firsts[1:], count])
        ]
        return torch.diag_embed(torch.cat(stretches))

    def _learned(self) -> list[Tensor]:
        return [parameter for source in self._sources for parameter in source.parameters()]

    def _settle(self, dtype: torch.dtype) -> None:
        self.base = diagonal(self(dtype=dtype)).detach().clone()
        self._sources, self._owners = (), (None,) * len(self.base)

    def _as_given(self) -> dict[str, Tensor]:
        return {"": diagonal(self())}

    def _settings(self) -> tuple[object, ...]:
        return self._owners


def partly_fixed_noise(name: str, given: PartlyFixed, dtype: torch.dtype) -> Covariance:
    values = as_covariance_tensor(name, given().detach(), dtype)
    is_free = torch.zeros(values.numel(), dtype=torch.bool, device=values.device).index_fill(0, given._places, True)
    is_free = is_free.view(values.shape)
    if values.ndim == 2:
        if not torch.equal(torch.diag(diagonal(values)), values) or diagonal(is_free).sum() != is_free.sum():
            raise ValueError(
                f"{name} as a PartlyFixed must have no correlations, fixed or free: not every choice of entries would "
                'be a covariance. Use Covariance(structure="diagonal") or "full"'
            )
        values, is_free = diagonal(values), diagonal(is_free)
    if is_free.all() or not is_free.any():
        return Covariance(values, learn=bool(is_free.any()))
    learned, order = Covariance(values[is_free]), iter(range(len(values)))
    noise = DiagonalNoise(values, [learned], [next(order) if free else None for free in is_free.tolist()])
    noise.learned = learned
    return noise
