"""LLVM IR that copies or adds cells from one block to another, as a table of boxes says."""

from array import array
from collections import defaultdict

from ..compiler.boxes import Box, Boxes
from .matrix_ir import Index, Routine
from .module_ir import Module
from .scratch import Form
from .transfer_ir import transpose_in_registers

_PARAMETERS = "ptr noalias %source, ptr noalias %target, ptr %table, i64 %boxes"


def move_calls(form: Form, module: Module, boxes: Boxes, adding: bool, source: str, target: str) -> list[str]:
    kinds: dict[str, list[Box]] = defaultdict(list)
    for box in boxes:
        for kind, part in _classified(box, form, adding):
            kinds[kind].append(part)
    calls = []
    for kind, parts in kinds.items():
        routine = module.routine(_PARAMETERS, _mover(form, module, kind, adding))
        table = module.table(array("q", [number for part in parts for number in part]).tobytes())
        calls.append(f"call void {routine}(ptr {source}, ptr {target}, ptr {table}, i64 {len(parts)})")
    return calls


def _turned(box: Box) -> Box:
    return (*box[:2], *box[5:], *box[2:5])


def _classified(box: Box, form: Form, adding: bool) -> list[tuple[str, Box]]:
    """By rows, the parts of a box that can move a vector at a time, and the rest."""
    width = form.vector.lanes
    for source, target, rows, *outer, count, by_source, by_target in (box, _turned(box)) if form.by_rows else ():
        kind = {(1, 1): "runs", (0, 1): "spreads", (1, 0): "sums"}.get((by_source, by_target))
        if kind is None and by_target == 1 == outer[0] and rows >= width and not adding:
            kind, whole = "squares", rows - rows % width
        else:
            whole = rows
        if kind and count >= width:
            done = count - count % width
            parts = [
                (kind, (source, target, whole, *outer, done, by_source, by_target)),
                (
                    "cells",
                    (
                        source + done * by_source,
                        target + done * by_target,
                        whole,
                        *outer,
                        count - done,
                        by_source,
                        by_target,
                    ),
                ),
                (
                    "cells",
                    (
                        source + whole * outer[0],
                        target + whole * outer[1],
                        rows - whole,
                        *outer,
                        count,
                        by_source,
                        by_target,
                    ),
                ),
            ]
            return [(kind, part) for kind, part in parts if part[2] and part[5]]
    if not form.by_rows and box[5] > 1 and box[7] == 0:
        return [("sums", box)]
    return [("cells", _turned(box) if box[2] > box[5] and box[4] else box)]


def _mover(form: Form, module: Module, kind: str, adding: bool) -> list[str]:
    code, vector = Routine(form, module), form.vector
    width = vector.lanes if form.by_rows and kind != "cells" else 1
    cells = code.kind(width)

    def one_box(number: Index) -> None:
        row = code.at("i64", "%table", code.index((number, 8)))
        source, target, rows, *outer, count, by_source, by_target = (
            code.load("i64", code.at("i64", row, k)) for k in range(8)
        )
        height = width if kind == "squares" else 1

        def stepped(base: str, index: Index, stride: str, scale: int) -> str:
            return code.at(form.cell, base, code.emit(f"mul i64 {code.index((index, scale))}, {stride}"))

        def write(value: str, address: str, kind: str) -> None:
            code.store(
                kind, code.emit(f"fadd {kind} {value}, {code.load(kind, address)}") if adding else value, address
            )

        def one_row(index: Index) -> None:
            origin = stepped(code.at(form.cell, "%source", source), index, outer[0], height)
            goal = stepped(code.at(form.cell, "%target", target), index, outer[1], height)

            def one_move(place: Index, total: str = "") -> list[str]:
                read, written = stepped(origin, place, by_source, width), stepped(goal, place, by_target, width)
                if kind == "squares":
                    for lane in range(width):
                        code.lines.append(
                            f"%from{lane} = getelementptr i8, ptr {stepped(read, lane, by_source, 1)}, i64 0"
                        )
                        code.lines.append(
                            f"%to{lane} = getelementptr i8, ptr {stepped(written, lane, outer[1], 1)}, i64 0"
                        )
                    code.lines.append(transpose_in_registers(vector, "from", "to"))
                    return []
                value = (
                    code.spread(code.load(code.kind(), read), 1, width) if kind == "spreads" else code.load(cells, read)
                )
                if total:
                    return [code.do("fadd", total, value, width)]
                write(value, written, cells)
                return []

            moves = code.emit(f"udiv i64 {count}, {width}")
            if kind != "sums":
                code.loop(moves, one_move)
                return
            (total,) = code.loop(moves, one_move, [(cells, "zeroinitializer")])
            if form.by_rows:
                name = f"llvm.vector.reduce.fadd.v{width}f{64 if vector.double else 32}"
                module.declarations.add(f"declare {form.cell} @{name}({form.cell}, {cells})")
                total = code.emit(f"call reassoc {form.cell} @{name}({form.cell} 0.0, {cells} {total})")
            write(total, goal, form.cell)

        code.loop(code.emit(f"udiv i64 {rows}, {height}"), one_row)

    code.loop("%boxes", one_box)
    return code.lines
