import os
import tempfile
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchfilter._engine import errors
from torchfilter._engine.compiler import trace
from torchfilter._engine.cpu import launcher
from torchfilter._engine.registry import registry

settings.register_profile(
    "quick", max_examples=10, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--stand-in", action="store_true", help="run tests/devices, which need a process of their own")


def pytest_ignore_collect(collection_path, config):
    if collection_path.name.startswith("test_"):
        return (collection_path.parent.name == "devices") != config.getoption("--stand-in") or None
    return None


def pytest_configure(config):
    # The workers of one run share a new cache, as do the runs of `.ci/run`. The user's own is left alone.
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="torchfilter-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["TORCHFILTER_CACHE"] = os.environ.get("TORCHFILTER_TEST_CACHE", folder.name)
    os.environ["OMP_NUM_THREADS"] = "1"
    os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True)
def seeded_float64():
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)


@pytest.fixture
def float32():
    """Torch's own default."""
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=["torch", "fused", pytest.param("cuda", marks=pytest.mark.cuda)])
def backend(request):
    if request.param != "cuda":
        yield request.param
        return
    if not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    with torch.device("cuda"):
        yield "auto"


@pytest.fixture(params=["torch", "fused"])
def cpu_backend(request):
    """For errors that need a look at the values, which other devices are spared."""
    return request.param


@pytest.fixture
def data():
    folder = Path(os.environ.get("TORCHFILTER_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip("the real recordings are absent; set TORCHFILTER_DATA to their folder")
    return folder


@pytest.fixture
def first_warning(monkeypatch):
    """The process has not yet been told of a fall to the loop."""
    monkeypatch.setattr(errors, "_warned", set())


@pytest.fixture(params=["unrolled", "blocks in lanes", "blocks by rows"])
def strategy(request, monkeypatch):
    """Each way to write a kernel, whatever the model's size."""
    if request.param != "unrolled":
        monkeypatch.setenv("TORCHFILTER_CACHE", "")
        monkeypatch.setattr(registry, "entries", {})
        monkeypatch.setattr(trace, "LARGEST_UNROLLED_PRODUCT", 0)
        monkeypatch.setattr(launcher.CpuLauncher, "_by_rows", lambda *_: request.param == "blocks by rows")
