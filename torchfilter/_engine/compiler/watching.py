"""Watching torch operations as they run, and refusing those that a kernel could not reproduce."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import torch_internals
from ..devices import remembered
from ..errors import Unfusable
from ..switches import PLAIN_ATTENTION
from ..torch_internals import DispatchMode, OpOverload, storage_of
from ..tracing import traced_by
from ..trees import leaves
from .decompositions import REWRITTEN
from .operations import SUPPORTED

Result = TypeVar("Result")
_CPU = torch.device("cpu")
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}


@cache
def classify(operation: OpOverload) -> tuple[str, bool]:
    """An operation's name without a trailing underscore, and whether it writes to its first argument."""
    schema = torch_internals.schema_of(operation)
    name = schema.name.removeprefix("aten::")
    if torch.Tag.nondeterministic_seeded in operation.tags:
        raise Unfusable(f"the model draws random numbers ({name})")
    reads_tensors = any("Tensor" in str(argument.type) for argument in schema.arguments)
    if any(argument.is_out for argument in schema.arguments) or (
        reads_tensors and name.removesuffix("_") not in SUPPORTED
    ):
        raise Unfusable(f"{operation} is not among the fused operations")
    return name.removesuffix("_"), name.endswith("_")


_is_composite = cache(torch_internals.is_composite)


class Watcher(DispatchMode):
    """Runs a function on example tensors in the same state of torch, whatever state the caller is in."""

    def __torch_dispatch__(self, func: OpOverload, types: object, args: Any = (), kwargs: Any = None) -> object:
        # Autograd breaks such operations into simpler ones, but never sees those on tensors made in inference mode.
        if _is_composite(func):
            with self:
                return func.decompose(*args, **(kwargs or {}))
        return self.handle(func, args, kwargs or {})

    def handle(self, func: OpOverload, args: Sequence[Any], kwargs: Mapping[str, Any]) -> object:
        raise NotImplementedError

    def functions(self) -> TorchFunctionMode:
        """What sees the public functions, before they reach the dispatcher."""
        return _Rewrite()

    def watch(self, function: Callable[[], Result]) -> Result:
        try:
            with torch.enable_grad(), PLAIN_ATTENTION, traced_by(self), self.functions(), self:
                return function()
        except Exception as error:
            raise Unfusable(f"tracing the model raised {error!r}", model_failed=True) from error


