"""Formulas of linear algebra and of the Gaussian, which depend on no units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.factors import cholesky, smallest_variance, tangent_only
from .._engine.products import diagonal, identity, matmul, outer, solve_lower, solve_transposed, symmetrize


def sandwich(transform: Tensor, covariance: Tensor, plus: Tensor | None = None) -> Tensor:
    """`A P Aᵀ`, plus a matrix if one is given."""
    return matmul(matmul(transform, covariance), transform.mT, plus)


def saturate(vector: Tensor, exponent: float = 2 / 3) -> Tensor:
    """Cap entries at a power of the largest float, so that absurd values overflow neither later terms nor gradients."""
    limit = torch.finfo(vector.dtype).max ** exponent
    return vector.clamp(-limit, limit)


def whiten(factor: Tensor, vector: Tensor) -> Tensor:
    """`L⁻¹ v`, capped (at 4e9 standard deviations in float32) so that its square is finite."""
    return saturate(solve_lower(factor, saturate(vector).unsqueeze(-1)).squeeze(-1), 1 / 4)


def squared_distance(factor: Tensor, vector: Tensor) -> Tensor:
    """`vᵀ (L Lᵀ)⁻¹ v`."""
    return whiten(factor, vector).square().sum(-1)


def half_log_determinant(factor: Tensor) -> Tensor:
    return diagonal(factor).log().sum(-1)


def gaussian_log_density(factor: Tensor, vector: Tensor, count: Tensor | int) -> Tensor:
    """`log N(v; 0, L Lᵀ)` over `count` entries; the others must be 0 in `v`, with a unit variance."""
    return -0.5 * (squared_distance(factor, vector) + count * math.log(2 * math.pi)) - half_log_determinant(factor)


def student_log_density(factor: Tensor, vector: Tensor, count: Tensor | int, freedom: float) -> Tensor:
    """As `gaussian_log_density`, with Student's t for each whitened entry, so one outlier hides no other entry."""
    return student_tails(whiten(factor, vector), count, freedom) - half_log_determinant(factor)


def student_tails(whitened: Tensor, count: Tensor | int, freedom: float) -> Tensor:
    constant = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2) - 0.5 * math.log(freedom * math.pi)
    return count * constant - (freedom + 1) / 2 * (whitened.square() / freedom).log1p().sum(-1)


def is_finite(tensor: Tensor) -> Tensor:
    """`torch.isfinite`, in two operations rather than four."""
    return tensor.detach().abs() < math.inf


def zero_unless(covariance: Tensor, kept: Tensor, fill: Tensor | float = 0.0) -> Tensor:
    return torch.where(kept.unsqueeze(-1) & kept.unsqueeze(-2), covariance, fill)


def restrict(covariance: Tensor, kept: Tensor) -> Tensor:
    """Give the entries that are not kept a unit variance and no correlation, which takes them out of any solve."""
    return zero_unless(covariance, kept, identity(kept.shape[-1], covariance))


def joseph(covariance: Tensor, gain: Tensor, matrix: Tensor, cross: Tensor, noise: Tensor) -> Tensor:
    """`(I − K H) P (I − K H)ᵀ + K R Kᵀ`, which holds for any gain, given `cross = P Hᵀ`. No product is `n³`."""
    once = matmul(gain, cross.mT, covariance, -1.0)
    return symmetrize(matmul(matmul(gain, noise, matmul(once, matrix.mT), -1.0), gain.mT, once, -1.0))


def side_by_side(*blocks: Tensor | None) -> Tensor:
    """Matrices joined along their rows. Leading axes broadcast, and an absent one is left out."""
    present = [block for block in blocks if block is not None]
    leading = _leading_axes(present)
    return torch.cat([block.expand(*leading, *block.shape[-2:]) for block in present], -1)


def stacked(*blocks: Tensor) -> Tensor:
    """Matrices one above the other. Narrower ones are filled with zeros on the right."""
    width = max([block.shape[-1] for block in blocks])
    padded = [torch.nn.functional.pad(block, (0, width - block.shape[-1])) for block in blocks]
    leading = _leading_axes(padded)
    return torch.cat([block.expand(*leading, *block.shape[-2:]) for block in padded], -2)


def _leading_axes(blocks: list[Tensor]) -> torch.Size:
    # torch.broadcast_shapes would import SymPy, which takes longer than compiling a filter.
    return torch.broadcast_tensors(*[block[..., 0, 0] for block in blocks])[0].shape


def gram(factor: Tensor) -> Tensor:
    """`L Lᵀ`."""
    return symmetrize(matmul(factor, factor.mT))


def row_norms(matrix: Tensor) -> Tensor:
    """For tolerances, so they carry no gradient."""
    return matrix.detach().square().sum(-1).sqrt()


def pseudo_solve(factor: Tensor, right: Tensor, transposed: bool = False) -> Tensor:
    """`L⁺ B` or `L⁺ᵀ B`, for a lower factor with a column of zeros for each lost pivot, whose row is passed over."""
    kept = diagonal(factor) != 0
    solve = solve_transposed if transposed else solve_lower
    return solve(restrict(factor, kept), torch.where(kept.unsqueeze(-1), right, 0.0))


def is_covariance(matrix: Tensor) -> Tensor:
    """Whether each matrix is finite, symmetric and positive semi-definite, allowing for rounding."""
    matrix = matrix.detach()
    variances = diagonal(matrix).abs()
    rounding = 8 * torch.finfo(matrix.dtype).eps * variances.sum(-1, keepdim=True)
    slack = 1e-3 * variances + rounding + 2 * smallest_variance(matrix.dtype)
    factor = cholesky(matrix + torch.diag_embed(slack))
    spread = slack.sqrt()
    return ((factor @ factor.mT - matrix).abs() <= 2 * outer(spread, spread)).flatten(-2).all(-1)


def exact_share(dtype: torch.dtype) -> float:
    """Of the spread that went into a quantity, the share that rounding may leave once it is known exactly."""
    return float(torch.finfo(dtype).eps ** 0.66)


def cancelled_share(dtype: torch.dtype) -> float:
    """Of the terms of a sum, the share below which it is taken for zero."""
    return 1e-12 if dtype == torch.float64 else 1e-5


class Sums(NamedTuple):
    """A matrix, and for each entry the size of the terms that went into it."""

    values: Tensor
    terms: Tensor

    def without_rounding(self) -> Tensor:
        """An entry that has cancelled is zero, and so is one too small to square."""
        dtype = self.values.dtype
        floors = self.terms * cancelled_share(dtype) + torch.finfo(dtype).tiny ** 0.45
        return torch.where(self.values.detach().abs() <= floors, tangent_only(self.values), self.values)


def clean_product(left: Tensor, right: Tensor) -> Tensor:
    """A product whose entries are exactly zero where they cancel."""
    return Sums(matmul(left, right), matmul(left.detach().abs(), right.detach().abs())).without_rounding()
