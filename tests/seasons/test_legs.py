"""An unknown start in the plain form, its handover, and runs in stretches: against least squares and the whole run."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import torchfilter as tf
from tests.seasons.dense import dense, wandering
from tests.zoo import close
from torchfilter._engine import kernel
from torchfilter._filters import relay


@pytest.fixture
def forms(monkeypatch):
    """Those of the legs that run, which may be short here."""
    seen, run = [], relay.Relay._forward

    def noted(self, leg):
        outcome = run(self, leg)
        seen.append("factors" if leg.plan.square_root else "plain" if outcome.final.unknown is None else "unknown")
        return outcome

    monkeypatch.setattr(relay.Relay, "_forward", noted)
    monkeypatch.setattr(relay, "_LEAST_STEPS", 1)
    monkeypatch.setattr(relay, "_LEAST_WORK", 1)
    return seen


def seasonal(period, **options):
    model = tf.Structural(tf.Trend(2), tf.Seasonal(period))
    F, H, Q = model.transition(), model.observation(), model.process_noise().diagonal().detach()
    return tf.KalmanFilter(F, H, Q, 0.3, initial=tf.Gaussian(torch.zeros(len(F)), math.inf), **options)


def is_least_squares(layer, readings, tolerance=1e-8, sensors=None, **keywords):
    F, H = (x() if callable(x) else x for x in (layer.transition, layer.observation))
    sensors = np.broadcast_to(H, (len(readings), *H.shape)) if sensors is None else sensors
    with torch.no_grad():
        Q, R = layer.process_noise().numpy(), layer.observation_noise().numpy()
        expected, result = dense(F.numpy(), sensors, Q, R, readings, np.eye(len(F))), layer.smooth(readings, **keywords)
        assert_allclose(layer.smooth(readings, covariance=False, **keywords).mean, result.mean, atol=tolerance)
    assert_allclose(result.log_likelihood.sum(), expected.log_likelihood, atol=tolerance)
    assert_allclose(result.mean, expected.mean, atol=tolerance)
    assert_allclose(result.covariance, expected.covariance, atol=tolerance)


def test_the_plain_form_takes_a_large_start_and_hands_over(forms, cpu_backend):
    readings = wandering(40, 8)
    readings[[0, 1, 4, 12, 30]] = np.nan
    is_least_squares(seasonal(8, backend=cpu_backend), readings)
    assert set(forms) == {"unknown", "plain"}


@given(seed=st.integers(0, 10**6))
def test_any_model_with_several_correlated_readings(seed):
    random = np.random.default_rng(seed)
    n, m = random.integers(8, 11), random.integers(1, 4)
    F, H, root = np.linalg.qr(random.normal(size=(n, n)))[0], random.normal(size=(m, n)), random.normal(size=(m, m))
    readings = np.where(random.random((26, m)) < 0.2, np.nan, random.normal(size=(26, m)))
    start = tf.Gaussian(np.zeros(n), math.inf)
    layer = tf.KalmanFilter(F, H, random.random(n), root @ root.T + np.eye(m), initial=start, backend="torch")
    is_least_squares(layer, readings, 1e-6)


@pytest.mark.parametrize("rule", [tf.GaussianUpdate, tf.OneStepCorrentropy, tf.FixedPointCorrentropy])
def test_results_and_gradients_are_those_of_the_factors(rule, forms):
    readings = torch.tensor(np.stack([wandering(20, 7, seed) for seed in range(3)]), requires_grad=True)
    spoiled = readings + torch.zeros(20, 1).index_fill(0, torch.tensor([15]), 9.0)
    found = []
    for square_root in (False, True):
        layer = seasonal(7, update=rule(), backend="torch", square_root=square_root)
        result = layer(spoiled, lengths=[20, 5, 12], extras=["innovation_covariance"])
        loss = result.log_likelihood.sum() + result.mean[0, -1].sum()
        gradients = torch.autograd.grad(loss, [readings, *layer.parameters()], retain_graph=True)
        variances = result.covariance.diagonal(0, -2, -1)
        rest = layer(readings[:, 12:].detach(), initial=result.final).log_likelihood[1:, :3]
        found.append([result.mean[0], result.weights, result.log_likelihood, result.innovation_covariance, variances])
        found[-1] += [rest, *gradients]
    for plain, factored in zip(*found):
        close(plain, factored, 1e-8)
    assert found[0][4][1, -1].isinf().any() and "factors" not in forms


def test_what_stays_unknown_is_smoothed_too(forms):
    layer, readings = seasonal(7, backend="torch"), wandering(30, 7)
    readings[3::7] = np.nan
    with torch.no_grad():
        plain = layer.smooth(readings)
        layer.square_root = True
        factored = layer.smooth(readings)
    variances = [x.covariance.diagonal(0, -2, -1) for x in (plain, factored)]
    assert variances[0][:, 0].isinf().all() and variances[0][:, 1].isfinite().all() and set(forms) == {"unknown"}
    close(*variances, 1e-8)
    close(plain.mean[:, 1], factored.mean[:, 1], 1e-8)


def test_a_small_start_keeps_factors_only_until_it_is_known(forms):
    readings = wandering(30, 3)
    readings[1] = np.nan
    is_least_squares(seasonal(3, backend="torch"), readings)
    assert forms[0] == "factors" and "plain" in forms and "unknown" not in forms


@pytest.mark.parametrize("unit", [1e-14, 1e-7, 1e7, 1e14])
def test_a_regressor_of_any_size(unit, forms):
    regressor, readings = np.random.default_rng(1).normal(size=(30, 1)), wandering(30, 7)
    layer = tf.Structural(tf.Trend(1), tf.Seasonal(7), tf.Regression(1), backend="torch")
    with torch.no_grad():
        usual, scaled = (layer.smooth(readings, context=regressor * x) for x in (1.0, unit))
    close(scaled.log_likelihood.sum() + math.log(unit), usual.log_likelihood.sum(), 1e-6)
    close(layer.components(scaled)["regression"], layer.components(usual)["regression"], 1e-6)


@pytest.mark.parametrize("unit, origin", [(1.0, 0.0), (1e-9, 0.0), (1e6, 1e10)])
def test_harmonics_that_the_first_readings_cannot_tell_apart(unit, origin, forms):
    parts = tf.Trend(1, variance=0.1 * unit**2), tf.Seasonal(60.5, 6, variance=1e-3 * unit**2)
    layer, readings = tf.Structural(*parts, observation_noise=0.3 * unit**2, backend="torch"), wandering(90, 60.5)
    F, H, Q = layer.transition(), layer.observation(), layer.process_noise().detach()
    expected = dense(F.numpy(), [H.numpy()] * 90, Q.numpy() / unit**2, np.eye(1) * 0.3, readings, np.eye(13))
    start = tf.Gaussian(torch.zeros(13), math.inf)
    for each in (layer, tf.KalmanFilter(F, H, Q.diagonal(), 0.3 * unit**2, initial=start, backend="torch")):
        with torch.no_grad():
            result = each.smooth(readings * unit + origin)
        assert_allclose(result.log_likelihood.sum() + (90 - 13) * math.log(unit), expected.log_likelihood, atol=1e-5)
        assert_allclose((result.mean[:, 0] - origin) / unit, expected.mean[:, 0], atol=1e-5)
        assert_allclose(result.covariance / unit**2, expected.covariance, atol=1e-5)
    assert "factors" in forms and "plain" in forms


def test_a_smoother_in_stretches(forms, monkeypatch):
    """The second model has nearly exact readings, so that its stretches need factors."""
    monkeypatch.setattr(relay, "MOST_LINK_BYTES", 1)
    readings = wandering(60, 15)
    is_least_squares(seasonal(15, backend="torch"), readings)
    assert forms.count("plain") >= 12
    F = np.eye(16, k=-1) + np.eye(16, 1) * 0.05
    layer = tf.KalmanFilter(F, np.eye(1, 16), np.eye(16)[0], 1e-12, backend="torch")
    with torch.no_grad():
        result = layer.smooth(readings)
        layer.square_root = True
        close(result[:2], layer.smooth(readings)[:2], 1e-7)
    assert "factors" in forms


def sparse_matrix(random, n):
    F = np.eye(n, k=-1) + np.diag(random.normal(size=n) * (np.arange(n) < 5)) / 4 + np.eye(n, k=n - 3)
    F[7], F[:, 2] = random.normal(size=(2, n)) / n
    return F


def test_a_sparse_matrix_and_a_long_history_in_a_kernel(monkeypatch):
    random, n = np.random.default_rng(0), 41
    F, readings = sparse_matrix(random, n), torch.randn(2, 11, 2, requires_grad=True)
    free = (F != 0) & (F != 1)
    free[0, -1] = True
    layer = tf.KalmanFilter(tf.PartlyFixed(F, free), random.normal(size=(2, n)), random.random(n), 1.0)
    tensors, found = [readings, *layer.parameters()], []
    monkeypatch.setattr(kernel, "STRETCH_BYTES", 1)
    for layer.backend, most in (("torch", math.inf), ("fused", math.inf), ("fused", 1)):
        monkeypatch.setattr(kernel, "MOST_HISTORY_BYTES", most)
        result = layer(readings)
        loss = result.log_likelihood.sum() + result.mean.sin().sum() + result.final.covariance.sum()
        found.append([result.mean, result.covariance, *torch.autograd.grad(loss, tensors)])
    close(found[1], found[0], 1e-9)
    close(found[2], found[0], 1e-9)


@torch.no_grad()
def test_a_zero_of_a_large_matrix_that_is_written_to():
    layer = tf.KalmanFilter(sparse_matrix(np.random.default_rng(0), 41), np.ones((1, 41)), 1.0, 1.0, backend="fused")
    readings = torch.randn(6, 1)
    before = [layer(readings).mean for _ in range(2)][-1]
    layer.transition.data[20, 30] = 0.5
    after, layer.backend = layer(readings).mean, "torch"
    close(after, layer(readings).mean, 1e-10)
    assert not torch.allclose(after, before)


@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-4), (torch.float32, 0.02)])
@pytest.mark.parametrize("season", [(8,), (40.5, 5)], ids=["each step", "harmonics"])
@torch.no_grad()
def test_a_regressor_that_comes_late_or_lies_far_out(season, dtype, tolerance):
    layer = tf.Structural(tf.Trend(1, variance=0.1), tf.Seasonal(*season), tf.Regression(1), backend="torch")
    readings, noisy = torch.tensor(wandering(60, season[0])), torch.randn(60, 1)
    for regressor, unit, origin in (((torch.arange(60.0) >= 50)[:, None], 1e-6, 0), (noisy, 1, 1e4)):
        usual = layer(readings, context=regressor).final
        other = layer(readings.to(dtype), context=(regressor * unit + origin).to(dtype)).final
        close(other.mean[-1] * unit, usual.mean[-1], tolerance)
        close(other.covariance[-1, -1] * unit**2, usual.covariance[-1, -1], tolerance)


@torch.no_grad()
def test_a_faint_start_in_pieces_and_in_float32():
    layer = tf.Structural(tf.Trend(1, variance=0.09), tf.Seasonal(100.5, 8, variance=0), backend="torch")
    readings, belief, total = torch.tensor(wandering(130, 100.5)), None, 0
    whole, first = layer(readings), layer(readings[:5])
    for reading in readings:
        belief = layer.step(belief, reading)
        total += belief.log_likelihood
    rest = layer(readings[5:], initial=first)
    close([belief.mean, rest.final.mean, layer(readings.float()).final.mean], [whole.final.mean] * 3, 1e-3)
    close([total, first.log_likelihood.sum() + rest.log_likelihood.sum()], [whole.log_likelihood.sum()] * 2, 1e-6)
    for too_few in (lambda: layer(readings[:5].float()), lambda: layer.step(None, readings[0].float())):
        with pytest.warns(RuntimeWarning, match="use float64"):
            too_few()


def test_the_gradient_of_a_smoother_in_stretches(monkeypatch):
    layer, readings, found = seasonal(15, backend="torch"), torch.tensor(wandering(36, 15), requires_grad=True), []
    other = {"observation_noise.log_factor": torch.tensor(0.7, requires_grad=True)}
    layer.forward = layer.smooth
    for most in (relay.MOST_LINK_BYTES, 1):
        monkeypatch.setattr(relay, "MOST_LINK_BYTES", most)
        result = torch.func.functional_call(layer, other, readings)
        loss = result.mean.sin().sum() + result.covariance.sum() + result.log_likelihood.sum()
        found.append(torch.autograd.grad(loss, [readings, layer.process_noise.log_factor, *other.values()]))
    close(*found, 1e-8)
    assert "Again" in result.mean.grad_fn.name()
