"""`torchfilter denoise`."""

import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from pytorch_lightning import Callback
from tqdm import tqdm

from ..._checks import check_count
from ..._files import ReadOptions, Recording, atomic_path, read_recording, write_with_columns
from ..._files.table import plain_name
from ..plotting import MOST_PANELS
from .cleaning import OUTLIER_WEIGHT, Cleaned, clean_column
from .learning import TRAINING_STEPS, check_learnable, learn_column
from .model import ColumnModel, load_models, save_models
from .plot import plot_cleaned
from .series import Series


def denoise(options: Namespace) -> None:
    check_count("--longest-burst", options.longest_burst)
    output = options.output or options.input.with_name(f"{options.input.stem}_clean.csv")
    _check_paths(options, output)
    saved, timed = load_models(options.model) if options.model else ({}, True)
    reading = ReadOptions(options.encoding, options.delimiter, options.decimal, options.date_order)
    guess_time = timed and not options.no_time
    recording = read_recording(
        options.input, options.columns or list(saved), options.time, options.group, reading, guess_time
    )
    _check_columns(recording)
    if saved and timed != (recording.time is not None):
        raise ValueError(
            f"{options.model} was learned {'with' if timed else 'without'} a --time column; apply it likewise"
        )
    if options.time is None:
        print(f"time: {recording.time or 'no column, so rows are taken as evenly spaced'} (choose with --time)")
    if not options.columns:
        print(f"columns: {', '.join(recording.columns)} (choose with --columns)")

    order = np.concatenate(recording.tracks)
    track = np.repeat(np.arange(len(recording.tracks)), [len(rows) for rows in recording.tracks])
    columns = {
        name: Series(x[order], recording.times[order], track) for name, x in zip(recording.columns, recording.values.T)
    }
    models = {name: _saved_model(name, saved, options.model) for name in columns} if saved else _learn(columns)
    cleaned, in_file_order = {}, np.argsort(order)
    for name, series in columns.items():
        result = clean_column(series, models[name], options.causal, options.longest_burst)
        cleaned[name] = Cleaned(*(array[in_file_order] for array in result))
        print(_summary(name, models[name], result))

    added = {f"{name}_{part}": array for name, result in cleaned.items() for part, array in result._asdict().items()}
    with ExitStack() as files:
        write_with_columns(files.enter_context(atomic_path(output)), recording, added)
        if options.plot:
            plot_cleaned(files.enter_context(atomic_path(options.plot)), recording, cleaned)
        if options.save_model:
            save_models(files.enter_context(atomic_path(options.save_model)), models, recording.time is not None)
    print("wrote", ", ".join(str(path) for path in (output, options.plot, options.save_model) if path))
    if options.plot and len(cleaned) > MOST_PANELS:
        print(f"the plot shows the first {MOST_PANELS} columns")


def _check_paths(options: Namespace, output: Path) -> None:
    """Refuse before the work, not after it."""
    taken = {"the input": options.input, "--model": options.model}
    for flag, path in (("--output", output), ("--plot", options.plot), ("--save-model", options.save_model)):
        if path is None:
            continue
        for other, used in taken.items():
            if used and (path.resolve() == used.resolve() or (path.exists() and used.exists() and path.samefile(used))):
                raise ValueError(f"{flag} would overwrite {other}, {used}")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"{flag} must name a file in a folder that exists, got {path}")
        taken[flag] = path
    if options.plot and options.plot.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot must end in an image type, such as .png, .svg or .pdf; got {options.plot}")


def _check_columns(recording: Recording) -> None:
    present = set(map(plain_name, recording.table.header))
    for name in recording.columns:
        if recording.columns.count(name) > 1 or name == recording.time:
            raise ValueError(f"the column {name!r} is named twice; see --columns")
        for part in Cleaned._fields:
            if plain_name(f"{name}_{part}") in present:
                raise ValueError(f"{recording.table.path} already has a column '{name}_{part}'; rename it")


def _saved_model(name: str, saved: dict[str, ColumnModel], path: Path) -> ColumnModel:
    model = saved.get(name) or {plain_name(key): model for key, model in saved.items()}.get(plain_name(name))
    if model is None:
        raise ValueError(f"{path} has no model for {name!r}; it has {', '.join(map(repr, saved))}")
    return model


class _Progress(Callback):
    """One bar across the fits of all columns. It appears with the first step, so an early error stands alone."""

    def __init__(self, columns: int) -> None:
        self.total = columns * TRAINING_STEPS
        self.bar: Any = None

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        if self.bar is None:
            self.bar = tqdm(
                total=self.total, desc="learning", unit="step", mininterval=0.1 if sys.stderr.isatty() else 5
            )
        self.bar.update()


def _learn(columns: dict[str, Series]) -> dict[str, ColumnModel]:
    for name, series in columns.items():
        check_learnable(name, series)
    progress = _Progress(len(columns))
    try:
        return {name: learn_column(series, progress) for name, series in columns.items()}
    finally:
        if progress.bar is not None:
            progress.bar.close()


def _summary(name: str, model: ColumnModel, result: Cleaned) -> str:
    readings, outliers = np.isfinite(result.weight).sum(), (result.weight < OUTLIER_WEIGHT).sum()
    level, rate = model.noise * model.level_diffusion**0.5, model.noise * model.rate_diffusion**0.5
    return (
        f"{name}: noise {model.noise:.3g}; in a step of {model.time_step:.3g} the level wanders by {level:.2g} and its "
        f"slope by {rate:.2g}; bandwidth {model.bandwidth:.2f}; {outliers} outliers in {readings} readings"
    )
