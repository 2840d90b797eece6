import pickle
from statistics import median

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchfilter as tf
from tests.filters.subjects import Wariness
from tests.zoo import close, quick_for

MOTIONS = {1: tf.RandomWalk, 2: tf.ConstantVelocity, 3: tf.ConstantAcceleration}
Q, R = [0.1, 0.02, 3.0], [1.0, 0.5, 2.0]


def series():
    values = torch.randn(2, 8, 3).cumsum(1) + 100
    values[0, :3, 0] = values[0, 5, 1] = values[1, :, 2] = torch.nan
    return values


def one_by_one(values, lengths, order, rule):
    levels, needed = torch.zeros_like(values), 1 if isinstance(rule, tf.GaussianUpdate) else 3
    for row, length in enumerate(lengths):
        for channel, readings in enumerate(values[row, :length].T):
            opening = readings.isfinite().nonzero()[:needed, 0].tolist()
            for count, first in enumerate(opening, 1):
                levels[row, first:, channel] = level = median(
                    readings[opening[:count]].tolist() + [0] * (needed - count)
                )
            if len(opening) == needed:
                motion = MOTIONS[order](1, 1.0, Q[channel])
                start = tf.Gaussian(level * torch.eye(order)[0], R[channel])
                model = motion.transition, motion.observation, motion.process_noise, R[channel]
                layer = tf.KalmanFilter(*model, initial=start, update=rule, backend="torch")
                result = layer(values[row, None, first:, channel, None], lengths=[length - first])
                levels[row, first:, channel] = result.mean[0, :, 0]
    return levels


CASES = {"level": (1, tf.FixedPointCorrentropy), "slope": (2, tf.GaussianUpdate), "memory": (3, Wariness)}


@pytest.mark.parametrize("case", quick_for(["slope"], CASES))
def test_each_channel_is_a_kalman_filter(case, backend):
    (order, rule), values = case, series()
    layer = tf.ChannelFilter(3, order, process_noise=Q, observation_noise=R, update=rule(), backend=backend)
    close(layer(values, lengths=[8, 5]), one_by_one(values, [8, 5], order, layer.update))
    close(layer(values := values.nan_to_num(99)), one_by_one(values, [8, 8], order, layer.update))
    assert backend == "auto" or layer.last_backend.name == backend


def test_gradients(backend):
    layer = tf.ChannelFilter(3, backend=backend)

    def levels(values, q, r):
        parameters = {"process_noise.log_factor": q, "observation_noise.log_factor": r}
        return torch.func.functional_call(layer, parameters, (values + 0 * gaps,), {"lengths": [8, 5]})

    gaps, inputs = series(), (torch.randn(2, 8, 3), torch.randn(3), torch.randn(3))
    assert torch.autograd.gradcheck(levels, [x.requires_grad_() for x in inputs], fast_mode=True)


@given(cut=st.integers(0, 8), scale=st.sampled_from([1e-6, 1.0, 1e5]))
def test_it_is_causal_goes_on_in_pieces_and_suits_any_units(cut, scale):
    layer, values = tf.ChannelFilter(3, backend="torch"), series()
    before, belief = layer(scale * values[:, :cut], return_final=True)
    close(torch.cat([before, layer(scale * values[:, cut:], belief)], 1) / scale, layer(values))


@given(cut=st.integers(0, 8), has_gaps=st.booleans())
def test_a_memory_and_a_robust_start_go_on_too(cut, has_gaps):
    layer, values = tf.ChannelFilter(3, update=Wariness(), backend="torch"), series()
    values = values if has_gaps else values.nan_to_num(99)
    before, state = layer(values[:, :cut], return_final=True)
    close(torch.cat([before, layer(values[:, cut:], pickle.loads(pickle.dumps(state.detach())))], 1), layer(values))


@pytest.mark.parametrize("place", range(4))
def test_a_robust_rule_drops_a_spike_among_the_first_readings(place):
    layer, values = tf.ChannelFilter(3, backend="torch"), 0.5 * torch.randn(2, 20, 3)
    layer.update, values[:, place] = tf.FixedPointCorrentropy(), 100
    assert layer(values).abs().max() < 3 and (layer(values + 1000)[:, 2:] - 1000).abs().max() < 3


def test_axes_dtypes_and_copies(float32):
    layer, values = tf.ChannelFilter(3, backend="torch"), series()
    expected = layer(values)
    close([layer(values[1]), layer(values[None])[0], layer(values.numpy())], [expected[1], expected, expected], 1e-6)
    for dtype in (torch.float64, torch.bfloat16):
        assert layer(values.to(dtype)).dtype == dtype
    close(pickle.loads(pickle.dumps(layer))(values), expected)
    assert layer(values[:0]).shape == (0, 8, 3) and sum(x.numel() for x in layer.parameters()) == 6


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tf.ChannelFilter(2)(series()), r"series must have shape \[batch, time, 2\]"),
        (lambda: tf.ChannelFilter(3)(series(), lengths=[1]), r"lengths must have shape \[2\]"),
        (lambda: tf.ChannelFilter(3)(series(), torch.zeros(1, 2, 3)), "initial must be the state"),
        (lambda: tf.ChannelFilter(3, observation_noise=0), "observation_noise must be a positive number"),
        (lambda: tf.ChannelFilter(3, process_noise=[1, 2]), "process_noise must have 3 rows"),
        (lambda: tf.ChannelFilter(3, 0), "order must be"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
