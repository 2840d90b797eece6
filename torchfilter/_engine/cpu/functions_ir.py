"""LLVM IR for each scalar operation. Some float32 functions are written in line: a call spills every register."""

import math
from collections.abc import Sequence

from ..compiler.graph import LIBRARY_FUNCTIONS
from .machine import Vector, vector_math_symbol
from .module_ir import IrFunction

_ARITHMETIC = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "div": "fdiv"}
_PREDICATES = {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "round": "rint"}
# The logarithm of 2 in two parts, of which the first has so few bits that its multiples are exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.693359375, math.log(2) - 0.693359375
# The bits of these floats.
_ONE, _ROOT_OF_HALF, _TWO_TO_THE_23 = 0x3F800000, 0x3F3504F3, 0x4B000000


class VectorWriter(IrFunction):
    """Instructions on vectors. Their names have a prefix of their own, so they can be copied into another function."""

    prefix = "%v"

    def __init__(self, vector: Vector, declarations: set[str]) -> None:
        super().__init__()
        self.vector, self.declarations = vector, declarations

    def __call__(self, operation: str, *operands: str | float) -> str:
        return self.operation(operation, [x if isinstance(x, str) else self.vector.constant(x) for x in operands])

    def operation(self, operation: str, names: list[str]) -> str:
        packed, mask, first = self.vector.type, self.vector.mask, names[0]
        if opcode := _ARITHMETIC.get(operation) or _PREDICATES.get(operation):
            return self.emit(f"{opcode} {packed} {first}, {names[1]}")
        if operation in _INLINE_FUNCTIONS and not self.vector.double:
            return _INLINE_FUNCTIONS[operation](self, first)
        if operation in LIBRARY_FUNCTIONS:
            return self._library_call(operation, names)
        if operation in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[operation], names)
        match operation:
            case "neg":
                return self.emit(f"fneg contract {packed} {first}")
            case "select":
                return self.emit(f"select {mask} {first}, {packed} {names[1]}, {packed} {names[2]}")
            case "and" | "or":
                return self.emit(f"{operation} {mask} {first}, {names[1]}")
            case "not":
                return self.emit(f"xor {mask} {first}, splat (i1 true)")
            case "narrow":
                narrow = f"<{self.vector.lanes} x float>"
                return self.emit(f"fpext {narrow} {self.emit(f'fptrunc {packed} {first} to {narrow}')} to {packed}")
            case "detach":
                return first
            case "tangent":
                return "zeroinitializer"
        raise AssertionError(f"no code for {operation}")

    def intrinsic(self, name: str, names: list[str]) -> str:
        return self._call(f"llvm.{name}.v{self.vector.lanes}f{self.vector.scalar_bits}", self.vector.type, names)

    def _call(self, symbol: str, kind: str, names: list[str]) -> str:
        parameters = ", ".join([kind] * len(names))
        self.declarations.add(f"declare {kind} @{symbol}({parameters}) nounwind nobuiltin memory(none)")
        return self.emit(f"call {kind} @{symbol}({', '.join(f'{kind} {name}' for name in names)})")

    def _library_call(self, function: str, names: list[str]) -> str:
        packed, scalar = self.vector.type, self.vector.scalar
        if symbol := vector_math_symbol(function, self.vector):
            return self._call(symbol, packed, names)
        # This build of torch keeps its vector library to itself, so call the C library for each lane.
        result = "poison"
        for lane in range(self.vector.lanes):
            entries = [self.emit(f"extractelement {packed} {name}, i32 {lane}") for name in names]
            value = self._call(function if self.vector.double else f"{function}f", scalar, entries)
            result = self.emit(f"insertelement {packed} {result}, {scalar} {value}, i32 {lane}")
        return result

    def times_plus(self, a: str | float, b: str | float, c: str | float) -> str:
        return self("add", self("mul", a, b), c)

    def series(self, variable: str, coefficients: Sequence[float]) -> str:
        total = self.vector.constant(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self.times_plus(total, variable, coefficient)
        return total

    def on_bits(self, value: str, *steps: tuple[str, int]) -> str:
        integers = f"<{self.vector.lanes} x i32>"
        bits = self.emit(f"bitcast {self.vector.type} {value} to {integers}")
        for opcode, operand in steps:
            bits = self.emit(f"{opcode} {integers} {bits}, splat (i32 {operand})")
        return self.emit(f"bitcast {integers} {bits} to {self.vector.type}")

    def exponential(self, x: str, bias: int) -> tuple[str, str]:
        """`2ᵏ` times `2^(bias − 127)`, and `e^x / 2ᵏ − 1`, for the nearest `k`."""
        # Adding 1.5 · 2²³ rounds to an integer, and leaves it in the lowest bits.
        shifted = self.times_plus(x, 1 / math.log(2), 1.5 * 2**23 + bias)
        k = self("sub", shifted, 1.5 * 2**23 + bias)
        rest = self.times_plus(k, -_LOG_2_LOW, self.times_plus(k, -_LOG_2_HIGH, x))
        series = self.series(rest, [1 / math.factorial(order) for order in range(2, 8)])
        return self.on_bits(shifted, ("shl", 23)), self.times_plus(self("mul", rest, rest), series, rest)


def _exp(write: VectorWriter, x: str) -> str:
    """The power is halved, so that the largest floats are reached. What is near the denormal numbers becomes 0."""
    capped = write("select", write("lt", 89.0, x), 89.0, write("select", write("lt", x, -87.5), -87.5, x))
    half, growth = write.exponential(capped, 126)
    return write("mul", write.times_plus(growth, 2.0, 2.0), half)


def _tanh(write: VectorWriter, x: str) -> str:
    """`E / (E + 2)` with `E = e^(2|x|) − 1`, in which nothing cancels near 0."""
    size = write("abs", x)
    capped = write("select", write("lt", 10.0, size), 10.0, size)
    power, growth = write.exponential(write("add", capped, capped), 127)
    grown = write.times_plus(power, growth, write("sub", power, 1.0))
    result = write("div", grown, write("add", grown, 2.0))
    return write.intrinsic("copysign", [result, x])


def _log(write: VectorWriter, x: str) -> str:
    """`k log 2 + 2 artanh((m − 1) / (m + 1))`, with `x = 2ᵏ m` and `m` between `√½` and `√2`."""
    moved = write.on_bits(x, ("add", _ONE - _ROOT_OF_HALF))
    mantissa = write.on_bits(moved, ("and", 2**23 - 1), ("add", _ROOT_OF_HALF))
    k = write("sub", write.on_bits(moved, ("lshr", 23), ("or", _TWO_TO_THE_23)), 2.0**23 + 127)
    ratio = write("div", write("sub", mantissa, 1.0), write("add", mantissa, 1.0))
    squared = write("mul", ratio, ratio)
    tail = write("mul", write("mul", ratio, squared), write.series(squared, [2 / 3, 2 / 5, 2 / 7, 2 / 9]))
    result = write.times_plus(k, _LOG_2_HIGH, write.times_plus(ratio, 2.0, write.times_plus(k, _LOG_2_LOW, tail)))
    unusual = write("select", write("eq", x, 0.0), -math.inf, write("select", write("lt", x, 0.0), math.nan, x))
    return write("select", write("lt", 0.0, x), write("select", write("lt", x, math.inf), result, x), unusual)


_INLINE_FUNCTIONS = {"exp": _exp, "tanh": _tanh, "log": _log}
