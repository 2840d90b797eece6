"""`AttitudeFilter` beside VQF on real recordings, leaving one out."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from vqf import VQF, offlineVQF

from torchfilter import SO3, AttitudeFilter

from .common import columns, launch, panels, report

DT = 0.0105
ROTATIONS = SO3()
SENSORS = {"gyroscope": "gyr_{}_rad_s", "accelerometer": "acc_{}_m_s2", "magnetometer": "mag_{}_ut"}
Recordings = dict[str, torch.Tensor]


def load(data: Path, steps: int | None = None) -> tuple[list[str], Recordings]:
    paths = sorted(data.glob("broad_*.csv")) or [data / "broad_*.csv"]
    frames = [pd.read_csv(path, nrows=steps) for path in paths]
    names = {name: [form.format(axis) for axis in "xyz"] for name, form in {**SENSORS, "position": "true_{}_m"}.items()}
    names |= {"truth": [f"true_q{axis}" for axis in "wxyz"], "moving": ["moving"]}
    tensors = {name: torch.stack([columns(frame, *each) for frame in frames]) for name, each in names.items()}
    return [path.stem[9:].replace("_", " ") for path in paths], tensors


def errors(rotations: torch.Tensor, recordings: Recordings) -> tuple[torch.Tensor, torch.Tensor]:
    """Rotation vectors from the estimates to the truth, and the rows that count."""
    counted = recordings["truth"].isfinite().all(-1) & (recordings["moving"][..., 0] > 0)
    truth = ROTATIONS.project(torch.where(counted[..., None], recordings["truth"], rotations.detach()))
    return ROTATIONS.to_rotation_vector(ROTATIONS.compose(ROTATIONS.inverse(rotations), truth)), counted


def degrees(rotations: torch.Tensor, recordings: Recordings) -> torch.Tensor:
    """Each recording's RMS angle."""
    vectors, counted = errors(rotations, recordings)
    return (vectors.square().sum((-2, -1)) / counted.sum(-1)).sqrt().rad2deg()


def spread_of(result) -> torch.Tensor:
    return ROTATIONS.tangent_covariance(result.mean[..., :4], result.covariance[..., :4, :4])


def train(recordings: Recordings, start: list[float], epochs: int, learning_rate: float) -> AttitudeFilter:
    """The error fixes only the ratios of the noises, so a little of the likelihood calibrates the covariance."""
    layer = AttitudeFilter(DT)
    layer.base.copy_(torch.tensor(start))
    optimiser = torch.optim.Adam(layer.parameters(), learning_rate, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    scored = {name: tensor[:, ::10] for name, tensor in recordings.items()}
    for _ in range(epochs):
        result = layer(*(recordings[name] for name in SENSORS))
        result = result._replace(mean=result.mean[:, ::10], covariance=result.covariance[:, ::10])
        (vectors, counted), spread = errors(result.mean[..., :4], scored), spread_of(result)
        distances = (vectors * torch.linalg.solve(spread, vectors)).sum(-1)
        surprise = (3.5 * (distances / 4).log1p() + 0.5 * spread.logdet())[counted].mean()
        # The last term keeps a setting where it began unless the recordings insist.
        loss = degrees(result.mean[..., :4], scored).mean() + 0.1 * surprise + 0.003 * layer.log_factor.square().sum()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return layer.requires_grad_(False)


def by_vqf(recordings: Recordings, offline: bool) -> torch.Tensor:
    arrays = zip(*(recordings[name].numpy() for name in SENSORS))
    runs = [offlineVQF(*each, DT) if offline else VQF(DT).updateBatch(*each) for each in arrays]
    return torch.tensor(np.stack([run["quat9D"] for run in runs]))


@torch.no_grad()
def speed(recordings: Recordings) -> pd.DataFrame:
    many = {name: recordings[name][torch.arange(64) % len(recordings[name])] for name in SENSORS}
    layer, narrow = AttitudeFilter(DT), [tensor.float() for tensor in many.values()]
    works = {
        "VQF, in turn": lambda: by_vqf(many, offline=False),
        "ours, float32": lambda: layer(*narrow),
        "ours, float32, covariance=False": lambda: layer(*narrow, covariance=False),
        "ours, float64": lambda: layer(*many.values()),
    }
    seconds: dict[str, float] = {}
    for name, work in [*works.items()] * 4:
        began = time.perf_counter()
        work()
        seconds[name] = min(seconds.get(name, np.inf), time.perf_counter() - began)
    return pd.Series(seconds).to_frame("seconds").rename_axis("64 recordings")


def main(data: Path, output: Path, start: list[float], epochs: int, learning_rate: float, steps: int | None) -> None:
    """`start` holds the settings from which training begins, in the order of the second table."""
    names, recordings = load(data, steps)
    table = pd.DataFrame({"VQF": degrees(by_vqf(recordings, False), recordings)}, names).rename_axis(
        "RMS error, degrees"
    )
    table["offlineVQF"] = degrees(by_vqf(recordings, True), recordings)
    figure, axes = panels(2, 3)
    for index, (name, axis) in enumerate(zip(names, axes.flat)):
        others, own = (
            {key: x[(torch.arange(len(names)) == index) == side] for key, x in recordings.items()}
            for side in (False, True)
        )
        layer, readings = train(others, start, epochs, learning_rate), [own[key] for key in SENSORS]
        result = layer(*readings)
        table.loc[name, "held out"] = float(degrees(result.mean[..., :4], own))
        table.loc[name, "smoothed, held out"] = float(degrees(layer.smooth(*readings).mean[..., :4], own))
        table.loc[name, "shipped"] = float(degrees(AttitudeFilter(DT)(*readings).mean[..., :4].detach(), own))
        vectors, counted = errors(result.mean[..., :4], own)
        table.loc[name, "NEES / 3"] = float(
            (vectors * torch.linalg.solve(spread_of(result), vectors)).sum(-1)[counted].mean() / 3
        )
        for label, rotations in {"VQF": by_vqf(own, False), "ours, held out": result.mean[..., :4]}.items():
            angles = errors(rotations, own)[0][0].norm(dim=-1).rad2deg().masked_fill(~counted[0], np.nan)
            axis.plot(DT * np.arange(len(angles)), angles, lw=0.6, label=label)
        axis.set(title=name, xlabel="time, s", ylabel="error, degrees")
    axes[0, 0].legend()
    table.loc["mean"] = table.mean()
    learned = pd.Series(train(recordings, start, epochs, learning_rate).settings).map("{:.2g}".format)
    report(
        output, "attitude", figure, table, learned.to_frame("trained on all").rename_axis("setting"), speed(recordings)
    )


if __name__ == "__main__":
    launch(main, "attitude")
