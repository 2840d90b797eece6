"""LLVM IR for the arithmetic of a program of blocks: a call for each operation, on buffers in scratch memory."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, groupby

import numpy as np

from ..compiler.blocks import BLOCK_OPERATIONS, View
from ..compiler.boxes import Boxes, compress, expand, straight
from .arithmetic_ir import Body
from .arrangement import only_lower_is_read, readers_of
from .matrix_ir import Operand, Routine
from .module_ir import IrFunction, IrModule
from .moves_ir import move_calls
from .scratch import HEADER_LENGTH, STEP_PARAMETERS, Scratch

# A loop that reads and writes more blocks than this would run out of registers for their addresses.
_LONGEST_GROUP = 24


class Blocks:
    """Defines `start`, `step` and `end`. Elementwise nodes of one size are gathered into one loop."""

    def __init__(self, scratch: Scratch, module: IrModule, running_sums: dict[int, int]) -> None:
        self.scratch, self.module, self.running_sums = scratch, module, running_sums
        self.program, self.form, self.rows = scratch.program, scratch.form, scratch.program.instructions
        self.readers, self.code = readers_of(self.program), IrFunction()
        self.slots: dict[int, int] = {}
        self.free: dict[int, list[int]] = defaultdict(list)
        # Weights are multiplied by where they lie, so a port that nothing else reads is never copied.
        copied = {
            row.port
            for node, row in enumerate(self.rows)
            if row.operation == "input" and not all(self._reads_in_place(node, by) for by in self.readers[node])
        }
        for index in scratch.used:
            if index in copied or (scratch.is_output(index) and not scratch.is_summed(index)):
                scratch.stage(index)

    def define(self) -> None:
        program, rows = self.program, self.rows
        hoisted = [node for node in program.invariants() if node not in self.running_sums]

        self._evaluate([*hoisted, *program.starts])
        self._write_carry(program.starts)
        self._close("void @start", "ret void")

        self._evaluate([*program.updates, *program.output_nodes(True), *self.running_sums])
        self._write_outputs(timed=True)
        self._write_carry(program.updates)
        self._close("void @step", "ret void")

        self.slots = {node: slot for node, slot in self.slots.items() if not rows[node].varies}
        self._evaluate(program.output_nodes(False))
        self._write_outputs(timed=False)
        self._close("i1 @end", f"ret i1 {self._not_finite()}")

    def _close(self, name: str, last: str) -> None:
        self.module.define(name + STEP_PARAMETERS, [*self.code.lines, last])
        self.code = IrFunction()

    def _reads_in_place(self, node: int, reader: int) -> bool:
        row, by = self.rows[node], self.rows[reader]
        if reader < 0 or row.operation != "input" or not self.program.inputs[row.port].shared:
            return False
        return by.operation == "product" and node not in by.arguments[2:] and reader not in self.running_sums

    def _schedule(self, roots: Sequence[int]) -> list[list[int]]:
        rows, operations, waiting = self.rows, [], dict[int, list[int]]()
        order = self.program.needed_by(roots, lambda node: node in self.slots or not rows[node].arguments)
        for _, run in groupby(order, lambda node: rows[node].guard):
            for node in run:
                row = rows[node]
                if row.operation not in BLOCK_OPERATIONS:
                    waiting.setdefault(row.size, []).append(node)
                    if len(waiting[row.size]) >= _LONGEST_GROUP:
                        operations.append(waiting.pop(row.size))
                    continue
                for argument in row.arguments:
                    if argument in waiting.get(rows[argument].size, ()):
                        operations.append(waiting.pop(rows[argument].size))
                operations.append([node])
            operations += waiting.values()
            waiting.clear()
        return operations

    def _evaluate(self, roots: Sequence[int]) -> None:
        """Leave these nodes in slots of their own. Every other slot is used again once it has been read."""
        rows, operations, kept = self.rows, self._schedule(roots), set(roots)
        home = {node: number for number, nodes in enumerate(operations) for node in nodes}
        last_read = {read: home[node] for nodes in operations for node in nodes for read in rows[node].reads()}
        expiring = defaultdict(list)
        for guard, run in groupby(range(len(operations)), lambda number: rows[operations[number][0]].guard):
            numbers, label = list(run), f"region{len(self.code.lines)}"
            if guard is not None:
                self.code.lines += [f"br i1 {self._any(guard)}, label %{label}, label %{label}.skip", f"{label}:"]
            escaping = []
            for number in numbers:
                written = [node for node in operations[number] if node in kept or last_read.get(node, 0) > number]
                for node in written:
                    if node not in self.running_sums:
                        self.slots[node] = self._allocate(rows[node].size)
                        expiring[-1 if node in kept else last_read[node]].append(node)
                        escaping += [node] * (node in kept or last_read[node] > numbers[-1])
                self._operation(operations[number], written)
                for node in expiring.pop(number, ()):
                    self.free[rows[node].size].append(self.slots.pop(node))
            if guard is not None:
                self.code.lines += [f"br label %{label}.end", f"{label}.skip:"]
                for node in escaping:
                    self._clear(self._address(node), rows[node].size)
                self.code.lines.append(f"br label %{label}.end")
                self.code.begin(f"{label}.end")

    def _allocate(self, size: int) -> int:
        return self.free[size].pop() if self.free[size] else self.scratch.allocate(size)

    def _cell(self, offset: int | str) -> str:
        return self.code.at(self.form.cell, "%scratch", offset)

    def _port(self, index: int, offset: int) -> str:
        port = self.scratch.ports[index]
        return self._cell(self.code.index(self.scratch.offsets[index] + offset, ("%step", port.size * port.timed)))

    def _tensor(self, index: int) -> str:
        """The address of a port's own memory; for a summed output, of this shard's row."""
        code, scratch = self.code, self.scratch
        base = code.load("ptr", code.at("i64", "%arguments", HEADER_LENGTH + len(scratch.ports) + index))
        row = code.index(("%shard", scratch.ports[index].size)) if scratch.is_summed(index) else 0
        return code.at(self.form.vector.scalar, base, row)

    def _address(self, node: int) -> str:
        row = self.rows[node]
        if row.operation == "constant":
            dtype = np.float64 if self.form.vector.double else np.float32
            with np.errstate(over="ignore"):
                return self.module.table(np.full(self.form.vector.lanes, row.value).astype(dtype).tobytes())
        if row.operation == "input":
            return self._port(*row.value)
        return self._cell(self.scratch.carry[row.value] if row.operation == "carry" else self.slots[node])

    def _call(self, code: IrFunction, addresses: Sequence[str], count: int | str = 0) -> None:
        parameters = "".join(f"ptr noalias %a{place}, " for place in range(len(addresses))) + "i64 %count"
        arguments = "".join(f"ptr {address}, " for address in addresses)
        self.code.lines.append(f"call void {self.module.routine(parameters, code.lines)}({arguments}i64 {count})")

    def _move(self, boxes: Boxes, source: str, target: str, adding: bool = False) -> None:
        self.code.lines += move_calls(self.form, self.module, boxes, adding, source, target)

    def _vectors(self, size: int) -> int:
        return -(-size * self.form.lanes // self.form.vector.lanes)

    def _clear(self, address: str, size: int) -> None:
        code, kind = IrFunction(), self.form.vector.type
        code.loop("%count", lambda index: code.store(kind, "zeroinitializer", code.at(kind, "%a0", index)))
        self._call(code, [address], self._vectors(size))

    def _any(self, guard: int) -> str:
        lanes, scalar = self.form.lanes, self.form.vector.scalar
        value = self.code.load(f"<{lanes} x {scalar}>", self._address(guard))
        return self.code.any_lane(self.code.emit(f"fcmp une <{lanes} x {scalar}> {value}, zeroinitializer"), lanes)

    def _operation(self, nodes: list[int], written: list[int]) -> None:
        node, row = nodes[0], self.rows[nodes[0]]
        if row.operation not in BLOCK_OPERATIONS:
            self._elementwise(nodes, written)
        elif row.operation == "assemble":
            counts = np.bincount(np.concatenate([targets for _, targets in map(expand, row.value)]), minlength=row.size)
            if counts.min() != 1 or counts.max() != 1:
                self._clear(self._address(node), row.size)
            for argument, boxes in zip(row.arguments, row.value):
                self._move(boxes, self._address(argument), self._address(node), adding=counts.max() > 1)
        elif node in self.running_sums:
            self._add_product(node)
        elif row.operation == "product":
            self._product(node)
        else:
            self._triangular(node)

    def _elementwise(self, nodes: list[int], written: list[int]) -> None:
        rows, code = self.rows, IrFunction()
        read = dict.fromkeys(each for node in nodes for each in rows[node].arguments if each not in nodes)
        blocks = [*(node for node in read if rows[node].operation != "constant"), *written]

        def one_vector(index: str) -> None:
            slots = {node: (code.at(self.form.vector.type, f"%a{k}", index), 0) for k, node in enumerate(blocks)}
            stored = {node: slots[node] for node in read if node in slots}
            body = Body(self.program, self.form.vector, stored, self.module.declarations)
            body.evaluate_all(nodes, [(node, slots[node]) for node in written])
            code.lines += body.lines

        code.loop("%count", one_vector)
        self._call(code, [*map(self._address, blocks)], self._vectors(rows[nodes[0]].size))

    def _product(self, node: int) -> None:
        row, code = self.rows[node], Routine(self.form, self.module)
        (left, right, scale), addresses, operands = row.value, [], []
        for place, (argument, view) in enumerate(zip(row.arguments, (left, right))):
            in_place = self._reads_in_place(argument, node)
            port, offset = self.rows[argument].value if in_place else (0, 0)
            addresses.append(self._tensor(port) if in_place else self._address(argument))
            operands.append(Operand(f"%a{place}", view._replace(offset=view.offset + offset), in_place))
        a, b = operands
        out = Operand("%a2", View.dense(left.rows, right.columns))
        lower = left.rows == right.columns and only_lower_is_read(self.program, node, self.readers[node], left.rows)
        if not self.form.by_rows and not lower and ((b.shared and not a.shared) or a.view.rows == 1):
            # A tile is tall, and its long side should be the operand that is cheap to read.
            a, b, out = b.T, a.T, out.T
        plus = out._replace(base="%a3") if row.arguments[2:] else None
        if self.form.by_rows and b.view.column_stride != 1 != b.view.columns:
            code.inner_products(a, b.T, out, plus, scale)
        else:
            code.product(a, b, out, plus, scale, lower, a.view.columns)
        self._call(code, [*addresses, self._address(node), *map(self._address, row.arguments[2:])])

    def _add_product(self, node: int) -> None:
        """Add a product to a summed output. Lanes join the inner axis, and those that hold no sequence are left out."""
        row, (left, right, scale) = self.rows[node], self.rows[node].value
        addresses, count, borrowed = [*map(self._address, row.arguments)], left.columns, []
        if not self.form.by_rows:
            for place, argument in enumerate(row.arguments):
                size = self.rows[argument].size
                borrowed.append((size, slot := self._allocate(size)))
                apart, counts = self._cell(slot), f"i64 {size}, i64 %lanes, i64 {size}"
                self.code.lines.append(f"call void @store(ptr {addresses[place]}, ptr {apart}, {counts})")
                addresses[place] = apart
            count = self.code.index(("%lanes", left.columns))
            left, right = View.dense(left.columns, left.rows).T, View.dense(*right.shape)
        code = Routine(self.form._replace(by_rows=True), self.module)
        out = Operand("%a2", View.dense(left.rows, right.columns))
        code.product(Operand("%a0", left), Operand("%a1", right), out, out, scale, False, "%count")
        self._call(code, [*addresses, self._tensor(self.running_sums[node])], count)
        for size, slot in borrowed:
            self.free[size].append(slot)

    def _triangular(self, node: int) -> None:
        row, code = self.rows[node], Routine(self.form, self.module)
        given, target = [*map(self._address, row.arguments)], self._address(node)
        if row.operation == "solve":
            triangle, upper = row.value
            view = View.dense(triangle.rows, row.size // triangle.rows)
            code.solve(Operand("%a0", triangle), Operand("%a1", view), Operand("%a2", view), upper)
            self._call(code, [*given, target])
            return
        count, columns = row.value
        size = count * columns + count + columns
        slot, out = self._allocate(size), Operand("%a2", View.dense(count, count))
        work, spare = self._cell(slot), self._cell(slot + count * columns)
        if row.operation == "lower_factor":
            transposed = View.dense(count, columns).T.positions().ravel()
            self._move(compress(transposed, np.arange(count * columns)), given[0], work)
            self._move(straight(count), given[1], spare)
            code.lower_factor(Operand("%a0", View.dense(columns, count)), Operand("%a1", View.dense(2, count)), out)
            self._call(code, [work, spare, target])
        else:
            errors = Operand("%a1", View.dense(1, count)) if row.operation == "semidefinite_root" else None
            code.cholesky(out._replace(base="%a0"), out, errors)
            self._call(code, [given[0], spare, target])
        self.free[size].append(slot)

    def _write_carry(self, nodes: Sequence[int]) -> None:
        sources = {}
        for entry, node in enumerate(nodes):
            row = self.rows[node]
            if row.operation != "carry":
                sources[entry] = self._address(node)
            elif row.value != entry:
                # It may be overwritten before its turn comes.
                sources[entry] = self._cell(self.scratch.allocate(row.size))
                self._move(straight(row.size), self._address(node), sources[entry])
        for entry, source in sources.items():
            self._move(straight(self.rows[nodes[entry]].size), source, self._cell(self.scratch.carry[entry]))

    def _write_outputs(self, timed: bool) -> None:
        for index, output in enumerate(self.program.outputs, len(self.program.inputs)):
            sizes = self.program.sizes(output.nodes) if output.timed == timed else []
            for node, offset, size in zip(output.nodes, accumulate(sizes, initial=0), sizes):
                if self.scratch.is_summed(index):
                    self._add_lanes(node, index, offset)
                else:
                    self._move(straight(size), self._address(node), self._port(index, offset))

    def _add_lanes(self, node: int, port: int, offset: int) -> None:
        """Add a node, over the lanes that hold a sequence, to a summed output."""
        code, scalar = IrFunction(), self.form.vector.scalar

        def one_entry(entry: str) -> None:
            def add(lane: str, total: str) -> list[str]:
                return [code.emit(f"fadd {scalar} {total}, {code.load(scalar, code.at(scalar, cell, lane))}")]

            cell, target = code.at(self.form.cell, "%a0", entry), code.at(scalar, "%a1", entry)
            (total,) = code.loop("%count", add, [(scalar, code.load(scalar, target))])
            code.store(scalar, total, target)

        code.loop(self.rows[node].size, one_entry)
        self._call(code, [self._address(node), self.code.at(scalar, self._tensor(port), offset)], "%lanes")

    def _not_finite(self) -> str:
        """Zero times a number is NaN unless the number is finite."""
        code, kind = self.code, f"<{self.form.lanes} x {self.form.vector.scalar}>"
        total = "zeroinitializer"
        for node in () if self.form.summed else dict.fromkeys(self.program.output_nodes(False)):

            def add(index: str, total: str, base: str = self._address(node)) -> list[str]:
                value = code.load(kind, code.at(self.form.cell, base, index))
                zero = code.emit(f"fmul {kind} {value}, zeroinitializer")
                return [code.emit(f"fadd {kind} {total}, {zero}")]

            (total,) = code.loop(self.rows[node].size, add, [(kind, total)])
        return code.any_lane(code.emit(f"fcmp uno {kind} {total}, zeroinitializer"), self.form.lanes)
