"""Learnable settings that no optimiser step can make invalid.

Each is its starting value times a learned factor. The parameters start at 0 and are free of units, so a learning rate
means the same at 1e-6 as at 1e6, and weight decay pulls toward the starting value.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import PlainNumbers, as_finite_tensor, check_choice, check_count, given_dtype, has_values
from .._engine.products import diagonal, identity, outer, symmetric_part, symmetrize
from .linalg import is_covariance, restrict, sandwich

_STRUCTURES = ("scalar", "diagonal", "full")
# These bounds keep a factor, and products of a few of them, finite in float32.
LARGEST_LOG_FACTOR = 30.0
LARGEST_MIXING = 1e3


def positive_factor(log_factor: Tensor) -> Tensor:
    return log_factor.clamp(-LARGEST_LOG_FACTOR, LARGEST_LOG_FACTOR).exp()


def register_zeros(module: nn.Module, name: str, shape: tuple[int, ...], like: Tensor, learn: bool) -> None:
    """Add a parameter, or a buffer under the same name, so that state dicts do not depend on `learn`."""
    if learn:
        module.register_parameter(name, nn.Parameter(like.new_zeros(shape)))
    else:
        module.register_buffer(name, like.new_zeros(shape))


class Covariance(PlainNumbers):
    """A noise covariance `A Σ₀ Aᵀ`, where `Σ₀` is the given value and `A` is learned, starting from the identity.

    It stays symmetric and positive semi-definite under any optimiser step. A variance given as 0 stays 0.
    Call the module to get the current matrix.

    Args:
        value: A variance, a vector of variances, or a matrix, which may be singular. It is copied.
        size: The number of rows, where `value` is a number. A filter fills it in for the scalar structure.
        structure: What is learned: one overall factor (`"scalar"`), a factor for each row, which keeps the given
            correlations (`"diagonal"`), or the correlations too (`"full"`). The default is the first for a number,
            the second for a vector and the third for a matrix.
        learn: Whether it is learned at all.

    Example:
        ```python
        from torchfilter import Covariance

        known = Covariance([0.25, 4.0], learn=False)
        correlated = Covariance(1.0, size=3, structure="full")
        assert correlated().shape == (3, 3)
        ```
    """

    base: Tensor
    log_factor: Tensor
    mixing: Tensor
    # Other noises, whose tensors it reads.
    _sources: tuple["Covariance", ...] = ()

    def __init__(self, value: Any, size: int | None = None, *, structure: str | None = None, learn: bool = True):
        super().__init__()
        base = as_covariance_tensor("value", value)
        self._given_dtype = given_dtype(value)
        self.size = len(base) if base.ndim else None if size is None else check_count("size", size)
        if size not in (None, self.size):
            raise ValueError(f"size is {size}, but value has {self.size} rows")
        self.structure = check_choice("structure", structure or _STRUCTURES[base.ndim], _STRUCTURES)
        if self.size is None and self.structure != "scalar":
            raise ValueError(f"size is needed to give a number the structure {structure!r}")
        rows = self.size or 1
        self.register_buffer("base", base)
        register_zeros(self, "log_factor", () if self.structure == "scalar" else (rows,), base, learn)
        if self.structure == "full":
            register_zeros(self, "mixing", (rows, rows), base, learn)

    def forward(self, size: int | None = None, dtype: torch.dtype | None = None) -> Tensor:
        """The `[size, size]` matrix. It is `[1, 1]` while the size of a plain variance is unknown."""
        size, dtype = size or self.size or 1, dtype or self.base.dtype
        if self.base.ndim < 2 and self.structure != "full":
            # A kernel then sees the zeros.
            return torch.diag_embed(self._variances(size, dtype))
        matrix = as_matrix(self.base.to(dtype), size)
        factor = positive_factor(self.log_factor.to(dtype))
        if self.structure == "scalar":
            return matrix * factor
        if self.structure == "full":
            spread = diagonal(matrix).sqrt()
            units = outer(spread, torch.where(spread > 0, spread.reciprocal(), 0.0))
            mixing = self.mixing.to(dtype).tril(-1).clamp(-LARGEST_MIXING, LARGEST_MIXING)
            matrix = symmetrize(sandwich(identity(size, matrix) + mixing * units, matrix))
        root = factor.sqrt()
        return matrix * outer(root, root)

    def _settle(self, dtype: torch.dtype) -> None:
        """Make the present matrix the starting value, with next to nothing left to work out, or to learn."""
        size = len(self.base) if self.base.ndim else len(self.log_factor) if self.log_factor.ndim else None
        matrix = Covariance.forward(self, size or 1, dtype).detach()
        for name in ("log_factor", "mixing")[: 1 + (self.structure == "full")]:
            delattr(self, name)
        self.base = matrix if self.base.ndim == 2 or self.structure == "full" else diagonal(matrix).clone()
        self.base, self.structure = self.base if size else self.base[0], "scalar"
        register_zeros(self, "log_factor", (), matrix, learn=False)

    def _as_given(self) -> dict[str, Tensor]:
        """Its numbers, in the form in which they were given, by what follows its own name."""
        return {"": self._like_base(Covariance.forward(self, len(self.base) if self.base.ndim else None))}

    def _like_base(self, matrix: Tensor) -> Tensor:
        axes = max(self.base.ndim, _STRUCTURES.index(self.structure))
        return matrix if axes == 2 else diagonal(matrix) if axes else matrix[0, 0]

    def _variances(self, size: int, dtype: torch.dtype) -> Tensor:
        """The diagonal, for a matrix that is no more than that."""
        base = diagonal(self.base) if self.base.ndim == 2 else self.base
        return (base.to(dtype) * positive_factor(self.log_factor.to(dtype))).expand(size)

    def _is_positive_diagonal(self) -> bool:
        """Whether the matrix is a positive diagonal, which no gradient could move it off. It reads the values."""
        if type(self) is not Covariance or not bool(
            ((diagonal(self.base) if self.base.ndim == 2 else self.base) > 0).all()
        ):
            return False
        if self.structure == "full" and ((self.mixing.requires_grad and torch.is_grad_enabled()) or self.mixing.any()):
            return False
        return self.base.ndim < 2 or int(self.base.count_nonzero()) == len(self.base)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: object) -> None:
        # `fit` may have turned one starting variance into one for each row.
        base = state_dict.get(f"{prefix}base")
        if base is not None and {base.shape, self.base.shape} == {(), self.log_factor.shape}:
            self.base = self.base.new_zeros(base.shape)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        return f"size={self.size}, structure={self.structure!r}, learn={self.log_factor.requires_grad}"

    def _settings(self) -> tuple[object, ...]:
        return self.size, self.structure


def checked_noise(matrices: Tensor, observed: Tensor | None = None) -> Tensor:
    """NaN where they are no covariances. The rows of a missing entry may hold anything."""
    noise = matrices if observed is None else restrict(matrices, observed)
    return torch.where(is_covariance(noise)[..., None, None], symmetric_part(noise), math.nan)


def as_matrix(value: Tensor, size: int) -> Tensor:
    """A variance or a vector of variances as a diagonal matrix; a matrix as it is."""
    return value if value.ndim >= 2 else torch.diag_embed(value.expand(size))


def as_covariance_tensor(
    name: str, value: Any, dtype: torch.dtype | None = None, most_axes: int = 2, size: int | None = None
) -> Tensor:
    tensor = as_finite_tensor(name, value, dtype)
    if size and tensor.ndim and tensor.shape[-1] != size:
        raise ValueError(f"{name} must have {size} rows, got shape {list(tensor.shape)}")
    if tensor.ndim > most_axes or 0 in tensor.shape or (tensor.ndim >= 2 and tensor.shape[-1] != tensor.shape[-2]):
        raise ValueError(f"{name} must be a number, a vector or a square matrix, got shape {list(tensor.shape)}")
    if tensor.ndim < 2:
        if has_values(tensor) and (tensor < 0).any():
            raise ValueError(f"{name} must not hold a negative variance, got {tensor.tolist()}")
        return tensor
    wide = tensor.to(torch.promote_types(tensor.dtype, torch.float32))
    if has_values(tensor) and not (is_covariance(wide).all() and (diagonal(wide) >= 0).all()):
        raise ValueError(f"{name} must be symmetric and positive semi-definite")
    return symmetric_part(tensor)
