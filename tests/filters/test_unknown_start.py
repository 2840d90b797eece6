"""An unknown start in unlike units and across gaps, against least squares, the oracle and statsmodels."""

import math
from typing import NamedTuple

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchfilter as tf
from tests.filters.test_singular_models import diffuse, three_methods
from tests.oracle import oracle
from tests.zoo import RULES, as_method, close

METHODS = ["linear", "extended", "unscented"]
seeds, methods, rules = st.integers(0, 2**16), st.sampled_from(METHODS), st.sampled_from(list(RULES))
both_dtypes = pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 0.02)])


class Model(NamedTuple):
    F: np.ndarray
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    start: np.ndarray

    def layer(self, method="linear", dtype=torch.float64, mean=0.0, backend="torch", **options):
        F, H, Q, R, start = (torch.tensor(each, dtype=dtype) for each in self)
        initial = tf.Gaussian(torch.zeros_like(start) + torch.tensor(mean, dtype=dtype), start.diag())
        return as_method(method, F, H, Q, R, initial=initial, backend=backend, **options)

    def in_units(self, states, readings):
        F, H = self.F * states[:, None] / states, self.H * readings[:, None] / states
        Q, R = self.Q * np.outer(states, states), self.R * np.outer(readings, readings)
        return Model(F, H, Q, R, self.start * states**2)

    def truth(self, y):
        with mpmath.workdps(700):
            return oracle(self.F, self.H, self.Q, self.R, np.diag(self.start.clip(max=1e250)), y)


def model(F, H, start=np.inf):
    F, H = np.array(F, float), np.array(H, float)
    return Model(F, H, np.eye(len(F)), np.eye(len(H)), np.full(len(F), start))


def random_case(seed, start="unknown"):
    """An invertible transition, and readings with gaps in some entries."""
    random = np.random.default_rng(seed)
    n, m = random.integers(1, 5), random.integers(1, 4)
    turn, rates = np.linalg.qr(random.normal(size=(n, n)))[0], np.diag(random.permutation([0.5, -0.8, 1, 1.3])[:n])
    F = [rates, turn @ rates, turn @ rates @ turn.T][random.integers(3)]
    Q, R = (root @ root.T + np.eye(len(root)) for root in (random.normal(size=(n, n)), random.normal(size=(m, m))))
    variances = {"unknown": np.inf, "finite": 2.0, "partly": np.where(np.arange(n) % 2, 2.0, np.inf)}[start]
    y = 3 * random.normal(size=(n + 4, m))
    y[1:, 1:][random.random((n + 3, m - 1)) < 0.3] = np.nan
    return Model(F, random.normal(size=(m, n)), Q, R, np.full(n, variances)), y, random


def gap(steps, y):
    return np.r_[np.full((steps, y.shape[1]), np.nan), y]


def moments(result, units=1.0):
    return result.mean.detach().double().numpy() / units, (
        result.covariance.detach().double().numpy().diagonal(0, -2, -1) / units**2
    )


def agree(ours, theirs, tolerance):
    """The same entries are unknown, and the others agree, in standard deviations."""
    (mean, variances), (true_mean, true_variances) = ours, theirs
    known = true_variances < 1e150
    np.testing.assert_array_equal(np.isfinite(variances), known)
    close((mean - true_mean)[known] / np.sqrt(true_variances[known]), 0, tolerance)
    close(variances[known] / true_variances[known], 1, tolerance)


def agree_with_the_oracle(layer, y, truth, tolerance):
    agree(moments(layer(y)), (truth.means, truth.covariances.diagonal(0, 1, 2)), tolerance)
    agree(moments(layer.smooth(y)), (truth.smoothed_means, truth.smoothed_covariances.diagonal(0, 1, 2)), tolerance)


