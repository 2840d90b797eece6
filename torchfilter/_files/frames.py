"""Arrays, tensors and series as data frames for the reader, and its results in their own kind again."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from .._arrays import as_tensor

# The name of a time that is given beside the data.
_TIME = "(time)"


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0 else [value]


def names_of(value: object) -> list[str]:
    return [] if value is None else [*map(str, as_list(value))]


def as_frame(data: object) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame | pd.Series):
        return pd.DataFrame(data)
    data = np.array(data, float) if isinstance(data, list | tuple) else data
    values = as_tensor("data", data).detach().cpu().double()
    if values.ndim not in (1, 2) or not values.numel():
        raise ValueError(f"data must have shape [time] or [time, columns], got {list(values.shape)}")
    return pd.DataFrame(values.numpy())


def with_time(frame: pd.DataFrame, time: Any, use_index: bool) -> tuple[pd.DataFrame, list[str]]:
    """The frame with any times that are not yet a column, and the names of the time's columns."""
    given = as_list(time)
    if len(given) < 8 and all(isinstance(x, str | int) and x in frame.columns for x in given):
        return frame, names_of(time)
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if isinstance(time, str) and time != index.name:
        return frame, [time]
    if time is None or isinstance(time, str):
        holds_times = index.dtype.kind in "Mm" or (index.dtype.kind == "f" and index.notna().all())
        if time is None and not (use_index and holds_times):
            return frame, []
        time = index
    times = pd.Series(time.cpu().numpy() if isinstance(time, torch.Tensor) else time).reset_index(drop=True)
    if len(times) != len(frame):
        raise ValueError(f"time must name columns, or give a time for each of the {len(frame)} rows; got {len(times)}")
    return frame.reset_index(drop=True).assign(**{_TIME: times}), [_TIME]


def like(data: object, values: np.ndarray) -> pd.Series | torch.Tensor | np.ndarray:
    """`[time, columns]`, in the kind and shape of a series, a tensor or an array."""
    if isinstance(data, pd.Series):
        return pd.Series(values[:, 0], data.index, name=data.name)
    if isinstance(data, torch.Tensor):
        dtype = data.dtype if data.is_floating_point() else None
        return torch.tensor(values, dtype=dtype, device=data.device).reshape(data.shape)
    array = np.asarray(data)
    return values.reshape(array.shape).astype(array.dtype if array.dtype.kind == "f" else float)
