"""The short way through `step` and `forward`, for a filter that is called again as it was last time."""

from itertools import chain
from operator import is_
from typing import Any

from torch import nn

from .._engine.recurrence import Input, Outcome
from .._engine.torch_internals import GLOBAL_HOOKS, children_of, forbids_kernels, hooks_of, tensors_of
from .._engine.trees import named_leaves, present
from .._maths.noises import StateNoise
from .._maths.stencils import DiagonalNoise, Stencil
from .._maths.steps.description import is_own
from .._maths.steps.plan import Model, Plan
from .._maths.tensors import Inputs
from .beliefs import Gaussian
from .call import Call
from .results import FilterResult

_DATA = ("observations", "mean", "covariance", "controls")
# What a filter notes of its calls, and what every module holds, is no setting.
_NOTES = {"last_backend", "_shortcuts", "_control_shape", "_context_shape", *vars(nn.Module())}


class RepeatedCall:
    """Compares the filter with a snapshot, which is cheaper than describing it again. Any doubt takes the full call."""

    @staticmethod
    def suits(call: Call, model: Model, plan: Plan, outcome: Outcome) -> bool:
        if not outcome.repeat or plan.square_root or len(call.axes.batch_shape) > 1:
            return False
        if any(isinstance(part, StateNoise | Stencil | DiagonalNoise) for part in call.layer.children()):
            return False
        if getattr(call.layer, "_stationary", ()):
            return False
        # A filter that wraps another prepares its inputs.
        is_direct = getattr(call.layer, "update", None) is model.rule
        # The kernel may be one for readings with no gaps. Others' rules, and curved sensors, might hide one from it.
        shows_gaps = is_own(model.rule) and model.observations._flat
        return is_direct and shows_gaps and (call.belief is not None or call.series.controls is None)

    def __init__(self, call: Call, model: Model, given: Inputs[Input], outcome: Outcome) -> None:
        self.report, self.modules = outcome.report, dict(children_of(call.layer))
        self.settings = {name: x for name, x in vars(call.layer).items() if name not in _NOTES}
        self.own_start = call.belief is None
        held = model.process_noise, model.observation_noise, model.rule, model.control_noise
        parts = [x for x in held if isinstance(x, nn.Module)]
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
        has_same_start = belief is None if self.own_start else type(belief) is Gaussian
        if not has_same_start or (controls is not None) != self.has_controls:
            return None
        if not all(map(is_, map(vars(layer).get, self.settings), self.settings.values())) or forbids_kernels():
            return None
        if children_of(layer) != self.modules or self.attributes != self.snapshot or any(self.hooks):
            return None
        if layer.square_root or any(store.get(name, 0) is not None for store, name in self.absent):
            return None
        data = (observations, *(belief or ()), controls) if self.has_controls else (observations, *(belief or ()))
        matrices = [store.get(name) for store, name in self.matrices]
        if (outputs := self.repeat(data, matrices, chain(*self.tensors))) is None:
            return None
        layer.__dict__["last_backend"] = self.report
        final = Gaussian(outputs[0], outputs[1])
        # A single step has no series of estimates, and shows the final one.
        (mean, *covariance), (likelihood, innovation, weights) = outputs[2:-3] or final, outputs[-3:]
        return FilterResult(mean, covariance[0] if covariance else None, likelihood, innovation, weights, final)
