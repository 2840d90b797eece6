"""Late readings and the fixed-lag smoother agree with the layer's calls on the readings in order."""

import gc
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchfilter as tf
from tests.zoo import close, quick_for, sense

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DT, EPOCH = 0.25, 1.7e9


def moving(kind=tf.KalmanFilter, sensor=((1.0, 0.0), (0.5, 1.0)), intensity=0.5, **options):
    motion = tf.ConstantVelocity(1, DT, intensity)
    return kind(motion.transition, sensor, motion.process_noise, [0.2, 0.4], **options).requires_grad_(False)


TIMED = {
    "KF": moving,
    "MCKF": lambda: moving(tf.MCKF),
    "square root": lambda: moving(square_root=True),
    "EKF": lambda: moving(tf.ExtendedKalmanFilter, sense),
    "MCUKF": lambda: moving(tf.MCUKF, sense, method="one_step"),
    "IMM": lambda: tf.IMM([moving(), moving(intensity=5.0)], [[0.9, 0.1], [0.2, 0.8]], learn=False),
}


def in_order(call, times, readings, **options):
    order = np.argsort(times, kind="stable")
    steps = np.r_[DT, np.diff(np.array(times)[order])]
    return call(torch.tensor(np.array(readings)[order]), time_steps=torch.tensor(steps), **options), order


@pytest.mark.parametrize("make", quick_for(("KF", "EKF"), TIMED))
@given(seed=st.integers(0, 2**16))
def test_two_sensors_of_which_one_is_late(make, seed):
    random, layer = np.random.default_rng(seed), make()
    stream, layer.backend = layer.stream(history=4), "torch"
    times, sensors = EPOCH + np.cumsum(random.integers(0, 4, 8)) / 8, random.integers(0, 2, 8)
    readings = np.where(np.arange(2) == sensors[:, None], random.normal(size=(8, 2)), np.nan)
    arrival = np.argsort(np.arange(8) + 4.5 * sensors * random.random(8))
    for index in arrival:
        mean = stream.step(readings[index], time=times[index])
    expected, order = in_order(layer, times[arrival], readings[arrival])
    close([mean, stream.covariance], [expected.mean[-1], expected.covariance[-1]])
    place = order.tolist().index(7)
    close([stream.weights, stream.log_likelihood], [expected.weights[place], expected.log_likelihood[place]])
    if isinstance(layer, tf.IMM):
        close(stream.probabilities, expected.probabilities[-1])
        with pytest.raises(NotImplementedError, match="merges the modes' histories"):
            stream.smoothed(1)
        return
    smoothed, lag = in_order(layer.smooth, times[arrival], readings[arrival])[0], int(random.integers(0, 5))
    close(stream.smoothed(lag), [smoothed.mean[-1 - lag], smoothed.covariance[-1 - lag]])


@pytest.mark.parametrize("square_root", [False, True])
def test_halves_and_further_corrections_are_steps_of_the_history(square_root):
    layer = moving(square_root=square_root, backend="torch")
    stream, y, nothing = layer.stream(history=4), np.random.default_rng(0).normal(size=(4, 2)), [np.nan] * 2
    stream.predict(time=1.0)
    stream.correct(y[0])
    stream.predict()
    stream.correct(y[1], time=2.0)
    stream.correct(y[2], time=1.0)
    stream.correct(y[3])
    smoothed, _ = in_order(layer.smooth, [1, 1 + DT, 2, 1, 2], [y[0], nothing, *y[1:]])
    for lag in range(5):
        close(stream.smoothed(lag), [smoothed.mean[-1 - lag], smoothed.covariance[-1 - lag]])


@pytest.mark.parametrize("history", [0, 2])
def test_a_reading_that_is_too_late_or_bad_changes_nothing(history):
    stream, twin = moving().stream(history=history), moving().stream(history=history)
    for time in range(5):
        close(stream.step([time, 1.0], time=time), twin.step([time, 1.0], time=time), 0)
    with pytest.raises(ValueError, match=f"more than history={history} steps late"):
        stream.step([0.0, 0.0], time=3.5 - history)
    with pytest.raises(ValueError, match="only a reading may be late"):
        stream.predict(time=3.5)
    with pytest.raises(ValueError, match="time must be one finite number"):
        stream.step([0.0, 0.0], time=np.nan)
    with pytest.raises(ValueError, match="observation_noise must be"):
        stream.step([0.0, 0.0], time=4 - history, observation_noise=-1.0)
    close(stream.step([1.0, 1.0], time=4 - history), twin.step([1.0, 1.0], time=4 - history), 0)
    close(stream.smoothed(history), twin.smoothed(history), 0)


@given(seed=st.integers(0, 2**16))
def test_tracks_that_come_and_go_keep_their_own_histories(seed):
    random, layer = np.random.default_rng(seed), moving()
    stream, tracks, times = layer.stream(tf.Gaussian(np.zeros((0, 2)), 1.0), history=3), [], [0.0]
    stream.predict(time=0.0)
    for _ in range(12):
        for _ in range(random.integers(0, 3)):
            stream.add(start := tf.Gaussian(torch.tensor(random.normal(size=2)), torch.eye(2)))
            tracks.append((start, max(times), []))
        stream.keep(kept := random.permutation(len(tracks))[random.random(len(tracks)) < 0.8])
        tracks, readings = [tracks[k] for k in kept], random.normal(size=(len(kept), 2))
        times.append(random.uniform(sorted(times)[-3:][0], max(times) + 1))
        stream.step(readings, time=times[-1])
        for (_, born, heard), reading in zip(tracks, readings):
            heard += [(times[-1], reading)] * (times[-1] > born)
    layer.backend, looked = "torch", stream.smoothed(2).mean
    for (start, born, heard), mean, earlier in zip(tracks, stream.mean, looked):
        heard.sort(key=lambda pair: pair[0])
        steps, readings = np.diff([born, *(time for time, _ in heard)]), np.reshape([y for _, y in heard], (-1, 2))
        result = layer.smooth(torch.tensor(readings), initial=start, time_steps=torch.tensor(steps))
        close(mean, result.final.mean)
        np.testing.assert_allclose(earlier, result.mean[-3] if len(heard) > 2 else np.nan, 1e-9, 1e-9)


def test_memory_does_not_grow():
    stream, reading = moving().stream(history=5), np.ones(2)

    def held_after(first, count):
        for time in range(first, first + count):
            stream.step(reading, time=time - 2.5 * (time % 10 == 9))
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    held_after(0, 50)
    tracemalloc.start()
    try:
        before, after = held_after(50, 500), held_after(550, 2000)
    finally:
        tracemalloc.stop()
    # Python's own caches take a few bytes a step to fill. Any object that was kept would take dozens.
    assert after - before < 5 * 2000
