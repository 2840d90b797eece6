"""`fit` on many series, each with its own noises, beside statsmodels; and the picture that `plot` draws of one."""

import math
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from statsmodels.tsa.statespace.structural import UnobservedComponents

import torchfilter as tf

from .common import launch, panels, report


def main(output: Path, series: int, steps: int, seed: int) -> None:
    random = np.random.default_rng(seed)
    noise = 10 ** random.uniform(-1, 2, (series, 1))
    readings = noise * (
        random.normal(size=(series, steps)).cumsum(-1) * random.uniform(0.1, 1, (series, 1))
        + random.normal(size=(series, steps))
    )
    observations, start = torch.tensor(readings)[..., None], tf.Gaussian([0.0], math.inf)
    layer, seconds = tf.KalmanFilter([[1.0]], [[1.0]], 1.0, 1.0, initial=start), {}
    for name in ("first call", "again"):
        began = time.perf_counter()
        ours = tf.fit(layer, observations, separately=True)
        seconds[f"torchfilter, {name}"] = time.perf_counter() - began
    began = time.perf_counter()
    theirs = [UnobservedComponents(each, "llevel", use_exact_diffuse=True).fit(disp=False).llf for each in readings]
    seconds["statsmodels, in turn"] = time.perf_counter() - began
    table = pd.Series(seconds).to_frame("seconds").rename_axis(f"{series} series of {steps} steps")
    table.loc["torchfilter, again", "largest shortfall of log-likelihood"] = (
        theirs - ours.log_likelihood.numpy()
    ).max()

    figure, axis = panels()
    robust = tf.MCKF(
        [[1.0]],
        [[1.0]],
        *(ours.parameters[name][0, 0] for name in ("process_noise", "observation_noise")),
        initial=start,
    )
    spoiled = observations[0].clone()
    spoiled[7::20] += 15 * noise[0, 0]
    spoiled[steps // 2 : steps // 2 + 12] = math.nan
    tf.plot(robust.smooth(spoiled), spoiled, axes=axis)
    axis.legend()
    report(output, "everyday", figure, table)


if __name__ == "__main__":
    launch(main, "everyday")
