"""Telling the fused back end which parts of a filter are the library's own, and which it must watch on every call."""

from collections.abc import Hashable
from typing import Any

from torch import Tensor, nn
from torch.nn.modules import module as hooks

from .._manifolds import Euclidean, Manifold, Product, Sphere
from .._recurrence import Description

PARTS = ("process_noise", "observation_noise", "update")
GLOBAL_HOOKS = (
    hooks._global_forward_hooks,
    hooks._global_forward_pre_hooks,
    hooks._global_backward_hooks,
    hooks._global_backward_pre_hooks,
)
HOOKED = "the model has hooks, which must run at every step"


def _is_own_module(module: nn.Module) -> bool:
    """Whether the module's `_settings()` and tensors say all that it does."""
    return type(module).__module__.startswith("torchfilter.") and "forward" not in module.__dict__


def manifold_settings(manifold: Manifold) -> Hashable | None:
    """All that a manifold of the library's own depends on; `None` for a user's."""
    if type(manifold) is Product:
        factors = tuple(map(manifold_settings, manifold.manifolds))
        return None if None in factors else factors
    return (repr(manifold), manifold.safe_radius) if type(manifold) in (Euclidean, Sphere) else None


def hooks_of(part: nn.Module) -> tuple[dict[int, Any], ...]:
    return part._forward_hooks, part._forward_pre_hooks, part._backward_hooks, part._backward_pre_hooks


def has_hooks(part: Any) -> bool:
    return isinstance(part, nn.Module) and (any(hooks_of(part)) or any(map(has_hooks, part._modules.values())))


def describe_parts(layer: nn.Module, plan: Hashable) -> Description:
    """The description of a filter's noises and update rule."""
    settings, tensors, opaque, hooked = [plan], list[Tensor](), False, any(GLOBAL_HOOKS)
    for name in PARTS:
        part: Any = layer._modules[name]
        hooked = hooked or has_hooks(part)
        if _is_own_module(part):
            settings.append((type(part).__name__, part._settings(), *part._parameters, *part._buffers))
            tensors += *part._parameters.values(), *part._buffers.values()
        else:
            settings.append(None)
            opaque = True
    return Description(tuple(settings), tensors, None, opaque, HOOKED if hooked else None)
