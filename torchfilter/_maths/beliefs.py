"""The two forms of a belief's uncertainty, a covariance and a factor. Both work in tangent coordinates."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.factors import cholesky, lower_factor, semidefinite_root, tangent_only
from .._engine.products import cholesky_solve, diagonal, identity, matmul, matvec, share_triangles, symmetrize
from .._engine.tracing import iterate
from .factored_measurement import FactoredMeasurement, IndependentMeasurement
from .linalg import exact_share, gram, joseph, pseudo_solve, restrict, row_norms, side_by_side, stacked, zero_unless
from .linearizations import Linearized, Unscented
from .manifolds import Frame
from .measurement import Correction, Measurement
from .plan import Carry, Results
from .watch import Notes

# The roundings of its own size that a sigma point's image is taken to carry.
_IMAGE_ROUNDINGS = 32


class Reading(NamedTuple):
    """An observation against its prediction, in tangent coordinates. `noise` is `R`, or else its diagonal."""

    seen: Linearized
    innovation: Tensor
    noise: Tensor
    observed: Tensor | None
    centre_offset: Tensor | None
    # What replaces the readings with combinations of them, whose noise is then given as a lower factor.
    mixing: Tensor | None = None

    def rows(self, matrix: Tensor) -> Tensor:
        """A matrix with a row for each reading, of which the missing ones are cleared."""
        matrix = matrix if self.observed is None else torch.where(self.observed.unsqueeze(-1), matrix, 0.0)
        return matrix if self.mixing is None else matmul(self.mixing, matrix)

    def observed_noise(self) -> Tensor:
        return self.noise if self.observed is None else restrict(self.noise, self.observed)


class Link(NamedTuple):
    """Earlier whitened coordinates, as `offset + gain · later ones + noise · standard normal`."""

    gain: Tensor
    offset: Tensor | None = None
    noise: Tensor | None = None

    def then(self, later: "Link") -> "Link":
        offset = self.offset
        if later.offset is not None:
            offset = matvec(self.gain, later.offset) + (0 if offset is None else offset)
        noise = self.noise if later.noise is None else side_by_side(self.noise, matmul(self.gain, later.noise))
        return Link(matmul(self.gain, later.gain), offset, noise)


class CovarianceBelief:
    """The fast form. It notes each variance beside the larger one whose rounding it inherits."""

    def __init__(self, frame: Frame, carry: Carry, for_smoother: bool, watched: bool) -> None:
        assert carry.covariance is not None
        self.frame, self.covariance = frame, frame.reduce(carry.covariance)
        self.for_smoother, self.watched = for_smoother, watched
        self.results = Results()
        self.notes = Notes()

    def root(self) -> Tensor:
        factor = cholesky(self.covariance)
        if self.watched:
            self.notes = self.notes._replace(pivots=(*self.notes.pivots, (diagonal(self.covariance), diagonal(factor))))
        return factor

    def predict(self, moved: Linearized, process_noise: Tensor, control_factor: Tensor | None) -> None:
        noise, prior = moved.frame.reduce(process_noise), self.covariance
        noise = noise if control_factor is None else matmul(control_factor, control_factor.mT, noise)
        if (error := moved.error()) is not None:
            noise = noise + error
        self.covariance = share_triangles(moved.covariance(prior, noise))
        if self.for_smoother:
            # The last state given this one is an update too, with the transition as the observation.
            matrix = moved.matrix(at_full_rank=True)
            cross = matmul(matrix, prior).mT
            gain = cholesky_solve(self.root(), cross.mT).mT
            conditional = joseph(prior, gain, matrix, cross, noise)
            self.results = Results(
                gain=gain, conditional=conditional, previous=self.frame.point, predicted=moved.frame.point
            )
        self.frame = moved.frame

    def spread_of(self, seen: Linearized, noise: Tensor) -> Tensor:
        """`S`, in ambient coordinates."""
        error = seen.error()
        return seen.frame.embed(symmetrize(seen.covariance(self.covariance, noise if error is None else noise + error)))

    def measure(self, reading: Reading) -> Measurement:
        matrix, error = reading.rows(reading.seen.matrix(at_full_rank=True)), reading.seen.error()
        error = error if error is None or reading.observed is None else zero_unless(error, reading.observed)
        noise = reading.observed_noise()
        return Measurement(self.covariance, matrix, reading.innovation, noise, error, reading.centre_offset)

    def update(self, measurement: Measurement, correction: Correction) -> None:
        if self.watched:
            # Only an unscented Ω can make S negative, which its factor would not show.
            spread = None if measurement.linearization_error is None else diagonal(measurement.innovation_covariance)
            variances = diagonal(self.covariance), diagonal(correction.covariance)
            self.notes = Notes(self.notes.pivots, *variances, measurement.matrix, spread)
        self.frame, self.covariance = self.frame.moved_by(correction.shift), correction.covariance

    def carry(self, updated: bool) -> Carry:
        return Carry(self.frame.point, self.frame.embed(self.covariance if updated else symmetrize(self.covariance)))


class FactoredBelief:
    """The state is `mean + L z + D d`: `z` is standard normal, `L` is lower triangular, and of `d` nothing is known.

    For the smoother it keeps the `link` from the `(z, d)` that the step began with to the present ones. On a curved
    manifold it keeps the gain between the states themselves, as the covariance form does.
    """

    def __init__(self, frame: Frame, carry: Carry, for_smoother: bool) -> None:
        assert carry.factor is not None
        self.frame, self.unknown, self.fresh = frame, carry.unknown, carry.fresh
        self.factor = carry.factor if frame.basis is None else lower_factor(frame.reduce_factor(carry.factor))
        self.for_smoother, self.results = for_smoother, Results()
        self.link: Link | None = None
        self.notes = Notes()
        # For each entry, the spread that went into it, whether or not that cancelled.
        self.scale = row_norms(self.factor)

    def root(self) -> Tensor:
        return self.factor

    def predict(self, moved: Linearized, process_noise: Tensor, control_factor: Tensor | None) -> None:
        """`process_noise` is a factor."""
        size, prior = self.factor.shape[-1], self.factor
        rows = side_by_side(
            moved.scaled(prior), moved.error_factor(), control_factor, moved.frame.reduce_factor(process_noise)
        )
        joint = lower_factor(stacked(rows, identity(size, rows)) if self.for_smoother else rows)
        self.factor = joint[..., :size, :size]
        carried = 0 if isinstance(moved, Unscented) else matvec(moved.matrix().detach().abs(), self.scale)
        self.scale = row_norms(self.factor) + carried
        if self.for_smoother and self.frame.basis is None:
            self.extend_link(Link(joint[..., size:, :size], None, joint[..., size:, size:]))
        elif self.for_smoother:
            gain = pseudo_solve(self.factor, matmul(prior, joint[..., size:, :size]).mT, transposed=True).mT
            conditional = matmul(prior, joint[..., size:, size:])
            self.results = Results(
                gain=gain, conditional=conditional, previous=self.frame.point, predicted=moved.frame.point
            )
        if self.unknown is not None:
            self._predict_unknown(moved, self.unknown)
        self.frame = moved.frame

    def _predict_unknown(self, moved: Linearized, unknown: Tensor) -> None:
        unknown = cleared(moved.along(unknown), self.floors(moved, row_norms(unknown)))
        if self.fresh is not None:
            # Otherwise the likelihood would reward a transition for shrinking the unknown start.
            floors = row_norms(unknown.mT) * exact_share(unknown.dtype)
            orthonormal = pseudo_solve(lower_factor(unknown.mT, floors), unknown.mT).mT
            unknown, self.fresh = (
                torch.where(self.fresh.unsqueeze(-1) > 0, orthonormal, unknown),
                torch.zeros_like(self.fresh),
            )
        self.unknown = unknown

    def floors(self, seen: Linearized, scale: Tensor) -> Tensor:
        """For each of a function's results, the spread that rounding alone can give it, from entries of this scale."""
        margins = scale * exact_share(scale.dtype)
        if not isinstance(seen, Unscented):
            return row_norms(seen.matrix() * margins.unsqueeze(-2))
        epsilon = _IMAGE_ROUNDINGS * torch.finfo(scale.dtype).eps
        margins = margins + epsilon * (self.frame.point.detach().abs() if self.frame.basis is None else 1.0)
        # A longer stride, so that the differences are not all rounding themselves.
        slopes = row_norms(seen.along(torch.diag_embed(margins * 1000))) / 1000
        return slopes + epsilon * (seen.frame.point.detach().abs() if seen.frame.basis is None else 1.0)

    def extend_link(self, link: Link) -> None:
        """A link of `z` alone leaves `d` as it is."""
        size = self.factor.shape[-1]
        if self.unknown is not None and link.gain.shape[-1] == size:
            pad = torch.nn.functional.pad
            link = Link(
                stacked(link.gain, pad(identity(size, link.gain), (size, 0))),
                None if link.offset is None else pad(link.offset, (0, size)),
                None if link.noise is None else pad(link.noise, (0, 0, 0, size)),
            )
        self.link = link if self.link is None else self.link.then(link)

    def spread_of(self, seen: Linearized, noise: Tensor) -> Tensor:
        columns = side_by_side(seen.scaled(self.factor), seen.error_factor())
        spread = seen.frame.embed(symmetrize(matmul(columns, columns.mT, noise)))
        if self.unknown is None:
            return spread
        return with_unknown(spread, cleared(seen.along(self.unknown), self.floors(seen, row_norms(self.unknown))))

    def measure(self, reading: Reading) -> Measurement:
        seen, rows = reading.seen, reading.rows
        scaled = rows(seen.scaled(self.factor))
        if reading.noise.ndim == 2:
            variances = reading.noise if reading.observed is None else torch.where(reading.observed, reading.noise, 1.0)
            return IndependentMeasurement(self.factor, scaled, reading.innovation, variances)
        noise = semidefinite_root(reading.observed_noise()) if reading.mixing is None else reading.noise
        error = seen.error_factor()
        error = None if error is None else rows(error)
        floors = _only_if(
            (diagonal(noise) == 0).any(-1, keepdim=True), lambda: self.floors(seen, self.scale), reading.innovation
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

    def update(self, measurement: Measurement, correction: Correction) -> None:
        assert isinstance(measurement, FactoredMeasurement | IndependentMeasurement)
        posterior = measurement.posterior(correction)
        self.frame, self.factor = self.frame.moved_by(correction.shift), matmul(self.factor, posterior.factor)
        if measurement.any_exact is not None:
            self.factor = cleared(
                self.factor, torch.where(measurement.any_exact, self.scale * exact_share(self.scale.dtype), 0.0)
            )
        if self.link is not None:
            self.extend_link(Link(posterior.factor, posterior.shift))

    def carry(self, updated: bool) -> Carry:
        if self.link is not None:
            self.results = Results(gain=self.link.gain, offset=self.link.offset, conditional=self.link.noise)
        return Carry(self.frame.point, None, self.frame.embed_factor(self.factor), self.unknown, self.fresh)


def _only_if(needed: Tensor, compute: Callable[[], Tensor], like: Tensor) -> Tensor:
    """Zeros where a value is not needed, which a back end may then skip."""
    return iterate(lambda _: ((compute(),), needed), (torch.zeros_like(like[:1]),), needed, 1)[0]


def cleared(rows: Tensor, floors: Tensor) -> Tensor:
    """A row no longer than its floor is rounding: what it stands for is known exactly."""
    return torch.where((row_norms(rows) <= floors).unsqueeze(-1), tangent_only(rows), rows)


def with_unknown(covariance: Tensor, unknown: Tensor | None) -> Tensor:
    """An infinite variance for each entry that an unknown direction reaches."""
    if unknown is None:
        return covariance
    return torch.where(
        (row_norms(unknown).unsqueeze(-1) * identity(unknown.shape[-2], unknown)) > 0, math.inf, covariance
    )


def covariance_of(carry: Carry) -> Tensor:
    if carry.factor is None:
        assert carry.covariance is not None
        return carry.covariance
    return with_unknown(gram(carry.factor), carry.unknown)
