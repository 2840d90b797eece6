"""A perfect IMU with one thing wrong: no start and no mistake is for good, and the stated spread tells of each."""

from functools import cache
from typing import NamedTuple

import pytest
import torch

import torchfilter as tf

SO3, DT, STEPS = tf.SO3(), 0.01, 6000
GYROSCOPE, ACCELEROMETER, MAGNETOMETER = range(3)


class Case(NamedTuple):
    truth: torch.Tensor
    sensors: list[torch.Tensor]

    def plus(self, sensor, rows, change):
        self.sensors[sensor][rows] += torch.as_tensor(change)
        return self

    def blank(self, rows):
        for each in self.sensors:
            each[rows] = 0
        return self


def perfect(turning=(0.0, 0, 0), start=(0.0, 0, 0), after=0, tumbling=0.0):
    """It turns steadily, in degrees a second about the world's axes, once it has waited."""
    time = DT * torch.arange(STEPS)[:, None]
    turns = (time - after).clamp(min=0) * torch.tensor(turning).deg2rad(), torch.tensor(start).deg2rad()
    turns = [SO3.from_rotation_vector(x) for x in (*turns, tumbling * (time * torch.tensor([0.5, 0.8, 1.3])).sin())]
    truth = SO3.compose(turns[0], SO3.compose(*turns[1:]))
    back = SO3.inverse(truth)
    rates = SO3.to_rotation_vector(SO3.compose(back.roll(1, 0), truth)) / DT
    rates[0] = rates[1]
    return Case(truth, [rates, *(SO3.apply(back, torch.tensor(x)) for x in ([0, 0, 9.81], [0, 20, -40.0]))])


def shaking(size, rate):
    return torch.nn.functional.pad(size * (rate * DT * torch.arange(STEPS)[:, None]).cos(), (0, 2))


ALL = slice(None)
CASES = {
    "a slow roll": lambda: perfect((2.5, 0, 0)),
    "a slow yaw": lambda: perfect((0, 0, 2.5)),
    "a slower yaw": lambda: perfect((0, 0, -0.7), (40.0, 0, 0)),
    "a slow yaw after a rest": lambda: perfect((0, 0, 2.5), after=10),
    "a bias that stops": lambda: perfect().plus(GYROSCOPE, slice(1000), [0, 0, 0.04]),
    "a large bias about the vertical": lambda: perfect().plus(GYROSCOPE, ALL, [0, 0, 0.07]),
    "a huge bias": lambda: perfect().plus(GYROSCOPE, ALL, [0.14, -0.14, 0.14]),
    "a large bias, and no rest": lambda: perfect(tumbling=1).plus(GYROSCOPE, ALL, [0.05, -0.05, 0.07]),
    "a first tap": lambda: perfect().plus(ACCELEROMETER, 0, [5.0, 0, 0]),
    "a first blow": lambda: perfect().plus(ACCELEROMETER, 0, [100.0, 0, 0]),
    "a first row upside down": lambda: perfect().plus(ACCELEROMETER, 0, [0, 0, -19.62]),
    "a first spike": lambda: perfect().plus(MAGNETOMETER, 0, [100.0, 0, 0]),
    "a first magnet": lambda: perfect().plus(MAGNETOMETER, slice(300), [40.0, 0, 0]),
    "shaking from the first row": lambda: perfect().plus(ACCELEROMETER, ALL, shaking(25, 12)),
    "a first row of zeros": lambda: perfect(start=(90.0, 0, 0)).blank(0),
    "rows of zeros, upside down": lambda: perfect(start=(180.0, 0, 0)).blank(slice(50)),
    "a second of zeros": lambda: perfect(tumbling=1).blank(slice(2000, 2100)),
    "a slip of 20°": lambda: perfect().plus(GYROSCOPE, 2000, [35.0, 0, 0]),
    "a slip of 180°": lambda: perfect().plus(GYROSCOPE, 2000, [314.16, 0, 0]),
    "a slip of the heading": lambda: perfect().plus(GYROSCOPE, 2000, [0, 0, 157.0]),
    "a crash": lambda: perfect().plus(ACCELEROMETER, 2000, [1000.0, 0, 0]),
    "an early magnet": lambda: perfect().plus(MAGNETOMETER, slice(500, 3500), [25.0, 0, 10]),
    "a magnet that stays a while": lambda: perfect().plus(MAGNETOMETER, slice(2000, 4000), [25.0, 0, 0]),
}


