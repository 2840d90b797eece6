"""Inputs as people really pass them."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchfilter as tf
from tests.maths.affine import Affine
from tests.zoo import FILTERS, close, covariance, every_filter, value_and_gradients

pytestmark = pytest.mark.filterwarnings("error")
GAPPY = {
    "masked": np.ma.masked_equal([[2.0], [99], [2]], 99),
    "masked integers": np.ma.masked_equal([[2], [99], [2]], 99),
    "frame": pd.DataFrame({"y": [2, np.nan, 2]}),
    "series": pd.Series([2, np.nan, 2], index=[7, 8, 9]),
    "nullable": pd.Series([2, pd.NA, 2], dtype="Int64"),
    "objects": pd.DataFrame({"y": [2.0, pd.NA, 2]}),
    "big-endian": np.array([[2], [np.nan], [2]], ">f8"),
    "read-only and reversed": np.broadcast_to(np.array([[2], [np.nan], [2]]), (3, 1))[::-1],
}


@pytest.mark.parametrize("observations", GAPPY.values(), ids=GAPPY)
def test_gaps_in_arrays_and_frames(observations):
    close(tf.KalmanFilter([[1]], [[1]], 0, 1)(observations).mean, [[1], [1], [4 / 3]])


def test_frames_as_matrices_controls_and_rows():
    layer, y, u = FILTERS["KF"](), torch.randn(4, 2), torch.randn(4, 1)
    frame = pd.DataFrame(y.numpy(), columns=["a", "b"])
    close(layer(frame, pd.Series(u[:, 0].numpy())), layer(y, u))
    close(layer.step(None, frame.iloc[0]), layer.step(None, y[0]))
    close(
        tf.KalmanFilter(pd.DataFrame(np.eye(2)), list(np.eye(2)), pd.Series([1.0, 2.0]), 1.0).process_noise(),
        [[1, 0], [0, 2]],
    )
    with pytest.raises(TypeError, match="column 'b'"):
        layer(frame.assign(b="text"))
    with pytest.raises(ValueError, match="transition must be finite"):
        tf.KalmanFilter(np.ma.masked_equal([[9.0]], 9), [[1]], 1, 1)


@every_filter
def test_several_batch_axes(make):
    layer, y, u = make(), torch.randn(2, 3, 4, 2), torch.randn(2, 1, 4, 1)
    noise, lengths = covariance(2, 1, 3, 1), torch.randint(5, (2, 3))
    start = layer(y).final
    ours = layer.smooth(y, u, initial=start, lengths=lengths, observation_noise=noise)
    flat = [x.expand(2, 3, *x.shape[2:]).flatten(0, 1) for x in (y, u, *start, lengths, noise)]
    apart = layer.smooth(*flat[:2], initial=tf.Gaussian(*flat[2:4]), lengths=flat[4], observation_noise=flat[5])
    close([x.flatten(0, 1) for x in (*ours[:5], *ours.final)], [*apart[:5], *apart.final])
    close(layer.step(start, y[:, :, 0]).mean, layer.correct(layer.predict(start), y[:, :, 0]).mean)
    with pytest.raises(ValueError, match="observation_noise must have shape"):
        layer(y, observation_noise=covariance(2, 6, 1))


def test_sigma_weights_that_make_a_variance_negative(cpu_backend):
    options = {"sigma_points": tf.SigmaPoints(1, 0, -1), "backend": cpu_backend}
    layer = tf.UnscentedKalmanFilter(lambda x: x, lambda x: x.square().sum(-1, keepdim=True), [0.0] * 4, 0.5, **options)
    with pytest.warns(RuntimeWarning, match="sigma_points"):
        result = layer(torch.tensor([[5.0]]))
    close(result.log_likelihood, torch.distributions.Normal(4.0, 0.5**0.5).log_prob(torch.tensor(5.0)))


def test_large_coordinates_in_float32(cpu_backend):
    motion, walk = tf.ConstantVelocity(dt=0.1, intensity=0.1), 5.4e6 + 0.14 * torch.arange(100.0)[:, None]
    start = tf.Gaussian([5.4e6, 0], 1.0)
    layer = tf.KalmanFilter(
        motion.transition, motion.observation, motion.process_noise, 1e-3, initial=start, backend=cpu_backend
    )
    with pytest.warns(RuntimeWarning, match="float64"):
        layer(walk.float())
    close(layer(walk).final.mean[1], 1.4, 1e-3)


def test_a_guarded_division(cpu_backend):
    def turning(share):
        return tf.ExtendedKalmanFilter(lambda w: w * share(w), lambda w: w, [0.1], 1.0, backend=cpu_backend)

    with pytest.raises(FloatingPointError, match=r"unused branch.*sinc"):
        turning(lambda w: torch.where(w == 0, 1, w.sin() / w))(torch.ones(2, 1))
    close(turning(lambda w: (w / torch.pi).sinc())(torch.ones(1, 1)).mean, 1.1 / 2.1)


class Plane(Affine):
    size, dimension = 3, 2

    def project(self, x):
        return torch.cat([x[..., :2], torch.full_like(x[..., 2:], 0.8)], -1)

    def basis(self, x):
        return torch.eye(3, 2).expand(*x.shape, 2)


@pytest.mark.parametrize("kind", [tf.RiemannianUKF, tf.ExtendedKalmanFilter])
def test_a_constant_coordinate(kind):
    layer, y, results = (
        kind(lambda x: x, lambda x: x[..., :2] * (1 + x[..., 2:]), 0.1, 0.1, manifold=Plane()),
        torch.randn(2, 4, 2),
        [],
    )
    for layer.backend in ("torch", "fused"):
        results.append(value_and_gradients(layer, y))
    close(*results)
    flat, mean = tf.KalmanFilter(torch.eye(2), 1.8 * torch.eye(2), 0.1, 0.1), layer(y).mean
    close((mean[..., :2], mean[..., 2]), (flat(y).mean, 0.8))
