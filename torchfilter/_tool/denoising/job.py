"""Cleaning a recording: all that the command and the function share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from tqdm import tqdm

from ..._checks import check_count, check_positive
from ..._files import Recording
from ..._files.cells import plain_name
from . import angles
from .cleaning import clean_column
from .learning import LEAST_READINGS, check_learnable, learn_column
from .model import MOST_CYCLES, ColumnModel, trusting
from .report import what_was_removed
from .series import Cleaned, Part, Series
from .storing import Models, load_models

# A saved model is in doubt if the usual step is this many times its own, or as small a share.
_OTHER_STEP = 4.0


@dataclass
class Job:
    causal: bool
    keep_outliers: bool
    longest_burst: int
    # None to look for cycles; a 0 for none.
    periods: Sequence[float] | None
    angles: Sequence[str]
    model: Path | None
    say: Callable[[str], None]
    warn: Callable[[str], None]
    # The seconds after which progress is shown.
    patience: float = 0.0

    def __post_init__(self) -> None:
        check_count("--longest-burst", self.longest_burst)
        if self.periods is not None:
            self.periods = tuple(x for x in self.periods if check_positive("--period", x, or_zero=True))
            if self.model or len(self.periods) > MOST_CYCLES:
                raise ValueError("--period takes up to four periods, and cannot change a saved --model")
        self.saved, self.timed = load_models(self.model) if self.model else ({}, True)

    def run(self, recording: Recording, were_named: bool) -> tuple[dict[str, Cleaned], Models, list[Part]]:
        """Each column's result, the models, and what was cleaned. Unless they `were_named`, empty columns are left."""
        _check_columns(recording)
        if self.saved and self.timed != (recording.time is not None):
            raise ValueError(
                f"{self.model} was learned {'with' if self.timed else 'without'} a --time column; apply it likewise"
            )
        turning = {recording.table.header[recording.table.find(name)].strip() for name in self.angles}
        if stray := turning - set(recording.columns):
            raise ValueError(f"--angles names {stray.pop()!r}, which is not among the columns to clean")
        parts = _parts(recording)
        few = [part for part in parts if np.isfinite(part.series.values).sum() < LEAST_READINGS]
        if len(few) < len(parts):
            for part in (part for part in few if part.name or not were_named):
                self.say(f"{part}: left as it is, with {np.isfinite(part.series.values).sum()} readings")
                parts.remove(part)
        for part in () if self.saved else parts:
            check_learnable(str(part), part.series)
        cleaned: dict[str, Cleaned] = {}
        models: Models = {}
        for part in tqdm(parts, "learning", unit="column", delay=self.patience, leave=False, disable=bool(self.saved)):
            models.setdefault(part.column, {})[part.name], result = self._clean(part, part.column in turning)
            whole = cleaned.setdefault(part.column, Cleaned(*np.full((3, len(recording.times)), np.nan)))
            for column, own in zip(whole, result):
                column[part.rows] = own
        for part in parts:
            removed, is_much = what_was_removed(recording, part, cleaned[part.column].weight[part.rows])
            self.say(f"{part}: {models[part.column][part.name].describe()}; {removed}")
            if is_much:
                self.warn(f"{str(part)!r} has {removed}; look at the --plot, and if they are real, use --keep-outliers")
        return cleaned, models, parts

    def _clean(self, part: Part, is_angle: bool) -> tuple[ColumnModel, Cleaned]:
        model, series = self._saved_model(part) if self.saved else None, part.series
        turn = (model and model.turn) or (angles.turn_of(part.column, series.values) if is_angle else 0.0)
        if not turn and angles.plainly_wraps(part.column, series):
            self.warn(
                f"{str(part)!r} wraps like an angle, and its wraps will be taken for jumps; name it with --angles"
            )
        straight = angles.unwrapped(series, turn) if turn else series
        if model is None:
            periods = None if self.periods is None else tuple(self.periods)
            model = replace(learn_column(straight, self.longest_burst, periods, not self.keep_outliers), turn=turn)
        applied = replace(model, numbers=trusting(model.numbers), patience=0) if self.keep_outliers else model
        result = clean_column(straight, applied, self.causal, self.longest_burst)
        if turn:
            result = result._replace(estimate=angles.wrapped_like(result.estimate, series.values, turn))
        return model, result

    def _saved_model(self, part: Part) -> ColumnModel:
        by_plain_name = {plain_name(column): own for column, own in self.saved.items()}
        own = self.saved.get(part.column) or by_plain_name.get(plain_name(part.column), {})
        if (model := own.get(part.name) or own.get("")) is None:
            known = ", ".join(map(repr, own or self.saved))
            raise ValueError(f"{self.model} has no model for {str(part)!r}; it has {known}")
        steps, learned = part.series.readings().time_steps(), model.units.time_step
        if steps.any() and not 1 / _OTHER_STEP < (step := np.median(steps[steps > 0])) / learned < _OTHER_STEP:
            self.warn(
                f"the model of {str(part)!r} was learned at steps of {learned:.6g}, and these are {step:.6g}; "
                "is the time in other units?"
            )
        return model


def _parts(recording: Recording) -> list[Part]:
    tracks: dict[str, list[np.ndarray]] = {}
    for name, rows in zip(recording.series or [""] * len(recording.tracks), recording.tracks):
        tracks.setdefault(name, []).append(rows)
    parts = []
    for name, own in tracks.items():
        rows, track = np.concatenate(own), np.repeat(np.arange(len(own)), [len(each) for each in own])
        times, suspect = recording.times[rows], np.ones(len(rows), bool)
        for column, values in zip(recording.columns, recording.values.T):
            parts.append(Part(column, name, rows, Series(values[rows], times, track, suspect)))
    return parts


def added_columns(cleaned: dict[str, Cleaned]) -> dict[str, np.ndarray]:
    return {f"{name}_{part}": array for name, result in cleaned.items() for part, array in result._asdict().items()}


def check_paths(read: dict[str, Path | None], written: dict[str, Path | None]) -> None:
    """Refuse before the work, not after it."""
    taken = dict(read)
    for flag, path in written.items():
        if path is None:
            continue
        for other, used in taken.items():
            if used and (path.resolve() == used.resolve() or (path.exists() and used.exists() and path.samefile(used))):
                raise ValueError(f"{flag} would overwrite {other}, {used}")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"{flag} must name a file in a folder that exists, got {path}")
        if flag == "--plot" and path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"--plot must end in an image type, such as .png, .svg or .pdf; got {path}")
        taken[flag] = path


def _check_columns(recording: Recording) -> None:
    present = set(map(plain_name, recording.table.header))
    for name in recording.columns:
        if recording.columns.count(name) > 1 or name == recording.time:
            raise ValueError(f"the column {name!r} is named twice; see --columns and --names")
        for part in Cleaned._fields:
            if plain_name(f"{name}_{part}") in present:
                raise ValueError(f"{recording.table.source} already has a column '{name}_{part}'; rename it")
