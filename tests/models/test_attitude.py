import pickle

import pandas as pd
import pytest
import torch

import torchfilter as tf
from tests.zoo import close
from torchfilter._models.attitude import estimate, smoothing, tilt
from torchfilter._models.attitude.settings import DEFAULTS, Settings

SO3, DT = tf.SO3(), 0.01
pytestmark = pytest.mark.filterwarnings("error")


def simulated(steps=3000, rest=300):
    """A sensor that rests and then tumbles, with a biased gyroscope: the truth, and the three sensors."""
    time = (torch.arange(steps) - rest).clamp(min=0)[:, None] * DT
    rotations = SO3.compose(
        SO3.project(torch.tensor([0.2, 0.9, 0.1, 0.3])),
        SO3.from_rotation_vector((time * torch.tensor([0.5, 0.8, 1.3])).sin()),
    )
    back = SO3.inverse(rotations)
    rates = SO3.to_rotation_vector(SO3.compose(back.roll(1, 0), rotations)) / DT
    rates[0] = 0
    sensors = (
        rates + torch.tensor([0.01, -0.02, 0.005]),
        *(SO3.apply(back, torch.tensor(v)) for v in ([0, 0, 9.81], [0, 20, -40.0])),
    )
    return rotations, [x + spread * torch.randn_like(x) for x, spread in zip(sensors, (0.003, 0.05, 0.5))]


def degrees(result, truth):
    return SO3.distance(result.mean[..., :4].double(), truth)[..., 200:].square().mean().sqrt().rad2deg()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_finds_the_attitude_and_the_bias(dtype):
    truth, sensors = simulated()
    layer, sensors = tf.AttitudeFilter(DT, backend="fused"), [x.to(dtype) for x in sensors]
    result = layer(*sensors)
    assert degrees(result, truth) < 0.25 and degrees(layer.smooth(*sensors), truth) < 0.13
    close(result.mean[-1, 4:], [0.01, -0.02, 0.005], 2e-3)
    close(layer(*sensors[:2], 1e-6 * sensors[2]).mean, result.mean, 1e-3)
    assert (torch.linalg.eigvalsh(layer.manifold.tangent_covariance(result.mean, result.covariance)) > 0).all()


@torch.no_grad()
def test_a_magnet_never_touches_the_tilt_and_hardly_the_heading():
    truth, (rates, forces, fields) = simulated()
    disturbed = fields.clone()
    disturbed[1500:2200] += SO3.apply(SO3.inverse(truth[1500:2200]), torch.tensor([25.0, 0, 10]))
    layer = tf.AttitudeFilter(DT)
    results = layer(rates, forces), layer(rates, forces, disturbed)
    close(*(SO3.apply(SO3.inverse(each.mean[:, :4]), torch.eye(3)[2]) for each in results), 1e-10)
    assert degrees(results[1], truth) < 0.23 and results[1].weights[1600:2200].max() < 0.05


@torch.no_grad()
def test_uneven_samples_and_a_slow_magnetometer_with_gaps():
    truth, (rates, forces, fields) = simulated()
    fields[torch.arange(3000) % 10 != 3] = fields[1000:1400] = torch.nan
    kept = (torch.rand(3000) > 0.2).nonzero()[:, 0]
    steps = kept.diff(prepend=kept[:1]) * DT
    assert (
        degrees(tf.AttitudeFilter(1.0)(rates[kept], forces[kept], fields[kept], time_steps=steps), truth[kept]) < 0.42
    )


def test_back_ends_lengths_streams_and_gradients_agree():
    sensors = [torch.stack([x[302:], x[:8]]) for x in simulated(310)[1]]
    sensors[0][1, 6:], results = torch.nan, []
    for backend in ("fused", "torch"):
        layer = pickle.loads(pickle.dumps(tf.AttitudeFilter(DT, backend=backend)))
        result = layer(*sensors, lengths=[8, 6])
        gradient = torch.autograd.grad(result.mean.sum() + result.covariance.sum(), layer.log_factor)
        with torch.no_grad():
            results.append((result, gradient, layer.smooth(*sensors, lengths=[8, 6])))
    close(*results, 1e-7)
    assert gradient[0].any()
    first = layer(*(x[1, :3] for x in sensors))
    close(layer(*(x[1, 3:6] for x in sensors), initial=first).mean, result.mean[1, 3:6])


