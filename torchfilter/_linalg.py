"""Batched linear algebra that never raises, synchronises a device or depends on units."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from ._tracing import active_tracer, can_inspect

# LAPACK pays for each system, so many small ones are solved faster row by row, all at once.
_LARGEST_SUBSTITUTION = 4
_SYSTEMS_PER_ROW = 128
_LEAST_LONG_BATCH = 256
_LARGEST_TINY_PRODUCT = 216


def identity(size: int, like: Tensor) -> Tensor:
    """Not to be written to: in a plain loop, every step gets the same tensor."""
    if can_inspect(like):
        return _cached_identity(size, like.dtype)
    return torch.eye(size, dtype=like.dtype, device=like.device)


@lru_cache(maxsize=64)
def _cached_identity(size: int, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return torch.eye(size, dtype=dtype, device="cpu")


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner product over the last axis, which is kept."""
    return (left * right).sum(-1, keepdim=True)


def outer(left: Tensor, right: Tensor) -> Tensor:
    return left.unsqueeze(-1) * right.unsqueeze(-2)


def matmul(left: Tensor, right: Tensor, plus: Tensor | None = None, scale: float = 1.0) -> Tensor:
    """`left @ right`, or `plus + scale * left @ right`, by torch's fastest route for batches of small matrices."""
    if left.ndim != 3 or right.ndim != 3:
        product = left @ right
        return product if plus is None else torch.add(plus, product, alpha=scale)
    (batch, rows, inner), (other, _, columns) = left.shape, right.shape
    if (batch >= _LEAST_LONG_BATCH or other >= _LEAST_LONG_BATCH) and rows * inner * columns <= _LARGEST_TINY_PRODUCT:
        # With the batch last in memory, a product vectorises across it. Later operations keep that layout.
        left, right = left.permute(1, 2, 0).contiguous(), right.permute(1, 2, 0).contiguous()
        product = (left.unsqueeze(2) * right).sum(1).permute(2, 0, 1)
        return product if plus is None else (product if scale == 1 else product * scale) + plus
    if batch == 1 != other:
        left = left.expand(other, -1, -1)
    elif batch != other:
        right = right.expand(batch, -1, -1)
    if plus is None:
        return torch.bmm(left, right)
    if batch == 1 == other and plus.ndim == 3 and plus.shape[0] != 1:
        return torch.add(plus, torch.bmm(left, right), alpha=scale)
    return torch.baddbmm(plus, left, right, alpha=scale)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    if matrix.ndim == 3 and matrix.shape[0] == 1:
        return torch.nn.functional.linear(vector, matrix[0])
    return matmul(matrix, vector.unsqueeze(-1)).squeeze(-1)


def sandwich(transform: Tensor, covariance: Tensor, plus: Tensor | None = None) -> Tensor:
    """`A P Aᵀ`, plus a matrix if one is given."""
    return matmul(matmul(transform, covariance), transform.mT, plus)


def symmetric_part(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT).mul_(0.5)


def symmetrize(matrix: Tensor) -> Tensor:
    """Make exactly symmetric a matrix that is symmetric up to rounding."""
    if active_tracer():
        # A kernel then never computes the upper triangle.
        return matrix.tril() + matrix.tril(-1).mT
    return symmetric_part(matrix)


def share_triangles(matrix: Tensor) -> Tensor:
    """`symmetrize` for an intermediate result: it halves a kernel's work, but would only add to torch's."""
    return symmetrize(matrix) if active_tracer() else matrix


