"""The CUDA target without a GPU: real bindings and NVRTC, over a stand-in driver, on tensors of the stand-in device."""

import math
import re
import shutil
import sys

import pytest
import torch

import torchfilter as tf
from tests.devices import stand_in
from tests.devices.driver import Driver
from tests.devices.stand_in import waits
from tests.devices.test_starts_and_fits import agrees, exact, track, tracker
from tests.filters.subjects import PAIRINGS
from tests.zoo import FILTERS, close, gappy, value_and_gradients
from torchfilter._engine.cuda import launcher, runtime
from torchfilter._engine.registry import registry
from torchfilter._engine.trees import map_tree

STREAM = 77
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="session")
def library(tmp_path_factory):
    pytest.importorskip("cuda.bindings")
    if sys.platform != "linux" or not shutil.which("g++") or torch.cuda.is_available():
        pytest.skip("the stand-in driver needs Linux, g++, and no real one")
    return Driver(tmp_path_factory.mktemp("driver"))


@pytest.fixture(autouse=True)
def driver(library, monkeypatch, first_warning):
    compile_source = runtime.compile_source

    def noted(source, architecture):
        image, library.log = compile_source(source, architecture)
        library.sources[image] = source
        return image, library.log

    monkeypatch.setenv("TORCHFILTER_CACHE", "")
    monkeypatch.setattr(registry, "entries", {})
    monkeypatch.setattr(runtime, "compile_source", noted)
    # These two ask torch about its own CUDA, which it lacks here.
    monkeypatch.setattr(runtime, "is_nvidias", lambda device: device.type == stand_in.NAME)
    monkeypatch.setattr(runtime, "current_stream", lambda device: STREAM)
    library.reset()
    runtime._obstacle.cache_clear()
    yield library
    assert not library.contexts


def on_host(results):
    return map_tree(torch.Tensor.cpu, tuple(results))


def shown(result):
    return on_host([result.mean, result.covariance, result.log_likelihood, result.weights])


@torch.no_grad()
def test_a_channel_filter_with_a_learned_gain(device):
    layer, series = tf.ChannelFilter(2, 1, update=tf.LearnedGain(1, 1, hidden=2)), gappy()
    layer.update.head.weight.fill_(0.1)
    series[1, 0] = torch.nan
    expected, series = layer(series), series.to(device)
    close(layer.to(device)(series).cpu(), expected)
    with waits() as waited:
        layer(series)
    assert layer.last_backend.name == "fused" and not waited


@pytest.mark.parametrize("name", [name for name in FILTERS if name not in PAIRINGS])
def test_auto_takes_the_kernel_and_never_waits(name, device, driver):
    make, data = FILTERS[name], (gappy(), torch.randn(3, 6, 1))
    layer, remote = make().to(device), [x.to(device) for x in data]
    result, gradients = value_and_gradients(layer, *remote, lengths=[6, 2, 5])
    expected = value_and_gradients(make(backend="torch"), *data, lengths=[6, 2, 5])
    close((shown(result), on_host(gradients)), (shown(expected[0]), expected[1]), 1e-8)
    assert layer.last_backend.name == "fused" and driver.images[0].startswith(b"\x7fELF")
    with waits() as waited:
        value_and_gradients(layer, *remote, lengths=[6, 2, 5])
    assert not waited


@pytest.mark.parametrize("variance", [1e8, math.inf])
def test_a_vague_or_unknown_start(variance, device, float32):
    start, readings = tf.Gaussian(torch.zeros(2), torch.full([2], variance).diag()), track()
    layer, belief, remote = tracker("linear", device), start.to(device), readings.to(device)
    with torch.inference_mode():
        layer.smooth(remote, initial=belief)
        with waits() as waited:
            result = layer.smooth(remote, initial=belief)
    agrees(*result[:2], exact(start, readings, "smooth"), slice(None))
    assert layer.last_backend.name == "fused" and not waited, layer.last_backend.reason


