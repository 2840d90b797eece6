"""Agreement with computations that share no code with ours."""

from functools import partial

import filterpy.kalman
import numpy as np
import pytest
import scipy.stats
import torch
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import torchfilter as tf
from tests import transcription
from tests.zoo import RULES, Swing, as_method, close, covariance, every_method, leaves, sense, turn


def random_model(n=3, m=2):
    return 0.4 * torch.randn(n, n), torch.randn(m, n), covariance(n), covariance(m)


def in_numpy(function):
    return lambda x: leaves(function(torch.tensor(x)))[0]


def test_kalman_filter_and_smoother_agree_with_filterpy(backend):
    model, start, B = random_model(), tf.Gaussian(torch.randn(3), covariance(3)), torch.randn(3, 2)
    observations, controls = torch.randn(25, 2), torch.randn(25, 2)
    layer = tf.KalmanFilter(*model, control=B, initial=start, backend=backend)
    peer, rows = filterpy.kalman.KalmanFilter(3, 2, 2), []
    peer.F, peer.H, peer.Q, peer.R, peer.B, peer.x, peer.P = leaves((model, B, start))
    for y, u in zip(*leaves((observations, controls))):
        peer.predict(u)
        peer.update(y)
        rows.append((peer.x.copy(), peer.P.copy(), peer.log_likelihood, peer.y, peer.S, y - peer.H @ peer.x))
    result = layer(observations, controls, extras=["innovation_covariance", "residual"])
    close((*result[:4], result.innovation_covariance, result.residual), [np.array(each) for each in zip(*rows)])
    close(layer.smooth(observations)[:2], peer.rts_smoother(*leaves(layer(observations)[:2]))[:2])


def test_per_step_matrices_and_gaps_agree_with_statsmodels(backend):
    steps = 20
    F, H = 0.5 * torch.randn(1, steps, 3, 3), torch.randn(1, steps, 2, 3)
    Q, R, observations = covariance(3, 1, steps), covariance(2, 1, steps), torch.randn(steps, 2)
    observations[3, 0] = observations[7] = observations[8, 1] = torch.nan
    layer = tf.KalmanFilter(*random_model(), backend=backend)
    options = {"transition": F, "observation": H, "process_noise": Q, "observation_noise": R}
    filtered, smoothed = layer(observations, **options), layer.smooth(observations, **options)

    F, H, Q, R = (np.moveaxis(matrix[0], 0, -1) for matrix in leaves((F, H, Q, R)))
    peer = KalmanSmoother(2, 3, selection=np.eye(3), nobs=steps)
    peer.bind(leaves(observations)[0])
    peer["design"], peer["obs_cov"], peer["transition"], peer["state_cov"] = (
        H,
        R,
        np.roll(F, -1, -1),
        np.roll(Q, -1, -1),
    )
    peer.initialize_known(np.zeros(3), F[..., 0] @ F[..., 0].T + Q[..., 0])
    theirs = peer.smooth()
    close(filtered[:3], (theirs.filtered_state.T, theirs.filtered_state_cov.T, theirs.llf_obs))
    close(smoothed[:2], (theirs.smoothed_state.T, theirs.smoothed_state_cov.T))


def test_smoother_equals_one_dense_conditioning(backend):
    (F, H, Q, R), steps = random_model(), 5
    observations = torch.randn(steps, 2)
    powers = [torch.matrix_power(F, k) for k in range(steps + 1)]
    mixing = torch.cat(
        [torch.cat([powers[t - s] * (s <= t) for s in range(steps + 1)], 1) for t in range(1, steps + 1)]
    )
    prior, seen = mixing @ torch.block_diag(torch.eye(3), *[Q] * steps) @ mixing.T, torch.block_diag(*[H] * steps)
    gain = prior @ seen.T @ (seen @ prior @ seen.T + torch.block_diag(*[R] * steps)).inverse()
    blocks = (prior - gain @ seen @ prior).reshape(steps, 3, steps, 3).diagonal(0, 0, 2).permute(2, 0, 1)
    result = tf.KalmanFilter(F, H, Q, R, backend=backend).smooth(observations)
    close(result[:2], ((gain @ observations.flatten()).reshape(steps, 3), blocks))


def test_student_likelihood_agrees_with_scipy(backend):
    layer, observations = tf.KalmanFilter([[1.0]], [[1.0]], 0.5, 2.0, backend=backend), 5 * torch.randn(9, 1)
    result = layer(observations, degrees_of_freedom=3, extras=["innovation_covariance"])
    innovation, spread = leaves((result.innovation[:, 0], result.innovation_covariance[:, 0, 0].sqrt()))
    close(result.log_likelihood, scipy.stats.t.logpdf(innovation, 3, scale=spread))


FORMS = {
    **{
        start: (
            tf.FixedPointCorrentropy,
            transcription.fixed_point_gain,
            {"start": start, "max_iterations": 6, "tolerance": 1e-2},
        )
        for start in ("heavy_tailed", "kalman", "prediction")
    },
    **{
        scale: (tf.OneStepCorrentropy, transcription.one_step_gain, {"scale": scale})
        for scale in ("innovation", "noise")
    },
}


def rule_and_gain(form):
    if form == "Gaussian":
        return tf.GaussianUpdate(), transcription.gaussian_gain
    rule, gain, settings = FORMS[form]
    return rule(2.0, **settings), partial(gain, bandwidth=2.0, **settings)


