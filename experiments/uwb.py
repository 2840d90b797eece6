"""Position from four ultra-wideband ranges, leaving one recording out."""

from itertools import product
from pathlib import Path

import pandas as pd
import torch
from pytorch_lightning import seed_everything

from torchfilter import ConstantVelocity, ExtendedKalmanFilter, Gaussian, UpdateRule
from torchfilter.training import SequenceDataModule

from .common import columns, launch, panels, report
from .rules import line_up
from .tuning import tune

RECORDINGS = ("los_a1", "los_b3", "nlos_a1", "nlos_b3")
TAG_HEIGHT = 1.0


def ranges(state: torch.Tensor, anchors: torch.Tensor) -> torch.Tensor:
    tag = torch.cat([state[..., :2], torch.full_like(state[..., :1], TAG_HEIGHT)], -1)
    return (tag[..., None, :] - anchors).norm(dim=-1)


def locator(rule: UpdateRule, intensity: float, noise: float) -> ExtendedKalmanFilter:
    motion = ConstantVelocity(2, 0.1, intensity)
    start = Gaussian(torch.zeros(4, dtype=torch.float64), [0.01, 0.01, 1.0, 1.0])
    return ExtendedKalmanFilter(
        lambda state: state @ motion.transition.T, ranges, motion.process_noise, noise, initial=start, update=rule
    )


def load(data: Path, name: str) -> dict[str, torch.Tensor]:
    frame, anchors = pd.read_csv(data / f"{name}.csv"), pd.read_csv(data / "anchors.csv")
    truth = columns(frame, "true_x_m", "true_y_m")
    return {
        "observations": columns(frame, *(f"range_{anchor}_m" for anchor in range(1, 5))),
        "context": columns(anchors[anchors.recording == name], "x_m", "y_m", "z_m").expand(len(frame), 4, 3),
        "truth": truth,
        "start": torch.nn.functional.pad(truth, (0, 2)),
    }


def track(layer: ExtendedKalmanFilter, recording: dict[str, torch.Tensor]) -> torch.Tensor:
    initial = Gaussian(recording["start"][0], layer.initial_covariance)
    return layer(recording["observations"], context=recording["context"], initial=initial).mean[:, :2].detach()


def horizontal_rmse(layer: ExtendedKalmanFilter, *recordings: dict[str, torch.Tensor]) -> float:
    errors = [(track(layer, each) - each["truth"]).square().sum(-1).mean().sqrt() for each in recordings]
    return float(sum(errors) / len(errors))


def main(
    data: Path,
    output: Path,
    widths: list[float],
    intensities: list[float],
    noises: list[float],
    window: int,
    epochs: int,
    seed: int,
) -> None:
    seed_everything(seed, verbose=False)
    recordings = {name: load(data, name) for name in RECORDINGS}
    table = pd.DataFrame(dtype=float).rename_axis("horizontal RMSE, m")
    figure, axes = panels(2, 2)
    for axis, (held_out, test) in zip(axes.flat, recordings.items()):
        train = [recording for name, recording in recordings.items() if name != held_out]
        for name, rules in line_up(widths, unit=0.3).items():
            grid = (locator(rule(), *rest) for rule, *rest in product(rules, intensities, noises))
            windows = SequenceDataModule(train, window=window, seed=seed)
            layer = tune(grid, windows, lambda layer, train=train: horizontal_rmse(layer, *train), epochs)
            table.loc[name, held_out] = horizontal_rmse(layer, test)
            axis.plot((track(layer, test) - test["truth"]).norm(dim=-1).unfold(0, 20, 20).amax(-1), lw=1, label=name)
        axis.set(title=held_out, xlabel="time, in 2 s blocks", ylabel="largest error, m", yscale="log")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    report(output, "uwb", figure, table.assign(mean=table.mean(axis=1)), digits=4)


if __name__ == "__main__":
    launch(main, "uwb")
