"""A torch device that is not the CPU. It holds real values, counts the host's waits, and can lack what Apple's lacks.

Its memory is the host's, which DLPack lets a tensor of either device describe. So each operation is the CPU's.
"""

import ctypes
import traceback
from contextlib import contextmanager
from functools import cache, partial
from types import SimpleNamespace

import torch
from torch.utils import backend_registration, dlpack

NAME = "standin"
is_possible = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
state = SimpleNamespace(like_mps=False, waits=None)

aten = torch.ops.aten
_DLPACK_CPU, _DLPACK_OTHER = 1, 12
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
# On a GPU these wait, for the size of their result or to raise an error.
_WAITING = {"nonzero", "masked_select", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "_unique2", "bincount"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_HOST, _libraries = torch.device("cpu"), []


@contextmanager
def waits():
    """A list of the places at which the host has waited."""
    state.waits = []
    try:
        yield state.waits
    finally:
        state.waits = None


def _wait(reason):
    if state.waits is not None:
        frames = [each for each in traceback.extract_stack() if "torchfilter" in each.filename.split("tests")[-1]]
        state.waits.append(f"{reason} at {frames[-1].filename}:{frames[-1].lineno}" if frames else reason)


def _seen_from(kind, tensor):
    """The same memory, as a tensor of another device."""
    if not tensor.numel():
        like = _seen_from(_DLPACK_OTHER, torch.empty(1, dtype=tensor.dtype, device="cpu"))
        spare = like if kind == _DLPACK_OTHER else torch.empty(1, dtype=tensor.dtype, device="cpu")
        return _metadata(aten.set_.source_Storage_storage_offset)(
            spare, spare.untyped_storage(), 0, tensor.shape, tensor.stride()
        )
    capsule = dlpack.to_dlpack(tensor)
    # The type of the device and its index follow the address of the data.
    (ctypes.c_int32 * 2).from_address(_capsule_pointer(capsule, b"dltensor") + 8)[:] = kind, 0
    return torch._C._from_dlpack(capsule)


def _on_host(tensor):
    return tensor if tensor.is_cpu else _seen_from(_DLPACK_CPU, tensor)


def _on_device(tensor):
    if state.like_mps and tensor.dtype == torch.float64:
        raise TypeError("this device has no float64")
    return _seen_from(_DLPACK_OTHER, tensor)


def _metadata(operation):
    """The CPU's code for a view never looks at the memory."""
    keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
    return lambda *arguments, **keywords: operation.redispatch(keys, *arguments, **keywords)


def _copy(target, source, non_blocking=False):
    if target.is_cpu != source.is_cpu and (target.is_cpu or not non_blocking):
        _wait("a copy to the host" if target.is_cpu else "a copy from the host")
    _on_host(target).copy_(_on_host(source))
    return target


def _take_over(target, result):
    return _metadata(aten.set_.source_Storage_storage_offset)(
        target, result.untyped_storage(), 0, result.shape, result.stride()
    )


def _resize(tensor, size, memory_format=None):
    return tensor if list(tensor.shape) == list(size) else _take_over(tensor, tensor.new_empty(size))


@cache
def _described(operation):
    """Its name, the places of its tensors, and the names of those that it writes its results to."""
    arguments = operation._schema.arguments
    places = [place for place, x in enumerate(arguments) if str(x.type) == "Tensor"]
    return operation._schema.name.removeprefix("aten::"), places, [x.name for x in arguments if x.is_out]


def _run(operation, *arguments, **keywords):
    (name, places, outs), originals = _described(operation), {}

    def moved(x):
        if isinstance(x, list | tuple):
            return [*map(moved, x)]
        if not isinstance(x, torch.Tensor):
            return _HOST if isinstance(x, torch.device) else x
        if x.is_cpu and x.ndim and name not in _INDEXING:
            raise RuntimeError(f"{operation} was given tensors on two devices")
        originals[id(host := _on_host(x))] = x
        return host

    def returned(x):
        if isinstance(x, list | tuple):
            return type(x)(map(returned, x))
        return originals[id(x)] if id(x) in originals else _on_device(x) if isinstance(x, torch.Tensor) else x

    indices = [x for x in arguments[1] if x is not None] if name in _INDEXING else []
    if name in _WAITING or any(x.is_cpu or x.dtype == torch.bool for x in indices):
        _wait(name)
    if state.like_mps and name == "linalg_solve_triangular" and arguments[0].shape[:-2] != arguments[1].shape[:-2]:
        raise RuntimeError("this device does not broadcast a triangular solve")
    given, options = moved(arguments), {key: moved(x) for key, x in keywords.items()}
    for out in outs:
        del originals[id(options[out])]
        options[out] = options[out].clone()
        originals[id(options[out])] = keywords[out]
    # A number that stands for a tensor arrives as a number, which only another overload takes.
    has_numbers = any(isinstance(given[place], bool | int | float) for place in places if place < len(given))
    results = (operation.overloadpacket if has_numbers else operation)(*given, **options)
    for out in outs:
        _on_host(_resize(keywords[out], options[out].shape)).copy_(options[out])
    if isinstance(results, bool | int | float):
        _wait(name)
    return returned(results)


def _gru_gates(given, recalled, state, *biases):
    """What a GPU has in place of the CPU's separate operations. It has no backward pass here."""
    (a, b, c), (d, e, f) = ((x + bias).chunk(3, 1) for x, bias in zip((given, recalled), biases))
    return torch.lerp((c + (a + d).sigmoid() * f).tanh(), state, (b + e).sigmoid()), state.new_empty(0)


def register():
    """For the rest of the process, and before its first backward pass."""
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    everything, some = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    _libraries.extend([everything, some])
    everything.fallback(_run, "PrivateUse1")
    some.impl(
        "_copy_from", lambda source, target, non_blocking=False: _copy(target, source, non_blocking), "PrivateUse1"
    )
    some.impl("_thnn_fused_gru_cell", _gru_gates, "PrivateUse1")
    some.impl("resize_", _resize, "PrivateUse1")
    for view in (aten.as_strided, aten.view, aten._reshape_alias, aten.unfold):
        some.impl(view.default, _metadata(view.default), "PrivateUse1")
    for name in torch._C._dispatch_get_all_op_names():
        has = lambda key, name=name: torch._C._dispatch_has_kernel_for_dispatch_key(name, key)  # noqa: E731
        # Left alone, these would allocate their result first, and so take two calls.
        if name.startswith("aten::") and has("CPU") and has("CompositeExplicitAutogradNonFunctional"):
            packet, _, overload = name.removeprefix("aten::").partition(".")
            operation = getattr(getattr(aten, packet), overload or "default")
            some.impl(operation, partial(_run, operation), "PrivateUse1")
