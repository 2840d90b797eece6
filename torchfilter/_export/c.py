"""A filter as C99."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._engine.c_text import Dialect, statements
from .._engine.compiler.program import Instruction
from .._filters.base import Filter
from .._filters.streaming.frozen import CORRECT, PREDICT, START, STEP
from .._filters.streaming.states import Fields, State
from .._models.tilt import TiltFilter
from .programs import Exported, Straight, exporting

_SHOWN = ("mean", "covariance", "weights", "log_likelihood", "probabilities")
_NAMES = {"observations": "y", "controls": "control"}
_IMU_NAMES = {"observations": "gyroscope", "controls": "accelerometer"}
_WRITABLE = "To start from another belief, set mean and covariance, which are not checked."

_HEADER = """/* {kind}, written by torchfilter. An entry of a reading that is not finite is missing. */
#ifndef {name}_H
#define {name}_H

#ifdef __cplusplus
extern "C" {{
#endif

/* What the functions return. The last two may come together, as their sum. */
enum {{
    {name}_OK = 0,
    /* The result would not be finite, and the state is as it was. */
    {name}_NOT_FINITE = 1,
    /* The state has moved on, but its covariance has lost digits: export the filter with square_root=True. */
    {name}_LOST_DIGITS = 2,
    /* It has moved on, but a float rounds the readings by about as much as their noise: subtract an origin. */
    {name}_COARSE = 4
}};

/* {writable} */
typedef struct {{
{fields}
}} {name}_state;

void {name}_init({name}_state *state);
{declarations}

#ifdef __cplusplus
}}
#endif

#endif
"""
_PRELUDE = """/* Written by torchfilter. */
#include "{name}.h"

