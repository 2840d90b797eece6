"""The growth model `x' = x/2 + 25x/(1 + x²) + 8 cos(1.2k)`, `y = x²/20`, with impulsive noise."""

import math
from pathlib import Path

import pandas as pd
import torch
from pytorch_lightning import seed_everything

from torchfilter import Gaussian, GaussianUpdate, ParticleFilter, SigmaPoints, UnscentedKalmanFilter, UpdateRule

from .common import launch, panels, report
from .impulsive import Runs, squared_errors, tuned_line_up, with_impulses


def grow(x: torch.Tensor, k: torch.Tensor) -> torch.Tensor:
    return x / 2 + 25 * x / (1 + x**2) + 8 * torch.cos(1.2 * k)


def growth_filter(rule: UpdateRule, noise: float = 1.0) -> UnscentedKalmanFilter:
    options = {"initial": Gaussian([0.1], 1.0), "sigma_points": SigmaPoints(1.0, 2.0, 2.0), "update": rule}
    return UnscentedKalmanFilter(grow, lambda x: x**2 / 20, 1.0, noise, **options)


def particle_filter(share: float, variance: float) -> ParticleFilter:
    """It is told the true noise: a mixture that no Gaussian filter can be told."""

    def log_likelihood(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        parts = [(1 - share, 1.0), (share, 1.0 + variance)]
        densities = [
            torch.distributions.Normal(x**2 / 20, spread**0.5).log_prob(y) + math.log(p) for p, spread in parts
        ]
        return torch.logaddexp(*densities)

    return ParticleFilter(grow, None, 1.0, None, initial=Gaussian([0.1], 1.0), log_likelihood=log_likelihood)


def draw(runs: int, steps: int, share: float, variance: float) -> Runs:
    k = torch.arange(steps, dtype=torch.float64).expand(runs, -1)[..., None]
    states, observations = growth_filter(GaussianUpdate()).simulate(steps, runs, k)
    return {"truth": states, "controls": k, "observations": with_impulses(observations, share, variance)}


def main(
    output: Path,
    runs: int,
    steps: int,
    impulse_share: float,
    impulse_variance: float,
    widths: list[float],
    noises: list[float],
    epochs: int,
    seed: int,
) -> None:
    seed_everything(seed, verbose=False)
    train, test = (draw(runs, steps, impulse_share, impulse_variance) for _ in range(2))
    layers = {"UKF, nominal noises": growth_filter(GaussianUpdate())}
    layers |= {
        f"{name}, tuned": layer
        for name, layer in tuned_line_up(growth_filter, train, widths, noises, 3.0, epochs).items()
    }
    layers["particles, nominal noises"] = ParticleFilter(
        grow, lambda x: x**2 / 20, 1.0, 1.0, initial=Gaussian([0.1], 1.0)
    )
    layers["particles, true mixture"] = particle_filter(impulse_share, impulse_variance)
    errors = {name: squared_errors(layer, test).mean((1, 2)).sqrt() for name, layer in layers.items()}
    rows = {name: [float(error.square().mean().sqrt()), float(error.std())] for name, error in errors.items()}
    figure, axis = panels()
    axis.boxplot([*errors.values()], orientation="horizontal")
    axis.set_yticklabels(errors)
    axis.set(xlabel="RMSE of a run")
    axis.invert_yaxis()
    report(output, "growth", figure, pd.DataFrame(rows, index=["RMSE", "std over runs"]).T.rename_axis("growth model"))


if __name__ == "__main__":
    launch(main, "growth")
