"""Weight and spectral norms, which would otherwise keep a network out of a kernel."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import nn
from torch.nn.utils.parametrize import ParametrizationList
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from .torch_internals import SPECTRAL_NORM, children_of, hooks_of, is_transformed


def has_hooks(part: object) -> bool:
    """Those of the two norms do not count: they only work out a weight."""
    if not isinstance(part, nn.Module):
        return False
    if any(type(hook) not in (SpectralNorm, WeightNorm) for hooks in hooks_of(part) for hook in hooks.values()):
        return True
    return any(map(has_hooks, children_of(part).values()))


@contextmanager
def spectral_norms_held(layer: nn.Module) -> Iterator[None]:
    """Each one in training takes its power iteration now, and none within: its weight is the same at every step."""
    norms = {} if is_transformed() else dict(_spectral_norms(layer))
    for module, iterate in norms.items():
        with torch.inference_mode(False), torch.no_grad():
            # An earlier call's backward pass may still need the present vectors.
            for name, vector in list(module.named_buffers(recurse=False)):
                setattr(module, name, vector.clone())
            iterate()
    try:
        if norms:
            stop_spectral_norms(layer)
        yield
    finally:
        for module in norms:
            module.training = True


def stop_spectral_norms(layer: nn.Module) -> None:
    for module in dict(_spectral_norms(layer)):
        module.training = False


def _spectral_norms(module: nn.Module) -> Iterator[tuple[nn.Module, Callable[[], object]]]:
    """The modules that hold their vectors, in either of torch's two forms, and what iterates on those."""
    for hook in hooks_of(module)[1].values():
        if type(hook) is SpectralNorm and module.training:
            yield module, partial(hook, module, ())
    for child in children_of(module).values():
        if isinstance(module, ParametrizationList) and type(child) is SPECTRAL_NORM and child and child.training:
            yield child, module
        elif child is not None:
            yield from _spectral_norms(child)
