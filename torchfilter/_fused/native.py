"""Compiling a program with LLVM, loading it, and running it on several threads."""

import ctypes
import itertools
import json
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from .cache import cached
from .graph import LIBRARY_FUNCTIONS
from .loop_ir import kernel_ir
from .machine import Vector, torch_function, vector_math_symbol
from .program import Program

_library_numbers = itertools.count()


@cache
def _llvm() -> Any:
    # Imported late: the torch back end has no use for it.
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@cache
def _cpu() -> tuple[str, str]:
    return _llvm().get_host_cpu_name(), _llvm().get_host_cpu_features().flatten()


def _target_machine() -> Any:
    name, features = _cpu()
    target = _llvm().Target.from_default_triple()
    return target.create_target_machine(cpu=name, features=features, opt=2, reloc="pic", codemodel="small")


@cache
def _linker() -> Any:
    return _llvm().create_lljit_compiler(_target_machine())


@cache
def _openmp() -> Any:
    """OpenMP's fork and join. Torch's idle threads spin, so threads of our own would compete with them for cores."""
    parallel = torch_function("GOMP_parallel")
    if parallel is not None:
        parallel.argtypes, parallel.restype = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return parallel


def _object_code(program: Program, vector: Vector) -> bytes:
    # The graph is already simplified, so LLVM's optimiser would only cost time.
    machine, module = _target_machine(), _llvm().parse_assembly(kernel_ir(program, vector))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return bytes(machine.emit_object(module))


class NativeCode:
    def __init__(self, program: Program, vector: Vector) -> None:
        symbols = [symbol for name in LIBRARY_FUNCTIONS if (symbol := vector_math_symbol(name, vector))]
        code = cached(json.dumps([program, vector, symbols, _cpu()]), lambda: _object_code(program, vector))
        builder = _llvm().JITLibraryBuilder().add_object_img(code).add_current_process().export_symbol("run")
        for symbol in symbols:
            builder.import_symbol(symbol, ctypes.cast(torch_function(symbol), ctypes.c_void_p).value)
        # The code is unloaded when this object goes.
        self._library = builder.link(_linker(), f"kernel{next(_library_numbers)}")
        self._address = self._library["run"]
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._address)

    def run(self, arguments: int, threads: int) -> None:
        if threads <= 1:
            self._function(arguments)
        elif (parallel := _openmp()) is not None:
            parallel(self._address, arguments, threads, 0)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(self._function, [arguments] * threads))
