"""Small inputs on which filter libraries are known to go wrong. Unless stated, F = H = R = 1, Q = 0, from N(0, 1)."""

import pytest
import torch

import torchfilter as tf
from experiments.lockout import LOST, SCENARIOS, track_errors
from tests.zoo import RULES, as_method, close, every_method, value_and_gradients

NAN = float("nan")
DRIFT = [[1.0, 1.0], [0.0, 1.0]]
robust = pytest.mark.parametrize("rule", [tf.FixedPointCorrentropy, tf.OneStepCorrentropy])


@pytest.fixture
def build(method, backend):
    def build(F=((1.0,),), H=((1.0,),), Q=0.0, R=1.0, P=1.0, mean=None, **options):
        start = tf.Gaussian(torch.tensor(mean or [0.0] * len(F)), P)
        return as_method(method, torch.tensor(F), torch.tensor(H), Q, R, initial=start, backend=backend, **options)

    return build


@every_method
class TestEveryMethod:
    def test_sigma_points_include_the_process_noise(self, build):
        close(build(Q=1.0)(torch.tensor([[3.0]]))[:3], (2, 2 / 3, -2.96824468), 1e-8)

    def test_factors_are_lower(self, build):
        mean, covariance = build([[1.0, 0], [0, 1]], [[1.0, 0]], P=[[4, 2], [2, 2]])(torch.tensor([[5.0]])).final
        close(mean, [4, 2])
        close(covariance, [[0.8, 0.4], [0.4, 1.2]])

    def test_the_innovation_is_taken_at_the_prediction(self, build):
        close(build([[2.0]], mean=[1.0])(torch.tensor([[2.0]])).final, (2, 0.8))

    @pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
    def test_the_update_does_not_cancel(self, build, rule, float32):
        close(build(P=1e8, update=rule())(torch.tensor([[1.0]])).final, (1, 1), 1e-5)

    def test_no_drift_from_symmetry(self, build, float32):
        with torch.no_grad():
            covariances = build(DRIFT, [[1.0, 0]], [[0.25, 0.5], [0.5, 1]])(torch.zeros(1000, 1)).covariance
        assert torch.equal(covariances, covariances.mT)
        close(covariances[-1], [[0.75, 0.5], [0.5, 1]], 1e-5)

    @pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
    @pytest.mark.parametrize("P", [[1e-4, 1e4], [0.0, 0.0]])
    def test_a_singular_covariance(self, build, rule, P, float32):
        result, gradients = value_and_gradients(build(DRIFT, [[1.0, 0]], P=P, update=rule()), torch.ones(5, 1))
        assert all(tensor.isfinite().all() for tensor in (*result[:5], *gradients))
        close(result.mean[0], [1.0, 1.0] if P[0] else [0.0, 0.0], 1e-3)

    @pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
    def test_an_exact_observation_is_followed(self, build, rule, float32):
        observations = torch.tensor([[1.3], [0.7], [2.1]])
        close(build(Q=1.0, R=0.0, update=rule())(observations)[:2], (observations, 0), 1e-5)

    def test_one_missing_entry_keeps_the_others(self, build):
        eye = [[1.0, 0], [0, 1]]
        result = build(eye, eye, R=[[1, 0.8], [0.8, 2]], P=[[1, 0.5], [0.5, 1]])(torch.tensor([[2, NAN]]))
        close(result.final.mean, [1, 0.5])
        close(result.final.covariance, [[0.5, 0.25], [0.25, 0.875]])
        close(result.log_likelihood, -2.26551212, 1e-8)

    @pytest.mark.parametrize("gap", [NAN, float("inf")])
    def test_no_nan_through_the_unused_branch(self, build, gap):
        R = torch.ones(1, 1, 1, 1, requires_grad=True)
        total = build()(torch.tensor([[2], [gap]]), observation_noise=R).log_likelihood.sum()
        close((total, *torch.autograd.grad(total, R)), (-2.26551212, 0.25), 1e-8)

    def test_the_determinant_does_not_underflow(self, build, float32):
        close(build(H=[[0.0]] * 12, R=1e-4)(torch.zeros(1, 12)).log_likelihood, 44.2348, 1e-5)

    def test_sigma_weights_are_tame(self, build, float32):
        mean, covariance = build(P=0.01, mean=[1000.0])(torch.tensor([[NAN]])).final
        assert mean.item() == 1000 and covariance.item() == pytest.approx(0.01, rel=1e-3)

    @robust
    @pytest.mark.parametrize("outlier", [1000, 1e30, -3e38])
    def test_a_weight_that_underflows(self, build, rule, outlier, float32):
        result, gradients = value_and_gradients(build(Q=1.0, update=rule()), torch.tensor([[float(outlier)]]))
        close((*result.final, result.weights), (0, 2, 0), 1e-6)
        assert all(tensor.isfinite().all() for tensor in (result.log_likelihood, *gradients))

    @robust
    def test_a_lasting_jump_is_reached(self, build, rule):
        observations = torch.cat([torch.zeros(20, 1), torch.full((80, 1), 50.0)])
        close(build(Q=1.0, update=rule())(observations).final.mean, 50, 1e-6)


