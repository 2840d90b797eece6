"""Start-up and growth: this library alone."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import torch

import torchfilter

from ..recordings import recording
from .contenders import ours
from .problems import Case, Problem
from .worker import measure


def first_call(name: str) -> float:
    return measure(ours(Problem(Case(name, batch=32)), "cpu").run)[1]


def first_calls(name: str) -> tuple[float, float]:
    """In a process with an empty cache, and in the next one."""
    script = f"from experiments.benchmark.scaling import first_call; print(first_call({name!r}))"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"TORCHFILTER_CACHE": cache}
        cold, warm = (float(subprocess.check_output([sys.executable, "-c", script], env=environment)) for _ in range(2))
    return cold, warm


def run_at(batch: int, steps: int, training: bool) -> list[float]:
    """Seconds, megabytes, and those megabytes over the size of the outputs."""
    F, H, Q, R = (torch.tensor(getattr(Problem(Case()), key), dtype=torch.float32) for key in "FHQR")
    layer, observations = torchfilter.MCKF(F, H, Q, R, method="one_step"), torch.randn(batch, steps, 2)

    def run() -> int:
        with torch.set_grad_enabled(training):
            result = layer(observations)
            if training:
                (result.mean.square().sum() - result.log_likelihood.sum()).backward()
        return sum(series.nbytes for series in (*result[:5], *result.final))

    run()
    size, seconds, megabytes = min((measure(run) for _ in range(3)), key=lambda trial: trial[1])
    return [seconds, megabytes, megabytes * 1e6 / size]


def first_network_call(n: int, hidden: int) -> float:
    """A one-step call of an EKF with a large network, which is nearly all compilation."""
    network = torch.nn.Sequential(torch.nn.Linear(n, hidden), torch.nn.Tanh(), torch.nn.Linear(hidden, n))
    layer = torchfilter.ExtendedKalmanFilter(network, torch.nn.Identity(), torch.ones(n), 1.0)
    return measure(lambda: layer(torch.zeros(1, n)))[1]


def denoise_million_rows() -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        frame, path = recording(rows=10**6, burst=10), Path(folder) / "long.csv"
        frame.assign(second=-frame.range_m, third=2 * frame.range_m).to_csv(path, index=False)
        began = time.perf_counter()
        command = [sys.executable, "-m", "torchfilter", "denoise", str(path), "--plot", f"{folder}/long.png"]
        subprocess.run(command, check=True, capture_output=True)
    return [time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6]


def scaling_table() -> pd.DataFrame:
    rows = {"denoise, a million rows of 4 columns, with a plot": denoise_million_rows()}
    for name in ("KF", "MCKF", "MCUKF"):
        cold, warm = first_calls(name)
        rows |= {f"{name}, first call": [cold], f"{name}, first call of a second process": [warm]}
    for n, hidden in ((64, 8), (16, 64), (4, 4096), (4, 100_000)):
        rows[f"first call: EKF, n = {n}, {hidden:,} hidden units"] = [first_network_call(n, hidden)]
    for training in (False, True):
        for batch, steps in ((1024, 200), (10_240, 200), (1024, 2000)):
            rows[f"{batch:,} × {steps:,}{', training' * training}"] = run_at(batch, steps, training)
    for batch, steps in ((1, 10**7), (10**6, 10)):
        rows[f"{batch:,} × {steps:,}"] = run_at(batch, steps, False)
    columns = ["seconds", "peak MB", "peak / outputs"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("start-up and growth")
