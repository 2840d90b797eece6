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
_LIBRARIES = {"torch", "numpy", "builtins"}


def snapshot(value: Copied, dtype: torch.dtype | None = None) -> Copied:
    """On the CPU, and with no gradients. With a `dtype`, every tensor of floats gets that."""
    return _Copier(dtype)(value)


class FrozenFunction:
    """A copy of a function. Pickle finds functions by name, so it is given the original."""

    def __init__(self, original: Callable[..., Any], copier: "_Copier | None" = None) -> None:
        self.original, self.function = original, (copier or _Copier())(original)

    def __call__(self, *arguments: object, **keywords: object) -> Any:
        return self.function(*arguments, **keywords)

    def __reduce__(self) -> tuple[type, tuple[Callable[..., Any]]]:
        return FrozenFunction, (self.original,)


class _Copier:
    def __init__(self, dtype: torch.dtype | None = None) -> None:
        self.dtype, self.memo = dtype, dict[int, Any]()

    def __call__(self, value: Any, home: str | None = None) -> Any:
        """From code in the module `home`, only that module's functions and objects are followed, and no library's."""
        if id(value) in self.memo:
            return self.memo[id(value)]
        if isinstance(value, Tensor):
            own = value.detach().to("cpu", self.dtype if value.is_floating_point() else None, copy=True)
            return self.memo.setdefault(id(value), nn.Parameter(own, False) if type(value) is nn.Parameter else own)
        if isinstance(value, np.ndarray):
            return value.copy()
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__, home), self(value.__self__))
        if type(value) is partial:
            return partial(self(value.func, home), *self(value.args, home), **self(value.keywords, home))
        if type(value) is tuple:
            return tuple(self(item, home) for item in value)
        if isinstance(value, list | dict):
            items: Any = self.memo.setdefault(id(value), copy.copy(value))
            for key in list(items if isinstance(items, dict) else range(len(items))):
                items[key] = self(items[key], home)
            return items
        module = str(value.__module__ if isinstance(value, FunctionType) else type(value).__module__)
        if not isinstance(value, nn.Module) and (home not in (None, module) or module.partition(".")[0] in _LIBRARIES):
            return value
        return self._function(value) if isinstance(value, FunctionType) else self._object(value)

    def _object(self, value: Any) -> Any:
        """One that looks after its own copies, or holds something of the system's, stays shared."""
        kind = type(value)
        is_plain = hasattr(value, "__dict__") and not hasattr(kind, "__del__") and kind.__reduce__ is object.__reduce__
        if not (is_plain or isinstance(value, nn.Module)):
            return value
        try:
            own = self.memo[id(value)] = object.__new__(kind)
        except TypeError:
            return value
        for name, item in vars(value).items():
            if not isinstance(value, nn.Module):
                vars(own)[name] = self(item, kind.__module__)
            else:
                is_code = isinstance(item, FunctionType | MethodType | partial)
                vars(own)[name] = FrozenFunction(item, self) if is_code else self(item)
        return own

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
