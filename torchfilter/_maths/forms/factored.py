"""A belief's uncertainty as a factor of its covariance, in tangent coordinates."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._engine.factors import lower_factor, semidefinite_root, tangent_only
from ..._engine.products import diagonal, identity, matmul, matvec, symmetrize
from ..._engine.tracing import iterate
from ..._engine.trees import leaves, present, with_leaves
from ..linalg import clean_product, exact_share, gram, pseudo_solve, row_norms, side_by_side, stacked
from ..linearizations.linearized import Linearized
from ..linearizations.unscented import IMAGE_ROUNDINGS, Unscented
from ..manifolds import Frame
from ..rules.factored_measurement import FactoredMeasurement, IndependentMeasurement
from ..rules.measurement import Correction, Measurement, Posterior
from ..tensors import Carry, Results
from .directions import Moved, balanced_factor, move_directions, slopes_along
from .reading import Reading
from .watch import Notes

Tensors = TypeVar("Tensors", bound=Tensor | tuple[Tensor, ...])


class Link(NamedTuple):
    """For the smoother: the earlier `(z, d)`, as `offset + gain · the later (z, d) + noise · standard normal`."""

    gain: Tensor
    offset: Tensor | None = None
    noise: Tensor | None = None

    def then(self, later: "Link", product: Callable[[Tensor, Tensor], Tensor]) -> "Link":
        offset = self.offset
        if later.offset is not None:
            offset = matvec(self.gain, later.offset) + (0 if offset is None else offset)
        noise = self.noise if later.noise is None else side_by_side(self.noise, matmul(self.gain, later.noise))
        return Link(product(self.gain, later.gain), offset, noise)


class FactoredForm:
    """The state is `mean + L z + D d`: `z` is standard normal, `L` is lower triangular, and of `d` nothing is known.

    For the smoother it keeps the `link` from the `(z, d)` that the step began with to the present ones. On a curved
    manifold it keeps the gain between the states themselves, as the covariance form does.
    """

    def __init__(self, frame: Frame, carry: Carry, for_smoother: bool) -> None:
        assert carry.factor is not None
        self.frame, self.unknown = frame, carry.unknown
        self.factor = carry.factor if frame.basis is None else lower_factor(frame.reduce_factor(carry.factor))
        self.for_smoother, self.results = for_smoother, Results()
        self.link: Link | None = None
        self.ahead: Tensor | None = None
        self.notes = Notes()
        # Each entry's standard deviation if nothing had cancelled, which sets the size of its rounding.
        self.scale = row_norms(self.factor)

    def root(self) -> Tensor:
        return self.factor

    def predict(self, moved: Linearized, process_noise: Tensor, control_factor: Tensor | None) -> None:
        """`process_noise` is a factor."""
        size, prior = self.factor.shape[-1], self.factor
        noise = moved.frame.reduce_factor(process_noise)
        rows = side_by_side(moved.scaled(prior), moved.error_factor(), control_factor, noise)
        carried = 0 if isinstance(moved, Unscented) else matvec(moved.matrix().detach().abs(), self.scale)
        if self.unknown is not None:
            self._predict_with_unknown(moved, rows, row_norms(side_by_side(control_factor, noise)), self.unknown)
            self.scale = row_norms(self.factor) + row_norms(rows) + carried
            return
        joint = lower_factor(stacked(rows, identity(size, rows)) if self.for_smoother else rows)
        self.factor = joint[..., :size, :size]
        self.scale = row_norms(self.factor) + carried
        if self.for_smoother and self.frame.basis is None:
            self._extend_link(Link(joint[..., size:, :size], None, joint[..., size:, size:]))
        elif self.for_smoother:
            gain = pseudo_solve(self.factor, matmul(prior, joint[..., size:, :size]).mT, transposed=True).mT
            conditional = matmul(prior, joint[..., size:, size:])
            self.results = Results(
                gain=gain, conditional=conditional, previous=self.frame.point, predicted=moved.frame.point
            )
        self.frame = moved.frame

    def stay(self) -> None:
        """In place of a prediction: tell the smoother that the state is the same."""
        size, point = self.factor.shape[-1] * (1 if self.unknown is None else 2), self.frame.point
        gain = identity(size, point).expand(len(point), -1, -1)
        if self.frame.basis is None:
            self.link = Link(gain, None, torch.zeros_like(gain))
        else:
            self.results = Results(gain=gain, conditional=torch.zeros_like(gain), previous=point, predicted=point)

    def _predict_with_unknown(self, moved: Linearized, rows: Tensor, noises: Tensor, unknown: Tensor) -> None:
        """What lies along an unknown direction says nothing. Before it grows to swamp the rest, `d` takes it up."""
        spreads, zeros, loudest = row_norms(rows), torch.zeros_like(unknown), noises.amax(-1, keepdim=True)
        # Pivots are weighed by the noise, because the spread depends on the earlier pivots, and would favour them.
        units = torch.where(noises > 0, noises, torch.where((loudest > 0) & (spreads > loudest), loudest, spreads))
        directions = only_if(
            any_unknown(unknown),
            lambda: move_directions(moved, unknown, units),
            Moved(zeros, zeros + identity(unknown.shape[-1], unknown), zeros[..., 0], zeros, zeros, zeros),
        )
        pivots, share = directions.pivots > 0, exact_share(rows.dtype)

        def runs_away(sizes: Tensor, usual: Tensor, digits: float) -> Tensor:
            """Whether a pivot has outgrown what is usual by this share of the float's digits."""
            usual = torch.where(usual > 0, usual, usual.amax(-1, keepdim=True))
            return pivots & (sizes > usual * torch.finfo(rows.dtype).eps ** -digits)

        # First the spread, which is also dropped while everything is unknown; then the move of the mean.
        growing = runs_away(spreads, noises, 1 / 6) & (spreads > row_norms(self.factor) * (1 + share))
        dropped = (pivots & (growing.any(-1, keepdim=True) | pivots.all(-1, keepdim=True))).unsqueeze(-1)
        excess = torch.where(dropped, rows, 0.0)
        rest = zero_if_rounding(matmul(directions.projection, excess, rows, -1.0), spreads * share)
        move = self.frame.log(moved.frame.point)
        move = torch.where(runs_away(move.abs(), spreads, 1 / 4), move, 0.0)
        back = -matvec(directions.projection, move)
        self.frame, self.unknown, self.ahead = moved.frame.moved_by(back), directions.unknown, directions.ahead
        if moved.centre is not None:
            moved.centre = moved.centre + back
        errors, offset = -matmul(directions.coordinates, excess), -matvec(directions.coordinates, move)
        self.refactor(torch.where(dropped, 0.0, rest), Link(directions.earlier, offset, errors))

    def refactor(self, rows: Tensor, change: Link) -> None:
        """Make `rows` the new factor, while `change` gives the earlier `d` in terms of the new one.

        `rows` and `change.noise` multiply the same standard normal numbers, of which the earlier `z` comes first.
        """
        size, pad = rows.shape[-2], torch.nn.functional.pad
        if not self.for_smoother:
            self.factor = lower_factor(rows)
            return
        joint = balanced_factor(stacked(rows, identity(size, rows), present(change.noise)))
        self.factor = joint[..., :size, :size]
        gain = side_by_side(joint[..., size:, :size], pad(change.gain, (0, 0, size, 0)))
        self._extend_link(Link(gain, pad(present(change.offset), (size, 0)), joint[..., size:, size:]))

    def _floors(self, seen: Linearized) -> Tensor:
        """For each of a function's results, the spread that rounding alone can give it."""
        margins = self.scale * exact_share(self.scale.dtype)
        if not isinstance(seen, Unscented):
            return row_norms(seen.matrix() * margins.unsqueeze(-2))
        epsilon = IMAGE_ROUNDINGS * torch.finfo(margins.dtype).eps
        margins = margins + epsilon * (self.frame.point.detach().abs() if self.frame.basis is None else 1.0)
        # Differences over the margins themselves would be lost in rounding, so the stride is longer.
        slopes = row_norms(seen.along(torch.diag_embed(margins * 1000))) / 1000
        return slopes + epsilon * (seen.frame.point.detach().abs() if seen.frame.basis is None else 1.0)

    def _extend_link(self, link: Link) -> None:
        # The smoother must not take rounding in the gain for an unknown direction.
        product = matmul if self.unknown is None else clean_product
        self.link = link if self.link is None else self.link.then(link, product)

    def spread_of(self, seen: Linearized, noise: Tensor) -> Tensor:
        """`S`, in ambient coordinates, but for what is unknown."""
        columns = side_by_side(seen.scaled(self.factor), seen.error_factor())
        return seen.frame.embed(symmetrize(matmul(columns, columns.mT, noise)))

    def unknown_in(self, seen: Linearized) -> Tensor | None:
        """Columns that span the unknown directions of a function's result."""
        if self.unknown is None:
            return None
        return slopes_along(seen.jacobian(), self.unknown, self.ahead).without_rounding()

    def measure(self, reading: Reading) -> Measurement:
        seen, rows = reading.seen, reading.rows
        scaled = rows(seen.scaled(self.factor))
        if reading.noise.ndim == 2:
            variances = reading.noise if reading.observed is None else torch.where(reading.observed, reading.noise, 1.0)
            return IndependentMeasurement(self.factor, scaled, reading.innovation, variances)
        noise = semidefinite_root(reading.observed_noise()) if reading.mixing is None else reading.noise
        error = seen.error_factor()
        error = None if error is None else rows(error)
        floors = only_if(
            (diagonal(noise) == 0).any(-1, keepdim=True),
            lambda: self._floors(seen),
            torch.zeros_like(reading.innovation[:1]),
        )
        floors = floors + row_norms(side_by_side(scaled, noise)) * exact_share(noise.dtype)
        return FactoredMeasurement(
            self.factor,
            scaled,
            lambda: rows(seen.matrix()),
            reading.innovation,
            noise,
            error,
            reading.centre_offset,
            floors,
        )

    def posterior(self, measurement: Measurement, correction: Correction) -> tuple[Tensor, Posterior]:
        """The prediction's factor, and the corrected belief in its units."""
        assert isinstance(measurement, FactoredMeasurement | IndependentMeasurement)
        return self.factor, measurement.posterior(correction)

    def update(self, measurement: Measurement, correction: Correction) -> None:
        assert isinstance(measurement, FactoredMeasurement | IndependentMeasurement)
        posterior = measurement.posterior(correction)
        self.frame, self.factor = self.frame.moved_by(correction.shift), matmul(self.factor, posterior.factor)
        if measurement.any_exact is not None:
            self.factor = zero_if_rounding(
                self.factor, torch.where(measurement.any_exact, self.scale * exact_share(self.scale.dtype), 0.0)
            )
        if self.link is not None:
            gain, offset, size = posterior.factor, posterior.shift, self.factor.shape[-1]
            if self.unknown is not None:
                # The readings that were not spent say nothing of `d`.
                pad = torch.nn.functional.pad
                gain, offset = stacked(gain, pad(identity(size, gain), (size, 0))), pad(offset, (0, size))
            self._extend_link(Link(gain, offset))

    def carry(self, updated: bool) -> Carry:
        if self.link is not None:
            self.results = Results(gain=self.link.gain, offset=self.link.offset, conditional=self.link.noise)
        return Carry(self.frame.point, None, self.frame.embed_factor(self.factor), self.unknown)


