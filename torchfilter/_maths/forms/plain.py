"""A belief's uncertainty as a covariance, in tangent coordinates."""

from torch import Tensor

from ..._engine.factors import cholesky
from ..._engine.products import cholesky_solve, diagonal, identity, matmul, share_triangles, solve_lower, symmetrize
from ..linalg import gram, joseph, whiten, zero_unless
from ..linearizations.linearized import Linearized
from ..manifolds import Frame
from ..rules.measurement import Correction, Measurement, Posterior
from ..tensors import Carry, Results
from .reading import Reading
from .watch import Notes


class CovarianceForm:
    """The covariance form, which is the fast one. If `watched`, it notes the variances that show a loss of digits."""

    def __init__(self, frame: Frame, carry: Carry, for_smoother: bool, watched: bool) -> None:
        assert carry.covariance is not None
        self.frame, self.covariance = frame, frame.reduce(carry.covariance)
        self.for_smoother, self.watched = for_smoother, watched
        self.results = Results()
        self.notes = Notes()

    def root(self) -> Tensor:
        return self._root_of(self.covariance)

    def _root_of(self, matrix: Tensor) -> Tensor:
        factor = cholesky(matrix)
        if self.watched:
            self.notes = self.notes._replace(pivots=(*self.notes.pivots, (diagonal(matrix), diagonal(factor))))
        return factor

    def _smoother_gain(self, cross: Tensor) -> Tensor:
        return cholesky_solve(self.root(), cross.mT).mT

    def predict(self, moved: Linearized, process_noise: Tensor, control_factor: Tensor | None) -> None:
        noise, prior = moved.frame.reduce(process_noise), self.covariance
        noise = noise if control_factor is None else matmul(control_factor, control_factor.mT, noise)
        if (error := moved.error()) is not None:
            noise = noise + error
        self.covariance = share_triangles(moved.covariance(prior, noise))
        if self.for_smoother:
            # The earlier state given this one is a Kalman update, in which the transition plays the observation.
            matrix = moved.matrix(at_full_rank=True)
            cross = matmul(matrix, prior).mT
            gain = self._smoother_gain(cross)
            conditional = joseph(prior, gain, matrix, cross, noise)
            self.results = Results(
                gain=gain, conditional=conditional, previous=self.frame.point, predicted=moved.frame.point
            )
        self.frame = moved.frame

    def stay(self) -> None:
        """In place of a prediction: tell the smoother that the state is the same."""
        point, zeros = self.frame.point, self.covariance * 0
        gain = zeros + identity(zeros.shape[-1], zeros)
        self.results = Results(gain=gain, conditional=zeros, previous=point, predicted=point)

    def spread_of(self, seen: Linearized, noise: Tensor) -> Tensor:
        """`S`, in ambient coordinates."""
        error = seen.error()
        return seen.frame.embed(symmetrize(seen.covariance(self.covariance, noise if error is None else noise + error)))

    def unknown_in(self, seen: Linearized) -> Tensor | None:
        return None

    def measure(self, reading: Reading) -> Measurement:
        matrix, error = reading.rows(reading.seen.matrix(at_full_rank=True)), reading.seen.error()
        error = error if error is None or reading.observed is None else zero_unless(error, reading.observed)
        noise = reading.observed_noise() if reading.mixing is None else gram(reading.noise)
        return Measurement(self.covariance, matrix, reading.innovation, noise, error, reading.centre_offset)

    def posterior(self, measurement: Measurement, correction: Correction) -> tuple[Tensor, Posterior]:
        """The prediction's factor, and the corrected belief in its units."""
        root = self.root()
        return root, Posterior(whiten(root, correction.shift), solve_lower(root, cholesky(correction.covariance)))

    def update(self, measurement: Measurement, correction: Correction) -> None:
        if self.watched:
            # Only an unscented Ω can make S negative, which its factor would not show.
            spread = None if measurement.linearization_error is None else diagonal(measurement.innovation_covariance)
            before, after = diagonal(self.covariance), diagonal(correction.covariance)
            self.notes = self.notes._replace(before=before, after=after, matrix=measurement.matrix, spread=spread)
        self.frame, self.covariance = self.frame.moved_by(correction.shift), correction.covariance

    def carry(self, updated: bool) -> Carry:
        return Carry(self.frame.point, self.frame.embed(self.covariance if updated else symmetrize(self.covariance)))
