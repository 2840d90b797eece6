"""The short way through `step`, for a linear filter that is called again as it was last time."""

from itertools import chain
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import torch
from torch.autograd import forward_ad

from .._recurrence import Outcome
from .._results import FilterResult, Gaussian
from .._tracing import is_transformed
from .arguments import Arguments
from .description import GLOBAL_HOOKS, PARTS, hooks_of

if TYPE_CHECKING:
    from .base import Filter

_DATA = ("observations", "mean", "covariance", "controls")


class RepeatedStep:
    """Compares the filter with a snapshot, which is cheaper than describing it again. Any doubt takes the full call."""

    def __init__(self, layer: "Filter", arguments: Arguments, outcome: Outcome) -> None:
        assert outcome.repeat is not None
        self.backend, self.report, self.modules = layer.backend, layer.last_backend, dict(layer._modules)
        parts = [layer.get_submodule(name) for name in PARTS]
        self.attributes = [vars(part) for part in parts]
        self.snapshot = [dict(attributes) for attributes in self.attributes]
        # These are live views, which show any later change.
        self.hooks = [*GLOBAL_HOOKS, *(hooks for part in parts for hooks in hooks_of(part))]
        self.tensors = [tensors.values() for part in parts for tensors in (part._parameters, part._buffers)]
        matrices = [name for name in arguments.inputs if name not in _DATA]
        self.matrices = [(layer._buffers if name in layer._buffers else layer._parameters, name) for name in matrices]
        self.has_controls = "controls" in arguments.inputs
        self.repeat = outcome.repeat(len(arguments.inputs) - len(matrices))
        self.in_order = itemgetter(*map(self.repeat.names.index, FilterResult._fields[:5]))

    def __reduce__(self) -> tuple[Any, ...]:
        # It holds machine code, so a copied or pickled filter gets None in its place.
        return type(None), ()

    def __call__(self, layer: "Filter", belief: Any, observations: Any, controls: Any) -> FilterResult | None:
        if type(belief) is FilterResult:
            belief = belief.final
        if type(belief) is not Gaussian or layer.backend != self.backend or (controls is not None) != self.has_controls:
            return None
        if layer._modules != self.modules or self.attributes != self.snapshot or any(self.hooks):
            return None
        if is_transformed() or forward_ad._current_level >= 0:
            return None
        held = [*[store.get(name) for store, name in self.matrices], *chain(*self.tensors)]
        data = (observations, *belief, controls) if self.has_controls else (observations, *belief)
        if torch.is_grad_enabled() and any(getattr(tensor, "requires_grad", False) for tensor in (*data, *held)):
            return None
        if (outputs := self.repeat(data, held)) is None:
            return None
        layer.__dict__["last_backend"] = self.report
        mean, covariance, likelihood, innovation, weights = self.in_order(outputs)
        return FilterResult(mean, covariance, likelihood, innovation, weights, Gaussian(mean, covariance))
