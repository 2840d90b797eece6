"""Exported filters give the layer's numbers, in C on this machine and on a microcontroller, and in onnxruntime."""

import io
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_leaves, tree_map_only

import torchfilter as tf
from tests.filters.subjects import SUBJECTS
from tests.realtime.exported import driver, needs_a_compiler, parsed, run_on_host
from tests.zoo import FILTERS, close, gappy, needs_a_newer_torch, quick_for

ON_CORTEX_M4 = Path(__file__).parents[3] / "shared" / "platforms" / "on-cortex-m4"
SENSORS = ("observations", "controls", "magnetometer")
FUSED = {name: name for name in SUBJECTS if "particles" not in name}
GAUSSIAN = {name: name for name in FUSED if SUBJECTS[name].family in ("Gaussian", "tilt") and "memory" not in name}


def trained(name):
    """A filter whose learned values have moved, with series that have gaps, and its result."""
    subject = SUBJECTS[name]
    layer, data = subject.build(), subject.data() if subject.reference else subject.data(False)
    layer.backend, series = "torch", [data[key] for key in SENSORS if key in data]
    if len(series) > 2 or subject.reference:
        gaps = data.get("magnetometer", data["observations"])
        gaps[0, 1, 0] = gaps[0, 2] = torch.nan
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.normal_(0, 0.2)
        return layer, series, layer(*series)


def network():
    layers = nn.Sequential(nn.Linear(2, 8), nn.GELU(), nn.Linear(8, 2))
    return tf.ExtendedKalmanFilter(
        lambda x: x + 0.1 * layers(x), lambda x, anchor: (x - anchor).tanh(), [0.1, 0.1], [0.2, 0.3]
    )


@needs_a_compiler
@pytest.mark.parametrize("name", quick_for(("MCKF", "sphere", "IMM"), FUSED))
def test_c_on_the_host(name, tmp_path):
    layer, series, expected = trained(name)
    tf.export_c(layer, tmp_path, "mine", magnetometer=len(series) > 2)
    codes, *estimates = run_on_host(tmp_path, [x[0] for x in series], name="mine")
    close(estimates, [expected.mean[0], expected.covariance[0]], 2e-5)
    assert not codes.any() and (tmp_path / "mine.c").read_text().count("#include") == 2


