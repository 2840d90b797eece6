"""Checks of settings, with errors that name the argument."""

import math
from collections.abc import Callable, Collection
from functools import reduce
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ._arrays import as_tensor, is_pandas


def check_count(name: str, value: object, least: int = 1) -> int:
    if not (type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def check_positive(name: str, value: object, or_zero: bool = False) -> float:
    number = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    if not isinstance(number, Real) or not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be a finite {'non-negative' if or_zero else 'positive'} number, got {value!r}")
    return float(number)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return str(value)


def given_dtype(*values: object) -> torch.dtype | None:
    """The widest float type among tensors, arrays and modules. Plain numbers have none."""
    dtypes: list[torch.dtype | None] = []
    for value in values:
        if isinstance(value, np.ndarray) and value.dtype.kind == "f":
            dtypes.append(torch.float64 if value.itemsize > 4 else torch.float32)
        elif isinstance(value, Tensor) and value.is_floating_point():
            dtypes.append(value.dtype)
        elif isinstance(value, torch.nn.Module):
            dtypes.append(getattr(value, "_given_dtype", given_dtype(*value.parameters(), *value.buffers())))
    known = [dtype for dtype in dtypes if dtype is not None]
    return reduce(torch.promote_types, known) if known else None


def as_finite_tensor(name: str, value: object, dtype: torch.dtype | None = None) -> Tensor:
    """A detached copy of numbers. Without a type of their own they become float64, which rounds nothing."""
    if is_pandas(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "fiub"):
        value = as_tensor(name, value)
    elif isinstance(value, list | tuple) and any(isinstance(row, np.ndarray) for row in value):
        value = [row.tolist() if isinstance(row, np.ndarray) else row for row in value]
    dtype = dtype or given_dtype(value) or torch.float64
    try:
        tensor = value.detach().to(dtype, copy=True) if isinstance(value, Tensor) else torch.tensor(value, dtype=dtype)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be numbers, got {type(value).__name__} ({error})") from None
    if has_values(tensor) and not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite")
    return tensor.contiguous()


def has_values(tensor: Tensor) -> bool:
    return not tensor.is_meta and type(tensor) in (Tensor, torch.nn.Parameter)


class PlainNumbers(torch.nn.Module):
    """Plain numbers are held in float64. On a device that has no such type, they become float32."""

    def _apply(self, fn: Callable[[Tensor], Tensor], *arguments: object, **keywords: object) -> Self:
        def moved(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except TypeError:
                if tensor.dtype != torch.float64:
                    raise
                return fn(tensor.float())

        return super()._apply(moved, *arguments, **keywords)
