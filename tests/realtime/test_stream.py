"""A stream gives the layer's own numbers, whatever is done to it, or to the layer, in between."""

import copy
import pickle
import warnings
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import torchfilter as tf
from experiments.rules import ChiSquareGate
from tests.zoo import FILTERS, Swing, close, covariance, gappy, quick_for, sense

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


def looped(layer):
    twin = copy.deepcopy(layer)
    twin.backend = "torch"
    return twin


def shown(stream):
    return stream.mean, stream.covariance, stream.log_likelihood, stream.weights


def last(result):
    return [x[:, -1] for x in (result.mean, result.covariance, result.log_likelihood, result.weights)]


@pytest.mark.parametrize("make", quick_for(("MCUKF one step",), FILTERS))
def test_the_halves_with_their_own_noises_and_gating(make, cpu_backend):
    layer, readings, noises = make(backend=cpu_backend), gappy(), covariance(2, 3, 6)
    start = tf.Gaussian(layer.initial_mean.expand(3, -1), layer.initial_covariance)
    stream, reference, candidates = layer.stream(start), looped(layer), gappy()[0]
    for reading, noise in zip(readings.unbind(1), noises.unbind(1)):
        stream.predict()
        ahead = stream.belief
        stream.correct(reading.numpy(), observation_noise=noise.numpy())
    close(shown(stream), last(reference(readings, initial=start, observation_noise=noises)))
    assert isinstance(stream.belief, tf.Gaussian) and stream.last_backend.name == cpu_backend
    stream = layer.stream(ahead)
    close(stream.squared_distances(candidates), reference.squared_distances(ahead, candidates))
    own = [
        reference.squared_distances(ahead, y[None], observation_noise=R[None, None])
        for y, R in zip(candidates[2:], noises[0])
    ]
    close(stream.squared_distances(candidates[2:], observation_noise=noises[0, :4]), torch.cat(own, 1))


def test_other_sensors_and_contexts(cpu_backend):
    linear, extended, y = FILTERS["KF"](backend=cpu_backend), FILTERS["EKF"](backend=cpu_backend), torch.randn(3)
    matrix, noise, offset = torch.randn(3, 2), covariance(3), torch.tensor([0.3, -0.2])
    expected = looped(linear).correct(None, y, observation=matrix[None, None], observation_noise=noise[None, None])
    close(linear.stream().correct(y, observation=matrix, observation_noise=noise), expected.mean)
    gated = linear.stream().squared_distances(y[None], observation=matrix, observation_noise=noise)
    close(gated, y[None] @ torch.linalg.solve(matrix @ matrix.T + noise, y))
    stream, reference = extended.stream(), looped(extended)
    first = reference.step(None, y[:2], context=offset)
    close(stream.step(y[:2].tolist(), context=offset), first.mean)
    second = reference.correct(
        first, y[2:], observation=lambda x: x[..., :1].sin(), observation_noise=torch.full((1,) * 4, 0.2)
    )
    close(stream.correct(y[2].item(), observation=lambda x: x[..., :1].sin(), observation_noise=0.2), second.mean)
    assert stream.weights.shape == (1,)
    close(stream.step([np.nan, np.nan], context=[np.nan, np.nan]), reference.predict(second).mean)


HARD = {
    "vague": lambda: tf.KalmanFilter([[1, 1], [0, 1]], [[1, 0]], 1e-6, 1e-4, initial=tf.Gaussian([0, 0], 1e12)),
    "unknown": lambda: tf.KalmanFilter([[1, 1], [0, 1]], [[1, 0]], 0.1, 0.5, initial=tf.Gaussian([0, 0], torch.inf)),
    "exact": lambda: tf.KalmanFilter([[1, 1], [0, 1]], [[1, 0]], 0.1, 0.0),
    "many sensors": lambda: tf.KalmanFilter(torch.eye(2), torch.randn(14, 2), 0.1, 0.5),
    "large": lambda: tf.KalmanFilter(torch.randn(15, 15) / 4, torch.randn(7, 15), covariance(15), covariance(7)),
    "a user's rule": lambda: FILTERS["KF"](update=ChiSquareGate(3.0)),
}


@pytest.mark.parametrize("make", quick_for(("vague", "large"), HARD))
def test_models_that_need_more_than_a_covariance(make):
    layer = make()
    readings, stream = torch.randn(5, len(layer.observation)), layer.stream(history=3)
    expected, smoothed = looped(layer)(readings), looped(layer).smooth(readings)
    for time, reading in enumerate(readings):
        stream.predict()
        close([stream.correct(reading), stream.covariance], [expected.mean[time], expected.covariance[time]], 1e-7)
    close(stream.smoothed(3), (smoothed.mean[1], smoothed.covariance[1]), 1e-7)
    assert stream.last_backend.name == "fused"


