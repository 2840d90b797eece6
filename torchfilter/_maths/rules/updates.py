"""Update rules: how far to move toward an observation."""

import torch
from torch import Tensor

from ..._checks import PlainNumbers, as_finite_tensor, check_choice, check_count, check_positive, given_dtype
from ..._engine.products import dot, matvec
from ..._engine.tracing import iterate
from ..covariance import positive_factor, register_zeros
from .measurement import Correction, Measurement, Weights

DEFAULT_BANDWIDTH = 3.5


class UpdateRule(PlainNumbers):
    """The base of update rules. Implement `forward` in plain torch, and the rule works in every filter."""

    def forward(self, measurement: Measurement) -> Correction | tuple[Correction, Tensor]:
        """Weigh one step's observation against the prediction. A rule with memory also returns its next one."""
        raise NotImplementedError

    def initial_memory(self) -> Tensor | None:
        """`None`; or `[k]`, for a rule with memory. It may be a parameter.

        Each sequence has a memory of its own, which stays as it is at a step where nothing is observed. A belief that
        the filter returns holds it as `memory`, and one that has none starts from this.
        """
        return None

    def _settings(self) -> tuple[object, ...]:
        return ()


class GaussianUpdate(UpdateRule):
    """Kalman's update, `K = P⁻ Hᵀ S⁻¹`, which trusts every observation."""

    def forward(self, measurement: Measurement) -> Correction:
        return measurement._kalman()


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
        whitened = measurement._whitened()
        matrix, innovation = whitened.matrix, whitened.innovation
        bandwidth = self._bandwidth(innovation.dtype)
        least_weight = 1e-12 if innovation.dtype == torch.float64 else 1e-4

        def shift_for(prior_weights: Tensor, root_weights: Tensor) -> Tensor:
            weights = Weights(prior_weights, root_weights)
            return measurement._regress(matrix, weights, innovation.unsqueeze(-1)).squeeze(-1)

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

        correction = measurement._reweighted(whitened, Weights(prior_weights, root_weights), shift)
        return correction._replace(weights=root_weights.square(), iterations=count)

    def extra_repr(self) -> str:
        return f"start={self.start!r}, max_iterations={self.max_iterations}, tolerance={self.tolerance}"

    def _settings(self) -> tuple[object, ...]:
        return self.start, self.max_iterations, self.tolerance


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
        distance = measurement.squared_distance() if self.scale == "innovation" else measurement._noise_distance()
        if measurement.centre_offset is not None:
            distance = distance - measurement._state_distance(measurement.centre_offset)
        log_weight = _log_kernel(distance, self._bandwidth(distance.dtype)).clamp(max=self._LARGEST_LOG_WEIGHT)
        return measurement._tempered(log_weight)

    def extra_repr(self) -> str:
        return f"scale={self.scale!r}"

    def _settings(self) -> tuple[object, ...]:
        return (self.scale,)


def apply_rule(rule: UpdateRule, measurement: Measurement) -> tuple[Correction, Tensor | None]:
    """The correction, and the next memory."""
    answer, memory, name = rule(measurement), measurement.memory, type(rule).__name__
    is_pair = isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[0], Correction)
    if is_pair != (memory is not None):
        expected = "a Correction, since it has no" if is_pair else "(correction, memory), since it has an"
        raise TypeError(f"{name}.forward must return {expected} initial_memory")
    if memory is None:
        return answer, None
    correction, kept = answer
    if not isinstance(kept, Tensor) or kept.shape not in (memory.shape, (1, memory.shape[-1])):
        given = list(kept.shape) if isinstance(kept, Tensor) else type(kept).__name__
        raise ValueError(f"{name}.forward must return a memory of shape {list(memory.shape)}, got {given}")
    return correction, kept.to(memory.dtype).expand_as(memory)


def correntropy_rule(method: str, bandwidth: float) -> UpdateRule:
    rules = {"fixed_point": FixedPointCorrentropy, "one_step": OneStepCorrentropy}
    return rules[check_choice("method", method, rules)](bandwidth)
