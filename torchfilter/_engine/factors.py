"""Lower-triangular factors. Each is written out here in plain torch; a tracer may take it as one operation instead."""

import torch
from torch import Tensor

from .products import diagonal, dot, identity, outer
from .tracing import active_tracer, can_inspect, constant

# A pivot of a semi-definite matrix is lost if it is within this many of its own rounding errors of zero.
LOST_ROUNDINGS = 8.0


def smallest_variance(dtype: torch.dtype) -> float:
    return float(torch.finfo(dtype).tiny ** (2 / 3))


def tangent_only(tensor: Tensor) -> Tensor:
    """Zeros with the tensor's gradient: a value that is zero now need not be zero once a parameter changes."""
    return tensor - tensor.detach()


def cholesky(matrix: Tensor) -> Tensor:
    """The factor of a positive semi-definite matrix, always invertible, and exact where that is well-conditioned.

    A pivot lost to rounding is raised to a floor relative to its own diagonal entry.
    """
    if can_inspect(matrix):
        factor, failures = torch.linalg.cholesky_ex(matrix)
        if not failures.any():
            return factor
    if (whole := _whole("cholesky", matrix)) is not None:
        return whole
    if not matrix.is_cpu and active_tracer() is None and not torch.compiler.is_compiling():
        return _cholesky_in_one_launch(matrix)
    floors = diagonal(matrix).detach().abs() * torch.finfo(matrix.dtype).eps + smallest_variance(matrix.dtype)
    columns = []
    for index, floor in enumerate(floors.split(1, -1)):
        pivot = matrix[..., :1, 0]
        lost = pivot <= floor
        root = torch.where(lost, floor, pivot).sqrt()
        below = matrix[..., 1:, 0] * torch.where(lost, 0.0, root.reciprocal())
        matrix = matrix[..., 1:, 1:] - outer(below, below)
        columns.append(torch.nn.functional.pad(torch.cat([root, below], -1), (index, 0)))
    return torch.stack(columns, -1)


def _cholesky_in_one_launch(matrix: Tensor) -> Tensor:
    """The diagonal is raised by its rounding first, because a device cannot be asked afterwards. Failure is NaN."""
    size = matrix.shape[-1]
    growth = constant(
        ("growth", size), matrix, lambda: 1 + identity(size, matrix) * ((size + 2) * torch.finfo(matrix.dtype).eps)
    )
    least = constant(("least", size), matrix, lambda: identity(size, matrix) * smallest_variance(matrix.dtype))
    factor, failures = torch.linalg.cholesky_ex(torch.addcmul(least, matrix, growth))
    return factor.masked_fill(failures[..., None, None].bool(), torch.nan)


def semidefinite_root(matrix: Tensor) -> Tensor:
    """As `cholesky`, but a lost pivot gives a column of zeros, so that what is exact stays exact."""
    if (whole := _whole("semidefinite_root", matrix)) is not None:
        return whole
    # The rounding error of each pivot, which grows as earlier small ones are divided by.
    errors = diagonal(matrix).detach().abs() * (LOST_ROUNDINGS * torch.finfo(matrix.dtype).eps)
    columns = []
    for index in range(matrix.shape[-1]):
        error, pivot = errors[..., index : index + 1], matrix[..., index, :1]
        lost, inverse = _inverse_root(pivot, error)
        column = matrix[..., 0] * inverse
        errors = errors + (column * inverse).detach().square() * error
        matrix = _retire(matrix[..., 1:] - outer(column, column[..., index + 1 :]), index, lost)
        columns.append(column)
    return torch.stack(columns, -1)


def lower_factor(rows: Tensor, floors: Tensor | None = None) -> Tensor:
    """The `L` with `L Lᵀ = A Aᵀ`, by modified Gram-Schmidt, which never forms that product.

    A row of which no more than its entry of `floors` is new gives a column of zeros. By default, that is its rounding.
    """
    if floors is None:
        floors = rows.detach().square().sum(-1).sqrt() * noise_share(rows.dtype)
    rows = torch.broadcast_tensors(rows, floors.unsqueeze(-1))[0]
    if (whole := _whole("lower_factor", rows, floors.expand(rows.shape[:-1]))) is not None:
        return whole
    columns = []
    for index, floor in enumerate(floors.square().split(1, -1)):
        row = rows[..., index, :]
        lost, inverse = _inverse_root(dot(row, row), floor)
        column = (rows * row.unsqueeze(-2)).sum(-1) * inverse
        rows = _retire(rows - outer(column * inverse, row), index, lost)
        columns.append(column)
    return torch.stack(columns, -1)


def noise_share(dtype: torch.dtype) -> float:
    """The share of a row below which a pivot is taken for rounding. Float32 has no digits to spare for a margin."""
    return 1e-12 if dtype == torch.float64 else 2e-6


def _whole(name: str, *operands: Tensor) -> Tensor | None:
    tracer = active_tracer()
    return None if tracer is None else tracer.whole(name, *operands)


def _inverse_root(pivot: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    lost = pivot <= floor + smallest_variance(pivot.dtype)
    return lost, torch.where(lost, 0.0, torch.where(lost, 1.0, pivot).rsqrt())


def _retire(rows: Tensor, index: int, lost: Tensor) -> Tensor:
    """Set a finished row to zero. If its pivot was lost, it keeps its gradient, for the later columns to pass on."""
    row = torch.where(lost.unsqueeze(-1), tangent_only(rows[..., index : index + 1, :]), 0.0)
    return torch.cat([rows[..., :index, :], row, rows[..., index + 1 :, :]], -2)