def test_it_is_frozen():
    gain, dt, network, settings, module = (
        torch.ones(2),
        0.1,
        nn.Linear(2, 2),
        SimpleNamespace(bias=0),
        ModuleType("mine"),
    )
    module.start = tf.Gaussian(torch.ones(2), None)
    layer = tf.ExtendedKalmanFilter(
        lambda x: gain * x + dt * network(x) + settings.bias + module.start.mean, Swing(), [0.1, 0.2], 0.5
    )
    expected, stream = looped(layer).step(None, torch.ones(2)).mean, layer.stream()
    for tensor in (gain, network.weight, module.start.mean, *layer.parameters()):
        tensor += 1
    dt = settings.bias = 5.0
    first = stream.step(np.ones(2))
    stream.mean[:] = stream.step(np.zeros(2))[:] = np.nan
    close(first, expected)
    assert np.isfinite(stream.mean).all() and all(x.requires_grad for x in layer.parameters())


def test_it_takes_the_values_that_were_learned():
    layer = FILTERS["MCKF"](backend="torch")
    for parameter in layer.parameters():
        parameter.normal_(0, 0.3)
    close(layer.stream().step([1.0, 2.0]), layer.step(None, torch.tensor([1.0, 2.0])).mean)


BAD = {
    "shape": (lambda s: s.step([1.0, 2.0, 3.0]), ValueError, "y must have 2 entries in a reading, got 3"),
    "axes": (lambda s: s.step(np.ones((1, 2))), ValueError, r"y must have shape \[m\], got \[1, 2\]"),
    "noise's shape": (
        lambda s: s.step([1, 2], observation_noise=np.eye(3)),
        ValueError,
        r"shape \[2, 2\], got \[3, 3\]",
    ),
    "function": (lambda s: s.step([1, 2], observation=torch.sin), TypeError, "observation must be a matrix"),
    "text": (lambda s: s.step(np.array(["1", "2"])), TypeError, "y must be real numbers"),
    "none": (lambda s: s.step(None), TypeError, "y must be real numbers"),
    "complex": (lambda s: s.step(np.ones(2, complex)), TypeError, "y must be real numbers"),
    "control": (lambda s: s.step([1.0, 2.0], [np.nan]), ValueError, "controls must be finite"),
    "noise": (lambda s: s.correct([1.0, 2.0], observation_noise=[1, -1]), ValueError, "observation_noise must be"),
    "gate's noise": (lambda s: s.squared_distances([[1, 2]], observation_noise=-9), ValueError, "observation_noise"),
    "candidates": (lambda s: s.squared_distances([[1, 2, 3]]), ValueError, "candidates must have 2 entries"),
    "time": (lambda s: s.step([1.0, 2.0], time=3.0), TypeError, "time needs a filter that is built from a motion"),
    "context": (lambda s: s.step([1.0, 2.0], context=[1.0]), TypeError, "takes no keyword 'context'"),
    "belief": (lambda s: s.add(tf.Gaussian(np.zeros(2), -np.eye(2))), ValueError, r"belief\.covariance must be"),
    "belief's size": (lambda s: s.add(tf.Gaussian(np.zeros(3), 1.0)), ValueError, r"belief\.mean must have shape"),
    "which": (lambda s: s.keep([True, False]), ValueError, "which does not suit 1 tracks"),
    "twice": (lambda s: s.keep([0, -1]), ValueError, "which names a track twice"),
    "lag": (lambda s: s.smoothed(1), ValueError, "lag must be at most history=0"),
}


@pytest.mark.parametrize(("call", "error", "words"), BAD.values(), ids=BAD)
def test_bad_input_changes_nothing(call, error, words, cpu_backend):
    stream = FILTERS["KF"](backend=cpu_backend).stream()
    for _ in range(3):
        stream.step(np.ones(2))
    twin = copy.copy(stream)
    with pytest.raises(error, match=words):
        call(stream)
    close(shown(stream), shown(twin), 0)
    close(stream.step(np.zeros(2)), twin.step(np.zeros(2)), 0)


def test_a_model_that_gives_nan_changes_nothing():
    stream = tf.ExtendedKalmanFilter(lambda x: x, torch.log, 0.1, [0.1], initial=tf.Gaussian([1.0], 1.0)).stream()
    for reading in (0.0, 0.0, 0.0, -50.0):
        mean = stream.step(np.array([reading]))
    with pytest.raises(FloatingPointError, match="the belief is not finite"):
        stream.step(np.zeros(1))
    close(stream.mean, mean, 0)


