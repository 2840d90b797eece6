"""Measurements in square-root form. The state is `x⁻ + L z`, with `z` standard normal, and the algebra is `z`'s."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._engine.factors import lower_factor, semidefinite_root, smallest_variance
from ..._engine.products import diagonal, identity, matmul, matvec, solve_lower, solve_transposed
from ..linalg import (
    exact_share,
    gram,
    half_log_determinant,
    pseudo_solve,
    row_norms,
    saturate,
    side_by_side,
    squared_distance,
    stacked,
    whiten,
)
from .measurement import RESIDUAL_ROUNDINGS, Correction, Measurement, Posterior, Weights, Whitened


class _InWhitenedState(Measurement):
    """Remembers the factor behind each covariance that it hands to a rule, so that the step can take that instead."""

    def __init__(self, root: Tensor, scaled: Tensor, innovation: Tensor, centre_offset: Tensor | None) -> None:
        self.root, self.scaled, self.innovation, self.centre_offset = root, scaled, innovation, centre_offset
        self.made: list[tuple[Correction, Posterior]] = []
        # Whether any reading is exact, and which were passed over as repeating what is known exactly.
        self.any_exact: Tensor | None = None
        self.skipped: Tensor | None = None

    def posterior(self, correction: Correction) -> Posterior:
        for made, posterior in self.made:
            if made.covariance is correction.covariance and made.shift is correction.shift:
                return posterior
            if made.covariance is correction.covariance:
                return posterior._replace(shift=self._whiten_state(correction.shift))
        factor = pseudo_solve(self.root, semidefinite_root(correction.covariance))
        return Posterior(self._whiten_state(correction.shift), factor)

    def _whiten_state(self, offset: Tensor) -> Tensor:
        return pseudo_solve(self.root, offset.unsqueeze(-1)).squeeze(-1)

    def _correction(self, shift: Tensor, factor: Tensor, weights: Tensor | None = None) -> Correction:
        correction = Correction(matvec(self.root, shift), gram(matmul(self.root, factor)), weights)
        self.made.append((correction, Posterior(shift, factor)))
        return correction

    def _state_distance(self, offset: Tensor) -> Tensor:
        return saturate(self._whiten_state(offset), 1 / 4).square().sum(-1, keepdim=True)


class FactoredMeasurement(_InWhitenedState):
    """One triangularisation of `[[H L, C], [I, 0]]` gives the factor of `S`, the gain, and the factor of `z`.

    `noise` is the lower factor of `R`, and `error` any factor of `Ω`. An exact reading that adds no more than its entry
    of `floors` is treated from then on as a missing one.
    """

    def __init__(
        self,
        root: Tensor,
        scaled: Tensor,
        matrix: Callable[[], Tensor],
        innovation: Tensor,
        noise: Tensor,
        error: Tensor | None,
        centre_offset: Tensor | None,
        floors: Tensor,
    ) -> None:
        exact = diagonal(noise) == 0
        any_exact = exact.any(-1, keepdim=True)
        self.floors = floors
        self._state_floors = any_exact.to(root.dtype).expand(-1, root.shape[-1]) * exact_share(root.dtype)
        spread, self._gain, self._factor = self._condition(
            side_by_side(scaled, error, noise), torch.where(exact, floors, 0.0)
        )
        skipped = diagonal(spread) == 0
        rows, unit = skipped.unsqueeze(-1), identity(skipped.shape[-1], root)
        super().__init__(root, torch.where(rows, 0.0, scaled), torch.where(skipped, 0.0, innovation), centre_offset)
        self.any_exact, self.skipped, self._matrix = any_exact, skipped, matrix
        self._kalman_gain: Tensor | None = None
        self._noise = torch.where(rows, unit, noise)
        self._error = None if error is None else torch.where(rows, 0.0, error)
        self.innovation_factor = torch.where(rows, unit, spread)
        self.whole_factor = spread

    def _condition(self, readings: Tensor, floors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        count = readings.shape[-2]
        floors = side_by_side(floors.unsqueeze(-2), self._state_floors.unsqueeze(-2)).squeeze(-2)
        joint = lower_factor(stacked(readings, identity(self._state_floors.shape[-1], readings)), floors)
        return joint[..., :count, :count], joint[..., count:, :count], joint[..., count:, count:]

    def mismatch(self, innovation: Tensor) -> Tensor:
        """What the other readings leave unexplained of each one that was passed over."""
        explained = matvec(self.whole_factor, self._surprise(capped=True))
        return torch.where(diagonal(self.whole_factor) == 0, innovation - explained, 0.0).detach()

    def __getattr__(self, name: str) -> object:
        """The public matrices, made only if a user's rule reads them."""
        makers = {
            "covariance": lambda: gram(self.root),
            "matrix": lambda: torch.where(diagonal(self.whole_factor).unsqueeze(-1) == 0, 0.0, self._matrix()),
            "noise": lambda: gram(self._noise),
            "linearization_error": lambda: None if self._error is None else gram(self._error),
            "total_noise": lambda: gram(side_by_side(self._noise, self._error)),
            "cross_covariance": lambda: matmul(self.root, self.scaled.mT),
            "innovation_covariance": lambda: gram(self.innovation_factor),
        }
        if name not in makers:
            raise AttributeError(name)
        return makers[name]()

    def _with_noise(self, noise: Tensor) -> Measurement:
        other = FactoredMeasurement(
            self.root,
            self.scaled,
            lambda: self.matrix,
            self.innovation,
            semidefinite_root(noise),
            self._error,
            self.centre_offset,
            self.floors,
        )
        other.made = self.made
        return other

    def kalman_gain(self) -> Tensor:
        self._kalman_gain = matmul(self.root, solve_transposed(self.innovation_factor, self._gain.mT).mT)
        return self._kalman_gain

    def correction(self, gain: Tensor, weights: Tensor | None = None) -> Correction:
        if gain is self._kalman_gain:
            return self._kalman(weights)
        gain = self._without_gaps(gain)
        excess = pseudo_solve(self.root, matmul(gain, self.innovation_factor, matmul(self.root, self._gain), -1.0))
        return self._with_gain(self._gain - excess, weights)

    def _kalman(self, weights: Tensor | None = None) -> Correction:
        return self._correction(matvec(self._gain, self._surprise(weights is not None)), self._factor, weights)

    def _surprise(self, capped: bool) -> Tensor:
        if capped:
            return whiten(self.innovation_factor, self.innovation)
        return solve_lower(self.innovation_factor, self.innovation.unsqueeze(-1)).squeeze(-1)

    def _with_gain(self, gain: Tensor, weights: Tensor | None, shift: Tensor | None = None) -> Correction:
        """For a gain `K` times the factor of `S`. The covariance is Kalman's plus `(K − K*) S (K − K*)ᵀ`."""
        factor = lower_factor(side_by_side(self._factor, gain - self._gain), self._state_floors)
        return self._correction(matvec(gain, self._surprise(True)) if shift is None else shift, factor, weights)

    def _noise_distance(self) -> Tensor:
        least = (diagonal(self._noise) == 0).to(self.root.dtype) * math.sqrt(smallest_variance(self.root.dtype))
        return squared_distance(self._noise + torch.diag_embed(least), self.innovation).unsqueeze(-1)

    def _tempered(self, log_weight: Tensor) -> Correction:
        root = (0.5 * log_weight).exp().unsqueeze(-1)
        readings = side_by_side(root * side_by_side(self.scaled, self._error), self._noise)
        spread, gain, _ = self._condition(readings, torch.zeros_like(self.floors))
        return self._with_gain(matmul(gain, pseudo_solve(spread, root * self.innovation_factor)), log_weight.exp())

    def _whitened(self) -> Whitened:
        rounding = row_norms(self.innovation_factor) * (RESIDUAL_ROUNDINGS * torch.finfo(self.root.dtype).eps)
        noise = lower_factor(
            side_by_side(self._noise, self._error, torch.diag_embed(rounding)), torch.zeros_like(rounding)
        )
        return Whitened(solve_lower(noise, self.scaled), whiten(noise, self.innovation), self.root, noise)

    def _regress(self, matrix: Tensor, weights: Weights, right: Tensor) -> Tensor:
        roots, widths = weights.root_of_readings.unsqueeze(-1), weights.prior.rsqrt()
        readings = side_by_side(roots * matrix * widths.unsqueeze(-2), identity(matrix.shape[-2], matrix))
        spread, gain, _ = self._condition(readings, torch.zeros_like(self.floors))
        return widths.unsqueeze(-1) * matmul(gain, solve_lower(spread, roots * right))

    def _reweighted(self, whitened: Whitened, weights: Weights, shift: Tensor) -> Correction:
        gain = self._regress(whitened.matrix, weights, solve_lower(whitened.noise, self.innovation_factor))
        return self._with_gain(gain, None, shift)


