"""Algebra on `D`, whose columns span the unknown directions.

Its rows are in the states' units, and a gap stretches each column at its own rate. So no entry is compared with
another to tell whether it is zero: each is judged against the terms that were summed to make it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.factors import lower_factor, smallest_variance, tangent_only
from ..._engine.products import diagonal, identity, matmul, outer, solve_lower
from ..linalg import Sums, clean_product, pseudo_solve, restrict, side_by_side, stacked
from ..linearizations.linearized import Linearized

# The first row serves as the pivot unless it sees a direction this much more faintly than another does.
_FAINT = 0.03
# The sine of a small multiple of π is no larger than so many roundings.
RESIDUE_ROUNDINGS = 32


def slopes_along(jacobian: Sums, unknown: Tensor, ahead: Tensor | None = None) -> Sums:
    """`ahead` is the size of `D` one step later. A slope that vanishes beside the next one is earlier rounding."""
    sizes = unknown.detach().abs() if ahead is None else unknown.detach().abs().maximum(ahead)
    return Sums(matmul(jacobian.values, unknown), matmul(jacobian.terms, sizes))


def _without_residues(transition: Sums) -> Sums:
    """A rotation's `cos(π / 2)` or `sin(π)` is not quite 0. Each is judged against entries that have its own units."""
    matrix = transition.values.detach()
    two_steps, own_rates = matmul(matrix.abs(), matrix.abs()), diagonal(matrix).abs().unsqueeze(-1)
    growth = diagonal(two_steps).amax(-1, keepdim=True).sqrt().clamp(min=1).unsqueeze(-1)
    is_turn = (matrix + matrix.mT).abs() <= 1e-3 * matrix.abs()
    # A slow turn looks like the residue of a half turn, so only the least of those goes.
    beside = torch.where(is_turn, 2 * own_rates.minimum(own_rates.mT), RESIDUE_ROUNDINGS * two_steps / growth)
    is_residue = matrix.abs() <= torch.finfo(matrix.dtype).eps * beside
    return transition._replace(values=torch.where(is_residue, tangent_only(transition.values), transition.values))


def largest(matrix: Tensor, axis: int) -> Tensor:
    """The size of the largest entry along an axis, to divide by: it is 1 where all are zero."""
    sizes = matrix.abs().amax(axis, keepdim=True)
    return torch.where(sizes > 0, sizes, 1.0)


def balanced_factor(rows: Tensor) -> Tensor:
    """`lower_factor` for rows of any size. Those of `d` shrink as `D` grows, and must not be taken for zeros."""
    sizes = rows.detach().abs().amax(-1, keepdim=True) + torch.finfo(rows.dtype).tiny ** 0.4
    return lower_factor(rows / sizes) * sizes


def first_of(marked: Tensor) -> Tensor:
    """1 at the first marked entry of each row, and 0 elsewhere. `marked` holds zeros and ones."""
    earlier = matmul(marked.unsqueeze(-2), torch.ones_like(identity(marked.shape[-1], marked)).triu(1)).squeeze(-2)
    return torch.where(earlier > 0, 0.0, marked)


def swap_with_first(chosen: Tensor) -> Tensor:
    """The permutation that brings the column marked by a 1 to the front."""
    unit = identity(chosen.shape[-1], chosen)
    difference = chosen - unit[0] * chosen.sum(-1, keepdim=True)
    return unit - outer(difference, difference)


class Echelon(NamedTuple):
    """A matrix and its companion, times one orthogonal matrix. The rows that `pivots` selects make a lower triangle."""

    columns: Tensor
    companion: Tensor
    # A row for each leading column, with a 1 at that column's pivot; or all zeros, once the rank is used up.
    pivots: Tensor

    def triangle(self) -> Tensor:
        return matmul(self.pivots, self.columns[..., : self.pivots.shape[-2]])

    def coordinates(self) -> Tensor:
        """From a vector to the combination of the leading columns that equals it at the pivots."""
        return pseudo_solve(self.triangle(), self.pivots)


