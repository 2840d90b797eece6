"""Beliefs carry all their tensors wherever they go."""

import copy
import io
import math
import pickle

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map

import torchfilter as tf
from tests.zoo import FILTERS, close, needs_a_newer_torch


def reloaded(belief):
    file = io.BytesIO()
    torch.save(belief, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


COPIES = {
    "detach": lambda belief: belief.detach(),
    "to": lambda belief: belief.to("cpu", copy=True),
    "pytree": lambda belief: tree_map(torch.Tensor.detach, belief),
    "pickle": lambda belief: pickle.loads(pickle.dumps(belief.detach())),
    "save": lambda belief: reloaded(belief.detach()),
    "deepcopy": lambda belief: copy.deepcopy(belief.detach()),
    "replace": lambda belief: belief._replace(mean=belief.mean + 0),
}
START = tf.Gaussian([0.0, 0.0], math.inf)
SUM, DIFFERENCE = torch.ones(1, 1, 1, 2), torch.tensor([[[[1.0, -1.0]]]])


def half_known(**options):
    """The sum of two unknown entries is read as 4."""
    layer = tf.KalmanFilter(torch.eye(2), SUM[0, 0], 0.0, 1.0, initial=START, **options)
    return layer, torch.tensor([4.0])


@pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)
def test_an_unknown_direction_survives(copied, cpu_backend):
    layer, y = half_known(backend=cpu_backend)
    _, covariance = belief = copied(layer.step(None, y).final)
    assert covariance.diagonal().isinf().all() and isinstance(belief, tf.Gaussian)
    close(layer.step(belief, y / 2, observation=DIFFERENCE).final[:2], (torch.tensor([3.0, 1]), torch.eye(2) / 2))


@pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)
def test_every_kind_of_belief_goes_on_as_the_original(copied):
    y, wild = torch.randn(3, 2), torch.full((3, 2), 50.0)
    unscented, particles = FILTERS["UKF"](square_root=True), tf.ParticleFilter(torch.sin, torch.sin, [1.0] * 2, 1.0, 30)
    mixture = tf.IMM([FILTERS["KF"](square_root=True), unscented], torch.full((2, 2), 0.5), backend="torch")
    for layer, belief in (
        (unscented, unscented.predict(None)),
        (mixture, mixture(y).final),
        (particles, particles(wild).final),
    ):
        other = copied(belief)
        assert len(tree_leaves(other)) == len(tree_leaves(belief)) > len(belief)
        close(*(layer.correct(x, wild[0], generator=torch.Generator().manual_seed(0)) for x in (other, belief)), 0)


def test_arithmetic_on_the_leaves_leaves_no_stale_factor():
    layer = tf.KalmanFilter([[1]], [[1]], 0.0, 1.0, square_root=True)
    belief = tree_map(lambda x: 4 * x, layer.step(None, torch.ones(1)).final)
    close((layer.predict(belief), belief._make(belief)), ((2, 2), (2, 2)))


def test_detach_and_to_reach_every_tensor():
    at_rest = torch.zeros(3, 3), torch.tensor([0, 0, 9.81]).expand(3, 3)
    for result in (
        FILTERS["KF"](square_root=True)(torch.randn(3, 2)),
        tf.AttitudeFilter(0.01, backend="torch")(*at_rest),
    ):
        tensors = [x for x in tree_leaves(result.final.detach().to(torch.float32)) if x is not None]
        assert len(tensors) >= 4 and {(x.requires_grad, x.dtype) for x in tensors} == {(False, torch.float32)}


@pytest.mark.exhaustive
@needs_a_newer_torch
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_an_unknown_direction_survives_a_compiled_step(backend):
    layer, y = half_known(backend=backend)
    torch.compiler.reset()

    @torch.compile(backend="eager", fullgraph=backend == "torch")
    def step(belief, y, sensor):
        return layer.step(belief, y, observation=sensor).final

    close(step(step(None, y, SUM), y / 2, DIFFERENCE).mean, [3, 1])
    close(step(layer.step(None, y).final, y / 2, DIFFERENCE).mean, [3, 1])
    detached = torch.compile(lambda belief: belief.detach(), backend="eager")(layer.step(None, y).final)
    close(layer.step(detached, y / 2, observation=DIFFERENCE).mean, [3, 1])
