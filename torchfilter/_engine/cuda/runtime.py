"""NVRTC and the driver, through NVIDIA's bindings. Every call gives a status first, of which 0 is success."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import torch

from ..errors import MachineFault


def bindings(name: str) -> ModuleType:
    try:
        return import_module(f"cuda.bindings.{name}")
    except ImportError:
        raise MachineFault(f"NVIDIA's bindings are not installed: {_advice()}") from None


def _advice() -> str:
    """The bindings load the NVRTC of their own major version. Torch brings one that suits its GPUs and the driver."""
    major = (torch.version.cuda or "").partition(".")[0]
    return f'pip install "cuda-bindings=={major}.*"' if major else "install the extra `cuda`"


def is_nvidias(device: torch.device) -> bool:
    return device.type == "cuda" and not torch.version.hip


def require() -> None:
    if reason := _obstacle():
        raise MachineFault(reason)


@cache
def _obstacle() -> str | None:
    try:
        major, _ = checked(bindings("nvrtc").nvrtcVersion)
        newest = checked(bindings("driver").cuDriverGetVersion)
    except MachineFault as fault:
        return str(fault) if _advice() in str(fault) else f"{fault}; {_advice()}"
    return f"the driver is too old for NVRTC {major}: {_advice()}" if newest < 1000 * major else None


def checked(function: Callable[..., Any], *arguments: object) -> Any:
    try:
        status, *results = function(*arguments)
    except (RuntimeError, OSError) as error:
        raise MachineFault(f"{function.__name__} could not be called: {error}") from None
    if status != 0:
        raise MachineFault(f"{function.__name__} failed with {getattr(status, 'name', status)}")
    return results[0] if len(results) == 1 else results


def compile_source(source: str, architecture: str) -> tuple[bytes, str]:
    """Machine code for `sm_80`, say, or PTX for `compute_80`; and the log, which counts registers and spills."""
    nvrtc = bindings("nvrtc")
    program = checked(nvrtc.nvrtcCreateProgram, source.encode(), b"kernel.cu", 0, [], [])
    try:
        options = [f"--gpu-architecture={architecture}".encode(), b"--ptxas-options=-v", b"--diag-suppress=177"]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = bytearray(checked(nvrtc.nvrtcGetProgramLogSize, program))
        checked(nvrtc.nvrtcGetProgramLog, program, log)
        text = log.decode(errors="replace").strip("\0\n ")
        if status != 0:
            raise MachineFault(f"NVRTC could not compile the kernel for {architecture}: {text[:500]}")
        kind = "CUBIN" if architecture.startswith("sm") else "PTX"
        code = bytearray(checked(getattr(nvrtc, f"nvrtcGet{kind}Size"), program))
        checked(getattr(nvrtc, f"nvrtcGet{kind}"), program, code)
        return bytes(code), text
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def architecture_of(ordinal: int) -> str:
    """The GPU's own. One that is newer than NVRTC gets PTX, which the driver compiles."""
    driver, known = bindings("driver"), checked(bindings("nvrtc").nvrtcGetSupportedArchs)
    parts = (f"CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_{part}" for part in ("MAJOR", "MINOR"))
    device = checked(driver.cuDeviceGet, ordinal)
    major, minor = (checked(driver.cuDeviceGetAttribute, getattr(driver.CUdevice_attribute, x), device) for x in parts)
    if (own := 10 * major + minor) in known:
        return f"sm_{own}"
    if own < min(known):
        raise MachineFault(f"this NVRTC is too new for a GPU of sm_{own}: {_advice()}")
    return f"compute_{max(each for each in known if each < own)}"


def current_stream(device: torch.device) -> int:
    return int(torch.cuda.current_stream(device).cuda_stream)


@cache
def _primary_context(ordinal: int) -> object:
    """The context in which torch's tensors live. It is kept for the life of the process."""
    driver = bindings("driver")
    checked(driver.cuInit, 0)
    return checked(driver.cuDevicePrimaryCtxRetain, checked(driver.cuDeviceGet, ordinal))


@contextmanager
def on_device(ordinal: int) -> Iterator[ModuleType]:
    """The driver, with the device's context current. Autograd's threads may have none, and the caller's may differ."""
    driver = bindings("driver")
    checked(driver.cuCtxPushCurrent, _primary_context(ordinal))
    try:
        yield driver
    finally:
        checked(driver.cuCtxPopCurrent)
