"""Checking the paths that a command will write."""

import os
from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase

from .._files.writing import IN_USE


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
        if os.name == "nt" and path.is_file():
            try:
                path.open("rb+").close()
            except PermissionError:
                raise ValueError(f"{flag}, {path}: {IN_USE}") from None
        if flag == "--plot" and path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"--plot must end in an image type, such as .png, .svg or .pdf; got {path}")
        taken[flag] = path
