"""Poisson counts of a log-rate that wanders about its mean: `likelihood=` beside a large particle filter."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Poisson

from torchfilter import ExtendedKalmanFilter, Gaussian, ParticleFilter, UnscentedKalmanFilter, fit

from .common import launch, panels, report

FILTERS = {"EKF": ExtendedKalmanFilter, "UKF": UnscentedKalmanFilter}


def compare(
    count: float, variance: float, persistence: float, runs: int, steps: int, particles: int
) -> tuple[dict[str, float], dict[str, float]]:
    """Each filter's error over the particles', and the `Q` that it fits, from five times as much, over the true one."""
    start = Gaussian(torch.zeros(1, dtype=torch.float64), variance / (1 - persistence**2))

    def move(state: Tensor) -> Tensor:
        return persistence * state

    def rate(state: Tensor) -> Tensor:
        return count * state.exp()

    def build(kind: Callable, noise: float, **options: int) -> ExtendedKalmanFilter:
        return kind(move, rate, noise, initial=start, likelihood=Poisson, **options)

    states, counts = build(ExtendedKalmanFilter, variance).simulate(steps, runs)
    # A fit needs more data than a comparison on the same paths does.
    more = build(ExtendedKalmanFilter, variance).simulate(steps, 16 * runs).observations

    @torch.no_grad()
    def error(layer: Callable) -> float:
        return float((layer(counts).mean - states).square().mean().sqrt())

    best = error(
        ParticleFilter(
            move, None, variance, None, particles, start, log_likelihood=lambda x, y: Poisson(rate(x)).log_prob(y)
        )
    )
    errors, fitted = {}, {}
    for name, kind in FILTERS.items():
        for rounds in (0, 3):
            label = f"{name}, {rounds} relinearizations"
            errors[label] = error(build(kind, variance, relinearizations=rounds)) / best
            fit(layer := build(kind, 5 * variance, relinearizations=rounds), more)
            fitted[label] = layer.process_noise().item() / variance
    return errors, fitted


def main(output: Path, cases: list[list[float]], persistence: float, runs: int, steps: int, particles: int) -> None:
    torch.manual_seed(0)
    results = {f"{count:g}; {q:g}": compare(count, q, persistence, runs, steps, particles) for count, q in cases}
    titles = "RMSE ÷ the particles'", "fitted Q ÷ the true one"
    tables = [pd.DataFrame({case: pair[k] for case, pair in results.items()}).rename_axis(titles[k]) for k in (0, 1)]
    figure, axes = panels(1, 2)
    for axis, table in zip(axes, tables):
        table.T.plot(ax=axis, style="o", xlabel="median rate; Q", ylabel=table.index.name).legend(title=None)
        axis.axhline(1, color="grey")
    report(output, "counts", figure, *tables)


if __name__ == "__main__":
    launch(main, "counts")
