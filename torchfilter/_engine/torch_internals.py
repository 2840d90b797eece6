"""Every private part of torch that the library uses.

One that a release of torch lacks is listed in `MISSING` and replaced by a cautious stand-in. Nothing is then fused, and
the torch loop goes on working.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from operator import attrgetter
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from .trees import Tree

if TYPE_CHECKING:
    from torch._ops import OpOverload as OpOverload
else:
    OpOverload = object

Kind = TypeVar("Kind", bound=type)
MISSING: list[str] = []


def _find(module: str, name: str, stand_in: Any) -> Any:
    try:
        return attrgetter(name)(import_module(module))
    except (ImportError, AttributeError):
        MISSING.append(f"{module}.{name}")
        return stand_in


functorch_is_active = _find("torch", "_C._are_functorch_transforms_active", lambda: True)
_dispatch_modes = _find("torch", "_C._len_torch_dispatch_stack", lambda: 1)
_jit_tracing_state = _find("torch", "_C._get_tracing_state", lambda: None)
_push_mode = _find("torch", "_C._push_on_torch_dispatch_stack", None)
_pop_mode = _find("torch", "_C._pop_torch_dispatch_stack", None)
_COMPOSITE = _find("torch", "_C.DispatchKey.CompositeImplicitAutograd", None)
_is_zero_tensor = _find("torch", "Tensor._is_zerotensor", None)
_TorchDispatchMode: Any = _find("torch.utils._python_dispatch", "TorchDispatchMode", object)
has_storage = _find("torch", "_C._has_storage", None)
any_autocast = _find("torch", "_C._is_any_autocast_enabled", lambda: True)
without_function_modes = _find("torch", "_C.DisableTorchFunction", nullcontext)
# The public form imports torch._dynamo, which takes seconds.
outside_dynamo = _find("torch", "_disable_dynamo", lambda function: torch.compiler.disable(function))
SPECTRAL_NORM = _find("torch.nn.utils.parametrizations", "_SpectralNorm", None)
_pytree = import_module("torch.utils._pytree")
_HOOKS = ("forward_hooks", "forward_pre_hooks", "backward_hooks", "backward_pre_hooks")
GLOBAL_HOOKS = tuple(_find("torch.nn.modules.module", f"_global_{kind}", {}) for kind in _HOOKS)
_find("torch.autograd.forward_ad", "_current_level", None)
_find("torch", "UntypedStorage._cdata", None)

hooks_of: Callable[[nn.Module], tuple[dict[int, object], ...]] = attrgetter(*(f"_{kind}" for kind in _HOOKS))
# Live dictionaries, which are many times faster to read than the public iterators.
tensors_of: Callable[[nn.Module], tuple[dict[str, Tensor], ...]] = attrgetter("_parameters", "_buffers")
children_of: Callable[[nn.Module], dict[str, nn.Module | None]] = attrgetter("_modules")
version_of: Callable[[Tensor], int] = attrgetter("_version")


def is_exporting() -> bool:
    """Torch 2.6 lacks the public form, and in 2.8 that is true under `torch.compile` too."""
    flag = getattr(torch.compiler, "_is_exporting_flag", None)
    return torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling() if flag is None else flag


def is_transformed() -> bool:
    """Whether torch is recording or transforming the running code, so that tensors may hold no plain values."""
    if torch.compiler.is_compiling():
        return True
    return functorch_is_active() or _dispatch_modes() > 0 or _jit_tracing_state() is not None


def forbids_kernels() -> bool:
    """Whether torch must see every operation of the running code."""
    return is_transformed() or forward_ad._current_level >= 0


def is_lazy(tensor: Tensor) -> bool:
    """Whether its memory does not hold its values: a negation yet to be applied, or zeros that have no memory."""
    return tensor.is_neg() or _is_zero_tensor(tensor)


def map_pytree(function: Callable[[Tensor], Tensor], tree: Tree) -> Tree:
    return _pytree.tree_map_only(Tensor, function, tree)


@contextmanager
def without_validation() -> Iterator[None]:
    """Distributions do not check their arguments."""
    kind = torch.distributions.Distribution
    was = getattr(kind, "_validate_args", __debug__)
    kind.set_default_validate_args(False)
    try:
        yield
    finally:
        kind.set_default_validate_args(was)


def register_pytree(kind: type, names: tuple[str, ...], build: Callable[..., object]) -> None:
    """Make a class a node whose children are those of these attributes that are not `None`."""

    def flatten(node: object) -> tuple[list[object], list[str]]:
        held = [name for name in names if getattr(node, name) is not None]
        return [getattr(node, name) for name in held], held

    def with_keys(node: object) -> tuple[list[tuple[object, object]], list[str]]:
        children, held = flatten(node)
        return list(zip(map(_pytree.GetAttrKey, held), children)), held

    torch.serialization.add_safe_globals([kind])
    _pytree.register_pytree_node(
        kind,
        flatten,
        lambda children, held: build(**dict(zip(held, children))),
        serialized_type_name=f"torchfilter.{kind.__name__}",
        flatten_with_keys_fn=with_keys,
    )


def exportable(kind: Kind) -> Kind:
    """Give a named tuple the name under which an exported program that takes or returns it is saved."""
    # That file holds example inputs too.
    torch.serialization.add_safe_globals([kind])
    if register := getattr(_pytree, "_register_namedtuple", None):
        register(kind, serialized_type_name=f"torchfilter.{kind.__name__}")
    return kind


def as_plain_operations(function: Callable[[Tensor], Tree], example: Tensor) -> Callable[[Tensor], Tree]:
    """Within an export, what a function that uses autograd comes to, which the export can then follow."""
    proxies = import_module("torch.fx.experimental.proxy_tensor")

    class Detaching(TorchFunctionMode):
        is_asked_for = False

        def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> object:
            self.is_asked_for = getattr(func, "__name__", "") == "detach"
            result, self.is_asked_for = func(*args, **(kwargs or {})), False
            return result

    # Autograd detaches what it saves, and attaches it again unseen. In the record, that would cut the gradient.
    mode = Detaching()
    table = {torch.ops.aten.detach.default: lambda x: NotImplemented if mode.is_asked_for else torch.ops.aten.alias(x)}
    with proxies.disable_proxy_modes_tracing(), torch.enable_grad(), mode:
        return proxies.make_fx(function, table)(example.detach().requires_grad_())


def storage_of(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def schema_of(operation: Any) -> Any:
    return operation._schema


def is_composite(operation: Any) -> bool:
    return bool(operation.has_kernel_for_dispatch_key(_COMPOSITE))


class DispatchMode(_TorchDispatchMode):
    """Entered on this thread's stack alone. Torch's own entry also sets flags that all threads share, with no lock."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # The default imports torch._dynamo.
        return False

    def __enter__(self) -> "DispatchMode":
        _push_mode(self)
        return self

    def __exit__(self, *_: Any) -> None:
        _pop_mode(None)