def only_if(needed: Tensor, compute: Callable[[], Tensors], otherwise: Tensors) -> Tensors:
    """`compute()` for the sequences that need it. A back end may skip it if none does."""
    defaults = leaves(otherwise)

    def as_rows(tensors: Tensors) -> tuple[Tensor, ...]:
        return tuple(tensor.flatten(1) for tensor in leaves(tensors))

    rows = iterate(lambda _: (as_rows(compute()), needed), as_rows(otherwise), needed, 1)
    chosen: Tensors = with_leaves(otherwise, [row.reshape(-1, *like.shape[1:]) for row, like in zip(rows, defaults)])
    return chosen


def any_unknown(unknown: Tensor) -> Tensor:
    return (unknown.flatten(1) != 0).any(-1, keepdim=True)


def zero_if_rounding(rows: Tensor, floors: Tensor) -> Tensor:
    """A row no longer than its floor is rounding: what it stands for is known exactly."""
    return torch.where((row_norms(rows) <= floors).unsqueeze(-1), tangent_only(rows), rows)


def with_unknown(covariance: Tensor, unknown: Tensor | None) -> Tensor:
    """An infinite variance for each entry that an unknown direction reaches."""
    if unknown is None:
        return covariance
    reached = (unknown != 0).any(-1, keepdim=True) & (identity(unknown.shape[-2], unknown) > 0)
    return torch.where(reached, math.inf, covariance)


def covariance_of(carry: Carry) -> Tensor:
    return with_unknown(present(carry.covariance) if carry.factor is None else gram(carry.factor), carry.unknown)
