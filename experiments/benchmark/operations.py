"""`python -m experiments.benchmark.operations`: what a GPU would be asked to do, found without one."""

import re
import time
from collections.abc import Callable
from itertools import product
from typing import Any

import pandas as pd
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchfilter._engine.compiler.adjoint import adjoint
from torchfilter._engine.cuda.launcher import CudaLauncher
from torchfilter._engine.cuda.runtime import compile_source
from torchfilter._engine.registry import registry

from ..common import markdown
from .contenders import our_layer
from .problems import Case, Problem

FILTERS = ("KF", "UKF", "MCKF")


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not (func.is_view or func.__name__.startswith("_unsafe_view"))
        return func(*args, **(kwargs or {}))


def operations(work: Callable[[], Any]) -> int:
    """Those that are not views. Each launches at least one kernel."""
    with _Counter() as counter:
        work()
    return counter.count


def operations_per_step(name: str, gradient: bool) -> float:
    layer = our_layer(Problem(Case(name)), "torch").to("meta").requires_grad_(gradient)

    def run(steps: int) -> None:
        mean = layer(torch.empty(1024, steps, 2, dtype=torch.float32, device="meta")).mean
        if gradient:
            torch.autograd.grad(mean.sum(), list(layer.parameters()))

    return (operations(lambda: run(6)) - operations(lambda: run(3))) / 3


def registers(name: str, gradient: bool) -> dict[str, str]:
    registry.entries.clear()
    our_layer(Problem(Case(name)), "fused")(torch.ones(2, 3, 2))
    program = next(iter(registry.entries.values())).kernel.program
    if gradient:
        cotangents = [output.timed for output in program.outputs] + [False, False]
        program = adjoint(
            program.with_history(), cotangents, [port.shared and port.size <= 4 for port in program.inputs]
        )
    source, row = CudaLauncher(program, torch.float32).source(), {}
    for architecture in ("sm_75", "sm_80", "sm_90"):
        log = compile_source(source, architecture)[1]
        used, spilled = re.findall(r"Used (\d+) registers", log)[0], re.findall(r"(\d+) bytes spill stores", log)[0]
        row[f"{architecture}: registers, spilled bytes"] = f"{used}, {spilled}"
    return row


@torch.no_grad()
def parallel_speed_up() -> float:
    problem, seconds = Problem(Case(batch=1, steps=10_000)), []
    layer, observations = our_layer(problem, "torch"), torch.tensor(problem.observations)
    for parallel in (True, True, False):
        began = time.perf_counter()
        layer(observations, parallel=parallel)
        seconds.append(time.perf_counter() - began)
    return seconds[2] / seconds[1]


if __name__ == "__main__":
    rows = {
        name + ", gradient" * gradient: {
            "torch operations a step": operations_per_step(name, gradient),
            **registers(name, gradient),
        }
        for name, gradient in product(FILTERS, (False, True))
    }
    print(markdown(pd.DataFrame(rows).T.rename_axis("n = 4, float32"), 3))
    print(f"parallel=True, one sequence of 10,000 steps: {parallel_speed_up():.0f} times as fast as the loop")
