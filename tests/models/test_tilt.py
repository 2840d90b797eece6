import pytest
import torch

import torchfilter as tf
from experiments.tilt import DT, load
from tests.zoo import close

SPHERE = tf.Sphere(3)


def tumbling(steps):
    """A sensor that turns about its x axis and is shaken along it, with a biased gyroscope."""
    time = 0.01 * torch.arange(1.0, steps + 1)

    def up_at(time):
        return torch.stack([0 * time, (2 * time).sin(), (2 * time).cos()], -1)

    shaking = torch.stack([5 * (9 * time).cos() * (time > 0.01), 0 * time, 0 * time], -1)
    return torch.tensor([2.005, 0.0, 0.0]).expand(steps, 3), 9.81 * up_at(time - 0.005) + shaking, up_at(time)


@torch.no_grad()
def test_it_follows_a_shaken_sensor_and_finds_the_bias(float32):
    gyroscope, accelerometer, up = tumbling(4000)
    layer = tf.TiltFilter(0.01)
    mean = layer(gyroscope[None], accelerometer[None]).mean[0]
    assert layer.last_backend.name == "fused" and mean.dtype == torch.float32
    assert SPHERE.distance(mean[2000:, :3], up[2000:]).rad2deg().max() < 0.3
    assert mean[-1, 6].item() == pytest.approx(0.005, abs=5e-4)


@torch.no_grad()
def test_the_back_ends_agree_and_chunks_continue(float32):
    sensors = tumbling(20)[:2]
    layer = tf.TiltFilter(0.01)
    rest = layer(*(x[8:] for x in sensors), initial=layer(*(x[:8] for x in sensors)).final)
    close(rest.mean, tf.TiltFilter(0.01, backend="torch")(*sensors).mean[8:], 1e-4)


@pytest.mark.parametrize("accelerometer", [torch.zeros(5, 2), torch.zeros(4, 3), torch.full((5, 3), torch.nan)])
def test_a_bad_sensor_is_named(accelerometer):
    with pytest.raises(ValueError, match="accelerometer"):
        tf.TiltFilter(0.01)(torch.zeros(5, 3), accelerometer)


@torch.no_grad()
def test_the_defaults_beat_vqf_on_the_recordings(data):
    errors = []
    for path in sorted((data / "imu").glob("*.csv")):
        recording = load(path)
        up = tf.TiltFilter(DT)(recording["observations"].float(), recording["accelerometer"].float()).mean[:, :3]
        errors.append(SPHERE.distance(up.double(), recording["truth"]).square().nanmean().sqrt().rad2deg())
    # VQF's mean is 0.463.
    assert (torch.stack(errors) < 1.1 * torch.tensor([0.297, 0.622, 0.387, 0.358])).all()
