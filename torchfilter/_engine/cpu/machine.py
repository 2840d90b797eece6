"""What this process can run: its vector width, and the maths and threading libraries that torch has loaded."""

import ctypes
import mmap
import os
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

# The 3.5-ulp forms are much faster, and are those that torch itself uses for sine and cosine.
_ACCURACY = {"sin": "_u35", "cos": "_u35", "atan2": "_u35", "log": "_u35", "fmod": ""}
LEAST_HUGE_PAGE_BYTES = 4 * 2**20


class Vector(NamedTuple):
    """The SIMD type of a kernel: one lane for each sequence."""

    lanes: int
    double: bool

    @property
    def scalar(self) -> str:
        return "double" if self.double else "float"

    @property
    def type(self) -> str:
        return f"<{self.lanes} x {self.scalar}>"

    @property
    def mask(self) -> str:
        return f"<{self.lanes} x i1>"

    @property
    def scalar_bits(self) -> int:
        return 64 if self.double else 32

    def constant(self, value: float) -> str:
        """LLVM spells even a float with a double's bits."""
        with np.errstate(over="ignore"):
            bits = struct.pack(">d", value if self.double else np.float32(value))
        return f"splat ({self.scalar} 0x{bits.hex()})"


def vector_for(dtype: torch.dtype) -> Vector:
    bits = {"AVX512": 512, "AVX2": 256}.get(torch.backends.cpu.get_cpu_capability(), 128)
    return Vector(bits // (8 * dtype.itemsize), dtype == torch.float64)


@cache
def _torch_libraries() -> list[ctypes.CDLL]:
    """Windows does not search the libraries that one links, so there OpenMP's is named too."""
    folder, libraries = Path(torch.__file__).parent / "lib", []
    for name in ("libtorch_cpu.so", "libtorch_cpu.dylib", "torch_cpu.dll", "libiomp5md.dll"):
        with suppress(OSError):
            libraries.append(ctypes.CDLL(str(folder / name)))
    return libraries


@cache
def torch_function(symbol: str) -> "ctypes._NamedFuncPointer | None":
    """A C function from torch's library or from one that it links, or `None`."""
    return next((getattr(library, symbol) for library in _torch_libraries() if hasattr(library, symbol)), None)


@cache
def openmp() -> Callable[[int, int, int], None] | None:
    """Runs a function of one address on so many of torch's threads, whose idle spinning would slow any others."""
    address = ctypes.c_void_p
    if (parallel := torch_function("GOMP_parallel")) is not None:
        parallel.argtypes, parallel.restype = (address, address, ctypes.c_uint, ctypes.c_uint), None
        return lambda function, argument, threads: parallel(function, argument, threads, 0)
    choose, fork = torch_function("_vcomp_set_num_threads"), torch_function("_vcomp_fork")
    if choose is None or fork is None:
        return None

    def in_microsofts_way(function: int, argument: int, threads: int) -> None:
        choose(threads)
        fork(True, 1, address(function), address(argument))

    return in_microsofts_way


@cache
def c_function(symbol: str) -> "ctypes._NamedFuncPointer | None":
    """A function of the system's C libraries, or `None`."""
    for library in ("ucrtbase", "ntdll") if os.name == "nt" else (None,):
        if (function := getattr(ctypes.CDLL(library), symbol, None)) is not None:
            return function
    return torch_function(symbol)


def vector_math_symbol(function: str, vector: Vector) -> str | None:
    """The name of SLEEF's vector form of a function, where torch's build exports it."""
    symbol = f"Sleef_{function}{'d' if vector.double else 'f'}{vector.lanes}{_ACCURACY.get(function, '_u10')}"
    return symbol if torch_function(symbol) is not None else None


def prefer_huge_pages(tensor: torch.Tensor) -> torch.Tensor:
    """Faulting in a large, fresh output by small pages can take longer than computing it."""
    large = tensor.nbytes >= LEAST_HUGE_PAGE_BYTES and tensor.is_cpu
    if large and hasattr(mmap, "MADV_HUGEPAGE") and (madvise := torch_function("madvise")) is not None:
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        start, length = tensor.data_ptr() + skipped, tensor.nbytes - skipped
        madvise(ctypes.c_void_p(start), ctypes.c_size_t(length - length % mmap.PAGESIZE), mmap.MADV_HUGEPAGE)
    return tensor
