"""`torchfilter.denoise`. It imports pandas and matplotlib only when it is called."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._arrays import as_tensor

# The name of a time that is given beside the data.
_TIME = "(time)"


def denoise(
    data: Any,
    time: Any = None,
    *,
    columns: Any = None,
    group: Any = None,
    series: Any = None,
    causal: bool = False,
    keep_outliers: bool = False,
    period: float | Sequence[float] | None = None,
    angles: Any = (),
    longest_burst: int = 60,
    missing: Any = None,
    no_time: bool = False,
    date_order: str | None = None,
    decimal: str | None = None,
    model: str | Path | None = None,
    save_model: str | Path | None = None,
    plot: str | Path | None = None,
    verbose: bool = False,
) -> Any:
    """Clean readings with no truth and no tuning, as the command `torchfilter denoise` does.

    Args:
        data: A pandas frame or series; or an array or tensor, `[time]` or `[time, columns]`.
        time: A column's name, or several, or the times themselves. By default, an index of dates, durations or floats,
            or else a column that looks like a time.
        keep_outliers: Reject no reading, for a signal whose spikes are real.
        period: In the time's unit, which is seconds for dates; a duration will do. 0 means that there are no cycles.
        angles: The names of the columns that wrap, or `True` for all.
        verbose: Print what was understood and chosen.

    The other keywords are the command's options.

    Returns:
        For a frame, a copy with `_estimate`, `_std` and `_weight` for each column that was cleaned. For anything else,
        the estimates, in the same kind and shape.

    Example:
        ```python
        import numpy as np
        import torchfilter

        truth = np.sin(np.arange(500) / 20)
        readings = truth + np.random.default_rng(0).normal(0, 0.1, 500)
        readings[::50] += 5
        assert np.abs(torchfilter.denoise(readings) - truth).max() < 0.1
        ```
    """
    import pandas as pd

    from ..._files import ReadOptions, atomic_path, read_frame
    from .job import Job, added_columns, check_paths
    from .picture import plot_cleaned
    from .storing import save_models

    frame, is_frame = _as_frame(data), isinstance(data, pd.DataFrame)
    labels = [str(label) for label in frame.columns]
    named = _names(columns) or ([] if is_frame else labels)
    source, timing = _with_time(frame, None if no_time else time, use_index=not no_time)
    periods = (
        None if period is None else [x.total_seconds() if hasattr(x, "total_seconds") else x for x in _listed(period)]
    )
    paths = {
        name: None if path is None else Path(path)
        for name, path in (("--model", model), ("--plot", plot), ("--save-model", save_model))
    }
    check_paths({"--model": paths.pop("--model")}, paths)
    say = print if verbose else lambda message: None
    job = Job(
        causal,
        keep_outliers,
        longest_burst,
        periods,
        (),
        None if model is None else Path(model),
        say,
        _warn,
        patience=3.0,
    )
    options = ReadOptions(
        decimal=decimal, date_order=date_order, missing=missing, series=None if series is None else _names(series)
    )
    guess_time = is_frame and job.timed and not no_time
    recording = read_frame(
        source, named or list(job.saved), timing, None if group is None else str(group), options, guess_time
    )
    job.angles = recording.columns if angles is True else _names(angles or None)
    for subject, text in recording.understood().items():
        say(f"{subject}: {text}")
        if subject == "gaps" and missing is None:
            _warn(f"these were taken for gaps: {text}; choose with missing=")
    cleaned, models, parts = job.run(recording, were_named=bool(named or job.saved))
    with ExitStack() as files:
        if plot is not None:
            plot_cleaned(files.enter_context(atomic_path(plot)), recording, cleaned, parts)
        if save_model is not None:
            save_models(files.enter_context(atomic_path(save_model)), models, recording.time is not None)

    if is_frame:
        result = pd.concat([data.reset_index(drop=True), pd.DataFrame(added_columns(cleaned))], axis=1)
        return result.set_axis(data.index)
    estimates = np.stack([cleaned[x].estimate if x in cleaned else frame.iloc[:, k] for k, x in enumerate(labels)], -1)
    if isinstance(data, pd.Series):
        return pd.Series(estimates[:, 0], data.index, name=data.name)
    if isinstance(data, torch.Tensor):
        return torch.tensor(
            estimates, dtype=data.dtype if data.is_floating_point() else None, device=data.device
        ).reshape(data.shape)
    array = np.asarray(data)
    return estimates.reshape(array.shape).astype(array.dtype if array.dtype.kind == "f" else float)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0 else [value]


def _names(value: Any) -> list[str]:
    return [] if value is None else [*map(str, _listed(value))]


def _as_frame(data: Any) -> Any:
    import pandas as pd

    if isinstance(data, pd.DataFrame | pd.Series):
        return pd.DataFrame(data)
    values = (
        as_tensor("data", np.array(data, float) if isinstance(data, list | tuple) else data).detach().cpu().double()
    )
    if values.ndim not in (1, 2) or not values.numel():
        raise ValueError(f"data must have shape [time] or [time, columns], got {list(values.shape)}")
    return pd.DataFrame(values.numpy())


def _with_time(frame: Any, time: Any, use_index: bool) -> tuple[Any, list[str]]:
    """The frame with any times that are not yet a column, and the names of the time's columns."""
    import pandas as pd

    if (
        time is not None
        and all(isinstance(x, str | int) and x in frame.columns for x in _listed(time))
        and len(_listed(time)) < 8
    ):
        return frame, _names(time)
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if isinstance(time, str) and time != index.name:
        return frame, [time]
    if time is None or isinstance(time, str):
        if time is None and not (
            use_index and (index.dtype.kind in "Mm" or (index.dtype.kind == "f" and index.notna().all()))
        ):
            return frame, []
        time = index
    times = pd.Series(time.cpu().numpy() if isinstance(time, torch.Tensor) else time).reset_index(drop=True)
    if len(times) != len(frame):
        raise ValueError(f"time must name columns, or give a time for each of the {len(frame)} rows; got {len(times)}")
    return frame.reset_index(drop=True).assign(**{_TIME: times}), [_TIME]
