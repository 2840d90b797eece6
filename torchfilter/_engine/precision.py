"""Full float32 accuracy for a filter's products, when the user has traded it for speed in the rest of a network."""

from contextlib import AbstractContextManager, nullcontext
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .devices import widest_dtype
from .trees import leaves, map_tree

_PRODUCT_NAMES = {"matmul", "__matmul__", "__rmatmul__", "mm", "bmm", "mv", "addmm", "addmv", "baddbmm", "linear"}
_PRODUCT_NAMES |= {"einsum", "tensordot", "bilinear", "linalg_matmul", "linalg_solve_triangular", "gru_cell"}
_precisions_of = attrgetter("cuda.matmul.fp32_precision", "mkldnn.matmul.fp32_precision")


class _InFloat64(TorchFunctionMode):
    """Unlike torch's own switch, this holds for one thread only, and reaches the backward pass."""

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> object:
        kwargs = kwargs or {}
        is_product = getattr(func, "__name__", "") in _PRODUCT_NAMES and "out" not in kwargs
        if not is_product or any(tensor.dtype != torch.float32 for tensor in leaves((args, kwargs))):
            return func(*args, **kwargs)
        args, kwargs = map_tree(Tensor.double, (args, kwargs))
        return func(*args, **kwargs).float()


def _products_are_rounded() -> bool:
    if hasattr(torch.backends, "fp32_precision"):
        precisions = _precisions_of(torch.backends)
        return "tf32" in precisions or "bf16" in precisions
    return torch.backends.cuda.matmul.allow_tf32 or torch.get_float32_matmul_precision() != "highest"


def exact_products(like: Tensor) -> AbstractContextManager[object]:
    """A device that has no float64 rounds no products."""
    is_rounded = like.dtype == torch.float32 and not torch.compiler.is_compiling() and _products_are_rounded()
    return _InFloat64() if is_rounded and widest_dtype(like.device) == torch.float64 else nullcontext()
