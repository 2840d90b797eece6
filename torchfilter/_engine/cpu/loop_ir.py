"""LLVM IR for a whole kernel: the loops over groups of sequences and over time.

`run` takes an array of 64-bit integers: the `LaunchHeader`, a batch stride for each input and output, and then the
address of each. A stride of 0 means that all sequences share the tensor. Group `g` belongs to shard `g mod shards`, and
threads claim whole shards. A summed output has a row for each shard.
"""

from typing import NamedTuple

from ..compiler.program import Program
from .arrangement import arranged
from .block_ir import Blocks
from .module_ir import IrModule
from .scratch import HEADER_LENGTH, KernelForm, Scratch
from .transfer_ir import transfer_functions
from .unrolled_ir import Unrolled

# More scratch memory than this comes from the caller, because a thread's stack may be small.
MOST_STACK_BYTES = 32 * 1024
# The control bits that flush denormal numbers to zero: some CPUs are very slow on underflowing weights.
_FLUSH_DENORMALS = 0x8040
_CACHE_LINE, _MOST_PREFETCHES = 64, 32


class LaunchHeader(NamedTuple):
    next_shard: int
    # Raised by the kernel if an output that is not timed is not finite.
    not_finite: int
    batch: int
    steps: int
    shards: int
    # The address of the scratch memory that no thread has taken yet.
    free_memory: int


# For one thread, on arguments that are used again: it clears the header's counts, and says whether all is finite.
_RUN_ALONE = """store <2 x i64> zeroinitializer, ptr %arguments, align 8
call void @run(ptr %arguments)
%not_finite.at = getelementptr i64, ptr %arguments, i64 1
%not_finite = load i64, ptr %not_finite.at
%finite = icmp eq i64 %not_finite, 0
%result = zext i1 %finite to i32
ret i32 %result"""


