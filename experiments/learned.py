"""A robust EKF with a learned transition on real UWB ranges, beside a GRU of its size and beside the torch loop."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import LightningModule, seed_everything
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchfilter import ExtendedKalmanFilter, FixedPointCorrentropy, Gaussian

from .common import fit, launch, panels, report

SPLITS = {"train": ("los_a1", "nlos_b3"), "validation": ("los_b3",), "test": ("nlos_a1",)}
WINDOW, SETTLING, WIDTH = 100, 10, 32


class Motion(nn.Module):
    """A range, its rate, and two entries that mean whatever the network makes of them."""

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(
            nn.Linear(3, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh(), nn.Linear(WIDTH, 4)
        )
        nn.init.zeros_(self.network[-1].weight)
        nn.init.zeros_(self.network[-1].bias)

    def forward(self, state: torch.Tensor) -> torch.Tensor:
        distance, rate, rest = state.split([1, 1, 2], -1)
        return torch.cat([distance + 0.1 * rate, rate, 0.9 * rest], -1) + 0.1 * self.network(state[..., 1:])


class Filtering(nn.Module):
    def __init__(self, backend: str) -> None:
        super().__init__()
        options = {
            "update": FixedPointCorrentropy(max_iterations=3),
            "initial": Gaussian(torch.zeros(4), 1.0),
            "backend": backend,
        }
        self.filter = ExtendedKalmanFilter(Motion(), lambda x: x[..., :1], [1e-3, 0.03, 0.1, 0.1], 0.01, **options)
        self.head = nn.Linear(3, 1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, readings: torch.Tensor, medians: torch.Tensor) -> torch.Tensor:
        states = self.filter(readings, covariance=False).mean
        return states[..., :1] + self.head(states[..., 1:])


class Recurrent(nn.Module):
    """It corrects a running median, because it learns far less well from the raw ranges."""

    def __init__(self) -> None:
        super().__init__()
        self.gru, self.head = nn.GRU(3, 19, batch_first=True), nn.Linear(19, 1)

    def forward(self, readings: torch.Tensor, medians: torch.Tensor) -> torch.Tensor:
        changes = medians.diff(dim=1, prepend=medians[:, :1])
        features = torch.cat(
            [(readings - medians).nan_to_num().clamp(-2, 2), 5 * changes.clamp(-1, 1), readings.isnan()], -1
        )
        return medians + self.head(self.gru(features)[0])


class Regression(LightningModule):
    def __init__(self, model: nn.Module, learning_rate: float) -> None:
        super().__init__()
        self.model, self.learning_rate = model, learning_rate

    def errors(self, readings: torch.Tensor, medians: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
        return (self.model(readings, medians) - truth)[:, SETTLING:][readings[:, SETTLING:].isfinite()]

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        errors = self.errors(*batch)
        return nn.functional.smooth_l1_loss(errors, torch.zeros_like(errors), beta=0.3)

    def configure_optimizers(self):
        optimiser = torch.optim.Adam(self.parameters(), self.learning_rate)
        return [optimiser], [torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.trainer.max_epochs)]

    @torch.no_grad()
    def rmse(self, windows: TensorDataset) -> float:
        return float(self.errors(*windows.tensors).square().mean().sqrt())


def windows(data: Path, names: tuple[str, ...]) -> TensorDataset:
    """Readings, their causal median of five, and the truth, each measured from the window's first median."""
    parts = []
    for frame in (pd.read_csv(data / f"{name}.csv") for name in names):
        for anchor in range(1, 5):
            readings, truth = frame[f"range_{anchor}_m"], frame[f"true_range_{anchor}_m"]
            columns = np.stack([readings, readings.rolling(5, 1).median().ffill().bfill(), truth], -1)
            parts.append(torch.tensor(columns, dtype=torch.float32).unfold(0, WINDOW, WINDOW // 2).mT)
    joined = torch.cat(parts)
    return TensorDataset(*(joined - joined[:, :1, 1:2]).split(1, -1))


def main(data: Path, output: Path, learning_rates: list[float], epochs: int, seed: int) -> None:
    """Each model takes the learning rate that does best on a third recording. The torch loop repeats the filter's."""
    train, validation, test = (windows(data, names) for names in SPLITS.values())

    def trained(build, rate: float) -> tuple[Regression, float]:
        seed_everything(seed, verbose=False)
        module, began = Regression(build(), rate), time.perf_counter()
        return fit(
            module, DataLoader(train, 64, shuffle=True), epochs, gradient_clip_val=1.0
        ), time.perf_counter() - began

    runs = {
        name: min((trained(build, rate) for rate in learning_rates), key=lambda run: run[0].rmse(validation))
        for name, build in {"GRU": Recurrent, "learned filter": lambda: Filtering("fused")}.items()
    }
    runs['the same, backend="torch"'] = trained(lambda: Filtering("torch"), runs["learned filter"][0].learning_rate)
    runs["the filter before training"] = Regression(Filtering("fused"), 0.0), float("nan")
    rows = {
        name: {
            "parameters": sum(x.numel() for x in module.parameters()),
            "held-out RMSE, m": module.rmse(test),
            "training, s": seconds,
        }
        for name, (module, seconds) in runs.items()
    }
    table, (figure, axes) = pd.DataFrame(rows).T.rename_axis("UWB ranges"), panels(1, 2, sharey=True)
    for axis, column in zip(axes, table.columns[1:]):
        table[column].plot.barh(ax=axis, xlabel=column, ylabel="")
    report(output, "learned", figure, table)


if __name__ == "__main__":
    launch(main, "learned")
