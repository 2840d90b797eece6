"""The choice of back end."""

from contextlib import suppress

from .errors import Unfusable
from .fused import run_fused
from .loop import run_loop
from .recurrence import CarryT, InputsT, Layout, Outcome, OutputsT, Recurrence, ResultsT

BACKENDS = ("auto", "fused", "torch")
# Why the loop ran, and what is raised where it may not.
ASKED_FOR, NOT_FUSED = "it was asked for", 'backend="fused" cannot run this call: {}'


def scan(
    recurrence: Recurrence[InputsT, CarryT, OutputsT, ResultsT], inputs: tuple, layout: Layout, backend: str
) -> Outcome[CarryT, ResultsT]:
    """`inputs` is a named tuple of `Input`s."""
    if backend == "torch":
        return run_loop(recurrence, inputs, layout, ASKED_FOR)
    try:
        return run_fused(recurrence, inputs, layout, insist=backend == "fused")
    except Unfusable as obstacle:
        reason, model_failed = str(obstacle), obstacle.model_failed
        if backend == "auto":
            obstacle.fall_back()
    if backend == "auto" or model_failed:
        # If the model itself is at fault, the loop raises its error with the caller's real shapes.
        outcome = run_loop(recurrence, inputs, layout, reason)
        if backend == "auto":
            return outcome
    raise RuntimeError(NOT_FUSED.format(reason))


def scan_if_fused(
    recurrence: Recurrence[InputsT, CarryT, OutputsT, ResultsT], inputs: tuple, layout: Layout, backend: str
) -> Outcome[CarryT, ResultsT] | None:
    with suppress(Unfusable):
        return None if backend == "torch" else run_fused(recurrence, inputs, layout, insist=backend == "fused")
    return None
