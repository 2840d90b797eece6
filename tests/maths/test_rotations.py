import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torchfilter as tf
from tests.zoo import RULES, close, covariance, needs_a_newer_torch, value_and_gradients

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


def uses(space, x, y):
    """Every call that takes a rotation or a pose, as a function of it."""
    v, spread = space.log(x, y), covariance(space.size).to(x)
    return [
        lambda q: space.apply(q, y[..., -3:]),
        space.to_matrix,
        space.to_rotation_vector,
        space.basis,
        space.mean,
        lambda q: space.to_matrix(space.inverse(q)),
        lambda q: space.to_matrix(space.compose(q, y)),
        lambda q: space.to_matrix(space.compose(y, q)),
        lambda q: space.exp(q, v),
        lambda q: space.log(q, y),
        lambda q: space.log(y, q),
        lambda q: space.distance(q, y),
        lambda q: space.transport(q, y, v),
        lambda q: space.transport(y, q, space.log(y, x)),
        lambda q: space.tangent_covariance(q, spread),
        lambda q: space.transport_covariance(q, y, spread),
        lambda q: space.sample(q, spread, torch.Generator().manual_seed(0)),
    ]


def with_length(x, length):
    return torch.cat([length * x[..., :4], x[..., 4:]], -1)


@pytest.mark.parametrize("space", [SO3, SE3], ids=repr)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.float64, 1e-12)])
def test_a_quaternion_of_any_length_is_its_unit_one(space, dtype, tolerance):
    x, y = space.project(torch.randn(2, 7, space.size, dtype=dtype))
    lengths = torch.finfo(dtype).max ** torch.tensor([-0.95, -0.52, -0.34, 0.001, 0.34, 0.52, 0.99], dtype=dtype)
    for use in uses(space, x, y):
        close(use(with_length(x, lengths[:, None])), use(x), tolerance)
        close(use(with_length(x, 0.7)), use(x), tolerance)


@pytest.mark.parametrize("space", [SO3, SE3], ids=repr)
def test_a_zero_quaternion_is_refused(space):
    x, y = space.project(torch.randn(2, 3, space.size))
    for use in uses(space, x, y):
        with pytest.raises(ValueError, match="all zeros"):
            use(with_length(x, torch.tensor([[1.0], [0], [1]])))


def test_compose_is_the_plain_product_that_a_quaternions_derivative_needs():
    close(SO3.compose(torch.tensor([0.0, 1, 0, 0]), torch.tensor([[0.0, 0, 3, 0], [0] * 4])), [[0, 0, 0, 3], [0] * 4])


def test_whole_numbers_and_mixed_precision():
    quarter_turn = torch.tensor([1, 0, 0, 1])
    close(SO3.apply(quarter_turn, torch.tensor([1, 0, 0])), [0, 1, 0])
    close(SO3.mean(quarter_turn[None].float(), torch.ones(1)), quarter_turn * 0.5**0.5)


def test_lengths_and_zeros_inside_a_filter(cpu_backend):
    def observe(state, q):
        return state + SO3.apply(q, torch.eye(3)[0]) + 2 * SO3.to_rotation_vector(q)

    layer = tf.ExtendedKalmanFilter(lambda x: x, observe, [0.1] * 3, 1.0, backend=cpu_backend)
    q = torch.tensor([1e-200, 1, 1e200])[:, None, None] * torch.tensor([2.0, 0, 0, 1])
    expected = torch.tensor([0.6, 0.8, 4 * np.arctan(0.5)]).expand(3, 1, 3)
    close(-layer(torch.zeros(3, 1, 3), context=q).innovation, expected)
    with pytest.raises((ValueError, FloatingPointError)):
        layer(torch.zeros(3, 1, 3), context=0 * q)


@pytest.mark.parametrize("space", [SO3, tf.Sphere(4)], ids=repr)
def test_only_the_direction_of_a_reading_counts(space, backend):
    layer = tf.ExtendedKalmanFilter(
        lambda x: x, lambda x: x, 0.1, 0.1, manifold=space, observation_manifold=space, backend=backend
    )
    readings = torch.tensor([1, 1e-150, 1e150])[:, None, None] * torch.randn(3, 4)
    means = layer(readings).mean
    close(means, means[:1].expand_as(means))


def test_a_reading_without_a_direction_is_missing():
    space = tf.Product(SE3, tf.Sphere(2), tf.Euclidean(1, [0]))
    readings = torch.zeros(3, 10)
    # The squares of these underflow and overflow.
    readings[0, 0], readings[0, 7] = 1e-200, 1e200
    readings[1, [3, 8]], readings[2, [0, 4, 9]] = 1e-100, torch.tensor([1, torch.nan, torch.inf])
    expected = [[0, 0, 0, 0, 1, 1, 1, 0, 0, 1], [1] * 10, [1, 1, 1, 1, 0, 1, 1, 0, 0, 0]]
    assert space._readable(readings).int().tolist() == expected


def test_a_filter_keeps_the_geometry_of_a_subclass():
    class Slower(tf.SO3):
        def exp(self, x, v):
            return super().exp(x, v / 2)

        def log(self, x, y):
            return 2 * super().log(x, y)

    space = tf.Product(Slower())
    options = {"manifold": space, "observation_manifold": space, "backend": "torch"}
    result = tf.RiemannianUKF(lambda q: q, lambda q: q, 0.0, 1.0, **options)(SO3.project(torch.ones(1, 4)))
    close(result.innovation.norm(), 2 * (2 * torch.pi / 3))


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


@pytest.mark.exhaustive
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


@pytest.mark.exhaustive
@needs_a_newer_torch
def test_a_step_on_poses_compiles_as_one_graph():
    options = {"manifold": SE3, "observation_manifold": SE3, "backend": "torch"}
    layer, y = tf.RiemannianUKF(lambda x: SE3.compose(x, x), lambda x: x, 0.1, 0.1, **options), torch.randn(1, 7)
    compiled = torch.compile(lambda y: layer.step(None, y).mean, backend="eager", fullgraph=True)
    close(compiled(y), layer.step(None, y).mean)
