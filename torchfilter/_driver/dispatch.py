"""The choice of back end."""

from .._fused.errors import Unfusable
from .._fused.run import run_fused
from .._recurrence import Input, Layout, Outcome, Recurrence
from .._results import BackendReport
from .loop import run_loop

BACKENDS = ("auto", "fused", "torch")
_FUSED = BackendReport("fused", "the step was compiled into a kernel")
_REQUESTED = BackendReport("torch", "it was asked for")


def scan(
    recurrence: Recurrence, inputs: dict[str, Input], layout: Layout, backend: str
) -> tuple[Outcome, BackendReport]:
    if backend == "torch":
        return run_loop(recurrence, inputs, layout), _REQUESTED
    try:
        return run_fused(recurrence, inputs, layout, insist=backend == "fused"), _FUSED
    except Unfusable as obstacle:
        reason, model_failed = str(obstacle), obstacle.model_failed
    if backend == "auto" or model_failed:
        # If the model itself is at fault, the loop raises its error with the caller's real shapes.
        outcome = run_loop(recurrence, inputs, layout)
        if backend == "auto":
            return outcome, BackendReport("torch", reason)
    raise RuntimeError(f'backend="fused" cannot run this call: {reason}')
