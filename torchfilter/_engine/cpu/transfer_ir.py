"""LLVM IR that moves data between tensors, with a row for each sequence, and scratch memory, with a lane for each.

Lanes past the end of the batch repeat its last sequence, so they compute nothing wild, and may be stored over it.
"""

from .machine import Vector


def transfer_functions(vector: Vector) -> str:
    """`load` and `store`, which move `count` numbers of each of `lanes` rows that lie `stride` numbers apart."""
    return _transfer(vector, loading=True) + _transfer(vector, loading=False)


def _transfer(vector: Vector, loading: bool) -> str:
    width, scalar, packed = vector.lanes, vector.scalar, vector.type
    source, target = ("%in_row", "%in_lane") if loading else ("%in_lane", "%in_row")
    rows = "".join(
        f"""
  %row{lane}.lane = call i64 @llvm.umin.i64(i64 {lane}, i64 %last_lane)
  %row{lane}.offset = mul i64 %row{lane}.lane, %stride
  %row{lane} = getelementptr {scalar}, ptr %column, i64 %row{lane}.offset
  %slot{lane} = getelementptr {packed}, ptr %slots, i64 {lane}"""
        for lane in range(width)
    )
    # One row fills every lane on the way in, and is lane 0 on the way out.
    single = (
        f"""
  %number = load {scalar}, ptr %single_row
  %first = insertelement {packed} poison, {scalar} %number, i32 0
  %splat = shufflevector {packed} %first, {packed} poison, <{width} x i32> zeroinitializer
  store {packed} %splat, ptr %single_slot"""
        if loading
        else f"""
  %number = load {scalar}, ptr %single_slot
  store {scalar} %number, ptr %single_row"""
    )
    return f"""
define hidden void @{"load" if loading else "store"}(ptr noalias %scratch, ptr noalias %tensor, i64 %stride, i64 %lanes, i64 %count) #0 {{
entry:
  %last_lane = sub i64 %lanes, 1
  %last_block = sub i64 %count, {width}
  %one_row = icmp eq i64 %lanes, 1
  br i1 %one_row, label %single, label %several
single:
  %index = phi i64 [0, %entry], [%next_index, %single]
  %single_row = getelementptr {scalar}, ptr %tensor, i64 %index
  %single_slot = getelementptr {packed}, ptr %scratch, i64 %index{single}
  %next_index = add i64 %index, 1
  %more_numbers = icmp slt i64 %next_index, %count
  br i1 %more_numbers, label %single, label %done
several:
  %wide = icmp sge i64 %count, {width}
  br i1 %wide, label %blocks, label %numbers
blocks:
  %position = phi i64 [0, %several], [%next_position, %blocks]
  %block = call i64 @llvm.umin.i64(i64 %position, i64 %last_block)
  %column = getelementptr {scalar}, ptr %tensor, i64 %block
  %slots = getelementptr {packed}, ptr %scratch, i64 %block{rows}{transpose_in_registers(vector, *(("row", "slot") if loading else ("slot", "row")))}
  %next_position = add i64 %position, {width}
  %more_blocks = icmp slt i64 %next_position, %count
  br i1 %more_blocks, label %blocks, label %done
numbers:
  %cell = phi i64 [0, %several], [%next_cell, %numbers]
  %entry_index = udiv i64 %cell, {width}
  %any_lane = urem i64 %cell, {width}
  %lane = call i64 @llvm.umin.i64(i64 %any_lane, i64 %last_lane)
  %lane_offset = mul i64 %lane, %stride
  %offset = add i64 %lane_offset, %entry_index
  %in_row = getelementptr {scalar}, ptr %tensor, i64 %offset
  %in_lane = getelementptr {scalar}, ptr %scratch, i64 %cell
  %moved = load {scalar}, ptr {source}
  store {scalar} %moved, ptr {target}
  %next_cell = add i64 %cell, 1
  %cells = mul i64 %count, {width}
  %more_cells = icmp slt i64 %next_cell, %cells
  br i1 %more_cells, label %numbers, label %done
done:
  ret void
}}
"""  # noqa: E501


def transpose_in_registers(vector: Vector, source: str, target: str) -> str:
    """A square block, transposed in registers by repeated interleaving: gathers and scatters are far slower.

    Numbers are interleaved only within pieces of 128 bits, which is one instruction, and then whole pieces are.
    """
    width, packed, piece = vector.lanes, vector.type, 128 // vector.scalar_bits
    lines = [f"%t0.{lane} = load {packed}, ptr %{source}{lane}, align 4" for lane in range(width)]
    # For each stage, how many numbers move together, and within how many they are interleaved.
    stages = [(1, piece)] * (piece.bit_length() - 1) + [(piece, width)] * ((width // piece).bit_length() - 1)
    for stage, (unit, span) in enumerate(stages):

        def origin(place: int, half: int, unit: int = unit, span: int = span) -> int:
            return place - place % span + half * span // 2 + place % span // (2 * unit) * unit + place % unit

        for lane in range(width):
            first, upper = origin(lane, 0), lane // unit % 2
            picks = ", ".join(f"i32 {origin(entry, upper) + entry // unit % 2 * width}" for entry in range(width))
            lines.append(
                f"%t{stage + 1}.{lane} = shufflevector {packed} %t{stage}.{first}, "
                f"{packed} %t{stage}.{first + span // 2}, <{width} x i32> <{picks}>"
            )
    lines += [f"store {packed} %t{len(stages)}.{lane}, ptr %{target}{lane}, align 4" for lane in range(width)]
    return "".join(f"\n  {line}" for line in lines)
