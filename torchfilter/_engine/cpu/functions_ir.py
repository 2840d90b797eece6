"""Float32 functions that are written in line, because a call makes a kernel spill every register."""

import math
from collections.abc import Sequence
from typing import Any

# In two parts, of which the first has so few bits that its multiples are exact.
_LOG_2 = 0.693359375, math.log(2) - 0.693359375
# The bits of these floats.
_ONE, _ROOT_OF_HALF, _TWO_TO_THE_23 = 0x3F800000, 0x3F3504F3, 0x4B000000


class _Writer:
    def __init__(self, body: Any) -> None:
        self.body, self.vector, self.integers = body, body.vector.type, f"<{body.vector.lanes} x i32>"

    def __call__(self, operation: str, *operands: str | float) -> str:
        return str(
            self.body.operation(operation, [x if isinstance(x, str) else self.body.constant(x) for x in operands])
        )

    def times_plus(self, a: str | float, b: str | float, c: str | float) -> str:
        return self("add", self("mul", a, b), c)

    def series(self, variable: str, coefficients: Sequence[float]) -> str:
        total: Any = coefficients[-1]
        for coefficient in coefficients[-2::-1]:
            total = self.times_plus(total, variable, coefficient)
        return str(total)

    def on_bits(self, value: str, *steps: tuple[str, int]) -> str:
        bits = self.body.emit(f"bitcast {self.vector} {value} to {self.integers}")
        for opcode, operand in steps:
            bits = self.body.emit(f"{opcode} {self.integers} {bits}, splat (i32 {operand})")
        return str(self.body.emit(f"bitcast {self.integers} {bits} to {self.vector}"))

    def exponential(self, x: str, bias: int) -> tuple[str, str]:
        """`2ᵏ` times `2^(bias − 127)`, and `e^x / 2ᵏ − 1`, for the nearest `k`."""
        # Adding 1.5 · 2²³ rounds to an integer, and leaves it in the lowest bits.
        shifted = self.times_plus(x, 1 / math.log(2), 1.5 * 2**23 + bias)
        k = self("sub", shifted, 1.5 * 2**23 + bias)
        rest = self.times_plus(k, -_LOG_2[1], self.times_plus(k, -_LOG_2[0], x))
        series = self.series(rest, [1 / math.factorial(order) for order in range(2, 8)])
        return self.on_bits(shifted, ("shl", 23)), self.times_plus(self("mul", rest, rest), series, rest)


def _exp(write: _Writer, x: str) -> str:
    """The power is halved, so that the largest floats are reached. What is near the denormal numbers becomes 0."""
    capped = write("select", write("lt", 89.0, x), 89.0, write("select", write("lt", x, -87.5), -87.5, x))
    half, growth = write.exponential(capped, 126)
    return write("mul", write.times_plus(growth, 2.0, 2.0), half)


def _tanh(write: _Writer, x: str) -> str:
    """`E / (E + 2)` with `E = e^(2|x|) − 1`, in which nothing cancels near 0."""
    size = write("abs", x)
    capped = write("select", write("lt", 10.0, size), 10.0, size)
    power, growth = write.exponential(write("add", capped, capped), 127)
    grown = write.times_plus(power, growth, write("sub", power, 1.0))
    result = write("div", grown, write("add", grown, 2.0))
    return str(write.body._call(f"llvm.copysign.v{write.body.vector.lanes}f32", write.vector, [result, x]))


def _log(write: _Writer, x: str) -> str:
    """`k log 2 + 2 artanh((m − 1) / (m + 1))`, with `x = 2ᵏ m` and `m` between `√½` and `√2`."""
    moved = write.on_bits(x, ("add", _ONE - _ROOT_OF_HALF))
    mantissa = write.on_bits(moved, ("and", 2**23 - 1), ("add", _ROOT_OF_HALF))
    k = write("sub", write.on_bits(moved, ("lshr", 23), ("or", _TWO_TO_THE_23)), 2.0**23 + 127)
    ratio = write("div", write("sub", mantissa, 1.0), write("add", mantissa, 1.0))
    squared = write("mul", ratio, ratio)
    tail = write("mul", write("mul", ratio, squared), write.series(squared, [2 / 3, 2 / 5, 2 / 7, 2 / 9]))
    result = write.times_plus(k, _LOG_2[0], write.times_plus(ratio, 2.0, write.times_plus(k, _LOG_2[1], tail)))
    unusual = write("select", write("eq", x, 0.0), -math.inf, write("select", write("lt", x, 0.0), math.nan, x))
    return write("select", write("lt", 0.0, x), write("select", write("lt", x, math.inf), result, x), unusual)


INLINE_FUNCTIONS = {"exp": _exp, "tanh": _tanh, "log": _log}


def inline(body: Any, function: str, argument: str) -> str:
    return INLINE_FUNCTIONS[function](_Writer(body), argument)
