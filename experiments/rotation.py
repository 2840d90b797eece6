"""Chen et al.'s linear example: a rotating state, seen through one sensor with impulsive noise."""

import math
from pathlib import Path

import pandas as pd
from pytorch_lightning import seed_everything

from torchfilter import (
    Covariance,
    FixedPointCorrentropy,
    Gaussian,
    GaussianUpdate,
    KalmanFilter,
    OneStepCorrentropy,
    UpdateRule,
)

from .common import launch, panels, report
from .impulsive import Runs, squared_errors, tuned_line_up, with_impulses

COSINE, SINE = math.cos(math.pi / 18), math.sin(math.pi / 18)


def rotation_filter(rule: UpdateRule, noise: float = 0.01, learn_noise: bool = False) -> KalmanFilter:
    noises = Covariance(0.01, learn=False), Covariance(noise, learn=learn_noise)
    start = Gaussian([0.0, 0.0], 0.01)
    return KalmanFilter([[COSINE, -SINE], [SINE, COSINE]], [[1.0, 1.0]], *noises, initial=start, update=rule)


def draw(runs: int, steps: int) -> Runs:
    states, observations = rotation_filter(GaussianUpdate()).simulate(steps, runs)
    return {"truth": states, "observations": with_impulses(observations, 0.1, 100 - 0.01)}


def main(output: Path, runs: int, steps: int, widths: list[float], sweep: list[float], epochs: int, seed: int) -> None:
    seed_everything(seed, verbose=False)
    train, test = draw(runs, steps), draw(runs, steps)

    def build(rule: UpdateRule, noise: float) -> KalmanFilter:
        # With R fixed only a rule's width is learned, which the sweep can then check. Kalman's rule has no width.
        return rotation_filter(rule, noise, learn_noise=not list(rule.parameters()))

    tuned = tuned_line_up(build, train, widths, [0.01], 0.3, epochs)
    layers = {
        "KF, R = 0.01": rotation_filter(GaussianUpdate()),
        "published MCKF, σ = 2": rotation_filter(FixedPointCorrentropy(2, start="prediction")),
        **{f"{name}, tuned": layer for name, layer in tuned.items()},
    }
    errors = {name: squared_errors(layer, test).mean((0, 1)).tolist() for name, layer in layers.items()}
    table = pd.DataFrame(errors, index=["x₁", "x₂"]).T.rename_axis("mean squared error")

    figure, axis = panels()
    rules = {
        "fixed point": FixedPointCorrentropy,
        "one step": OneStepCorrentropy,
        "fixed point, as published": lambda width: FixedPointCorrentropy(width, start="prediction"),
    }
    for name, rule in rules.items():
        curve = [float(squared_errors(rotation_filter(rule(width)), test).mean()) for width in sweep]
        (line,) = axis.loglog(sweep, curve, ".-", label=name)
        if name in tuned:
            table.loc[f"{name}, tuned", "learned σ"] = learned = tuned[name].update.bandwidth.item()
            axis.plot(
                learned, sum(errors[f"{name}, tuned"]) / 2, "*", ms=15, c=line.get_color(), label=f"{name}, learned"
            )
    axis.set(xlabel="bandwidth σ", ylabel="mean squared error")
    axis.legend()
    report(output, "rotation", figure, table)


if __name__ == "__main__":
    launch(main, "rotation")