@pytest.mark.parametrize("sizes", [(3, 2), (1, 2)])
@pytest.mark.parametrize("form", FORMS)
def test_mckf_follows_the_equations(form, sizes, backend):
    (F, H, Q, R), (rule, gain), observations = random_model(*sizes), rule_and_gain(form), 2 * torch.randn(15, 2)
    layer = tf.KalmanFilter(F, H, Q, R, update=rule, backend=backend)
    F, H, *rest = leaves((F, H, Q, R, layer.initial_mean, layer.initial_covariance, observations))
    close(layer(observations)[:2], transcription.unscented_filter(F.__matmul__, H.__matmul__, *rest, gain))


@pytest.mark.parametrize(("sigma", "keep"), [((1, 2, 0), True), ((0.7, 1.5, 1), False)])
@pytest.mark.parametrize("form", ["Gaussian", "heavy_tailed", "innovation", "noise"])
def test_ukf_follows_the_equations(form, sigma, keep, backend):
    (rule, gain), f, noises, observations = (
        rule_and_gain(form),
        Swing(),
        (covariance(2), covariance(2)),
        torch.randn(12, 2),
    )
    options = {"sigma_points": tf.SigmaPoints(*sigma), "linearization_error": keep, "update": rule, "backend": backend}
    layer = tf.UnscentedKalmanFilter(f, sense, *noises, **options)
    rest = leaves((noises, layer.initial_mean, layer.initial_covariance, observations))
    expected = transcription.unscented_filter(in_numpy(f), in_numpy(sense), *rest, gain, sigma=sigma, keep_omega=keep)
    close(layer(observations)[:2], expected)


@pytest.mark.parametrize(
    ("form", "on_sphere"), [("Gaussian", False), ("Gaussian", True), ("heavy_tailed", False), ("innovation", True)]
)
def test_riemannian_ukf_follows_the_equations(form, on_sphere, backend):
    """The Fréchet mean, tangent vectors in P_xy and the transport each change this by far more than the tolerance."""
    sphere, (rule, gain) = tf.Sphere(3), rule_and_gain(form)

    def f(x):
        return sphere.project(turn(x) + 0.3 * x**2)

    def h(x):
        return f(x) if on_sphere else x + 0.5 * x.flip(-1) ** 2

    noises, start = (
        (0.03 * covariance(3), 0.1 * covariance(3)),
        tf.Gaussian(torch.tensor([0.0, 0.6, 0.8]), 0.05 * covariance(3)),
    )
    spaces = {"manifold": sphere, "observation_manifold": sphere if on_sphere else None}
    layer = tf.RiemannianUKF(f, h, *noises, initial=start, update=rule, backend=backend, **spaces)
    observations, space = layer.simulate(8).observations[0], transcription.Round(in_numpy(sphere.basis))
    rest = *leaves((noises, start, observations)), gain, space, space if on_sphere else transcription.Flat
    close(layer(observations)[:2], transcription.unscented_filter(in_numpy(f), in_numpy(h), *rest), 1e-8)


@pytest.mark.parametrize("supplied", [False, True])
def test_ekf_agrees_with_filterpy(supplied, backend):
    f, noises, observations = Swing(), (covariance(2), covariance(2)), torch.randn(15, 2)

    def sense_jacobian(x):
        rate = x[..., 1]
        return torch.stack([1 + 0 * rate, 0.2 * rate, 0 * rate, 1 - rate.tanh() ** 2], -1).unflatten(-1, (2, 2))

    layer = tf.ExtendedKalmanFilter(
        f, sense, *noises, observation_jacobian=sense_jacobian if supplied else None, backend=backend
    )
    peer, rows = filterpy.kalman.ExtendedKalmanFilter(2, 2), []
    peer.x, (Q, peer.R) = np.zeros(2), leaves(noises)
    for y in leaves(observations)[0]:
        F = np.array([[1, 0.2], [-0.3 * np.cos(peer.x[0]), 0.9]])
        peer.x, peer.P = in_numpy(f)(peer.x), F @ peer.P @ F.T + Q
        peer.update(y, in_numpy(sense_jacobian), in_numpy(sense))
        rows.append((peer.x.copy(), peer.P.copy()))
    close(layer(observations)[:2], [np.array(each) for each in zip(*rows)])


@every_method
@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_on_a_linear_model_every_method_is_the_linear_filter(method, rule, backend):
    model, observations = random_model(2, 2), 2 * torch.randn(3, 10, 2)
    observations[0, 2, 1] = torch.nan
    expected = tf.KalmanFilter(*model, update=rule(), backend="torch").smooth(observations)
    close(as_method(method, *model, update=rule(), backend=backend).smooth(observations), expected)


@pytest.mark.parametrize("kind", [tf.ExtendedKalmanFilter, tf.UnscentedKalmanFilter])
@pytest.mark.parametrize("rule", [tf.FixedPointCorrentropy, tf.OneStepCorrentropy])
def test_a_wide_kernel_gives_the_gaussian_filter(kind, rule, backend):
    model, observations = (Swing(), sense, 0.1, 0.3), torch.randn(3, 10, 2)
    start = tf.Gaussian(torch.zeros(2), 1.0)
    expected = kind(*model, initial=start, backend="torch")(observations)
    close(kind(*model, initial=start, update=rule(1e8), backend=backend)(observations), expected)


@pytest.mark.parametrize("sigma", [tf.SigmaPoints(), tf.SigmaPoints(0.5, 2, 1), tf.SigmaPoints(1, 0, -1)])
def test_sigma_points_reproduce_the_mean_and_covariance(sigma):
    _, centre, _, other = sigma._weights(4)
    assert centre + 8 * other == pytest.approx(1)
    belief = tf.Gaussian(torch.randn(4), covariance(4))
    layer = tf.UnscentedKalmanFilter(lambda x: x, lambda x: x, 0.0, 1.0, sigma_points=sigma, backend="torch")
    close(layer.predict(belief)[:2], belief)