@pytest.mark.exhaustive
@pytest.mark.skipif(
    not (ON_CORTEX_M4.exists() and shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")),
    reason="there is no toolchain and emulator for a Cortex-M4",
)
@pytest.mark.parametrize("name", ["KF", "MCKF", "sphere", "attitude with a magnetometer"])
def test_c_on_a_microcontroller(name, tmp_path):
    layer, series, expected = trained(name)
    tf.export_c(layer, tmp_path)
    (tmp_path / "main.c").write_text(driver([x[0] for x in series]))
    run = subprocess.run(["bash", ON_CORTEX_M4, "main.c", "filter.c"], cwd=tmp_path, capture_output=True, check=True)
    close(parsed(run.stdout.decode())[1:], [expected.mean[0], expected.covariance[0]], 2e-5)


@needs_a_compiler
def test_c_with_a_network_and_a_context_that_is_once_bad(tmp_path):
    layer, readings, anchors = network(), torch.randn(5, 2), torch.randn(5, 2)
    with pytest.raises(ValueError, match="pass an example as context="):
        tf.export_c(layer, tmp_path)
    tf.export_c(layer, tmp_path, context=[0, 0])
    expected = layer(readings[[0, 1, 3, 4]], context=anchors[[0, 1, 3, 4]]).mean
    anchors[2] = torch.nan
    codes, means, _ = run_on_host(tmp_path, [readings, anchors])
    close([codes, means], [np.array([0, 0, 1, 0, 0]), expected[[0, 1, 1, 2, 3]]], 2e-5)


@needs_a_compiler
@pytest.mark.parametrize("variance", [1e8, pytest.param(torch.inf, marks=pytest.mark.exhaustive)])
def test_c_takes_factors_for_a_vague_start(variance, tmp_path):
    layer = tf.KalmanFilter(
        [[1, 1], [0, 1]], [[1, 0]], 1e-3, 1e-2, initial=tf.Gaussian([0, 0], variance), backend="torch"
    )
    readings = torch.arange(6.0)[:, None] + 0.1 * torch.randn(6, 1)
    tf.export_c(layer, tmp_path)
    codes, means, covariances = run_on_host(
        tmp_path, [readings], "filter_predict(&state) ? 9 : filter_correct(&state, a0[t])"
    )
    expected = layer(readings)
    close([means[2:], covariances[2:]], [expected.mean[2:], expected.covariance[2:]], 2e-3)
    assert not codes.any()


@needs_a_compiler
def test_c_says_when_a_float_rounds_the_readings(tmp_path):
    with pytest.warns(RuntimeWarning, match="float32 rounds them"):
        tf.export_c(tf.KalmanFilter([[1]], [[1]], 1e-4, 1e-4, initial=tf.Gaussian([6e6], 1e-4)), tmp_path)
    assert run_on_host(tmp_path, [np.full((2, 1), 6e6)])[0].tolist() == [4, 4]


def test_the_size_of_a_control_is_found_where_the_model_shows_it(tmp_path):
    def steer(x, u):
        return x + torch.stack([u[..., 0] * u[..., 2].cos(), u[..., 1]], -1)

    layer = tf.ExtendedKalmanFilter(steer, lambda x: x, [0.1, 0.1], 0.5, backend="torch")
    other = {"observation": torch.add, "observation_noise": torch.eye(2)[None, None], "context": torch.ones(2)}
    layer.correct(None, torch.ones(2), **other)
    tf.export_c(layer, tmp_path)
    assert "const float y[2], const float control[3]);" in (tmp_path / "filter.h").read_text()


REFUSED = {
    "draws random numbers": lambda: SUBJECTS["particles"].build(),
    "too large": lambda: tf.KalmanFilter(torch.randn(70, 70), torch.randn(2, 70), 0.1, 0.1),
    "not among the fused": lambda: tf.ExtendedKalmanFilter(
        torch.i0, torch.sin, [1.0], 1.0, initial=tf.Gaussian([2.0], 1)
    ),
    "has a batch axis": lambda: FILTERS["KF"](initial=tf.Gaussian(torch.zeros(3, 2), 1.0)),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_cannot_be_exported_is_refused(reason, tmp_path):
    with pytest.raises(ValueError, match=reason):
        tf.export_c(REFUSED[reason](), tmp_path / "out")
    assert not list(tmp_path.iterdir()) and torch.get_default_dtype() == torch.float64


def test_a_name_must_be_one_that_c_takes(tmp_path):
    with pytest.raises(ValueError, match="name must be a letter"):
        tf.export_c(FILTERS["KF"](), tmp_path, "../my filter")


def in_onnxruntime(layer, folder, **inputs):
    runtime = pytest.importorskip("onnxruntime")
    tf.export_onnx(layer, folder / "step.onnx")
    pytest.importorskip("onnx").checker.check_model(str(folder / "step.onnx"), full_check=True)
    session = runtime.InferenceSession(str(folder / "step.onnx"))
    return session.run(["next_mean", "next_covariance"], {name: x.detach().numpy() for name, x in inputs.items()})


@pytest.mark.parametrize("name", quick_for(("MCKF one step", "SO3"), GAUSSIAN))
def test_onnx(name, tmp_path):
    layer, (readings, controls), expected = trained(name)
    mean, covariance = expected.mean[0], expected.covariance[0]
    inputs = {
        "mean": mean[:-1],
        "covariance": covariance[:-1],
        "observation": readings[0, 1:],
        "control": controls[0, 1:],
    }
    inputs["covariance"] = torch.cat([covariance[:-2], -covariance[-2:-1]])
    results = in_onnxruntime(layer, tmp_path, **inputs)
    close([x[:-1] for x in results], [mean[1:-1], covariance[1:-1]])
    assert all(np.isnan(x[-1]).all() for x in results)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_onnx_has_every_function(dtype, tolerance, tmp_path):
    def all_of_them(x):
        a, b = x[..., 0], x[..., 1]
        small = [f(0.9 * a.sin()) for f in (torch.asin, torch.acos, torch.tan, torch.log1p)]
        rest = [f(b) for f in (torch.atan, torch.sinh, torch.cosh, torch.expm1, torch.round, torch.floor)]
        return torch.stack([*small, *rest, torch.atan2(a, b), a.fmod(0.7), a.abs() ** 1.3, (a != b) * a], -1)

    layer = tf.ExtendedKalmanFilter(all_of_them, lambda x: x[..., :1], [1.0] * 14, 1.0).to(dtype)
    mean = (torch.randn(200, 14) * torch.logspace(-6, 0.5, 200)[:, None]).to(dtype)
    nothing, covariance = torch.full((200, 1), torch.nan, dtype=dtype), torch.eye(14, dtype=dtype).repeat(200, 1, 1)
    moved, _ = in_onnxruntime(layer, tmp_path, mean=mean, covariance=covariance, observation=nothing)
    np.testing.assert_allclose(moved, all_of_them(mean), tolerance, 1e-30)


@pytest.mark.parametrize("name", ["IMM", "memory and state noises"])
def test_onnx_refuses_a_belief_that_is_no_gaussian(name, tmp_path):
    pytest.importorskip("onnx")
    with pytest.raises(ValueError, match="more than a mean and a covariance"):
        tf.export_onnx(SUBJECTS[name].build(), tmp_path / "step.onnx")


class Step(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, belief, observation):
        return self.layer.step(belief, observation)


@pytest.mark.exhaustive
@needs_a_newer_torch
@pytest.mark.parametrize("name", ["MCKF one step", "EKF", "UKF"])
def test_torch_exports_a_step_for_any_batch_and_saves_it(name):
    step, readings, file = Step(FILTERS[name](backend="torch")), gappy(5), io.BytesIO()
    example, shapes = (step.layer(readings).final.detach(), readings[:, 2].clone()), torch.export.ShapesCollection()
    for tensor in tree_leaves(example):
        shapes[tensor] = {0: torch.export.Dim("batch")}
    torch.export.save(torch.export.export(step, example, dynamic_shapes=shapes), file)
    file.seek(0)
    loaded = torch.export.load(file).module()
    for rows in ([4], [0, 4], [1, 2, 3] * 100):
        belief, reading = tree_map_only(torch.Tensor, lambda x, rows=rows: x[rows].requires_grad_(), example)
        results = [each(belief, reading) for each in (loaded, step)]
        close(*[(x, torch.autograd.grad(x.covariance.sum(), belief, materialize_grads=True)) for x in results])
