"""A program as CUDA C. Without `__CUDACC__` the same text is C++ for the host, in which a loop stands for the threads.

Entry `k` of step `t` of a sequence lies at `sequence · by_sequence + (t · size + k) · by_entry`. With the batch last in
memory, neighbouring threads touch neighbouring addresses.
"""

import math

from ..c_text import Dialect, statements
from ..compiler.program import Instruction, Program

THREADS_IN_A_BLOCK = 64
# Without the 1, the compiler spills registers to fit many blocks on a multiprocessor.
_PRELUDE = f"""#ifdef __CUDACC__
#define KERNEL extern "C" __global__ __launch_bounds__({THREADS_IN_A_BLOCK}, 1) void run(const Arguments a)
#define EACH_THREAD const long long sequence = blockIdx.x * (long long)blockDim.x + threadIdx.x;
#define INFINITE __int_as_float(0x7f800000)
#define NOT_A_NUMBER __int_as_float(0x7fffffff)
#else
#include <math.h>
#define KERNEL extern "C" void run(const Arguments &a, long long threads)
#define EACH_THREAD for (long long sequence = 0; sequence < threads; ++sequence)
#define INFINITE INFINITY
#define NOT_A_NUMBER NAN
#endif
#define AT(port, index) a.ports[port].data[sequence * a.ports[port].by_sequence + (index) * a.ports[port].by_entry]
struct Port {{ real *data; long long by_sequence, by_entry; }};"""


def cuda_source(program: Program, double: bool) -> str:
    rows, ports = program.instructions, program.ports()

    def place(port: int, entry: int) -> str:
        return f"AT({port}, {f't * {ports[port].size} + ' * ports[port].timed}{entry})"

    def leaf(row: Instruction) -> str:
        if row.operation != "constant":
            return f"c{row.value}" if row.operation == "carry" else place(*row.value)
        special = "NOT_A_NUMBER" if math.isnan(row.value) else f"({'-' * (row.value < 0)}INFINITE)"
        return f"(real){row.value!r}" if math.isfinite(row.value) else special

    def evaluated(nodes: list[int]) -> list[str]:
        return statements(program, nodes, Dialect("real", "bool", "", leaf))

    def writes(timed: bool, also: list[int]) -> list[str]:
        lines = evaluated(program.needed_by([*program.output_nodes(timed), *also], lambda node: not rows[node].varies))
        for port, output in enumerate(program.outputs, len(program.inputs)):
            if output.timed == timed:
                # Only the first thread writes a shared output.
                lines.append(f"if (a.ports[{port}].by_sequence || !sequence) {{")
                lines += [*(f"{place(port, entry)} = v{node};" for entry, node in enumerate(output.nodes)), "}"]
        return lines

    loop = "t = a.steps - 1; t >= 0; --t" if program.reverse else "t = 0; t < a.steps; ++t"
    lines = [
        f"typedef {'double' if double else 'float'} real;",
        _PRELUDE,
        f"struct Arguments {{ long long batch, steps; Port ports[{len(ports)}]; }};",
        "KERNEL { EACH_THREAD if (sequence < a.batch) {",
        *evaluated([node for node, row in enumerate(rows) if not row.varies]),
        *(f"real c{entry} = v{node};" for entry, node in enumerate(program.starts)),
        f"for (long long {loop}) {{",
        *writes(True, program.updates),
        *(f"c{entry} = v{node};" for entry, node in enumerate(program.updates)),
        "}",
        *writes(False, []),
        "} }\n",
    ]
    return "\n".join(lines)
