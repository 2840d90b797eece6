"""A program as CUDA C. Without `__CUDACC__` the same text is C++ for the host, in which a loop stands for the threads.

Entry `k` of step `t` of a sequence lies at `sequence · by_sequence + (t · size + k) · by_entry`. With the batch last in
memory, neighbouring threads touch neighbouring addresses.
"""

import math
from itertools import groupby

from ..compiler.graph import LIBRARY_FUNCTIONS, MASKS
from ..compiler.program import Program

THREADS_IN_A_BLOCK = 64
_FORMS = {
    **{name: f"{{}} {sign} {{}}" for name, sign in {"add": "+", "sub": "-", "mul": "*", "div": "/"}.items()},
    **{name: f"{{}} {sign} {{}}" for name, sign in {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}.items()},
    **{name: f"{name}({{}})" for name in (*LIBRARY_FUNCTIONS, "sqrt", "floor")},
    **{name: f"{name}({{}}, {{}})" for name in ("atan2", "pow", "fmod")},
    "and": "{} && {}",
    "or": "{} || {}",
    "not": "!{}",
    "neg": "-{}",
    "abs": "fabs({})",
    "round": "rint({})",
    "select": "{} ? {} : {}",
    "narrow": "(float){}",
    "detach": "{}",
}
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

    def expression(node: int) -> str:
        operation, arguments, value = rows[node].operation, rows[node].arguments, rows[node].value
        if operation == "constant":
            special = "NOT_A_NUMBER" if math.isnan(value) else f"({'-' * (value < 0)}INFINITE)"
            return f"(real){value!r}" if math.isfinite(value) else special
        if arguments:
            return _FORMS[operation].format(*(f"v{argument}" for argument in arguments))
        return f"c{value}" if operation == "carry" else place(*value)

    def declared(node: int) -> str:
        return f"{'bool' if rows[node].operation in MASKS else 'real'} v{node}"

    def statements(nodes: list[int]) -> list[str]:
        lines = []
        for guard, group in groupby(nodes, lambda node: rows[node].guard):
            run = list(group)
            if guard is None:
                lines += [f"const {declared(node)} = {expression(node)};" for node in run]
            else:
                lines += [f"{declared(node)} = 0;" for node in run]
                lines += [f"if (v{guard}) {{", *(f"v{node} = {expression(node)};" for node in run), "}"]
        return lines

    def writes(timed: bool, also: list[int]) -> list[str]:
        lines = statements(program.needed_by([*program.output_nodes(timed), *also], lambda node: not rows[node].varies))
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
        *statements([node for node, row in enumerate(rows) if not row.varies]),
        *(f"real c{entry} = v{node};" for entry, node in enumerate(program.starts)),
        f"for (long long {loop}) {{",
        *writes(True, program.updates),
        *(f"c{entry} = v{node};" for entry, node in enumerate(program.updates)),
        "}",
        *writes(False, []),
        "} }\n",
    ]
    return "\n".join(lines)
