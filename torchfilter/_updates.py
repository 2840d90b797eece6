"""Update rules: how far to move toward an observation."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ._checks import as_finite_tensor, check_choice, check_count, check_positive, given_dtype
from ._covariance import positive_factor, register_zeros
from ._linalg import (
    cholesky,
    cholesky_solve,
    diagonal,
    dot,
    identity,
    joseph,
    matmul,
    matvec,
    saturate,
    solve_lower,
    squared_distance,
    whiten,
)
from ._tracing import iterate

DEFAULT_BANDWIDTH = 3.5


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


class Measurement:
    """One observation, linearised about the prediction: all that an update rule may know.

    Everything is in tangent coordinates, and any batch axis may be 1. A missing entry has a zero innovation, a zero row
    in `matrix` and a unit variance, so that it changes nothing.

    Attributes:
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

    def with_noise(self, noise: Tensor) -> "Measurement":
        """The same measurement with another `R`."""
        return Measurement(
            self.covariance, self.matrix, self.innovation, noise, self.linearization_error, self.centre_offset
        )

    def squared_distance(self) -> Tensor:
        """`νᵀ S⁻¹ ν`, `[batch, 1]`."""
        return squared_distance(self.innovation_factor, self.innovation).unsqueeze(-1)

    def kalman_gain(self) -> Tensor:
        """`P⁻ Hᵀ S⁻¹`, `[batch, n, m]`."""
        return cholesky_solve(self.innovation_factor, self.cross_covariance.mT).mT

    def correction(self, gain: Tensor, weights: Tensor | None = None) -> Correction:
        """Apply any gain: the shift `K ν`, and the covariance in Joseph's form."""
        innovation = self.innovation if weights is None else saturate(self.innovation)
        return Correction(
            matvec(gain, innovation), joseph(self.covariance, gain, self.matrix, self.total_noise), weights
        )


class UpdateRule(nn.Module):
    """The base of update rules. Implement `forward` in plain torch, and the rule works in every filter."""

    def forward(self, measurement: Measurement) -> Correction:
        """Weigh one step's observation against the prediction."""
        raise NotImplementedError

    def _settings(self) -> tuple[Any, ...]:
        return ()


class GaussianUpdate(UpdateRule):
    """Kalman's update, `K = P⁻ Hᵀ S⁻¹`, which trusts every observation."""

    def forward(self, measurement: Measurement) -> Correction:
        return measurement.correction(measurement.kalman_gain())


class _Correntropy(UpdateRule):
    base: Tensor
    log_factor: Tensor

    def __init__(self, bandwidth: float | Tensor, learn: bool) -> None:
        super().__init__()
        check_positive("bandwidth", bandwidth)
        self._given_dtype = given_dtype(bandwidth)
        self.register_buffer("base", as_finite_tensor("bandwidth", bandwidth).reshape(()))
        register_zeros(self, "log_factor", (), self.base, learn)

    @property
    def bandwidth(self) -> Tensor:
        """The current kernel width, in standard deviations."""
        return self._bandwidth(self.base.dtype)

    def _bandwidth(self, dtype: torch.dtype) -> Tensor:
        return self.base.to(dtype) * positive_factor(self.log_factor.to(dtype))


def _log_kernel(squared_error: Tensor, bandwidth: Tensor) -> Tensor:
    return squared_error * (-0.5 * bandwidth.reciprocal().square())


