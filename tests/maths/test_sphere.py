import math

import pytest
import torch

import torchfilter as tf
from tests.zoo import close

SPHERE = tf.Sphere(3)
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@both_dtypes
def test_squared_distance_to_itself_is_zero_with_a_zero_gradient(dtype):
    x = SPHERE.project(torch.randn(20, 3, dtype=dtype)).requires_grad_()
    squared = SPHERE.distance(x, x.detach()).square().sum()
    close((squared, *torch.autograd.grad(squared, x)), (0, 0), 0)


def test_tiny_angles_keep_their_digits(float32):
    log = SPHERE.log(torch.tensor([1.0, 0, 0]), torch.tensor([math.cos(1e-4), math.sin(1e-4), 0]))
    close(log * 1e4, [0, 1, 0], 1e-6)


@both_dtypes
def test_the_jacobian_of_exp_at_zero_is_the_identity(dtype):
    x = torch.tensor([0.6, 0, 0.8], dtype=dtype)
    close(torch.autograd.functional.jacobian(lambda v: SPHERE.exp(x, v), torch.zeros_like(x)), torch.eye(3), 0)


def test_transport_is_not_projection():
    e1, e2, _ = torch.eye(3)
    close(SPHERE.transport(e1, e2, e2), -e1)


@both_dtypes
def test_the_antipode_follows_the_first_basis_vector(dtype):
    x = SPHERE.project(torch.cat([torch.eye(3), torch.randn(5, 3)]).to(dtype)).requires_grad_()
    first, second = SPHERE.basis(x).unbind(-1)
    results = SPHERE.log(x, -x), SPHERE.transport(x, -x, first), SPHERE.transport(x, -x, second)
    close(results, (math.pi * first, -first, second), 1e-6)
    assert torch.autograd.grad(sum(results).sum(), x)[0].isfinite().all()


def test_near_the_antipode_in_float32(float32):
    x, y = torch.tensor([1.0, 0, 0]), torch.tensor([-math.cos(1e-4), 0, math.sin(1e-4)])
    close(SPHERE.log(x, y), [0, 0, math.pi - 1e-4], 1e-6)
    close(SPHERE.transport(x, y, torch.tensor([0.0, 0, 1])), [-1e-4, 0, -1], 1e-6)


def test_the_mean_is_not_the_normalised_average():
    close(SPHERE.mean(torch.eye(3)[:2], torch.tensor([3.0, 1.0])), [math.cos(math.pi / 8), math.sin(math.pi / 8), 0])


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: tf.Sphere(1), "N"),
        (lambda: tf.Euclidean(2, [2]), "angles"),
        (tf.Product, "manifolds"),
        (lambda: SPHERE.mean(torch.ones(4, 2)), "points"),
    ],
)
def test_bad_arguments_are_named(build, name):
    with pytest.raises((ValueError, TypeError), match=name):
        build()
