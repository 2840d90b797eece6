"""Rules with memory. `test_composition.py` holds one to the equations in every call."""

import pickle

import numpy as np
import pytest
import torch
from torch import nn

import torchfilter as tf
from tests.filters.subjects import Wariness
from tests.zoo import FILTERS, close, gappy, quick_for, value_and_gradients

ANY_RULE = {name: FILTERS[name] for name in ("KF", "EKF", "UKF", "sphere")}


def trained(n=2, m=2):
    rule = tf.LearnedGain(n, m, hidden=3)
    nn.init.normal_(rule.head.weight, std=0.2)
    return rule


class Recurrent(tf.UpdateRule):
    def __init__(self):
        super().__init__()
        self.cell, self.first = nn.GRUCell(7, 4), nn.Parameter(torch.randn(4))

    def initial_memory(self):
        return self.first

    def forward(self, seen):
        memory = self.cell(torch.cat([seen.innovation, seen.mean, seen.expected, seen.context], -1), seen.memory)
        return seen.correction(memory.view(-1, 2, 2)), memory


def test_a_network_with_memory_matches_a_loop_by_hand(backend):
    layer, readings = FILTERS["KF"](update=Recurrent(), backend=backend), gappy().requires_grad_()
    context, lengths, by_hand = torch.randn(3, 6, 1), [6, 3, 5], []
    for series, hints, length in zip(readings, context, lengths):
        mean, memory = torch.zeros(2), layer.update.first
        for reading, hint in zip(series[:length], hints):
            mean = layer.transition @ mean
            expected = layer.observation @ mean
            innovation = torch.where(reading.isfinite(), reading - expected, 0.0)
            if reading.isfinite().any():
                memory = layer.update.cell(torch.cat([innovation, mean, expected * reading.isfinite(), hint]), memory)
            mean = mean + memory.view(2, 2) @ innovation
        by_hand.append(torch.cat([mean, memory]))
    final = layer(readings, context=context, lengths=lengths).final
    results = torch.cat([final.mean, final.memory], -1), torch.stack(by_hand)
    close(*[(x, torch.autograd.grad(x.sin().sum(), [readings, *layer.update.parameters()])) for x in results])


@pytest.mark.parametrize("square_root", [False, True])
def test_a_rule_sees_the_gaps_and_its_own_noise_allows_for_them(square_root):
    masks, readings = [], gappy()

    class OwnNoise(tf.UpdateRule):
        def forward(self, measurement):
            masks.append(measurement.observed)
            other = measurement.with_noise(torch.tensor([[[0.5, 0.1], [0.1, 0.3]]]))
            return other.correction(other.kalman_gain())

    layers = (FILTERS["KF"](update=x, square_root=square_root, backend="torch") for x in (OwnNoise(), None))
    close(*[layer(readings)[:3] for layer in layers])
    assert torch.equal(torch.stack(masks[-6:], 1), readings.isfinite())


@pytest.mark.parametrize("make", ANY_RULE.values(), ids=ANY_RULE)
def test_before_training_the_gain_is_kalmans(make):
    readings, plain = gappy(), make(backend="torch")
    rule = tf.LearnedGain(len(plain(readings).mean[0, 0]), 2)
    close(make(update=rule, backend="torch")(readings)[:3], plain(readings)[:3])