def _smallest_variance(dtype: torch.dtype) -> float:
    return float(torch.finfo(dtype).tiny ** (2 / 3))


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of a positive semi-definite matrix.

    A pivot lost to rounding is raised to a floor relative to its own diagonal entry, so that the factor is always
    invertible, and exact wherever the matrix is well-conditioned.
    """
    if can_inspect(matrix):
        factor, failures = torch.linalg.cholesky_ex(matrix)
        if not failures.any():
            return factor
    floors = diagonal(matrix).detach().abs() * torch.finfo(matrix.dtype).eps + _smallest_variance(matrix.dtype)
    columns = []
    for index, floor in enumerate(floors.split(1, -1)):
        pivot = matrix[..., :1, 0]
        lost = pivot <= floor
        root = torch.where(lost, floor, pivot).sqrt()
        below = matrix[..., 1:, 0] * torch.where(lost, 0.0, root.reciprocal())
        matrix = matrix[..., 1:, 1:] - outer(below, below)
        columns.append(torch.nn.functional.pad(torch.cat([root, below], -1), (index, 0)))
    return torch.stack(columns, -1)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """`L⁻¹ B`."""
    size = factor.shape[-1]
    systems = max(math.prod(factor.shape[:-2]), math.prod(right.shape[:-2]))
    if size > _LARGEST_SUBSTITUTION or systems < _SYSTEMS_PER_ROW * size:
        return torch.linalg.solve_triangular(factor, right, upper=False)
    rows: list[Tensor] = []
    for index in range(size):
        rest = right[..., index, :]
        for column, solved in enumerate(rows):
            rest = torch.addcmul(rest, factor[..., index, column : column + 1], solved, value=-1)
        rows.append(rest / factor[..., index, index : index + 1])
    return torch.stack(rows, -2)


def solve_transposed(factor: Tensor, right: Tensor) -> Tensor:
    """`L⁻ᵀ B`."""
    return torch.linalg.solve_triangular(factor.mT, right, upper=True)


def cholesky_solve(factor: Tensor, right: Tensor) -> Tensor:
    """`(L Lᵀ)⁻¹ B`."""
    if active_tracer():
        return solve_transposed(factor, solve_lower(factor, right))
    # In torch, a batch of products is several times faster than a batch of solves.
    inverse = solve_lower(factor, identity(factor.shape[-1], factor))
    return matmul(inverse.mT, matmul(inverse, right))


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
    constant = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2) - 0.5 * math.log(freedom * math.pi)
    tails = (whiten(factor, vector).square() / freedom).log1p().sum(-1)
    return count * constant - (freedom + 1) / 2 * tails - half_log_determinant(factor)


def is_finite(tensor: Tensor) -> Tensor:
    """`torch.isfinite`, in two operations rather than four."""
    return tensor.detach().abs() < math.inf


def zero_unless(covariance: Tensor, kept: Tensor, fill: Tensor | float = 0.0) -> Tensor:
    return torch.where(kept.unsqueeze(-1) & kept.unsqueeze(-2), covariance, fill)


def restrict(covariance: Tensor, kept: Tensor) -> Tensor:
    """Give the entries that are not kept a unit variance and no correlation, which takes them out of any solve."""
    return zero_unless(covariance, kept, identity(kept.shape[-1], covariance))


def joseph(covariance: Tensor, gain: Tensor, matrix: Tensor, noise: Tensor) -> Tensor:
    """`(I − K H) P (I − K H)ᵀ + K R Kᵀ`, which holds for any gain and does not cancel."""
    remainder = matmul(gain, matrix, identity(covariance.shape[-1], covariance), -1.0)
    return symmetrize(sandwich(remainder, covariance, sandwich(gain, noise)))


def is_covariance(matrix: Tensor) -> Tensor:
    """Whether each matrix is finite, symmetric and positive semi-definite, allowing for rounding."""
    matrix = matrix.detach()
    variances = diagonal(matrix).abs()
    rounding = 8 * torch.finfo(matrix.dtype).eps * variances.sum(-1, keepdim=True)
    slack = 1e-3 * variances + rounding + 2 * _smallest_variance(matrix.dtype)
    factor = cholesky(matrix + torch.diag_embed(slack))
    spread = slack.sqrt()
    return ((factor @ factor.mT - matrix).abs() <= 2 * outer(spread, spread)).flatten(-2).all(-1)
