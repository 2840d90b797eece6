"""LLVM IR for products, triangular solves and factors: register-blocked loops, written for their exact sizes.

A matrix's row is cut into chunks that fill a register: several cells by rows, or else one cell.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from ..compiler.blocks import View
from ..factors import LOST_ROUNDINGS, smallest_variance
from .module_ir import IrFunction, IrModule
from .scratch import KernelForm

# For each number of rows, the chunks across a tile, so that its sums fill at most twelve registers.
_TILE_CHUNKS = {1: 8, 2: 4, 3: 4, 4: 3, 5: 2, 6: 2}
_TILE_ROWS, _ROW_CHUNKS = 6, 8
Index = int | str
# A chunk's first column, counted from the start of its panel, and its number of columns.
Chunk = tuple[int, int]


class Operand(NamedTuple):
    """A matrix in memory. One that is `shared` holds single numbers, which serve every lane."""

    base: str
    view: View
    shared: bool = False

    @property
    def T(self) -> "Operand":
        return self._replace(view=self.view.T)


class Routine(IrFunction):
    def __init__(self, form: KernelForm, module: IrModule) -> None:
        super().__init__()
        self.form, self.module, self.scalar = form, module, form.vector.scalar
        self.number = form.vector.constant

    def kind(self, columns: int = 1) -> str:
        return f"<{columns * self.form.lanes} x {self.scalar}>"

    def spread(self, value: str, given: int, wanted: int) -> str:
        """A vector of one number, repeated; or a vector as it is."""
        if given == wanted:
            return value
        kind = f"<{given} x {self.scalar}>"
        return self.emit(f"shufflevector {kind} {value}, {kind} poison, <{wanted} x i32> zeroinitializer")

    def moved(self, matrix: Operand, row: Index, column: Index) -> Operand:
        """The matrix from that entry on."""
        view = matrix.view
        offset = self.index(view.offset, (row, view.row_stride), (column, view.column_stride))
        base = self.at(self.scalar if matrix.shared else self.form.cell, matrix.base, offset)
        return matrix._replace(base=base, view=view._replace(offset=0))

    def chunk(self, matrix: Operand, row: Index, column: Index, width: int = 1) -> str:
        if matrix.shared and not self.form.by_rows:
            return self.entry(matrix, row, column)
        return self.load(self.kind(width), self.moved(matrix, row, column).base)

    def entry(self, matrix: Operand, row: Index, column: Index, width: int = 1) -> str:
        """One cell, repeated over a chunk."""
        lanes = 1 if matrix.shared else self.form.lanes
        value = self.load(f"<{lanes} x {self.scalar}>", self.moved(matrix, row, column).base)
        return self.spread(value, lanes, width * self.form.lanes)

    def put(self, matrix: Operand, row: Index, column: Index, value: str, width: int = 1) -> None:
        self.store(self.kind(width), value, self.moved(matrix, row, column).base)

    def do(self, opcode: str, a: str, b: str, width: int = 1) -> str:
        return self.emit(f"{opcode} {'' if ' ' in opcode else 'contract '}{self.kind(width)} {a}, {b}")

    def choose(self, mask: str, a: str, b: str) -> str:
        return self.emit(f"select <{self.form.lanes} x i1> {mask}, {self.kind()} {a}, {self.kind()} {b}")

    def intrinsic(self, name: str, value: str) -> str:
        kind, symbol = self.kind(), f"llvm.{name}.v{self.form.lanes}f{self.form.vector.scalar_bits}"
        self.module.declarations.add(f"declare {kind} @{symbol}({kind}) nounwind nobuiltin memory(none)")
        return self.emit(f"call {kind} @{symbol}({kind} {value})")

    def panels(
        self, columns: int, most: int, body: Callable[[Index, list[Chunk]], None], overlap: bool = False
    ) -> None:
        """Call `body` with the first column and the chunks of each panel of at most that many.

        With `overlap`, the last chunk may go over some columns again, in place of several narrow ones.
        """
        width = self.form.vector.lanes // self.form.lanes
        span, full = most * width, columns // (most * width)
        self.loop(full, lambda panel: body(self.index((panel, span)), [(k * width, width) for k in range(most)]))
        rest, chunks, first = columns - full * span, [], 0
        while first < rest:
            while width > rest - first:
                if overlap and width <= columns and 2 * (rest - first) > width:
                    first = rest - width
                else:
                    width //= 2
            chunks.append((first, width))
            first += width
        if chunks:
            body(full * span, chunks)

    def sums(
        self, a: Operand, b: Operand, rows: int, chunks: Sequence[Chunk], depth: Index, start: Index = 0
    ) -> list[str]:
        """A tile of `A B`, row by row, over the inner indices from `start` up to `depth`."""

        def add(inner: Index, *totals: str) -> list[str]:
            left, right = self.moved(a, 0, inner), self.moved(b, inner, 0)
            across, updated = [self.chunk(right, 0, *chunk) for chunk in chunks], list[str]()
            for row in range(rows):
                entries = {width: self.entry(left, row, 0, width) for width in {width for _, width in chunks}}
                for value, (_, width) in zip(across, chunks):
                    term = self.do("fmul", entries[width], value, width)
                    updated.append(self.do("fadd", totals[len(updated)], term, width))
            return updated

        return self.loop(depth, add, [(self.kind(width), "zeroinitializer") for _, width in chunks] * rows, start)

    def product(
        self, a: Operand, b: Operand, out: Operand, plus: Operand | None, scale: float, lower: bool, depth: Index
    ) -> None:
        """With `lower`, tiles above the diagonal are left unwritten."""
        count, columns = out.view.shape
        height = -(-count // -(-count // _TILE_ROWS))

        def panel(first: Index, chunks: list[Chunk]) -> None:
            def tile(top: Index, rows: int) -> None:
                totals = iter(self.sums(self.moved(a, top, 0), self.moved(b, 0, first), rows, chunks, depth))
                target, addend = self.moved(out, top, first), plus and self.moved(plus, top, first)
                for row in range(rows):
                    for column, width in chunks:
                        total = next(totals)
                        total = total if scale == 1 else self.do("fmul", total, self.number(scale), width)
                        if addend:
                            total = self.do("fadd", total, self.chunk(addend, row, column, width), width)
                        self.put(target, row, column, total, width)

            start = self.emit(f"udiv i64 {first}, {height}") if lower else 0
            self.loop(count // height, lambda block: tile(self.index((block, height)), height), start=start)
            if count % height:
                tile(count - count % height, count % height)

        self.panels(columns, _TILE_CHUNKS[height], panel, overlap=plus is None or plus.base != out.base)

    def inner_products(self, row: Operand, rows: Operand, out: Operand, plus: Operand | None, scale: float) -> None:
        """By rows, one row times each of some others, which spares transposing them."""
        (count, depth), width = rows.view.shape, self.form.vector.lanes

        def tile(top: Index, height: int) -> None:
            others = self.moved(rows, top, 0)

            def added(place: Index, wide: int, totals: Sequence[str]) -> list[str]:
                own, rest = self.chunk(row, 0, place, wide), self.moved(others, 0, place)
                terms = [self.do("fmul", own, self.chunk(rest, k, 0, wide), wide) for k in range(height)]
                return [self.do("fadd", total, term, wide) for total, term in zip(totals, terms)]

            zeros = [(self.kind(width), "zeroinitializer")] * height
            totals = self.loop(depth // width, lambda k, *sums: added(self.index((k, width)), width, sums), zeros)
            totals = [self.emit(f"bitcast {self.scalar} {self.total(x, width)} to {self.kind()}") for x in totals]
            for place in range(depth - depth % width, depth):
                totals = added(place, 1, totals)
            for k, total in enumerate(totals):
                column = self.index((top, 1), k)
                total = total if scale == 1 else self.do("fmul", total, self.number(scale))
                self.put(out, 0, column, self.do("fadd", total, self.chunk(plus, 0, column)) if plus else total)

        self.loop(count // _ROW_CHUNKS, lambda block: tile(self.index((block, _ROW_CHUNKS)), _ROW_CHUNKS))
        if count % _ROW_CHUNKS:
            tile(count - count % _ROW_CHUNKS, count % _ROW_CHUNKS)

    def total(self, chunk: str, width: int) -> str:
        """By rows, the sum of a chunk's numbers."""
        name, kind = f"llvm.vector.reduce.fadd.v{width}f{self.form.vector.scalar_bits}", self.kind(width)
        self.module.declarations.add(f"declare {self.scalar} @{name}({self.scalar}, {kind})")
        return self.emit(f"call reassoc {self.scalar} @{name}({self.scalar} 0.0, {kind} {chunk})")

    def eliminate(self, weights: Operand, done: Operand, source: Operand, row: Index, start: Index, end: Index) -> None:
        """Write into `done` that row of the source, less its rows from `start` to `end` times these weights."""

        def panel(first: Index, chunks: list[Chunk]) -> None:
            totals = self.sums(self.moved(weights, row, 0), self.moved(done, 0, first), 1, chunks, end, start)
            given, target = self.moved(source, row, first), self.moved(done, row, first)
            for total, (column, width) in zip(totals, chunks):
                self.put(target, 0, column, self.do("fsub", self.chunk(given, 0, column, width), total, width), width)

        self.panels(done.view.columns, _ROW_CHUNKS, panel)

    def substitute(
        self, weights: Operand, done: Operand, source: Operand, backwards: bool, finish: Callable[[Index], None]
    ) -> None:
        """`eliminate` and then `finish` each row in turn. Those of a tile lose all earlier tiles in one product."""
        size = done.view.rows
        height = _TILE_ROWS if size >= 3 * _TILE_ROWS else size

        def tile(before: Index, count: int) -> None:
            top, rest = self.index(size - count, (before, -1)) if backwards else before, source
            end = self.index((top, 1), count)
            if height < size:
                first, target, rest = end if backwards else 0, self.moved(done, top, 0), done
                target = target._replace(view=target.view._replace(rows=count))
                earlier = self.moved(weights, top, first), self.moved(done, first, 0)
                self.product(*earlier, target, self.moved(source, top, 0), -1.0, False, before)

            def one_row(place: Index) -> None:
                row = self.index((end, 1), -1, (place, -1)) if backwards else self.index((top, 1), (place, 1))
                self.eliminate(weights, done, rest, row, *((self.index((row, 1), 1), end) if backwards else (top, row)))
                finish(row)

            self.loop(count, one_row)

        self.loop(size // height, lambda block: tile(self.index((block, height)), height))
        if size % height:
            tile(size - size % height, size % height)

    def map_row(self, matrix: Operand, row: Index, change: Callable[[str, Index, int], str]) -> None:
        """Replace each chunk with `change(chunk, its first column, its width)`."""

        def panel(first: Index, chunks: list[Chunk]) -> None:
            for offset, width in chunks:
                column = self.index((first, 1), offset)
                self.put(matrix, row, column, change(self.chunk(matrix, row, column, width), column, width), width)

        self.panels(matrix.view.columns, 1, panel)

    def times(self, chunk: str, cell: str, width: int) -> str:
        return self.do("fmul", chunk, self.spread(cell, self.form.lanes, width * self.form.lanes), width)

    def solve(self, triangle: Operand, right: Operand, out: Operand, upper: bool) -> None:
        def divide(row: Index) -> None:
            inverse = self.do("fdiv", self.number(1.0), self.entry(triangle, row, row))
            self.map_row(out, row, lambda chunk, _, width: self.times(chunk, inverse, width))

        self.substitute(triangle, out, right, upper, divide)

    def _inverse_root(self, pivot: str, floor: str) -> tuple[str, str]:
        """A pivot's root, and the inverse of that. For a pivot that is lost to rounding, the floor's root, and 0."""
        dtype = torch.float64 if self.form.vector.double else torch.float32
        floor = self.do("fadd", floor, self.number(smallest_variance(dtype)))
        lost = self.do("fcmp ole", pivot, floor)
        root = self.intrinsic("sqrt", self.choose(lost, floor, pivot))
        return root, self.choose(lost, "zeroinitializer", self.do("fdiv", self.number(1.0), root))

    def _finish_row(self, out: Operand, row: Index, inverse: str) -> None:
        self.map_row(out, row, lambda chunk, _, width: self.times(chunk, inverse, width))
        self.loop(row, lambda column: self.put(out, row, column, "zeroinitializer"))

    def cholesky(self, matrix: Operand, out: Operand, errors: Operand | None) -> None:
        """The upper factor. With a row to hold the pivots' `errors`, it is `semidefinite_root`."""
        size, epsilon = out.view.rows, 2.0 ** (-52 if self.form.vector.double else -23)

        def rounding(row: Index, count: float) -> str:
            return self.do("fmul", self.intrinsic("fabs", self.entry(matrix, row, row)), self.number(count * epsilon))

        def one_row(row: Index) -> None:
            floor = self.entry(errors, 0, row) if errors else rounding(row, 1.0)
            root, inverse = self._inverse_root(self.entry(out, row, row), floor)
            self._finish_row(out, row, inverse)
            if errors is None:
                self.put(out, row, row, root)
                return
            growth = self.do("fmul", self.do("fmul", inverse, floor), inverse)

            def grown(error: str, column: Index, width: int) -> str:
                entries = self.chunk(out, row, column, width)
                squares = self.do("fmul", entries, entries, width)
                return self.do("fadd", error, self.times(squares, growth, width), width)

            self.map_row(errors, 0, grown)

        if errors:
            self.loop(size, lambda row: self.put(errors, 0, row, rounding(row, LOST_ROUNDINGS)))
        self.substitute(out.T, out, matrix, False, one_row)

    def lower_factor(self, work: Operand, floors: Operand, out: Operand) -> None:
        """The transposed factor. `work` holds the rows as its columns, and is used up; `floors` has a spare row."""
        depth, size = work.view.shape
        width = self.form.vector.lanes // self.form.lanes

        def one_row(row: Index) -> None:
            # The chunks to the left of the diagonal are finished.
            begun = 0 if size <= 2 * width else self.emit(f"udiv i64 {row}, {2 * width}")
            pivot_row = self.moved(work, 0, row).T

            def unfinished(body: Callable[[Index, list[Chunk]], None]) -> None:
                full = size // (2 * width)
                pair = [(0, width), (width, width)]
                self.loop(full, lambda panel: body(self.index((panel, 2 * width)), pair), start=begun)
                self.panels(size - full * 2 * width, 2, lambda _, chunks: body(full * 2 * width, chunks))

            def project(first: Index, chunks: list[Chunk]) -> None:
                totals = self.sums(pivot_row, self.moved(work, 0, first), 1, chunks, depth)
                for total, (column, wide) in zip(totals, chunks):
                    self.put(self.moved(out, row, first), 0, column, total, wide)

            unfinished(project)
            floor = self.entry(floors, 0, row)
            _, inverse = self._inverse_root(self.entry(out, row, row), self.do("fmul", floor, floor))
            self._finish_row(out, row, inverse)
            self.loop(depth, lambda k: self.put(floors, 1, k, self.do("fmul", self.entry(pivot_row, 0, k), inverse)))

            def remove(first: Index, chunks: list[Chunk]) -> None:
                shares = [self.chunk(self.moved(out, row, first), 0, *chunk) for chunk in chunks]

                def one_entry(k: Index) -> None:
                    target = self.moved(work, k, first)
                    for share, (column, wide) in zip(shares, chunks):
                        part = self.do("fmul", share, self.entry(floors, 1, k, wide), wide)
                        rest = self.do("fsub", self.chunk(target, 0, column, wide), part, wide)
                        self.put(target, 0, column, rest, wide)

                self.loop(depth, one_entry)

            unfinished(remove)

        self.loop(size, one_row)
