"""Devices other than the CPU: whether they have float64, and looking at their values, for which the host must wait."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from .torch_internals import is_transformed, version_of
from .tracing import can_inspect

Fact = TypeVar("Fact")
# For each tensor, by topic: its version when it was looked at, and what was seen.
_facts: Any = WeakTensorKeyDictionary()


@cache
def widest_dtype(device: torch.device) -> torch.dtype:
    """Apple's GPUs, and some others, have no float64."""
    try:
        return torch.empty(1, dtype=torch.float64, device=device).dtype
    except (TypeError, RuntimeError):
        return torch.float32


def widened(tensor: Tensor) -> Tensor:
    """In float64; on the CPU, if its own device has none."""
    return (tensor if widest_dtype(tensor.device) == torch.float64 else tensor.cpu()).double()


def is_remote(tensor: Tensor) -> bool:
    """Whether it holds real values on another device."""
    return not (tensor.is_cpu or tensor.is_meta or is_transformed()) and type(tensor) in (Tensor, torch.nn.Parameter)


def may_wait_for(tensor: Tensor) -> bool:
    return is_remote(tensor) and not (tensor.is_cuda and torch.cuda.is_current_stream_capturing())


def remember(tensor: Tensor, topic: str, fact: object) -> None:
    # Nothing shows whether a tensor from inference mode has been written to.
    if not tensor.is_inference():
        _facts.setdefault(tensor, {})[topic] = version_of(tensor), fact


def with_facts_of(tensor: Tensor, copy: Tensor) -> Tensor:
    if is_remote(tensor):
        for topic, (version, fact) in list(_facts.get(tensor, {}).items()):
            if version == version_of(tensor):
                remember(copy, topic, fact)
    return copy


def remembered(tensor: Tensor, topic: str, look: Callable[[], Fact]) -> Fact:
    """What `look` says of a tensor on a device. It is asked again only once that has been written to."""
    version, fact = _facts.get(tensor, {}).get(topic, (None, None))
    if version is None or version != version_of(tensor):
        remember(tensor, topic, fact := look())
    return fact


def seen(tensor: Tensor, topic: str, look: Callable[[], Fact], otherwise: Fact) -> Fact:
    """What `look` says; or `otherwise`, where the tensor has no values or nothing may wait for them."""
    if can_inspect(tensor):
        return look()
    if may_wait_for(tensor):
        return remembered(tensor, topic, look)
    return _facts.get(tensor, {}).get(topic, (None, otherwise))[1] if is_remote(tensor) else otherwise