class IndependentMeasurement(_InWhitenedState):
    """Many readings with independent errors, in information form, at a cost linear in their number.

    It serves the library's own rules only: the public matrices are the very ones that it avoids.
    """

    def __init__(self, root: Tensor, scaled: Tensor, innovation: Tensor, variances: Tensor) -> None:
        inverse = variances.rsqrt()
        whitened = saturate(saturate(innovation) * inverse, 1 / 4)
        super().__init__(root, scaled * inverse.unsqueeze(-1), whitened, None)
        self.variances = variances
        self._unweighted = Weights(torch.ones_like(root[..., 0]), torch.ones_like(whitened))
        self._information, self._shift = self._solve(self.scaled, self._unweighted, whitened.unsqueeze(-1))

    def _solve(self, matrix: Tensor, weights: Weights, right: Tensor) -> tuple[Tensor, Tensor]:
        """The factor of the information matrix, and the result of `_regress`."""
        size, roots = matrix.shape[-1], weights.root_of_readings.unsqueeze(-1)
        rows = stacked(side_by_side((roots * matrix).mT, torch.diag_embed(weights.prior.sqrt())), (roots * right).mT)
        joint = lower_factor(rows, torch.zeros_like(rows[..., 0]))
        return joint[..., :size, :size], solve_transposed(joint[..., :size, :size], joint[..., size:, :size].mT)

    def half_log_determinant(self) -> Tensor:
        return half_log_determinant(self._information) + 0.5 * self.variances.log().sum(-1)

    def squared_distance(self) -> Tensor:
        shift = self._shift.squeeze(-1)
        residual = self.innovation - matvec(self.scaled, shift)
        return residual.square().sum(-1, keepdim=True) + shift.square().sum(-1, keepdim=True)

    def _kalman(self) -> Correction:
        inverse = solve_transposed(self._information, identity(self.root.shape[-1], self.root))
        return self._correction(self._shift.squeeze(-1), lower_factor(inverse))

    def _noise_distance(self) -> Tensor:
        return self.innovation.square().sum(-1, keepdim=True)

    def _tempered(self, log_weight: Tensor) -> Correction:
        weights = self._unweighted._replace(root_of_readings=(0.5 * log_weight).exp())
        shift = self._regress(self.scaled, weights, self.innovation.unsqueeze(-1)).squeeze(-1)
        return self._reweighted(self._whitened(), weights, shift)._replace(weights=log_weight.exp())

    def _whitened(self) -> Whitened:
        return Whitened(self.scaled, self.innovation, self.root, self.variances)

    def _regress(self, matrix: Tensor, weights: Weights, right: Tensor) -> Tensor:
        return self._solve(matrix, weights, right)[1]

    def _reweighted(self, whitened: Whitened, weights: Weights, shift: Tensor) -> Correction:
        # With N the information matrix, Joseph's two terms have the factors N⁻¹ diag(c_x) and N⁻¹ Mᵀ diag(c_y).
        information = self._solve(self.scaled, weights, self.innovation.unsqueeze(-1))[0]
        terms = side_by_side(
            torch.diag_embed(weights.prior), self.scaled.mT * weights.root_of_readings.square().unsqueeze(-2)
        )
        return self._correction(shift, lower_factor(solve_transposed(information, solve_lower(information, terms))))
