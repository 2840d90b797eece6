"""What holds for the length of any call: no autocast, and no place in `torch.compile`'s graph."""

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, Protocol, TypeVar

import torch
from torch import Tensor

from .._engine.torch_internals import any_autocast, is_exporting, outside_dynamo


class _Layer(Protocol):
    _REFUSED: dict[str, str]

    @property
    def _own_tensor(self) -> Tensor: ...

    def _may_be_compiled(self, call: str) -> bool: ...


Parameters = ParamSpec("Parameters")
LayerT = TypeVar("LayerT", bound=_Layer)
Returned = TypeVar("Returned")


def check_offered(layer: _Layer, name: str) -> None:
    if name in layer._REFUSED:
        raise NotImplementedError(f"{type(layer).__name__} has no {name}, because {layer._REFUSED[name]}")


def entry(
    method: Callable[Concatenate[LayerT, Parameters], Returned],
) -> Callable[Concatenate[LayerT, Parameters], Returned]:
    name = method.__name__

    @wraps(method)
    def entered(self: LayerT, /, *arguments: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
        check_offered(self, name)
        if torch.compiler.is_dynamo_compiling() and not is_exporting():
            if not self._may_be_compiled(name):
                return _outside_compiled_graph(entered, self, *arguments, **keywords)
        elif any_autocast() and torch.amp.is_autocast_available(device := self._own_tensor.device.type):
            with torch.autocast(device, enabled=False):
                return method(self, *arguments, **keywords)
        return method(self, *arguments, **keywords)

    return entered


@outside_dynamo
def _outside_compiled_graph(function: Callable[..., Returned], *arguments: object, **keywords: object) -> Returned:
    return function(*arguments, **keywords)
