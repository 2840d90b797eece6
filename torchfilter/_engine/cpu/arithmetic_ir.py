"""LLVM IR for straight runs of a program's instructions."""

import struct
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from ..compiler.graph import LIBRARY_FUNCTIONS, MASKS
from ..compiler.program import Program
from .functions_ir import INLINE_FUNCTIONS, inline
from .machine import Vector, vector_math_symbol

_ARITHMETIC = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "div": "fdiv"}
_COMPARISONS = {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "round": "rint"}
_LONG_PROGRAM = 2500

# A vector in scratch memory: the name of a base pointer, and an offset from it.
Slot = tuple[str, int]
Write = tuple[int, Slot]


def nodes_to_compute(program: Program, writes: Sequence[Write], stored: dict[int, Slot]) -> list[int]:
    """In a long program, depth first: a value is then used while it is in a register, and products fuse with sums."""
    rows, roots = program.instructions, [node for node, _ in writes]
    needed = program.needed_by(roots, lambda node: node in stored or rows[node].operation == "constant")
    # Nodes that share a guard must stay together.
    if len(rows) < _LONG_PROGRAM or any(rows[node].guard is not None for node in needed):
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


class Body:
    """The lines of a function that evaluates nodes, reading those in `stored` from scratch memory."""

    def __init__(self, program: Program, vector: Vector, stored: dict[int, Slot], declarations: set[str]) -> None:
        self.program, self.vector, self.stored, self.declarations = program, vector, stored, declarations
        self.lines: list[str] = []
        self._names: dict[int, str] = {}
        self._block = "entry"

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

    def emit(self, text: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def any_lane(self, mask: str) -> str:
        bits = self.emit(f"bitcast {self.vector.mask} {mask} to i{self.vector.lanes}")
        return self.emit(f"icmp ne i{self.vector.lanes} {bits}, 0")

    def number(self, node: int) -> str:
        name = self._name(node)
        return self.emit(f"uitofp {self.vector.mask} {name} to {self.vector.type}") if self._is_mask(node) else name

    def constant(self, value: float) -> str:
        with np.errstate(over="ignore"):
            bits = struct.pack(">d", value if self.vector.double else np.float32(value))
        return f"splat ({self.vector.scalar} 0x{bits.hex()})"

    def _guarded(self, guard: int, run: list[int], later_guards: dict[int, set[int | None]]) -> None:
        needed, before, names = self.any_lane(self._name(guard)), self._block, dict(self._names)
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

    def _address(self, slot: Slot) -> str:
        return self.emit(f"getelementptr inbounds {self.vector.type}, ptr {slot[0]}, i64 {slot[1]}")

    def _store(self, name: str, slot: Slot) -> None:
        self.lines.append(f"store {self.vector.type} {name}, ptr {self._address(slot)}, align 4")

    def _name(self, node: int) -> str:
        if node not in self._names:
            if node in self.stored:
                name = self.emit(f"load {self.vector.type}, ptr {self._address(self.stored[node])}, align 4")
                if self._is_mask(node):
                    name = self.emit(f"fcmp une {self.vector.type} {name}, zeroinitializer")
            else:
                name = self.constant(self.program.instructions[node].value)
            self._names[node] = name
        return self._names[node]

    def _compute(self, node: int) -> None:
        operation, arguments, *_ = self.program.instructions[node]
        self._names[node] = self.operation(operation, [self._name(argument) for argument in arguments])

    def operation(self, operation: str, names: list[str]) -> str:
        packed, mask, first = self.vector.type, self.vector.mask, names[0]
        if opcode := _ARITHMETIC.get(operation) or _COMPARISONS.get(operation):
            return self.emit(f"{opcode} {packed} {first}, {names[1]}")
        if operation in INLINE_FUNCTIONS and not self.vector.double:
            return inline(self, operation, first)
        if operation in LIBRARY_FUNCTIONS:
            return self._library_call(operation, names)
        if operation in _INTRINSICS:
            suffix = f"v{self.vector.lanes}f{64 if self.vector.double else 32}"
            return self._call(f"llvm.{_INTRINSICS[operation]}.{suffix}", packed, names)
        match operation:
            case "neg":
                return self.emit(f"fneg contract {packed} {first}")
            case "select":
                return self.emit(f"select {mask} {first}, {packed} {names[1]}, {packed} {names[2]}")
            case "and" | "or":
                return self.emit(f"{operation} {mask} {first}, {names[1]}")
            case "not":
                return self.emit(f"xor {mask} {first}, splat (i1 true)")
            case "narrow":
                narrow = f"<{self.vector.lanes} x float>"
                return self.emit(f"fpext {narrow} {self.emit(f'fptrunc {packed} {first} to {narrow}')} to {packed}")
            case "detach":
                return first
            case "tangent":
                return "zeroinitializer"
        raise AssertionError(f"no code for {operation}")

    def _call(self, symbol: str, kind: str, names: list[str]) -> str:
        self.declarations.add(
            f"declare {kind} @{symbol}({', '.join([kind] * len(names))}) nounwind nobuiltin memory(none)"
        )
        return self.emit(f"call {kind} @{symbol}({', '.join(f'{kind} {name}' for name in names)})")

    def _library_call(self, function: str, names: list[str]) -> str:
        packed, scalar = self.vector.type, self.vector.scalar
        if symbol := vector_math_symbol(function, self.vector):
            return self._call(symbol, packed, names)
        # This build of torch keeps its vector library to itself, so call the C library for each lane.
        result = "poison"
        for lane in range(self.vector.lanes):
            entries = [self.emit(f"extractelement {packed} {name}, i32 {lane}") for name in names]
            value = self._call(function if self.vector.double else f"{function}f", scalar, entries)
            result = self.emit(f"insertelement {packed} {result}, {scalar} {value}, i32 {lane}")
        return result
