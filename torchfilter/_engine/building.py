"""One build at a time, and a word to the user when it is slow."""

import gc
import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_SECONDS_BEFORE_NOTICE = 2.0
_lock = threading.RLock()
_began: float | None = None


@contextmanager
def building() -> Iterator[None]:
    global _began
    with _lock:
        _began, collects = time.monotonic(), gc.isenabled()
        # A build makes so many objects that the collector would scan all of torch's again and again.
        gc.disable()
        try:
            yield
        finally:
            if collects:
                gc.enable()


def report_progress(operations: int) -> None:
    """Called between the pieces of a build. It speaks once."""
    global _began
    if _began is not None and time.monotonic() - _began > _SECONDS_BEFORE_NOTICE:
        _began = None
        logging.getLogger("torchfilter").warning(
            'torchfilter: compiling a kernel of %s operations, which is then cached; backend="torch" needs none',
            f"{operations:,}",
        )


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    # A child forked in the middle of another thread's build would find LLVM locked for ever.
    os.register_at_fork(
        before=lambda: _lock.acquire(), after_in_parent=lambda: _lock.release(), after_in_child=_renew_lock
    )
