"""Native code must never abort, hang or read out of bounds. Each case that could runs in a process of its own."""

import os
import platform
import re
import subprocess
import sys
import textwrap

import llvmlite.binding as llvm
import pytest
import torch
from torch import nn

import torchfilter as tf
from tests.zoo import FILTERS, close, gappy, value_and_gradients
from torchfilter._engine import torch_internals
from torchfilter._engine.cpu import launcher, machine, native
from torchfilter._engine.cpu.machine import Vector
from torchfilter._engine.cpu.scratch import KernelForm
from torchfilter._engine.registry import registry

PRELUDE = """
import mmap, os, signal, threading, time, numpy as np, torch, torchfilter as tf
level = tf.KalmanFilter([[1.0]], [[1.0]], 0.1, 1.0, backend="fused")
"""
CASES = {
    "free pages gigabytes apart": """
        level(torch.randn(4, 10, 1))
        held = [mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE) for _ in range(40_000)]
        large = [mmap.mmap(-1, 3 * 2**30, mmap.MAP_PRIVATE) for _ in range(3)]
        for page in held[::2][-200:]:
            page.close()
        held += [mmap.mmap(-1, 2 * mmap.PAGESIZE, mmap.MAP_PRIVATE) for _ in range(10_000)]
        large += [mmap.mmap(-1, 3 * 2**30, mmap.MAP_PRIVATE) for _ in range(3)]
        tf.MCKF(torch.eye(3) + 0.01, torch.eye(1, 3), 0.1, 1.0)(torch.randn(4, 10, 1)).mean.sum().backward()
    """,
    "more than 2**31 entries": """
        from tests.engine.test_operations import Input, Layout, Pointwise, Values, scan
        class Total(Pointwise):
            totals = ("value",)
        x = torch.from_numpy(np.zeros((17, 2**21, 64), np.float32))
        x[-1, -1, -1] = 3
        total = scan(Total(lambda x: x[:, -1:], x.dtype, False), Values(Input(x, (64,), 17, True)), Layout(17, 2**21), "fused")
        assert total.results.value.flatten().tolist() == [0] * 16 + [3]
    """,
    "a fork after threads have run": """
        torch.set_num_threads(2)
        level.requires_grad_(False)
        belief, y, long = tf.Gaussian(torch.zeros(40_000, 1), torch.ones(40_000, 1, 1)), torch.ones(40_000, 1), torch.ones(64, 400, 1)
        expected = [level.step(belief, y).mean[0] for _ in range(3)][-1], level(long).mean[-1, -1]
        (streamed,) = torch.utils.data.DataLoader([0], num_workers=1, collate_fn=lambda _: level.step(belief, y).mean[0], timeout=30)
        if os.fork() == 0:
            signal.alarm(30)
            os._exit(int(level(long).mean[-1, -1] != expected[1]))
        assert os.wait()[1] == 0 and streamed == expected[0]
    """,
    "a fork during another thread's compilation": """
        slow = tf.MCKF(torch.rand(5, 5), torch.rand(3, 5), 0.1, 1.0)
        thread = threading.Thread(target=slow, args=[torch.ones(3, 3)])
        thread.start()
        for _ in range(4):
            time.sleep(0.1)
            if os.fork() == 0:
                signal.alarm(60)
                os._exit(level(torch.ones(3, 1)).mean.isnan().any().item())
            assert os.wait()[1] == 0
    """,
    "Ctrl-C in a compilation": """
        from torchfilter._engine.cpu import native
        signal.signal(signal.SIGINT, signal.default_int_handler)
        slow, report = tf.MCKF(torch.rand(5, 5), torch.rand(3, 5), 0.1, 1.0, backend="fused"), native.report_progress
        native.report_progress = lambda _: threading.Timer(0.01, os.kill, [os.getpid(), signal.SIGINT]).start()
        try:
            slow(torch.ones(3, 3))
            raise SystemExit("not interrupted")
        except KeyboardInterrupt:
            native.report_progress = report
        assert slow(torch.ones(3, 3)).mean.isfinite().all()
    """,
    "a large model on a small stack": """
        threading.stack_size(512 * 1024)
        large, means = tf.KalmanFilter(torch.eye(150) * 0.9, torch.rand(40, 150), 0.1, torch.eye(40), backend="fused"), []
        thread = threading.Thread(target=lambda: means.append(large(torch.ones(3, 40)).mean))
        thread.start(), thread.join()
        assert means[0].isfinite().all()
    """,
    "tensors whose memory is not what it seems": """
        y = torch.randn(2, 500, 1)
        assert torch.equal(level(torch._neg_view(y)).mean, level(-y).mean)
        level(y.requires_grad_()).mean.sgn().sum().backward()
        assert not y.grad.any()
        for damage in (lambda: y.untyped_storage().resize_(0), lambda: setattr(y, "data", torch.ones(1))):
            y = torch.randn(2, 500, 1)
            loss = level(y).mean.sum()
            damage()
            try:
                loss.backward()
                raise SystemExit("not refused")
            except RuntimeError:
                pass
    """,
    "threads leave no dispatch mode on": """
        from concurrent.futures import ThreadPoolExecutor
        from torch.utils._python_dispatch import is_in_torch_dispatch_mode
        layer = tf.UnscentedKalmanFilter(torch.sin, torch.cos, [0.1], 1.0)
        list(ThreadPoolExecutor(4).map(layer, torch.ones(200, 3, 1)))
        assert not is_in_torch_dispatch_mode()
    """,
}
CASES["free pages gigabytes apart, and Windows' linker"] = f"""
        from torchfilter._engine.cpu import native
        native._has_jitlink = lambda cpu: False
{CASES["free pages gigabytes apart"]}"""
FORKLESS = (
    "a large model on a small stack",
    "tensors whose memory is not what it seems",
    "threads leave no dispatch mode on",
)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CASES)
def test_the_process_survives(name):
    if name not in FORKLESS and (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.skip("the case forks, or maps memory that it never touches")
    script = PRELUDE + textwrap.dedent(CASES[name])
    environment = {**os.environ, "TORCHFILTER_CACHE": "", "OMP_NUM_THREADS": "2"}
    result = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=200
    )
    assert result.returncode == 0, result.stderr