def kernel_ir(program: Program, form: KernelForm, triple: str) -> tuple[list[str], int]:
    """The modules, and the bytes of scratch memory that each thread needs."""
    program, running_sums = arranged(program, form) if program.has_blocks else (program, {})
    scratch, module = Scratch(program, form), IrModule(form.vector, triple)
    module.definitions.append(transfer_functions(form.vector))
    module.declarations.add("declare i64 @llvm.umin.i64(i64, i64)")
    module.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
    module.declarations.add("declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)")
    (Blocks(scratch, module, running_sums) if program.has_blocks else Unrolled(scratch, module)).define()
    size = -(-scratch.bytes // 64) * 64
    module.define("void @run(ptr %arguments)", [_run(scratch, module, size)])
    module.define("i32 @run_alone(ptr %arguments)", [_RUN_ALONE])
    return module.texts(), size


def _transfers(scratch: Scratch, outputs: bool, timed: bool) -> str:
    form, lines = scratch.form, []
    for index, offset in scratch.offsets.items():
        port = scratch.ports[index]
        if scratch.is_output(index) != outputs or port.timed != timed:
            continue
        p = f"%p{index}"
        lines += [
            f"{p}.row = mul i64 %first, {p}.stride",
            f"{p}.column = mul i64 {'%time' if timed else 0}, {port.size}",
            f"{p}.offset = add i64 {p}.row, {p}.column",
            f"{p}.data = getelementptr {form.vector.scalar}, ptr {p}, i64 {p}.offset",
            f"{p}.count = mul i64 {'%tile_steps' if timed else 1}, {port.size}",
            f"{p}.bytes = mul i64 {p}.count, {form.vector.scalar_bits // 8}",
            f"{p}.shared = icmp eq i64 {p}.stride, 0",
            f"{p}.lanes = select i1 {p}.shared, i64 1, i64 %lanes",
            f"{p}.slots = getelementptr {form.cell}, ptr %scratch, i64 {offset}",
        ]
        name = "store" if outputs else "load"
        move = f"@{name}(ptr {p}.slots, ptr {p}.data, i64 {p}.stride, i64 {p}.lanes, i64 {p}.count)"
        if form.by_rows:
            target, source = ("data", "slots") if outputs else ("slots", "data")
            move = f"@llvm.memcpy.p0.p0.i64(ptr {p}.{target}, ptr {p}.{source}, i64 {p}.bytes, i1 false)"
        if outputs:
            # Only the first group writes a shared output.
            lines += [
                f"{p}.skip = and i1 {p}.shared, %later_group",
                f"br i1 {p}.skip, label %stored{index}, label %store{index}",
                f"store{index}:\ncall void {move}\nbr label %stored{index}\nstored{index}:",
            ]
        else:
            lines.append(f"call void {move}")
    return "\n".join(lines)


def _prefetches(scratch: Scratch) -> str:
    """Each step asks for its share of the cache lines that the tile will be written to, while it computes."""
    form, lines = scratch.form, []
    for index in () if form.by_rows else filter(scratch.is_output, scratch.offsets):
        port, width = scratch.ports[index], form.vector.scalar_bits // 8
        count = -(-port.size * width * form.lanes // _CACHE_LINE) * port.timed
        for place in range(count if count <= _MOST_PREFETCHES else 0):
            p, q = f"%p{index}", f"%q{index}.{place}"
            lines += [
                f"{q}.first = mul i64 %count, {count}",
                f"{q}.number = add i64 {q}.first, {place}",
                f"{q}.lane = urem i64 {q}.number, {form.lanes}",
                f"{q}.line = udiv i64 {q}.number, {form.lanes}",
                f"{q}.sequence = add i64 %first, {q}.lane",
                f"{q}.row = mul i64 {q}.sequence, {p}.stride",
                f"{q}.column = mul i64 %time, {port.size}",
                f"{q}.tile = add i64 {q}.row, {q}.column",
                f"{q}.start = getelementptr {form.vector.scalar}, ptr {p}, i64 {q}.tile",
                f"{q} = getelementptr [{_CACHE_LINE} x i8], ptr {q}.start, i64 {q}.line",
                f"call void @llvm.prefetch.p0(ptr {q}, i32 1, i32 3, i32 1)",
            ]
    return "\n".join(lines)


def _run(scratch: Scratch, module: IrModule, size: int) -> str:
    assert len(LaunchHeader._fields) == HEADER_LENGTH
    unpack = [f"%{name}.at = getelementptr i64, ptr %arguments, i64 {k}" for k, name in enumerate(LaunchHeader._fields)]
    unpack += [f"%{name} = load i64, ptr %{name}.at" for name in ("batch", "steps", "shards")]
    for index in scratch.offsets:
        port = f"%p{index}"
        for name, kind, place in ((f"{port}.stride", "i64", index), (port, "ptr", index + len(scratch.ports))):
            unpack.append(f"{name}.at = getelementptr i64, ptr %arguments, i64 {HEADER_LENGTH + place}")
            unpack.append(f"{name} = load {kind}, ptr {name}.at")
    if size <= MOST_STACK_BYTES:
        unpack.append(f"%scratch = alloca i8, i64 {size}, align 64")
    else:
        unpack.append(f"%memory = atomicrmw add ptr %free_memory.at, i64 {size} monotonic")
        unpack.append("%scratch = inttoptr i64 %memory to ptr")
    flush = restore = ""
    if module.triple.startswith("x86_64"):
        module.declarations |= {"declare void @llvm.x86.sse.stmxcsr(ptr)", "declare void @llvm.x86.sse.ldmxcsr(ptr)"}
        flush = f"""%modes = alloca i32
call void @llvm.x86.sse.stmxcsr(ptr %modes)
%saved_modes = load i32, ptr %modes
%flushing = or i32 %saved_modes, {_FLUSH_DENORMALS}
store i32 %flushing, ptr %modes
call void @llvm.x86.sse.ldmxcsr(ptr %modes)"""
        restore = "store i32 %saved_modes, ptr %modes\ncall void @llvm.x86.sse.ldmxcsr(ptr %modes)"
    reverse, lanes, header = scratch.program.reverse, scratch.form.lanes, "\n".join(unpack)

    def arguments(step: str) -> str:
        return f"(ptr %scratch, i64 {step}, ptr %arguments, i64 %shard, i64 %lanes)"

    return f"""{header}
{flush}
br label %claim
claim:
%shard = atomicrmw add ptr %next_shard.at, i64 1 monotonic
%claimed = icmp slt i64 %shard, %shards
br i1 %claimed, label %groups, label %done
groups:
%group_number = phi i64 [%shard, %claim], [%next_group, %group_done]
%next_group = add i64 %group_number, %shards
%first = mul i64 %group_number, {lanes}
%sequences_left = sub i64 %batch, %first
%more_groups = icmp sgt i64 %sequences_left, 0
br i1 %more_groups, label %group, label %claim
group:
%lanes = call i64 @llvm.umin.i64(i64 %sequences_left, i64 {lanes})
%later_group = icmp ne i64 %first, 0
{_transfers(scratch, outputs=False, timed=False)}
call void @start{arguments("0")}
br label %tiles
tiles:
%steps_done = phi i64 [0, %group], [%next_steps_done, %tile_done]
%steps_left = sub i64 %steps, %steps_done
%more_tiles = icmp sgt i64 %steps_left, 0
br i1 %more_tiles, label %tile, label %last_step
tile:
%tile_steps = call i64 @llvm.umin.i64(i64 %steps_left, i64 {scratch.tile})
%next_steps_done = add i64 %steps_done, %tile_steps
%time = {"sub i64 %steps, %next_steps_done" if reverse else "add i64 %steps_done, 0"}
{_transfers(scratch, outputs=False, timed=True)}
br label %each_step
each_step:
%count = phi i64 [0, %tile], [%next_count, %each_step]
%next_count = add i64 %count, 1
%step = {"sub i64 %tile_steps, %next_count" if reverse else "add i64 %count, 0"}
{_prefetches(scratch)}
call void @step{arguments("%step")}
%more_steps = icmp slt i64 %next_count, %tile_steps
br i1 %more_steps, label %each_step, label %write_tile
write_tile:
{_transfers(scratch, outputs=True, timed=True)}
br label %tile_done
tile_done:
br label %tiles
last_step:
%failed = call i1 @end{arguments("0")}
{_transfers(scratch, outputs=True, timed=False)}
br i1 %failed, label %raise_flag, label %group_done
raise_flag:
store atomic i64 1, ptr %not_finite.at monotonic, align 8
br label %group_done
group_done:
br label %groups
done:
{restore}
ret void"""
