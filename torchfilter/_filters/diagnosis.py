"""After a run has ended in NaN: finding the argument to blame. A sound run pays for none of this."""

from typing import NoReturn

import torch
from torch import Tensor, nn

from .._driver.loop import with_leading_axes
from .._linalg import is_covariance, is_finite, restrict
from .._manifolds import Manifold
from .._recurrence import Input, Layout, Outcome
from .step import is_tangent_covariance


def check_belief(label: str, manifold: Manifold, mean: Tensor, covariance: Tensor) -> None:
    """`mean` and `covariance` have a batch axis."""
    _require(is_finite(mean).all(-1), f"{label}.mean must be finite")
    _require(manifold._contains(mean)[:, 0], f"{label}.mean must lie on {manifold!r}: a sphere holds unit vectors")
    _require(
        is_tangent_covariance(manifold, mean, covariance),
        f"{label}.covariance must be finite, symmetric and positive semi-definite",
    )


@torch.no_grad()
def explain_failure(
    layer: nn.Module, label: str, manifold: Manifold, inputs: dict[str, Input], layout: Layout, outcome: Outcome
) -> NoReturn:
    for name, tensor in (*layer.named_parameters(), *layer.named_buffers()):
        if tensor.isnan().any():
            raise ValueError(f"the filter's {name} holds NaN")
    tensors = with_leading_axes(inputs, layout.steps)
    check_belief(label, manifold, tensors["mean"][:, 0], tensors["covariance"][:, 0])
    if "observations" in tensors:
        observed = is_finite(tensors["observations"]) & (tensors["active"] > 0 if "active" in tensors else True)
        if "observation" in tensors:
            tensors["observation"] = torch.where(observed.unsqueeze(-1), tensors["observation"], 0.0)
        if "observation_noise" in tensors:
            tensors["observation_noise"] = restrict(tensors["observation_noise"], observed)
    for name in ("controls", "transition", "control", "observation"):
        if name in tensors:
            _require(is_finite(tensors[name]).flatten(2).all(-1), f"{name} must be finite")
    for name in ("process_noise", "observation_noise"):
        if name in tensors:
            _require(is_covariance(tensors[name]), f"{name} must be finite, symmetric and positive semi-definite")

    if "mean" in outcome.outputs:
        sound = is_finite(outcome.outputs["mean"]).reshape(layout.batch, layout.steps, -1).all(-1)
    else:
        sound = is_finite(outcome.final["mean"]).reshape(layout.batch, -1).all(-1)
    cause = "the transition or the observation gave NaN or infinity, or the belief overflowed"
    if "context" in tensors and not is_finite(tensors["context"]).all():
        cause = f"context is not finite for an entry that was observed, or {cause}"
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
