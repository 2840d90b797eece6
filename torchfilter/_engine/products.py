"""Matrix operations, each by the route that suits what runs it. None raises or synchronises a device."""

import math

import torch
from torch import Tensor

from .torch_internals import is_transformed
from .tracing import active_tracer
from .tracing import identity as identity

# LAPACK pays for each system, so many small ones are solved faster row by row, all at once.
_LARGEST_SUBSTITUTION = 4
_SYSTEMS_PER_ROW = 128
_MOST_DIRECT_SOLVES = 256
_LEAST_LONG_BATCH = 256
_LARGEST_TINY_PRODUCT = 216


def _reaches(count: int, least: int) -> bool:
    """A count that an export leaves open does not, since to ask would fix it."""
    return not isinstance(count, torch.SymInt) and count >= least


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
    is_long = _reaches(batch, _LEAST_LONG_BATCH) or _reaches(other, _LEAST_LONG_BATCH)
    if other == 1 != batch and (is_long or torch.is_grad_enabled()) and left.is_contiguous():
        # One tall product.
        product = (left.view(-1, inner) @ right[0]).view(batch, rows, columns)
        return product if plus is None else torch.add(plus, product, alpha=scale)
    if is_long and left.is_cpu and not torch.is_grad_enabled() and rows * inner * columns <= _LARGEST_TINY_PRODUCT:
        return _with_the_batch_last(left, right, plus, scale)
    if batch == 1 != other:
        left = left.expand(other, -1, -1)
    elif batch != other:
        right = right.expand(batch, -1, -1)
    if plus is None:
        return torch.bmm(left, right)
    if batch == 1 == other and plus.ndim == 3 and plus.shape[0] != 1:
        return torch.add(plus, torch.bmm(left, right), alpha=scale)
    return torch.baddbmm(plus, left, right, alpha=scale)


def _with_the_batch_last(left: Tensor, right: Tensor, plus: Tensor | None, scale: float) -> Tensor:
    """So laid out in memory, a product vectorises across the batch. Later operations keep that layout."""
    (batch, rows, inner), (other, _, columns) = left.shape, right.shape
    if batch == 1:
        product = (left[0] @ right.permute(1, 2, 0).reshape(inner, -1)).view(rows, columns, -1).permute(2, 0, 1)
    elif other == 1:
        product = (right[0].T @ left.permute(2, 1, 0).reshape(inner, -1)).view(columns, rows, -1).permute(2, 1, 0)
    else:
        left, right = _batch_last(left), _batch_last(right)
        for column, row in zip(left.unsqueeze(-1).unbind(2), right.unsqueeze(1).unbind(2)):
            plus = column * row if plus is None else torch.addcmul(plus, column, row, value=scale)
        assert plus is not None
        return plus
    return product if plus is None else (product if scale == 1 else product * scale) + plus


def _batch_last(matrices: Tensor) -> Tensor:
    return matrices if matrices.stride(0) == 1 else matrices.permute(1, 2, 0).contiguous().permute(2, 0, 1)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    if matrix.ndim == 3 and matrix.shape[0] == 1:
        return torch.nn.functional.linear(vector, matrix[0])
    return matmul(matrix, vector.unsqueeze(-1)).squeeze(-1)


def symmetric_part(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT).mul_(0.5)


def symmetrize(matrix: Tensor) -> Tensor:
    """Make exactly symmetric a matrix that is symmetric up to rounding."""
    if _gains_from_half(matrix):
        # A kernel then never computes the upper triangle.
        lower = torch.ones(matrix.shape[-2:], dtype=torch.bool, device=matrix.device).tril()
        return torch.where(lower, matrix, matrix.mT)
    return symmetric_part(matrix)


def share_triangles(matrix: Tensor) -> Tensor:
    """`symmetrize` for an intermediate result: it halves a kernel's work, but would only add to torch's."""
    return symmetrize(matrix) if _gains_from_half(matrix) else matrix


def _gains_from_half(matrix: Tensor) -> bool:
    tracer = active_tracer()
    return tracer is not None and tracer.gains_from_half(matrix)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """`L⁻¹ B`."""
    size = factor.shape[-1]
    are_many = any(_reaches(math.prod(x.shape[:-2]), _SYSTEMS_PER_ROW * size) for x in (factor, right))
    if not factor.is_cpu or size > _LARGEST_SUBSTITUTION or not are_many:
        return _solve_triangular(factor, right, upper=False)
    rows: list[Tensor] = []
    for index in range(size):
        rest = right[..., index, :]
        for column, solved in enumerate(rows):
            rest = torch.addcmul(rest, factor[..., index, column : column + 1], solved, value=-1)
        rows.append(rest / factor[..., index, index : index + 1])
    return torch.stack(rows, -2)


def solve_transposed(factor: Tensor, right: Tensor) -> Tensor:
    """`L⁻ᵀ B`."""
    return _solve_triangular(factor.mT, right, upper=True)


def _solve_triangular(factor: Tensor, right: Tensor, upper: bool) -> Tensor:
    if not factor.is_cpu and factor.shape[:-2] != right.shape[:-2]:
        # Apple's GPUs do not broadcast this.
        leading = torch.broadcast_shapes(factor.shape[:-2], right.shape[:-2])
        factor, right = (x.expand(*leading, *x.shape[-2:]).contiguous() for x in (factor, right))
    return torch.linalg.solve_triangular(factor, right, upper=upper)


def cholesky_solve(factor: Tensor, right: Tensor) -> Tensor:
    """`(L Lᵀ)⁻¹ B`."""
    if is_transformed() or not factor.is_cpu:
        return solve_transposed(factor, solve_lower(factor, right))
    if factor.shape[:-2].numel() * right.shape[-1] <= _MOST_DIRECT_SOLVES:
        return torch.cholesky_solve(right, factor)
    # On a CPU, a batch of products is several times faster than a batch of solves.
    inverse = solve_lower(factor, identity(factor.shape[-1], factor))
    return matmul(inverse.mT, matmul(inverse, right))
