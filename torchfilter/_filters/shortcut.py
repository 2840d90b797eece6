"""The short way through `step` and `forward`, for a filter that is called again as it was last time."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from operator import is_
from typing import Any

import torch
from torch import Tensor, nn

from .._engine.recurrence import Input, Outcome, Repetition
from .._engine.torch_internals import GLOBAL_HOOKS, children_of, forbids_kernels, hooks_of, tensors_of
from .._engine.trees import named_leaves, present
from .._maths.noises import StateNoise
from .._maths.stencils import Stencil
from .._maths.steps.description import is_own
from .._maths.steps.plan import Model, Plan
from .._maths.tensors import Inputs
from .beliefs import Gaussian
from .call import Call
from .results import FilterResult

_DATA = ("observations", "mean", "covariance", "controls")
# What a filter notes of its calls, and what every module holds, is no setting.
_NOTES = {"last_backend", "_shortcuts", "_control_shape", "_context_shape", *vars(nn.Module())}


class RepeatedLegs:
    """One sequence from the filter's own unknown start: an opening of so many steps, and then the rest."""

    def __init__(
        self, opening: Callable[[int], Repetition], rest: Callable[[int], Repetition], steps: int, has_batch: bool
    ) -> None:
        self.opening, self.rest, self.steps, self.axis = opening(1), rest(3), steps, int(has_batch)

    def __call__(self, data: Sequence[Tensor], matrices: list[Any], own: Iterable[Any]) -> list[Tensor] | None:
        (readings,), own = data, list(own)
        if type(readings) is not Tensor or readings.ndim != 2 + self.axis:
            return None
        early, late = (readings if self.axis else readings[None]).tensor_split([self.steps], 1)
        if (first := self.opening((early,), matrices, own)) is None or first.pop(2).any():
            return None
        # The first two are the start, which the opening's end replaces.
        if (second := self.rest((late, *first[:2]), matrices[2:], own)) is None:
            return None
        return [*second[:2], *(torch.cat(pair, self.axis) for pair in zip(first[2:], second[2:]))]


class RepeatedCall:
    """Compares the filter with a snapshot, which is cheaper than describing it again. Any doubt takes the full call."""

    @staticmethod
    def suits(call: Call, model: Model, plan: Plan, outcome: Outcome) -> bool:
        has_factors = outcome.final.factor is not None or (plan.square_root and call.belief is not None)
        if not outcome.repeat or has_factors or len(call.axes.batch_shape) > 1:
            return False
        if any(isinstance(x, StateNoise) or (isinstance(x, Stencil) and x._free) for x in call.layer.children()):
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
        parts = [each for x in held if isinstance(x, nn.Module) for each in (x, *getattr(x, "_sources", ()))]
        inputs, (parameters, buffers) = named_leaves(given, Input), tensors_of(call.layer)
        self.attributes = [vars(part) for part in parts]
        self.snapshot = [dict(attributes) for attributes in self.attributes]
        # These are live views, which show any later change.
        self.hooks = [*GLOBAL_HOOKS, *(hooks for part in parts for hooks in hooks_of(part))]
        self.tensors = [tensors.values() for part in parts for tensors in tensors_of(part)]
        replaced = ("observations",) if self.own_start else _DATA
        matrices = ["initial_" * (name in _DATA) + name for name in inputs if name not in replaced]
        self.matrices = [
            (tensors_of(getattr(call.layer, name))[1], "values")
            if name in self.modules
            else (buffers if name in buffers else parameters, name)
            for name in matrices
        ]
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
