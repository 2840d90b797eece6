"""Each library runs in a process of its own, so that its memory can be measured and a hang can be cut short."""

import ctypes
import gc
import multiprocessing
import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from torchfilter._engine.registry import registry

from .contenders import CONTENDERS, Entry
from .problems import Case, Problem

_entry: Entry | None = None


def measure(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the seconds, and by how many megabytes the process grew at its peak (Linux only)."""

    def kilobytes(field: str) -> float:
        return float(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    gc.collect()
    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = kilobytes("VmRSS")
    except (OSError, AttributeError):
        before = None
    began = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - began
    return result, seconds, float("nan") if before is None else (kilobytes("VmHWM") - before) * 1024 / 1e6


def start_case(name: str, case: Case, device: str) -> tuple[np.ndarray, float, float] | None:
    """Some of the means, the first call's seconds with nothing cached, and a later call's megabytes."""
    global _entry
    os.environ["TORCHFILTER_CACHE"] = ""
    registry.entries.clear()
    problem = Problem(case)
    _entry = CONTENDERS[name](problem, device)
    if _entry is None:
        return None
    _ = problem.observations
    means, first_call, megabytes = measure(lambda: np.array(_entry.run()[:8]))
    if first_call < 8:
        megabytes = measure(_entry.run)[2]
    return means, first_call * _entry.scale, megabytes if _entry.scale == 1 else float("nan")


def time_calls(seconds: float) -> list[float]:
    times: list[float] = []
    while sum(times) < seconds:
        began = time.perf_counter()
        _entry.run()
        times.append(time.perf_counter() - began)
    return [each * _entry.scale for each in times]


class Worker:
    def __init__(self, patience: float) -> None:
        self.patience, self.pool = patience, None

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self.pool = self.pool or multiprocessing.get_context("spawn").Pool(1)
        try:
            return self.pool.apply_async(function, arguments).get(self.patience)
        except multiprocessing.TimeoutError:
            self.close()
            raise TimeoutError from None

    def close(self) -> None:
        if self.pool:
            self.pool.terminate()
        self.pool = None
