"""One small filter of each kind, and helpers to compare results."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_leaves

import torchfilter as tf


def close(actual, expected, tolerance=1e-9):
    for ours, theirs in zip(leaves(actual), leaves(expected), strict=True):
        assert ours.shape == theirs.shape or theirs.ndim == 0
        np.testing.assert_allclose(ours, theirs, tolerance, tolerance, equal_nan=False)


def leaves(tree):
    if isinstance(tree, list) and tree and isinstance(tree_leaves(tree)[0], int | float):
        return [np.array(tree)]
    # Beliefs are compared by their entries, whether or not they also hold a factor.
    flat = tree_leaves(tree, is_leaf=lambda node: isinstance(node, tf.Gaussian | tf.Prediction))
    flat = [each for leaf in flat for each in (leaf if isinstance(leaf, tuple) else [leaf])]
    found = [leaf for leaf in flat if leaf is not None]
    return [leaf.detach().cpu().numpy() if isinstance(leaf, torch.Tensor) else np.asarray(leaf) for leaf in found]


def covariance(size, *batch):
    root = torch.randn(*batch, size, size)
    return root @ root.mT / size + 0.5 * torch.eye(size)


class Swing(nn.Module):
    def __init__(self):
        super().__init__()
        self.pull = nn.Parameter(torch.tensor(0.3))

    def forward(self, state, control=None):
        angle, rate = state.unbind(-1)
        push = 0 if control is None else control[..., 0]
        return torch.stack([angle + 0.2 * rate, 0.9 * rate - self.pull * angle.sin() + push], -1)


def sense(state, context=None):
    shifted = state if context is None else state + context
    return torch.stack([shifted[..., 0] + 0.1 * shifted[..., 1] ** 2, shifted[..., 1].tanh()], -1)


def turn(state, control=None):
    return state + (0.1 if control is None else 0.1 * control) * state.roll(1, -1)


def glimpse(state, context=None):
    return state[..., 1:] if context is None else state[..., 1:] + context


def _linear(kind, **options):
    matrices = torch.tensor([[0.9, 0.2], [-0.1, 0.8]]), torch.tensor([[1.0, 0.0], [0.5, 1.0]])
    return kind(*matrices, [0.1, 0.2], [[0.5, 0.1], [0.1, 0.3]], control=[[0.5], [1.0]], **options)


def _nonlinear(kind, **options):
    return kind(Swing(), sense, [0.1, 0.2], [[0.5, 0.1], [0.1, 0.3]], **options)


def _sphere(**options):
    start = tf.Gaussian(torch.tensor([0.6, 0.0, 0.8]), 0.05)
    return tf.RiemannianUKF(turn, glimpse, 0.02, [0.3, 0.4], manifold=tf.Sphere(3), initial=start, **options)


# Each observes 2 entries and takes 1 control.
FILTERS = {
    "KF": partial(_linear, tf.KalmanFilter),
    "MCKF": partial(_linear, tf.MCKF),
    "MCKF one step": partial(_linear, tf.MCKF, method="one_step"),
    "EKF": partial(_nonlinear, tf.ExtendedKalmanFilter),
    "UKF": partial(_nonlinear, tf.UnscentedKalmanFilter),
    "MCUKF": partial(_nonlinear, tf.MCUKF),
    "MCUKF one step": partial(_nonlinear, tf.MCUKF, method="one_step"),
    "sphere": _sphere,
}


def quick_for(names, cases):
    """Each case as a parameter. The others only combine what these have, and are left to `make test-all`."""
    return [
        pytest.param(x, id=name, marks=() if name in names else pytest.mark.exhaustive) for name, x in cases.items()
    ]


every_filter = pytest.mark.parametrize("make", quick_for(("MCKF", "EKF", "sphere"), FILTERS))

RULES = {"Gaussian": tf.GaussianUpdate, "fixed point": tf.FixedPointCorrentropy, "one step": tf.OneStepCorrentropy}


def as_method(method, transition, observation, *noises, **options):
    """A linear model, given to a filter of any linearisation."""
    if method == "linear":
        return tf.KalmanFilter(transition, observation, *noises, **options)
    if method == "riemannian":
        options["manifold"] = tf.Euclidean(len(transition))
    kind = {"extended": tf.ExtendedKalmanFilter, "unscented": tf.UnscentedKalmanFilter, "riemannian": tf.RiemannianUKF}
    return kind[method](lambda x: x @ transition.T, lambda x: x @ observation.T, *noises, **options)


every_method = pytest.mark.parametrize(
    "method", quick_for(("linear", "unscented"), {x: x for x in ("linear", "extended", "unscented", "riemannian")})
)


def gappy(batch=3, steps=6):
    observations = torch.randn(batch, steps, 2)
    observations[0, 1, 0] = observations[-1, 2] = torch.nan
    return observations


def value_and_gradients(layer, observations, *arguments, **options):
    observations = observations.clone().requires_grad_()
    result = layer(observations, *arguments, **options)
    loss = result.mean.sin().sum() + result.covariance.sum() + result.log_likelihood.sum() + result.weights.sum()
    learned = [parameter for parameter in layer.parameters() if parameter.requires_grad]
    return result, torch.autograd.grad(loss, [observations, *learned], materialize_grads=True)


needs_a_newer_torch = pytest.mark.skipif(torch.__version__ < "2.9", reason="this torch cannot trace the step whole")
