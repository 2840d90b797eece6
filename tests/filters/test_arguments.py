"""What a filter accepts, and how it refuses the rest."""

import math

import pytest
import torch
from torch import nn

import torchfilter as tf
from tests.zoo import FILTERS, Swing, close, every_filter, sense, value_and_gradients

EYE = [[1.0, 0.0], [0.0, 1.0]]
MODEL = {"transition": EYE, "observation": EYE, "process_noise": 1.0, "observation_noise": 1.0}
NAN = float("nan")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("transition", [[1.0, 0.0]]),
        ("transition", [[NAN, 0.0], [0.0, 1.0]]),
        ("transition", math.sin),
        ("observation", [1.0, 0.0]),
        ("control", [[1.0]]),
        ("process_noise", -1.0),
        ("process_noise", [1.0, 1.0, 1.0]),
        ("process_noise", [[1.0, 0.5], [0.0, 1.0]]),
        ("observation_noise", NAN),
        ("initial", tf.Gaussian([0.0], 1.0)),
        ("initial", tf.Gaussian([0.0, 0.0], [1.0, -1.0])),
        ("initial", 0.0),
        *[("bandwidth", value) for value in (0, -1.0, NAN, "wide")],
        ("method", "newton"),
        ("backend", "gpu"),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        tf.MCKF(**MODEL | {name: value})


