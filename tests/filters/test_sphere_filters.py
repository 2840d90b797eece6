import math

import pytest
import torch

import torchfilter as tf
from tests.zoo import close

SPHERE = tf.Sphere(3)


def same(x):
    return x


def walk(size=3, **options):
    return tf.RiemannianUKF(same, same, 0.01, 0.01, manifold=tf.Sphere(size), **options)


@torch.no_grad()
def test_after_100000_float32_steps_the_belief_is_still_on_the_sphere(float32):
    truth = SPHERE.project(torch.tensor([[0.011, 0.017, 0.023]]).mul(torch.arange(100_000)[:, None]).cos())
    mean, covariance = walk(backend="fused")(truth + 0.1 * torch.randn_like(truth))[:2]
    assert (mean.double().norm(dim=-1) - 1).abs().max() < 1e-6
    assert torch.equal(covariance, covariance.mT)
    scale = covariance.amax((-2, -1))
    assert (torch.linalg.eigvalsh(covariance.double())[:, 0] > -1e-6 * scale).all()
    assert ((covariance @ mean[..., None]).abs().amax((-2, -1)) < 1e-6 * scale).all()


@torch.no_grad()
def test_a_track_through_the_poles_is_as_accurate_as_any(backend, float32):
    angle = torch.linspace(0, 4 * torch.pi, 161)
    errors, noise = [], 0.1 * torch.randn(20, 161, 3)
    for rotation in (torch.eye(3), torch.eye(3).roll(1, 0), torch.linalg.qr(torch.randn(3, 3))[0]):
        truth = torch.stack([angle.cos(), angle.sin(), 0 * angle], -1)
        start = tf.Gaussian(truth[0] @ rotation, 0.01 * torch.eye(3))
        mean = walk(backend=backend)((truth + noise) @ rotation, initial=start).mean
        errors.append(SPHERE.distance(mean, truth @ rotation).square().mean().sqrt())
    assert max(errors) < 0.15 and max(errors) / min(errors) < 1.01


@pytest.mark.exhaustive
@pytest.mark.parametrize("pole", [*torch.eye(3).tolist(), *(-torch.eye(3)).tolist()])
def test_gradcheck_at_each_pole(pole, backend):
    layer, mean = walk(backend=backend), torch.tensor(pole, requires_grad=True)
    observations = mean.detach().expand(2, 3).clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda y, x: layer(y, initial=tf.Gaussian(x, 0.1 * torch.eye(3)))[:3], (observations, mean)
    )


@pytest.mark.parametrize("size", [3, 60])
@torch.no_grad()
def test_a_vague_belief_is_kept_by_prediction_and_then_settles(size):
    layer, target = walk(size, initial=tf.Gaussian(torch.eye(size)[0], 4.0)), tf.Sphere(size).project(torch.ones(size))
    close(layer.predict(None)[:2], (layer.initial_mean, 4.01 * torch.diag(1 - layer.initial_mean)))
    assert tf.Sphere(size).distance(layer(target.expand(20, size)).final.mean, target) < 0.01


def test_a_start_off_the_sphere_is_refused(cpu_backend):
    start = tf.Gaussian(torch.tensor([0.0, 0.0, 2.0]), torch.eye(3))
    with pytest.raises(ValueError, match=r"initial\.mean.*unit vectors"):
        walk(initial=start)
    with pytest.raises(ValueError, match=r"initial\.mean.*unit vectors"):
        walk(backend=cpu_backend)(torch.zeros(2, 3), initial=start)


def test_part_of_a_point_on_a_manifold_is_missing_as_a_whole(backend):
    space = tf.Product(SPHERE, tf.Euclidean(1))
    layer = tf.RiemannianUKF(same, same, 0.01, 0.01, manifold=space, observation_manifold=space, backend=backend)
    result = layer(torch.tensor([[torch.nan, 0.6, 0.8, 2.0]]), extras=["residual"])
    close(result.weights, [[0, 0, 0, 1]])
    close(result.final.mean, [1, 0, 0, 2 * 1.01 / 1.02])
    close(result.residual, [[0, 0, 0, 2 * 0.01 / 1.02]])


@torch.no_grad()
def test_smoothing_helps_and_stays_consistent(backend):
    layer = walk(initial=tf.Gaussian(torch.eye(3)[2], 0.01), backend=backend)
    states, observations = layer.simulate(40, 200)
    filtered, smoothed = layer(observations), layer.smooth(observations)
    errors = [SPHERE.distance(result.mean, states).square().mean() for result in (filtered, smoothed)]
    assert errors[1] < 0.8 * errors[0]
    assert errors[1].item() == pytest.approx(smoothed.covariance.diagonal(0, -2, -1).sum(-1).mean().item(), rel=0.05)
    close((smoothed.covariance @ smoothed.mean[..., None]), 0)


def test_the_predicted_mean_is_the_frechet_mean(backend):
    def bend(x):
        return SPHERE.project(x + 2 * x.roll(1, -1) ** 2)

    x, stride = torch.eye(3)[0], (2 * 0.1) ** 0.5
    layer = tf.RiemannianUKF(bend, same, 0.0, 1.0, manifold=SPHERE, initial=tf.Gaussian(x, 0.1), backend=backend)
    images = bend(SPHERE.exp(x, stride * torch.cat([torch.eye(3)[1:], -torch.eye(3)[1:]])))
    mean = layer.predict(None).mean
    close(SPHERE.log(mean, images).mean(0), 0, 1e-8)
    assert SPHERE.distance(mean, SPHERE.project(images.mean(0))) > 1e-3


def one_update(backend):
    """From a pole, seen directly: the sigma points lie at an angle θ, so the slope is sin θ / θ, not 1."""
    prior, noise = 0.5, 0.01
    layer = tf.RiemannianUKF(same, same, 0.0, noise, manifold=SPHERE, backend=backend)
    belief = layer.correct(tf.Gaussian(torch.eye(3)[0], prior * torch.eye(3)), torch.tensor([0.6, 0.8, 0.0])).final
    slope = math.sin((2 * prior) ** 0.5) / (2 * prior) ** 0.5
    return belief, 0.8 * prior * slope / (prior * slope**2 + noise), prior * noise / (prior * slope**2 + noise)


def test_the_cross_covariance_pairs_tangent_vectors_with_observed_manifold_points(backend):
    belief, angle, _ = one_update(backend)
    close(belief.mean, [math.cos(angle), math.sin(angle), 0])


def test_the_covariance_is_transported_after_the_update(backend):
    belief, _, variance = one_update(backend)
    close(belief.covariance, variance * (torch.eye(3) - belief.mean.outer(belief.mean)))
