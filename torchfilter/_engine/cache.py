"""Traces and machine code on disk. Any failure here only costs a compilation."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

MOST_CACHE_BYTES = 256 * 2**20
_SUFFIX = ".kernel"


def cached(key: str, build: Callable[[], bytes]) -> bytes:
    folder = _private_folder()
    if folder is None:
        return build()
    name = hashlib.sha256(_versions() + key.encode()).hexdigest()
    path = folder / (name + _SUFFIX)
    with suppress(OSError):
        content = path.read_bytes()
        if content == _sealed(name, content[32:]):
            with suppress(OSError):
                os.utime(path)
            return content[32:]
    payload = build()
    with suppress(OSError):
        # A reader in another process sees the whole file or none. Leftovers have the suffix, so they are pruned.
        with tempfile.NamedTemporaryFile(dir=folder, suffix=_SUFFIX, delete=False) as file:
            file.write(_sealed(name, payload))
        os.replace(file.name, path)
        _prune(folder)
    return payload


def _sealed(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest() + payload


def _private_folder() -> Path | None:
    """The cache's folder, unless it is switched off or another user could put code into it."""
    chosen = os.environ.get("TORCHFILTER_CACHE")
    if chosen == "":
        return None
    try:
        caches = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
        folder = Path(chosen or Path(caches or Path.home() / ".cache") / "torchfilter")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder


@cache
def _versions() -> bytes:
    """The library's whole source stands for its version, so that an edited checkout never meets an old kernel."""
    digest = hashlib.sha256(f"{torch.__version__}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _prune(folder: Path) -> None:
    with os.scandir(folder) as entries:
        files = [entry for entry in entries if entry.name.endswith(_SUFFIX)]
    total = 0
    for file in sorted(files, key=lambda file: -file.stat().st_mtime):
        total += file.stat().st_size
        if total > MOST_CACHE_BYTES:
            Path(file).unlink(missing_ok=True)
