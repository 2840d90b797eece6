"""Stationary starts, partly fixed matrices and standard errors, against closed forms."""

import math
from copy import deepcopy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import torchfilter as tf
from tests.zoo import close


@given(seed=st.integers(0, 10**6), radius=st.sampled_from([0.0, 0.5, 0.999]))
@torch.no_grad()
def test_a_stationary_start_solves_lyapunovs_equation(seed, radius):
    F, root, (c, B) = (np.random.default_rng(seed + k).normal(size=(rows, 3)) for k, rows in enumerate((3, 3, 2)))
    F, Q = F * radius / abs(np.linalg.eigvals(F)).max(), root @ root.T
    options = {"transition_offset": c, "control": B[:, None], "control_noise": 0.5, "backend": "torch"}
    first = tf.KalmanFilter(F, np.eye(3), Q, 1.0, initial="stationary", **options).predict(None, torch.zeros(1))
    assert_allclose(first.covariance, solve_discrete_lyapunov(F, Q + 0.5 * np.outer(B, B)), rtol=1e-7)
    assert_allclose(first.mean, np.linalg.solve(np.eye(3) - F, c), rtol=1e-7)


@torch.no_grad()
def test_it_follows_the_model_of_each_call(cpu_backend):
    layer = tf.KalmanFilter([[0.5]], [[1.0]], 3.0, 1.0, initial="stationary", backend=cpu_backend)
    gaps, rates = torch.full([2, 1, 1], math.nan), torch.tensor([0.0, 0.5])[:, None, None, None]
    close(layer(gaps, transition=rates).covariance.flatten(), torch.tensor([3.0, 4.0]), 1e-12)
    for variance in (4.0, 4.0, 8.0):
        layer.process_noise.log_factor.fill_(math.log(variance / 4))
        close(layer(torch.ones(1, 1)).mean.item(), variance / (variance + 1), 1e-12)
    other = tf.KalmanFilter([[0.5]], [[1.0]], 6.0, 1.0, backend="torch")
    close(other.stream("stationary").covariance.item(), 8.0, 1e-12)
    close(other(torch.ones(1, 1), initial="stationary").mean.item(), 8 / 9, 1e-12)


@pytest.mark.parametrize("F", [[[1.0, 0], [0, 0.5]], [[0.6, 0.8], [-0.8, 0.6]], [[1.5, 0], [0, 0]]])
def test_what_never_settles_is_refused(F):
    with pytest.raises(ValueError, match="eigenvalues"):
        tf.KalmanFilter(F, np.eye(2), 1.0, 1.0, initial="stationary")
    with pytest.raises(TypeError, match="needs a KalmanFilter"):
        tf.ExtendedKalmanFilter(torch.tensor(F), torch.sin, 1.0, 1.0, initial="stationary")


def test_only_the_free_entries_are_learned():
    transition = tf.PartlyFixed([[0.5, 0.0], [1.0, 0.3]], [[False, True], [False, False]])
    noise = tf.PartlyFixed([1.0, 2.0], [False, True])
    layer = tf.ExtendedKalmanFilter(transition, torch.sin, noise, 1.0, backend="torch")
    optimiser = torch.optim.AdamW(layer.parameters(), 0.1, weight_decay=0.5)
    (-layer(torch.randn(20, 2)).log_likelihood.sum()).backward()
    optimiser.step()
    assert (transition() != torch.tensor([[0.5, 0.0], [1.0, 0.3]])).tolist() == [[False, True], [False, False]]
    assert (layer.process_noise() != torch.tensor([[1.0, 0.0], [0.0, 2.0]])).tolist() == [[False, False], [False, True]]
    readings = torch.randn(1, 2)
    assert_allclose(layer.stream().step(readings[0].numpy()), layer(readings).mean[0].detach(), atol=1e-12)
    with pytest.raises(ValueError, match="free must have the shape"):
        tf.PartlyFixed(np.eye(2), [True, False])
    with pytest.raises(ValueError, match="no correlations"):
        tf.KalmanFilter(np.eye(2), np.eye(2), tf.PartlyFixed(np.eye(2), np.tri(2)), 1.0)


def independent(size, noise):
    """Its readings are independent, with a mean and a covariance to learn."""
    mean = torch.nn.Parameter(torch.zeros(size))
    return tf.KalmanFilter([[0.0]], [[0.0]] * size, tf.Covariance(1.0, learn=False), noise, observation_offset=mean)


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_the_errors_of_a_mean_and_a_covariance(unit):
    layer, readings = independent(2, np.eye(2)), unit * (torch.randn(400, 2) @ torch.tensor([[1.0, 0.8], [0, 2]]) + 3)
    tf.fit(layer, readings)
    before, errors = deepcopy(layer.state_dict()), tf.standard_errors(layer, readings)
    covariance = readings.T.cov(correction=0)
    variances = covariance.diagonal()
    assert errors.keys() == {"observation_offset", "observation_noise"}
    assert_allclose(errors["observation_offset"], (variances / 400).sqrt(), rtol=1e-3)
    assert_allclose(errors["observation_noise"], ((variances.outer(variances) + covariance**2) / 400).sqrt(), rtol=1e-3)
    assert all(torch.equal(x, layer.state_dict()[name]) for name, x in before.items())


def test_errors_that_mean_nothing_say_so():
    layer, readings = tf.Structural(tf.Trend(1)), torch.randn(201, 1).diff(dim=0)
    with pytest.warns(RuntimeWarning, match="fit it first"):
        tf.standard_errors(layer, readings)
    tf.fit(layer, readings)
    with pytest.warns(RuntimeWarning, match="NaN in trend.variance"):
        errors = tf.standard_errors(layer, readings)
    assert errors["trend.variance"].isnan()
    assert_allclose(errors["observation_noise"], readings.var() * math.sqrt(2 / 199), rtol=1e-3)
