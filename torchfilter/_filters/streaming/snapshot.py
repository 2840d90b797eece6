"""Copying a filter together with what its functions read from outside, which `deepcopy` leaves shared."""

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

Copied = TypeVar("Copied")


def snapshot(value: Copied, dtype: torch.dtype | None = None) -> Copied:
    """On the CPU, and with no gradients. With a `dtype`, every tensor of floats gets that."""
    return _Copier(dtype)(value)


class FrozenFunction:
    """A copy of a function. Pickle finds functions by name, so it is given the original."""

    def __init__(self, original: Callable[..., Any], copier: "_Copier | None" = None) -> None:
        self.original, self.function = original, (copier or _Copier())(original)

    def __call__(self, *arguments: object) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[type, tuple[Callable[..., Any]]]:
        return FrozenFunction, (self.original,)

    def __deepcopy__(self, memo: object) -> "FrozenFunction":
        return self


class _Copier:
    def __init__(self, dtype: torch.dtype | None = None) -> None:
        self.dtype = dtype
        self.memo: dict[int, Any] = {}

    def __call__(self, value: Any, home: str | None = None) -> Any:
        """Only the functions of one module, `home`, are followed: those of libraries hold none of the model."""
        if id(value) in self.memo:
            return self.memo[id(value)]
        if isinstance(value, FunctionType):
            return self._function(value) if home in (None, value.__module__) else value
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__, home), self._object(value.__self__))
        if type(value) is partial:
            return partial(self(value.func, home), *self(value.args, home), **self(value.keywords, home))
        if type(value) in (list, tuple):
            return type(value)(self(item, home) for item in value)
        if type(value) is dict:
            return {name: self(item, home) for name, item in value.items()}
        if isinstance(value, Tensor):
            own = value.detach().to("cpu", self.dtype if value.is_floating_point() else None, copy=True)
            return self.memo.setdefault(id(value), nn.Parameter(own, False) if type(value) is nn.Parameter else own)
        if isinstance(value, nn.Module):
            return self._module(value)
        is_users = home in (None, type(value).__module__)
        return value.copy() if isinstance(value, np.ndarray) else self._object(value) if is_users else value

    def _module(self, module: nn.Module) -> nn.Module:
        own = self.memo[id(module)] = object.__new__(type(module))
        for name, value in vars(module).items():
            if isinstance(value, FunctionType | MethodType | partial):
                value = FrozenFunction(value, self)
            else:
                # Its hooks are in ordered dictionaries.
                value = copy.copy(value) if type(value) is not dict and isinstance(value, dict | set) else self(value)
            vars(own)[name] = value
        return own

    def _object(self, value: Any) -> Any:
        """Its attributes are copied as far as they are numbers, arrays or models. A socket, say, stays shared."""
        if isinstance(value, nn.Module) or id(value) in self.memo:
            return self(value)
        if isinstance(value, type) or not hasattr(value, "__dict__") or hasattr(value, "__del__"):
            return value
        with suppress(TypeError):
            own = self.memo[id(value)] = object.__new__(type(value))
            vars(own).update(self(vars(value), type(value).__module__))
            return own
        return value

    def _function(self, function: FunctionType) -> FunctionType:
        home, names = function.__module__, dict(function.__globals__)
        cells = tuple(CellType() for _ in function.__closure__ or ())
        own = self.memo[id(function)] = FunctionType(function.__code__, names, function.__name__, None, cells)
        own.__defaults__, own.__kwdefaults__ = self((function.__defaults__, function.__kwdefaults__), home)
        vars(own).update(vars(function))
        for cell, original in zip(cells, function.__closure__ or ()):
            # A variable that has no value yet has an empty cell.
            with suppress(ValueError):
                cell.cell_contents = self(original.cell_contents, home)
        names.update({name: self(names[name], home) for name in _names_in(function.__code__) & names.keys()})
        return own


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
