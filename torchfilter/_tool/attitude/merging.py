"""Every sensor's readings at the gyroscope's rows."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._files import Recording

# An accelerometer is interpolated over this many of its usual steps.
_LONGEST_GAP = 3.5


class Stream(NamedTuple):
    """One sensor's `[rows, 3]` in its own file, with the rows' times in seconds."""

    recording: Recording
    times: np.ndarray
    values: np.ndarray


class Samples(NamedTuple):
    """One track's rows that have both inertial readings. `fields` is NaN between the magnetometer's."""

    rows: np.ndarray
    times: np.ndarray
    rates: np.ndarray
    forces: np.ndarray
    fields: np.ndarray


def merge(streams: Mapping[str, Stream]) -> list[Samples]:
    gyroscope, accelerometer = streams["gyroscope"], streams["accelerometer"]
    if len({len(stream.recording.tracks) for stream in streams.values()}) > 1:
        counts = ", ".join(f"{len(x.recording.tracks)} in {x.recording.table.source}" for x in streams.values())
        raise ValueError(f"the files have different numbers of tracks ({counts}); give one run of one device")
    # A gyroscope may well read all zeros, but is not running if the accelerometer does too.
    rates, tracks = gyroscope.values.copy(), []
    if accelerometer.recording is gyroscope.recording:
        rates[~np.c_[rates, accelerometer.values].any(-1)] = np.nan
    for number, track in enumerate(gyroscope.recording.tracks):
        rows = track[np.isfinite(rates[track]).all(-1)]
        times = _spread(gyroscope.times[track])[np.isin(track, rows)]
        forces = _interpolated(times, *_readings(accelerometer, number))
        kept = np.isfinite(forces).all(-1)
        rows, times, forces, fields = rows[kept], times[kept], forces[kept], np.nan * forces[kept]
        if len(rows) > 1:
            if "magnetometer" in streams:
                fields = _placed(times, *_readings(streams["magnetometer"], number))
            tracks.append(Samples(rows, times, rates[rows], forces, fields))
    return tracks


def _spread(times: np.ndarray) -> np.ndarray:
    """Rows that share a stamp came in one packet, or faster than the clock ticks."""
    stamps, firsts = np.unique(times, return_index=True)
    if len(stamps) in (1, len(times)):
        return times
    counts, steps = np.diff(firsts, append=len(times)), np.diff(stamps)
    spans = np.minimum(np.append(steps, np.inf), counts * 2 * np.median(steps / counts[:-1]))
    spans[-1] /= 2
    return times + (np.arange(len(times)) - firsts.repeat(counts)) * (spans / counts).repeat(counts)


def _readings(stream: Stream, number: int) -> tuple[np.ndarray, np.ndarray]:
    track = stream.recording.tracks[number]
    values = stream.values[track]
    is_read = np.isfinite(values).all(-1) & values.any(-1)
    return _spread(stream.times[track])[is_read], values[is_read]


def _interpolated(at: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(times) < 2 or len(at) < 2:
        return np.full((len(at), 3), np.nan)
    # Stamps may come in bursts, so the usual step is a long one.
    step = np.quantile(np.diff(times), 0.9)
    # A faster sensor is averaged, or its vibration would be aliased.
    if (width := 2 * round(np.median(np.diff(at)) / (2 * step + 1e-12)) + 1) > 1:
        padded = np.pad(values, ((width // 2, width // 2), (0, 0)), "edge")
        values = np.lib.stride_tricks.sliding_window_view(padded, width, 0).mean(-1)
    after = times.searchsorted(at).clip(1, len(times) - 1)
    is_inside = (times[0] <= at) & (at <= times[-1]) & (times[after] - times[after - 1] <= _LONGEST_GAP * step)
    is_near = np.abs(times[_nearest(times, at)] - at) <= step
    return np.where((is_inside | is_near)[:, None], filled(at, times, values), np.nan)


def filled(at: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.stack([np.interp(at, times, column) for column in values.T], -1)


def _nearest(times: np.ndarray, at: np.ndarray) -> np.ndarray:
    return ((times[1:] + times[:-1]) / 2).searchsorted(at)


def _placed(at: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each reading once, in its nearest row."""
    # A logger repeats a slower sensor's last reading. Coarse readings repeat by chance, but less often.
    is_new = np.diff(values, axis=0, prepend=np.nan).any(-1)
    if is_new.sum() < 0.7 * len(values):
        times, values = times[is_new], values[is_new]
    rows, placed = _nearest(at, times), np.full((len(at), 3), np.nan)
    is_near = np.abs(at[rows] - times) <= np.median(np.diff(at))
    placed[rows[is_near]] = filled(at[rows[is_near]], times, values) if is_near.any() else np.nan
    return placed
