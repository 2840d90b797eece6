"""The filters of the composition test, each with its data and with a reference that reads only its learned values."""

from collections.abc import Callable
from functools import partial
from math import factorial
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from scipy.stats import gamma

import torchfilter as tf
from tests import transcription
from tests.transcription import Flat, OneModel, Switching, by_sigma_points, by_slopes
from tests.zoo import glimpse, sense, turn

BATCH, STEPS, LENGTHS = 4, 4, [4, 2, 3, 4]
DT, BANDWIDTH, PARTICLES = 0.5, 2.0, 10_000
SENSOR, CONTROL = np.array([[1.0, 0.0, 0.0], [0.5, 1.0, 0.0]]), np.array([[0.5], [1.0], [0.2]])
SPHERE, ROTATIONS = tf.Sphere(3), tf.SO3()


def array(tensor):
    return tensor.detach().double().numpy()


def in_numpy(function):
    return lambda *arrays: function(*map(torch.tensor, arrays)).numpy()


def sensor_noise():
    return tf.Covariance([[0.5, 0.1], [0.1, 0.3]], structure="scalar")


def gain_of(layer, method):
    if method is None:
        return transcription.gaussian_gain
    if method == "one_step":
        return partial(transcription.one_step_gain, bandwidth=layer.bandwidth.item(), scale="innovation")
    settings = {"start": "heavy_tailed", "max_iterations": 10, "tolerance": 1e-3}
    return partial(transcription.fixed_point_gain, bandwidth=layer.bandwidth.item(), **settings)


def rule(method):
    return {"method": method, "bandwidth": BANDWIDTH} if method else {}


def readings(centre, spread):
    """Every series that a call may take. One reading is far enough out for a robust rule to weigh it down."""
    centre = torch.tensor(centre)
    start = centre + spread * torch.randn(BATCH, len(centre))
    observations = 0.6 * torch.randn(BATCH, STEPS, 2)
    observations[0, 0, 1] = 1.8
    return {
        "start": start / start.norm(dim=-1, keepdim=True) if centre.any() else start,
        "observations": observations,
        "controls": 0.3 * torch.randn(BATCH, STEPS, 1),
        "time_steps": 0.2 + 0.6 * torch.rand(BATCH, STEPS),
        "candidates": torch.randn(BATCH, 3, 2),
    }


class Subject(NamedTuple):
    """`reference(layer)` is a transcription. An IMU's filter has none, and its data hold the truth instead."""

    family: str
    build: Callable
    reference: Callable | None
    data: Callable = partial(readings, [0.0, 0.0], 0.3)
    is_timed: bool = False


# Motion models.


def moving(order=2, intensity=0.4, method=None, noise=None):
    motion = {2: tf.ConstantVelocity, 3: tf.ConstantAcceleration}[order](1, DT, intensity)
    model = motion.transition, SENSOR[:, :order], motion.process_noise, noise or sensor_noise()
    options = {"control": CONTROL[:order], "initial": tf.Gaussian(torch.zeros(order), 0.3), **rule(method)}
    return (tf.MCKF if method else tf.KalmanFilter)(*model, **options)


def integrator(order, dt):
    return sum(np.eye(order, k=power) * dt**power / factorial(power) for power in range(order))


def moving_reference(layer, method=None, size=2):
    """With a `size` above the model's own, its matrices are padded with zeros."""
    order, intensity = len(layer.transition), layer.process_noise.intensity().item()
    pad, (nodes, weights) = np.eye(size, order), np.polynomial.legendre.leggauss(3)

    def f(x, u, dt):
        return pad @ (integrator(order, dt) @ pad.T @ x + CONTROL[:order] @ u)

    def noise(dt):
        kicks = np.array([pad @ integrator(order, dt * (1 + node) / 2)[:, -1] for node in nodes])
        return intensity * dt / 2 * (kicks.T * weights) @ kicks

    R = array(layer.observation_noise())
    return OneModel(f, SENSOR[:, :size].__matmul__, noise, R, gain=gain_of(layer, method))


def linear(method=None):
    build, reference = partial(moving, method=method), partial(moving_reference, method=method)
    return Subject("Gaussian", build, reference, is_timed=True)


def mixture(order):
    def build():
        noise = sensor_noise()
        return tf.IMM([moving(2, 0.05, noise=noise), moving(order, 1.5, noise=noise)], [[0.9, 0.1], [0.3, 0.7]])

    def reference(layer):
        return Switching([moving_reference(mode, size=order) for mode in layer.filters], array(layer.switching))

    return Subject("IMM", build, reference, partial(readings, [0.0] * order, 0.3), is_timed=True)