@pytest.mark.parametrize("kind", [tf.TiltFilter, tf.AttitudeFilter])
@torch.no_grad()
def test_wrong_units_are_named(kind):
    rates, forces, _ = simulated(1000)[1]
    for sensor, readings in (("gyroscope", (rates.rad2deg(), forces)), ("accelerometer", (rates, forces / 9.81))):
        with pytest.warns(RuntimeWarning, match=f"the {sensor}"):
            kind(DT)(*readings)
    kind(DT)(rates, forces)


@pytest.mark.exhaustive
def test_long_recordings_are_smoothed_in_pieces(monkeypatch):
    sensors = [torch.stack([x, x.flip(0)]) for x in simulated(4500)[1]]
    sensors[0][1] *= -1
    layer, results = tf.AttitudeFilter(DT).requires_grad_(False), []
    for rows in (10**6, 1):
        monkeypatch.setattr(smoothing, "_MOST_ROWS", rows)
        results.append(layer.smooth(*sensors, lengths=[4500, 2100]))
    close(*results, 1e-9)


def test_the_transition_is_the_jacobian_of_the_strapdown():
    settings, dt = Settings(*torch.tensor([DEFAULTS]).split(1, -1)), torch.tensor([[1e-4]])
    both, belief = torch.tensor([[0.5, -1, 2, 3, -4, 8]]), estimate.first_tilt(settings, 1)
    mean = torch.cat([SO3.project(torch.randn(1, 4)), torch.randn(1, 3), torch.zeros(1, 10)], -1)
    ahead = tilt._advanced(belief._replace(mean=mean), both, dt, settings)

    def error_after(error):
        true = tilt._advanced(belief._replace(mean=estimate.corrected(mean, error[None])), both, dt, settings).mean
        turn = SO3.compose(true[:, :4], SO3.inverse(ahead.mean[:, :4]))
        velocity = true[:, 4:7] - SO3.apply(turn, ahead.mean[:, 4:7])
        return torch.cat([SO3.to_rotation_vector(turn), velocity, (true - ahead.mean)[:, 7:]], -1)[0]

    gap = (torch.autograd.functional.jacobian(error_after, torch.zeros(16)) - tilt._transition(ahead, dt)[0]) / dt
    # The step leaves out what a wrong scale does to the velocity's error, which is a product of small numbers.
    gap[3:6, 12:15] = 0
    assert gap.abs().max() < 0.01


@torch.no_grad()
def test_the_whole_rotation_on_the_recordings_that_know_north(data):
    """The score beside VQF forgives a constant error of the heading, and this does not."""
    errors = []
    for path in sorted(data.glob("attitude/*.csv")):
        frame = pd.read_csv(path)
        *sensors, truth = (
            torch.tensor(frame.filter(regex=f"^{x}").to_numpy()) for x in ("gyr", "acc", "mag", "true_q")
        )
        angles = SO3.distance(tf.AttitudeFilter(frame.time_s.diff().mean())(*sensors).mean[:, :4], truth)
        errors.append(angles[torch.tensor(frame.moving.to_numpy() > 0)].square().nanmean().sqrt().rad2deg())
    assert torch.stack(errors).mean() < 2.72


@pytest.mark.exhaustive
def test_the_real_recordings_beside_vqf(data):
    pytest.importorskip("vqf")
    from experiments import attitude, imu_recordings

    table = attitude.compared(tf.AttitudeFilter(DT), imu_recordings.load(data))
    ratios, worst = attitude.ratios(table), attitude.extremes(table)
    assert (ratios.loc["geometric mean"] < 0.8).all() and (ratios < 1.1).all(axis=None)
    assert (worst.iloc[0] < 1).all()
    # Without a magnetometer, the stated heading is a guess at an unseen bias.
    means = table[(table.laboratory != "tumvi") | (table.angle == "tilt")].groupby(["laboratory", "mode", "angle"])
    errors, stated = means.ours.mean(), means.stated.mean()
    assert (errors < 2 * (stated**2 + 1) ** 0.5).all() and (stated < 2 * (errors**2 + 1) ** 0.5).all()
