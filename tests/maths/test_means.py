"""A mean depends on nothing but where the weight lies."""

import math

import pytest
import torch

import torchfilter as tf
from tests.zoo import close

SO3, ANGLE = tf.SO3(), tf.Euclidean(1, [0])
CURVED = [ANGLE, tf.Sphere(2), tf.Sphere(3), SO3]
ALL = [*CURVED, tf.Sphere(9), tf.SE3(), tf.Product(tf.Sphere(3), SO3, tf.Euclidean(3, [0, 2]))]


def cheap_mean(manifold, points, weights):
    """The form for a mixture's modes and for particles."""
    return manifold._mean(points, (weights / weights.sum(-1, keepdim=True))[..., None], clustered=False)


both_means = pytest.mark.parametrize("mean", [tf.Manifold.mean, cheap_mean])


def anywhere(manifold, *shape):
    return manifold.project(4 * torch.randn(*shape, manifold.size))


def cost(manifold, means, points, weights):
    return (weights * manifold.distance(means[..., None, :], points).square()).sum(-1)


def yaws(*degrees):
    return SO3.from_rotation_vector(torch.tensor(degrees).deg2rad()[:, None] * torch.eye(3)[2])


@both_means
@pytest.mark.parametrize("weight", [0.0, 1e-30])
def test_a_far_point_that_weighs_nothing(mean, weight):
    weights = torch.tensor([weight, 0.5, 0.5])
    close(SO3.distance(mean(SO3, yaws(0.0, 170, 190), weights), yaws(180.0)[0]), 0)
    close(mean(ANGLE, torch.tensor([[0.0], [160], [-170]]).deg2rad(), weights).rad2deg(), [175])
    close(mean(tf.Euclidean(1), torch.tensor([[1e18], [1], [2]]), weights), [1.5])


@both_means
@pytest.mark.parametrize("manifold", ALL, ids=repr)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-9)])
def test_order_and_weightless_points_change_nothing(mean, manifold, dtype, tolerance):
    points, weights = anywhere(manifold, 30, 9).to(dtype), torch.rand(30, 9, dtype=dtype)
    weights[:, :3], weights[:10, 3:], order = torch.tensor([0, 0, 1e-20]), 1, torch.randperm(9)
    expected = mean(manifold, points[:, 3:], weights[:, 3:])
    for chosen in (slice(None), order):
        close(manifold.distance(mean(manifold, points[:, chosen], weights[:, chosen]), expected), 0, tolerance)


@both_means
def test_signs_change_nothing_and_a_common_one_is_kept(mean):
    points, weights = anywhere(SO3, 50, 6), torch.rand(50, 6)
    close(SO3.distance(mean(SO3, points, weights), mean(SO3, points * torch.randn(50, 6, 1).sign(), weights)), 0)
    close(mean(SO3, -yaws(10.0, 30), torch.ones(2)), -yaws(20.0)[0])


@pytest.mark.parametrize("manifold", CURVED, ids=repr)
@pytest.mark.parametrize("count", [2, 3, 5, 12])
def test_no_point_of_a_dense_cover_does_better(manifold, count):
    points, weights, cover = anywhere(manifold, 12, count), torch.rand(12, count), anywhere(manifold, 10_000)
    means = manifold.mean(points, weights)
    for mean, *cloud in zip(means, points, weights):
        assert cost(manifold, mean, *cloud) <= cost(manifold, cover, *cloud).min() + 1e-6


@pytest.mark.parametrize("manifold", CURVED, ids=repr)
def test_the_cheap_mean_of_two_points_is_on_the_shortest_path(manifold):
    (x, y), share = anywhere(manifold, 2, 40), torch.rand(40, 1)
    mean = cheap_mean(manifold, torch.stack([x, y], 1), torch.cat([1 - share, share], 1))
    close(manifold.distance(mean, manifold.exp(x, share * manifold.log(x, y))), 0, 1e-6)


@pytest.mark.parametrize("manifold", CURVED, ids=repr)
def test_a_tie_is_not_decided_by_order(manifold):
    x = anywhere(manifold, 20)
    points = torch.stack([x, manifold.exp(x, math.pi * manifold.basis(x)[..., 0])], 1)
    means = manifold.mean(points)
    close(manifold.distance(means, manifold.mean(points.flip(1))), 0, 1e-6)
    close(manifold.distance(means, x), math.pi / 2, 1e-6)


@pytest.mark.parametrize("manifold", ALL, ids=repr)
def test_a_missing_point_counts_only_if_it_has_weight(manifold):
    points = torch.cat([torch.full((1, manifold.size), math.nan), anywhere(manifold, 1)])
    close(manifold.mean(points, torch.tensor([0.0, 1])), points[1])
    assert manifold.mean(points).isnan().all()


@pytest.mark.parametrize("manifold", CURVED, ids=repr)
def test_gradients_of_a_spread_mean(manifold):
    inputs = anywhere(manifold, 4).requires_grad_(), torch.rand(4).requires_grad_()
    assert torch.autograd.gradcheck(manifold.mean, inputs, atol=1e-4, fast_mode=True)


def test_the_cheap_mean_fuses():
    manifold, weights = tf.Product(SO3, ANGLE), torch.tensor([0.0, 0.3, 0.7])
    points = anywhere(manifold, 6, 3)

    def observe(state, context):
        return state + cheap_mean(manifold, context.unflatten(-1, (3, 5)), weights)

    layer = tf.ExtendedKalmanFilter(lambda x: x, observe, [0.1] * 5, 1.0, backend="fused")
    innovation = layer(torch.zeros(6, 1, 5), context=points.view(6, 1, 15)).innovation
    close(-innovation[:, 0], manifold.mean(points, weights), 1e-6)
