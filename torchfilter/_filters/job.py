"""A checked call, and its running: in the covariance form if that holds, and otherwise with a factor."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._engine.driver import scan
from .._engine.precision import exact_products
from .._engine.products import diagonal
from .._engine.recurrence import Outcome
from .._engine.torch_internals import any_autocast, is_exporting, outside_dynamo
from .._engine.tracing import can_inspect
from .._engine.trees import leaves
from .._maths.forms.factored import covariance_of
from .._maths.forms.watch import LARGEST_REDUCTION
from .._maths.linalg import is_finite
from .._maths.linearizations.maps import FunctionMap
from .._maths.steps.gaussian import GaussianStep
from .._maths.steps.plan import Model, Plan
from .._maths.tensors import Carry, Inputs
from .arguments import Arguments
from .results import Gaussian, Prediction, with_factor


class Job(NamedTuple):
    model: Model
    plan: Plan
    inputs: Inputs
    arguments: Arguments
    # The name of the belief in messages.
    label: str

    def wanting(self, *names: str) -> "Job":
        return self._replace(plan=self.plan._replace(wanted=self.plan.wanted + names))

    def with_factors(self) -> "Job":
        return self._replace(plan=self.plan._replace(square_root=True))

    def step(self) -> GaussianStep:
        return GaussianStep(self.model, self.plan, self.arguments.dtype)


def run_job(job: Job, backend: str) -> Outcome:
    def run(square_root: bool) -> Outcome:
        if square_root:
            _warn_of_sigma_points(job.model)
        return scan((job.with_factors() if square_root else job).step(), job.inputs, job.arguments.layout, backend)

    return watch_over(run, job.plan.square_root, job.plan.watched)


def watch_over(run: Callable[[bool], Outcome], square_root: bool, watched: bool) -> Outcome:
    """`run` takes whether to carry factors."""
    outcome = run(square_root)
    if outcome.finite or not watched:
        return outcome
    if outcome.results.strained is not None and outcome.results.strained.any():
        outcome = watch_over(run, True, watched)
        reason = f"{outcome.report.reason}; it ran again as with square_root=True, because the covariance lost digits"
        return outcome._replace(report=outcome.report._replace(reason=reason), repeat=None)
    if outcome.results.coarse is not None and outcome.results.coarse.any():
        warnings.warn(
            "the observations are so large that float32 rounds them by about as much as their noise; "
            "use float64, or subtract an origin",
            RuntimeWarning,
            stacklevel=2,
        )
    return outcome


def has_failed(outcome: Outcome) -> bool:
    """Where that can be seen without stalling a device."""
    if outcome.finite or not can_inspect(outcome.final.mean):
        return False
    return not all(is_finite(tensor).all() for tensor in leaves(outcome.final))


def _warn_of_sigma_points(model: Model) -> None:
    sigma = model.transition.sigma_points if isinstance(model.transition, FunctionMap) else None
    if sigma is not None and sigma._bend_share(model.states.dimension) < -1e-12:
        warnings.warn(
            f"sigma_points={sigma} can make a variance negative, which has no square root, so the centre's weight is "
            "raised just enough to prevent that; a beta of 2 avoids this",
            RuntimeWarning,
            stacklevel=2,
        )


def final_belief(final: Carry, keeps_factor: bool) -> Any:
    """A `Gaussian` or a `Prediction`. It keeps its factor if asked to, or if its covariance cannot stand for it."""
    with exact_products(final.mean):
        covariance = covariance_of(final)
    belief = (
        Gaussian(final.mean, covariance) if final.centre is None else Prediction(final.mean, covariance, final.centre)
    )
    factor, unknown = final.factor, final.unknown
    if factor is not None and can_inspect(factor):
        unknown = unknown if unknown is not None and unknown.any() else None
        if not keeps_factor and unknown is None:
            square = factor.shape[-1] == factor.shape[-2]
            if (
                not square
                or not (diagonal(covariance) > LARGEST_REDUCTION[factor.dtype] * diagonal(factor).square()).any()
            ):
                return belief
    return belief if factor is None else with_factor(belief, factor, unknown)


def enter(method: Callable[..., Any], own: Tensor, may_be_compiled: bool, *arguments: Any) -> Any:
    """Call a filter's method outside autocast, and outside `torch.compile`'s graph unless it may be compiled."""
    if torch.compiler.is_dynamo_compiling() and not is_exporting():
        if not may_be_compiled:
            return _outside_compiled_graph(enter, method, own, True, *arguments)
    elif any_autocast() and torch.amp.is_autocast_available(own.device.type):
        with torch.autocast(own.device.type, enabled=False):
            return method(*arguments)
    return method(*arguments)


@outside_dynamo
def _outside_compiled_graph(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)