@pytest.mark.parametrize(
    ("x", "degree"), [(1e7 + 1e5 * np.arange(5), 1), (1e6 * np.arange(1.0, 9), 3), (1e-6 * np.arange(1.0, 9), 3)]
)
def test_a_regression_is_least_squares(x, degree, cpu_backend):
    y, H = np.array([1.0, 3, 2, 5, 4, 7, 5, 9])[: len(x)], np.vander(x, degree + 1)
    layer = model(np.eye(degree + 1), H[:1])._replace(Q=np.zeros((degree + 1,) * 2)).layer(backend=cpu_backend)
    with torch.no_grad():
        result = layer(torch.tensor(y[:, None]), observation=torch.tensor(H[None, :, None]))
    close(result.mean[-1] / torch.tensor(np.polyfit(x, y, degree)), 1, 1e-8)
    assert result.covariance[:degree].isinf().any(-1).any(-1).all() and result.covariance[degree:].isfinite().all()


@both_dtypes
@pytest.mark.parametrize("dt", [1e-6, 86400.0, 604800.0])
@pytest.mark.parametrize("size", [2, 3])
@three_methods
def test_a_motion_with_any_length_of_step(size, dt, method, dtype, tolerance):
    F = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]])[:size, :size]
    motion, y = model(F, np.eye(size)[:1]).in_units(dt ** -np.arange(size), np.ones(1)), np.c_[[1.0, 3, 2, 5, 4, 7]]
    agree_with_the_oracle(motion.layer(method, dtype), torch.tensor(y, dtype=dtype), motion.truth(y), tolerance)


@pytest.mark.exhaustive
@given(seed=seeds, method=methods, rule=rules, start=st.sampled_from(["unknown", "partly", "finite"]))
@torch.no_grad()
def test_units_change_nothing_else(seed, method, rule, start):
    plain, y, random = random_case(seed, start)
    states, readings = (10 ** random.uniform(-8, 8, size) for size in (len(plain.F), len(plain.H)))
    constants = []
    for each, data in ((plain, y), (plain._replace(Q=plain.Q / 9, R=plain.R * 4), 1 - y)):
        ours = each.in_units(states, readings).layer(method, update=RULES[rule]())
        theirs = each.layer(method, update=RULES[rule]())
        scaled, data = torch.tensor(data * readings), torch.tensor(data)
        agree(moments(ours.smooth(scaled), states), moments(theirs.smooth(data)), 1e-6)
        ours, theirs = ours(scaled), theirs(data)
        agree(moments(ours, states), moments(theirs), 1e-6)
        close(ours.weights, theirs.weights, 1e-6)
        constants.append(ours.log_likelihood.sum() - theirs.log_likelihood.sum())
    close(*constants, 1e-6)


@pytest.mark.exhaustive
@given(seed=seeds, method=methods, rule=rules, steps=st.sampled_from([1, 7, 60]))
@torch.no_grad()
def test_leading_gaps_change_nothing(seed, method, rule, steps):
    plain, y, random = random_case(seed)
    layer = plain.layer(method, mean=random.normal(size=len(plain.F)), update=RULES[rule]())
    for call in (layer, layer.smooth):
        ours, theirs = call(torch.tensor(gap(steps, y))), call(torch.tensor(y))
        agree([each[steps:] for each in moments(ours)], moments(theirs), 1e-6)
        close(ours.log_likelihood.sum(), theirs.log_likelihood.sum(), 1e-6)


TRANSITIONS = {
    "decaying": [[1, 0], [0, 0.5]],
    "mixed": [[0.75, 0.25], [0.125, 0.625]],
    "growing": [[2, 1], [0, -1.5]],
    "rotating": [[0.3, -0.4], [0.4, 0.3]],
}


@pytest.mark.exhaustive
@both_dtypes
@pytest.mark.parametrize("F", TRANSITIONS.values(), ids=TRANSITIONS)
def test_a_gap_past_the_range_of_floats(F, dtype, tolerance):
    plain, y, steps = model(F, [[1, 2]]), np.c_[[10.0, 8, 7, 9]], 1200
    layer = plain.layer(dtype=dtype, mean=1.0, backend="fused")
    layer.transition.requires_grad_()
    result, truth = layer.smooth(torch.tensor(gap(steps, y), dtype=dtype)), plain.truth(gap(5, y))
    expected = truth.smoothed_means, truth.smoothed_covariances.diagonal(0, 1, 2)
    agree([each[-9:] for each in moments(result)], expected, tolerance)
    assert result.mean.isfinite().all() and result.covariance.isfinite().all()
    short = layer.smooth(torch.tensor(y, dtype=dtype))
    close(
        *(
            torch.autograd.grad(
                each.log_likelihood.sum() + each.mean[-4:].sum(), [layer.transition, *layer.parameters()]
            )
            for each in (result, short)
        ),
        tolerance,
    )


