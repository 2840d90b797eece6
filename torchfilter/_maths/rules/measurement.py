"""What an update rule is given and what it returns. The private methods are the algebra of the library's own rules."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.factors import cholesky
from ..._engine.products import cholesky_solve, diagonal, identity, matmul, matvec, solve_lower
from ..linalg import joseph, restrict, saturate, squared_distance, whiten

# Against a noise of zero, the rounding left in a residual would make every observation an outlier. So a whitened
# residual is measured against the noise plus this many roundings of the innovation's standard deviation.
RESIDUAL_ROUNDINGS = 100


class Correction(NamedTuple):
    """What an update rule returns.

    Attributes:
        shift: `[batch, n]`, the change of the mean.
        covariance: `[batch, n, n]`, after the update.
        weights: `[batch, m]` or `[batch, 1]`, the trust put in the observation; `None` for full trust.
        iterations: `[batch, 1]`; `None` for one.
    """

    shift: Tensor
    covariance: Tensor
    weights: Tensor | None = None
    iterations: Tensor | None = None


class Posterior(NamedTuple):
    """The state is `x⁻ + L z`, and `z = shift + factor · z⁺`, where `z⁺` is standard normal again."""

    shift: Tensor
    factor: Tensor


class Whitened(NamedTuple):
    """`M = C⁻¹ H A` and `r = C⁻¹ ν`, with the factors `A` of `P⁻` and `C` of `R + Ω`."""

    matrix: Tensor
    innovation: Tensor
    prior: Tensor
    noise: Tensor


class Weights(NamedTuple):
    """`c_x` and `√c_y`."""

    prior: Tensor
    root_of_readings: Tensor


class Measurement:
    """One observation, linearised about the prediction: all that an update rule may know.

    All but the first four attributes are in tangent coordinates, and their batch axis may be 1. A missing entry has a
    zero innovation, a zero row in `matrix` and a unit variance, so that it changes nothing.

    Attributes:
        mean: The predicted state `x⁻`, `[batch, n]`.
        expected: The predicted observation, `[batch, m]`, with 0 for a missing entry.
        context: This step's, `[batch, ...]`, or `None`.
        memory: `[batch, k]`, as the rule left it, or `None` for a rule that has none.
        covariance: `P⁻`, `[batch, n, n]`.
        matrix: `H`, `[batch, m, n]`.
        innovation: `ν`, `[batch, m]`.
        noise: `R`, `[batch, m, m]`.
        linearization_error: `Ω`, `[batch, m, m]`, or `None` for zero.
        centre_offset: `f(x) − x⁻`, `[batch, n]`, or `None` for zero.
        total_noise: `R + Ω`.
        cross_covariance: `P⁻ Hᵀ`.
        innovation_covariance: `S = H P⁻ Hᵀ + R + Ω`.
        innovation_factor: The lower Cholesky factor of `S`.
    """

    mean: Tensor
    expected: Tensor
    context: Tensor | None = None
    memory: Tensor | None = None
    _observed: Tensor | None = None

    def __init__(
        self,
        covariance: Tensor,
        matrix: Tensor,
        innovation: Tensor,
        noise: Tensor,
        linearization_error: Tensor | None = None,
        centre_offset: Tensor | None = None,
    ) -> None:
        self.covariance, self.matrix, self.innovation, self.noise = covariance, matrix, innovation, noise
        self.linearization_error, self.centre_offset = linearization_error, centre_offset
        self.total_noise = noise if linearization_error is None else noise + linearization_error
        self.cross_covariance = matmul(covariance, matrix.mT)
        self.innovation_covariance = matmul(matrix, self.cross_covariance, self.total_noise)
        self.innovation_factor = cholesky(self.innovation_covariance)

    @property
    def observed(self) -> Tensor:
        """`[batch, m]`: true for each entry that is not missing."""
        everything = torch.ones_like(self.innovation, dtype=torch.bool)
        return everything if self._observed is None else everything & self._observed

    def with_noise(self, noise: Tensor) -> "Measurement":
        """The same measurement with another `R`. A missing entry's row and column are unused."""
        return self._same_step(self._with_noise(noise if self._observed is None else restrict(noise, self._observed)))

    def _with_noise(self, noise: Tensor) -> "Measurement":
        parts = self.covariance, self.matrix, self.innovation, noise, self.linearization_error, self.centre_offset
        return Measurement(*parts)

    def _same_step(self, other: "Measurement") -> "Measurement":
        for name in ("mean", "expected", "context", "memory", "_observed"):
            setattr(other, name, getattr(self, name, None))
        return other

    def squared_distance(self) -> Tensor:
        """`νᵀ S⁻¹ ν`, `[batch, 1]`."""
        return squared_distance(self.innovation_factor, self.innovation).unsqueeze(-1)

    def kalman_gain(self) -> Tensor:
        """`P⁻ Hᵀ S⁻¹`, `[batch, n, m]`."""
        return cholesky_solve(self.innovation_factor, self.cross_covariance.mT).mT

    def correction(self, gain: Tensor, weights: Tensor | None = None) -> Correction:
        """Apply any gain: the shift `K ν`, and the covariance in Joseph's form. A missing entry's column is unused."""
        gain = self._without_gaps(gain)
        innovation = self.innovation if weights is None else saturate(self.innovation)
        covariance = joseph(self.covariance, gain, self.matrix, self.cross_covariance, self.total_noise)
        return Correction(matvec(gain, innovation), covariance, weights)

    def _without_gaps(self, gain: Tensor) -> Tensor:
        return gain if self._observed is None else torch.where(self._observed.unsqueeze(-2), gain, 0.0)

    def _kalman(self) -> Correction:
        return self.correction(self.kalman_gain())

    def _root(self) -> Tensor:
        """The lower factor of `P⁻`."""
        return cholesky(self.covariance)

    def _noise_distance(self) -> Tensor:
        """`νᵀ R⁻¹ ν`, `[batch, 1]`."""
        return squared_distance(cholesky(self.noise), self.innovation).unsqueeze(-1)

    def _state_distance(self, offset: Tensor) -> Tensor:
        return squared_distance(self._root(), offset).unsqueeze(-1)

    def _tempered(self, log_weight: Tensor) -> Correction:
        """The update with the gain `L P⁻ Hᵀ (R + L (H P⁻ Hᵀ + Ω))⁻¹`, for `log L` of shape `[batch, 1]`."""
        weight = log_weight.exp().unsqueeze(-1)
        spread = matmul(self.matrix, self.cross_covariance, self.linearization_error)
        gain = cholesky_solve(cholesky(self.noise + weight * spread), weight * self.cross_covariance.mT)
        return self.correction(gain.mT, weight[..., 0])

    def _whitened(self) -> Whitened:
        spread = diagonal(self.innovation_covariance).detach()
        rounding = torch.diag_embed(spread * (RESIDUAL_ROUNDINGS * torch.finfo(spread.dtype).eps) ** 2)
        prior, noise = self._root(), cholesky(self.total_noise + rounding)
        return Whitened(matmul(solve_lower(noise, self.matrix), prior), whiten(noise, self.innovation), prior, noise)

    def _regress(self, matrix: Tensor, weights: Weights, right: Tensor) -> Tensor:
        """`(diag c_x + Mᵀ diag(c_y) M)⁻¹ Mᵀ diag(c_y) B`, by the smaller system, and never dividing by `c_y`."""
        rows, columns = matrix.shape[-2:]
        roots = weights.root_of_readings.unsqueeze(-1)
        matrix, right = roots * matrix, roots * right
        if rows > columns:
            information = matmul(matrix.mT, matrix, torch.diag_embed(weights.prior))
            return cholesky_solve(cholesky(information), matmul(matrix.mT, right))
        cross = matrix.mT * weights.prior.reciprocal().unsqueeze(-1)
        return matmul(cross, cholesky_solve(cholesky(matmul(matrix, cross, identity(rows, matrix))), right))

    def _reweighted(self, whitened: Whitened, weights: Weights, shift: Tensor) -> Correction:
        """The update with the gain of `_regress`, whose whitened shift is known."""
        whitening = solve_lower(whitened.noise, identity(self.innovation.shape[-1], shift))
        gain = matmul(whitened.prior, self._regress(whitened.matrix, weights, whitening))
        covariance = joseph(self.covariance, gain, self.matrix, self.cross_covariance, self.total_noise)
        return Correction(matvec(whitened.prior, shift), covariance)