# Functions.


def swing(state, control):
    angle, rate = state.unbind(-1)
    return torch.stack([angle + 0.2 * rate, 0.9 * rate - 0.3 * angle.sin() + control[..., 0]], -1)


def lean(state):
    return sense(0.5 * state)


def circle(state, control):
    moved = turn(state, control)
    return moved / moved.square().sum(-1, keepdim=True).sqrt()


def spin(state, control):
    w, x, y, z = state.unbind(-1)
    return control.cos() * state + control.sin() * torch.stack([-x, w, z, -y], -1)


def peek(state):
    return 2 * state[..., 2:]


def functional(kind, f, h, linearize, method=None, centre=(0.0, 0.0), space=Flat, **options):
    variance = 0.3 if space is Flat else 0.02

    def build():
        start = tf.Gaussian(torch.tensor(centre), variance)
        return kind(f, h, variance / 3, sensor_noise(), initial=start, **rule(method), **options)

    def reference(layer):
        Q, R, moved = array(layer.process_noise(len(centre))), array(layer.observation_noise()), in_numpy(f)
        parts = linearize, gain_of(layer, method), space
        return OneModel(lambda x, u, dt: moved(x, u), in_numpy(h), lambda dt: Q, R, *parts)

    return Subject("Gaussian", build, reference, partial(readings, centre, variance))


# What learned filters add.


class Wariness(tf.UpdateRule):
    def __init__(self):
        super().__init__()
        self.first = torch.nn.Parameter(torch.tensor([0.3]))

    def initial_memory(self):
        return self.first

    def forward(self, measurement):
        gain = measurement.kalman_gain() / (1 + measurement.memory[..., None] ** 2)
        return measurement.correction(gain), 0.5 * measurement.memory + 0.1 * measurement.squared_distance()


