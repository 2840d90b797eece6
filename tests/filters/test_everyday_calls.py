"""Forecasts, samples, gating, offsets, other sensors and plots."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import torchfilter as tf
from tests.filters.test_singular_models import MODELS, build
from tests.zoo import FILTERS, as_method, close, covariance, every_filter, every_method, gappy


@every_method
def test_a_forecast_is_the_models_own_recursion(method, backend):
    F, H, Q, R = 0.6 * torch.randn(3, 3), torch.randn(2, 3), covariance(3), covariance(2)
    mean, spread = torch.randn(4, 3), covariance(3, 4)
    forecast = as_method(method, F, H, Q, R, backend=backend).forecast(tf.Gaussian(mean, spread), 3)
    for step in range(3):
        mean, spread = mean @ F.T, F @ spread @ F.T + Q
        close([part[:, step] for part in forecast], [mean, spread, mean @ H.T, H @ spread @ H.T + R])


@every_filter
def test_a_forecast_and_a_gate_agree_with_the_filter(make, cpu_backend):
    layer, y, u = make(backend=cpu_backend), torch.randn(3, 4, 2), torch.randn(3, 2, 1)
    start = layer(y)
    forecast, predicted = layer.forecast(start, 2, u), layer.predict(start, u[:, 0])
    close(forecast[:2], layer(torch.full((3, 2, 2), torch.nan), u, initial=start)[:2])
    y = y.clone()
    y[0, 1, 0] = torch.nan
    for candidates in (y, y[2]):
        distances = layer.squared_distances(predicted, candidates)
        for index in range(4):
            each = layer.correct(predicted, candidates[..., index, :].expand(3, 2), extras=["innovation_covariance"])
            inverse = torch.linalg.pinv(each.innovation_covariance)
            close(distances[:, index], torch.einsum("bi,bij,bj->b", each.innovation, inverse, each.innovation))
    assert torch.autograd.grad(distances.sum() + forecast.observation_covariance.sum(), layer.process_noise.log_factor)[
        0
    ].all()
    assert layer.squared_distances(predicted, y[0, :0]).shape == (3, 0)


def dense_posterior(F, H, Q, R, P, y):
    """Of all states at once."""
    steps, n = len(y), len(F)
    powers = [np.linalg.matrix_power(F, k) for k in range(steps + 1)]
    mixing = np.block([[powers[t + 1 - s] if s <= t + 1 else 0 * F for s in range(steps + 1)] for t in range(steps)])
    sources = np.kron(np.eye(steps + 1), Q)
    sources[:n, :n] = P
    prior, seen = mixing @ sources @ mixing.T, np.isfinite(y.ravel())
    sensors, noise = np.kron(np.eye(steps), H)[seen], np.kron(np.eye(steps), R)[seen][:, seen]
    gain = prior @ sensors.T @ np.linalg.pinv(sensors @ prior @ sensors.T + noise, 1e-12)
    return gain @ y.ravel()[seen], prior - gain @ sensors @ prior


@pytest.mark.parametrize("name", ["no observation noise", "an exact constraint"])
@pytest.mark.parametrize("method", ["linear", "unscented"])
def test_samples_have_the_joint_posterior(name, method, cpu_backend):
    model = [np.array(each, float) for each in MODELS[name]]
    model[5] = model[5][:5]
    model[5][2, 0] = np.nan
    (mean, spread), (layer, y) = dense_posterior(*model), build(method, model, backend=cpu_backend)
    with torch.no_grad():
        draws = layer.sample(y, 20_000).flatten(1).numpy()
    scale = np.sqrt(spread.diagonal().clip(0)) + 1e-5
    assert np.abs((draws.mean(0) - mean) / scale).max() < 0.04
    assert np.abs((np.cov(draws.T) - spread) / np.outer(scale, scale)).max() < 0.05


@every_filter
def test_samples_follow_the_smoother_with_gradients(make):
    layer, y = make(), 0.3 * gappy()
    smoothed = layer.smooth(y, lengths=[6, 3, 6])
    draws = layer.sample(y, 4000, lengths=[6, 3, 6]).detach()
    close((draws.mean(0), draws.var(0)), (smoothed.mean, smoothed.covariance.diagonal(0, -2, -1)), 0.06)
    layer.backend = "torch"
    assert torch.autograd.gradcheck(
        lambda y: layer.sample(y, 2, generator=torch.Generator().manual_seed(0)),
        y[1, :2].requires_grad_(),
        fast_mode=True,
    )


def test_offsets_agree_with_pykalman(backend):
    pykalman = pytest.importorskip("pykalman")
    F, H, Q, R, c, d, y = (
        0.6 * torch.randn(2, 2),
        torch.randn(3, 2),
        covariance(2),
        covariance(3),
        torch.randn(5, 2),
        torch.randn(3),
        torch.randn(5, 3),
    )
    arrays = [x.cpu().numpy() for x in (F, H, Q, R, c[1:], d, c[0], F @ F.T + Q)]
    layer = tf.KalmanFilter(F, H, Q, R, observation_offset=torch.nn.Parameter(d), backend=backend)
    result = layer.smooth(y, transition_offset=c[None])
    close(result[:2], pykalman.KalmanFilter(*arrays).smooth(y.cpu().numpy()))
    assert torch.autograd.grad(result.log_likelihood.sum(), layer.observation_offset)[0].all()
    fixed = tf.MCKF(F, H, Q, R, transition_offset=c[0], backend=backend)
    close(fixed(y), fixed(y, transition_offset=c[None, :1]))


@every_method
def test_two_sensors_in_turn_are_one_stacked(method, backend):
    F, H, R, y = torch.randn(3, 3), torch.randn(5, 3), torch.block_diag(covariance(2), covariance(3)), torch.randn(4, 5)
    y[0, 3] = torch.nan
    layer = as_method(method, F, H[:2], [0.1] * 3, R[:2, :2], backend=backend)
    first = layer.step(None, y[:, :2])
    other = H[None, None, 2:] if method == "linear" else lambda x: x @ H[2:].T
    second = layer.correct(first, y[:, 2:], observation=other, observation_noise=R[None, None, 2:, 2:])
    both = tf.KalmanFilter(F, H, 0.1, R).step(None, y)
    close((second.final, first.log_likelihood + second.log_likelihood), (both.final, both.log_likelihood))
    with pytest.raises(ValueError, match="observations must have shape"):
        layer.correct(first, y[:, 2:], observation=other)


def test_the_plot_shows_what_the_result_holds():
    frame = pd.DataFrame(
        0.1 * np.random.default_rng(0).normal(size=(30, 2)), pd.date_range("2025", periods=30), ["$a", "b"]
    )
    frame.iloc[9, 0], frame.iloc[4, 1] = 50, np.nan
    layer, axes = FILTERS["MCKF"](), Figure().subplots(2)
    result = layer(frame)
    assert tf.plot(result, frame, axes=axes) is axes[0].figure
    lines = {line.get_label(): line.get_ydata() for line in axes[0].lines}
    close((lines["estimate"][:-1], lines["outlier"]), (result.mean[:, 0], np.array([50.0])))
    assert axes[0].get_ylabel() == "$a" and len(axes[0].collections) == 1
    figure = tf.plot(layer.forecast(layer(gappy()), 4), sequence=2)
    figure.canvas.draw()
    assert len(figure.axes) == 2
    with pytest.raises(ValueError, match="result must have a time axis"):
        tf.plot(layer.step(None, gappy()[:, 0]))
