"""LLVM functions as text, and a kernel as several small modules of them, so that no one call into LLVM is long."""

import re
from collections.abc import Callable, Sequence

from .machine import Vector

_MODULE_LINES = 4000
# A value that a loop carries: its type and its name.
Carried = Sequence[tuple[str, str]]


class IrFunction:
    prefix = "%n"

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._block = "entry"

    def emit(self, text: str) -> str:
        name = f"{self.prefix}{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def any_lane(self, mask: str, lanes: int) -> str:
        return self.emit(f"icmp ne i{lanes} {self.emit(f'bitcast <{lanes} x i1> {mask} to i{lanes}')}, 0")

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self._block = label

    def index(self, *terms: int | tuple[int | str, int]) -> int | str:
        """The sum of numbers and of (variable, factor) products."""
        pairs = [term if isinstance(term, tuple) else (term, 1) for term in terms]
        total: int | str = sum(value * factor for value, factor in pairs if isinstance(value, int))
        for value, factor in pairs:
            if isinstance(value, str) and factor:
                value = value if factor == 1 else self.emit(f"mul nsw i64 {value}, {factor}")
                total = value if total == 0 else self.emit(f"add nsw i64 {value}, {total}")
        return total

    def at(self, kind: str, base: str, offset: int | str) -> str:
        return base if offset == 0 else self.emit(f"getelementptr inbounds {kind}, ptr {base}, i64 {offset}")

    def load(self, kind: str, address: str) -> str:
        return self.emit(f"load {kind}, ptr {address}, align 4")

    def store(self, kind: str, value: str, address: str) -> None:
        self.lines.append(f"store {kind} {value}, ptr {address}, align 4")

    def loop(
        self, count: int | str, body: Callable[..., Sequence[str] | None], carried: Carried = (), start: int | str = 0
    ) -> list[str]:
        """Call `body(index, *values)` from `start` up to `count`. It returns the next values, and this the last."""
        first = [name for _, name in carried]
        if isinstance(count, int) and isinstance(start, int) and count - start <= 1:
            return list(body(start, *first) or ()) if count > start else first
        label, before = f"loop{len(self.lines)}", self._block
        entered = self.emit(f"icmp slt i64 {start}, {count}")
        self.lines += [f"br i1 {entered}, label %{label}, label %{label}.end", f"{label}:", ""]
        self._block, phis = label, len(self.lines) - 1
        names = [f"%{label}.{place}" for place in range(len(carried))]
        values = list(body(f"%{label}.i", *names) or ())
        following, last = self.emit(f"add nsw i64 %{label}.i, 1"), self._block
        more = self.emit(f"icmp slt i64 {following}, {count}")
        self.lines += [f"br i1 {more}, label %{label}, label %{label}.end", f"{label}.end:"]
        merges = [f"phi {kind} [{old}, %{before}], [{new}, %{last}]" for (kind, old), new in zip(carried, values)]
        counter = f"%{label}.i = phi i64 [{start}, %{before}], [{following}, %{last}]"
        self.lines[phis] = "\n".join([counter, *(f"{name} = {merge}" for name, merge in zip(names, merges))])
        self._block = f"{label}.end"
        return [self.emit(merge) for merge in merges]


class IrModule:
    def __init__(self, vector: Vector, triple: str) -> None:
        self.vector, self.triple = vector, triple
        self.declarations: set[str] = set()
        self.definitions: list[str] = []
        self._names: dict[str, str] = {}
        self._tables: dict[str, str] = {}

    def define(self, signature: str, lines: Sequence[str]) -> None:
        visibility = "" if "@run" in signature else "hidden "
        self.definitions.append("\n".join([f"define {visibility}{signature} #0 {{", "entry:", *lines, "}\n"]))

    def routine(self, parameters: str, lines: Sequence[str]) -> str:
        """The name of a function with this body, which is defined only once."""
        text = "\n".join([parameters, *lines])
        if text not in self._names:
            self._names[text] = f"@routine{len(self._names)}"
            self.define(f"void {self._names[text]}({parameters})", [*lines, "ret void"])
        return self._names[text]

    def table(self, content: bytes) -> str:
        """The name of constant data."""
        text = content.hex("\\")
        if text not in self._names:
            name = self._names[text] = f"@table{len(self._names)}"
            self._tables[name] = f'{name} = private constant [{len(content)} x i8] c"\\{text}", align 8'
        return self._names[text]

    def texts(self) -> list[str]:
        groups: list[list[str]] = [[]]
        for definition in self.definitions:
            if groups[-1] and sum(text.count("\n") for text in (*groups[-1], definition)) > _MODULE_LINES:
                groups.append([])
            groups[-1].append(definition)
        # Windows probes a large stack frame by a call, and knows no other way.
        probe = "" if "windows" in self.triple else '"probe-stack"="inline-asm"'
        bits = self.vector.lanes * self.vector.scalar_bits
        attributes = f'attributes #0 = {{ nounwind noinline alignstack=64 "min-legal-vector-width"="{bits}" {probe} }}'
        bodies = ["\n".join(group) for group in groups]
        declared = [_declarations(body) for body in bodies]
        texts = []
        for body in bodies:
            used = set(re.findall(r"@[\w.]+", body))
            outside = [line for own, each in zip(bodies, declared) if own is not body for n, line in each if n in used]
            # Modules may land more than 2 GB apart, which a call can bridge and a reference to data cannot.
            tables = [line for name, line in self._tables.items() if name in used]
            texts.append("\n".join([body, *tables, *outside, *sorted(self.declarations), attributes]))
        return texts


def _declarations(text: str) -> list[tuple[str, str]]:
    """The name of each function that a module defines, and how another module declares it."""
    functions = re.findall(r"^define (?:hidden )?(\w+ (@\w+)\(.*\)) #0", text, re.MULTILINE)
    return [(name, f"declare {head} #0") for head, name in functions]
