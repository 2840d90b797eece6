"""`python -m experiments.benchmark.seasons`: a trend and a season with an unknown start, beside statsmodels."""

import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import torch

import torchfilter as tf

STEPS, SERIES, SAMPLED = 1000, 1000, 5
NOISES = np.array([1.0, 0.1, 0.001, 0.01])


def series(count: int, steps: int, *periods: int) -> np.ndarray:
    """`[count, steps]`. The seed is not one of those on which `fit` was developed."""
    random = np.random.default_rng(2026)
    patterns = sum(3 * random.normal(size=(count, period))[:, np.arange(steps) % period] for period in periods)
    return np.cumsum(0.3 * random.normal(size=(count, steps)), 1) + patterns + random.normal(size=(count, steps))


def ours(period: int) -> tf.Structural:
    parts = tf.Trend(2, variance=NOISES[1:3]), tf.Seasonal(period, variance=NOISES[3])
    return tf.Structural(*parts, observation_noise=NOISES[0])


def theirs(readings: np.ndarray, period: int):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    return UnobservedComponents(readings, "lltrend", seasonal=period, use_exact_diffuse=True)


def row(name: str, own: Callable[[], float], other: Callable[[], float], rounds: int, scale: float = 1) -> None:
    """Each gives a log-likelihood, and ours must be as high. The least times of some rounds, after compiling."""
    own()
    times = np.zeros((rounds, 2))
    for turn in range(rounds):
        found = []
        for side, work in enumerate((own, other)):
            began = time.perf_counter()
            found.append(work())
            times[turn, side] = time.perf_counter() - began
        assert found[0] > found[1] - 1e-3, (name, found)
    mine, peer = 1000 * times.min(0) * [1, scale]
    print(f"| {name} | {mine:,.1f} | {peer:,.1f} | {peer / mine:.1f} |", flush=True)


def one_series(period: int, fits: int) -> None:
    readings, layer, rounds = series(max(fits, 1), STEPS, period), ours(period), max(2, 200 // period)
    first, models = torch.tensor(readings[0, :, None]), [theirs(each, period) for each in readings]
    with torch.no_grad():
        row(
            f"likelihood, period {period}",
            lambda: float(layer(first, covariance=False).log_likelihood.sum()),
            lambda: models[0].loglike(NOISES),
            rounds,
        )
        row(
            f"smoother, period {period}",
            lambda: float(layer.smooth(first).log_likelihood.sum()),
            lambda: models[0].smooth(NOISES, return_ssm=True).llf,
            rounds,
        )

    def fitted(each: np.ndarray) -> float:
        return tf.fit(tf.Structural(tf.Trend(2), tf.Seasonal(period)), each[:, None]).log_likelihood

    if fits:
        row(
            f"{fits} fits, period {period}",
            lambda: sum(map(fitted, readings)),
            lambda: sum(model.fit(disp=False, cov_type="none").llf for model in models),
            1,
        )


def many_series(period: int, fits: bool) -> None:
    """statsmodels takes the first few in turn, and its time is scaled up."""
    readings, layer, scale = series(SERIES, STEPS, period), ours(period), SERIES / SAMPLED
    batch, models = torch.tensor(readings[..., None]), [theirs(each, period) for each in readings[:SAMPLED]]
    with torch.no_grad():
        row(
            f"likelihood, {SERIES} series, period {period}",
            lambda: float(layer(batch, covariance=False).log_likelihood[:SAMPLED].sum()),
            lambda: sum(model.loglike(NOISES) for model in models),
            2,
            scale,
        )
        row(
            f"smoother, {SERIES} series, period {period}",
            lambda: float(layer.smooth(batch).log_likelihood[:SAMPLED].sum()),
            lambda: sum(model.smooth(NOISES, return_ssm=True).llf for model in models),
            1,
            scale,
        )
    if fits:
        row(
            f"a fit for each of {SERIES} series, period {period}",
            lambda: float(tf.fit(ours(period), batch, separately=True).log_likelihood[:SAMPLED].sum()),
            lambda: sum(model.fit(disp=False, cov_type="none").llf for model in models),
            1,
            scale,
        )


def a_year_of_hours() -> str:
    readings, began = series(1, 24 * 365, 24, 168)[0, :, None], time.perf_counter()
    layer = tf.Structural(tf.Trend(1), tf.Seasonal(24), tf.Seasonal(168))
    assert tf.fit(layer, readings).converged
    fitted = time.perf_counter()
    with torch.no_grad():
        layer.smooth(readings, covariance=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return f"fit in {fitted - began:.0f} s, smoothed in {time.perf_counter() - fitted:.0f} s, {peak:.2f} GB at the peak"


def main() -> None:
    warnings.filterwarnings("ignore", module="statsmodels")
    # First, since a child's peak counts its parent's.
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        print(f"A year of hourly readings, with a daily and a weekly season: {pool.submit(a_year_of_hours).result()}\n")
    print("| work | ms | statsmodels, ms | times as fast |\n|---|---|---|---|")
    for period, fits in ((12, 10), (52, 2), (168, 0)):
        one_series(period, fits)
    many_series(12, fits=True)
    many_series(52, fits=False)


if __name__ == "__main__":
    main()
