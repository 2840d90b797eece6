"""`torchfilter attitude`."""

import math
import re
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from .._checks import check_positive
from .._files import Recording, atomic_path, check_writable, default_output, read_recording, write_with_columns
from .._files.tables import open_table
from .._maths.manifolds import SO3
from .._models.attitude import AttitudeFilter
from .._models.units import GRAVITY, contradiction
from .flags import read_options, say_what_was_understood
from .paths import check_paths
from .plotting import draw

# Each unit that a flag may name, in SI units.
_SCALES = {"rad/s": 1.0, "deg/s": math.pi / 180, "m/s2": 1.0, "g": GRAVITY}
_SCALES |= {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_SENSOR_NAMES = {
    "gyroscope": "gyr|^[gw].?[xyz]|angular.?vel",
    "accelerometer": "acc|^a.?[xyz]",
    "magnetometer": "mag|^m.?[xyz]",
}
_ANGLES = ("roll", "pitch", "yaw")
# An IMU that is read more slowly than this cannot follow a hand.
_LONGEST_IMU_STEP = 0.2


def attitude(options: Namespace) -> None:
    reading = read_options(options)
    header = [name.strip() for name in open_table(options.input, reading, ()).header]
    sensors = {name: getattr(options, name) or _guess(name, header) for name in _SENSOR_NAMES}
    if options.no_magnetometer or not sensors["magnetometer"]:
        del sensors["magnetometer"]
    columns = [column for each in sensors.values() for column in each]
    recording = read_recording(options.input, columns, options.time, None, reading, guess_time=options.rate is None)
    output = options.output or default_output(options.input, recording.table, "attitude")
    picture = options.plot or output.with_name(output.name.partition(".")[0] + ".png")
    check_paths({"the input": options.input}, {"--output": output, "--plot": picture})
    check_writable(output, len(recording.times))
    say_what_was_understood(recording, "--gyroscope, --accelerometer and --magnetometer")

    seconds, values = _seconds(recording, options), torch.tensor(recording.values)
    values[:, :3] *= _SCALES[options.gyroscope_unit]
    values[:, 3:6] *= _SCALES[options.accelerometer_unit]
    step = recording.usual_step() * seconds
    if not 0 < step <= _LONGEST_IMU_STEP:
        raise ValueError(f"the usual step is {step:.6g} s, which no IMU has; name the --time-unit, or the --rate")
    if problem := contradiction(values[recording.tracks[0], :3], values[recording.tracks[0], 3:6], step):
        raise ValueError(f"in the units given, {problem}; see --gyroscope-unit, --accelerometer-unit and --time-unit")
    added = _estimates(recording, values, recording.times * seconds, step, options.causal)
    if taken := set(header) & set(added):
        raise ValueError(f"{options.input} already has a column {taken.pop()!r}; rename it")
    with ExitStack() as files:
        write_with_columns(files.enter_context(atomic_path(output)), recording, added)
        _plot(files.enter_context(atomic_path(picture)), recording, added)
    print(f"wrote {output}, {picture}")


def _guess(sensor: str, header: list[str]) -> list[str]:
    names = [name for name in header if re.search(_SENSOR_NAMES[sensor], name, re.IGNORECASE)]
    spaced = [re.sub(r"(?<=[a-z])(?=[XYZ])", " ", name).lower() for name in names]
    axes = [re.findall(r"(?<![a-z])[xyz](?![a-z])|[xyz]$", name)[:1] for name in spaced]
    if sorted(axes) == [["x"], ["y"], ["z"]]:
        return [name for _, name in sorted(zip(axes, names))]
    if names or sensor != "magnetometer":
        known = ", ".join(map(repr, header[:40]))
        raise ValueError(f"name the x, y and z columns with --{sensor}; the file has {known}")
    return []


def _seconds(recording: Recording, options: Namespace) -> float:
    """In one unit of the recording's time."""
    if recording.time is not None:
        return 1.0 if recording.in_seconds else _SCALES[options.time_unit]
    if options.rate is None:
        raise ValueError("no column looks like a time; name the --time, or the --rate")
    return 1 / check_positive("--rate", options.rate)


@torch.no_grad()
def _estimates(
    recording: Recording, values: torch.Tensor, times: np.ndarray, step: float, causal: bool
) -> dict[str, np.ndarray]:
    """A row that lacks an inertial reading gets no estimate."""
    layer, rotations = AttitudeFilter(step), SO3()
    quaternions, spreads = values.new_full((len(values), 4), math.nan), values.new_full((len(values), 2), math.nan)
    for track in recording.tracks:
        rows = track[np.isfinite(recording.values[track, :6]).all(-1)]
        if len(rows):
            steps = torch.tensor(np.diff(times[rows], prepend=times[rows[0]] - step))
            result = (layer if causal else layer.smooth)(*values[rows].split(3, -1), time_steps=steps)
            assert result.covariance is not None
            quaternions[rows], matrices = result.mean[:, :4], rotations.to_matrix(result.mean[:, :4])
            body = rotations.tangent_covariance(result.mean[:, :4], result.covariance[:, :4, :4])
            variances = (matrices @ body @ matrices.mT).diagonal(0, -2, -1).clamp(min=0)
            spreads[rows] = torch.stack([variances[:, :2].mean(-1), variances[:, 2]], -1).sqrt()
    matrices = rotations.to_matrix(quaternions)
    angles = [
        matrices[:, 2, 1].atan2(matrices[:, 2, 2]),
        -matrices[:, 2, 0].clamp(-1, 1).asin(),
        matrices[:, 1, 0].atan2(matrices[:, 0, 0]),
    ]
    added = dict(zip(("attitude_qw", "attitude_qx", "attitude_qy", "attitude_qz"), quaternions.T))
    added |= {f"{name}_deg": x.rad2deg() for name, x in zip((*_ANGLES, "tilt_std", "yaw_std"), (*angles, *spreads.T))}
    return {name: column.numpy() for name, column in added.items()}


def _plot(path: Path, recording: Recording, added: dict[str, np.ndarray]) -> None:
    figure, blank = Figure(figsize=(11, 7), layout="constrained"), np.full(len(recording.times), np.nan)
    axes = figure.subplots(3, sharex=True)
    for axis, name in zip(axes, _ANGLES):
        spread = added["yaw_std_deg" if name == "yaw" else "tilt_std_deg"]
        draw(axis, recording.times, recording.tracks, added[f"{name}_deg"], spread, blank, blank)
        axis.set_ylabel(f"{name}, degrees")
    axes[-1].set_xlabel(recording.time or "row", parse_math=False)
    figure.savefig(path, dpi=110)