#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "gaps and failures are NaN here, so compile this file without -ffast-math"
#endif
"""
_STEP_IN_HALVES = """{name}_state next = *state;
const int predicted = {name}_predict({predicted});
const int corrected = predicted == {name}_NOT_FINITE ? predicted : {name}_correct({corrected});
if (corrected == {name}_NOT_FINITE) return corrected;
*state = next;
return predicted | corrected;"""


def export_c(
    layer: Filter,
    folder: str | Path,
    name: str = "filter",
    *,
    control: Any = None,
    context: Any = None,
    magnetometer: bool = True,
) -> None:
    """Write the filter as it is now to `NAME.h` and `NAME.c`: C99 in float32, with no heap, and only `math.h`.

    They hold a struct `NAME_state`, with `mean[n]` and `covariance[n][n]`, and the functions `NAME_init`, `NAME_step`,
    `NAME_predict` and `NAME_correct`. A model that is too large, or cannot be fused, is refused with the reason.

    Args:
        layer: Any filter but a `ParticleFilter`.
        folder: It is made if need be.
        name: What the files are called, and what every name in them begins with.
        control: An example of the control. It is needed only if the filter has never been given one, and its
            model does not show the size.
        context: Likewise.
        magnetometer: Whether the step of an `AttitudeFilter` takes one.
    """
    # Imported late, because it brings pandas.
    from .._files import atomic_path

    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(f"name must be a letter followed by letters, digits and underscores, got {name!r}")
    with exporting(layer, torch.float32) as dtype:
        header, source = _Files(Exported(layer, dtype, control, context, magnetometer), name).texts()
    Path(folder).mkdir(parents=True, exist_ok=True)
    with atomic_path(Path(folder, f"{name}.h")) as first, atomic_path(Path(folder, f"{name}.c")) as second:
        first.write_text(header, "ascii")
        second.write_text(source, "ascii")


class _Files:
    def __init__(self, model: Exported, name: str) -> None:
        self.model, self.name, self.layer, frozen = model, name, model.frozen.layer, model.frozen
        self.names = _NAMES if self.layer._takes_gaps else _IMU_NAMES
        kinds = {PREDICT: ("controls",), CORRECT: ("observations", "context")}
        self.moves = {
            kind: model.straight(kind, model.start, {x: model.given[x] for x in takes if x in model.given})
            for kind, takes in (kinds if self.layer._takes_gaps else {STEP: tuple(model.given)}).items()
        }
        self.start = model.start if model.start.results else frozen.start("initial", frozen.belief(model.start))[0]
        last = [*self.moves.values()][-1]
        results = dict(last.outputs[last.carried :])
        self.fields = {field: results[field] for field in _SHOWN if field in results}
        # Where the carry is the mean or the covariance itself, it is held only once.
        self.homes = {x: x if self.fields.get(x) == shape else f"own_{x}" for x, shape in self.start.form.carry}
        self.fields |= {self.homes[field]: shape for field, shape in self.start.form.carry}
        self.starts_later = isinstance(self.layer, TiltFilter)

    def texts(self) -> tuple[str, str]:
        name, given = self.name, tuple((field, x.shape[1:]) for field, x in self.model.given.items())
        functions = {self._signature(kind, x.inputs[: x.given]): self._body(x) for kind, x in self.moves.items()}
        step = self._signature(STEP, given)
        if STEP not in self.moves:
            halves = [[field for field, _ in x.inputs[: x.given]] for x in self.moves.values()]
            predicted, corrected = (", ".join(["&next", *(self.names.get(x, x) for x in half)]) for half in halves)
            functions[step] = _STEP_IN_HALVES.format(name=name, predicted=predicted, corrected=corrected).splitlines()
        notes = {step: " /* magnetometer may be NULL */"} if "magnetometer" in self.model.given else {}
        fields = [f"float {field}{_brackets(shape)};" for field, shape in self.fields.items()]
        is_writable = self.homes.get("covariance") == "covariance"
        header = _HEADER.format(
            name=name,
            kind=type(self.layer).__name__.encode("ascii", "replace").decode(),
            writable=_WRITABLE if is_writable else "It is only to be read.",
            fields=_indented([*fields, *["int started;"] * self.starts_later]),
            declarations="\n".join(f"{signature};{notes.get(signature, '')}" for signature in functions),
        )
        private = {}
        if self.starts_later:
            start = self.model.straight(START, State.of({}, {}), {"controls": self.model.given["controls"]})
            private[f"static {self._signature(START, start.inputs)}"] = self._body(start)
            first = f"if (!state->started && {name}_start(state, accelerometer)) return {name}_NOT_FINITE;"
            functions[step] = [first, *functions[step][:-1], "state->started = 1;", functions[step][-1]]
        if notes:
            none = "static const float no_field[3] = {NAN, NAN, NAN};"
            functions[step] = [none, "if (!magnetometer) magnetometer = no_field;", *functions[step]]
        functions = {f"void {name}_init({name}_state *state)": self._init()} | private | functions
        bodies = [f"{signature} {{\n{_indented(lines)}\n}}\n" for signature, lines in functions.items()]
        return header, "\n".join([_PRELUDE.format(name=name), *bodies])

    def _signature(self, kind: str, arguments: Fields) -> str:
        arrays = [f"const float {self.names.get(field, field)}[{math.prod(shape)}]" for field, shape in arguments]
        return f"int {self.name}_{kind}({', '.join([f'{self.name}_state *state', *arrays])})"

    def _init(self) -> list[str]:
        values = self.start.results | {self.homes[field]: x for field, x in self.start.carry.items()}
        fields = [f"    .{field} = {_initializer(x[0])}," for field, x in values.items()]
        return [f"static const {self.name}_state start = {{", *fields, "};", "*state = start;"]

    def _body(self, move: Straight) -> list[str]:
        """Nothing is stored until all is known to be finite."""
        program, name, given = move.program, self.name, move.inputs[: move.given]
        sources = [_entries(self.names.get(field, field), (math.prod(shape),)) for field, shape in given]
        sources += [_entries(f"state->{self.homes[field]}", shape) for field, shape in move.inputs[move.given :]]

        def leaf(row: Instruction) -> str:
            return _literal(row.value) if row.operation == "constant" else sources[row.port][row.value[1]]

        nodes = [(field, output.nodes) for (field, _), output in zip(move.outputs, program.outputs)]
        carry, results = {self.homes[field]: x for field, x in nodes[: move.carried]}, dict(nodes[move.carried :])
        written = {x: results[x] for x in _SHOWN if x in results} | carry
        alarms = {
            code: results[x][0] for x, code in (("strained", "LOST_DIGITS"), ("coarse", "COARSE")) if x in results
        }
        roots = [node for each in (*written.values(), alarms.values()) for node in each]
        checked = [f"v{node}" for node in dict.fromkeys(node for each in carry.values() for node in each)]
        lines = [f"(void){self.names.get(field, field)};" for field, _ in given]
        lines += statements(program, program.needed_by(roots), Dialect("float", "int", "f", leaf))
        lines += ["float total = 0;", *(f"total += {variable};" for variable in checked)]
        lines.append(f"if (!isfinite(total)) return {name}_NOT_FINITE;")
        for field, shape in self.fields.items():
            values = [f"v{node}" for node in written[field]] if field in written else ["0"] * math.prod(shape)
            lines += [f"{entry} = {value};" for entry, value in zip(_entries(f"state->{field}", shape), values)]
        codes = [f"(v{node} > 0 ? {name}_{code} : 0)" for code, node in alarms.items()]
        return [*lines, f"return {' | '.join(codes) or f'{name}_OK'};"]


def _brackets(numbers: Sequence[int]) -> str:
    return "".join(f"[{number}]" for number in numbers)


def _entries(name: str, shape: tuple[int, ...]) -> list[str]:
    return [name + _brackets(index) for index in np.ndindex(shape)]


def _indented(lines: Sequence[str]) -> str:
    return "\n".join(f"    {line}" for line in lines)


def _initializer(values: np.ndarray) -> str:
    return f"{{{', '.join(map(_initializer, values))}}}" if values.ndim else _literal(float(values))


def _literal(number: float) -> str:
    with np.errstate(over="ignore"):
        rounded = np.float32(number)
    return f"{rounded!s}f" if np.isfinite(rounded) else "NAN" if np.isnan(rounded) else "-" * (number < 0) + "INFINITY"
