"""A multi-object tracker, with gating and assignment, beside the same tracker on filterpy."""

import time
from copy import copy
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd
from filterpy.kalman import KalmanFilter as PeerFilter
from scipy.optimize import linear_sum_assignment

from torchfilter import ConstantVelocity, Gaussian, KalmanFilter, Stream

from .common import launch, panels, report

MOTION, NOISE, SIZE = ConstantVelocity(2, 1.0, 0.01), 0.25, 300.0
NEWBORN = np.diag([NOISE, NOISE, 2.0, 2.0])
GATE, HITS_TO_CONFIRM, MISSES_TO_DIE = 13.8, 3, 3


class Peer:
    """A filter for each track, behind the calls of a stream."""

    def __init__(self) -> None:
        self.tracks: list[PeerFilter] = []
        self.model = [x.detach().numpy() for x in (MOTION.transition, MOTION.observation, MOTION.process_noise())]

    def predict(self) -> None:
        for track in self.tracks:
            track.predict()

    def squared_distances(self, detections: np.ndarray, observation_noise: np.ndarray) -> np.ndarray:
        rows = np.empty((len(self.tracks), len(detections)))
        for row, track in zip(rows, self.tracks):
            offsets, spreads = detections - track.H @ track.x, track.H @ track.P @ track.H.T + observation_noise
            row[:] = (np.linalg.solve(spreads, offsets[..., None])[..., 0] * offsets).sum(-1)
        return rows

    def correct(self, readings: np.ndarray, observation_noise: np.ndarray) -> None:
        for track, reading, noise in zip(self.tracks, readings, observation_noise):
            track.update(reading if np.isfinite(reading[0]) else None, noise)

    def keep(self, which: np.ndarray) -> None:
        self.tracks = list(compress(self.tracks, which))

    def add(self, belief: Gaussian) -> None:
        for state in belief.mean:
            self.tracks.append(track := PeerFilter(4, 2))
            track.x, track.P, (track.F, track.H, track.Q) = state, belief.covariance.copy(), self.model

    mean = property(lambda self: np.array([track.x for track in self.tracks]).reshape(-1, 4))


def follow(tracks: Stream | Peer, frames: list[np.ndarray]) -> list[np.ndarray]:
    """The confirmed tracks' positions in each frame. A detection is a position and its variance."""
    hits, misses, confirmed = np.zeros(0, int), np.zeros(0, int), []
    for frame in frames:
        detections, noises = frame[:, :2], frame[:, 2, None, None] * np.eye(2)
        tracks.predict()
        distances = tracks.squared_distances(detections, observation_noise=noises)
        rows, columns = linear_sum_assignment(distances.clip(max=GATE))
        rows, columns = (indices[distances[rows, columns] < GATE] for indices in (rows, columns))
        readings, own, misses = np.full((len(hits), 2), np.nan), np.zeros((len(hits), 2, 2)), misses + 1
        readings[rows], own[rows], hits[rows], misses[rows] = detections[columns], noises[columns], hits[rows] + 1, 0
        tracks.correct(readings, observation_noise=own)
        tracks.keep(kept := misses < np.where(hits >= HITS_TO_CONFIRM, MISSES_TO_DIE, 1))
        tracks.add(Gaussian(born := np.delete(detections, columns, 0) @ np.eye(2, 4), NEWBORN))
        hits, misses = np.append(hits[kept], np.ones(len(born), int)), np.append(misses[kept], np.zeros(len(born), int))
        confirmed.append(tracks.mean[hits >= HITS_TO_CONFIRM, :2])
    return confirmed


def scene(objects: int, frames: int, seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The truth and the detections. Objects last about 100 frames, one in ten is missed, and as many are clutter."""
    random, states, truth, detections = np.random.default_rng(seed), np.zeros((0, 4)), [], []
    motion, noise = MOTION.transition.numpy(), MOTION.process_noise().detach().numpy()
    for _ in range(frames):
        states = states[random.random(len(states)) > 0.01] @ motion.T
        born = np.c_[random.uniform(0, SIZE, shape := (objects - len(states), 2)), random.normal(size=shape)]
        states = np.r_[states + random.multivariate_normal(np.zeros(4), noise, len(states)), born]
        seen = np.r_[states[random.random(objects) > 0.1, :2], random.uniform(0, SIZE, (objects // 10, 2))]
        variances = NOISE * random.uniform(0.2, 1.8, (len(seen), 1))
        truth.append(states[:, :2])
        detections.append(np.c_[random.normal(seen, variances**0.5), variances])
    return truth, detections


def main(output: Path, objects: list[int], frames: int, seed: int) -> None:
    rows, (figure, axis) = {}, panels()
    layer = KalmanFilter(MOTION.transition, MOTION.observation, MOTION.process_noise, NOISE)
    empty = layer.stream(Gaussian(np.zeros((0, 4)), NEWBORN))
    for count in objects:
        truth, detections = scene(count, frames, seed)
        row, tracks = {}, []
        for name, kind in {"torchfilter": lambda: copy(empty), "filterpy": Peer}.items():
            follow(kind(), detections[:5])
            began = time.perf_counter()
            tracks.append(follow(kind(), detections))
            row[f"{name}, ms a frame"] = 1e3 * (time.perf_counter() - began) / frames
        np.testing.assert_allclose(np.concatenate(tracks[0]), np.concatenate(tracks[1]), atol=1e-6)
        nearest = [np.linalg.norm(a[:, None] - b, axis=-1).min(-1, initial=np.inf) for a, b in zip(truth, tracks[0])]
        rows[count] = row | {"share tracked": float((np.concatenate(nearest) < 2).mean())}
        if count == objects[0]:
            axis.plot(*np.concatenate(detections).T[:2], ".", color="0.7", markersize=2, label="detections")
            axis.plot(*np.concatenate(tracks[0]).T, ".", markersize=1.5, label="tracks")
            axis.legend()
    report(output, "tracker", figure, pd.DataFrame(rows).T.rename_axis("objects"))


if __name__ == "__main__":
    launch(main, "tracker")