@cache
@torch.no_grad()
def errors(kind, call, dtype):
    """In degrees, by case. One batch runs them all."""
    cases = [make() for make in CASES.values()]
    truth, sensors = torch.stack([x.truth for x in cases]), map(torch.stack, zip(*[x.sensors for x in cases]))
    mean = getattr(kind(DT), call)(*[x.to(dtype) for x in sensors][: 2 if kind is tf.TiltFilter else 3]).mean.double()
    if kind is tf.TiltFilter:
        angles = tf.Sphere(3).distance(mean[..., :3], SO3.apply(SO3.inverse(truth), torch.eye(3)[2]))
    else:
        angles = SO3.distance(mean[..., :4], truth)
    return dict(zip(CASES, angles.rad2deg()))


@pytest.mark.parametrize("dtype", [torch.float64, pytest.param(torch.float32, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("kind", [tf.AttitudeFilter, tf.TiltFilter])
def test_it_ends_right(kind, dtype):
    found = errors(kind, "forward", dtype)
    limits = {"a large bias, and no rest": 1.2}
    if kind is tf.TiltFilter:
        # It notices no mistake this small, and works it off at its usual pace.
        limits = {"a slip of 20°": 1.2, "a second of zeros": 3}
    assert not {name: float(x[-1]) for name, x in found.items() if not x[-1] < limits.get(name, 0.6)}


@pytest.mark.exhaustive
def test_the_smoother_takes_back_a_bad_start():
    found = errors(tf.AttitudeFilter, "smooth", torch.float64)
    names = [name for name in CASES if any(each in name for each in ("first", "slower", "upside down"))]
    assert not {name: float(found[name].max()) for name in names if not found[name].max() < 2}


@pytest.mark.exhaustive
@torch.no_grad()
def test_a_level_sensor_that_never_rests_is_smoothed_in_float32():
    """Its heading is all but a multiple of its bias."""
    sensors = [x.repeat(10, 1) for x in perfect().plus(ACCELEROMETER, ALL, shaking(8, 2 * torch.pi / 3)).sensors[:2]]
    layer, sensors = tf.AttitudeFilter(DT), [x + 0.02 * torch.randn_like(x) for x in sensors]
    single = layer.smooth(*[x.float() for x in sensors]).mean
    assert (
        single.dtype == torch.float32
        and SO3.distance(single[:, :4].double(), layer.smooth(*sensors).mean[:, :4]).max() < 1e-3
    )


@torch.no_grad()
def test_a_fast_swing_is_no_mistake():
    _, (rates, forces, _) = perfect().plus(ACCELEROMETER, ALL, shaking(38, 6.3))
    forces[0, 0] = 0
    assert tf.TiltFilter(DT)(rates, forces).mean[-1000:, 2].acos().rad2deg().max() < 1.5


@pytest.mark.parametrize("minutes", [5, pytest.param(120, marks=pytest.mark.exhaustive)])
@torch.no_grad()
def test_a_level_sensor_that_sways_and_never_turns(minutes):
    """Each sway lingers at its ends, like a rest; and only the gyroscope shows its bias about the vertical."""
    time, sizes, rates = DT * torch.arange(6000 * minutes), torch.tensor([2, 2, 1.0]), torch.tensor([2, 1, 0.3])
    forces = torch.tensor([0, 0, 9.81]) + 0.05 * torch.randn(3, len(time), 3)
    forces[..., 0] += sizes[:, None] * (rates[:, None] * time).sin()
    bias = torch.tensor([0.01, -0.01, 0.004])
    mean = tf.AttitudeFilter(DT)(bias + 0.003 * torch.randn_like(forces), forces, covariance=False).mean[:, 20_000::50]
    assert SO3.to_matrix(mean[..., :4])[..., 2, 2].min().acos().rad2deg() < 1.5
    assert (mean[..., 4:] - bias).abs().max() < 0.005


@torch.no_grad()
def test_a_cart_keeps_the_bias_that_it_learned_at_rest():
    """Its rate of turn lingers at each extreme, like a bias; and its velocity would be least in a spinning frame."""
    time = (DT * torch.arange(2 * STEPS) - 10).clamp(min=0)[:, None]
    rate = torch.tensor([0.05, 0.1, 0.3])[:, None, None] * (0.3 * time).sin()
    rates = torch.nn.functional.pad(rate, (2, 0)) + torch.tensor([0.005, -0.008, 0.004])
    forces = torch.nn.functional.pad(rate, (1, 1)) + torch.tensor([0, 0, 9.81]) + 0.3 * torch.randn_like(rates)
    mean = tf.AttitudeFilter(DT)(rates + 0.003 * torch.randn_like(rates), forces, covariance=False).mean
    assert (mean[:, 2000:, 6] - 0.004).abs().max() < 0.002


@torch.no_grad()
def stated(*sensors, **options):
    """`[time, 2]`: the standard deviations of the tilt and of the heading, in degrees."""
    layer = tf.AttitudeFilter(DT)
    result = layer(*sensors, **options)
    matrix, spread = SO3.to_matrix(result.mean[:, :4]), layer.manifold.tangent_covariance(*result[:2])[:, :3, :3]
    variances = (matrix @ spread @ matrix.mT).diagonal(0, 1, 2)
    return torch.stack([variances[:, :2].sum(-1), variances[:, 2]], -1).sqrt().rad2deg()


@pytest.mark.parametrize(("sensor", "limit"), [(GYROSCOPE, 4.0), (ACCELEROMETER, 19.6)])
def test_the_spread_grows_when_a_sensor_clips(sensor, limit):
    time, (_, sensors) = DT * torch.arange(STEPS), perfect()
    if sensor == GYROSCOPE:
        angles = 0.6 * (10 * time).sin() * (time > 10 * torch.pi)
        sensors[0][:, 0] = angles.diff(prepend=angles[:1]) / DT
        sensors[1] = 9.81 * torch.stack([0 * time, angles.sin(), angles.cos()], -1)
    else:
        sensors[1][:, 0] += 30 * (20 * time).cos() * (time > 10 * torch.pi)
    whole = stated(*sensors[:2])
    sensors[sensor] = sensors[sensor].clamp(-limit, limit)
    assert stated(*sensors[:2])[-1, 0] > 1.5 * whole[-1, 0]


def test_the_spread_of_the_heading_grows_without_a_sound_field():
    for tumbling, growth in ((0, 5), (1, 1.3)):
        disturbed = perfect(tumbling=tumbling).plus(MAGNETOMETER, slice(1000, None), [30.0, 0, 0])
        assert stated(*disturbed.sensors)[-1, 1] > growth * stated(*perfect(tumbling=tumbling).sensors)[-1, 1]
    alone = stated(*perfect((0, 0, 30.0)).sensors[:2])[:, 1]
    assert alone[-1] > 2 * alone[STEPS // 3] > 0.5


@torch.no_grad()
def test_after_a_pause_it_starts_again():
    first, second = perfect(), perfect(start=(30.0, 0, 40))
    steps = torch.full((600,), DT).index_fill(0, torch.tensor(300), 60)
    sensors = [torch.cat([a[:300], b[:300]]) for a, b in zip(first.sensors, second.sensors)]
    assert stated(*sensors[:2], time_steps=steps)[-1, 1] > 40
    for call in ("forward", "smooth"):
        mean = getattr(tf.AttitudeFilter(DT), call)(*sensors, time_steps=steps).mean
        assert SO3.distance(mean[:, :4], torch.cat([first.truth[:300], second.truth[:300]])).rad2deg().max() < 0.1
