"""LLVM IR for the arithmetic of an unrolled program: an instruction for each node."""

from collections import defaultdict

from .arithmetic_ir import Body, Slot, Write, nodes_to_compute
from .module_ir import IrModule
from .scratch import STEP_PARAMETERS, Scratch

# LLVM's time grows faster than a function's length, so longer runs are split into several functions.
_LONGEST_FUNCTION = 2500
# It is slower still over a run of plain copies.
_MOST_COPIES = 100


class Unrolled:
    """Defines `start`, `step` and `end`."""

    def __init__(self, scratch: Scratch, module: IrModule) -> None:
        self.scratch, self.module = scratch, module
        self.program, self.ports, self.vector = scratch.program, scratch.ports, module.vector
        for index in scratch.used:
            scratch.stage(index)

    def _slot(self, index: int, entry: int) -> Slot:
        is_timed = self.ports[index].timed
        return (f"%port{index}", entry) if is_timed else ("%scratch", self.scratch.offsets[index] + entry)

    def _output_writes(self, timed: bool) -> list[Write]:
        return [
            (node, self._slot(index, entry))
            for index, output in enumerate(self.program.outputs, len(self.program.inputs))
            if output.timed == timed
            for entry, node in enumerate(output.nodes)
        ]

    def define(self) -> None:
        program, instructions = self.program, self.program.instructions
        leaves = {
            node: ("%scratch", row.value) if row.operation == "carry" else self._slot(*row.value)
            for node, row in enumerate(instructions)
            if row.operation in ("carry", "input")
        }
        hoisted = {node: self._new_slot() for node in program.invariants()}
        carry = [("%scratch", offset) for offset in self.scratch.carry]

        before = [*hoisted.items(), *zip(program.starts, carry)]
        at_hand = leaves | hoisted
        self._in_pieces("start", leaves, before, [])
        self._in_pieces("step", at_hand, self._output_writes(True), list(zip(program.updates, carry)))
        self._in_pieces("write_final", at_hand, final := self._output_writes(False), [])
        end = Body(program, self.vector, dict(final), self.module.declarations)
        end.lines.append(f"call void @write_final{STEP_PARAMETERS}")
        # Zero times a number is NaN unless the number is finite.
        total = "zeroinitializer"
        for node in dict.fromkeys(program.output_nodes(False)):
            product = end.emit(f"fmul {self.vector.type} {end.number(node)}, zeroinitializer")
            total = end.emit(f"fadd {self.vector.type} {total}, {product}")
        not_finite = end.any_lane(end.emit(f"fcmp uno {self.vector.type} {total}, zeroinitializer"), self.vector.lanes)
        self.module.define(f"i1 @end{STEP_PARAMETERS}", [*end.lines, f"ret i1 {not_finite}"])

    def _in_pieces(self, name: str, stored: dict[int, Slot], writes: list[Write], late_writes: list[Write]) -> None:
        """A function that evaluates nodes, by calling others that pass values on through scratch memory."""
        instructions, stored = self.program.instructions, dict(stored)
        order = nodes_to_compute(self.program, [*writes, *late_writes], stored)
        length = _LONGEST_FUNCTION if len(order) <= 2 * _LONGEST_FUNCTION else _LONGEST_FUNCTION // 4
        pieces = [order[first : first + length] for first in range(0, len(order), length)] or [[]]
        # A write of a stored value or a constant is a plain copy. Many such get pieces of their own.
        computed = set(order)
        copies = [(node, slot) for node, slot in writes if node not in computed]
        pieces = [[] for _ in range((len(copies) - 1) // _MOST_COPIES)] + pieces
        home = {node: number for number, piece in enumerate(pieces) for node in piece}
        last_read = {node: home[reader] for reader in order for node in instructions[reader].reads()}
        last_read |= {node: len(pieces) - 1 for node, _ in late_writes if node not in home}
        # A slot is replaced as soon as its old value has been read: LLVM is very slow over a long run of stores.
        spent = {slot: last_read.get(node, 0) for node, slot in stored.items()}
        due: dict[int, list[Write]] = defaultdict(list)
        for node, slot in late_writes:
            number = max(home.get(node, len(pieces) - 1), spent.get(slot, 0))
            due[number].append((node, slot))
            last_read[node] = max(last_read.get(node, 0), number)
        free: list[Slot] = []
        released: dict[int, list[Slot]] = defaultdict(list)
        calls = []
        for number, piece in enumerate(pieces):
            outliving = [node for node in piece if last_read.get(node, 0) > number]
            passed = {node: free.pop() if free else self._new_slot() for node in outliving}
            body = self._body(stored)
            own = [(node, slot) for node, slot in writes if home.get(node) == number]
            own += copies[number * _MOST_COPIES :][:_MOST_COPIES]
            body.evaluate([*passed.items(), *own], due[number])
            for node, slot in passed.items():
                released[last_read[node]].append(slot)
            stored |= passed
            free += released.pop(number, ())
            label = name if len(pieces) == 1 else f"{name}{number}"
            self.module.define(f"void @{label}{STEP_PARAMETERS}", [*body.lines, "ret void"])
            calls.append(f"call void @{label}{STEP_PARAMETERS}")
        if len(pieces) > 1:
            self.module.define(f"void @{name}{STEP_PARAMETERS}", [*calls, "ret void"])

    def _new_slot(self) -> Slot:
        return "%scratch", self.scratch.allocate(1)

    def _body(self, stored: dict[int, Slot]) -> Body:
        body = Body(self.program, self.vector, stored, self.module.declarations)
        for index in self.scratch.used:
            if self.ports[index].timed:
                offset = body.emit(f"mul i64 %step, {self.ports[index].size}")
                offset = body.emit(f"add i64 {offset}, {self.scratch.offsets[index]}")
                body.lines.append(f"%port{index} = getelementptr {self.vector.type}, ptr %scratch, i64 {offset}")
        return body
