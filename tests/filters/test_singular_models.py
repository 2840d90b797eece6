"""Singular and vague models against the recursions in 80 digits, and an unknown start against statsmodels."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import torchfilter as tf
from experiments.rules import ChiSquareGate, WeightedLikelihood
from tests.oracle import oracle, precise
from tests.zoo import FILTERS, RULES, as_method, close, covariance, every_filter, gappy, value_and_gradients

DELTA = 2.0**-12
SEASONS = np.array([[1, 1, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, -1, -1, -1], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0]])


def readings(*shape):
    return np.round(np.random.default_rng(0).normal(size=shape) * 64) / 64


# F, H, Q, R, the initial covariance and the observations.
MODELS = {
    "no observation noise": ([[0.75, 1], [0, 0]], [[1, 0]], [[1, 0.5], [0.5, 0.25]], [[0]], np.eye(2), readings(40, 1)),
    "an exact constraint": (
        np.eye(3),
        [[1, 0, 0], [0, 1, 0], [1, 1, 1]],
        (3 * np.eye(3) - 1) / 1024,
        np.diag([1 / 128, 1 / 128, 0]),
        np.eye(3),
        np.c_[0.25 + readings(60, 2) / 8, np.ones(60)],
    ),
    "one reading twice": ([[1]], [[1], [1]], [[1]], np.zeros((2, 2)), [[1]], readings(8, 1).repeat(2, 1)),
    "a vague start": (
        SEASONS,
        [[1, 0, 1, 0, 0]],
        np.diag([1 / 64, 1 / 1024, 1 / 256, 0, 0]),
        [[1 / 16]],
        1e6 * np.eye(5),
        10 + readings(48, 1) / 4,
    ),
    "no process noise": (
        np.eye(3) + np.eye(3, k=1),
        [[1, 0, 0]],
        np.zeros((3, 3)),
        [[1 / 16]],
        2**20 * np.eye(3),
        readings(30, 1) / 4,
    ),
    "parallel sensors": (
        np.eye(3),
        [[1, 1, 1], [1, 1, 1 + DELTA]],
        np.zeros((3, 3)),
        DELTA**2 * np.eye(2),
        np.eye(3),
        np.ones((3, 2)),
    ),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
three_methods = pytest.mark.parametrize(
    "method", ["linear", *(pytest.param(name, marks=pytest.mark.exhaustive) for name in ("extended", "unscented"))]
)


def build(method, model, dtype=torch.float64, **options):
    F, H, Q, R, P, y = (torch.tensor(np.array(each, float), dtype=dtype) for each in model)
    return as_method(method, F, H, Q, R, initial=tf.Gaussian(0 * P[0], P), **options), y


def check(layer, observations, truth, tolerance):
    """In standard deviations. What is known exactly must be right to 1e-9 of the state, or 1e-4 in float32."""
    with torch.no_grad():
        filtered, smoothed = layer(observations), layer.smooth(observations)
    floor = (1e-4 if observations.dtype == torch.float64 else 1e-3) * (1 + np.abs(truth.means).max())
    for result, means, covariances in ((filtered, *truth[:2]), (smoothed, *truth[2:4])):
        spread = np.sqrt(np.einsum("tii->ti", covariances).clip(0)).clip(floor)
        assert (np.abs(result.mean.cpu().numpy() - means) / spread).max() < tolerance
        assert (
            np.abs(result.covariance.cpu().numpy() - covariances) / spread[:, None] / spread[..., None]
        ).max() < 2 * tolerance
    assert abs(float(filtered.log_likelihood.sum()) - truth.log_likelihood) < tolerance


@three_methods
@every_model
def test_float64_is_right_by_default(method, model, backend):
    check(*build(method, model, backend=backend), oracle(*model), 1e-5)


@three_methods
@every_model
@pytest.mark.parametrize("square_root", [True, False])
def test_float32_is_right_with_square_roots_and_turns_to_them_by_itself(method, model, square_root, cpu_backend):
    check(*build(method, model, torch.float32, backend=cpu_backend, square_root=square_root), oracle(*model), 0.1)


@every_model
@pytest.mark.parametrize("rule", [tf.FixedPointCorrentropy, tf.OneStepCorrentropy])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-5), (torch.float32, 0.1)])
def test_a_wide_kernel_is_right_too(model, rule, dtype, tolerance):
    check(
        *build("linear", model, dtype, update=rule(1e8), square_root=True, backend="torch"), oracle(*model), tolerance
    )


@three_methods
@every_model
def test_gradients_are_those_of_the_oracle(method, model, cpu_backend):
    layer, y = build(method, model, backend=cpu_backend)
    noises = layer.process_noise.log_factor, layer.observation_noise.log_factor
    smoothed = layer.smooth(y)
    gradients = torch.autograd.grad(smoothed.log_likelihood.sum(), noises, retain_graph=True)
    for place, gradient in zip((2, 3), gradients):
        moved = [*model[:place], precise(model[place]) * (1 + precise(1e-20)), *model[place + 1 :]]
        close(gradient.sum(), float((oracle(*moved).log_likelihood - oracle(*model).log_likelihood) * 1e20), 1e-5)
    moved = [
        oracle(*model[:2], np.array(model[2]) * np.exp(step), *model[3:]).smoothed_means[0].sum()
        for step in (1e-4, -1e-4)
    ]
    close(torch.autograd.grad(smoothed.mean[0].sum(), noises[0])[0].sum(), (moved[0] - moved[1]) / 2e-4, 1e-5)


def test_gradients_by_the_matrices_pass_a_lost_pivot(cpu_backend, strategy):
    layer, y = build("linear", MODELS["no observation noise"], backend=cpu_backend)

    def run(F, H, g):
        result = layer.smooth(
            y[:5], transition=F[None, None], observation=H[None, None], process_noise=g.outer(g)[None, None]
        )
        return result.mean, result.covariance, result.log_likelihood

    for g in ([1.0, 0.5], [0.0, 1.0]):
        inputs = [x.clone().requires_grad_() for x in (layer.transition, layer.observation, torch.tensor(g))]
        assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@pytest.mark.exhaustive
@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**16),
    n=st.integers(1, 4),
    m=st.integers(1, 3),
    method=st.sampled_from(["linear", "unscented"]),
)
def test_random_rank_deficient_models(seed, n, m, method):
    random = np.random.default_rng(seed)
    roots = [random.normal(size=(size, random.integers(size + 1))) for size in (n, m, n)]
    F, H = 0.9 * np.linalg.qr(random.normal(size=(n, n)))[0], random.normal(size=(m, n))
    Q, R, P = (precise(root) @ precise(root).T + precise(np.zeros((len(root),) * 2)) for root in roots)
    draws = [root @ random.normal(size=(root.shape[1], 10)) for root in roots]
    state, y = draws[2][:, 0], np.empty((10, m))
    for step in range(10):
        state = F @ state + draws[0][:, step]
        y[step] = np.where(random.random(m) < 0.1, np.nan, H @ state + draws[1][:, step])
    model = F, H, Q, R, P, y
    check(*build(method, model, backend="fused" if seed % 16 == 1 else "torch"), oracle(*model), 1e-5)


@every_filter
def test_square_roots_change_no_healthy_result(make, backend):
    observations, results = gappy(), []
    for square_root in (False, True):
        layer = make(square_root=square_root, backend=backend)
        smoothed = layer.smooth(observations, lengths=[6, 3, 1], extras=["innovation_covariance", "residual"])
        results.append((value_and_gradients(layer, observations), smoothed))
    close(*results, 1e-8)


@pytest.mark.parametrize("rule", [ChiSquareGate, WeightedLikelihood])
def test_a_users_rule_works_with_square_roots(rule, cpu_backend):
    observations = 2 * gappy()
    close(
        *(
            FILTERS["UKF"](update=rule(2.0), square_root=each, backend=cpu_backend).smooth(observations)
            for each in (False, True)
        ),
        1e-8,
    )


@every_filter
def test_a_healthy_model_stays_in_the_fast_form(make, float32):
    layer = make()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        layer.smooth(gappy(8, 200))
    assert layer.last_backend == ("fused", "the step was compiled into a kernel")


@pytest.mark.parametrize("square_root", [False, True])
@torch.no_grad()
def test_a_stream_loses_nothing(square_root):
    layer, y = build("linear", MODELS["no process noise"], torch.float32, square_root=square_root)
    truth, belief = oracle(*MODELS["no process noise"]), None
    for observation, mean, spread in zip(y, truth.means, truth.covariances):
        belief = pickle.loads(pickle.dumps(layer.step(belief, observation)))
        assert (np.abs(belief.mean.numpy() - mean) < 0.1 * np.sqrt(spread.diagonal())).all()
    assert isinstance(belief.final, tf.Gaussian) and len(belief.final) == 2
    belief.final.covariance.mul_(4)
    close(layer.predict(belief), layer.predict(tf.Gaussian(*belief.final)), 1e-6)


def diffuse(F, H, Q, R, y):
    model = KalmanSmoother(len(H), len(F), selection=np.eye(len(F)), transition=F, design=H, state_cov=Q, obs_cov=R)
    model.bind(np.ascontiguousarray(y))
    model.initialize_diffuse()
    return model.smooth()


UNKNOWN = {
    "seasons": (*MODELS["a vague start"][:4], 10 + readings(20, 1)),
    "correlated sensors": (
        [[0.5, 1, 0], [0, 0.8, 1], [0, 0, 1]],
        [[1, 0, 0], [2, 0, 0]],
        np.eye(3),
        [[1, 0.5], [0.5, 2]],
        readings(12, 2),
    ),
}


@three_methods
@pytest.mark.parametrize("model", UNKNOWN.values(), ids=UNKNOWN)
@pytest.mark.parametrize("cpu_backend", ["torch", pytest.param("fused", marks=pytest.mark.exhaustive)])
def test_an_unknown_start_agrees_with_statsmodels(method, model, cpu_backend):
    if cpu_backend == "fused" and method != "linear" and model is UNKNOWN["seasons"]:
        pytest.skip("slow to compile; the other model has these filters' kernels, and the loop has them on this one")
    *matrices, y = (np.array(each, float) for each in model)
    y[1] = np.nan
    theirs, size = diffuse(*matrices, y), len(matrices[0])
    layer, y = build(method, (*matrices, np.eye(size), y), backend=cpu_backend)
    start = tf.Gaussian(torch.zeros(size), torch.diag(torch.full([size], torch.inf)))
    filtered, smoothed, settled = layer(y, initial=start), layer.smooth(y, initial=start), theirs.nobs_diffuse
    close((filtered.mean, smoothed.mean), (theirs.filtered_state.T, theirs.smoothed_state.T), 1e-7)
    close(
        (filtered.covariance[settled:], smoothed.covariance),
        (theirs.filtered_state_cov.T[settled:], theirs.smoothed_state_cov.T),
        1e-7,
    )
    close(filtered.log_likelihood.sum(), theirs.llf_obs.sum(), 1e-7)
    assert filtered.covariance[0].diagonal().isinf().any()
    close(layer(y[2:], initial=layer(y[:2], initial=start).final).mean, filtered.mean[2:], 1e-7)
    if cpu_backend == "fused":
        return  # These backward kernels are slow to compile, and `test_unknown_start.py` compares them with the loop.
    assert torch.autograd.gradcheck(
        lambda Q: layer.smooth(y, initial=start, process_noise=Q.diag()[None, None])[:3],
        torch.ones(size).requires_grad_(),
        fast_mode=True,
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_nile_from_an_unknown_start(data, dtype):
    flow = pd.read_csv(data / "nile" / "nile.csv").iloc[:, -1:].to_numpy(float)
    theirs = diffuse(np.eye(1), np.eye(1), [[1469.1]], [[15099.0]], flow)
    ours = tf.KalmanFilter([[1]], [[1]], 1469.1, 15099.0, initial=tf.Gaussian([0], np.inf)).smooth(
        torch.tensor(flow, dtype=dtype)
    )
    close(
        (ours.mean, ours.covariance, ours.log_likelihood),
        (theirs.smoothed_state.T, theirs.smoothed_state_cov.T, theirs.llf_obs),
        1e-5,
    )


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_a_partly_unknown_start_is_the_limit_of_a_vague_one(rule):
    model, y = (torch.tensor([[1.0, 1], [0, 0.9]]), torch.eye(2), covariance(2), torch.eye(2)), torch.randn(3, 6, 2)
    y[0, :, 0] = torch.nan
    ours, vague = (
        tf.KalmanFilter(*model, update=rule(), initial=tf.Gaussian([0, 0], [P, 1])).smooth(y) for P in (np.inf, 1e14)
    )
    close(ours.mean[:, :, 1], vague.mean[:, :, 1], 0.05 if rule is not tf.GaussianUpdate else 1e-6)
    assert ours.covariance[0, :, 0, 0].isinf().all() and ours.covariance[1:].isfinite().all()
    with pytest.raises(ValueError, match="Sphere"):
        FILTERS["sphere"]()(y, initial=tf.Gaussian(torch.eye(3)[0], torch.diag(torch.full([3], torch.inf))))


@pytest.mark.exhaustive
@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
@pytest.mark.parametrize("method", ["linear", "extended"])
def test_many_independent_sensors_equal_their_dense_form(rule, method, cpu_backend):
    variances, observations = torch.rand(20) + 0.5, 2 * torch.randn(3, 5, 20)
    observations[0, 1, :7] = observations[1, 2] = torch.nan
    layer = as_method(
        method, 0.5 * torch.randn(2, 2), torch.randn(20, 2), [0.3, 0.2], variances, update=rule(), backend=cpu_backend
    )
    results = []
    for options in ({}, {"observation_noise": layer.observation_noise()[None, None]}):
        result = layer.smooth(observations, **options)
        results.append(
            (result, torch.autograd.grad(result.mean.sum() + result.log_likelihood.sum(), list(layer.parameters())))
        )
    close(*results, 1e-7)