class FixedPointCorrentropy(_Correntropy):
    """The maximum-correntropy update, iterated to its fixed point, with a weight for each entry.

    Each whitened error `e`, of the prediction and of the observation, is weighted by `exp(−e² / 2σ²)`.

    Args:
        bandwidth: The starting `σ`, in standard deviations. Smaller rejects more.
        start: The first iteration's weights. `"heavy_tailed"` allows for the prediction's own uncertainty, and
            recovers after a gap or a manoeuvre. `"kalman"` trusts everything. `"prediction"` is the published form,
            which can lock out good observations for ever.
        max_iterations: The most iterations of a step.
        tolerance: A sequence stops once its correction moves by less, in standard deviations of the prediction.
        learn: Whether the bandwidth is learned.
    """

    def __init__(
        self,
        bandwidth: float | Tensor = DEFAULT_BANDWIDTH,
        *,
        start: str = "heavy_tailed",
        max_iterations: int = 10,
        tolerance: float = 1e-3,
        learn: bool = True,
    ) -> None:
        super().__init__(bandwidth, learn)
        self.start = check_choice("start", start, ("heavy_tailed", "kalman", "prediction"))
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.tolerance = check_positive("tolerance", tolerance, or_zero=True)

    def forward(self, measurement: Measurement) -> Correction:
        # Against a noise of zero, the rounding left in a residual would make every observation an outlier.
        spread = diagonal(measurement.innovation_covariance).detach()
        rounding = torch.diag_embed(spread * (100 * torch.finfo(spread.dtype).eps) ** 2)
        prior_factor, noise_factor = cholesky(measurement.covariance), cholesky(measurement.total_noise + rounding)
        matrix = matmul(solve_lower(noise_factor, measurement.matrix), prior_factor)
        innovation = whiten(noise_factor, measurement.innovation)
        bandwidth = self._bandwidth(innovation.dtype)
        least_weight = 1e-12 if innovation.dtype == torch.float64 else 1e-4

        def shift_for(prior_weights: Tensor, root_weights: Tensor) -> Tensor:
            return _weighted_gain(matrix, prior_weights, root_weights, innovation.unsqueeze(-1)).squeeze(-1)

        def advance(state: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], Tensor]:
            shift, _, _, count = state
            prior_weights = _log_kernel(shift.square(), bandwidth).exp().clamp(min=least_weight)
            root_weights = (0.5 * _log_kernel((innovation - matvec(matrix, shift)).square(), bandwidth)).exp()
            new_shift = shift_for(prior_weights, root_weights)
            change = new_shift - shift
            return (new_shift, prior_weights, root_weights, count + 1), dot(change, change) >= self.tolerance**2

        count = torch.ones_like(innovation[..., :1])
        prior_weights = count.expand(*count.shape[:-1], matrix.shape[-1])
        root_weights = torch.ones_like(innovation)
        state: tuple[Tensor, ...]
        if self.start == "prediction":
            state, unfinished = advance((torch.zeros_like(prior_weights), prior_weights, root_weights, count - 1))
        else:
            if self.start == "heavy_tailed":
                root_weights = (1 + (innovation / bandwidth).square() / (1 + matrix.square().sum(-1))).rsqrt()
            state, unfinished = (shift_for(prior_weights, root_weights), prior_weights, root_weights, count), count > 0
        shift, prior_weights, root_weights, count = iterate(advance, state, unfinished, self.max_iterations - 1)

        whitening = solve_lower(noise_factor, identity(innovation.shape[-1], innovation))
        gain = matmul(prior_factor, _weighted_gain(matrix, prior_weights, root_weights, whitening))
        covariance = joseph(measurement.covariance, gain, measurement.matrix, measurement.total_noise)
        return Correction(matvec(prior_factor, shift), covariance, root_weights.square(), count)

    def extra_repr(self) -> str:
        return f"start={self.start!r}, max_iterations={self.max_iterations}, tolerance={self.tolerance}"

    def _settings(self) -> tuple[Any, ...]:
        return self.start, self.max_iterations, self.tolerance


def _weighted_gain(matrix: Tensor, prior_weights: Tensor, root_weights: Tensor, right: Tensor) -> Tensor:
    """`(diag c_x + Mᵀ diag(c_y) M)⁻¹ Mᵀ diag(c_y) B`, by the smaller system, and never dividing by `c_y`."""
    rows, columns = matrix.shape[-2:]
    matrix, right = root_weights.unsqueeze(-1) * matrix, root_weights.unsqueeze(-1) * right
    if rows > columns:
        information = matmul(matrix.mT, matrix) + torch.diag_embed(prior_weights)
        return cholesky_solve(cholesky(information), matmul(matrix.mT, right))
    cross = matrix.mT * prior_weights.reciprocal().unsqueeze(-1)
    return matmul(cross, cholesky_solve(cholesky(matmul(matrix, cross) + identity(rows, matrix)), right))


class OneStepCorrentropy(_Correntropy):
    """The maximum-correntropy update without iteration, with one weight `L` for the whole observation.

    `L = G(‖ν‖) / G(‖x⁻ − f(x)‖)` and `K = L P⁻ Hᵀ (R + L (H P⁻ Hᵀ + Ω))⁻¹`, where `G(e) = exp(−e² / 2σ²)`.

    Args:
        bandwidth: The starting `σ`, in standard deviations. Smaller rejects more.
        scale: What `ν` is measured against. `"innovation"` is its covariance `S`, and recovers after a gap or a
            manoeuvre. `"noise"` is `R`: the published form, which can lock out good observations for ever.
        learn: Whether the bandwidth is learned.
    """

    # The unscented denominator can make L large; past this the gain has stopped changing.
    _LARGEST_LOG_WEIGHT = 20.0

    def __init__(self, bandwidth: float | Tensor = DEFAULT_BANDWIDTH, *, scale: str = "innovation", learn: bool = True):
        super().__init__(bandwidth, learn)
        self.scale = check_choice("scale", scale, ("innovation", "noise"))

    def forward(self, measurement: Measurement) -> Correction:
        factor = measurement.innovation_factor if self.scale == "innovation" else cholesky(measurement.noise)
        distance = squared_distance(factor, measurement.innovation)
        if measurement.centre_offset is not None:
            distance = distance - squared_distance(cholesky(measurement.covariance), measurement.centre_offset)
        log_weight = _log_kernel(distance, self._bandwidth(distance.dtype)).clamp(max=self._LARGEST_LOG_WEIGHT)
        weight = log_weight.exp()[..., None, None]
        spread = matmul(measurement.matrix, measurement.cross_covariance, measurement.linearization_error)
        gain = cholesky_solve(cholesky(measurement.noise + weight * spread), weight * measurement.cross_covariance.mT)
        return measurement.correction(gain.mT, weight[..., 0])

    def extra_repr(self) -> str:
        return f"scale={self.scale!r}"

    def _settings(self) -> tuple[Any, ...]:
        return (self.scale,)


def correntropy_rule(method: str, bandwidth: float) -> UpdateRule:
    rules = {"fixed_point": FixedPointCorrentropy, "one_step": OneStepCorrentropy}
    return rules[check_choice("method", method, rules)](bandwidth)
