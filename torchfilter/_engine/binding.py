"""A recurrence whose model no longer changes, run again and again on the same NumPy arrays."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch

from .compiler.integers import are_small
from .compiler.trace import NamedOutput
from .cpu.launcher import CpuLauncher
from .driver import ASKED_FOR, NOT_FUSED
from .errors import Unfusable
from .fused import FUSED, frozen_kernel
from .launch import Launch
from .loop import run_loop
from .recurrence import BackendReport, Input, Layout, Outcome, Recurrence
from .trees import leaves, named_leaves, with_leaves

# Says whether the last carry and the totals are finite.
Run = Callable[[], bool]
# For so many sequences and steps, which the arrays must have room for.
Binding = Callable[[int, int], Run]


class Bindable:
    """`outputs` names the fields of the last carry, of which there are `carried`, and then the results."""

    def __init__(self, recurrence: Recurrence, examples: tuple, backend: str, insist: bool) -> None:
        """`examples` are the `Input`s of one step of one sequence. Without `insist`, too many kernels are refused."""
        self.recurrence, self.examples = recurrence, examples
        self.report, self.launcher = BackendReport("torch", ASKED_FOR), None
        try:
            if backend != "torch":
                compiled, self.held = frozen_kernel(recurrence, examples, insist or backend == "fused", "if large")
                launcher = compiled.kernel.launcher
                assert isinstance(launcher, CpuLauncher)
                # Only building the code shows whether this machine can run it.
                launcher.code_for(Launch(1, 1, (), ()))
                self.report, self.launcher = FUSED, launcher
                self.outputs, self.carried = compiled.outputs, compiled.carried
                return
        except Unfusable as obstacle:
            self.report = BackendReport("torch", str(obstacle))
        # If the model itself is at fault, the loop raises its error.
        outcome = self._loop(examples, Layout(1, 1))
        if backend == "fused":
            raise RuntimeError(NOT_FUSED.format(self.report.reason))
        final, results = named_leaves(outcome.final), named_leaves(outcome.results)
        timed = [False] * len(final) + [name not in recurrence.totals for name in results]
        named = zip([*final.items(), *results.items()], timed)
        self.outputs = [NamedOutput(name, x.shape[1 + is_timed :], is_timed) for (name, x), is_timed in named]
        self.carried = len(final)

    def bind(self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> Binding:
        """Each array has a row for each sequence, and within it a time axis if it is timed. Rows may lie apart.

        The one row of a timed input serves every sequence. The caller keeps the arrays, and this object, alive.
        """
        if (launcher := self.launcher) is None:
            return lambda batch, steps: partial(self._run_loop, inputs, outputs, Layout(batch, steps))
        if any(array.dtype.kind != "f" for array in inputs):
            return self._bind_integers(inputs, outputs)
        own = [tensor.numpy().reshape(1, -1) for tensor in self.held]
        arrays, ports = [*inputs, *own, *outputs], launcher.program.ports()
        shared = [port.timed for port in ports[: len(inputs)]] + [True] * len(own) + [False] * len(outputs)
        for array, port in zip(arrays, ports, strict=True):
            assert array[0].flags.c_contiguous and array.itemsize == self.recurrence.dtype.itemsize
            assert (array[0, 0] if port.timed else array[0]).size == port.size
        most_rows = min(len(array) for array, same in zip(arrays, shared) if not same)
        most_steps = min([array.shape[1] for array, port in zip(arrays, ports) if port.timed], default=1)
        strides = [0 if same else array.strides[0] // array.itemsize for array, same in zip(arrays, shared)]
        places = strides + [array.ctypes.data for array in arrays]

        def sized(batch: int, steps: int) -> Run:
            assert batch <= most_rows and steps <= most_steps
            call = Launch(batch, steps, (), ())
            return launcher.code_for(call).prepared(call, places)

        return sized

    def _bind_integers(self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> Binding:
        """The kernel reads copies as floats. A run whose integers are too large for it is the loop's."""
        floats = [x if x.dtype.kind == "f" else x.astype(outputs[0].dtype) for x in inputs]
        pairs, sized = [each for each in zip(inputs, floats) if each[0] is not each[1]], self.bind(floats, outputs)

        def run(kernel: Run, layout: Layout) -> bool:
            for integers, copy in pairs:
                if not are_small(integers):
                    return self._run_loop(inputs, outputs, layout)
                copy[...] = integers
            return kernel()

        return lambda batch, steps: partial(run, sized(batch, steps), Layout(batch, steps))

    def _loop(self, inputs: tuple, layout: Layout) -> Outcome:
        with torch.no_grad(), torch.autocast("cpu", enabled=False), torch.device("cpu"):
            return run_loop(self.recurrence, inputs, layout, self.report.reason)

    def _run_loop(self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray], layout: Layout) -> bool:
        given = []
        for array, example in zip(inputs, leaves(self.examples, Input)):
            rows = torch.tensor(array[:1, : layout.steps] if example.timed else array[: layout.batch], device="cpu")
            given.append(example._replace(tensor=rows, batch=len(rows)))
        outcome, finite = self._loop(with_leaves(self.examples, given, Input), layout), True
        for array, output, tensor in zip(outputs, self.outputs, leaves((outcome.final, outcome.results)), strict=True):
            (array[:, : layout.steps] if output.timed else array)[: layout.batch] = tensor.numpy()
            finite = finite and (output.timed or bool(tensor.isfinite().all()))
        return finite
