"""One contract for every manifold, a user's included."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchfilter as tf
from tests.maths.affine import Affine
from tests.zoo import close, covariance, value_and_gradients


class Diagonal(Affine):
    """The line x = y in the plane: the least that a user must write."""

    size, dimension = 2, 1

    def project(self, x):
        return x.mean(-1, keepdim=True).expand_as(x)

    def basis(self, x):
        return torch.full_like(x, 0.5**0.5)[..., None]


MANIFOLDS = [
    tf.Euclidean(3),
    tf.Euclidean(2, [1]),
    tf.Sphere(2),
    tf.Sphere(3),
    tf.Sphere(7),
    tf.Product(tf.Sphere(3), tf.Euclidean(2, [0])),
    tf.SO3(),
    tf.SE3(),
    Diagonal(),
]
pytestmark = pytest.mark.parametrize(
    "manifold", MANIFOLDS, ids=lambda manifold: f"{type(manifold).__name__}{manifold.size}"
)
both_dtypes = pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.float64, 1e-11)])


def points(manifold, dtype=torch.float64):
    """Every coordinate pole, and some points at random."""
    axes = torch.eye(manifold.size)
    return manifold.project(torch.cat([axes, -axes, torch.randn(6, manifold.size)]).to(dtype))


def tangent(manifold, x, length):
    direction = torch.nn.functional.normalize(torch.randn(*x.shape[:-1], manifold.dimension, 1, dtype=x.dtype), dim=-2)
    return length * (manifold.basis(x) @ direction)[..., 0]


@both_dtypes
@given(seed=st.integers(0, 2**16), length=st.sampled_from([0, 1e-9, 1e-4, 0.026, 0.028, 0.2, 0.21, 1.5, 2.8]))
def test_geodesics(manifold, dtype, tolerance, seed, length):
    torch.manual_seed(seed)
    x = points(manifold, dtype)
    v, u, w = tangent(manifold, x, length), tangent(manifold, x, 1), tangent(manifold, x, 1)
    y, basis = manifold.exp(x, v), manifold.basis(x)
    close((manifold.project(y), manifold.log(x, y), manifold.distance(x, y)), (y, v, length), tolerance)
    close(basis.mT @ basis, torch.eye(manifold.dimension).expand(len(x), -1, -1), tolerance)
    moved_u, moved_w, there = manifold.transport(x, y, u), manifold.transport(x, y, w), manifold.basis(y)
    close((moved_u * moved_w).sum(-1), (u * w).sum(-1), tolerance)
    close((there @ there.mT @ moved_u[..., None])[..., 0], moved_u, tolerance)
    close((manifold.transport(x, y, v), manifold.transport(y, x, moved_u)), (-manifold.log(y, x), u), tolerance)
    close(
        manifold.transport_covariance(x, y, u[..., None] * u[:, None]), moved_u[..., None] * moved_u[:, None], tolerance
    )


@both_dtypes
def test_the_mean_balances_the_logarithms(manifold, dtype, tolerance):
    centres = points(manifold, dtype)[:, None].expand(-1, 5, -1)
    cloud, weights = manifold.exp(centres, tangent(manifold, centres, 1.2)), torch.rand(5, dtype=dtype)
    close((weights[:, None] * manifold.log(manifold.mean(cloud, weights)[:, None], cloud)).sum(1), 0, tolerance)


@pytest.mark.exhaustive
@pytest.mark.parametrize("length", [0, 1e-7, 0.027, 1, 3])
def test_first_and_second_derivatives(manifold, length):
    x = points(manifold)
    v, u = tangent(manifold, x, length), tangent(manifold, x, 1)

    def geometry(x, v, y):
        x, y = manifold.project(x), manifold.project(y)
        pair = torch.stack([x, manifold.exp(x, manifold.log(x, y) / 3)], -2)
        return torch.cat([manifold.exp(x, v), manifold.log(x, y), manifold.transport(x, y, u), manifold.mean(pair)], -1)

    inputs = [tensor.clone().requires_grad_() for tensor in (x, v, manifold.exp(x, v))]
    assert torch.autograd.gradcheck(geometry, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(geometry, inputs, fast_mode=True)
    narrow = [tensor.detach().float().requires_grad_() for tensor in inputs]
    close(*(torch.autograd.grad(geometry(*each).sin().sum(), each) for each in (narrow, inputs)), 1e-3)


def test_samples_have_the_tangent_covariance(manifold):
    x, spread = points(manifold)[-1], 0.01 * covariance(manifold.size)
    logs = manifold.log(x, manifold.sample(x.expand(40_000, -1), spread))
    tangent_part = manifold.basis(x) @ manifold.basis(x).T
    close(logs.T.cov() / 0.01, tangent_part @ spread @ tangent_part / 0.01, 0.03)


@pytest.mark.exhaustive
def test_it_serves_a_filter_on_both_back_ends(manifold):
    layer = tf.RiemannianUKF(lambda x: x, lambda x: x[..., :2], 0.02, 0.1, manifold=manifold)
    observations, results = layer.simulate(5, 3).observations, []
    for layer.backend in ("torch", "fused"):
        results.append(value_and_gradients(layer, observations))
    close(*results)
    close(manifold.project(results[0][0].mean), results[0][0].mean)