@pytest.mark.parametrize("square_root", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("name", quick_for(["KF"], {name: name for name in ("KF", "sphere")}))
def test_a_learned_gain_is_fused(name, square_root):
    layer, readings = ANY_RULE[name](update=trained(2 + (name == "sphere")), square_root=square_root), gappy()
    close(*[value_and_gradients(layer, readings, lengths=[6, 2, 4]) for layer.backend in ("torch", "fused")], 1e-8)


def test_a_learned_gain_suits_any_units_and_origin():
    rule, readings, means = trained(), gappy(), []
    for scale, origin in ((torch.ones(2), 0.0), (torch.tensor([1e-3, 1e4]), 50.0)):
        start = tf.Gaussian(origin * scale, scale**2)
        layer = tf.KalmanFilter(torch.eye(2), torch.eye(2), 0.1 * scale**2, scale**2, initial=start, update=rule)
        layer.backend = "torch"
        means.append(layer((readings + origin) * scale).mean / scale - origin)
    close(*means)


def test_the_memory_goes_on_through_a_pickle_and_a_stream():
    layer, readings = FILTERS["KF"](update=Wariness(), backend="torch"), gappy()
    whole, final = layer(readings).mean, pickle.loads(pickle.dumps(layer(readings[:, :3]).final.detach()))
    close(layer(readings[:, 3:], initial=final).mean, whole[:, 3:])
    forgotten = layer(readings[:, 3:], initial=tf.Gaussian(*final)).mean
    assert not torch.allclose(forgotten, whole[:, 3:])
    layer.backend = "fused"
    stream = layer.stream(final)
    stream.add(tf.Gaussian(final.mean[:1], final.covariance[:1]))
    stream.keep(np.array([False, True, True, True]))
    means = pickle.loads(pickle.dumps(stream)).step(readings[[1, 2, 0], 3])
    close(means, torch.cat([whole[1:, 3], forgotten[:1, 0]]))


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize("name", [*ANY_RULE, "no error"])
def test_a_rule_is_watched_on_a_measurement_like_the_real_one(name, square_root):
    """Otherwise a change behind a branch on its parts would leave a stale kernel."""
    layouts = set()

    class Spy(Wariness):
        def forward(self, seen):
            names = "mean", "expected", "context", "memory", "matrix", "linearization_error", "centre_offset"
            layouts.add(tuple(x if (x := getattr(seen, name)) is None else x.shape[1:] for name in names))
            return super().forward(seen)

    options = {"linearization_error": False} if name == "no error" else {}
    layer = ANY_RULE.get(name, ANY_RULE["UKF"])(update=Spy(), square_root=square_root, backend="torch", **options)
    call = layer._observed_call("forward", gappy(), None, None, None, {"context": torch.randn(1, 6, 2)})
    job = layer._job(call)
    layouts.clear()
    job.run()
    job.recurrence.describe().probe(call.axes.tensors(job.inputs))
    assert len(layouts) == 1


@pytest.mark.parametrize(
    ("blank", "answer", "error", "words"),
    [
        (torch.zeros(1), lambda correction: correction, TypeError, r"must return \(correction, memory\)"),
        (None, lambda correction: (correction, torch.zeros(1)), TypeError, "must return a Correction"),
        (torch.zeros(1), lambda correction: (correction, torch.zeros(3, 2)), ValueError, "a memory of shape"),
        (torch.zeros(2, 2), None, ValueError, r"initial_memory must return \[k\]"),
    ],
)
def test_a_rule_that_breaks_the_contract_is_named(blank, answer, error, words, cpu_backend):
    class Broken(tf.UpdateRule):
        def initial_memory(self):
            return blank

        def forward(self, measurement):
            return answer(measurement.correction(measurement.kalman_gain()))

    with pytest.raises(error, match=f"Broken.*{words}"):
        FILTERS["KF"](update=Broken(), backend=cpu_backend)(gappy())


def test_what_cannot_have_this_memory_says_so():
    with pytest.raises(NotImplementedError, match="an IMM takes no rule with memory"):
        tf.IMM([FILTERS["KF"](update=Wariness()), FILTERS["KF"]()], [[0.9, 0.1], [0.1, 0.9]])(gappy())
    with pytest.raises(ValueError, match="initial holds a rule's memory"):
        FILTERS["KF"](initial=FILTERS["KF"](update=Wariness(), backend="torch")(gappy()).final)
    with pytest.raises(ValueError, match=r"LearnedGain\(3, 2\) is used with states and observations of sizes 2 and 2"):
        FILTERS["KF"](update=tf.LearnedGain(3, 2))(gappy())
