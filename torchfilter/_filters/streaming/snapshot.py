"""Copying a filter together with what its functions read from outside, which `deepcopy` leaves shared."""

import copy
import sys
from argparse import Namespace
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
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

    def __call__(self, *arguments: object, **keywords: object) -> Any:
        return self.function(*arguments, **keywords)

    def __reduce__(self) -> tuple[type, tuple[Callable[..., Any]]]:
        return FrozenFunction, (self.original,)


class _Copier:
    def __init__(self, dtype: torch.dtype | None = None) -> None:
        self.dtype, self.memo = dtype, dict[int, Any]()

    def __call__(self, value: Any, names: Collection[str] = ()) -> Any:
        """Of a Python module, only the attributes with these `names` are copied."""
        if id(value) in self.memo:
            return self.memo[id(value)]
        if isinstance(value, Tensor):
            own = value.detach().to("cpu", self.dtype if value.is_floating_point() else None, copy=True)
            return self.memo.setdefault(id(value), nn.Parameter(own, False) if type(value) is nn.Parameter else own)
        if isinstance(value, np.ndarray):
            return value.copy()
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), self(value.__self__))
        if type(value) is partial:
            return partial(self(value.func), *self(value.args), **self(value.keywords))
        if type(value) is tuple or (
            isinstance(value, tuple) and hasattr(value, "_make") and not hasattr(value, "__dict__")
        ):
            return tuple.__new__(type(value), map(self, value))
        if isinstance(value, list | dict):
            items: Any = self.memo.setdefault(id(value), copy.copy(value))
            for key in list(items if isinstance(items, dict) else range(len(items))):
                items[key] = self(items[key])
            return items
        if isinstance(value, ModuleType) and _is_users(value.__name__):
            module = ModuleType(value.__name__)
            vars(module).update(self._with_copies(vars(value), names, nested=()))
            return module
        if isinstance(value, FunctionType):
            is_torchs = str(value.__module__).partition(".")[0] == "torch"
            return (
                self._function(value) if _is_users(value.__module__) or (value.__closure__ and not is_torchs) else value
            )
        return self._object(value)

    def _object(self, value: Any) -> Any:
        """A library's stays shared; as does one that looks after its own copies, or holds something of the system's."""
        kind = type(value)
        is_plain = hasattr(value, "__dict__") and not hasattr(kind, "__del__") and kind.__reduce__ is object.__reduce__
        is_followed = is_plain and (kind.__module__.startswith("torchfilter.") or _is_users(kind.__module__))
        if not (is_followed or isinstance(value, nn.Module | SimpleNamespace | Namespace)):
            return value
        try:
            own = self.memo[id(value)] = SimpleNamespace() if kind is SimpleNamespace else object.__new__(kind)
        except TypeError:
            return value
        for name, item in vars(value).items():
            is_code = isinstance(value, nn.Module) and isinstance(item, FunctionType | MethodType | partial)
            vars(own)[name] = FrozenFunction(item, self) if is_code else self(item)
        return own

    def _function(self, function: FunctionType) -> FunctionType:
        names, scope = _names_in(function.__code__), dict(function.__globals__)
        cells = tuple(CellType() for _ in function.__closure__ or ())
        own = self.memo[id(function)] = FunctionType(function.__code__, scope, function.__name__, None, cells)
        own.__defaults__, own.__kwdefaults__ = self((function.__defaults__, function.__kwdefaults__))
        vars(own).update(vars(function))
        for cell, original in zip(cells, function.__closure__ or ()):
            # A variable that has no value yet has an empty cell.
            with suppress(ValueError):
                cell.cell_contents = self(original.cell_contents, names)
        if _is_users(function.__module__):
            scope.update(self._with_copies(scope, names, nested=names))
        return own

    def _with_copies(self, scope: dict[str, Any], names: Collection[str], nested: Collection[str]) -> dict[str, Any]:
        return scope | {name: self(scope[name], nested) for name in names if name in scope}


@cache
def _is_users(module: str | None) -> bool:
    """Whether it is neither Python's own nor an installed package."""
    package = str(module).partition(".")[0]
    folders = Path(getattr(sys.modules.get(package), "__file__", None) or "").parts
    is_installed = package == "torchfilter" or not {"site-packages", "dist-packages"}.isdisjoint(folders)
    return package == "__main__" or not (is_installed or package in sys.stdlib_module_names)


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
