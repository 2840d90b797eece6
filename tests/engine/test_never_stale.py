"""The back end never changes an answer, whatever happens to the model between calls."""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

import torchfilter as tf
from experiments.rules import ChiSquareGate, WeightedLikelihood
from tests.zoo import FILTERS, close, gappy, value_and_gradients
from torchfilter._engine.registry import registry


def agrees(layer, expected_backend="fused"):
    """Compares "auto" with the plain loop, and returns the means."""
    results = []
    for layer.backend in ("torch", "auto"):
        torch.manual_seed(1)
        results.append(value_and_gradients(layer, gappy()))
    close(*results)
    assert layer.last_backend.name == expected_backend, layer.last_backend.reason
    return results[0][0].mean


def extended(transition, **options):
    return tf.ExtendedKalmanFilter(transition, lambda x: x, [0.1, 0.1], 0.5, **options)


class Changeable(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight, self.linear = nn.Parameter(torch.tensor(0.5)), nn.Linear(2, 2)
        self.register_buffer("matrix", torch.eye(2))
        self.captured, self.order, self.array = torch.ones(2), torch.tensor([0, 1]), np.ones(2)
        self.number, self.numbers, self.function, self.first = 0.9, [1.0, 1.0], torch.sin, True

    def forward(self, x):
        x = self.linear(x[..., self.order]) @ self.matrix * self.weight * self.captured * self.number
        x = self.function(x) * torch.tensor(self.numbers) * torch.from_numpy(self.array) + self.training
        doubled = 2 * x
        return x if self.first else doubled


def changing(name, value):
    return lambda model: setattr(model, name, value)


MODEL_CHANGES = {
    "parameter": lambda model: model.weight.data.mul_(2),
    "new parameter": changing("weight", nn.Parameter(torch.tensor(0.2, dtype=torch.float64))),
    "zero in a buffer": lambda model: model.matrix.numpy().fill(0.3),
    "captured tensor": lambda model: model.captured.data.mul_(0.5),
    "captured shape": changing("captured", torch.tensor(0.3, dtype=torch.float64)),
    "index tensor": lambda model: model.order.copy_(torch.tensor([1, 0])),
    "array": lambda model: model.array.fill(0.4),
    "number": changing("number", 0.5),
    "list": lambda model: model.numbers.__setitem__(0, 0.1),
    "function": changing("function", torch.tanh),
    "returned tensor": changing("first", False),
    "mode": nn.Module.eval,
    "submodule": changing("linear", nn.Identity()),
}


@pytest.mark.parametrize("change", MODEL_CHANGES.values(), ids=MODEL_CHANGES)
def test_a_changed_model(change):
    registry.variants.clear()
    layer = extended(Changeable())
    before, readings = agrees(layer), gappy()
    with torch.no_grad():
        close(layer(readings, covariance=False), layer(readings, covariance=False), 0)
        change(layer.transition)
        again, layer.backend = layer(readings, covariance=False), "torch"
        close(again, layer(readings, covariance=False))
    assert not torch.allclose(agrees(layer), before)


class Halved(nn.Module):
    def forward(self, tensor):
        return tensor / 2 + 0.1


FILTER_CHANGES = {
    "zero in F": lambda layer: layer.observation.data.add_(0.2),
    "new F": lambda layer: setattr(layer, "transition", torch.eye(2)),
    "turned F": lambda layer: setattr(layer, "transition", layer.transition.T),
    "noise": lambda layer: layer.process_noise.log_factor.data.add_(1),
    "swapped storage": lambda layer: setattr(layer.update.base, "data", torch.tensor(0.5)),
    "tied noises": lambda layer: setattr(layer, "process_noise", layer.observation_noise),
    "rule setting": lambda layer: setattr(layer.update, "max_iterations", 1),
    "rule": lambda layer: setattr(layer, "update", tf.OneStepCorrentropy(1.0)),
    "patched rule": lambda layer: setattr(layer.update, "forward", tf.GaussianUpdate().forward),
    "parametrised F": lambda layer: parametrize.register_parametrization(layer, "transition", Halved()),
    "parametrised noise": lambda layer: parametrize.register_parametrization(
        layer.process_noise, "log_factor", Halved()
    ),
}


@pytest.mark.parametrize("change", FILTER_CHANGES.values(), ids=FILTER_CHANGES)
def test_a_changed_filter_in_a_sequence_and_in_a_repeated_step(change):
    layer, belief, observation = FILTERS["MCKF"](), tf.Gaussian(torch.ones(2), torch.eye(2)), torch.tensor([4.0, -3.0])
    before = agrees(layer)
    with torch.no_grad():
        close(layer.step(belief, observation), layer.step(belief, observation), 0)
        change(layer)
        streamed, layer.backend = layer.step(belief, observation), "torch"
        close(streamed, layer.step(belief, observation))
    assert not torch.allclose(agrees(layer), before)


def test_a_repeated_step_notices_new_shapes_gradients_and_nan():
    layer, belief, observation = FILTERS["KF"](), tf.Gaussian(torch.ones(2), torch.eye(2)), torch.ones(2)
    with torch.no_grad():
        first, second = layer.step(belief, observation), layer.step(belief, 2 * observation)
        assert not torch.equal(first.mean, second.mean)
        close(layer.step(belief, observation.expand(3, 2)).mean, first.mean.expand(3, 2))
        layer.step(belief, observation)
        with pytest.raises(ValueError, match=r"belief\.covariance"):
            layer.step(tf.Gaussian(belief.mean, -belief.covariance), observation)
    assert layer.step(belief, observation).mean.requires_grad


@pytest.mark.parametrize("rule", [ChiSquareGate, WeightedLikelihood])
def test_a_users_rule_is_fused_and_watched(rule):
    layer = FILTERS["KF"](update=rule(3.0))
    before = agrees(layer)
    layer.update.threshold = 0.5
    for parameter in layer.update.parameters():
        parameter.data.fill_(-1.0)
    assert not torch.allclose(agrees(layer), before)


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x

    @staticmethod
    def backward(ctx, gradient):
        return -gradient


def without_gradient(x):
    with torch.no_grad():
        scale = x.cos()
    return x * scale


def swallowing(x):
    try:
        return x * (1 + bool(x.sum() > 1e9))
    except Exception:
        return 0 * x


def hooked():
    module = nn.Linear(2, 2)
    module.register_forward_hook(lambda *_: None)
    return module


UNFUSABLE = {
    "random": lambda: nn.Dropout(0.3),
    "branch on data": lambda: lambda x: 0.5 * x if x.isfinite().all() else x,
    "tolist": lambda: lambda x: x * (0.5 if x.flatten().tolist()[0] > -1e9 else 1.0),
    "numpy": lambda: lambda x: x + torch.from_numpy(np.sin(x.detach().numpy())),
    "list of tensors": lambda: lambda x: x + torch.tensor([0 * x.detach().sum(), 1.0]).sin(),
    "Python": lambda: swallowing,
    "indexes": lambda: lambda x: x.gather(-1, x.argsort(-1)),
    "custom autograd": lambda: Reversed.apply,
    "no_grad": lambda: without_gradient,
    "hooks": hooked,
    "not among": lambda: torch.special.i0e,
}


@pytest.mark.parametrize("make", UNFUSABLE.values(), ids=UNFUSABLE)
def test_what_cannot_be_fused_runs_on_torch_or_is_refused(make):
    layer = extended(make())
    agrees(layer, "torch")
    reason, layer.backend = layer.last_backend.reason, "fused"
    with pytest.raises(RuntimeError, match="cannot run this call") as refusal:
        layer(gappy())
    assert reason in str(refusal.value)


def test_a_function_that_writes_to_a_tensor_is_not_fused():
    last = torch.zeros(())
    layer = extended(lambda x: x + 0 * last.copy_(x.detach()[0, 0]))
    layer(gappy())
    assert "writes" in layer.last_backend.reason


def test_pythons_random_numbers_are_not_frozen_into_a_kernel():
    layer = extended(lambda x: x + random.random())
    layer(gappy())
    assert "something different" in layer.last_backend.reason


def test_a_parameter_for_each_sequence_runs_on_torch():
    gains = torch.rand(3, 1)
    agrees(extended(lambda x: x * gains), "torch")


def test_constants_that_never_settle_stop_being_compiled():
    gain, backends = 0.0, []
    layer = extended(lambda x: gain * x.cosh().log()).requires_grad_(False)
    for gain in torch.linspace(0.11, 0.9, 15).tolist() + [0.9] * 3:  # noqa: B007
        layer(gappy())
        backends.append(layer.last_backend.name)
    assert (backends[0], backends[14], backends[-1]) == ("fused", "torch", "fused")


def test_large_matrices_that_a_batch_shares_are_left_to_the_loop():
    layer = tf.KalmanFilter(torch.eye(40), torch.ones(2, 40), 1.0, 1.0)
    agrees(layer)
    layer(torch.zeros(200, 2, 2))
    assert layer.last_backend.name == "torch" and "only once" in layer.last_backend.reason


def test_a_changed_manifold():
    layer = FILTERS["sphere"]()
    before = agrees(layer)
    layer.manifold.safe_radius = 0.1
    assert not torch.allclose(agrees(layer), before)