def after_the_first(steps, y):
    return np.r_[y[:1], gap(steps, y[1:])]


def without_the_last_entry(steps, y):
    return np.r_[np.c_[np.ones(steps), np.full(steps, np.nan)], y]


GAPS = {
    "after one reading": (model([[1, 0, 0], [0.25, 0.75, 0], [0.5, 0.25, 0.625]], [[1, 1, 1]]), after_the_first),
    "a faint first sensor": (model([[0.5, 0, 0], [1, 1, 0], [0, 0, 1]], np.eye(3), [np.inf, 1, 1]), gap),
    "one entry decays": (model([[1, 0], [0, 0.5]], np.eye(2)), without_the_last_entry),
    "one entry grows": (model([[1, 0], [1, 3]], np.eye(2)), without_the_last_entry),
    "singular": (model([[0.5, 0.25, 0], [1, 0.5, 0], [0, 1, 1]], [[1, 0, 1]]), gap),
    "nilpotent": (model(np.eye(3, k=1), [[1, 0, 0]]), gap),
    "never observed": (model([[1, 0, 0], [0, 0.5, 0], [0, 0, 1]], [[1, 1, 3]]), gap),
}


@three_methods
@pytest.mark.parametrize(("plain", "with_gap"), GAPS.values(), ids=GAPS)
@torch.no_grad()
def test_gaps_against_the_oracle(plain, with_gap, method):
    y = with_gap(45, np.random.default_rng(0).normal(size=(6, len(plain.H))))
    agree_with_the_oracle(plain.layer(method), torch.tensor(y), plain.truth(y), 1e-6)


@pytest.mark.exhaustive
@both_dtypes
@pytest.mark.parametrize("rate", [0.5, 3])
def test_one_entry_missing_past_the_range_of_floats(rate, dtype, tolerance):
    plain, y = model([[1, 0], [0, rate]], np.eye(2)), np.random.default_rng(0).normal(size=(4, 2))
    layer, truth = plain.layer(dtype=dtype, mean=1.0, backend="fused"), plain.truth(without_the_last_entry(30, y))
    result = layer.smooth(torch.tensor(without_the_last_entry(1200, y), dtype=dtype))
    expected = truth.smoothed_means[-9:], truth.smoothed_covariances.diagonal(0, 1, 2)[-9:]
    agree([each[-9:] for each in moments(result)], expected, tolerance)
    close(result.mean[:100, 0], 1, tolerance)
    loss = result.log_likelihood.sum() + result.mean[:, 0].sum()
    assert all(each.isfinite().all() for each in torch.autograd.grad(loss, list(layer.parameters())))


@given(seed=seeds)
@torch.no_grad()
def test_means_and_likelihood_are_those_of_statsmodels(seed):
    plain, y, _ = random_case(seed)
    y = after_the_first(3, y)
    theirs = diffuse(plain.F, plain.H, plain.Q, plain.R, y)
    ours = plain.layer()(torch.tensor(y))
    close((ours.mean, ours.log_likelihood), (theirs.filtered_state.T, theirs.llf_obs), 1e-7)


@torch.no_grad()
def test_collinear_regressors_stay_unknown_with_the_shortest_solution():
    x, y = np.arange(1.0, 9), np.array([1.0, 3, 2, 5, 4, 7, 5, 9])
    H = np.c_[x / 10, 0.3 * x, np.ones(8)]
    layer = model(np.eye(3), H[:1])._replace(Q=np.zeros((3, 3))).layer()
    result = layer.smooth(torch.tensor(y[:, None]), observation=torch.tensor(H[None, :, None]))
    close(result.mean[-1], np.linalg.lstsq(H, y, rcond=None)[0])
    assert (result.covariance.diagonal(0, -2, -1).isinf() == torch.tensor([True, True, False])).all()