@every_filter
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("observations", torch.zeros(3, 4, 5)),
        ("observations", torch.zeros(2)),
        ("observations", torch.zeros(3, 4, 2, dtype=torch.complex64)),
        ("observations", torch.zeros(3, 4, 2, device="meta")),
        ("observations", "text"),
        ("controls", torch.zeros(4, 1)),
        ("controls", torch.zeros(3, 5, 1)),
        ("controls", torch.zeros(3, 4, 1, device="meta")),
        ("lengths", [1, 2]),
        ("lengths", [1, 2, 5]),
        ("lengths", [-1, 2, 3]),
        ("lengths", [1.5, 2, 3]),
        ("observation_noise", torch.eye(2)),
        ("observation_noise", torch.eye(2).expand(4, 2, 2)),
        ("initial", tf.Gaussian(torch.zeros(7), torch.eye(7))),
        ("initial", (torch.zeros(2), torch.eye(2))),
        ("extras", ["gain"]),
        ("degrees_of_freedom", 0),
        ("lenghts", None),
    ],
)
def test_a_bad_argument_is_named(make, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        make()(**{"observations": torch.zeros(3, 4, 2), name: value})


@every_filter
@torch.no_grad()
def test_nan_is_traced_to_its_source(make, cpu_backend):
    layer, observations, controls = make(backend=cpu_backend), torch.zeros(3, 4, 2), torch.zeros(3, 4, 1)
    spoiled = controls.clone()
    spoiled[1, 2] = NAN
    with pytest.raises(ValueError, match=r"controls must be finite \(see sequence 1, step 2\)"):
        layer(observations, spoiled)
    mean, covariance = layer.initial_mean, layer.initial_covariance
    for part, start in (("mean", tf.Gaussian(mean * NAN, covariance)), ("covariance", tf.Gaussian(mean, -covariance))):
        with pytest.raises(ValueError, match=f"initial.{part}"):
            layer(observations, controls, initial=start)
    layer.process_noise.log_factor.fill_(NAN)
    with pytest.raises(ValueError, match=r"process_noise\.log_factor"):
        layer(observations, controls)


@pytest.mark.parametrize("kind", [tf.ExtendedKalmanFilter, tf.UnscentedKalmanFilter])
class TestFunctions:
    def test_a_wrong_shape_says_what_was_expected(self, kind, cpu_backend):
        with pytest.raises(ValueError, match=r"observation must map a state \[\.\.\., 2\] to \[\.\.\., 1\]"):
            kind(Swing(), lambda x: x[..., 0], [1.0, 1.0], 1.0, backend=cpu_backend)(torch.zeros(3, 4, 1))

    def test_a_module_of_another_dtype_is_named(self, kind, cpu_backend):
        with pytest.raises(RuntimeError, match=r"transition failed on torch\.float32"):
            kind(nn.Linear(2, 2), sense, [1.0, 1.0], 1.0, backend=cpu_backend)(torch.zeros(4, 2).float())

    def test_nan_from_a_function_is_reported(self, kind, cpu_backend):
        with pytest.raises(FloatingPointError, match="step 0"):
            kind(Swing(), lambda x: (x - 9).sqrt(), [1.0, 1.0], 1.0, backend=cpu_backend)(torch.zeros(4, 2))

    def test_a_function_may_write_to_its_argument(self, kind, backend):
        def in_place(x):
            x[..., 0] += x[..., 1]
            return x

        options, observations = (
            {"process_noise": [1.0, 1.0], "observation_noise": 1.0, "backend": backend},
            torch.randn(3, 4, 2),
        )
        close(
            kind(in_place, lambda x: x, **options)(observations),
            tf.KalmanFilter([[1, 1], [0, 1]], EYE, **options)(observations),
        )

    def test_context_may_be_missing_only_with_its_entry(self, kind, cpu_backend):
        layer = kind(
            Swing(), lambda x, anchors: (x[..., None, :] - anchors).norm(dim=-1), [1.0, 1.0], 1.0, backend=cpu_backend
        )
        observations, anchors = torch.rand(2, 4, 3), torch.randn(2, 4, 3, 2)
        observations[1, 2, 0] = NAN
        expected = value_and_gradients(layer, observations, context=anchors)
        anchors[1, 2, 0] = NAN
        close(value_and_gradients(layer, observations, context=anchors), expected)
        with pytest.raises(FloatingPointError, match=r"sequence 1, step 2.*context"):
            layer(observations.nan_to_num(), context=anchors)

    def test_a_bearing_crosses_the_half_turn_smoothly(self, kind, backend):
        def polar(x):
            return torch.stack([x.norm(dim=-1), torch.atan2(x[..., 1], x[..., 0])], -1)

        path = torch.stack([torch.full((40,), 5.0), torch.linspace(-1, 1, 40)], -1)
        layer = kind(lambda x: x, polar, [0.01, 0.01], 0.01, observation_angles=[1], backend=backend)
        east, west = (layer(polar(side * path), initial=tf.Gaussian(side * path[0], torch.eye(2))) for side in (1, -1))
        close((west.mean, west.innovation), (-east.mean, east.innovation))

    def test_an_angle_in_the_state_wraps(self, kind, backend):
        heading = 0.3 * torch.arange(1.0, 41.0)[:, None]
        wrapped = torch.atan2(heading.sin(), heading.cos())
        layer = kind(
            lambda x: x + 0.3, lambda x: x, [0.1], 0.1, state_angles=[0], observation_angles=[0], backend=backend
        )
        close(layer.smooth(wrapped).mean, wrapped)


@every_filter
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_autograd_the_result_is_the_same(make, mode, backend):
    layer, observations, controls = make(backend=backend), torch.randn(3, 4, 2), torch.randn(3, 4, 1)
    with mode():
        result = layer(observations.clone(), controls.clone())
    assert not result.mean.requires_grad
    close(result, layer(observations, controls))


@every_filter
def test_a_filter_may_be_built_in_inference_mode(make, backend):
    observations = torch.randn(3, 4, 2)
    with torch.inference_mode():
        result = make(backend=backend)(observations)
    close(result, make(backend="torch")(observations))


def test_plain_numbers_are_not_rounded_through_float32(float32):
    wide = torch.eye(2, dtype=torch.float64)
    for layer in (tf.MCKF(wide, wide, 0.1, 0.3, bandwidth=2.1), tf.MCUKF(sense, sense, [0.1, 0.1], 0.3, bandwidth=2.1)):
        assert (layer.process_noise()[0, 0].item(), layer.bandwidth.item()) == (0.1, 2.1)
    assert {tensor.dtype for tensor in tf.MCKF(wide.float(), EYE, 0.1, 0.3).state_dict().values()} == {torch.float32}


def test_a_call_computes_in_the_dtype_of_its_observations(cpu_backend):
    layer, observations = FILTERS["KF"](backend=cpu_backend), torch.randint(5, (4, 2))
    assert layer(observations.float()).mean.dtype == torch.float32
    close(layer(observations), layer(observations.double().numpy()), 0)


def test_a_parameter_is_learned_and_a_tensor_is_a_buffer(backend):
    F = nn.Parameter(torch.eye(2))
    layer = tf.KalmanFilter(F, torch.eye(2), 1.0, 1.0, backend=backend)
    layer(torch.randn(5, 2)).mean.sum().backward()
    assert F.grad.abs().min() > 0 and "observation" in dict(layer.named_buffers())


def test_covariances_can_be_left_out_and_iterations_asked_for(backend):
    layer, observations = FILTERS["MCKF"](backend=backend), torch.tensor([[0.0, 0.0], [NAN, NAN], [6.0, -4.0]])
    for run in (layer, layer.smooth):
        result = run(observations, covariance=False, extras=["iterations"])
        assert result.covariance is None and result.residual is None
        assert result.iterations[:2].tolist() == [2, 0] and result.iterations[2] > 2
        close(result.mean, run(observations).mean)
