"""`torchfilter.denoise`. It imports pandas and matplotlib only when it is called."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np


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

    from ..._files import ReadOptions, read_frame
    from ..._files.frames import as_frame, as_list, like, names_of, with_time
    from ..paths import check_paths
    from .denoiser import Denoiser

    frame, is_frame = as_frame(data), isinstance(data, pd.DataFrame)
    labels = [str(label) for label in frame.columns]
    source, timing = with_time(frame, None if no_time else time, use_index=not no_time)
    periods = None if period is None else [*map(_in_seconds, as_list(period))]
    model, plot, save_model = (None if path is None else Path(path) for path in (model, plot, save_model))
    check_paths({"--model": model}, {"--plot": plot, "--save-model": save_model})
    say = print if verbose else lambda message: None
    denoiser = Denoiser(causal, keep_outliers, longest_burst, periods, (), model, say, _warn, quiet_seconds=3.0)
    named = names_of(columns) or ([] if is_frame else labels) or list(denoiser.saved)
    naming = None if series is None else names_of(series)
    options = ReadOptions(decimal=decimal, date_order=date_order, missing=missing, series=naming)
    guess_time = is_frame and denoiser.timed and not no_time
    recording = read_frame(source, named, timing, None if group is None else str(group), options, guess_time)
    denoiser.angles = recording.columns if angles is True else names_of(angles or None)
    for subject, text in recording.understood().items():
        say(f"{subject}: {text}")
        if subject == "gaps" and missing is None:
            _warn(f"these were taken for gaps: {text}; choose with missing=")
    added = denoiser.run(recording, bool(named), None, plot, save_model)
    if is_frame:
        return pd.concat([data.reset_index(drop=True), pd.DataFrame(added)], axis=1).set_axis(data.index)
    return like(data, np.stack([added.get(f"{x}_estimate", frame.iloc[:, k]) for k, x in enumerate(labels)], -1))


def _in_seconds(period: Any) -> float:
    return period.total_seconds() if hasattr(period, "total_seconds") else period


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
