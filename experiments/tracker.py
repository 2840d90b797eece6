"""A multi-object tracker, with gating and assignment, beside the same tracker on filterpy."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from filterpy.kalman import KalmanFilter as PeerFilter
from scipy.optimize import linear_sum_assignment

from torchfilter import ConstantVelocity, Gaussian, KalmanFilter

from .common import launch, panels, report

MOTION, NOISE, SIZE = ConstantVelocity(2, 1.0, 0.01), 0.25, 300.0
NEWBORN = np.diag([NOISE, NOISE, 2.0, 2.0])
GATE, HITS_TO_CONFIRM, MISSES_TO_DIE = 13.8, 3, 3


class Ours:
    """All tracks are one batch."""

    def __init__(self) -> None:
        self.layer = KalmanFilter(MOTION.transition, MOTION.observation, MOTION.process_noise, NOISE)
        self.belief = Gaussian(torch.zeros(0, 4, dtype=torch.float64), torch.zeros(0, 4, 4, dtype=torch.float64))

    def distances(self, detections: np.ndarray) -> np.ndarray:
        self.belief = self.layer.predict(self.belief)
        return self.layer.squared_distances(self.belief, torch.tensor(detections)).numpy()

    def update(self, readings: np.ndarray, kept: np.ndarray, born: np.ndarray) -> np.ndarray:
        mean, covariance = self.layer.correct(self.belief, torch.tensor(readings)).final
        newborn = torch.tensor(NEWBORN).expand(len(born), 4, 4)
        self.belief = Gaussian(torch.cat([mean[kept], torch.tensor(born)]), torch.cat([covariance[kept], newborn]))
        return self.belief.mean.numpy()


class Peer:
    """A filter for each track."""

    def __init__(self) -> None:
        self.tracks: list[PeerFilter] = []
        self.model = [x.detach().numpy() for x in (MOTION.transition, MOTION.observation, MOTION.process_noise())]

    def distances(self, detections: np.ndarray) -> np.ndarray:
        rows = np.empty((len(self.tracks), len(detections)))
        for row, track in zip(rows, self.tracks):
            track.predict()
            offsets = detections - track.H @ track.x
            row[:] = (offsets @ np.linalg.inv(track.H @ track.P @ track.H.T + track.R) * offsets).sum(-1)
        return rows

    def update(self, readings: np.ndarray, kept: np.ndarray, born: np.ndarray) -> np.ndarray:
        for track, reading in zip(self.tracks, readings):
            if np.isfinite(reading[0]):
                track.update(reading)
        self.tracks = [track for track, is_kept in zip(self.tracks, kept) if is_kept]
        for state in born:
            self.tracks.append(track := PeerFilter(4, 2))
            track.x, track.P, (track.F, track.H, track.Q), track.R = (
                state,
                NEWBORN.copy(),
                self.model,
                NOISE * np.eye(2),
            )
        return np.array([track.x for track in self.tracks]).reshape(-1, 4)


@torch.no_grad()
def follow(filters: Ours | Peer, frames: list[np.ndarray]) -> list[np.ndarray]:
    """The confirmed tracks' positions in each frame."""
    hits, misses, confirmed = np.zeros(0, int), np.zeros(0, int), []
    for detections in frames:
        distances = filters.distances(detections)
        rows, columns = linear_sum_assignment(distances.clip(max=GATE))
        rows, columns = (indices[distances[rows, columns] < GATE] for indices in (rows, columns))
        readings = np.full((len(hits), 2), np.nan)
        readings[rows], misses = detections[columns], misses + 1
        hits[rows], misses[rows] = hits[rows] + 1, 0
        kept = misses < np.where(hits >= HITS_TO_CONFIRM, MISSES_TO_DIE, 1)
        born = np.pad(np.delete(detections, columns, 0), ((0, 0), (0, 2)))
        means = filters.update(readings, kept, born)
        hits, misses = np.append(hits[kept], np.ones(len(born), int)), np.append(misses[kept], np.zeros(len(born), int))
        confirmed.append(means[hits >= HITS_TO_CONFIRM, :2])
    return confirmed


def scene(objects: int, frames: int, seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The truth and the detections. Objects last about 100 frames, one in ten is missed, and as many are clutter."""
    random, states, truth, detections = np.random.default_rng(seed), np.zeros((0, 4)), [], []
    motion, noise = MOTION.transition.numpy(), MOTION.process_noise().detach().numpy()
    for _ in range(frames):
        states = states[random.random(len(states)) > 0.01] @ motion.T
        born = np.c_[
            random.uniform(0, SIZE, (objects - len(states), 2)), random.normal(size=(objects - len(states), 2))
        ]
        states = np.r_[states + random.multivariate_normal(np.zeros(4), noise, len(states)), born]
        seen = states[random.random(objects) > 0.1, :2]
        truth.append(states[:, :2])
        detections.append(
            np.r_[seen + random.normal(0, NOISE**0.5, seen.shape), random.uniform(0, SIZE, (objects // 10, 2))]
        )
    return truth, detections


def main(output: Path, objects: list[int], frames: int, seed: int) -> None:
    rows, (figure, axis) = {}, panels()
    for count in objects:
        truth, detections = scene(count, frames, seed)
        row, tracks = {}, []
        for name, kind in {"torchfilter": Ours, "filterpy": Peer}.items():
            follow(kind(), detections[:5])
            began = time.perf_counter()
            tracks.append(follow(kind(), detections))
            row[f"{name}, ms a frame"] = 1e3 * (time.perf_counter() - began) / frames
        np.testing.assert_allclose(np.concatenate(tracks[0]), np.concatenate(tracks[1]), atol=1e-6)
        nearest = [np.linalg.norm(a[:, None] - b, axis=-1).min(-1, initial=np.inf) for a, b in zip(truth, tracks[0])]
        rows[count] = row | {"share tracked": float((np.concatenate(nearest) < 2).mean())}
        if count == objects[0]:
            axis.plot(*np.concatenate(detections).T, ".", color="0.7", markersize=2, label="detections")
            axis.plot(*np.concatenate(tracks[0]).T, ".", markersize=1.5, label="tracks")
            axis.legend()
    report(output, "tracker", figure, pd.DataFrame(rows).T.rename_axis("objects"))


if __name__ == "__main__":
    launch(main, "tracker")