@torch.no_grad()
def test_numbers_in_a_model_are_not_read_back(device):
    def made(place):
        order = torch.tensor([1, 0], device=place)

        def observation(x):
            return x[..., [0, 2]][..., order] * x.new_tensor([1.0, 2]) + torch.tensor([0.5, 0], device=x.device)

        return tf.ExtendedKalmanFilter(torch.sin, observation, [0.1] * 3, 1.0).to(place), order

    (layer, order), (local, local_order), remote = made(device), made("cpu"), (readings := gappy()).to(device)
    layer(remote)
    with waits() as waited:
        result = layer(remote)
    assert layer.last_backend.name == "fused" and not waited, layer.last_backend.reason
    close(shown(result), shown(local(readings)))
    order[0] = local_order[0] = 0
    close(shown(layer(remote)), shown(local(readings)))


@torch.no_grad()
def test_the_launch(device, driver):
    layer, observations = FILTERS["KF"](backend="fused").to(device), torch.randn(130, 7, 2)
    close(shown(layer(observations.to(device))), shown(FILTERS["KF"]()(observations)))
    layer(observations[:0].to(device))
    assert driver.launches[1:] == [{"grid": (3, 64), "stream": STREAM, "strides": [1, 130]}]
    driver.status = 701
    with pytest.raises(RuntimeError, match="cuLaunchKernel failed with CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"):
        layer(observations.to(device))


def test_a_backward_kernel_may_use_every_register(device, driver, float32):
    motion = tf.ConstantVelocity(2, 0.1)
    layer = tf.MCKF(motion.transition, motion.observation, motion.process_noise, 1.0).float().to(device)
    layer(gappy().to(device), check=False)
    assert int(re.search(r"Used (\d+) registers", driver.log)[1]) > 200


@torch.no_grad()
def test_a_gpu_newer_than_nvrtc_gets_ptx(device, driver):
    driver.capability = 99, 0
    close(*(shown(FILTERS["KF"]().to(place)(torch.ones(3, 2, device=place))) for place in (device, "cpu")))
    assert b".entry run" in driver.images[0]


def spoil(driver, monkeypatch, fault):
    right = launcher.cuda_source

    def wrong(program, double):
        is_spoiled = program.reverse == (fault == "backward")
        return right(program, double).replace(" - v", " + v") if is_spoiled else right(program, double)

    if fault in ("forward", "backward"):
        monkeypatch.setattr(launcher, "cuda_source", wrong)
    elif fault == "bindings":
        monkeypatch.setitem(sys.modules, "cuda.bindings.nvrtc", None)
    else:
        setattr(driver, fault, {"status": 701, "capability": (2, 0), "version": 9000}[fault])


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("forward", "disagrees with the torch loop"),
        ("backward", "disagrees with the torch loop"),
        ("status", "cuLaunchKernel failed"),
        ("capability", "too new for a GPU of sm_20"),
        ("version", "driver is too old"),
        ("bindings", "bindings are not installed"),
    ],
)
def test_a_fault_warns_once_and_takes_the_loop(fault, words, device, driver, monkeypatch):
    spoil(driver, monkeypatch, fault)
    layer, observations = FILTERS["KF"]().to(device), gappy()
    with pytest.warns(UserWarning, match=words) as warned:
        for _ in range(2):
            close(shown(layer(observations.to(device))), shown(FILTERS["KF"]()(observations)))
    assert len(warned) == 1 and layer.last_backend.name == "torch"
    layer.backend = "fused"
    with pytest.raises(RuntimeError, match=words):
        layer(observations.to(device))


def test_a_model_too_large_for_a_thread(device):
    layer = tf.KalmanFilter(torch.rand(40, 40) / 40, torch.rand(2, 40), 1.0, 1.0).to(device)
    layer(gappy().to(device))
    assert layer.last_backend.name == "torch" and "too large" in layer.last_backend.reason
