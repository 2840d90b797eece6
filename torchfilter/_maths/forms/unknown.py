"""The exact update of a belief with unknown directions: the limit of an infinite variance.

A reading that sees such a direction is spent on it. It fixes that direction, up to the noise, and says nothing else.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.factors import lower_factor, semidefinite_root
from ..._engine.products import diagonal, identity, matmul, matvec
from ..._engine.trees import present
from ..linalg import Sums, exact_share, pseudo_solve, row_norms, side_by_side, stacked
from .directions import echelon, slopes_along
from .factored import FactoredForm, Link, any_unknown, only_if
from .reading import Reading


class Spent(NamedTuple):
    """`mixing` makes the other readings independent of the spent ones, and `noise` is then their noise's factor."""

    log_density: Tensor
    mixing: Tensor
    noise: Tensor


class _Fixed(NamedTuple):
    """`d = gain · what the readings see of it + remaining · d⁺`, where `d⁺` is still unknown."""

    gain: Tensor
    remaining: Tensor
    # `D` times each of those.
    state_gain: Tensor
    unknown: Tensor
    # For each reading, its slope along the direction that it is spent on; or 0.
    slopes: Tensor


def _fix_directions(unknown: Tensor, ahead: Tensor | None, reading: Reading, spreads: Tensor) -> _Fixed:
    slopes = slopes_along(reading.seen.jacobian(), unknown, ahead)
    # Turning `D` and the identity alike tells what becomes of the state and of `d`.
    size = unknown.shape[-1]
    both = stacked(unknown, identity(size, unknown))
    reduced = echelon(Sums(reading.rows(slopes.values), reading.rows(slopes.terms)), spreads, both)
    leading = reduced.pivots.shape[-2]
    fixed = torch.nn.functional.pad(reduced.pivots.sum(-1), (0, size - leading)).unsqueeze(-2) > 0
    state_gain, gain = matmul(reduced.companion[..., :leading], reduced.coordinates()).split(size, -2)
    unknown, remaining = torch.where(fixed, 0.0, reduced.companion).split(size, -2)
    return _Fixed(
        gain,
        remaining,
        state_gain,
        unknown,
        matvec(reduced.pivots.mT, diagonal(reduced.triangle())).abs(),
    )


def spend_readings(belief: FactoredForm, reading: Reading) -> Spent:
    unknown, factor, seen = present(belief.unknown), belief.factor, reading.seen
    count, size = reading.innovation.shape[-1], factor.shape[-1]
    noise, error = semidefinite_root(reading.observed_noise()), seen.error_factor()
    errors = side_by_side(reading.rows(seen.scaled(factor)), noise, None if error is None else reading.rows(error))
    spreads = torch.where(row_norms(noise) > 0, row_norms(noise), row_norms(errors))
    no_gain = factor.new_zeros(1, size, count)
    fixed = only_if(
        any_unknown(unknown),
        lambda: _fix_directions(unknown, belief.ahead, reading, spreads),
        _Fixed(no_gain, identity(size, factor)[None], no_gain, torch.zeros_like(unknown), no_gain[:, 0]),
    )

    # The readings see `ν − H L z − v` of `d`, so the state's error now holds some of their noise `v`.
    rows = matmul(fixed.state_gain, errors, torch.nn.functional.pad(factor, (0, errors.shape[-1] - size)), -1.0)
    belief.refactor(rows, Link(fixed.remaining, matvec(fixed.gain, reading.innovation), -matmul(fixed.gain, errors)))
    belief.frame, belief.unknown = belief.frame.moved_by(matvec(fixed.state_gain, reading.innovation)), fixed.unknown
    belief.scale = belief.scale + row_norms(belief.factor)
    return apart_from_spent(fixed.slopes, noise)


def apart_from_spent(slopes: Tensor, noise: Tensor) -> Spent:
    """`slopes` is 0 for a reading that was not spent, and `noise` is the lower factor of `R`."""
    spent, share = slopes != 0, exact_share(noise.dtype)
    unit, spent_rows = identity(slopes.shape[-1], noise), spent.unsqueeze(-1)
    theirs = lower_factor(torch.where(spent_rows, noise, 0.0))
    regression = pseudo_solve(theirs, pseudo_solve(theirs, matmul(noise, noise.mT)), transposed=True).mT
    mixing = torch.where(spent_rows, 0.0, unit - regression)
    rest = lower_factor(
        side_by_side(matmul(mixing, noise), torch.where(spent_rows, unit, 0.0)), row_norms(noise) * share * ~spent
    )
    return Spent(-torch.where(spent, slopes, 1.0).log().sum(-1), mixing, rest)