@pytest.fixture
def nothing_built(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHFILTER_CACHE", str(tmp_path / "kernels"))
    monkeypatch.setattr(registry, "entries", {})


@torch.no_grad()
def test_code_cached_for_another_cpu_is_not_loaded(nothing_built, monkeypatch):
    built, real = [], native.object_code
    monkeypatch.setattr(native, "object_code", lambda *arguments: built.append(arguments[2]) or real(*arguments))
    own = native.host()
    other = own._replace(name="" if own.name == "generic" else "generic")
    for cpu in (own, other, own):
        monkeypatch.setattr(native, "host", lambda cpu=cpu: cpu)
        registry.entries.clear()
        FILTERS["KF"](backend="fused")(gappy())
    assert built == [own, other]


def test_a_kernel_that_cannot_be_linked(nothing_built, monkeypatch, first_warning):
    monkeypatch.setattr(native, "supplied_symbols", lambda *_: [])
    monkeypatch.setattr(machine, "vector_math_symbol", lambda *_: None)
    monkeypatch.setattr("torchfilter._engine.cpu.functions_ir.vector_math_symbol", lambda *_: "absent_function")
    layer, observations = FILTERS["EKF"](), gappy()
    with pytest.warns(UserWarning, match="far slower.*could not be built or loaded") as warned:
        close(layer(observations), FILTERS["EKF"](backend="torch")(observations), 0)
        FILTERS["UKF"]()(observations)
    assert len(warned) == 1
    assert layer.last_backend.name == "torch" and "could not be built or loaded" in layer.last_backend.reason
    with pytest.raises(RuntimeError, match="could not be built or loaded"):
        FILTERS["EKF"](backend="fused")(observations)


def test_a_backward_kernel_that_cannot_be_built(nothing_built, monkeypatch, first_warning):
    def forward_only(program, form):
        if program.reverse:
            raise OSError("no executable memory")
        return native.NativeCode(program, form)

    monkeypatch.setattr(launcher, "NativeCode", forward_only)
    layer, observations = FILTERS["MCUKF"](), gappy()
    with pytest.warns(UserWarning, match="no executable memory"):
        close(*(value_and_gradients(each, observations) for each in (layer, FILTERS["MCUKF"](backend="torch"))))
    assert layer.last_backend.name == "fused"


def test_a_torch_that_lacks_a_private_function(monkeypatch, first_warning):
    monkeypatch.setattr(torch_internals, "MISSING", torch_internals.MISSING)
    assert torch_internals._find("torch", "_C._gone", "stand-in") == "stand-in"
    try:
        layer = FILTERS["KF"]()
        with pytest.warns(UserWarning, match="has no torch._C._gone"):
            layer(gappy())
    finally:
        torch_internals.MISSING.clear()
    assert layer.last_backend.name == "torch" and "torch._C._gone" in layer.last_backend.reason


@pytest.mark.filterwarnings("error")
def test_a_model_that_cannot_be_fused_is_no_cause_for_a_warning(first_warning):
    layer = tf.UnscentedKalmanFilter(lambda x: x.sort().values, torch.sin, [0.1, 0.1], 1.0)
    layer(gappy())
    assert layer.last_backend.name == "torch"


@pytest.mark.parametrize(
    ("cpu", "bits"),
    [
        (native.Cpu("x86_64-pc-windows-msvc", "haswell", ""), 256),
        (native.Cpu("x86_64-apple-darwin", "x86-64", ""), 128),
        (native.Cpu("arm64-apple-darwin", "apple-m1", ""), 128),
        (native.Cpu("aarch64-unknown-linux-gnu", "generic", ""), 128),
        (native.Cpu("x86_64-unknown-linux-gnu", "skylake-avx512", ""), 512),
    ],
    ids=lambda each: getattr(each, "triple", each),
)
def test_other_platforms_need_only_symbols_that_we_supply(cpu, bits, monkeypatch, tmp_path, float32):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    monkeypatch.setattr(registry, "entries", {})
    wide = nn.Sequential(nn.Linear(2, 48), nn.GELU(), nn.Linear(48, 48), nn.Tanh(), nn.Linear(48, 2))
    for layer in (FILTERS["MCUKF"](state_angles=[0]), tf.ExtendedKalmanFilter(wide, torch.cos, [0.1, 0.1], 1.0)):
        layer.requires_grad_(False)(gappy())
    monkeypatch.setattr(machine, "torch_function", lambda symbol: None)
    vector = Vector(bits // 32, False)
    for program in [entry.kernel.program for entry in registry.entries.values()]:
        defined, undefined = set(), set()
        for code in native.object_code(program, KernelForm(vector, program.has_blocks), cpu)[0]:
            for name, is_defined in symbols(code):
                (defined if is_defined else undefined).add(name)
        assert "run" in defined and undefined - defined <= set(native.supplied_symbols(vector, cpu.triple))
        assert any(re.match("cos|sin", name) for name in undefined)


def symbols(code):
    """Each name in a 64-bit ELF or Mach-O object file, and whether the file defines it."""

    def number(at, size):
        return int.from_bytes(code[at : at + size], "little")

    def text(at):
        return code[at : code.index(0, at)].decode()

    if code.startswith(b"\x7fELF"):
        sections = [number(40, 8) + 64 * index for index in range(number(60, 2))]
        table = next(section for section in sections if number(section + 4, 4) == 2)
        first, names = number(table + 24, 8), number(sections[number(table + 40, 4)] + 24, 8)
        entries = range(first + 24, first + number(table + 32, 8), 24)
        return [(text(names + number(entry, 4)), number(entry + 6, 2) != 0) for entry in entries]
    command = 32
    while number(command, 4) != 2:
        command += number(command + 4, 4)
    entries = [number(command + 8, 4) + 16 * index for index in range(number(command + 12, 4))]
    return [(text(number(command + 16, 4) + number(entry, 4))[1:], code[entry + 4] & 14 != 0) for entry in entries]
