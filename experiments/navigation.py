"""Inertial navigation: position, velocity, attitude and both biases, from a real IMU and a 2 Hz position fix."""

from itertools import product
from pathlib import Path

import pandas as pd
import torch
from pytorch_lightning import seed_everything

import torchfilter as tf
from torchfilter.metrics import NEES

from .common import columns, launch, panels, report

DT, ROTATIONS = 0.0105, tf.SO3()
STATES = tf.Product(tf.SE3(), tf.Euclidean(9))
FIX_STEPS, OUTAGE_STEPS, OUTAGE_PERIOD = 48, 476, 2400
KINDS = {"EKF": tf.ExtendedKalmanFilter, "UKF": tf.RiemannianUKF}
RULES = {"plain": tf.GaussianUpdate, "robust": tf.OneStepCorrentropy}


def load(data: Path, steps: int | None) -> dict[str, torch.Tensor]:
    frames = [pd.read_csv(path, nrows=steps) for path in sorted(data.glob("broad_*.csv")) or [data / "broad_*.csv"]]
    patterns = {"imu": "^gyr|^acc", "position": "^true_._m", "truth": "^true_q", "moving": "^moving"}
    return {name: torch.stack([columns(x, *x.filter(regex=each)) for x in frames]) for name, each in patterns.items()}


def degrees(rotations: torch.Tensor, recordings: dict[str, torch.Tensor]) -> torch.Tensor:
    """Each recording's RMS angle from the truth, while it moves."""
    counted = recordings["truth"].isfinite().all(-1) & (recordings["moving"][..., 0] > 0)
    angles = ROTATIONS.distance(rotations, torch.where(counted[..., None], recordings["truth"], rotations))
    return (angles.square().sum(-1) / counted.sum(-1)).sqrt().rad2deg()


def strapdown(state: torch.Tensor, imu: torch.Tensor) -> torch.Tensor:
    rotation, position, velocity, biases = state.split([4, 3, 3, 6], -1)
    rate, force = (imu - biases).split(3, -1)
    force = force + torch.linalg.cross(rate, force) * (DT / 2)
    change = (ROTATIONS.apply(rotation, force) - state.new_tensor([0, 0, 9.81])) * DT
    rotation = ROTATIONS.compose(rotation, ROTATIONS.from_rotation_vector(rate * DT))
    return torch.cat([rotation, position + (velocity + change / 2) * DT, velocity + change, biases], -1)


def navigator(kind: str, rule: str, imu_noise: list[float], fix_noise: float, pose: torch.Tensor) -> tf.Filter:
    """Noises are variances of one sample. The start is known to about 3°, a fix's error, and 0.1 m/s."""
    spreads = torch.tensor([0.05, fix_noise**0.5, 0.1, 0.005, 0.05], dtype=torch.float64).repeat_interleave(3)
    return KINDS[kind](
        strapdown,
        lambda state: state[..., 4:7],
        [0.0] * 9 + [1e-11] * 3 + [1e-8] * 3,
        fix_noise,
        control_noise=[imu_noise[0]] * 3 + [imu_noise[1]] * 3,
        manifold=STATES,
        initial=tf.Gaussian(STATES.project(torch.nn.functional.pad(pose, (0, 9))), spreads.square()),
        update=RULES[rule](),
    ).requires_grad_(False)


def as_fixes(positions: torch.Tensor) -> torch.Tensor:
    steps = torch.arange(positions.shape[-2])
    kept = (steps % FIX_STEPS == 0) & (steps % OUTAGE_PERIOD < OUTAGE_PERIOD - OUTAGE_STEPS)
    return positions.masked_fill(~kept[:, None], torch.nan)


def simulated_nees(kind: str, imu: torch.Tensor, runs: int, imu_noise: list[float], fix_noise: float) -> float:
    """Over the dimension, where the model is right."""
    layer, controls = navigator(kind, "plain", imu_noise, fix_noise, torch.eye(7, dtype=torch.float64)[0]), imu[None]
    states, positions = layer.simulate(len(imu), runs, controls)
    result = layer(as_fixes(positions), controls)
    return float(NEES(STATES)(result.mean[:, ::10], result.covariance[:, ::10], states[:, ::10]))


def main(
    data: Path,
    output: Path,
    fix_noise: float,
    outlier_share: float,
    imu_noises: list[list[float]],
    runs: int,
    steps: int | None,
    seed: int,
) -> None:
    """The IMU's noise is chosen on the first recording, for each filter alike, and the rest are reported."""
    seed_everything(seed, verbose=False)
    recordings = load(data, steps)
    imu, truth = recordings["imu"], recordings["position"]
    poses = torch.cat([recordings["truth"], truth], -1)
    wild = torch.rand(*truth.shape[:2], 1) < outlier_share
    fixes = as_fixes(truth + torch.randn_like(truth) * torch.where(wild, 30, 1) * fix_noise**0.5)
    rows, (figure, axis) = {}, panels()

    def run(kind: str, rule: str, noise: list[float], chosen: slice) -> tuple[tf.FilterResult, torch.Tensor]:
        result = navigator(kind, rule, noise, fix_noise, poses[chosen, 0])(fixes[chosen], imu[chosen])
        return result, (result.mean[..., 4:7] - truth[chosen]).norm(dim=-1)

    for kind, rule in product(KINDS, RULES):
        noise = min(imu_noises, key=lambda each: float(run(kind, rule, each, slice(1))[1].square().nanmean()))
        result, distances = run(kind, rule, noise, slice(1, None))
        pose = result.mean[:, ::10, :7], result.covariance[:, ::10, :7, :7], poses[1:, ::10]
        rows[f"{kind}, {rule}"] = {
            "position, RMS m": float(distances.square().nanmean(-1).sqrt().mean()),
            "position, median m": float(distances.nanmedian()),
            "attitude, RMS degrees": float(
                degrees(result.mean[..., :4], {k: x[1:] for k, x in recordings.items()}).mean()
            ),
            "pose NEES / 6": float(NEES(tf.SE3())(*pose)),
            "simulated NEES / 15": simulated_nees(kind, imu[0, :3000], runs, imu_noises[0], fix_noise)
            if rule == "plain"
            else float("nan"),
        }
        axis.semilogy(DT * torch.arange(distances.shape[1]), distances[0], lw=0.7, label=f"{kind}, {rule}")
    axis.set(xlabel="time, s", ylabel="position error, m")
    axis.legend()
    report(output, "navigation", figure, pd.DataFrame(rows).T.rename_axis("inertial navigation"))


if __name__ == "__main__":
    launch(main, "navigation")
