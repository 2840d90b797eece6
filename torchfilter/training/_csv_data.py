"""Sequences from CSV files."""

import warnings
from typing import Any

import numpy as np
import torch

from .._checks import check_choice
from .._files import ReadOptions, read_recording
from ._data import NamedSeries, SequenceDataModule

Paths = str | list[str] | None


class CsvDataModule(SequenceDataModule):
    """Serves the tracks in CSV files, read as `torchfilter denoise` reads them.

    Args:
        columns: The observations' columns.
        train: A file or several; likewise `validation` and `test`.
        truth: The columns of the truth.
        controls: The columns of the controls.
        time: The column, or columns, by which rows are ordered. A filter built on a motion model also takes its time
            steps from it.
        group: The column that names each row's track. Without it, a file is one track.
        dtype: `"float32"` or `"float64"`.
        read: Overrides of the reader's guesses: `encoding`, `delimiter`, `decimal`, `date_order`, `header_line`,
            `names`, `missing`, `sheet` and `series`.

    The other arguments are those of `SequenceDataModule`.
    """

    def __init__(
        self,
        columns: list[str],
        train: Paths = None,
        validation: Paths = None,
        test: Paths = None,
        *,
        truth: list[str] | None = None,
        controls: list[str] | None = None,
        time: str | list[str] | None = None,
        group: str | None = None,
        dtype: str = "float64",
        read: dict[str, Any] | None = None,
        window: int | None = None,
        batch_size: int = 64,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(window=window, batch_size=batch_size, num_workers=num_workers, seed=seed)
        self.splits = {"train": train, "validation": validation, "test": test}
        self.series = {"observations": columns, "truth": truth or [], "controls": controls or []}
        self.time, self.group, self.read = time, group, ReadOptions(**(read or {}))
        self.dtype = getattr(torch, check_choice("dtype", dtype, ("float32", "float64")))

    def _recordings(self, name: str) -> list[NamedSeries]:
        paths = self.splits[name]
        recordings: list[NamedSeries] = []
        for path in paths if isinstance(paths, list) else [paths]:
            columns = [column for names in self.series.values() for column in names]
            file = read_recording(path, columns, self.time, self.group, self.read)
            if self.read.missing is None and (gaps_found := file.understood().get("gaps")):
                message = f"{path}: these were taken for gaps: {gaps_found}; see `read`"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            values = dict(zip(columns, file.values.T))
            arrays = {key: np.stack([values[c] for c in names], -1) for key, names in self.series.items() if names}
            if "controls" in arrays and (gaps := np.argwhere(np.isnan(arrays["controls"]))).size:
                row, column = gaps[0]
                control = self.series["controls"][column]
                raise ValueError(f"{path}, line {file.lines[row]}: the control {control} is empty")
            for rows in file.tracks:
                recording = {key: array[rows] for key, array in arrays.items()}
                if self.time:
                    recording["time_steps"] = np.diff(file.times[rows], prepend=file.times[rows[0]])
                recordings.append({key: torch.tensor(array, dtype=self.dtype) for key, array in recording.items()})
        return recordings