def echelon(matrix: Sums, spreads: Tensor, companion: Tensor) -> Echelon:
    """Householder's reflections, with pivots that are large beside `spreads`, the rows' standard deviations."""
    count, size = matrix.values.shape[-2:]
    spreads = torch.where(spreads > 0, spreads, largest(spreads, -1)).unsqueeze(-1)
    rest, terms = stacked(matrix.without_rounding(), companion), stacked(matrix.terms, companion.detach().abs())
    # Rounding errors add up as variances do. Each row's are kept in a unit of its own, so that they cannot overflow.
    scales = largest(terms, -1)
    variances = (terms / scales).square()
    columns, pivots = [], []
    for _ in range(min(count, size)):
        pivots.append(_pivot_row(rest[..., :count, :].detach().abs() / spreads))
        pivot = torch.nn.functional.pad(pivots[-1], (0, companion.shape[-2])).unsqueeze(-2)
        reflection = _reflection(matmul(pivot, rest).squeeze(-2))
        rest, variances = matmul(rest, reflection), matmul(variances, reflection.detach().square())
        # The pivot row's own errors decide how much of the first column each of the others is left with.
        errors = matmul(pivot, variances)
        shares = errors / (errors[..., :1] + smallest_variance(errors.dtype))
        variances = variances + (rest[..., :1].detach() / scales).square() * shares
        rest = Sums(rest, variances.sqrt() * scales).without_rounding()
        columns.append(rest[..., :1])
        if rest.shape[-1] > 1:
            rest, variances = torch.where(pivot.mT > 0, 0.0, rest[..., 1:]), variances[..., 1:]
    turned = side_by_side(*columns, rest if count < size else None)
    return Echelon(turned[..., :count, :], turned[..., count:, :], torch.stack(pivots, -2))


def _pivot_row(sizes: Tensor) -> Tensor:
    """In the column of the largest entry, the first row that is not faint."""
    column = matmul(sizes, _largest_of(sizes.amax(-2)).unsqueeze(-1)).squeeze(-1)
    return first_of((column > _FAINT * largest(column, -1)).to(sizes.dtype))


def _largest_of(sizes: Tensor) -> Tensor:
    return first_of((sizes >= sizes.amax(-1, keepdim=True)).to(sizes.dtype))


def _reflection(row: Tensor) -> Tensor:
    """The orthogonal matrix that gathers a row in its first entry. From the largest entry, nothing in it cancels."""
    unit, swap = identity(row.shape[-1], row), swap_with_first(_largest_of(row.detach().abs()))
    row = matmul(row.unsqueeze(-2), swap).squeeze(-2)
    empty = row[..., :1] == 0
    row = torch.where(empty, unit[0], row / torch.where(empty, 1.0, row[..., :1]))
    length = row.square().sum(-1, keepdim=True).sqrt()
    normal = row + unit[0] * length
    return matmul(swap, unit - outer(normal, normal / (length * (length + 1))))


def orthonormalizer(reduced: Echelon) -> Tensor:
    """What makes the columns orthonormal. If they span a set of axes, they become exactly those axes."""
    change = _inverse(reduced.triangle())
    # In unlike units the columns can be so nearly parallel that one pass leaves them askew.
    for _ in range(2):
        columns = clean_product(reduced.columns, change)
        sizes = largest(columns.detach(), -2)
        factor = lower_factor((columns / sizes).mT, torch.zeros_like(sizes[..., 0, :]))
        change = clean_product(change / sizes, _inverse(factor).mT)
    return change


def _inverse(triangle: Tensor) -> Tensor:
    """A column of zeros is left as it is."""
    return solve_lower(restrict(triangle, diagonal(triangle) != 0), identity(triangle.shape[-1], triangle))


class Moved(NamedTuple):
    """The unknown directions after a transition."""

    unknown: Tensor
    # The earlier `d`, as a matrix times the later one.
    earlier: Tensor
    # 1 for each entry that is a pivot.
    pivots: Tensor
    # From a vector to the part along the directions that equals it at the pivots, and to the earlier `d` of that part.
    projection: Tensor
    coordinates: Tensor
    # The sizes of its entries after one more such transition.
    ahead: Tensor


def move_directions(transition: Linearized, unknown: Tensor, spreads: Tensor) -> Moved:
    """`F D`, with its columns turned so that a long gap does not leave them parallel.

    Until a reading is spent, they are kept orthonormal: otherwise the likelihood would reward a transition for
    shrinking them. `D` itself records whether one has been, for its first column is zero from then on.
    """
    unit, jacobian = identity(unknown.shape[-1], unknown), _without_residues(transition.jacobian())
    reduced = echelon(slopes_along(jacobian, unknown), spreads, unit)
    untouched = (unknown[..., :1] != 0).any(-2, keepdim=True)
    sizes, tiny = largest(reduced.columns, -2), torch.finfo(unknown.dtype).tiny
    in_range = sizes.clamp(tiny ** (1 / 6), tiny ** (-1 / 3)) / sizes
    change = torch.where(untouched, orthonormalizer(reduced), (unit * in_range).flip(-1))
    columns = torch.where(reduced.pivots.sum(-1).unsqueeze(-2) > 0, reduced.columns, 0.0)
    coordinates, moved = reduced.coordinates(), clean_product(columns, change)
    return Moved(
        moved,
        clean_product(reduced.companion, change),
        reduced.pivots.sum(-2),
        clean_product(columns, coordinates),
        matmul(reduced.companion, coordinates),
        matmul(jacobian.values.detach().abs(), moved.detach().abs()),
    )