@pytest.mark.parametrize("start", [np.inf, [np.inf, 1.0]])
def test_shrinking_the_start_is_not_rewarded(start):
    """One reading, which is spent, says nothing about the transition."""
    layer, F = model(np.eye(2), [[1, 0]], start).layer(), torch.tensor([[0.5, 0], [0.3, 0.9]], requires_grad=True)
    for steps in (0, 10):
        result = layer(torch.tensor(gap(steps, np.ones((1, 1)))), transition=(F * torch.eye(2))[None, None])
        close(result.log_likelihood.sum(), -0.5 * np.log(2 * np.pi))
        close(torch.autograd.grad(result.log_likelihood.sum(), F)[0], 0)


@given(seed=seeds, method=methods, start=st.sampled_from(["unknown", "partly"]))
@torch.no_grad()
def test_a_run_can_be_continued_anywhere(seed, method, start):
    plain, y, _ = random_case(seed, start)
    layer, y = plain.layer(method), torch.tensor(gap(2, after_the_first(2, y)))
    whole, stepped, split = layer(y), None, None
    for index, reading in enumerate(y):
        stepped, split = layer.step(stepped, reading), layer.correct(layer.predict(split), reading)
        for each in (stepped, split):
            close((each.mean, each.log_likelihood), (whole.mean[index], whole.log_likelihood[index]), 1e-8)


def test_gradients_by_the_matrices(cpu_backend):
    plain = model([[1, 0], [0, 0.5]], [[1, 1]])
    layer, y = plain.layer(backend=cpu_backend), torch.tensor(gap(2, after_the_first(2, np.c_[[10.0, 8, 7, 9]])))

    def run(F, H):
        result = layer.smooth(y, transition=F[None, None], observation=H[None, None])
        return result.mean, result.covariance, result.log_likelihood

    assert torch.autograd.gradcheck(
        run, [torch.tensor(each, requires_grad=True) for each in (plain.F, plain.H)], fast_mode=True
    )


@torch.no_grad()
def test_samples_follow_the_smoother():
    plain, y = model(TRANSITIONS["mixed"], [[1, 2]]), gap(30, np.c_[[10.0, 8, 7, 9]])
    states, truth = np.array([1e7, 1e-7]), plain.truth(y)
    samples = plain.in_units(states, np.ones(1)).layer().sample(torch.tensor(y), 4000).numpy() / states
    agree((samples.mean(0), samples.var(0)), (truth.smoothed_means, truth.smoothed_covariances.diagonal(0, 1, 2)), 0.06)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", METHODS)
def test_every_kernel_agrees_with_the_loop(method, strategy):
    plain = GAPS["after one reading"][0]._replace(H=np.array([[1.0, 1, 1], [2, 2, 2]]), R=np.eye(2))
    y = torch.randn(3, 9, 2)
    y[0, :4] = y[1, 1:4] = y[2, 0, 0] = torch.nan
    results = []
    for backend in ("torch", "fused"):
        layer = plain.layer(method, backend=backend)
        result = layer.smooth(y, lengths=[9, 8, 2])
        loss = result.mean[:2].sum() + result.log_likelihood.sum()
        results.append((result, torch.autograd.grad(loss, list(layer.parameters()))))
    close(*results, 1e-7)


