"""Tensors from what people hold their data in."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def is_pandas(value: object) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "to_numpy")


def as_tensor(name: str, value: object) -> Tensor:
    """A masked entry, and pandas' `NA`, become NaN."""
    if isinstance(value, Tensor):
        return value
    if is_pandas(value):
        value = _from_pandas(name, value)
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiub":
        kind = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
        raise TypeError(f"{name} must be a tensor or a numeric array, got {kind}")
    if np.ma.is_masked(value):
        value = np.ma.filled(value if value.dtype.kind == "f" else value.astype(float), np.nan)
    dtype = np.float64 if value.dtype.itemsize > 8 else value.dtype.newbyteorder("=")
    return torch.tensor(np.asarray(value, dtype, order="C"))


def _from_pandas(name: str, table: Any) -> np.ndarray:
    columns = list(table.items()) if table.ndim == 2 else [(table.name, table)]
    arrays = []
    for label, column in columns:
        column = column.infer_objects()
        if column.dtype.kind == "O" and all(isinstance(cell, int | float | np.number) for cell in column.dropna()):
            column = column.astype("Float64")
        if column.dtype.kind not in "fiub":
            raise TypeError(f"{name} must hold numbers, but its column {label!r} holds {column.dtype}")
        own = getattr(column.dtype, "numpy_dtype", column.dtype)
        with_gaps = own if own.kind == "f" else float
        arrays.append(column.to_numpy(with_gaps, na_value=np.nan) if column.isna().any() else column.to_numpy(own))
    if not arrays:
        raise ValueError(f"{name} has no columns")
    return np.stack(arrays, -1) if table.ndim == 2 else arrays[0]
