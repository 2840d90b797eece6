"""LLVM IR that copies or adds cells from one block to another, as a table of boxes says."""

from array import array
from collections import defaultdict

from ..compiler.boxes import Box, Boxes
from .matrix_ir import Index, Routine
from .module_ir import IrModule
from .scratch import KernelForm
from .transfer_ir import transpose_in_registers

_MOVE_PARAMETERS = "ptr noalias %source, ptr noalias %target, ptr %table, i64 %boxes"


def move_calls(form: KernelForm, module: IrModule, boxes: Boxes, adding: bool, source: str, target: str) -> list[str]:
    kinds: dict[str, list[Box]] = defaultdict(list)
    for box in boxes:
        for kind, part in _classified(box, form, adding):
            kinds[kind].append(part)
    calls = []
    for kind, parts in kinds.items():
        routine = module.routine(_MOVE_PARAMETERS, _mover(form, module, kind, adding))
        table = module.table(array("q", [number for part in parts for number in part]).tobytes())
        calls.append(f"call void {routine}(ptr {source}, ptr {target}, ptr {table}, i64 {len(parts)})")
    return calls


def _turned(box: Box) -> Box:
    """The same moves, with the inner and the outer loop exchanged."""
    inner, outer = (box.length, box.source_step, box.target_step), (box.rows, box.source_by_row, box.target_by_row)
    return Box(box.source, box.target, *inner, *outer)


def _piece(box: Box, rows: range, places: range) -> Box:
    source = box.source + rows.start * box.source_by_row + places.start * box.source_step
    target = box.target + rows.start * box.target_by_row + places.start * box.target_step
    return box._replace(source=source, target=target, rows=len(rows), length=len(places))


def _classified(box: Box, form: KernelForm, adding: bool) -> list[tuple[str, Box]]:
    """By rows, the parts of a box that can move a vector at a time, and the rest."""
    width = form.vector.lanes
    for way in (box, _turned(box)) if form.by_rows else ():
        kind = {(1, 1): "runs", (0, 1): "spreads", (1, 0): "sums"}.get((way.source_step, way.target_step))
        rows, places = way.rows, way.length - way.length % width
        if kind is None and way.target_step == 1 == way.source_by_row and rows >= width and not adding:
            kind, rows = "squares", rows - rows % width
        if kind and places:
            parts = [
                (kind, _piece(way, range(rows), range(places))),
                ("cells", _piece(way, range(rows), range(places, way.length))),
                ("cells", _piece(way, range(rows, way.rows), range(way.length))),
            ]
            return [(kind, part) for kind, part in parts if part.rows and part.length]
    if not form.by_rows and box.length > 1 and box.target_step == 0:
        return [("sums", box)]
    return [("cells", _turned(box) if box.rows > box.length and box.target_by_row else box)]


def _mover(form: KernelForm, module: IrModule, kind: str, adding: bool) -> list[str]:
    code, vector = Routine(form, module), form.vector
    width = vector.lanes if form.by_rows and kind != "cells" else 1
    cells = code.kind(width)

    def one_box(number: Index) -> None:
        row = code.at("i64", "%table", code.index((number, len(Box._fields))))
        box = {name: code.load("i64", code.at("i64", row, place)) for place, name in enumerate(Box._fields)}
        height = width if kind == "squares" else 1

        def stepped(base: str, index: Index, stride: str, scale: int = 1) -> str:
            return code.at(form.cell, base, code.emit(f"mul i64 {code.index((index, scale))}, {box[stride]}"))

        def write(value: str, address: str, kind: str) -> None:
            total = code.emit(f"fadd {kind} {value}, {code.load(kind, address)}") if adding else value
            code.store(kind, total, address)

        def one_row(index: Index) -> None:
            origin = stepped(code.at(form.cell, "%source", box["source"]), index, "source_by_row", height)
            goal = stepped(code.at(form.cell, "%target", box["target"]), index, "target_by_row", height)

            def one_move(place: Index, total: str = "") -> list[str]:
                read, written = stepped(origin, place, "source_step", width), stepped(goal, place, "target_step", width)
                if kind == "squares":
                    for lane in range(width):
                        for end, base, stride in (("from", read, "source_step"), ("to", written, "target_by_row")):
                            address = stepped(base, lane, stride)
                            code.lines.append(f"%{end}{lane} = getelementptr i8, ptr {address}, i64 0")
                    code.lines.append(transpose_in_registers(vector, "from", "to"))
                    return []
                value = code.load(code.kind() if kind == "spreads" else cells, read)
                value = code.spread(value, 1, width) if kind == "spreads" else value
                if total:
                    return [code.do("fadd", total, value, width)]
                write(value, written, cells)
                return []

            moves = code.emit(f"udiv i64 {box['length']}, {width}")
            if kind != "sums":
                code.loop(moves, one_move)
                return
            (total,) = code.loop(moves, one_move, [(cells, "zeroinitializer")])
            write(code.total(total, width) if form.by_rows else total, goal, form.cell)

        code.loop(code.emit(f"udiv i64 {box['rows']}, {height}"), one_row)

    code.loop("%boxes", one_box)
    return code.lines
