"""Cleaning a recording: all that the command and the function share."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ..._checks import check_count, check_positive
from ..._files import Recording, atomic_path, write_with_columns
from ..._files.cells import plain_name
from ..plotting import MOST_PANELS
from . import angles
from .cleaning import clean_column
from .learning import LEAST_READINGS, check_learnable, learn_column
from .model import MOST_CYCLES, ColumnModel, trusting
from .report import plot_cleaned, what_was_removed
from .scales import measure
from .series import Cleaned, ColumnPart, Series
from .storing import Models, load_models, save_models

# A saved model is in doubt if the usual step or size is this many times its own, or as small a share.
_OTHER_STEP, _OTHER_SIZE = 4.0, 8.0
# Readings of this many times its range would soon be taken for overload codes.
_OTHER_RANGE = 1e4


@dataclass
class Denoiser:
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
    quiet_seconds: float = 0.0

    def __post_init__(self) -> None:
        check_count("--longest-burst", self.longest_burst)
        if self.periods is not None:
            self.periods = tuple(x for x in self.periods if check_positive("--period", x, or_zero=True))
            if self.model or len(self.periods) > MOST_CYCLES:
                raise ValueError("--period takes up to four periods, and cannot change a saved --model")
        self.saved, self.timed = load_models(self.model) if self.model else ({}, True)

    def run(
        self, recording: Recording, were_named: bool, output: Path | None, plot: Path | None, save_model: Path | None
    ) -> dict[str, np.ndarray]:
        """Writes all of the files or none, and returns the added columns."""
        _check_columns(recording)
        if self.saved and self.timed != (recording.time is not None):
            how = "with" if self.timed else "without"
            raise ValueError(f"{self.model} was learned {how} a --time column; apply it likewise")
        turning = {recording.table.header[recording.table.find(name)].strip() for name in self.angles}
        if stray := turning - set(recording.columns):
            raise ValueError(f"--angles names {stray.pop()!r}, which is not among the columns to clean")
        parts, models = self._worth_cleaning(_parts(recording), were_named), Models()
        added: dict[str, np.ndarray] = defaultdict(lambda: np.full(len(recording.times), np.nan))
        is_quiet = bool(self.saved)
        for part in tqdm(parts, "learning", unit="column", delay=self.quiet_seconds, leave=False, disable=is_quiet):
            models.setdefault(part.column, {})[part.name] = self._clean(part, part.column in turning, added)
        for part in parts:
            removed, is_much = what_was_removed(recording, part, added)
            self.say(f"{part}: {models[part.column][part.name].describe()}; {removed}")
            if is_much:
                self.warn(f"'{part}' has {removed}; look at the --plot, and if they are real, use --keep-outliers")
        with ExitStack() as files:
            if output:
                write_with_columns(files.enter_context(atomic_path(output)), recording, added)
            if plot:
                plot_cleaned(files.enter_context(atomic_path(plot)), recording, parts[:MOST_PANELS], added)
            if save_model:
                save_models(files.enter_context(atomic_path(save_model)), models, recording.time is not None)
        if plot and len(parts) > MOST_PANELS:
            self.say(f"the plot shows the first {MOST_PANELS} columns")
        return dict(added)

    def _worth_cleaning(self, parts: list[ColumnPart], were_named: bool) -> list[ColumnPart]:
        """Nearly empty series are left, and such columns unless they `were_named`."""
        counts = {part: np.isfinite(part.series.values).sum() for part in parts}
        for part in list(parts) if max(counts.values()) >= LEAST_READINGS else ():
            has_model = {"", part.name} & set(self.saved.get(part.column, ()))
            if counts[part] < LEAST_READINGS and (part.name or not were_named) and not has_model:
                self.say(f"{part}: left as it is, with {counts[part]} readings")
                parts.remove(part)
        for part in () if self.saved else parts:
            check_learnable(str(part), part.series)
        return parts

    def _clean(self, part: ColumnPart, is_angle: bool, added: dict[str, np.ndarray]) -> ColumnModel:
        """Fills the part's rows of the `added` columns."""
        model, series = self._saved_model(part) if self.saved else None, part.series
        turn = (model and model.turn) or (angles.turn_of(part.column, series.values) if is_angle else 0.0)
        if not turn and angles.plainly_wraps(part.column, series):
            self.warn(f"'{part}' wraps like an angle, and its wraps will be taken for jumps; name it with --angles")
        straight = angles.unwrapped(series, turn) if turn else series
        if model is None or not self._suits(model, part, straight.readings()):
            rejects = not self.keep_outliers and (model is None or "spike" in model.numbers)
            model = replace(learn_column(straight, self.longest_burst, self.periods, rejects), turn=turn)
        applied = replace(model, numbers=trusting(model.numbers), patience=0) if self.keep_outliers else model
        cleaned = clean_column(straight, applied, self.causal, self.longest_burst)
        if turn:
            cleaned = cleaned._replace(estimate=angles.wrapped_like(cleaned.estimate, series.values, turn))
        for suffix, own in cleaned._asdict().items():
            added[f"{part.column}_{suffix}"][part.rows] = own
        return model

    def _saved_model(self, part: ColumnPart) -> ColumnModel:
        by_plain_name = {plain_name(column): own for column, own in self.saved.items()}
        own = self.saved.get(part.column) or by_plain_name.get(plain_name(part.column), {})
        if (model := own.get(part.name) or own.get("")) is None:
            known = ", ".join(map(repr, own or self.saved))
            raise ValueError(f"{self.model} has no model for '{part}'; it has {known}")
        return model

    def _suits(self, model: ColumnModel, part: ColumnPart, readings: Series) -> bool:
        """Whether a saved model can be applied at all. Lesser doubts get a warning."""
        if len(readings) < 2:
            return True
        (units, spread, _), learned, whose = measure(readings), model.units, f"the model of '{part}' was learned"
        is_judged = len(readings) >= LEAST_READINGS and np.ptp(readings.values) > 0
        clearer = spread / model.numbers["spread"]
        wider = clearer * units.scale / learned.scale
        if is_judged and wider > _OTHER_RANGE:
            self.warn(f"{whose} on readings of a far smaller range; a new one is learned")
            check_learnable(str(part), readings)
            return False
        # Other units change the noise and the range alike, whereas a livelier or a quieter stretch does not.
        if is_judged and 1 / 3 < clearer < 3 and not 1 / _OTHER_SIZE < wider < _OTHER_SIZE:
            self.warn(f"{whose} on readings {1 / wider:.2g} times the size of these; are they in other units?")
        if readings.time_steps().any() and not 1 / _OTHER_STEP < units.time_step / learned.time_step < _OTHER_STEP:
            steps = f"{learned.time_step:.6g}, and these are {units.time_step:.6g}"
            self.warn(f"{whose} at steps of {steps}; is the time in other units?")
        return True


def _parts(recording: Recording) -> list[ColumnPart]:
    tracks: dict[str, list[np.ndarray]] = {}
    for name, rows in zip(recording.series or [""] * len(recording.tracks), recording.tracks):
        tracks.setdefault(name, []).append(rows)
    parts = []
    for name, own in tracks.items():
        rows, track = np.concatenate(own), np.repeat(np.arange(len(own)), [len(each) for each in own])
        # Most files are in order already, and need no second copy in memory.
        order = slice(None) if np.array_equal(rows, np.arange(len(recording.times))) else rows
        times, suspect = recording.times[order], np.ones(len(rows), bool)
        for column, values in zip(recording.columns, recording.values.T):
            parts.append(ColumnPart(column, name, rows, Series(values[order], times, track, suspect)))
    return parts


def _check_columns(recording: Recording) -> None:
    present = set(map(plain_name, recording.table.header))
    for name in recording.columns:
        if recording.columns.count(name) > 1 or name == recording.time:
            raise ValueError(f"the column {name!r} is named twice; see --columns and --names")
        for part in Cleaned._fields:
            if plain_name(f"{name}_{part}") in present:
                raise ValueError(f"{recording.table.source} already has a column '{name}_{part}'; rename it")
