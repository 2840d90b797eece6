"""Hauberg et al.'s model: a random walk on the sphere, observed with noise in the space around it."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from pytorch_lightning import seed_everything

from torchfilter import (
    FixedPointCorrentropy,
    Gaussian,
    OneStepCorrentropy,
    RiemannianUKF,
    Sphere,
    UnscentedKalmanFilter,
)
from torchfilter.metrics import NEES, GeodesicError
from torchfilter.training import FilterModule, SequenceDataModule

from .common import fit, launch, report
from .impulsive import with_impulses

OBSERVATION_STD = 0.1
Estimator = Callable[[torch.Tensor], tuple[torch.Tensor, torch.Tensor]]


def state_std(size: int) -> float:
    return 0.2 / size**0.5


def walk(size: int, kind: type = RiemannianUKF, misjudged: float = 1.0, **options):
    """The true model, or one whose variances are wrong by a factor, in opposite directions."""
    if kind is RiemannianUKF:
        options["manifold"] = Sphere(size)
    noises = state_std(size) ** 2 / misjudged, OBSERVATION_STD**2 * misjudged
    start = Gaussian(torch.eye(size)[0], state_std(size) ** 2)
    return kind(torch.nn.Identity(), torch.nn.Identity(), *noises, initial=start, **options)


def riemannian(size: int, **options) -> Estimator:
    layer = walk(size, **options)
    return lambda observations: layer(observations)[:2]


def normalised(size: int) -> Estimator:
    """A Euclidean UKF whose mean is put back on the sphere after every step."""
    layer = walk(size, UnscentedKalmanFilter)

    def run(observations: torch.Tensor) -> tuple[torch.Tensor, ...]:
        beliefs = [None]
        for observation in observations.unbind(1):
            mean, covariance = layer.step(beliefs[-1], observation).final
            beliefs.append(Gaussian(Sphere(size).project(mean), covariance))
        return tuple(torch.stack(series, 1) for series in zip(*beliefs[1:]))

    return run


def particles(size: int, count: int) -> Estimator:
    """A bootstrap particle filter, which resamples at every step."""
    sphere = Sphere(size)

    def diffuse(cloud: torch.Tensor) -> torch.Tensor:
        noise = torch.randn_like(cloud) * state_std(size)
        return sphere.exp(cloud, noise - (noise * cloud).sum(-1, keepdim=True) * cloud)

    def run(observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        cloud, means, covariances = diffuse(torch.eye(size)[0].expand(len(observations), count, size)), [], []
        for observation in observations.unbind(1):
            cloud = diffuse(cloud)
            weights = (-(cloud - observation[:, None]).square().sum(-1) / (2 * OBSERVATION_STD**2)).softmax(-1)
            means.append(sphere.project((weights[..., None] * cloud).sum(1)))
            logs = sphere.log(means[-1][:, None], cloud)
            covariances.append((weights[..., None] * logs).mT @ logs)
            cloud = cloud.take_along_dim(weights.multinomial(count, True)[..., None], 1)
        return torch.stack(means, 1), torch.stack(covariances, 1)

    return run


@torch.no_grad()
def score(estimator: Estimator, observations: torch.Tensor, states: torch.Tensor) -> tuple[float, float, float]:
    """The RMS geodesic error, the NEES per degree of freedom, and the milliseconds for a step of a sequence."""
    estimator(observations[:, :2])
    began = time.perf_counter()
    mean, covariance = estimator(observations)
    elapsed, sphere = time.perf_counter() - began, Sphere(states.shape[-1])
    error, nees = GeodesicError(sphere)(mean, states), NEES(sphere)(mean, covariance, states)
    return float(error), float(nees), 1e3 * elapsed / states[..., 0].numel()


def recover(size: int, epochs: int) -> dict[str, float]:
    """Learned over true standard deviations, from observations alone, starting a factor of 3 off."""
    runs, steps = (64, 100) if size <= 10 else (1200 // size, 30)
    data = SequenceDataModule({"observations": walk(size).simulate(steps, runs).observations}, batch_size=runs)
    layer = fit(FilterModule(walk(size, misjudged=9.0), "likelihood", learning_rate=0.25), data, epochs).filter
    state, observation = (
        noise().detach()[0, 0].sqrt().item() for noise in (layer.process_noise, layer.observation_noise)
    )
    return {"γ_state": state / state_std(size), "γ_obs": observation / OBSERVATION_STD}


@torch.no_grad()
def draw_track(axis) -> None:
    layer = walk(3)
    states, observations = (series[0] for series in layer.simulate(60))
    longitude, colatitude = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    grid = np.sin(colatitude) * np.cos(longitude), np.sin(colatitude) * np.sin(longitude), np.cos(colatitude)
    axis.plot_wireframe(*grid, color="0.85", lw=0.5)
    axis.plot(*observations.T, ".", color="0.5", ms=3, label="observed")
    axis.plot(*states.T, "k", lw=1, label="true")
    axis.plot(*layer(observations).mean.T, "C0", label="estimated")
    x, y, z = Sphere(3).mean(states).tolist()
    axis.view_init(np.degrees(np.arcsin(z)), np.degrees(np.arctan2(y, x)))
    axis.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
    axis.set_box_aspect((1, 1, 1), zoom=1.5)
    axis.set_axis_off()
    axis.legend(loc="lower left")


def main(
    output: Path,
    sizes: list[int],
    learned_sizes: list[int],
    runs: int,
    steps: int,
    particle_count: int,
    epochs: int,
    seed: int,
) -> None:
    seed_everything(seed, verbose=False)
    rows = {}
    for size in sizes:
        states, clean = walk(size).simulate(steps, runs)
        spoiled = with_impulses(clean, 0.1, 9.0)
        trials = {
            "Riemannian UKF": (riemannian(size), clean),
            "normalised UKF": (normalised(size), clean),
            "particle filter": (particles(size, particle_count), clean),
            "outliers: Riemannian UKF": (riemannian(size), spoiled),
            "outliers: fixed point": (riemannian(size, update=FixedPointCorrentropy()), spoiled),
            # One weight judges all N entries together, whose squared distance is about N.
            "outliers: one step": (riemannian(size, update=OneStepCorrentropy(3 * size**0.5)), spoiled),
        }
        rows[f"N = {size}"] = {name: score(*trial, states) for name, trial in trials.items()}
    labels = "RMS geodesic error, rad", "NEES per degree of freedom", "ms for a step of a sequence"
    tables = [
        pd.DataFrame(rows).map(lambda scores, k=k: scores[k]).rename_axis(label) for k, label in enumerate(labels)
    ]
    recovered = pd.DataFrame({f"N = {size}": recover(size, epochs) for size in learned_sizes}).rename_axis(
        "learned / true"
    )

    figure = Figure(figsize=(11, 4.5), layout="constrained")
    axis = figure.add_subplot(121, xlabel="N", ylabel=labels[0], xscale="log", yscale="log")
    for name, errors in tables[0].iterrows():
        axis.plot(sizes, errors, ".--" if name.startswith("outliers") else ".-", label=name)
    axis.legend(fontsize=8)
    draw_track(figure.add_subplot(122, projection="3d"))
    report(output, "sphere", figure, *tables, recovered)


if __name__ == "__main__":
    launch(main, "sphere")
