"""`python -m experiments.benchmark.realtime`: one reading at a time, beside the library that people use for it."""

import mmap
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchfilter as tf

from ..common import markdown
from .problems import Case, Problem

STEPS = 200
CORTEX_M4 = "arm-none-eabi-gcc -std=c99 -O2 -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -fstack-usage -c"
# A function that takes all the steps, from wherever its filter stands, and returns the last mean.
Work = Callable[[], np.ndarray]


def linear(problem: Problem, dtype: type = np.float64) -> tf.KalmanFilter:
    start = tf.Gaussian(problem.mean.astype(dtype), np.eye(problem.n, dtype=dtype))
    return tf.KalmanFilter(*(getattr(problem, key).astype(dtype) for key in "FHQR"), initial=start)


def filterpy_model(kind: type, problem: Problem):
    model = kind(problem.n, problem.m)
    model.x, model.F, model.H, model.Q, model.R = problem.mean.copy(), problem.F, problem.H, problem.Q, problem.R
    return model


def stepped(stream: tf.Stream, rows: list[np.ndarray]) -> np.ndarray:
    for row in rows:
        mean = stream.step(row)
    return mean


def plain_step() -> tuple[Work, Work]:
    import cv2

    problem = Problem(Case(batch=1, steps=STEPS))
    stream, peer, rows = linear(problem, np.float32).stream(), cv2.KalmanFilter(4, 2), list(problem.observations[0])
    matrices = (getattr(problem, key).astype(np.float32) for key in "FHQR")
    peer.transitionMatrix, peer.measurementMatrix, peer.processNoiseCov, peer.measurementNoiseCov = matrices
    peer.errorCovPost, columns = np.eye(4, dtype=np.float32), [row[:, None].copy() for row in rows]

    def theirs() -> np.ndarray:
        for column in columns:
            peer.predict()
            mean = peer.correct(column)
        return mean[:, 0]

    return partial(stepped, stream, rows), theirs


def own_noise() -> tuple[Work, Work]:
    from filterpy.kalman import KalmanFilter

    problem = Problem(Case(batch=1, steps=STEPS))
    stream, peer = linear(problem).stream(), filterpy_model(KalmanFilter, problem)
    readings = [(row, (1 + index % 3) * problem.R) for index, row in enumerate(problem.observations[0].astype(float))]

    def ours() -> np.ndarray:
        for row, noise in readings:
            stream.predict()
            mean = stream.correct(row, observation_noise=noise)
        return mean

    def theirs() -> np.ndarray:
        for row, noise in readings:
            peer.predict()
            peer.update(row, noise)
        return peer.x

    return ours, theirs


