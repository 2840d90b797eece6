"""Writing results."""

import csv
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import numpy as np

from .cells import is_gap, is_number
from .recording import Recording

_FORMULA_STARTS = frozenset("=+-@")
_CHUNK_ROWS = 10_000


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only once the block has succeeded."""
    path = Path(path).resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    partial = path.with_name(f".{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_with_columns(path: Path, recording: Recording, added: dict[str, np.ndarray]) -> None:
    """The recording's rows with more columns, in its own encoding, delimiter and decimal mark."""
    table, numbers = recording.table, np.stack(list(added.values()), -1)
    rows = chain.from_iterable(
        numbers[first : first + _CHUNK_ROWS].tolist() for first in range(0, len(numbers), _CHUNK_ROWS)
    )
    with path.open("w", encoding=table.encoding, newline="") as file:
        writer = csv.writer(file, delimiter=table.delimiter)
        writer.writerow(map(_as_text, [*table.header, *added]))
        for (_, cells), row in zip(table.rows(), rows, strict=True):
            new = [f"{number:.15g}".replace(".", recording.decimal) if number == number else "" for number in row]
            writer.writerow([*map(_as_text, cells), *new])


def _as_text(cell: str) -> str:
    """An apostrophe stops a spreadsheet from running a cell as a formula."""
    plain = cell.strip()
    return f"'{cell}" if plain[:1] in _FORMULA_STARTS and not is_number(plain) and not is_gap(plain) else cell
