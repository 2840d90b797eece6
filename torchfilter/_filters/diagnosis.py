"""After a run has ended in NaN: finding the argument to blame. A sound run pays for none of this."""

import math
from collections.abc import Sequence
from typing import NoReturn

import torch
from torch import Tensor

from .._engine.products import diagonal
from .._engine.recurrence import CarryT, Input, Outcome
from .._engine.trees import leaves, named_leaves, present
from .._maths.forms.start import is_tangent_covariance
from .._maths.linalg import is_covariance, is_finite, restrict, zero_unless
from .._maths.linearizations.likelihoods import LikelihoodMap
from .._maths.linearizations.maps import FunctionMap
from .._maths.manifolds import Manifold
from .._maths.noises import NoiseMap
from .._maths.steps.plan import Model
from .._maths.tensors import Inputs, Results
from .call import Call

_NO_CHANCE = (
    "the likelihood has no finite mean or variance there, or leaves the reading no chance (logits= and float64 keep "
    "small chances)"
)
_UNUSED_BRANCH = (
    ". A Jacobian is NaN even if only the unused branch of a `where` is, as in where(w == 0, 1, sin(w) / w): give that "
    "branch a harmless input, or use torch.sinc"
)


def check_belief(label: str, manifold: Manifold, mean: Tensor, covariance: Tensor | None) -> None:
    """`mean` and `covariance` have a batch axis."""
    _require(is_finite(mean).all(-1), f"{label}.mean must be finite")
    _require(manifold._contains(mean)[:, 0], f"{label}.mean must lie on {manifold!r}: a sphere holds unit vectors")
    if covariance is None:
        return
    if manifold._flat:
        covariance = zero_unless(covariance, diagonal(covariance) != math.inf)
    _require(
        is_tangent_covariance(manifold, mean, covariance),
        f"{label}.covariance must be finite, symmetric and positive semi-definite",
    )


@torch.no_grad()
def check_inputs(call: Call, model: Model, inputs: Inputs[Input]) -> None:
    tensors = named_leaves(call.axes.tensors(inputs))
    covariance = tensors["covariance"][:, 0] if "covariance" in tensors else None
    check_belief(call.label, model.states, tensors["mean"][:, 0], covariance)
    if "observations" in tensors:
        observed = is_finite(tensors["observations"]) & (tensors["active"] > 0 if "active" in tensors else True)
        if "observation" in tensors:
            tensors["observation"] = torch.where(observed.unsqueeze(-1), tensors["observation"], 0.0)
        if "observation_offset" in tensors:
            tensors["observation_offset"] = torch.where(observed, tensors["observation_offset"], 0.0)
        if "observation_noise" in tensors and tensors["observation_noise"].shape[-1] == observed.shape[-1]:
            tensors["observation_noise"] = restrict(tensors["observation_noise"], observed)
        if isinstance(model.observation, LikelihoodMap):
            possible = _are_possible(model.observation, tensors) | ~observed
            _require(possible.all(-1), "observations must be values that the likelihood can give")
    for name in ("controls", "transition", "control", "observation", "transition_offset", "observation_offset"):
        if name in tensors:
            _require(is_finite(tensors[name]).flatten(2).all(-1), f"{name} must be finite")
    for name in ("process_noise", "observation_noise"):
        if name in tensors:
            _require(is_covariance(tensors[name]), f"{name} must be finite, symmetric and positive semi-definite")


def _are_possible(sensor: LikelihoodMap, tensors: dict[str, Tensor]) -> Tensor:
    leading = tensors["observations"].shape[:2]
    states, readings, context = (
        x if x is None else x.expand(*leading, *x.shape[2:]).flatten(0, 1)
        for x in map(tensors.get, ("mean", "observations", "context"))
    )
    return sensor.are_possible(present(states), Inputs(context=context), present(readings)).unflatten(0, leading)


@torch.no_grad()
def explain_failure(
    call: Call, models: Sequence[tuple[Model, Inputs[Input]]], outcome: Outcome[CarryT, Results]
) -> NoReturn:
    for model, inputs in models:
        check_inputs(call, model, inputs)
    batch, steps, means = call.axes.layout.batch, call.axes.layout.steps, outcome.results.mean
    if means is not None and steps:
        sound = is_finite(means).reshape(batch, steps, -1).all(-1)
    else:
        sound = is_finite(torch.cat([part.reshape(batch, -1) for part in leaves(outcome.final)], -1)).all(-1)
    cause = "the transition or the observation gave NaN or infinity, or the belief overflowed"
    for name, given in (("controls", call.series.controls), ("context", call.series.context)):
        if given and not given.tensor.is_floating_point():
            cause = f"an index in the {name} is out of range, or {cause}"
    if any(model.has_likelihood for model, _ in models):
        cause = f"{_NO_CHANCE}, or {cause}"
    for name in ("process_noise", "observation_noise"):
        if any(isinstance(getattr(model, name), NoiseMap) for model, _ in models):
            cause = f"{name} gave a negative variance or no covariance, or {cause}"
    if call.series.context and not (call.series.raw_context or call.series.context).tensor.isfinite().all():
        cause = f"context is not finite for an entry that was observed, or {cause}"
    if any(isinstance(model.transition, FunctionMap) and not model.transition.sigma_points for model, _ in models):
        cause += _UNUSED_BRANCH
    raise FloatingPointError(f"the belief is not finite{_first_failure(sound)}: {cause}")


def _require(sound: Tensor, message: str) -> None:
    if not sound.all():
        raise ValueError(message + _first_failure(sound))


def _first_failure(sound: Tensor) -> str:
    if sound.all():
        return ""
    first = (~sound).nonzero()[0].tolist()
    places = [f"{axis} {index}" for axis, index, size in zip(("sequence", "step"), first, sound.shape) if size > 1]
    return f" (see {', '.join(places)})" if places else ""
