"""The short way through `step`, for a linear filter that is called again as it was last time."""

from itertools import chain
from typing import Any

import torch

from .._engine.recurrence import Input, Outcome
from .._engine.torch_internals import GLOBAL_HOOKS, children_of, forbids_kernels, hooks_of, tensors_of
from .._engine.trees import named_leaves
from .job import Job
from .results import FilterResult, Gaussian
from .settings import FilterSettings

_DATA = ("observations", "mean", "covariance", "controls")


class RepeatedStep:
    """Compares the filter with a snapshot, which is cheaper than describing it again. Any doubt takes the full call."""

    @staticmethod
    def suits(job: Job) -> bool:
        return not job.plan.square_root and len(job.arguments.batch_shape) < 2

    def __init__(self, layer: FilterSettings, job: Job, outcome: Outcome) -> None:
        assert outcome.repeat is not None
        self.backend, self.report, self.modules = layer.backend, layer.last_backend, dict(children_of(layer))
        parts: list[Any] = [
            job.model.process_noise,
            job.model.observation_noise,
            job.model.rule,
            job.model.control_noise,
        ]
        parts = [part for part in parts if part is not None]
        inputs = named_leaves(job.inputs, Input)
        self.attributes = [vars(part) for part in parts]
        self.snapshot = [dict(attributes) for attributes in self.attributes]
        # These are live views, which show any later change.
        self.hooks = [*GLOBAL_HOOKS, *(hooks for part in parts for hooks in hooks_of(part))]
        self.tensors = [tensors.values() for part in parts for tensors in tensors_of(part)]
        matrices, (parameters, buffers) = [name for name in inputs if name not in _DATA], tensors_of(layer)
        self.matrices = [(buffers if name in buffers else parameters, name) for name in matrices]
        self.has_controls = "controls" in inputs
        self.repeat = outcome.repeat(len(inputs) - len(matrices))

    def __reduce__(self) -> tuple[Any, ...]:
        # It holds machine code, so a copied or pickled filter gets None in its place.
        return type(None), ()

    def __call__(self, layer: FilterSettings, belief: Any, observations: Any, controls: Any) -> FilterResult | None:
        if type(belief) is FilterResult:
            belief = belief.final
        if type(belief) is not Gaussian or layer.backend != self.backend or (controls is not None) != self.has_controls:
            return None
        if children_of(layer) != self.modules or self.attributes != self.snapshot or any(self.hooks):
            return None
        if layer.square_root or forbids_kernels():
            return None
        held = [*[store.get(name) for store, name in self.matrices], *chain(*self.tensors)]
        data = (observations, *belief, controls) if self.has_controls else (observations, *belief)
        if torch.is_grad_enabled() and any(getattr(tensor, "requires_grad", False) for tensor in (*data, *held)):
            return None
        if (outputs := self.repeat(data, held)) is None:
            return None
        layer.__dict__["last_backend"] = self.report
        mean, covariance, likelihood, innovation, weights = outputs
        return FilterResult(mean, covariance, likelihood, innovation, weights, Gaussian(mean, covariance))
