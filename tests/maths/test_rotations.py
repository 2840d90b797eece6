import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torchfilter as tf
from tests.zoo import RULES, close, covariance, value_and_gradients

SO3, SE3 = tf.SO3(), tf.SE3()


def scipy(q):
    return Rotation.from_quat(q.double().numpy()[..., [1, 2, 3, 0]])


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 5e-6), (torch.float64, 1e-12)])
def test_the_group_agrees_with_scipy(dtype, tolerance):
    angles = torch.tensor([0, 1e-8, 1e-3, 0.5, 2, torch.pi - 1e-3] * 4)[:, None]
    vectors = (torch.nn.functional.normalize(torch.randn(24, 3), dim=-1) * angles).to(dtype)
    a, b, v = (
        SO3.from_rotation_vector(vectors),
        SO3.project(torch.randn(24, 4, dtype=dtype)),
        torch.randn(24, 3, dtype=dtype),
    )
    close(SO3.to_matrix(a), Rotation.from_rotvec(vectors.double().numpy()).as_matrix(), tolerance)
    close((SO3.to_rotation_vector(a), SO3.to_rotation_vector(-a)), (vectors, vectors), tolerance)
    close(SO3.to_matrix(SO3.compose(SO3.inverse(a), b)), (scipy(a).inv() * scipy(b)).as_matrix(), tolerance)
    close(
        (SO3.apply(a, v), SO3.distance(a, -b)),
        (scipy(a).apply(v.double().numpy()), (scipy(a).inv() * scipy(b)).magnitude()),
        tolerance,
    )
    close(SO3.distance(SO3.from_matrix(SO3.to_matrix(a)), a), 0, tolerance)
    x, y = torch.cat([a, v], -1), torch.cat([b, v.flip(0)], -1)
    close(SE3.to_matrix(SE3.compose(SE3.inverse(x), y)), SE3.to_matrix(x).inverse() @ SE3.to_matrix(y), tolerance)
    close(
        (SE3.from_matrix(SE3.to_matrix(x)), SE3.from_rotation_vector(SE3.to_rotation_vector(x))), (x, x), 10 * tolerance
    )


@pytest.mark.parametrize("angle", [0, 1e-9, torch.pi - 1e-3])
def test_gradients_at_no_rotation_and_near_a_half_turn(angle):
    def round_trip(vector):
        return SO3.to_rotation_vector(SO3.from_matrix(SO3.to_matrix(SO3.from_rotation_vector(vector))))

    close(torch.autograd.functional.jacobian(round_trip, angle * torch.tensor([0.6, 0, 0.8])), torch.eye(3), 1e-8)


def test_the_mean_ignores_signs():
    cloud = SO3.from_rotation_vector(0.4 * torch.randn(9, 3))
    close(SO3.distance(SO3.mean(cloud), SO3.mean(cloud * torch.randn(9, 1).sign())), 0)


def turn(q, rate):
    return SO3.compose(q, SO3.from_rotation_vector(0.1 * rate))


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", [tf.ExtendedKalmanFilter, tf.RiemannianUKF])
@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_every_choice_composes_on_rotations(kind, rule):
    noises, results = (0.01 * covariance(3), 0.02 * covariance(3)), []
    options = {"manifold": SO3, "observation_manifold": SO3, "control_noise": 0.3, "update": rule()}
    layer, rates = (
        kind(turn, lambda q: q, *noises, initial=tf.Gaussian([0, 1, 0, 0], 0.1 * torch.eye(3)), **options),
        torch.randn(2, 5, 3),
    )
    observations = layer.simulate(5, 2, rates).observations
    for layer.backend, layer.square_root, sign in (("torch", False, 1), ("torch", True, -1), ("fused", False, 1)):
        result, gradients = value_and_gradients(layer, sign * observations, rates)
        results.append((result, gradients[1:], layer.smooth(sign * observations, rates)))
    close(results[0], results[1], 1e-7)
    close(results[0], results[2], 1e-7)


def test_the_error_state_filter_is_the_textbooks():
    Q, U, R, P, gravity = (*(0.01 * covariance(3).numpy() for _ in range(4)), np.array([0.0, 0, 1]))
    rate, y, start = np.array([3.0, -1, 2]), np.array([0.3, 0.5, 0.8]), SO3.project(torch.tensor([1, 0.2, 0, 0.1]))
    step = Rotation.from_rotvec(0.1 * rate)
    cross, angle = np.cross(np.eye(3), 0.1 * rate), np.linalg.norm(0.1 * rate)
    right_jacobian = (
        np.eye(3) - (1 - np.cos(angle)) / angle**2 * cross + (angle - np.sin(angle)) / angle**3 * cross @ cross
    )
    predicted = scipy(start) * step
    prior = step.as_matrix().T @ P @ step.as_matrix() + Q + 0.01 * right_jacobian @ U @ right_jacobian.T
    H = np.cross(np.eye(3), predicted.inv().apply(gravity))
    gain = prior @ H.T @ np.linalg.inv(H @ prior @ H.T + R)
    shift = gain @ (y - predicted.inv().apply(gravity))
    reset = Rotation.from_rotvec(-shift / 2).as_matrix()

    def up(q):
        return SO3.apply(SO3.inverse(q), torch.tensor(gravity))

    layer = tf.ExtendedKalmanFilter(turn, up, Q, R, control_noise=U, manifold=SO3, initial=tf.Gaussian(start, P))
    mean, spread = layer.step(None, torch.tensor(y), torch.tensor(rate)).final
    close(SO3.to_matrix(mean), (predicted * Rotation.from_rotvec(shift)).as_matrix())
    close(SO3.tangent_covariance(mean, spread), reset @ (prior - gain @ H @ prior) @ reset.T)


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize("kind", [tf.KalmanFilter, tf.ExtendedKalmanFilter, tf.UnscentedKalmanFilter])
def test_control_noise_is_process_noise_through_the_control_matrix(kind, square_root, backend):
    F, H, B, U, y, u = (
        0.5 * torch.randn(3, 3),
        torch.randn(2, 3),
        torch.randn(3, 2),
        covariance(2),
        *torch.randn(2, 2, 4, 2),
    )
    options = {"control_noise": U, "square_root": square_root, "backend": backend}
    if kind is tf.KalmanFilter:
        layer = kind(F, H, [0.1] * 3, 1.0, control=B, **options)
    else:
        layer = kind(lambda x, u: x @ F.T + u @ B.T, lambda x: x @ H.T, [0.1] * 3, 1.0, **options)
    result = layer.smooth(y, u)
    close(result, tf.KalmanFilter(F, H, 0.1 * torch.eye(3) + B @ U @ B.T, 1.0, control=B).smooth(y, u))
    assert torch.autograd.grad(result.log_likelihood.sum(), layer.control_noise.log_factor)[0].all()
    with pytest.raises(ValueError, match="needs controls"):
        layer(y)


@pytest.mark.parametrize("kind", ["EKF", "UKF"])
def test_inertial_navigation_is_consistent(kind):
    pytest.importorskip("vqf")
    from experiments.navigation import simulated_nees

    time = torch.arange(400.0)[:, None] / 100
    imu = torch.cat(
        [(time * torch.tensor([1, 2, 3.0])).sin(), (time * torch.tensor([3, 1, 2.0])).cos() + 9.81 * torch.eye(3)[2]],
        -1,
    )
    assert abs(simulated_nees(kind, imu, 64, [1e-4, 1e-2], 0.0025) - 1) < 0.15