@pytest.mark.parametrize("period", [4, 12])
@pytest.mark.parametrize("form", ["transition", "regressors"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@torch.no_grad()
def test_what_rounding_leaves_of_a_seasons_zeros_sees_nothing(period, form, dtype):
    angles = 2 * math.pi * torch.arange(1, period // 2 + 1) / period
    turns = torch.stack([angles.cos(), angles.sin(), -angles.sin(), angles.cos()], -1).reshape(-1, 2, 2)
    # The last harmonic's second entry is never seen.
    F, H = torch.block_diag(torch.eye(1), *turns), torch.tensor([[1.0] + [1, 0] * len(turns)])
    phases = torch.arange(1, 3 * period + 1)[:, None] * angles
    design = torch.cat([torch.ones(len(phases), 1), phases.cos(), phases.sin()[:, :-1]], -1)
    y = torch.randn(60, len(phases), 1)
    y[:, :-period].masked_fill_(torch.rand(60, 2 * period, 1) < 0.3, math.nan)
    expected = [
        design @ torch.linalg.lstsq(design[seen], row[seen]).solution for row in y for seen in [row[:, 0].isfinite()]
    ]
    keywords = {}
    if form == "regressors":
        F, H, keywords = torch.eye(period), design[:1], {"observation": design[None, :, None]}
    layer = tf.KalmanFilter(F, H, 0.0, 1.0, initial=tf.Gaussian([0.0] * len(F), math.inf), backend="torch")
    mean = layer.smooth(y.to(dtype), **keywords).mean
    close(
        (mean * (design if keywords else H)).sum(-1, keepdim=True),
        torch.stack(expected),
        1e-9 if dtype == torch.float64 else 1e-2,
    )


@both_dtypes
@torch.no_grad()
def test_a_quarter_turn_in_halves_of_a_step(dtype, tolerance):
    cosine = math.cos(math.pi / 2)
    F = torch.block_diag(torch.eye(1), torch.tensor([[cosine, 1], [-1, cosine]]), -torch.eye(1))
    y = torch.tensor([12, math.nan, 8, math.nan, 13, 10, 7, 11], dtype=dtype)[:, None]
    start, belief = tf.Gaussian([0.0] * 4, math.inf), None
    layer = tf.KalmanFilter(F, [[1, 1, 0, 1]], 0.01, 1.0, initial=start, backend="torch").to(dtype)
    for reading in y:
        belief = layer.correct(layer.predict(belief), reading)
    close(belief.mean, layer(y).final.mean, tolerance)


@pytest.mark.exhaustive
@torch.no_grad()
def test_rounding_from_earlier_steps_sees_nothing():
    """A trend beside a season cancels in stages, which leaves entries that look exact."""
    angles = 2 * math.pi * torch.arange(1, 6) / 12
    turns = torch.stack([angles.cos(), angles.sin(), -angles.sin(), angles.cos()], -1).reshape(-1, 2, 2)
    F, H = torch.block_diag(torch.tensor([[1.0, 1], [0, 1]]), *turns, -torch.eye(1)), [[1.0, 0] * 6 + [1]]
    y = 10 + torch.randn(1000, 48, 1)
    y[:, :36].masked_fill_(torch.rand(1000, 36, 1) < 0.5, math.nan)
    unknown, vague = (
        tf.KalmanFilter(F, H, 0.01, 1.0, initial=tf.Gaussian([0.0] * 13, variance), square_root=True, backend="torch")
        for variance in (math.inf, 1e10)
    )
    close(unknown(y.float()).final.mean.double(), vague(y).final.mean, 0.01)


@pytest.mark.parametrize(("dtype", "origin", "step"), [(torch.float64, 1.7e9, 2**-7), (torch.float32, 20_000, 1)])
def test_a_regressor_far_from_its_origin(dtype, origin, step, cpu_backend):
    H = torch.stack([origin + step * torch.arange(5.0), torch.ones(5)], -1)[None, :, None]
    layer = tf.KalmanFilter(torch.eye(2), H[0, 0], 0.0, 1.0, initial=tf.Gaussian([0, 0], math.inf), backend=cpu_backend)
    close(layer(torch.tensor([[1], [3], [2], [5], [4]], dtype=dtype), observation=H).final.mean[0] * step, 0.8, 5e-3)


def test_small_entries_that_are_no_residues_count(float32):
    start, x = tf.Gaussian([0, 0], math.inf), torch.tensor([1, 1e7, 2, 1e7, 3])
    H, y = torch.stack([x, torch.ones(5)], -1)[None, :, None], torch.where(x < 9, 2 * x + 1, math.nan)[:, None]
    layer = tf.KalmanFilter(torch.eye(2), H[0, 0], 0.0, 1.0, initial=start, backend="torch")
    close(layer(y, observation=H).final.mean, [2, 1], 1e-4)
    layer = tf.KalmanFilter([[1, 1e-6], [-1e-6, 1]], [[1, 0]], 0.0, 1.0, initial=start, backend="torch")
    close(layer(torch.tensor([[1.0], [3], [2], [5], [4]])).final.mean * torch.tensor([1, 1e-6]), [4.6, 0.8], 1e-4)
