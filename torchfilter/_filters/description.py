"""Telling the fused back end which parts of a filter are the library's own, and which it must watch on every call."""

from typing import Any

from torch import nn
from torch.nn.modules import module as hooks

from .._manifolds import Euclidean, Manifold, Product, Sphere

HOOKED = "the model has hooks, which must run at every step"


def is_own_module(module: nn.Module) -> bool:
    """Whether the module's `_settings()` and tensors say all that it does."""
    return type(module).__module__.startswith("torchfilter.") and "forward" not in module.__dict__


def is_own_manifold(manifold: Manifold | None) -> bool:
    if type(manifold) is Product:
        return all(map(is_own_manifold, manifold.manifolds))
    return manifold is None or type(manifold) in (Euclidean, Sphere)


def has_hooks(part: Any) -> bool:
    if not isinstance(part, nn.Module):
        return False
    own = part._forward_hooks or part._forward_pre_hooks or part._backward_hooks or part._backward_pre_hooks
    return bool(own or (part._modules and any(map(has_hooks, part._modules.values()))))


def has_global_hooks() -> bool:
    return bool(
        hooks._global_forward_hooks
        or hooks._global_forward_pre_hooks
        or hooks._global_backward_hooks
        or hooks._global_backward_pre_hooks
    )