def extended(n: int) -> tuple[Work, Work]:
    """`x ↦ F x + 0.05 sin(x)`, seen as `tanh(H x)`, with dense matrices. Filterpy gets its Jacobians by hand."""
    from filterpy.kalman import ExtendedKalmanFilter

    problem = Problem(Case(batch=1, steps=STEPS, n=n))
    F, H, rows = 0.9 * problem.F, problem.H, list(np.tanh(problem.observations[0].astype(float)))
    moving, seeing = torch.tensor(F.T), torch.tensor(H.T)
    functions = lambda x: x @ moving + 0.05 * x.sin(), lambda x: (x @ seeing).tanh()
    stream = tf.ExtendedKalmanFilter(*functions, problem.Q, problem.R).stream()

    class Peer(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            self.F, self.x = F + np.diag(0.05 * np.cos(self.x)), F @ self.x + 0.05 * np.sin(self.x)

    peer = filterpy_model(Peer, problem)
    sensor = lambda x: (1 - np.tanh(H @ x) ** 2)[:, None] * H, lambda x: np.tanh(H @ x)

    def theirs() -> np.ndarray:
        for row in rows:
            peer.predict()
            peer.update(row, *sensor)
        return peer.x

    return partial(stepped, stream, rows), theirs


def tracker(tracks: int) -> tuple[Work, Work]:
    """Each frame predicts, gates every detection against every track, and corrects."""
    from torch_kf import GaussianState, KalmanFilter

    problem = Problem(Case(batch=tracks, steps=STEPS))
    frames = [frame.copy() for frame in problem.observations.swapaxes(0, 1)]
    start = torch.zeros(tracks, 4), torch.eye(4).repeat(tracks, 1, 1)
    stream = linear(problem, np.float32).stream(tf.Gaussian(*start))
    peer = KalmanFilter(*(torch.tensor(getattr(problem, key), dtype=torch.float32) for key in "FHQR"))
    state, columns = GaussianState(start[0][..., None], start[1]), [torch.tensor(x)[..., None] for x in frames]

    def ours() -> np.ndarray:
        for frame in frames:
            stream.predict()
            distances = stream.squared_distances(frame)
            mean = stream.correct(frame)
        return np.c_[mean, distances]

    @torch.inference_mode()
    def theirs() -> np.ndarray:
        nonlocal state
        for frame in columns:
            state = peer.predict(state)
            projection = peer.project(state)
            distances = projection[:, None].mahalanobis_squared(frame[None])
            state = peer.update(state, frame, projection=projection)
        return np.c_[state.mean[..., 0], distances]

    return ours, theirs


def contests() -> Iterator[tuple[str, str, tuple[Work, Work]]]:
    yield "a KF's step, n = 4", "OpenCV", plain_step()
    yield "predict, then correct with its own R", "filterpy", own_noise()
    for n in (4, 15):
        yield f"an EKF's step, n = {n}", "filterpy", extended(n)
    for tracks in (10, 200):
        yield f"a tracker's frame, {tracks} tracks", "torch-kf", tracker(tracks)


def microseconds(work: Work) -> float:
    began = time.perf_counter()
    work()
    return 1e6 * (time.perf_counter() - began) / STEPS


def table(rounds: int = 25) -> pd.DataFrame:
    rows = {}
    for name, peer, (ours, theirs) in contests():
        np.testing.assert_allclose(ours(), theirs(), 1e-3, 1e-4)
        mine, its = np.median([(microseconds(ours), microseconds(theirs)) for _ in range(rounds)], 0)
        rows[name] = {"µs": mine, "beside": peer, "its µs": its, "times as fast": its / mine}
    return pd.DataFrame(rows).T.rename_axis("work")


def with_history(steps: int = 10**7) -> pd.DataFrame:
    """A constant-velocity model with `history=20`, where one reading in a hundred is five steps late."""
    motion, reading, rows = tf.ConstantVelocity(2), np.zeros(2), {}
    stream = tf.KalmanFilter(motion.transition, motion.observation, motion.process_noise, 1.0).stream(history=20)
    for first, last in pairwise((0, 1000, steps // 100, steps)):
        began = time.perf_counter()
        for index in range(first, last):
            stream.step(reading, time=index - 5.5 * (index % 100 == 99))
        each, pages = (time.perf_counter() - began) / (last - first), Path("/proc/self/statm").read_text().split()[1]
        rows[f"{last:,}"] = {"µs a step": 1e6 * each, "the process's kB": f"{int(pages) * mmap.PAGESIZE // 1000:,}"}
    return pd.DataFrame(rows).T.rename_axis("after so many steps")


def footprints() -> pd.DataFrame:
    """Of the exported C, for a Cortex-M4 with its FPU. The flash leaves out `math.h`'s functions."""
    motion, rows = tf.ConstantVelocity(2), {}
    model = motion.transition, motion.observation, motion.process_noise, 1.0
    for name, layer in {
        "KF": tf.KalmanFilter(*model),
        "MCKF": tf.MCKF(*model),
        "attitude": tf.AttitudeFilter(0.01),
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            tf.export_c(layer, folder)
            Path(folder, "state.c").write_text('#include "filter.h"\nfilter_state state;\n')
            subprocess.run([*CORTEX_M4.split(), "filter.c", "state.c"], cwd=folder, check=True)
            sizes = subprocess.check_output(["arm-none-eabi-size", "-t", "filter.o", "state.o"], cwd=folder, text=True)
            frames = dict(re.findall(r":filter_(\w+)\s+(\d+)", Path(folder, "filter.su").read_text()))
        flash, _, state = sizes.splitlines()[-1].split()[:3]
        stack = int(frames.pop("step")) + max(map(int, frames.values()))
        rows[name] = {"flash": int(flash), "stack": stack, "state": int(state)}
    return pd.DataFrame(rows).T.rename_axis("bytes")


if __name__ == "__main__":
    for each in (table, with_history, *[footprints] * bool(shutil.which("arm-none-eabi-gcc"))):
        print(markdown(each(), 3), flush=True)
