"""The short way through `step` and `forward`, for a linear filter that is called again as it was last time."""

from itertools import chain
from typing import Any

import torch
from torch import nn

from .._engine.recurrence import Input, Outcome
from .._engine.torch_internals import GLOBAL_HOOKS, children_of, forbids_kernels, hooks_of, tensors_of
from .._engine.trees import named_leaves, present
from .._maths.steps.plan import Model, Plan
from .._maths.tensors import Inputs
from .beliefs import Gaussian
from .call import Call
from .results import FilterResult

_DATA = ("observations", "mean", "covariance", "controls")
# Past this many numbers in the results, planning takes no share of a call worth saving.
_MOST_RESULTS = 2**21


class RepeatedCall:
    """Compares the filter with a snapshot, which is cheaper than describing it again. Any doubt takes the full call."""

    @staticmethod
    def suits(call: Call, model: Model, plan: Plan, outcome: Outcome) -> bool:
        if not outcome.repeat or plan.square_root or len(call.axes.batch_shape) > 1:
            return False
        small = call.axes.layout.batch * call.axes.layout.steps * model.states.size**2 <= _MOST_RESULTS
        return small and (call.belief is not None or call.series.controls is None)

    def __init__(self, call: Call, model: Model, given: Inputs[Input], outcome: Outcome) -> None:
        self.backend, self.report, self.modules = call.backend, outcome.report, dict(children_of(call.layer))
        self.own_start = call.belief is None
        parts = [x for x in (model.process_noise, model.observation_noise, model.rule, model.control_noise) if x]
        inputs, (parameters, buffers) = named_leaves(given, Input), tensors_of(call.layer)
        self.attributes = [vars(part) for part in parts]
        self.snapshot = [dict(attributes) for attributes in self.attributes]
        # These are live views, which show any later change.
        self.hooks = [*GLOBAL_HOOKS, *(hooks for part in parts for hooks in hooks_of(part))]
        self.tensors = [tensors.values() for part in parts for tensors in tensors_of(part)]
        replaced = ("observations",) if self.own_start else _DATA
        matrices = ["initial_" * (name in _DATA) + name for name in inputs if name not in replaced]
        self.matrices = [(buffers if name in buffers else parameters, name) for name in matrices]
        # An offset that is set later must be noticed.
        self.absent = [(buffers, name) for name, tensor in buffers.items() if tensor is None]
        self.has_controls = "controls" in inputs
        self.repeat = present(outcome.repeat)(len(inputs) - len(matrices))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # It holds machine code, so a copied or pickled filter gets None in its place.
        return type(None), ()

    def __call__(self, layer: nn.Module, belief: Any, observations: Any, controls: Any) -> FilterResult | None:
        if type(belief) is FilterResult:
            belief = belief.final
        if (
            not (belief is None if self.own_start else type(belief) is Gaussian)
            or layer.backend != self.backend
            or (controls is not None) != self.has_controls
        ):
            return None
        if children_of(layer) != self.modules or self.attributes != self.snapshot or any(self.hooks):
            return None
        if layer.square_root or forbids_kernels() or any(store.get(name, 0) is not None for store, name in self.absent):
            return None
        held = [*[store.get(name) for store, name in self.matrices], *chain(*self.tensors)]
        data = (observations, *(belief or ()), controls) if self.has_controls else (observations, *(belief or ()))
        if torch.is_grad_enabled() and any(getattr(tensor, "requires_grad", False) for tensor in (*data, *held)):
            return None
        if (outputs := self.repeat(data, held)) is None:
            return None
        layer.__dict__["last_backend"] = self.report
        final = Gaussian(outputs[0], outputs[1])
        mean, covariance, likelihood, innovation, weights = outputs[-5:]
        return FilterResult(mean, covariance, likelihood, innovation, weights, final)
