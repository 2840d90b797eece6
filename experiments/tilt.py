"""The direction of gravity from real IMU recordings, leaving one out, beside VQF and Madgwick's filter."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import seed_everything

from torchfilter import Sphere, TiltFilter
from torchfilter.training import FilterModule, SequenceDataModule

from .common import columns, fit, launch, panels, report

DT = 0.0105


def starting_from(densities: list[float]) -> TiltFilter:
    model = TiltFilter(DT)
    model.filter.process_noise.base.copy_(torch.tensor(densities[:3]) * DT)
    model.filter.observation_noise.base.fill_(densities[3] / DT)
    return model


@torch.no_grad()
def densities_of(model: TiltFilter) -> dict[str, float]:
    gained, spread = model.filter.process_noise().diagonal()[::3] / DT, model.filter.observation_noise()[0, 0] * DT
    return dict(zip(("up", "velocity", "bias", "velocity about zero"), [*gained.tolist(), float(spread)]))


def load(path: Path) -> dict[str, torch.Tensor]:
    frame = pd.read_csv(path)
    truth = columns(frame, "true_up_x", "true_up_y", "true_up_z")
    return {
        "observations": columns(frame, *(f"gyr_{a}_rad_s" for a in "xyz")),
        "accelerometer": columns(frame, *(f"acc_{a}_m_s2" for a in "xyz")),
        "truth": torch.where(columns(frame, "moving") > 0, Sphere(3).project(truth), torch.nan),
    }


def up_from(quaternions: np.ndarray) -> torch.Tensor:
    w, x, y, z = torch.tensor(quaternions).unbind(-1)
    return torch.stack([2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)], -1)


def peers(gyroscope: np.ndarray, accelerometer: np.ndarray) -> dict[str, torch.Tensor]:
    from ahrs.filters import Madgwick
    from vqf import VQF

    return {
        "VQF": up_from(VQF(DT).updateBatch(gyroscope, accelerometer)["quat6D"]),
        "Madgwick": up_from(Madgwick(gyr=gyroscope, acc=accelerometer, frequency=1 / DT).Q),
    }


def main(data: Path, output: Path, start: list[float], epochs: int, learning_rate: float, seed: int) -> None:
    """`start` holds the four noises from which training begins, in the order of the second table."""
    seed_everything(seed, verbose=False)
    recordings = {path.stem[9:-2].replace("_", " "): load(path) for path in sorted(data.glob("broad_*.csv"))}
    if len(recordings) < 2:
        raise FileNotFoundError(2, "", str(data / "broad_*.csv"))

    def trained(held_out: str | None) -> TiltFilter:
        train = [recording for name, recording in recordings.items() if name != held_out]
        module = FilterModule(starting_from(start), "squared_error", learning_rate)
        return fit(module, SequenceDataModule(train), epochs).filter

    table = pd.DataFrame(dtype=float).rename_axis("RMS angle, degrees")
    noises = {}
    figure, axes = panels(2, 2)
    for axis, (name, recording) in zip(axes.flat, recordings.items()):
        sensors, model = (recording["observations"], recording["accelerometer"]), trained(name)
        noises[f"without {name}"] = densities_of(model)
        ours = {"TiltFilter, trained on the others": model, "TiltFilter defaults, trained on all four": TiltFilter(DT)}
        estimates = {label: each(*sensors).mean[:, :3].detach() for label, each in ours.items()}
        estimates |= peers(*(sensor.contiguous().numpy() for sensor in sensors))
        for label, up in estimates.items():
            squares = Sphere(3).distance(up, recording["truth"]).rad2deg().square()
            table.loc[label, name] = float(squares.nanmean().sqrt())
            axis.plot(np.arange(len(up) // 100) * 100 * DT, squares.unfold(0, 100, 100).mean(-1).sqrt(), label=label)
        axis.set(title=name, xlabel="time, s", ylabel="RMS angle, degrees", yscale="log")
    noises["all four"] = densities_of(trained(None))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    learned = pd.DataFrame(noises).T.rename_axis("noise densities, trained on")
    report(output, "tilt", figure, table.assign(mean=table.mean(axis=1)), learned)


if __name__ == "__main__":
    launch(main, "tilt")
