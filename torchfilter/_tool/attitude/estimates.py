"""The columns that are added, and their picture."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from ..._maths.manifolds import SO3
from ..._models.attitude import AttitudeFilter
from ..plotting import draw
from .merging import Samples

_ANGLES = ("roll", "pitch", "yaw")


@torch.no_grad()
def estimates(tracks: Sequence[Samples], count: int, step: float, causal: bool) -> dict[str, np.ndarray]:
    """For `count` rows, with NaN in those that no track has."""
    layer, rotations = AttitudeFilter(step), SO3()
    quaternions, spreads = (torch.full((count, width), math.nan, dtype=torch.float64) for width in (4, 2))
    for rows, times, *sensors in tracks:
        steps = torch.tensor(np.diff(times, prepend=times[0] - step))
        readings = [torch.tensor(values) for values in sensors if np.isfinite(values).any()]
        result = (layer if causal else layer.smooth)(*readings, time_steps=steps)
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


def plot(path: Path, tracks: Sequence[Samples], added: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    times, blank = np.full((2, len(added["yaw_deg"])), np.nan)
    for track in tracks:
        times[track.rows] = track.times
    times -= np.nanmin(times)
    axes = figure.subplots(3, sharex=True)
    for axis, name in zip(axes, _ANGLES):
        spread = added["yaw_std_deg" if name == "yaw" else "tilt_std_deg"]
        draw(axis, times, [track.rows for track in tracks], added[f"{name}_deg"], spread, blank, blank)
        axis.set_ylabel(f"{name}, degrees")
    axes[-1].set_xlabel("seconds")
    figure.savefig(path, dpi=110)
