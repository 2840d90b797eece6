"""The short way through `step`, for a linear filter that is called again as it was last time."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._recurrence import Outcome
from .._results import FilterResult, Gaussian
from .._tracing import is_transformed
from .arguments import Arguments
from .step import Plan

if TYPE_CHECKING:
    from .base import Filter

_DATA = ("observations", "mean", "covariance", "controls")


class RepeatedStep:
    def __init__(self, layer: "Filter", plan: Plan, arguments: Arguments, outcome: Outcome) -> None:
        assert outcome.repeat is not None
        self.plan, self.backend, self.report = plan, layer.backend, layer.last_backend
        self.settings = layer._describe(plan).settings
        self.has_controls = "controls" in arguments.inputs
        self.matrices = [name for name in arguments.inputs if name not in _DATA]
        self.repeat = outcome.repeat(len(arguments.inputs) - len(self.matrices))

    def __reduce__(self) -> tuple[Any, ...]:
        # It holds machine code, so a copied or pickled filter gets None in its place.
        return type(None), ()

    def __call__(self, layer: "Filter", belief: Any, observations: Any, controls: Any) -> FilterResult | None:
        if type(belief) is FilterResult:
            belief = belief.final
        if type(belief) is not Gaussian or layer.backend != self.backend or (controls is not None) != self.has_controls:
            return None
        if is_transformed() or forward_ad._current_level >= 0:
            return None
        description = layer._describe(self.plan)
        if description.settings != self.settings or description.obstacle:
            return None
        buffers = layer._buffers
        held: list[Any] = [buffers[name] if name in buffers else getattr(layer, name) for name in self.matrices]
        held += description.tensors
        data = (observations, *belief, controls) if self.has_controls else (observations, *belief)
        if torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in (*data, *held)):
            return None
        outputs = None if any(tensor is None for tensor in held) else self.repeat(data, held)
        if outputs is None:
            return None
        layer.__dict__["last_backend"] = self.report
        return FilterResult(final=Gaussian(outputs["mean"], outputs["covariance"]), **outputs)
