"""NVRTC and the driver, through NVIDIA's bindings. Every call gives a status first, of which 0 is success."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import torch

from ..errors import Unfusable


def bindings(name: str) -> ModuleType:
    try:
        return import_module(f"cuda.bindings.{name}")
    except ImportError:
        raise Unfusable("a CUDA kernel needs the extra `cuda`: cuda-bindings and nvidia-cuda-nvrtc") from None


def checked(function: Callable[..., Any], *arguments: object) -> Any:
    try:
        status, *results = function(*arguments)
    except (RuntimeError, OSError) as error:
        raise Unfusable(f"{function.__name__} could not be called: {error}") from None
    if status != 0:
        raise Unfusable(f"{function.__name__} failed with {getattr(status, 'name', status)}")
    return results[0] if len(results) == 1 else results


def compile_source(source: str, architecture: str) -> tuple[bytes, str]:
    """The machine code for an architecture such as `sm_80`, and the log, which counts registers and spills."""
    nvrtc = bindings("nvrtc")
    program = checked(nvrtc.nvrtcCreateProgram, source.encode(), b"kernel.cu", 0, [], [])
    try:
        options = [f"--gpu-architecture={architecture}".encode(), b"--ptxas-options=-v", b"--diag-suppress=177"]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = bytearray(checked(nvrtc.nvrtcGetProgramLogSize, program))
        checked(nvrtc.nvrtcGetProgramLog, program, log)
        text = log.decode(errors="replace").strip("\0\n ")
        if status != 0:
            raise Unfusable(f"NVRTC could not compile the kernel for {architecture}: {text[:500]}")
        code = bytearray(checked(nvrtc.nvrtcGetCUBINSize, program))
        checked(nvrtc.nvrtcGetCUBIN, program, code)
        return bytes(code), text
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def architecture_of(device: torch.device) -> str:
    return "sm_{}{}".format(*torch.cuda.get_device_capability(device))


def current_stream(device: torch.device) -> int:
    return int(torch.cuda.current_stream(device).cuda_stream)


def ordinal_of(device: torch.device) -> int:
    return device.index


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
