"""The CUDA target without a GPU: NVRTC compiles its source, and a stand-in driver runs the same source on the host."""

import ctypes
import re
import shutil
import subprocess
from types import SimpleNamespace

import pytest
import torch

import torchfilter as tf
from tests.zoo import FILTERS, close, every_filter, gappy, value_and_gradients
from torchfilter._engine import fused
from torchfilter._engine.cuda import launcher, runtime
from torchfilter._engine.errors import Unfusable
from torchfilter._engine.registry import registry


class Driver:
    """Keeps a stack of contexts, and runs only a function that was loaded into the current one."""

    def __init__(self, folder):
        self.folder, self.contexts, self.sources, self.launches = folder, [], [], []
        self.ordinal, self.stream, self.status = 0, 0, 0

    def cuInit(self, flags):
        return (flags,)

    def cuDeviceGet(self, ordinal):
        return 0, f"device {ordinal}"

    def cuDevicePrimaryCtxRetain(self, device):
        return 0, f"context of {device}"

    def cuCtxPushCurrent(self, context):
        self.contexts.append(context)
        return (0,)

    def cuCtxPopCurrent(self):
        return 0, self.contexts.pop()

    def cuModuleLoadData(self, image):
        self.sources.append(image.decode())
        library = self.folder / f"kernel{len(self.sources)}.so"
        subprocess.run(["g++", "-x", "c++", "-shared", "-fPIC", "-o", library, "-"], input=image, check=True)
        return 0, (self.contexts[-1], ctypes.CDLL(str(library)))

    def cuModuleGetFunction(self, module, name):
        return 0, (module[0], getattr(module[1], name.decode()))

    def cuLaunchKernel(self, function, gx, gy, gz, bx, by, bz, shared_bytes, stream, parameters, extra):
        assert function[0] == self.contexts[-1] and (gy, gz, by, bz, shared_bytes, extra) == (1, 1, 1, 1, 0, 0)
        arguments = ctypes.c_void_p.from_address(parameters)
        numbers = (ctypes.c_int64 * 5).from_address(arguments.value)
        self.launches.append({"grid": (gx, bx), "stream": stream, "context": function[0], "strides": numbers[3:]})
        if not self.status:
            function[1](arguments, ctypes.c_longlong(gx * bx))
        return (self.status,)


@pytest.fixture
def driver(tmp_path, monkeypatch):
    if not shutil.which("g++"):
        pytest.skip("no C++ compiler for the host")
    driver = Driver(tmp_path)
    modules = {"driver": driver, "nvrtc": SimpleNamespace(nvrtcVersion=lambda: (0, 0, 0))}
    monkeypatch.setenv("TORCHFILTER_CACHE", "")
    monkeypatch.setattr(registry, "entries", {})
    monkeypatch.setattr(fused, "_target_for", lambda device, insist: launcher.CudaLauncher)
    monkeypatch.setattr(runtime, "bindings", modules.get)
    monkeypatch.setattr(runtime, "compile_source", lambda source, architecture: (source.encode(), ""))
    monkeypatch.setattr(runtime, "architecture_of", lambda device: "sm_80")
    monkeypatch.setattr(runtime, "ordinal_of", lambda device: driver.ordinal)
    monkeypatch.setattr(runtime, "current_stream", lambda device: driver.stream)
    yield driver
    runtime._primary_context.cache_clear()
    assert not driver.contexts


@pytest.mark.exhaustive
@every_filter
def test_the_source_is_right_on_the_host_and_compiles_for_gpus(make, driver, monkeypatch, record_property):
    observations, options = gappy(), {"controls": torch.randn(3, 6, 1), "lengths": [6, 2, 5]}
    close(*(value_and_gradients(make(backend=name), observations, **options) for name in ("fused", "torch")))
    pytest.importorskip("cuda.bindings.nvrtc")
    monkeypatch.undo()
    for source in (driver.sources[0], driver.sources[-1]):
        for architecture in ("sm_75", "sm_80", "sm_90"):
            code, log = runtime.compile_source(source, architecture)
            assert code.startswith(b"\x7fELF") and re.search(r"Used \d+ registers", log)
            record_property(architecture, log)


def test_float32_the_smoother_square_roots_and_a_shared_covariance(driver, float32):
    observations = torch.randn(70, 5, 2)
    with torch.no_grad():
        close(*(FILTERS["KF"](backend=name)(observations) for name in ("fused", "torch")), 1e-5)
        close(
            *(FILTERS["EKF"](backend=name, square_root=True).smooth(observations) for name in ("fused", "torch")), 1e-4
        )


@torch.no_grad()
def test_the_launch(driver, monkeypatch):
    layer, observations = FILTERS["KF"](backend="fused"), torch.randn(130, 7, 2)
    expected = layer(observations)
    driver.ordinal, driver.stream = 1, 77
    close(layer(observations), expected, 0)
    layer(observations[:0])
    assert driver.launches[1:] == [
        {"grid": (3, 64), "stream": stream, "context": f"context of device {ordinal}", "strides": [1, 130]}
        for ordinal, stream in ((0, 0), (1, 77))
    ]
    assert len(driver.sources) == 2
    driver.status = 701
    with pytest.raises(RuntimeError, match="cuLaunchKernel failed with 701"):
        layer(observations)


@pytest.mark.parametrize("backward", [False, True])
def test_a_wrong_kernel_is_caught_at_its_first_use(driver, monkeypatch, backward):
    right = launcher.cuda_source

    def wrong(program, double):
        return right(program, double).replace(" - v", " + v") if program.reverse == backward else right(program, double)

    monkeypatch.setattr(launcher, "cuda_source", wrong)
    with pytest.raises(RuntimeError, match="disagrees with the torch loop"):
        FILTERS["KF"](backend="fused")(gappy())


def test_a_model_too_large_for_a_thread_is_refused(driver):
    with pytest.raises(RuntimeError, match="too large"):
        tf.KalmanFilter(torch.rand(40, 40), torch.rand(2, 40), 1.0, 1.0, backend="fused")(gappy())


def test_only_fused_chooses_it():
    assert fused._target_for(torch.device("cuda", 0), insist=True) is launcher.CudaLauncher
    with pytest.raises(Unfusable, match='backend="fused"'):
        fused._target_for(torch.device("cuda", 0), insist=False)


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@every_filter
def test_on_a_real_gpu(make):
    observations = gappy(70)
    close(
        value_and_gradients(make(backend="fused").cuda(), observations.cuda()),
        value_and_gradients(make(), observations),
    )