@every_method
def test_an_invalid_covariance_is_named_and_spares_the_batch(method, cpu_backend):
    invalid, eye, observations = torch.tensor([[1.0, 2], [2, 1]]), torch.eye(2), torch.randn(3, 4, 2)
    with pytest.raises(ValueError, match="observation_noise must be symmetric and positive"):
        as_method(method, eye, eye, 0.0, invalid)
    layer, noises = (
        as_method(method, eye, eye, eye, eye, backend=cpu_backend),
        torch.stack([eye, invalid, eye])[:, None],
    )
    with pytest.raises(ValueError, match=r"observation_noise must be .* \(see sequence 1, step 0\)"):
        layer(observations, observation_noise=noises)
    mean = layer(observations, observation_noise=noises, check=False).mean
    assert mean[1].isnan().all()
    close(mean[::2], layer(observations).mean[::2])


def test_the_gradient_passes_through_the_jacobian(backend):
    mean = torch.tensor([2.0], requires_grad=True)
    layer = tf.ExtendedKalmanFilter(lambda x: x**2, lambda x: x, 0.0, 1.0, backend=backend)
    variance = layer(torch.tensor([[NAN]]), initial=tf.Gaussian(mean, torch.eye(1))).covariance
    close((variance, *torch.autograd.grad(variance.sum(), mean)), (16, 16))


@pytest.mark.parametrize("steps", [[0.5, 1.5], [2.0], [0.0, 2.0, 0.0]])
def test_irregular_time_steps(steps, backend):
    motion = tf.ConstantVelocity()
    layer = tf.KalmanFilter(motion.transition, motion.observation, motion.process_noise, 1.0, backend=backend)
    result = layer(torch.full((len(steps), 1), NAN), **motion.over(torch.tensor(steps)))
    close(result.final.covariance, [[23 / 3, 4], [4, 3]])


@robust
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_defaults_recover_from_lock_out(rule, scenario):
    assert (track_errors(rule(), scenario, 200, seed=2) > LOST).double().mean() <= 0.02


@robust
def test_the_defaults_come_near_the_filter_that_is_told_the_outliers(rule):
    ours, told = (track_errors(each, SCENARIOS[0], 200, seed=2).square().mean().sqrt() for each in (rule(), None))
    assert ours <= 1.1 * told


@pytest.mark.parametrize("rule", [tf.FixedPointCorrentropy(start="prediction"), tf.OneStepCorrentropy(scale="noise")])
def test_the_published_forms_lock_out(rule):
    assert (track_errors(rule, SCENARIOS[2], 200, seed=2) > LOST).double().mean() > 0.5
