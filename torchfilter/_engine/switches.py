"""Settings of torch that hold while a user's function runs."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial

from torch.nn.attention import SDPBackend, sdpa_kernel

from .torch_internals import without_validation


class _Shared:
    """A context that changes a global. The first thread to come enters it, and the last to go leaves it."""

    def __init__(self, context: Callable[[], AbstractContextManager[object]]) -> None:
        self._context, self._entered, self._users, self._lock = context, ExitStack(), 0, threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._entered.enter_context(self._context())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._entered.close()


UNVALIDATED = _Shared(without_validation)
# Torch's own kernels for attention have no second derivative, and cannot be traced.
PLAIN_ATTENTION = _Shared(partial(sdpa_kernel, SDPBackend.MATH))
