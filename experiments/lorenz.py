"""KalmanNet's table (Revach et al., 2022): the Lorenz system under decimation, filtered with a coarse model."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import LightningModule, seed_everything
from scipy.integrate import solve_ivp
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchfilter import Covariance, ExtendedKalmanFilter, Gaussian, LearnedGain, StateNoise
from torchfilter.training._fitting import adam_with_cosine_decay

from .common import fit, launch, panels, report

DT, ORDER, PROCESS_VARIANCE = 0.02, 5, 0.3873**2
# The flow is `A(x) x`. `A(x)` is the first matrix, with the second times `x` added to its first column.
FIXED = [[-10.0, 10.0, 0.0], [28.0, -1.0, 0.0], [0.0, 0.0, -8 / 3]]
TURNING = [[0.0, 0.0, 0.0], [0.0, 0.0, -1.0], [0.0, 1.0, 0.0]]
PUBLISHED = {"EKF": -6.43, "learned gain": -11.28}


def true_paths(count: int, steps: int, seed: int) -> Tensor:
    """`[count, 1 + steps, 3]`: the noiseless flow, from random starts near the published (1, 1, 1)."""

    def flow(_: float, flat: np.ndarray) -> np.ndarray:
        states = flat.reshape(-1, 3)
        return (states @ np.transpose(FIXED) + states[:, :1] * (states @ np.transpose(TURNING))).ravel()

    starts, times = 1 + np.random.default_rng(seed).normal(size=3 * count), DT * np.arange(1 + steps)
    solution = solve_ivp(flow, times[[0, -1]], starts, "DOP853", times, rtol=1e-10, atol=1e-10)
    return torch.tensor(solution.y.reshape(count, 3, -1), dtype=torch.float32).mT


class CoarseModel(nn.Module):
    """`F(x) x`, with the Taylor series of `exp(A(x) dt)` for `F(x)`."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("fixed", torch.tensor(FIXED).T.contiguous())
        self.register_buffer("turning", torch.tensor(TURNING).T.contiguous())

    def forward(self, state: Tensor) -> Tensor:
        total, term, turned = state, state, state @ self.turning
        for power in range(1, ORDER + 1):
            term = (term @ self.fixed + term[:, :1] * turned) * (DT / power)
            total = total + term
        return total


class NoiseNetwork(nn.Module):
    """It gives a factor of `Q`, which starts as the published one."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(3, hidden), nn.Tanh(), nn.Linear(hidden, 9))
        nn.init.zeros_(self.network[-1].weight)
        nn.init.zeros_(self.network[-1].bias)

    def forward(self, state: Tensor) -> Tensor:
        factor = torch.eye(3) + self.network((state - torch.tensor([0.0, 0.0, 25.0])) / 10).unflatten(-1, (3, 3))
        return PROCESS_VARIANCE * factor @ factor.mT


def build(name: str, hidden: int) -> ExtendedKalmanFilter:
    learns = name == "learned Q and R"
    process, sensor = (Covariance(x * torch.eye(3), learn=learns) for x in (PROCESS_VARIANCE, 1.0))
    process = StateNoise(NoiseNetwork(hidden)) if name == "StateNoise for Q" else process
    update = LearnedGain(3, 3, hidden) if name == "learned gain" else None
    return ExtendedKalmanFilter(CoarseModel(), nn.Identity(), process, sensor, update=update, backend="fused")


def estimates(layer: ExtendedKalmanFilter, paths: Tensor, readings: Tensor) -> Tensor:
    """As published, the filter knows the start."""
    return layer(readings, initial=Gaussian(paths[:, 0], 1e-4 * torch.eye(3)), covariance=False).mean


class Supervised(LightningModule):
    """Each step takes random windows of the paths, with fresh noise."""

    def __init__(self, layer: ExtendedKalmanFilter, paths: Tensor, batch: int, window: int, rate: float) -> None:
        super().__init__()
        self.layer, self.windows, self.batch, self.learning_rate = layer, paths.unfold(1, 1 + window, 1), batch, rate

    def training_step(self, _: Tensor) -> Tensor:
        paths = self.windows[tuple(torch.randint(size, (self.batch,)) for size in self.windows.shape[:2])].mT
        truth = paths[:, 1:]
        return (estimates(self.layer, paths, truth + torch.randn_like(truth)) - truth).square().mean()

    def configure_optimizers(self):
        return adam_with_cosine_decay(self, self.learning_rate)


def main(
    output: Path, paths: int, steps: int, window: int, batch: int, hidden: int, updates: int, rates: dict[str, float]
) -> None:
    train, test = true_paths(paths, steps, seed=0), true_paths(paths, steps, seed=1)
    readings = test[:, 1:] + torch.randn(test[:, 1:].shape, generator=torch.Generator().manual_seed(2))
    errors, seconds = {"readings": readings - test[:, 1:]}, {}
    for name in ("EKF", *rates):
        seed_everything(0, verbose=False)
        layer, began = build(name, hidden), time.perf_counter()
        if name in rates:
            module = Supervised(layer, train, batch, window, rates[name])
            fit(module, DataLoader(range(updates)), 1, gradient_clip_val=0.1)
            seconds[name] = time.perf_counter() - began
        with torch.no_grad():
            errors[name] = estimates(layer, test, readings) - test[:, 1:]
    each = pd.DataFrame({name: error.square().mean((1, 2)) for name, error in errors.items()})
    summary = {"error, dB": each.mean(), "best path": each.min(), "worst path": each.max()}
    columns = {name: 10 * np.log10(values) for name, values in summary.items()}
    table = pd.DataFrame(columns | {"published": PUBLISHED, "training, s": seconds}).loc[list(errors)]
    figure, (left, right) = panels(1, 2)
    table[["error, dB", "published"]].plot.barh(ax=left, xlabel="mean squared error, dB").legend(["here", "published"])
    shown = slice(steps // 2, steps // 2 + 150)
    for name in ("EKF", "learned gain"):
        right.plot(DT * np.arange(1, steps + 1)[shown], errors[name][0, shown].norm(dim=-1), label=name)
    right.set(xlabel="time", ylabel="distance from the truth")
    right.legend()
    report(output, "lorenz", figure, table.rename_axis("Lorenz, held-out paths"), digits=4)


if __name__ == "__main__":
    launch(main, "lorenz")
