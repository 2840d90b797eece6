"""What the one call does for every family: time steps, other sensors, padding, gating, and earlier calls."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchfilter as tf
from tests.zoo import FILTERS, RULES, close, gappy, value_and_gradients

NAN, EVEN = math.nan, torch.full((2, 2), 0.5)


def same(x):
    return x


def seeded():
    return {"generator": torch.Generator().manual_seed(0)}


def built_from(motion, transition=None, **options):
    transition = motion.transition if transition is None else transition
    return tf.KalmanFilter(transition, motion.observation, motion.process_noise, 0.3, **options)


def test_time_steps_are_a_keyword_of_every_call(backend):
    motion = tf.ConstantVelocity(2, 0.5)
    layer, y, steps = built_from(motion, backend=backend), gappy(), torch.rand(3, 6)
    start = layer(y).final
    for call in (
        lambda **time: layer.smooth(y, **time),
        lambda **time: layer.sample(y, 2, **seeded(), **time),
        lambda **time: layer.forecast(start, 6, **time),
        lambda **time: layer.simulate(6, 3, **seeded(), **time),
    ):
        close(call(time_steps=steps), call(**motion.over(steps)))
    expected = layer.step(start, y[:, 0], **motion.over(steps[:, :1]))
    for first in (steps[:, :1], steps[:, 0]):
        close(layer.step(start, y[:, 0], time_steps=first), expected)
        close(layer.correct(layer.predict(start, time_steps=first), y[:, 0], time_steps=first), expected)
    for even in (0.5, [0.5] * 6, torch.full((1, 6), 0.5)):
        close(layer(y, time_steps=even), layer(y))
    steps[1, 2:] = -math.inf
    close(
        layer(y, lengths=[6, 2, 6], time_steps=steps).final.mean[1], layer(y[1, :2], time_steps=steps[1, :2]).final.mean
    )


@pytest.mark.parametrize("steps", [-1.0, NAN, torch.ones(5), torch.ones(2, 6)])
def test_bad_time_steps_are_named(steps):
    with pytest.raises(ValueError, match="time_steps"):
        built_from(tf.RandomWalk(2))(gappy(), time_steps=steps)


def test_time_steps_may_set_the_batch_and_say_which_modes_they_miss():
    layer, steps = built_from(tf.RandomWalk(2)), torch.tensor([[1.0, 2], [3, 4]])
    close(layer.forecast(None, 2, time_steps=steps).covariance[..., 0, 0], 1 + steps.cumsum(1))
    close(layer.predict(None, time_steps=steps[0]).covariance[:, 0, 0], 1 + steps[0])
    with pytest.warns(RuntimeWarning, match=r"do not reach the modes \[1\]"):
        tf.IMM([layer, FILTERS["KF"]()], EVEN, backend="torch")(gappy(), time_steps=np.float32(2))


def test_time_steps_need_a_motion_model():
    for layer in (FILTERS["KF"](), FILTERS["UKF"](), tf.IMM([FILTERS["KF"]()] * 2, EVEN)):
        with pytest.raises(TypeError, match="motion model"):
            layer(gappy(), time_steps=1.0)


@pytest.mark.parametrize("kind", ["matrix", "learned", "function"])
def test_time_steps_replace_no_transition_that_is_not_the_motion_models(kind, cpu_backend):
    motion, y = tf.ConstantVelocity(2), gappy()
    turning = motion.transition @ torch.block_diag(torch.eye(2), torch.tensor([[0.8, -0.6], [0.6, 0.8]]))
    mode = built_from(motion, nn.Parameter(motion.transition.clone()) if kind == "learned" else turning)
    if kind == "function":
        mode = tf.ExtendedKalmanFilter(lambda x: x @ turning.T, lambda x: x[..., :2], motion.process_noise, 0.3)
    layer = tf.IMM([built_from(motion), mode], EVEN, backend=cpu_backend)
    close(value_and_gradients(layer, y, time_steps=1), value_and_gradients(layer, y))
    with pytest.raises(ValueError, match="own transition"):
        layer(y, time_steps=torch.rand(6))


@pytest.mark.parametrize("part", ["observation", "observation_noise"])
def test_one_part_of_a_sensor_is_replaced_and_its_offset_stays(part, backend):
    layer = tf.KalmanFilter([[1]], [[1]], 1.0, 1.0, observation_offset=[10.0], backend=backend)
    y, options, predicted = torch.tensor([10.0]), {part: torch.ones(1, 1, 1, 1)}, layer.predict(None)
    close(
        [each.mean for each in (layer.correct(predicted, y, **options), layer.step(None, y, **options))],
        [torch.zeros(1)] * 2,
    )
    close(layer.squared_distances(predicted, y[None], **options), [0])


def test_another_sensor_of_the_same_size_is_asked_for_its_offset():
    layer, one = tf.KalmanFilter([[1]], [[1]], 0.0, 1.0, observation_offset=[10.0]), torch.ones(1, 1, 1, 1)
    with pytest.warns(RuntimeWarning, match="observation_offset="):
        close(layer.correct(None, torch.tensor([10.0]), observation=one, observation_noise=one).mean, [5])


READINGS = st.sampled_from([0.5, -2.0, NAN, math.inf, -math.inf, 1e150])


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
@given(st.lists(st.lists(READINGS, min_size=4, max_size=4), min_size=2, max_size=4))
@torch.no_grad()
def test_a_call_does_not_depend_on_earlier_calls(rule, calls):
    layer = FILTERS["KF"](update=rule())
    for readings in [[0.1] * 4, *calls]:
        y = torch.tensor(readings).reshape(2, 2)
        close(layer(y), FILTERS["KF"](update=rule())(y), 1e-12)
        close(layer.step(None, y), FILTERS["KF"](update=rule()).step(None, y), 0)


def test_gating_on_an_unknown_belief(cpu_backend):
    layer = tf.KalmanFilter([[1]], [[1], [1]], 0.0, 1.0, initial=tf.Gaussian([0], math.inf), backend=cpu_backend)
    candidates = torch.tensor([[0.0, 10], [7, 7], [NAN, 10], [NAN, NAN]])
    assert layer.squared_distances(None, candidates).tolist() == pytest.approx([50, 0, 0, math.inf], abs=1e-9)


@given(st.integers(0, 1000))
def test_gating_on_a_partly_unknown_belief_is_least_squares(seed):
    random = np.random.default_rng(seed)
    H, y, states, sensors = (
        random.normal(size=(4, 3)),
        random.normal(size=(2, 4)),
        *(10 ** random.uniform(-5, 5, k) for k in (3, 4)),
    )
    whitening = np.linalg.inv(np.linalg.cholesky(np.outer(H[:, 2], H[:, 2]) + np.eye(4)))
    expected = np.linalg.lstsq(whitening @ H[:, :2], whitening @ y.T, rcond=None)[1]
    start = tf.Gaussian(np.zeros(3), np.array([np.inf, np.inf, 1]) * states**2)
    layer = tf.KalmanFilter(np.eye(3), sensors[:, None] * H / states, 0.0, sensors**2, initial=start, backend="torch")
    close(layer.squared_distances(None, y * sensors), expected, 1e-6)


class Steered(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(3, 2)

    def forward(self, x, choice):
        return x + self.table(choice[..., 0])


@pytest.mark.parametrize("kind", [tf.ExtendedKalmanFilter, tf.UnscentedKalmanFilter, tf.ParticleFilter])
def test_integers_index_tables_whatever_their_padding_holds(kind):
    steered, y, choices, lengths = Steered(), gappy(), torch.randint(3, (3, 6, 1)), [0, 6, 2]
    rows = steered.table(choices[..., 0])
    choices[0], choices[2, 2:] = -100, 99
    layers = kind(steered, steered, [0.1] * 2, 1.0), kind(torch.add, torch.add, [0.1] * 2, 1.0)
    close(*(layer(y, x, context=x, lengths=lengths, **seeded()) for layer, x in zip(layers, (choices, rows))))


def test_integer_controls_become_floats_where_the_model_takes_those():
    y, counts = gappy(), torch.randint(3, (3, 6, 1))
    for layer in (
        FILTERS["KF"](),
        tf.ExtendedKalmanFilter(lambda x, u: x + u @ torch.ones(1, 2), same, [1.0] * 2, 1.0),
    ):
        close(layer(y, counts), layer(y, counts.double()), 0)
        assert layer.last_backend.name == "fused"


def test_integer_controls_are_not_rounded(float32):
    layer = tf.ExtendedKalmanFilter(lambda x, u: x + u.diff(), same, [0.0], 1.0)
    assert layer.step(None, torch.tensor([NAN]), torch.tensor([1_700_000_000, 1_700_000_010])).mean == 10


def test_a_gap_in_the_context_spoils_no_gradient(cpu_backend):
    layer = tf.ExtendedKalmanFilter(same, lambda x, share: x * (1 - share).log(), [0.1] * 2, 1.0, backend=cpu_backend)
    y, shares = gappy(), torch.rand(3, 6, 2)
    close(*(value_and_gradients(layer, y, context=each) for each in (shares, shares + 0 * y)))


@pytest.mark.parametrize("space", [tf.SO3(), tf.Sphere(4)], ids=repr)
def test_a_reading_of_zeros_has_no_direction(space, cpu_backend):
    model, spaces = (same, same, 0.1, 0.1), {"manifold": space, "observation_manifold": space}
    zero = space.project(torch.eye(4)[0] + 0.1 * torch.randn(3, 4))
    zero[1] = 0
    layer = tf.ExtendedKalmanFilter(*model, **spaces, backend=cpu_backend)
    for each in (layer, tf.IMM([layer], [[1]], backend=cpu_backend), tf.ParticleFilter(*model, 20, **spaces)):
        close(each(zero, **seeded()), each(zero.masked_fill(zero == 0, NAN), **seeded()))
        assert each.squared_distances(None, zero).isinf().tolist() == [False, True, False]


def test_a_context_may_hold_anything_where_nothing_is_observed(cpu_backend):
    layer = tf.ExtendedKalmanFilter(same, lambda x, q: tf.SO3().apply(q, x), [0.1] * 3, 1.0, backend=cpu_backend)
    y, turns = torch.randn(2, 3, 3), torch.randn(2, 3, 4)
    y[0, 0] = y[1, 2] = NAN
    close(*(value_and_gradients(layer, y, context=each) for each in (turns, turns * y[..., :1].isfinite())))


def test_a_gap_keeps_the_contexts_type_and_sequence():
    y, least = torch.tensor([[1, 2, 3], [NAN, 2, 3.0]])[..., None], torch.tensor([[0], [100.0]])
    flagged = tf.ExtendedKalmanFilter(same, lambda x, flag: torch.where(flag, x, 2 * x), [1.0], 1.0)
    plain = tf.KalmanFilter([[1]], [[1]], 1.0, 1.0)
    close(flagged(y, context=torch.ones(2, 3, 1, dtype=torch.bool), lengths=[2, 3]), plain(y, lengths=[2, 3]))
    shifted = tf.ExtendedKalmanFilter(same, lambda x, c: x * (c - least).sqrt(), 1.0, 1.0, initial=tf.Gaussian([0], 1))
    close(value_and_gradients(shifted, y, context=least[:, None] + torch.ones(3, 1)), value_and_gradients(plain, y))


def test_a_failure_is_explained_beside_a_boolean_context():
    layer = tf.ExtendedKalmanFilter(lambda x: x, lambda x, is_on: (x - 9).sqrt() * is_on, [1.0], [1.0], backend="torch")
    with pytest.raises(FloatingPointError, match="the observation gave NaN"):
        layer(torch.ones(3, 1), context=torch.ones(3, 1, dtype=torch.bool))


def test_a_sequence_of_gaps_borrows_a_context():
    table, y = torch.tensor([[1.0], [2.0]]), torch.tensor([1.0, torch.nan]).view(2, 1, 1)
    layer = tf.ExtendedKalmanFilter(lambda x: x, lambda x, which: x * table[which], [1.0], [1.0], backend="torch")
    close(layer(y, context=torch.tensor([[0], [99]])).final.mean, [[2 / 3], [0]])


def test_a_function_that_seldom_draws_a_jump_does_not_mix_the_batch():
    for _ in range(20):
        layer = tf.ExtendedKalmanFilter(
            lambda x: x + (torch.rand_like(x) < 0.02), lambda x: x, [1.0], [1.0], backend="torch"
        )
        assert layer(torch.zeros(8, 1, 1)).mean.isfinite().all()