@pytest.mark.exhaustive
def test_a_stream_looks_up_a_table():
    table = torch.randn(3000, 2)
    layer = tf.ExtendedKalmanFilter(Swing(), lambda x, index: x + table[index], [0.1, 0.2], [0.3, 0.3])
    stream, expected = layer.stream(), layer(torch.ones(2, 2), context=torch.tensor([3, 2999])).mean
    close(stream.step(np.ones(2), context=3), expected[0])
    assert stream.last_backend.name == "fused"
    with pytest.raises(IndexError):
        stream.step(np.ones(2), context=3000)
    close(stream.step(np.ones(2), context=2999), expected[1])


def test_what_cannot_be_fused_works_and_says_that_it_is_slow():
    table = torch.randn(40_000, 2)
    layer = tf.ExtendedKalmanFilter(Swing(), lambda x, index: x + table[index], [0.1, 0.2], [0.3, 0.3])
    stream, expected = layer.stream(), layer(torch.ones(2, 2), context=torch.tensor([3, 1])).mean
    with pytest.warns(
        RuntimeWarning, match="this stream is slow.*because the model looks up a table that is too large"
    ):
        stream.step(np.ones(2), context=3)
    close(stream.step(np.ones(2), context=1), expected[1])
    layer.backend = "fused"
    with pytest.raises(RuntimeError, match='backend="fused" cannot run'):
        layer.stream().step(np.ones(2), context=3)


def test_readings_too_large_for_float32_warn_once():
    stream = tf.KalmanFilter(torch.eye(1), torch.eye(1), 1e-3, 1e-3, initial=tf.Gaussian([1e7], 1e-3)).float().stream()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        means = [stream.step([1e7]) for _ in range(4)]
    assert ["float32 rounds them" in str(x.message) for x in caught] == [True] and means[-1].dtype == np.float32


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_its_own_way(duplicate):
    motion = tf.ConstantVelocity(1, 0.5)
    stream = tf.ExtendedKalmanFilter(motion.transition, sense, motion.process_noise, [0.3, 0.3]).stream(history=2)
    for time in (1.0, 2.0, 3.0):
        stream.step([time, 0.5], time=time)
    twin, before = duplicate(stream), shown(stream)
    late = twin.step([1.0, 0.0], time=1.5)
    close(shown(stream), before, 0)
    close(stream.step([1.0, 0.0], time=1.5), late, 0)


def test_tracks_come_and_go():
    layer, start = FILTERS["KF"](), tf.Gaussian(torch.randn(40, 2), covariance(2, 40))
    stream, alone = layer.stream(tf.Gaussian(np.zeros((0, 2)), np.eye(2))), []
    assert stream.step(np.zeros((0, 2))).shape == (0, 2) and stream.squared_distances([[1.0, 2.0]]).shape == (0, 1)
    for born in torch.arange(40).split([1, 0, 3, 20, 16]):
        stream.add(tf.Gaussian(start.mean[born], start.covariance[born]))
        alone += [tf.Gaussian(start.mean[k], start.covariance[k]) for k in born]
        readings, kept = torch.randn(len(alone), 2), torch.randperm(len(alone))[: 1 + 3 * len(alone) // 4]
        stream.step(readings)
        stream.keep(kept)
        results = [looped(layer).step(alone[k], readings[k]) for k in kept]
        alone = [result.final for result in results]
        close(stream.log_likelihood, torch.stack([result.log_likelihood for result in results]))
        close(stream.belief, [torch.stack(parts) for parts in zip(*alone)])
    stream.add(tf.Gaussian(np.zeros(2), np.inf))
    stream.keep(np.arange(len(alone) + 1) >= len(alone) - 1)
    unknown = looped(layer).step(tf.Gaussian(torch.zeros(2), torch.full((2,), torch.inf).diag()), torch.ones(2))
    layer.backend = "torch"
    means = layer.stream(stream.belief).step(np.ones((2, 2)))
    close(means, torch.stack([layer.step(alone[-1], torch.ones(2)).mean, unknown.mean]))


def test_a_magnetometer_may_come_late_and_go():
    layer, rates = tf.AttitudeFilter(0.1, backend="torch"), 0.1 * torch.randn(5, 3)
    forces, fields = torch.tensor([0.0, 0.5, 9.8]).expand(5, 3), torch.tensor([20.0, 5.0, -40.0]).repeat(5, 1)
    fields[[0, 3]], stream = torch.nan, layer.stream(history=4)
    with pytest.raises(ValueError, match="no belief before"):
        _ = stream.mean
    for index in (0, 2, 3, 1, 4):
        stream.step(
            rates[index], forces[index], None if fields[index].isnan().any() else fields[index], time=index / 10
        )
    with pytest.raises(ValueError, match="gyroscope must be finite"):
        stream.step([np.nan, 0, 0], forces[0])
    # Before its first sample there was no heading to keep, which `forward` does keep over a gap.
    close(stream.mean, layer(rates, forces, fields).mean[-1], 3e-3)
    close(stream.smoothed(4).mean, layer.smooth(rates, forces, fields).mean[0], 1e-6)
