"""How a kernel holds its sequences, and where each thing lies in a thread's scratch memory."""

from typing import NamedTuple

from ..compiler.program import Program
from .machine import Vector

# Steps are moved in and out in tiles of about this many cells, which stay in the first-level cache.
_TILE_CELLS = 512
# The integers that a kernel is given before the strides and the addresses.
HEADER_LENGTH = 6
# Those of `start`, `step` and `end`: the step is counted within its tile, and `lanes` hold real sequences.
STEP_PARAMETERS = "(ptr noalias %scratch, i64 %step, ptr %arguments, i64 %shard, i64 %lanes)"


class KernelForm(NamedTuple):
    """A cell is one number of each sequence in flight: a vector with a lane for each, or, `by_rows`, one number."""

    vector: Vector
    by_rows: bool = False
    # Which outputs are added up over the batch.
    summed: tuple[bool, ...] = ()

    @property
    def lanes(self) -> int:
        return 1 if self.by_rows else self.vector.lanes

    @property
    def cell(self) -> str:
        return self.vector.scalar if self.by_rows else self.vector.type


class Scratch:
    """Offsets are in cells: first the carry, then the ports, then whatever the arithmetic asks for."""

    def __init__(self, program: Program, form: KernelForm) -> None:
        self.program, self.form, self.ports, self.size = program, form, program.ports(), 0
        read = {row.port for row in program.instructions if row.operation == "input"}
        self.used = [k for k, port in enumerate(self.ports) if port.size and (k in read or self.is_output(k))]
        per_step = sum(self.ports[index].size for index in self.used if self.ports[index].timed)
        self.tile = 16 * max(1, min(4, _TILE_CELLS // (16 * per_step or 1))) if per_step <= 64 else 4
        self.tile = 1 if per_step > _TILE_CELLS else self.tile
        self.carry = [self.allocate(size) for size in program.sizes(program.starts)]
        # The ports that are moved through scratch memory. The others are used where they lie.
        self.offsets: dict[int, int] = {}

    def stage(self, index: int) -> None:
        port = self.ports[index]
        self.offsets[index] = self.allocate(port.size * (self.tile if port.timed else 1))

    def allocate(self, cells: int) -> int:
        """A whole number of vectors."""
        unit = self.form.vector.lanes // self.form.lanes
        offset, self.size = self.size, self.size + -(-cells // unit) * unit
        return offset

    def is_output(self, index: int) -> bool:
        return index >= len(self.program.inputs)

    def is_summed(self, index: int) -> bool:
        return bool(self.form.summed) and self.is_output(index) and self.form.summed[index - len(self.program.inputs)]

    @property
    def bytes(self) -> int:
        """With room for a vector that overhangs the end."""
        return (self.size * self.form.lanes + 2 * self.form.vector.lanes) * self.form.vector.scalar_bits // 8