class Blur(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.covariance = sensor_noise()

    def forward(self, state):
        return self.covariance() * (1 + 0.2 * state[..., :1, None].tanh())


def jitter(state, control):
    return 0.1 + 0.02 * (state + control).tanh()


def wary():
    def build():
        noises, start = (tf.StateNoise(jitter), tf.StateNoise(Blur())), tf.Gaussian(torch.zeros(2), 0.3)
        return tf.UnscentedKalmanFilter(swing, lean, *noises, initial=start, update=Wariness())

    def reference(layer):
        R = array(layer.observation_noise.function.covariance())
        noises = lambda x, u: np.diag(in_numpy(jitter)(x, u)), lambda x: R * (1 + 0.2 * np.tanh(x[0]))
        model = OneModel(lambda x, u, dt: in_numpy(swing)(x, u), in_numpy(lean), *noises, by_sigma_points)
        return transcription.Wary(model, layer.update.first.item())

    return Subject("Gaussian", build, reference)


class Spread(torch.nn.Module):
    """Gamma's distribution, from the logarithm of its mean."""

    def __init__(self):
        super().__init__()
        self.observation_noise = tf.Covariance(0.3)

    def forward(self, log_mean):
        shape = 1 / self.observation_noise()[0]
        return torch.distributions.Gamma(shape, shape / log_mean.exp())


def positive():
    def build():
        start = tf.Gaussian(torch.zeros(2), 0.3)
        return tf.ExtendedKalmanFilter(swing, lean, 0.1, initial=start, likelihood=Spread(), relinearizations=1)

    def reference(layer):
        Q, share = array(layer.process_noise(2)), layer.likelihood.observation_noise().item()

        def mean(x):
            return np.exp(in_numpy(lean)(x))

        noises = lambda dt: Q, lambda x: Gamma(1 / share, share * mean(x))
        return transcription.Scored(lambda x, u, dt: in_numpy(swing)(x, u), mean, *noises)

    def data():
        series = readings([0.0, 0.0], 0.3)
        return series | {"observations": (0.7 * series["observations"]).exp()}

    return Subject("Gaussian", build, reference, data)


class Gamma(NamedTuple):
    shape: float
    scale: np.ndarray

    def var(self):
        return self.shape * self.scale**2

    def logpdf(self, y):
        return gamma.logpdf(y, self.shape, scale=self.scale)


# Particles, on a linear model, for which Kalman's filter is exact.


def drift(state, control):
    return 0.8 * state + 0.2 * state.flip(-1) + control


def mingle(state):
    return state + 0.3 * state.flip(-1)


class Density(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.observation_noise = tf.Covariance(0.5, 2)

    def forward(self, state, observation):
        variance = self.observation_noise().diagonal()
        return -((observation - mingle(state)).square() / variance + (2 * torch.pi * variance).log()) / 2


def particles(family):
    def build():
        start = tf.Gaussian(torch.zeros(2), 0.3)
        if family == "particles":
            return tf.ParticleFilter(drift, mingle, 0.1, sensor_noise(), PARTICLES, start)
        return tf.ParticleFilter(drift, None, 0.1, None, PARTICLES, start, log_likelihood=Density())

    def reference(layer):
        Q, R = array(layer.process_noise(2)), array((layer.log_likelihood or layer).observation_noise())
        return OneModel(lambda x, u, dt: in_numpy(drift)(x, u), in_numpy(mingle), lambda dt: Q, R)

    return Subject(family, build, reference)


# An IMU.

IMU_STEPS, IMU_LENGTHS, IMU_DT = 10, [10, 8, 9, 10], 0.2


def tumbling(has_magnetometer, is_uneven):
    """A sensor turns on the spot. Its first sample, which the filters start from, is tilted by 0.1 rad."""
    steps = IMU_DT * (0.7 + 0.6 * torch.rand(BATCH, IMU_STEPS) if is_uneven else torch.ones(BATCH, IMU_STEPS))
    rates = 0.3 * torch.randn(BATCH, 1, 3) + 0.1 * torch.randn(BATCH, IMU_STEPS, 3)
    now, rows = Rotation.from_rotvec(array(0.5 * torch.randn(BATCH, 3))), []
    for turned in array(rates * steps[..., None]).swapaxes(0, 1):
        halfway, now = now * Rotation.from_rotvec(turned / 2), now * Rotation.from_rotvec(turned)
        knock = Rotation.from_rotvec([0.0 if rows else 0.1, 0.0, 0.0])
        force, field = (knock * halfway).inv().apply([0, 0, 9.81]), now.inv().apply([0, 20, -8])
        rows.append((force, field, np.roll(now.as_quat(), 1, -1)))
    forces, fields, truth = (torch.tensor(np.stack(each, 1)) for each in zip(*rows))
    data = {"observations": rates, "controls": forces, "time_steps": steps, "truth": truth}
    return data | ({"magnetometer": fields} if has_magnetometer else {})


def inertial(family, kind, has_magnetometer=False):
    return Subject(family, partial(kind, IMU_DT), None, partial(tumbling, has_magnetometer), kind is tf.AttitudeFilter)


SUBJECTS = {
    "KF": linear(),
    "MCKF": linear("fixed_point"),
    "MCKF one step": linear("one_step"),
    "EKF": functional(tf.ExtendedKalmanFilter, swing, lean, by_slopes),
    "UKF": functional(tf.UnscentedKalmanFilter, swing, lean, by_sigma_points),
    "MCUKF": functional(tf.MCUKF, swing, lean, by_sigma_points, "fixed_point"),
    "MCUKF one step": functional(tf.MCUKF, swing, lean, by_sigma_points, "one_step"),
    "sphere": functional(
        tf.RiemannianUKF,
        circle,
        glimpse,
        by_sigma_points,
        centre=(0.6, 0.0, 0.8),
        space=transcription.Round(in_numpy(SPHERE.basis)),
        manifold=SPHERE,
    ),
    "SO3": functional(
        tf.ExtendedKalmanFilter,
        spin,
        peek,
        by_slopes,
        centre=(0.8, 0.6, 0.0, 0.0),
        space=transcription.Turns(),
        manifold=ROTATIONS,
    ),
    "memory and state noises": wary(),
    "likelihood": positive(),
    "IMM": mixture(2),
    "IMM of two sizes": mixture(3),
    "particles": particles("particles"),
    "particles by likelihood": particles("particles by likelihood"),
    "tilt": inertial("tilt", tf.TiltFilter),
    "attitude": inertial("attitude", tf.AttitudeFilter),
    "attitude with a magnetometer": inertial("attitude", tf.AttitudeFilter, has_magnetometer=True),
}
# These only pair choices that others have too, so the sweeps give them less time.
PAIRINGS = ("MCKF one step", "MCUKF", "IMM of two sizes", "attitude")
# Training runs `forward` again and again, in a way that depends on the family alone.
TRAINING = ("fit", "FilterModule")
