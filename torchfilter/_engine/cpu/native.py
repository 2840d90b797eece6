"""Compiling a program with LLVM, loading it, and running it on several threads."""

import ctypes
import itertools
import json
import os
from array import array
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import torch

from ..building import report_progress
from ..cache import cached
from ..compiler.graph import LIBRARY_FUNCTIONS
from ..compiler.program import Program, merge_carry
from ..launch import Launch
from .loop_ir import MOST_STACK_BYTES, LaunchHeader, kernel_ir
from .machine import Vector, c_function, openmp, torch_function, vector_math_symbol
from .scratch import KernelForm

if TYPE_CHECKING:
    from llvmlite.binding import LLJIT, TargetMachine

# Below this many vector operations, waking a second thread costs more than it saves.
_LEAST_PARALLEL_WORK = 200_000
_NOT_FINITE = LaunchHeader._fields.index("not_finite")
_library_numbers = itertools.count()
_first_process = os.getpid()


class Cpu(NamedTuple):
    triple: str
    name: str
    features: str


@cache
def _llvm() -> ModuleType:
    # Imported late: the torch back end has no use for it.
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@cache
def host() -> Cpu:
    llvm = _llvm()
    return Cpu(llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())


def _has_jitlink(cpu: Cpu) -> bool:
    """That linker keeps an object's sections together. The older one puts each wherever there is room."""
    return "windows" not in cpu.triple


def _target_machine(cpu: Cpu) -> "TargetMachine":
    # Windows' own object format needs a runtime that the in-memory linker does not have.
    triple = cpu.triple + "-elf" * ("windows" in cpu.triple)
    target = _llvm().Target.from_triple(triple)
    # Only whole addresses reach a section that has landed over 2 GB away.
    reloc, codemodel = ("pic", "small") if _has_jitlink(cpu) else ("static", "large")
    return target.create_target_machine(cpu=cpu.name, features=cpu.features, opt=2, reloc=reloc, codemodel=codemodel)


@cache
def _linker() -> "LLJIT":
    cpu = host()
    return _llvm().create_lljit_compiler(_target_machine(cpu), use_jit_link=_has_jitlink(cpu), suppress_errors=True)


def supplied_symbols(vector: Vector, triple: str) -> list[str]:
    """All that a kernel may call. It is linked against nothing else."""
    scalar = [name + "f" * (not vector.double) for name in (*LIBRARY_FUNCTIONS, "floor", "rint")]
    packed = [symbol for name in LIBRARY_FUNCTIONS if (symbol := vector_math_symbol(name, vector))]
    system = ["__chkstk"] if "windows" in triple else ["bzero"] if "apple" in triple else []
    return [*scalar, *packed, "memcpy", "memset", *system]


def object_code(program: Program, form: KernelForm, cpu: Cpu) -> tuple[list[bytes], int]:
    """The object files, and the bytes of scratch memory that each thread needs."""
    if any(row.operation == "tangent" for row in program.instructions):
        program = merge_carry(program, values_only=True)
    texts, scratch_bytes = kernel_ir(program, form, cpu.triple)
    machine, objects = _target_machine(cpu), []
    for text in texts:
        report_progress(len(program.instructions))
        # The graph is already simplified, so LLVM's optimiser would only cost time.
        module = _llvm().parse_assembly(text)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        objects.append(bytes(machine.emit_object(module)))
    return objects, scratch_bytes


class NativeCode:
    def __init__(self, program: Program, form: KernelForm) -> None:
        symbols = supplied_symbols(form.vector, host().triple)

        def build() -> bytes:
            objects, scratch_bytes = object_code(program, form, host())
            return json.dumps([[*map(len, objects)], scratch_bytes]).encode() + b"\n" + b"".join(objects)

        key = json.dumps([program, form, symbols, host(), _llvm().llvm_version_info])
        contents, _, code = cached(key, build).partition(b"\n")
        lengths, self._scratch_bytes = json.loads(contents)
        builder = _llvm().JITLibraryBuilder().export_symbol("run").export_symbol("run_alone")
        for end, length in zip(itertools.accumulate(lengths), lengths):
            builder.add_object_img(code[end - length : end])
        for symbol in symbols:
            if (function := torch_function(symbol) if symbol.startswith("Sleef") else c_function(symbol)) is not None:
                builder.import_symbol(symbol, ctypes.cast(function, ctypes.c_void_p).value)
        # The code is unloaded when this object goes.
        self._library = builder.link(_linker(), f"kernel{next(_library_numbers)}")
        self._address = self._library["run"]
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._address)
        self._lanes, self._sums = form.lanes, any(form.summed)
        self._work = sum(row.work for row in program.instructions) // form.vector.lanes * form.lanes

    def shards(self, call: Launch) -> int:
        return min(self._groups(call), torch.get_num_threads()) if self._sums else self._groups(call)

    def _groups(self, call: Launch) -> int:
        return -(-call.batch // self._lanes)

    def _is_parallel(self, call: Launch) -> bool:
        return call.batch > self._lanes and self._groups(call) * call.steps * self._work > _LEAST_PARALLEL_WORK

    def prepared(self, call: Launch, ports: list[int]) -> Callable[[], bool]:
        """`run`, with all done beforehand that can be."""
        if self._is_parallel(call) or self._scratch_bytes > MOST_STACK_BYTES:
            return partial(self.run, call, ports)
        numbers = array("q", [0, 0, call.batch, call.steps, self._groups(call), 0, *ports])
        arguments = ctypes.c_int64.from_buffer(numbers)
        # It keeps Python's lock, which would take longer to pass on than the kernel takes to run.
        return partial(ctypes.PYFUNCTYPE(ctypes.c_int)(self._library["run_alone"]), ctypes.byref(arguments))

    def run(self, call: Launch, ports: list[int], shards: int | None = None) -> bool:
        """`ports` holds the strides, then the addresses. Returns whether the outputs that are not timed are finite."""
        shards = self._groups(call) if shards is None else shards
        threads, free_memory = min(shards, torch.get_num_threads()) if self._is_parallel(call) else 1, 0
        if self._scratch_bytes > MOST_STACK_BYTES:
            memory = torch.empty(threads * self._scratch_bytes, dtype=torch.uint8, device="cpu")
            free_memory = memory.data_ptr()
        arguments = array("q", [0, 0, call.batch, call.steps, shards, free_memory, *ports])
        address = arguments.buffer_info()[0]
        if threads <= 1:
            self._function(address)
        # A forked child inherits OpenMP's record of its threads, but not the threads, and would wait for them for ever.
        elif os.getpid() == _first_process and (parallel := openmp()) is not None:
            parallel(self._address, address, threads)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(self._function, [address] * threads))
        return not arguments[_NOT_FINITE]
