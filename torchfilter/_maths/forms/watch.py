"""Noticing that a run has lost digits. Each step records its variances, and all steps are judged at once."""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.factors import smallest_variance
from ..._engine.products import diagonal, identity
from ..._engine.trees import present
from ..linalg import pseudo_solve

# The covariance form is trusted while no variance is this many times smaller than one whose rounding it inherits.
LARGEST_REDUCTION = {torch.float32: 1e4, torch.float64: 1e8}


class Notes(NamedTuple):
    # The diagonals of each covariance that was factored, and of its factor.
    pivots: tuple[tuple[Tensor, Tensor], ...] = ()
    # The variances before and after the update, its `H`, and the diagonal of `S`.
    before: Tensor | None = None
    after: Tensor | None = None
    matrix: Tensor | None = None
    spread: Tensor | None = None
    # Further numbers that are positive where digits were lost.
    doubts: tuple[Tensor, ...] = ()


def strain(notes: Notes, innovation_factor: Tensor | None) -> list[Tensor]:
    """Numbers that are positive where the covariance form cannot be trusted."""
    excesses = [_lost_pivots(variances.abs(), roots) for variances, roots in notes.pivots] + [*notes.doubts]
    if notes.before is not None and innovation_factor is not None:
        before, factor = notes.before.detach(), innovation_factor.detach()
        uncancelled = _row_sums(present(notes.matrix).detach().square() * before.unsqueeze(-2))
        spread = _row_sums(factor.square()) if notes.spread is None else notes.spread.abs()
        excesses += [
            before - LARGEST_REDUCTION[before.dtype] * present(notes.after),
            _lost_pivots(uncancelled + spread, diagonal(factor)),
        ]
    return excesses


def _row_sums(matrix: Tensor) -> Tensor:
    """Torch sums along a short last axis many times more slowly than it multiplies."""
    return matrix @ matrix.new_ones(matrix.shape[-1])


def _lost_pivots(variances: Tensor, roots: Tensor) -> Tensor:
    # Even a pivot that was raised from an exact zero falls short of this.
    least = smallest_variance(roots.dtype) / torch.finfo(roots.dtype).eps
    return variances + least - LARGEST_REDUCTION[roots.dtype] * roots.detach().square()


def is_inflated(factor: Tensor, limit: float) -> bool:
    """Whether a variance is so many times what the other entries would leave of it. Pivots alone can hide that."""
    factor = factor.detach()
    inverse = pseudo_solve(factor, identity(factor.shape[-1], factor))
    return bool((factor.square().sum(-1) * inverse.square().sum(-2) > limit).any())


def coarseness(expected: Tensor, innovation_factor: Tensor) -> Tensor:
    """Positive where the spacing of floats near a reading is about half its standard deviation, or more."""
    return (expected.detach() * (2 * torch.finfo(expected.dtype).eps)).square() - _row_sums(
        innovation_factor.detach().square()
    )


def alarm(excesses: list[Tensor], active: Tensor | None) -> Tensor:
    """Infinite at the steps where any is positive, so that the test for a finite run finds it too."""
    total = reduce(torch.add, [_row_sums(excess.detach().relu()) for excess in excesses])
    return torch.where(total > 0 if active is None else (total > 0) & active[..., 0], math.inf, total.new_zeros(()))
