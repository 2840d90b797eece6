"""What a GPU needs of plain torch: few operations, a scan in time, and full precision."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchfilter as tf
from experiments.benchmark.operations import operations, operations_per_step
from tests.zoo import FILTERS, as_method, close, covariance, every_filter, every_method, gappy, value_and_gradients
from torchfilter._engine import fused
from torchfilter._engine.factors import _cholesky_in_one_launch
from torchfilter._tool import doctor
from torchfilter._tool.cli import main


@pytest.mark.parametrize("steps", [1, 2, 7, 16])
@pytest.mark.parametrize("call", ["forward", "smooth"])
def test_the_parallel_scan_equals_the_loop(steps, call):
    layer = FILTERS["KF"](backend="torch", control_noise=0.1, transition_offset=[0.1, 0.2], observation_offset=[1.0, 0])
    y, F = torch.randn(3, steps, 2), 0.6 * torch.randn(3, steps, 2, 2).requires_grad_()
    y[0, 0, 0] = y[1, -1] = torch.nan
    options = {"lengths": [steps, steps, steps // 2], "transition": F, "observation_noise": covariance(2, 1, steps)}
    controls, results = torch.randn(3, steps, 1), []
    for parallel in (False, True):
        result = getattr(layer, call)(y, controls, parallel=parallel, extras=["residual"], **options)
        loss = result.mean.sin().sum() + result.covariance.sum() + result.log_likelihood.sum()
        results.append((result, torch.autograd.grad(loss, [F, *layer.process_noise.parameters()], retain_graph=True)))
    close(*results)
    assert "parallel" in layer.last_backend.reason


def test_the_scans_operations_grow_as_the_logarithm():
    layer = FILTERS["KF"]().to("meta")
    counts = [operations(lambda: layer.smooth(torch.empty(2**k, 2, device="meta"), parallel=True)) for k in (4, 8, 12)]  # noqa: B023
    assert counts[2] - counts[1] == counts[1] - counts[0] < counts[0]


def test_what_cannot_be_parallel():
    for layer, message in (
        (FILTERS["MCKF"](), "GaussianUpdate"),
        (FILTERS["EKF"](), "linear"),
        (FILTERS["KF"](square_root=True), "square-root"),
    ):
        with pytest.raises(ValueError, match=message):
            layer(torch.zeros(3, 2), parallel=True)
    vague = tf.KalmanFilter([[1, 1], [0, 1]], [[1, 0]], 0.0, 1.0, initial=tf.Gaussian([0, 0], 1e8))
    observations = torch.randn(9, 1, dtype=torch.float32)
    close(vague(observations, parallel=True), vague(observations), 0)


@pytest.mark.parametrize(("name", "most"), [("KF", 46), ("UKF", 120), ("MCKF", 498)])
def test_a_step_launches_few_kernels(name, most):
    assert 10 < operations_per_step(name, gradient=False) <= most


def test_the_devices_cholesky():
    singular, invalid, sound = torch.ones(3, 3), -torch.eye(3), covariance(3)
    factors = _cholesky_in_one_launch(torch.stack([singular, 0 * singular, sound, invalid]))
    close(factors[:3] @ factors[:3].mT, torch.stack([singular, 0 * singular, sound]), 1e-14)
    assert factors[3].isnan().all()


class RoundedProducts(TorchDispatchMode):
    """Float32 products keep ten bits of their operands, as with TF32."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.__name__.split(".")[0] in ("mm", "bmm", "addmm", "baddbmm", "mv") and args[-1].dtype == torch.float32:
            args = (*args[:-2], *((x.contiguous().view(torch.int32) & -(2**13)).view(torch.float32) for x in args[-2:]))
        return func(*args, **(kwargs or {}))


@every_method
def test_reduced_precision_products_change_nothing(method, float32):
    start, motion = tf.Gaussian(torch.tensor([1000.0, 1]), 1.0), torch.tensor([[1, 0.1], [0, 1]])
    layer = as_method(method, motion, torch.eye(1, 2), 0.01, 0.01, initial=start, backend="torch")
    observations = layer.simulate(30, 2).observations

    def run():
        result = layer.smooth(observations)
        return result.mean - 1000, torch.autograd.grad(result.log_likelihood.mean(), list(layer.parameters()))

    expected = run()
    with RoundedProducts():
        assert (run()[0] - expected[0]).abs().max() > 0.1
        torch.set_float32_matmul_precision("high")
        try:
            close(run(), expected, 5e-3)
        finally:
            torch.set_float32_matmul_precision("highest")


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@every_filter
def test_on_a_real_gpu(make):
    observations = gappy(70)
    close(
        value_and_gradients(make(backend="fused").cuda(), observations.cuda()),
        value_and_gradients(make(), observations),
    )


def test_doctor(capsys, monkeypatch, float32):
    monkeypatch.setattr(doctor, "_STEPS", 5)
    assert main(["doctor"]) == 0
    assert (printed := capsys.readouterr().out).count("agrees") >= 8 and torch.__version__ in printed
    assert f"torchfilter {tf.__version__}," in printed
    monkeypatch.setattr(doctor, "_TOLERANCE", 1e-12)
    assert main(["doctor"]) == 1


def test_doctor_fails_on_a_machine_without_kernels(capsys, monkeypatch, float32):
    monkeypatch.setattr(doctor, "_STEPS", 2)
    monkeypatch.setattr(fused, "MISSING", ["gadget"])
    assert main(["doctor"]) == 1 and "has no gadget" in capsys.readouterr().out
