"""Two robust baselines, written as any user would add an update rule, and the line-up that the experiments compare."""

import math
from collections.abc import Callable, Iterable

import torch
from torch import nn

from torchfilter import Correction, FixedPointCorrentropy, GaussianUpdate, Measurement, OneStepCorrentropy, UpdateRule


class ChiSquareGate(UpdateRule):
    """Drops each entry whose `ν² / S` exceeds `threshold²`. It has no gradient by its threshold."""

    def __init__(self, threshold: float) -> None:
        super().__init__()
        self.threshold = threshold

    def forward(self, measurement: Measurement) -> Correction:
        spread = measurement.innovation_covariance.diagonal(0, -2, -1)
        kept = measurement.innovation.square() <= self.threshold**2 * spread
        # A dropped entry is treated as a missing one.
        unit = torch.eye(kept.shape[-1], dtype=spread.dtype, device=spread.device)
        gated = Measurement(
            measurement.covariance,
            torch.where(kept[..., None], measurement.matrix, 0.0),
            torch.where(kept, measurement.innovation, 0.0),
            torch.where(kept[..., None] & kept[..., None, :], measurement.total_noise, unit),
        )
        return gated.correction(gated.kalman_gain(), kept.to(spread.dtype))


class WeightedLikelihood(UpdateRule):
    """Kalman's update with `R` multiplied by `1 + ‖ν‖² / c²` (Duran-Martin et al., 2024). `c` is learned."""

    def __init__(self, threshold: float) -> None:
        super().__init__()
        self.log_threshold = nn.Parameter(torch.tensor(math.log(threshold)))

    def forward(self, measurement: Measurement) -> Correction:
        squared = measurement.innovation.square().sum(-1, keepdim=True)
        inflation = 1 + squared * (-2 * self.log_threshold.to(squared.dtype)).exp()
        inflated = measurement.with_noise(measurement.noise * inflation[..., None])
        return inflated.correction(inflated.kalman_gain(), 1 / inflation)


def line_up(widths: Iterable[float], unit: float) -> dict[str, list[Callable[[], UpdateRule]]]:
    """Each rule at each width. `unit` is the usual size of an innovation, which only the weighted likelihood needs."""
    kinds = {
        "fixed point": FixedPointCorrentropy,
        "one step": OneStepCorrentropy,
        "chi-square gate": ChiSquareGate,
        "weighted likelihood": lambda width: WeightedLikelihood(width * unit),
    }
    robust = {name: [lambda kind=kind, width=width: kind(width) for width in widths] for name, kind in kinds.items()}
    return {"Gaussian": [GaussianUpdate], **robust}
