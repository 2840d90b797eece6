"""A belief's uncertainty as a factor of its covariance, in tangent coordinates."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.factors import lower_factor, semidefinite_root, tangent_only
from ..._engine.products import diagonal, identity, matmul, matvec, symmetrize
from ..._engine.tracing import iterate
from ..linalg import exact_share, gram, pseudo_solve, row_norms, side_by_side, stacked
from ..linearizations.linearized import Linearized
from ..linearizations.unscented import Unscented
from ..manifolds import Frame
from ..rules.factored_measurement import FactoredMeasurement, IndependentMeasurement
from ..rules.measurement import Correction, Measurement
from ..tensors import Carry, Results
from .reading import Reading
from .watch import Notes

# The roundings of its own size that a sigma point's image is taken to carry.
_IMAGE_ROUNDINGS = 32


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


class FactoredForm:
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
        unknown = zero_if_rounding(moved.along(unknown), self.floors(moved, row_norms(unknown)))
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
        """`S`, in ambient coordinates, but for what is unknown."""
        columns = side_by_side(seen.scaled(self.factor), seen.error_factor())
        return seen.frame.embed(symmetrize(matmul(columns, columns.mT, noise)))

    def unknown_in(self, seen: Linearized) -> Tensor | None:
        """Columns that span the unknown directions of a function's result."""
        if self.unknown is None:
            return None
        return zero_if_rounding(seen.along(self.unknown), self.floors(seen, row_norms(self.unknown)))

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
            self.factor = zero_if_rounding(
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


def zero_if_rounding(rows: Tensor, floors: Tensor) -> Tensor:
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
