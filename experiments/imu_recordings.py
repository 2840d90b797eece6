"""IMU recordings with their true orientation: real ones, spoiled copies of them, and simulated ones."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

GRAVITY, FIELD = np.array([0, 0, 9.81]), np.array([0, 20.0, -40.0])
DT = 0.01


class Recording(NamedTuple):
    name: str
    laboratory: str
    dt: float
    gyroscope: np.ndarray
    accelerometer: np.ndarray
    # All NaN where there is none.
    magnetometer: np.ndarray
    truth: np.ndarray
    scored: np.ndarray

    @property
    def sensors(self) -> tuple[np.ndarray, ...]:
        return self[3:6] if np.isfinite(self.magnetometer).any() else self[3:5]

    def rows(self, rows: slice) -> "Recording":
        return Recording(*self[:3], *(np.ascontiguousarray(series[rows]) for series in self[3:]))

    def near_its_score(self, steps: int) -> "Recording":
        """So many rows, from a little before the first that is scored."""
        first = max(0, self.scored.argmax() - min(4000, steps // 2))
        return self.rows(slice(first, first + steps))


def load(data: Path) -> list[Recording]:
    """From the folders `laboratories` and `attitude`. A file's name begins with its laboratory's."""
    recordings = []
    for pattern in ("laboratories/*.csv.gz", "attitude/*.csv"):
        for path in sorted(data.glob(pattern)) or [data / pattern]:
            frame, name = pd.read_csv(path), path.name.partition(".")[0]
            rates, forces, fields, truth = (
                frame.filter(regex=f"^{x}").to_numpy() for x in ("gyr", "acc", "mag", "true_q")
            )
            scored = (frame.get("scored", frame.get("moving")).to_numpy() > 0) & np.isfinite(truth).all(1)
            series = (
                rates,
                forces,
                fields if fields.size else np.nan * rates,
                np.where(scored[:, None], truth, 0.5),
                scored,
            )
            whole = Recording(name, name.partition("_")[0], float(frame.time_s.diff().mean()), *series)
            recordings.append(_facing_north(whole).rows(slice(None)))
    return recordings


def _facing_north(recording: Recording) -> Recording:
    """With the truth turned about the vertical until the usual field points north, which changes no score."""
    if len(recording.sensors) < 3:
        return recording
    truth = Rotation.from_quat(recording.truth, scalar_first=True)
    east, north, _ = np.nanmedian(truth.apply(recording.magnetometer.copy())[recording.scored], 0)
    turned = Rotation.from_rotvec([0, 0, np.arctan2(east, north)]) * truth
    return recording._replace(truth=turned.as_quat(scalar_first=True))


def shortened(recording: Recording, steps: int) -> Recording:
    """For training, at about 100 Hz."""
    if (count := round(DT / recording.dt)) > 1:
        end = len(recording.truth) // count * count
        sensors = (series[:end].reshape(-1, count, 3).mean(1) for series in recording[3:6])
        recording = Recording(
            *recording[:2], count * recording.dt, *sensors, *(x[count - 1 : end : count] for x in recording[6:])
        )
    return recording.near_its_score(steps)


def window(recording: Recording, steps: int, random: np.random.Generator) -> Recording:
    """A piece that starts in the middle of the motion. Its first sixth is not scored."""
    scored = np.flatnonzero(recording.scored)
    first = max(0, random.choice(scored[: max(1, np.searchsorted(scored, scored[-1] - steps))]) - steps // 6)
    piece = recording.rows(slice(first, first + steps))
    return piece._replace(scored=piece.scored & (np.arange(len(piece.scored)) >= steps // 6))


def _direction(random: np.random.Generator) -> np.ndarray:
    vector = random.normal(size=3)
    return vector / np.linalg.norm(vector)


def spoiled(recording: Recording, fault: str, random: np.random.Generator) -> Recording:
    """As from a worse sensor; but for `"late"`, which only begins in the middle of the motion."""
    rates, forces, steps = recording.gyroscope.copy(), recording.accelerometer.copy(), len(recording.truth)
    if fault == "bias":
        rates = rates + 0.004 * rates @ random.normal(size=(3, 3)) + random.uniform(0.015, 0.09) * _direction(random)
        forces += 0.05 * random.normal(size=3)
    elif fault == "clipping":
        limit = max(2.2, np.quantile(np.abs(rates).max(1), 0.985))
        rates, forces = rates.clip(-limit, limit), forces.clip(-19.6, 19.6)
    elif fault == "slip":
        first = random.integers(steps // 4, steps // 2)
        rates[first : first + 30] += random.uniform(0.5, 2.5) * _direction(random)
    first = random.integers(steps // 8, steps // 3) if fault == "late" else 0
    return recording._replace(name=f"{recording.name}, {fault}", gyroscope=rates, accelerometer=forces).rows(
        slice(first, None)
    )


def _sensed(
    name: str, turns: Rotation, acceleration: np.ndarray, shaking: float, random: np.random.Generator
) -> Recording:
    rates = np.vstack([np.zeros(3), (turns[:-1].inv() * turns[1:]).as_rotvec() / DT])
    forces, fields = turns.inv().apply(acceleration + GRAVITY), turns.inv().apply(FIELD)
    sensors = (
        clean + spread * random.normal(size=clean.shape)
        for clean, spread in ((rates, 0.002 + 0.02 * shaking), (forces, 0.03 + shaking), (fields, 0.5))
    )
    return Recording(name, "simulated", DT, *sensors, turns.as_quat(scalar_first=True), np.ones(len(rates), bool))


def flight(steps: int, random: np.random.Generator) -> Recording:
    """A multirotor that leans and shakes, with a poor sensor at any angle and no magnetometer."""
    time = DT * np.arange(steps)
    flying, speed = np.clip((time - random.uniform(-4, 8)) / 4, 0, 1)[:, None], np.exp(random.uniform(-0.7, 1.3))

    def wave(slowest: float, fastest: float) -> np.ndarray:
        rates = np.exp(random.uniform(np.log(slowest), np.log(fastest), (8, 3)))
        waves = np.sin(rates * time[:, None, None] + random.uniform(0, 7, (8, 3))) / (1 + rates)
        return flying**2 * (3 - 2 * flying) * waves.sum(1) / 1.5

    velocity = speed * wave(0.15, 2.5) * [1, 1, 0.3]
    acceleration = np.gradient(velocity, DT, axis=0)
    thrust = acceleration + GRAVITY + 0.3 * velocity
    axis = np.cross([0, 0, 1], thrust)
    across = np.linalg.norm(axis, axis=1, keepdims=True) + 1e-12
    turns = Rotation.from_rotvec(axis / across * np.arctan2(across, thrust[:, 2:]))
    turns = turns * Rotation.from_rotvec(wave(0.03, 0.6) * [0, 0, 1.5]) * Rotation.from_rotvec(2 * _direction(random))
    clean = _sensed(f"flight at {speed:.1f} m/s", turns, acceleration, random.uniform(0.2, 1.5), random)
    rates = clean.gyroscope * (1 + 0.003 * random.normal(size=3)) + 0.09 * random.uniform() ** 2 * _direction(random)
    forces = clean.accelerometer + 0.05 * random.normal(size=3)
    return clean._replace(gyroscope=rates, accelerometer=forces, magnetometer=np.nan * rates)


def stillness(steps: int, is_turning: bool, random: np.random.Generator) -> Recording:
    """A steady reading of a few degrees a second, which is a turn or else a bias; and later a gentle tumble."""
    time, axis = DT * np.arange(steps)[:, None], [0, 0, 1] if random.uniform() < 0.6 else _direction(random)
    rate, start = random.uniform(0.02, 0.08) * np.array(axis), Rotation.from_rotvec(2 * _direction(random))
    tumble = np.sin(np.clip(time - time[-1] / 2, 0, None) * random.uniform(0.1, 0.6, 3)) ** 2
    turns = Rotation.from_rotvec(time * rate * is_turning) * start * Rotation.from_rotvec(tumble)
    clean = _sensed("slow turn" if is_turning else "large bias", turns, np.zeros((steps, 3)), 0, random)
    return clean._replace(gyroscope=clean.gyroscope + start.inv().apply(rate) * (not is_turning))


def tumble(steps: int, random: np.random.Generator) -> Recording:
    """An ordinary sensor in a clean field, which rests for a few seconds and is then turned about."""
    time = np.clip(DT * np.arange(steps)[:, None] - random.uniform(2, 6), 0, None)
    swings = Rotation.from_rotvec(np.sin(time * random.uniform(0.2, 1.6, 3)))
    clean = _sensed("tumble", Rotation.from_rotvec(2 * _direction(random)) * swings, np.zeros((steps, 3)), 0.02, random)
    rates = clean.gyroscope * (1 + 0.003 * random.normal(size=3)) + 0.01 * random.normal(size=3)
    return clean._replace(gyroscope=rates, accelerometer=clean.accelerometer + 0.03 * random.normal(size=3))
