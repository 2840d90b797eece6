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
from ..plotting import OUTLIER_WEIGHT
from . import angles
from .cleaning import clean_column
from .first_format import cleaning as first_format
from .learning import LEAST_READINGS, check_learnable, learn_column
from .model import ColumnModel, Model, load_models
from .series import Cleaned, Series

# A saved model is in doubt if the usual step is this many times its own, or as small a share.
_OTHER_STEP = 4.0


@dataclass
class Job:
    causal: bool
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
            if self.model or len(self.periods) > 4:
                raise ValueError("--period takes up to four periods, and cannot change a saved --model")
        self.saved, self.timed = load_models(self.model) if self.model else ({}, True)

    def run(self, recording: Recording, were_named: bool) -> tuple[dict[str, Cleaned], dict[str, Model]]:
        """Each column's result, in the rows' order, and its model. Unless they `were_named`, empty ones are left."""
        _check_columns(recording)
        if self.saved and self.timed != (recording.time is not None):
            raise ValueError(
                f"{self.model} was learned {'with' if self.timed else 'without'} a --time column; apply it likewise"
            )
        turning = {recording.table.header[recording.table.find(name)].strip() for name in self.angles}
        if stray := turning - set(recording.columns):
            raise ValueError(f"--angles names {stray.pop()!r}, which is not among the columns to clean")
        order = np.concatenate(recording.tracks)
        track, times = (
            np.repeat(np.arange(len(recording.tracks)), [len(rows) for rows in recording.tracks]),
            recording.times[order],
        )
        columns = {name: Series(x[order], times, track) for name, x in zip(recording.columns, recording.values.T)}
        empty = [name for name, series in columns.items() if np.isfinite(series.values).sum() < LEAST_READINGS]
        for name in empty if not were_named and len(empty) < len(columns) else ():
            self.say(f"{name}: left as it is, with {np.isfinite(columns.pop(name).values).sum()} readings")
        for name, series in columns.items():
            if not self.saved:
                check_learnable(name, series)
        cleaned, models, in_row_order = {}, {}, np.argsort(order)
        for name, series in tqdm(
            columns.items(), "learning", unit="column", delay=self.patience, leave=False, disable=bool(self.saved)
        ):
            models[name], result = self._clean(name, series, name in turning)
            cleaned[name] = Cleaned(*(array[in_row_order] for array in result))
        for name, model in models.items():
            weight = cleaned[name].weight
            about = (
                model.describe() if isinstance(model, ColumnModel) else f"noise {model.noise:.3g}; a model of format 1"
            )
            self.say(
                f"{name}: {about}; {(weight < OUTLIER_WEIGHT).sum()} outliers in {np.isfinite(weight).sum()} readings"
            )
        return cleaned, models

    def _clean(self, name: str, series: Series, is_angle: bool) -> tuple[Model, Cleaned]:
        model = self._saved_model(name, series) if self.saved else None
        turn = getattr(model, "turn", 0.0) or (angles.turn_of(name, series.values) if is_angle else 0.0)
        if not turn and angles.plainly_wraps(name, series):
            self.warn(f"{name!r} wraps like an angle, and its wraps will be taken for jumps; name it with --angles")
        straight = angles.unwrapped(series, turn) if turn else series
        if model is None:
            model = replace(learn_column(straight, self.longest_burst, self.periods and tuple(self.periods)), turn=turn)  # type: ignore[arg-type]
        if isinstance(model, ColumnModel):
            result = clean_column(straight, model, self.causal, self.longest_burst)
        else:
            result = first_format.clean_column(straight, model, self.causal, self.longest_burst)
        return model, result._replace(
            estimate=angles.wrapped_like(result.estimate, series.values, turn)
        ) if turn else result

    def _saved_model(self, name: str, series: Series) -> Model:
        model = self.saved.get(name) or {plain_name(key): model for key, model in self.saved.items()}.get(
            plain_name(name)
        )
        if model is None:
            raise ValueError(f"{self.model} has no model for {name!r}; it has {', '.join(map(repr, self.saved))}")
        steps = series.readings().time_steps()
        if steps.any() and not 1 / _OTHER_STEP < (step := np.median(steps[steps > 0])) / model.time_step < _OTHER_STEP:
            self.warn(
                f"the model of {name!r} was learned at steps of {model.time_step:.6g}, and these are {step:.6g}; "
                "is the time in other units?"
            )
        return model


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
