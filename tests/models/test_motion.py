import pytest
import torch

import torchfilter as tf
from tests.zoo import close, covariance


@pytest.mark.parametrize("kind", [tf.RandomWalk, tf.ConstantVelocity, tf.ConstantAcceleration])
def test_the_matrices_agree_with_van_loans_method(kind):
    intensity, dt = covariance(2), 0.7
    motion = kind(2, dt, intensity)
    n = len(motion.transition)
    drift, driven = torch.diag(torch.ones(n - 2), 2), torch.block_diag(torch.zeros(n - 2, n - 2), intensity)
    blocks = torch.matrix_exp(dt * torch.cat([torch.cat([-drift, driven], 1), torch.cat([0 * drift, drift.T], 1)]))
    expected = blocks[n:, n:].T, blocks[n:, n:].T @ blocks[:n, n:]
    close((motion.transition, motion.process_noise()), expected)
    close([matrix[0, 1] for matrix in motion.over(torch.tensor([9.0, dt])).values()], expected)


def test_the_intensity_learns_through_even_and_uneven_steps(backend):
    motion = tf.ConstantVelocity(2, 0.5, [1.0, 2.0])
    layer = tf.KalmanFilter(motion.transition, motion.observation, motion.process_noise, 0.1, backend=backend)
    observations, steps = torch.randn(1, 7, 2), torch.tensor([0.5] * 6 + [torch.nan])
    results = layer(observations[:, :6]), layer(observations, lengths=[6], **motion.over(steps))
    even, uneven = (torch.autograd.grad(result.log_likelihood.sum(), list(layer.parameters())) for result in results)
    assert even[0].all()
    close(uneven, even)


def test_time_cannot_run_backwards():
    with pytest.raises(ValueError, match="time_steps"):
        tf.RandomWalk().over(torch.tensor([1.0, -1.0]))


def test_a_simulation_has_the_models_moments_and_repeats_with_a_seed():
    layer = tf.KalmanFilter([[1, 1], [0, 1]], [[1, 0]], [[0.25, 0.5], [0.5, 1]], 4.0, control=[[0], [1]])
    first, second = (
        layer.simulate(2, 50_000, torch.ones(1, 1, 1), generator=torch.Generator().manual_seed(3)) for _ in range(2)
    )
    close(first, second, 0)
    expected = layer.predict(layer.predict(None, torch.ones(1)), torch.ones(1))
    close((first.states[:, 1].mean(0), first.states[:, 1].T.cov()), expected, 0.03)
    close((first.observations - first.states[..., :1]).var(), 4, 0.02)


@pytest.mark.parametrize("kind", [tf.ExtendedKalmanFilter, tf.UnscentedKalmanFilter])
def test_a_nonlinear_filter_takes_a_motion_models_transition(kind):
    motion, readings, steps = tf.ConstantVelocity(2, 0.5), torch.randn(3, 5, 2), torch.rand(3, 5)
    linear = tf.KalmanFilter(motion.transition, motion.observation, motion.process_noise, [0.2, 0.3], backend="torch")
    layer, results = kind(motion.transition, lambda x: x[..., :2], motion.process_noise, [0.2, 0.3]), []
    layer.backend = "torch"
    for each in (linear, layer):
        torch.manual_seed(1)
        smoothed = each.smooth(readings, time_steps=steps)
        slopes = torch.autograd.grad(smoothed.log_likelihood.sum(), list(each.parameters()))
        results.append([smoothed, slopes, each.forecast(smoothed, 2), each.simulate(3)])
    close(*results)
    with pytest.raises(ValueError, match="controls need a transition that is a function"):
        layer(readings, steps[..., None])
