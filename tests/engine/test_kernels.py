"""Kernels: their reuse, the cache on disk, and the paths that other machines take."""

import gc
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchfilter as tf
from tests.zoo import FILTERS, close, gappy, value_and_gradients
from torchfilter._engine import cache
from torchfilter._engine.building import building
from torchfilter._engine.cpu import machine, module_ir, native, unrolled_ir
from torchfilter._engine.registry import registry


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHFILTER_CACHE", str(tmp_path / "kernels"))
    monkeypatch.setattr(registry, "entries", {})
    return tmp_path / "kernels"


@torch.no_grad()
def test_one_kernel_serves_every_batch_size_and_length(folder):
    layer = tf.KalmanFilter([[1.0]], [[1.0]], 0.0, 1.0, backend="fused")
    for batch, steps, expected in ((1, 3, 0.75), (5, 9, 0.9), (40, 999, 0.999), (2, 1, 0.5)):
        close(layer(torch.ones(batch, steps, 1)).final.mean, expected)
    assert len(registry.entries) == 1 and len(list(folder.iterdir())) == 2


@torch.no_grad()
def test_a_shared_covariance_is_stored_once(cpu_backend):
    layer, observations = FILTERS["KF"](backend=cpu_backend), torch.randn(40, 30, 2)
    shared = layer(observations)
    assert shared.covariance.stride(0) == 0
    close(shared, layer(observations, initial=tf.Gaussian(torch.zeros(2), torch.eye(2).repeat(40, 1, 1))))


def test_the_thread_count_changes_nothing(monkeypatch):
    layer, observations = FILTERS["MCKF"](backend="fused"), gappy(101, 200)
    expected = layer(observations)
    torch.set_num_threads(3)
    close(layer(observations), expected, 0)
    monkeypatch.setattr(native, "openmp", lambda: None)
    close(layer(observations), expected, 0)


def test_the_callers_denormals_survive():
    FILTERS["KF"](backend="fused")(gappy())
    assert torch.tensor(1e-310) * 2 > 0


@pytest.mark.parametrize(("capability", "has_sleef"), [("AVX2", True), ("DEFAULT", False)])
def test_narrower_vectors_and_a_torch_without_sleef(capability, has_sleef, folder, monkeypatch, float32):
    if capability == "AVX2" and not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        pytest.skip("this CPU has no AVX2")
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: capability)
    if not has_sleef:
        monkeypatch.setattr(machine, "torch_function", lambda symbol: None)
    observations = gappy(11, 20)
    close(*(value_and_gradients(FILTERS["EKF"](backend=name), observations) for name in ("fused", "torch")), 1e-3)


@pytest.mark.parametrize("name", ["KF", "MCKF"])
def test_a_kernel_may_be_cut_anywhere(name, folder, monkeypatch):
    monkeypatch.setattr(unrolled_ir, "_LONGEST_FUNCTION", 12)
    monkeypatch.setattr(unrolled_ir, "_MOST_COPIES", 2)
    observations = gappy(5, 12)
    close(*(value_and_gradients(FILTERS[name](backend=each), observations) for each in ("fused", "torch")))


@pytest.mark.parametrize("switch", [gc.disable, gc.enable])
def test_a_failed_build_leaves_the_garbage_collector_as_it_was(switch):
    switch()
    try:
        with pytest.raises(KeyboardInterrupt), building():
            raise KeyboardInterrupt
        assert gc.isenabled() == (switch is gc.enable)
    finally:
        gc.enable()


@pytest.mark.exhaustive
def test_a_second_process_neither_traces_nor_compiles(folder):
    run = "import torch, torchfilter as tf; print(tf.MCKF([[1]], [[1]], 1, 1, backend='fused')(torch.ones(3, 1)).mean)"
    cripple = "from torchfilter._engine import fused, cpu; cpu.native.object_code = fused.trace = None; "
    with ThreadPoolExecutor(2) as pool:
        first = list(pool.map(subprocess.check_output, [[sys.executable, "-c", run]] * 2))
    assert first[0] == first[1] == subprocess.check_output([sys.executable, "-c", cripple + run])
    assert os.name == "nt" or folder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:-1], lambda old: old[:-1] + b"?"])
def test_a_damaged_entry_is_built_again(folder, damage):
    assert cache.cached("key", lambda: b"first") == cache.cached("key", lambda: b"second") == b"first"
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert cache.cached("key", lambda: b"third") == cache.cached("key", lambda: b"fourth") == b"third"


def test_the_key_covers_the_versions(folder, monkeypatch):
    cache.cached("key", lambda: b"old")
    monkeypatch.setattr(cache, "_versions", lambda: b"another release")
    assert cache.cached("key", lambda: b"new") == b"new"


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_a_folder_that_others_can_write_to_is_not_used(folder):
    cache.cached("key", lambda: b"planted")
    folder.chmod(0o777)
    assert cache.cached("key", lambda: b"own") == b"own"


def test_an_unwritable_cache_is_harmless(folder, monkeypatch):
    def refuse(**_):
        raise PermissionError

    monkeypatch.setattr(cache.tempfile, "NamedTemporaryFile", refuse)
    assert cache.cached("key", lambda: b"built") == b"built"
    monkeypatch.setenv("TORCHFILTER_CACHE", os.path.join(os.devnull, "below"))
    assert cache.cached("key", lambda: b"built") == b"built"


def test_the_cache_is_bounded(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_CACHE_BYTES", 1000)
    for key in range(20):
        cache.cached(str(key), lambda: bytes(200))
    assert 0 < sum(path.stat().st_size for path in folder.iterdir()) <= 1000


def test_a_kernel_of_many_modules_links_however_far_apart_they_land(monkeypatch, float32):
    """Modules are loaded one by one, so only calls may pass between them."""
    monkeypatch.setenv("TORCHFILTER_CACHE", "")
    monkeypatch.setattr(module_ir, "_MODULE_LINES", 50)
    kernels, texts = [], module_ir.IrModule.texts
    monkeypatch.setattr(module_ir.IrModule, "texts", lambda self: kernels.append(texts(self)) or kernels[-1])
    network = torch.nn.Sequential(
        torch.nn.Linear(3, 47), torch.nn.Tanh(), torch.nn.Linear(47, 47), torch.nn.Linear(47, 3)
    )
    layer = tf.ExtendedKalmanFilter(network, lambda x: x[..., :2], [0.1] * 3, 1.0, backend="fused")
    layer(torch.randn(64, 3, 2)).mean.sum().backward()
    modules = [text for kernel in kernels for text in kernel]
    assert len(modules) > len(kernels) and any("@table" in text for text in modules)
    for text in modules:
        assert set(re.findall(r"@table\d+", text)) == set(re.findall(r"(@table\d+) = private", text))
