"""The exact update of a belief with unknown directions: the limit of an infinite variance.

A reading that sees such a direction is spent on it. It fixes that direction, up to the noise, and says nothing else.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.factors import lower_factor, semidefinite_root
from ..._engine.products import diagonal, identity, matmul, matvec
from ..linalg import exact_share, pseudo_solve, row_norms, side_by_side, stacked
from .factored import FactoredForm, Link, zero_if_rounding
from .reading import Reading


class Spent(NamedTuple):
    """`mixing` makes the other readings independent of the spent ones, and `noise` is then their noise's factor."""

    log_density: Tensor
    mixing: Tensor
    noise: Tensor


def spend_readings(belief: FactoredForm, reading: Reading) -> Spent:
    unknown, factor, seen = belief.unknown, belief.factor, reading.seen
    assert unknown is not None
    count, size, share = reading.innovation.shape[-1], factor.shape[-1], exact_share(factor.dtype)
    slopes, reach = reading.rows(seen.along(unknown)), row_norms(unknown)
    floors = torch.cat(
        [belief.floors(seen, reach).expand(slopes.shape[:-1]), slopes.new_full((len(slopes), size), share)], -1
    )
    joint = lower_factor(stacked(slopes, identity(size, factor)), floors)
    spread, remaining = joint[..., :count, :count], joint[..., count:, count:]
    spent = diagonal(spread) != 0
    gain = pseudo_solve(spread, joint[..., count:, :count].mT, transposed=True).mT

    # d = gain (ν − H L z − v) + remaining · d⁺, so the state's error now holds some of the readings' noise v.
    noise, error = semidefinite_root(reading.observed_noise()), seen.error_factor()
    errors = -matmul(
        gain, side_by_side(reading.rows(seen.scaled(factor)), noise, None if error is None else reading.rows(error))
    )
    pad = torch.nn.functional.pad
    rows = matmul(unknown, errors, pad(factor, (0, errors.shape[-1] - size)))
    fixed = matvec(gain, reading.innovation)
    joint = lower_factor(stacked(rows, identity(size, factor), errors) if belief.for_smoother else rows)
    if belief.for_smoother:
        by_state = side_by_side(joint[..., size:, :size], pad(remaining, (0, 0, size, 0)))
        belief.extend_link(Link(by_state, pad(fixed, (size, 0)), joint[..., size:, size:]))
    belief.frame, belief.factor = belief.frame.moved_by(matvec(unknown, fixed)), joint[..., :size, :size]
    belief.unknown = zero_if_rounding(matmul(unknown, remaining), reach * share)
    belief.scale = belief.scale + row_norms(belief.factor)

    unit, spent_rows = identity(count, factor), spent.unsqueeze(-1)
    theirs = lower_factor(torch.where(spent_rows, noise, 0.0))
    regression = pseudo_solve(theirs, pseudo_solve(theirs, matmul(noise, noise.mT)), transposed=True).mT
    mixing = torch.where(spent_rows, 0.0, unit - regression)
    rest = lower_factor(
        side_by_side(matmul(mixing, noise), torch.where(spent_rows, unit, 0.0)), row_norms(noise) * share * ~spent
    )
    return Spent(-torch.where(spent, diagonal(spread), 1.0).log().sum(-1), mixing, rest)
