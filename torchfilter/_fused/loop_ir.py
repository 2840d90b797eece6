"""LLVM IR for a whole kernel: the loops over blocks of sequences and over time.

`run` takes an array of 64-bit integers: a counter from which threads claim blocks, a flag that it raises if a final
value is not finite, the batch size, the number of steps, a batch stride for each input and output, and
then the address of each. A stride of 0 means that all sequences share the tensor.
"""

from collections import defaultdict

from .arithmetic_ir import Body, Slot, Write, nodes_to_compute
from .machine import Vector, is_x86
from .program import Port, Program
from .transfer_ir import transfer_functions

NOT_FINITE_FLAG = 1
_HEADER_LENGTH = 4
_STEP_ARGUMENTS = "(ptr noalias %scratch, i64 %step)"
# Steps are moved in and out in tiles of about this many vectors, which stay in the first-level cache.
_TILE_VECTORS = 512
# LLVM's time grows faster than a function's length, so longer runs are split into several functions.
_LONGEST_FUNCTION = 2500
# The control bits that flush denormal numbers to zero: some CPUs are very slow on underflowing weights.
_FLUSH_DENORMALS = 0x8040


def kernel_ir(program: Program, vector: Vector) -> str:
    return _Kernel(program, vector).module()


class _Kernel:
    def __init__(self, program: Program, vector: Vector) -> None:
        self.program, self.vector = program, vector
        self.declarations: set[str] = set()
        self.ports = [*program.inputs, *(Port(len(output.nodes), output.timed) for output in program.outputs)]
        read = {row.value[0] for row in program.instructions if row.operation == "input"}
        self.used = [
            index for index, port in enumerate(self.ports) if port.size and (index in read or self._is_output(index))
        ]
        per_step = sum(self.ports[index].size for index in self.used if self.ports[index].timed)
        self.tile = 16 * max(1, min(4, _TILE_VECTORS // (16 * per_step or 1))) if per_step <= 64 else 4
        # Scratch memory holds the carry, then the ports, then what is computed once for all steps.
        self.offsets, self.size = {}, len(program.starts)
        for index in self.used:
            self.offsets[index] = self.size
            self.size += self.ports[index].size * (self.tile if self.ports[index].timed else 1)

    def module(self) -> str:
        functions = self._arithmetic()
        attributes = f'nounwind noinline "min-legal-vector-width"="{self.vector.bits}" "probe-stack"="inline-asm"'
        parts = [functions, self._run(), transfer_functions(self.vector), *sorted(self.declarations)]
        return "\n".join([*parts, "declare i64 @llvm.umin.i64(i64, i64)", f"attributes #0 = {{ {attributes} }}"])

    def _is_output(self, index: int) -> bool:
        return index >= len(self.program.inputs)

    def _slot(self, index: int, entry: int) -> Slot:
        return (f"%port{index}", entry) if self.ports[index].timed else ("%scratch", self.offsets[index] + entry)

    def _output_writes(self, timed: bool) -> list[Write]:
        return [
            (node, self._slot(index, entry))
            for index, output in enumerate(self.program.outputs, len(self.program.inputs))
            if output.timed == timed
            for entry, node in enumerate(output.nodes)
        ]

    def _arithmetic(self) -> str:
        program, instructions = self.program, self.program.instructions
        leaves = {
            node: ("%scratch", row.value) if row.operation == "carry" else self._slot(*row.value)
            for node, row in enumerate(instructions)
            if row.operation in ("carry", "input")
        }
        reads = {*program.updates, *program.output_nodes(True), *program.output_nodes(False)}
        reads.update(node for row in instructions if row.varies for node in row.reads())
        once = [node for node in sorted(reads) if instructions[node].arguments and not instructions[node].varies]
        hoisted = {node: self._new_slot() for node in once}
        carry = [("%scratch", entry) for entry in range(len(program.starts))]

        before = [*hoisted.items(), *zip(program.starts, carry)]
        at_hand = leaves | hoisted
        end = Body(program, self.vector, at_hand, self.declarations)
        end.evaluate(self._output_writes(False))
        # Zero times a number is NaN unless the number is finite.
        total = "zeroinitializer"
        for node in dict.fromkeys(program.output_nodes(False)):
            product = end.emit(f"fmul {self.vector.type} {end.number(node)}, zeroinitializer")
            total = end.emit(f"fadd {self.vector.type} {total}, {product}")
        not_finite = end.any_lane(end.emit(f"fcmp uno {self.vector.type} {total}, zeroinitializer"))
        return (
            self._in_pieces("start", leaves, before, [])
            + self._in_pieces("step", at_hand, self._output_writes(True), list(zip(program.updates, carry)))
            + _function("internal i1 @end(ptr noalias %scratch)", [*end.lines, f"ret i1 {not_finite}"])
        )

    def _in_pieces(self, name: str, stored: dict[int, Slot], writes: list[Write], late_writes: list[Write]) -> str:
        """A function that evaluates nodes, by calling others that pass values on through scratch memory."""
        instructions, stored = self.program.instructions, dict(stored)
        order = nodes_to_compute(self.program, [*writes, *late_writes], stored)
        length = _LONGEST_FUNCTION if len(order) <= 2 * _LONGEST_FUNCTION else _LONGEST_FUNCTION // 4
        pieces = [order[first : first + length] for first in range(0, len(order), length)] or [[]]
        home = {node: number for number, piece in enumerate(pieces) for node in piece}
        last_read = {node: home[reader] for reader in order for node in instructions[reader].reads()}
        last_read |= {node: len(pieces) - 1 for node, _ in late_writes}
        free: list[Slot] = []
        released: dict[int, list[Slot]] = defaultdict(list)
        text, calls = "", []
        for number, piece in enumerate(pieces):
            passed = {
                node: free.pop() if free else self._new_slot() for node in piece if last_read.get(node, 0) > number
            }
            body = self._body(stored)
            own = [(node, slot) for node, slot in writes if home.get(node, 0) == number]
            body.evaluate([*passed.items(), *own], late_writes if piece is pieces[-1] else ())
            for node, slot in passed.items():
                released[last_read[node]].append(slot)
            stored |= passed
            free += released.pop(number, ())
            label = name if len(pieces) == 1 else f"{name}{number}"
            text += _function(f"internal void @{label}{_STEP_ARGUMENTS}", [*body.lines, "ret void"])
            calls.append(f"call void @{label}{_STEP_ARGUMENTS}")
        if len(pieces) == 1:
            return text
        return text + _function(f"internal void @{name}{_STEP_ARGUMENTS}", [*calls, "ret void"])

    def _new_slot(self) -> Slot:
        self.size += 1
        return "%scratch", self.size - 1

    def _body(self, stored: dict[int, Slot]) -> Body:
        body = Body(self.program, self.vector, stored, self.declarations)
        for index in self.used:
            if self.ports[index].timed:
                offset = body.emit(f"mul i64 %step, {self.ports[index].size}")
                offset = body.emit(f"add i64 {offset}, {self.offsets[index]}")
                body.lines.append(f"%port{index} = getelementptr {self.vector.type}, ptr %scratch, i64 {offset}")
        return body

    def _transfers(self, outputs: bool, timed: bool) -> str:
        scalar, lines = self.vector.scalar, []
        for index in self.used:
            port = self.ports[index]
            if self._is_output(index) != outputs or port.timed != timed:
                continue
            p = f"%p{index}"
            lines += [
                f"{p}.row = mul i64 %first, {p}.stride",
                f"{p}.column = mul i64 {'%time' if timed else 0}, {port.size}",
                f"{p}.offset = add i64 {p}.row, {p}.column",
                f"{p}.data = getelementptr {scalar}, ptr {p}, i64 {p}.offset",
                f"{p}.count = mul i64 {'%tile_steps' if timed else 1}, {port.size}",
                f"{p}.shared = icmp eq i64 {p}.stride, 0",
                f"{p}.lanes = select i1 {p}.shared, i64 1, i64 %lanes",
                f"{p}.slots = getelementptr {self.vector.type}, ptr %scratch, i64 {self.offsets[index]}",
            ]
            arguments = f"(ptr {p}.slots, ptr {p}.data, i64 {p}.stride, i64 {p}.lanes, i64 {p}.count)"
            if outputs:
                # Only the first block writes a shared output.
                lines += [
                    f"{p}.skip = and i1 {p}.shared, %later_block",
                    f"br i1 {p}.skip, {'label %stored' + str(index)}, label %store{index}",
                    f"store{index}:",
                    f"call void @store{arguments}",
                    f"br label %stored{index}",
                    f"stored{index}:",
                ]
            else:
                lines.append(f"call void @load{arguments}")
        return "\n".join(lines)

    def _run(self) -> str:
        header = [("%batch", "i64", 2), ("%steps", "i64", 3)]
        for index in self.used:
            place = _HEADER_LENGTH + index
            header += [(f"%p{index}.stride", "i64", place), (f"%p{index}", "ptr", place + len(self.ports))]
        unpack = "\n".join(
            f"{name}.at = getelementptr i64, ptr %arguments, i64 {place}\n{name} = load {kind}, ptr {name}.at"
            for name, kind, place in header
        )
        flush = restore = ""
        if is_x86():
            self.declarations |= {"declare void @llvm.x86.sse.stmxcsr(ptr)", "declare void @llvm.x86.sse.ldmxcsr(ptr)"}
            flush = f"""%modes = alloca i32
call void @llvm.x86.sse.stmxcsr(ptr %modes)
%saved_modes = load i32, ptr %modes
%flushing = or i32 %saved_modes, {_FLUSH_DENORMALS}
store i32 %flushing, ptr %modes
call void @llvm.x86.sse.ldmxcsr(ptr %modes)"""
            restore = "store i32 %saved_modes, ptr %modes\ncall void @llvm.x86.sse.ldmxcsr(ptr %modes)"
        reverse = self.program.reverse
        body = f"""%scratch = alloca {self.vector.type}, i64 {self.size + 1}, align 64
{flush}
{unpack}
br label %claim
claim:
%first = atomicrmw add ptr %arguments, i64 {self.vector.lanes} monotonic
%sequences_left = sub i64 %batch, %first
%claimed = icmp sgt i64 %sequences_left, 0
br i1 %claimed, label %block, label %done
block:
%lanes = call i64 @llvm.umin.i64(i64 %sequences_left, i64 {self.vector.lanes})
%later_block = icmp ne i64 %first, 0
{self._transfers(outputs=False, timed=False)}
call void @start(ptr %scratch, i64 0)
br label %tiles
tiles:
%steps_done = phi i64 [0, %block], [%next_steps_done, %tile_done]
%steps_left = sub i64 %steps, %steps_done
%more_tiles = icmp sgt i64 %steps_left, 0
br i1 %more_tiles, label %tile, label %block_done
tile:
%tile_steps = call i64 @llvm.umin.i64(i64 %steps_left, i64 {self.tile})
%next_steps_done = add i64 %steps_done, %tile_steps
%time = {"sub i64 %steps, %next_steps_done" if reverse else "add i64 %steps_done, 0"}
{self._transfers(outputs=False, timed=True)}
br label %each_step
each_step:
%count = phi i64 [0, %tile], [%next_count, %each_step]
%next_count = add i64 %count, 1
%step = {"sub i64 %tile_steps, %next_count" if reverse else "add i64 %count, 0"}
call void @step(ptr %scratch, i64 %step)
%more_steps = icmp slt i64 %next_count, %tile_steps
br i1 %more_steps, label %each_step, label %write_tile
write_tile:
{self._transfers(outputs=True, timed=True)}
br label %tile_done
tile_done:
br label %tiles
block_done:
%not_finite = call i1 @end(ptr %scratch)
{self._transfers(outputs=True, timed=False)}
br i1 %not_finite, label %raise_flag, label %claim
raise_flag:
%flag = getelementptr i64, ptr %arguments, i64 {NOT_FINITE_FLAG}
store atomic i64 1, ptr %flag monotonic, align 8
br label %claim
done:
{restore}
ret void"""
        return _function("void @run(ptr %arguments)", [body])


def _function(signature: str, lines: list[str]) -> str:
    return "\n".join([f"define {signature} #0 {{", "entry:", *lines, "}\n"])
