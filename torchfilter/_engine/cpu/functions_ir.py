"""Float32 functions that are written in line, because a network spends more on calling them than on its products."""

import math
from collections.abc import Callable
from typing import Any


def _tanh(body: Any, x: str) -> str:
    """`E / (E + 2)` with `E = e^(2|x|) − 1`, from `2ᵏ` and a short series, so that nothing cancels near 0."""
    vector, operation, number = body.vector, body.operation, body.constant
    integers = f"<{vector.lanes} x i32>"

    def times_plus(a: str, b: str, c: str) -> str:
        return str(operation("add", [operation("mul", [a, b]), c]))

    size = operation("abs", [x])
    capped = operation("select", [operation("lt", [number(10.0), size]), number(10.0), size])
    doubled = operation("add", [capped, capped])
    # Adding 1.5 · 2²³ rounds to an integer, and leaves it in the lowest bits.
    shifted = times_plus(doubled, number(1 / math.log(2)), number(1.5 * 2**23 + 127))
    k = operation("sub", [shifted, number(1.5 * 2**23 + 127)])
    rest = times_plus(k, number(0.693359375 - math.log(2)), times_plus(k, number(-0.693359375), doubled))
    series = number(1 / math.factorial(7))
    for order in range(6, 1, -1):
        series = times_plus(series, rest, number(1 / math.factorial(order)))
    series = times_plus(operation("mul", [rest, rest]), series, rest)
    bits = body.emit(f"shl {integers} {body.emit(f'bitcast {vector.type} {shifted} to {integers}')}, splat (i32 23)")
    power = body.emit(f"bitcast {integers} {bits} to {vector.type}")
    grown = times_plus(power, series, operation("sub", [power, number(1.0)]))
    result = operation("div", [grown, operation("add", [grown, number(2.0)])])
    return str(body._call(f"llvm.copysign.v{vector.lanes}f32", vector.type, [result, x]))


INLINE_FUNCTIONS: dict[str, Callable[[Any, str], str]] = {"tanh": _tanh}