class Fingerprint(Watcher):
    """A record of the operations that users' code runs, cheap enough to take on every call as the kernel's key.

    Python numbers and integer tensors enter the record by value. Float tensors from outside, such as parameters, are
    `captured`, to become inputs of the kernel.
    """

    def __init__(self, known: list[Tensor], device: torch.device) -> None:
        super().__init__()
        self._device = device
        self.record: list[object] = [torch.get_default_dtype()]
        self.captured: list[Tensor] = []
        # Holding each tensor keeps its id from being used again.
        self._tensors = list(known)
        self._places = {id(tensor): place for place, tensor in enumerate(known)}
        self._foreign_storage = {storage_of(tensor) for tensor in known}

    def functions(self) -> TorchFunctionMode:
        return _RefuseEscapes()

    def take(self, function: Callable[[], object]) -> str:
        result = self.watch(function)
        self.record.append(self._refer(leaves(result)))
        return repr(self.record)

    def handle(self, func: OpOverload, args: Sequence[Any], kwargs: Mapping[str, Any]) -> object:
        name, in_place = classify(func)
        if not torch.is_grad_enabled() and name != "detach":
            raise Unfusable("the model uses no_grad or a custom autograd function")
        arguments = _contents(args[0]) if name.startswith("lift_fresh") else self._refer(args)
        self.record.append((func.__name__, arguments, [(key, self._refer(x)) for key, x in kwargs.items()]))
        if in_place and storage_of(args[0]) in self._foreign_storage:
            raise Unfusable("the model writes to a tensor that outlives the step")
        if name == "embedding":
            # An index that is made from an example may be out of range.
            args = args[0], torch.zeros_like(args[1]), *args[2:]
        result = func(*args, **kwargs)
        for tensor in result if isinstance(result, tuple | list) else [result]:
            self._remember(tensor)
        return result

    def jacobian(self, function: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
        value = function(point.clone())
        return value, value.new_zeros(*value.shape, point.shape[-1])

    def only_if(self, condition: Tensor) -> AbstractContextManager[None]:
        return nullcontext()

    def gains_from_half(self, matrix: Tensor) -> bool:
        return True

    def whole(self, name: str, *operands: Tensor) -> Tensor:
        self.record.append((name, self._refer(operands)))
        return operands[0].new_ones(*operands[0].shape[:-1], operands[0].shape[-2])

    def _remember(self, tensor: Tensor) -> None:
        self._places[id(tensor)] = len(self._tensors)
        self._tensors.append(tensor)

    def _refer(self, argument: object) -> object:
        if (place := self._places.get(id(argument))) is not None:
            return (place,)
        if isinstance(argument, (tuple, list)):
            return [self._refer(item) for item in argument]
        if not isinstance(argument, Tensor):
            return argument
        check_plain(argument, self._device)
        self._foreign_storage.add(storage_of(argument))
        if not argument.is_floating_point():
            return _contents(argument)
        self._remember(argument)
        self.captured.append(argument)
        return (self._places[id(argument)],)


def check_plain(tensor: Tensor, device: torch.device) -> None:
    if not (tensor.is_cpu and (device == _CPU or tensor.ndim == 0)) and tensor.device != device:
        raise Unfusable(f"the call is on {device}, and a tensor is on {tensor.device}")
    if type(tensor) not in (Tensor, torch.nn.Parameter) or tensor.layout != torch.strided or tensor.is_complex():
        raise Unfusable("a tensor is sparse, complex or of a subclass")


def _contents(tensor: Tensor) -> tuple[torch.dtype, object]:
    with torch_internals.without_function_modes():
        return tensor.dtype, tensor.tolist() if tensor.is_cpu else remembered(tensor, "contents", tensor.tolist)


def _called(function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> object:
    """As rewritten. Numbers that are written in the code are seen on the host before they go to a device."""
    name = getattr(function, "__name__", "")
    if name == "__setitem__" and _fills_by_mask(*args):
        tensor, mask, value = args
        return tensor.masked_fill_(mask.reshape(*mask.shape, *[1] * (tensor.ndim - mask.ndim)), value)
    if name in ("__getitem__", "__setitem__") and not args[0].is_cpu:
        parts = args[1] if isinstance(args[1], tuple) else (args[1],)
        index = tuple(_sent(torch.tensor, x, args[0].device) if _is_numbers(x) else x for x in parts)
        return function(args[0], index, *args[2:])
    if name in _CONSTRUCTORS and args and not isinstance(args[-1], Tensor):
        device = torch.device(kwargs.get("device") or (args[0].device if name == "new_tensor" else _CPU))
        if device != _CPU:
            return _sent(partial(function, *args[:-1], **kwargs), args[-1], device)
    return REWRITTEN.get(function, function)(*args, **kwargs)


def _fills_by_mask(tensor: Tensor, index: object, value: object) -> bool:
    is_mask = isinstance(index, Tensor) and index.dtype == torch.bool and index.shape == tensor.shape[: index.ndim]
    return is_mask and isinstance(value, int | float)


def _is_numbers(index: object) -> bool:
    return isinstance(index, list | tuple | range | np.ndarray) and len(index) > 0 and not leaves(index)


def _sent(make: Callable[..., Tensor], numbers: object, device: torch.device) -> Tensor:
    return make(numbers, device="cpu").to(device, non_blocking=True)


class _Rewrite(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> object:
        return _called(func, args, kwargs or {})


class _RefuseEscapes(TorchFunctionMode):
    """Stops the ways in which a tensor's values reach Python without passing the dispatcher."""

    _READS = {"item", "tolist", "numpy", "data_ptr", "__array__", "__dlpack__", "__repr__", "__format__"}
    _READS |= {"__bool__", "__float__", "__int__", "__index__"}

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> object:
        name = getattr(func, "__name__", "")
        if name == "__get__":
            name = getattr(func.__self__, "__name__", "")
        if name in ("register_hook", "requires_grad", "requires_grad_", "grad_fn"):
            raise Unfusable(f"the model uses autograd itself ({name})")
        if name in self._READS or (name in _CONSTRUCTORS and _lists_tensors(*args, *(kwargs or {}).values())):
            raise Unfusable(f"the model reads a tensor's value in Python ({name}), as a branch on data does")
        return _called(func, args, kwargs or {})


def _lists_tensors(*arguments: object) -> bool:
    return bool(leaves([argument for argument in arguments if isinstance(argument, list | tuple)]))


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Under `inference_mode` torch dispatches other operations, and the tensors made cannot enter autograd."""
    with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():
        yield
