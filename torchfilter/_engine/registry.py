"""Kernels by key, each traced once."""

import json
from collections import Counter
from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch

from .building import building
from .cache import cached
from .compiler.program import Program
from .compiler.trace import NamedOutput, Trace
from .errors import Unfusable
from .kernel import Kernel, Target
from .launch import Launch
from .recurrence import Layout

_MOST_KERNELS = 256
# A model whose Python numbers keep changing needs a new kernel each time. After this many, a key must recur first.
_FREE_VARIANTS = 12
_REQUIRED_SIGHTINGS = 3
# To read and write a number takes about as long as so many multiplications inside a product.
_MOVE_WORK = 4


class Sharing(NamedTuple):
    """Which outputs are the same for every sequence, and how many of a step's operations are."""

    outputs: list[bool]
    work: int


class Compiled:
    """A kernel, with the names and shapes of its outputs."""

    def __init__(self, trace: Trace, dtype: torch.dtype, target: Target) -> None:
        self.kernel = Kernel(trace.program, dtype, target)
        self.outputs, self.carried = trace.outputs, trace.carried
        # The sets of learned inputs for which it has been compared with the torch loop.
        self.checked: set[tuple[bool, ...]] = set()
        # Why such a comparison failed.
        self.fault: str | None = None
        self._sharing: dict[tuple[bool, ...], Sharing] = {}
        self._last_call: tuple[Hashable, Launch | None] = None, None

    def sharing(self, shared_inputs: tuple[bool, ...]) -> Sharing:
        if shared_inputs not in self._sharing:
            program = self.kernel.program
            differs = program.differing(shared_inputs)
            same = [row for row, own in zip(program.instructions, differs) if row.varies and not own]
            self._sharing[shared_inputs] = Sharing(
                [not any(differs[node] for node in output.nodes) for output in program.outputs],
                sum(row.work + _MOVE_WORK * row.size for row in same),
            )
        return self._sharing[shared_inputs]

    def call(self, layout: Layout, shared_inputs: tuple[bool, ...], may_share: bool) -> Launch:
        """With `may_share`, a series of matrices that is the same for all sequences is written only once."""
        key, (last_key, last_call) = (layout, shared_inputs, may_share), self._last_call
        if last_call and last_key == key:
            return last_call
        shared = [False] * len(self.outputs)
        if may_share and layout.batch > 1:
            are_same = self.sharing(shared_inputs).outputs
            shared = [same and output.timed and len(output.shape) == 2 for same, output in zip(are_same, self.outputs)]
        shapes = [
            (*(layout._replace(batch=1) if same else layout).leading(output.timed), *output.shape)
            for same, output in zip(shared, self.outputs)
        ]
        call = Launch(layout.batch, layout.steps, shared_inputs, shapes, shared if any(shared) else ())
        self._last_call = key, call
        return call


class _Registry:
    def __init__(self) -> None:
        # A refusal is remembered as its reason.
        self.entries: dict[Hashable, Compiled | str] = {}
        self.variants: Counter[Hashable] = Counter()
        self.sightings: Counter[Hashable] = Counter()

    def get(self, key: Hashable) -> Compiled | None:
        entry = self.entries.get(key)
        if isinstance(entry, str):
            raise Unfusable(entry)
        return entry

    def admit(self, key: Hashable, family: Hashable) -> None:
        """Refuse a family of keys that would compile on every call."""
        if len(self.sightings) > 16 * _MOST_KERNELS:
            self.sightings.clear()
        self.sightings[key] += 1
        if self.variants[family] >= _FREE_VARIANTS and self.sightings[key] < _REQUIRED_SIGHTINGS:
            raise Unfusable("the model's constants change from call to call; hold them in tensors")
        self.variants[family] += 1

    def build(self, key: Hashable, dtype: torch.dtype, target: Target, trace: Callable[[], Trace]) -> Compiled:
        with building():
            if compiled := self.get(key):
                return compiled
            if len(self.entries) >= _MOST_KERNELS:
                del self.entries[next(iter(self.entries))]
            try:
                program, outputs, carried = json.loads(cached(repr(key), lambda: json.dumps(trace()).encode()))
            except Unfusable as obstacle:
                if not obstacle.model_failed:
                    self.entries[key] = str(obstacle)
                raise
            stored = Trace(Program.from_lists(program), [*map(NamedOutput._make, outputs)], carried)
            compiled = self.entries[key] = Compiled(stored, dtype, target)
            return compiled


registry = _Registry()
