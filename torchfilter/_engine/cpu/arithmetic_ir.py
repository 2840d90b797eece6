"""LLVM IR for straight runs of a program's instructions."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

from ..compiler.graph import MASKS
from ..compiler.program import Program
from .functions_ir import VectorWriter
from .machine import Vector

_LONG_PROGRAM = 5000

# A vector in scratch memory: the name of a base pointer, and an offset from it.
Slot = tuple[str, int]
Write = tuple[int, Slot]


def nodes_to_compute(program: Program, writes: Sequence[Write], stored: dict[int, Slot]) -> list[int]:
    """In a long program, depth first: a value is then used while it is in a register, and products fuse with sums."""
    rows, roots = program.instructions, [node for node, _ in writes]
    needed = program.needed_by(roots, lambda node: node in stored or rows[node].operation == "constant")
    # Nodes that share a guard must stay together. A backward pass is faster with its independent chains interleaved.
    if len(rows) < _LONG_PROGRAM or program.is_adjoint or any(rows[node].guard is not None for node in needed):
        return needed
    unvisited, order, pending = set(needed), [], [(node, False) for node in reversed(roots)]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            order.append(node)
        elif node in unvisited:
            unvisited.remove(node)
            pending += [(node, True), *((argument, False) for argument in reversed(rows[node].arguments))]
    return order


class Body(VectorWriter):
    """The lines of a function that evaluates nodes, reading those in `stored` from scratch memory."""

    def __init__(self, program: Program, vector: Vector, stored: dict[int, Slot], declarations: set[str]) -> None:
        super().__init__(vector, declarations)
        self.program, self.stored = program, stored
        self._names: dict[int, str] = {}

    def evaluate(self, writes: Sequence[Write], late_writes: Sequence[Write] = ()) -> None:
        """Store nodes in slots. `late_writes` wait to the end, because they replace what the other nodes read."""
        instructions = self.program.instructions
        roots = [node for node, _ in (*writes, *late_writes)]
        order = nodes_to_compute(self.program, [*writes, *late_writes], self.stored)
        slots = defaultdict(list)
        for node, slot in writes:
            slots[node].append(slot)
        # For each node, the runs that read it, and their guards.
        readers: dict[int, set[tuple[int, int | None]]] = defaultdict(set)
        runs = [(guard, list(run)) for guard, run in groupby(order, lambda node: instructions[node].guard)]
        for number, (guard, run) in enumerate(runs):
            for node in run:
                for argument in instructions[node].arguments:
                    readers[argument].add((number, guard))
        for node in (*roots, *(guard for guard, _ in runs if guard is not None)):
            readers[node].add((-1, None))

        for number, (guard, run) in enumerate(runs):
            if guard is not None:
                self._guarded(guard, run, {node: {g for r, g in readers[node] if r != number} for node in run})
                continue
            for node in run:
                self._compute(node)
                for slot in slots.pop(node, ()):
                    self._store(self.number(node), slot)
        remaining = [(node, slot) for node in slots for slot in slots[node]]
        for name, slot in [(self.number(node), slot) for node, slot in (*remaining, *late_writes)]:
            self._store(name, slot)

    def evaluate_all(self, nodes: Sequence[int], writes: Sequence[Write]) -> None:
        """These nodes in this order, whatever their guards."""
        for node in nodes:
            self._compute(node)
        for node, slot in writes:
            self._store(self.number(node), slot)

    def number(self, node: int) -> str:
        name = self._name(node)
        return self.emit(f"uitofp {self.vector.mask} {name} to {self.vector.type}") if self._is_mask(node) else name

    def _guarded(self, guard: int, run: list[int], later_guards: dict[int, set[int | None]]) -> None:
        needed, before, names = self.any_lane(self._name(guard), self.vector.lanes), self._block, dict(self._names)
        inside, after = f"run{len(self.lines)}", f"after{len(self.lines)}"
        self.lines += [f"br i1 {needed}, label %{inside}, label %{after}", f"{inside}:"]
        for node in run:
            self._compute(node)
        self.lines += [f"br label %{after}", f"{after}:"]
        for node in run:
            if later_guards[node]:
                skipped = "undef" if later_guards[node] == {guard} else "zeroinitializer"
                kind = self.vector.mask if self._is_mask(node) else self.vector.type
                names[node] = self.emit(f"phi {kind} [{self._names[node]}, %{inside}], [{skipped}, %{before}]")
        self._names, self._block = names, after

    def _is_mask(self, node: int) -> bool:
        return self.program.instructions[node].operation in MASKS

    def _store(self, name: str, slot: Slot) -> None:
        self.store(self.vector.type, name, self.at(self.vector.type, *slot))

    def _name(self, node: int) -> str:
        if node not in self._names:
            if node in self.stored:
                name = self.load(self.vector.type, self.at(self.vector.type, *self.stored[node]))
                if self._is_mask(node):
                    name = self.emit(f"fcmp une {self.vector.type} {name}, zeroinitializer")
            else:
                name = self.vector.constant(self.program.instructions[node].value)
            self._names[node] = name
        return self._names[node]

    def _compute(self, node: int) -> None:
        row = self.program.instructions[node]
        self._names[node] = self.operation(row.operation, [self._name(argument) for argument in row.arguments])
