"""An unrolled program's arithmetic as statements, which C, C++ and CUDA read alike."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

from .compiler.graph import LIBRARY_FUNCTIONS, MASKS
from .compiler.program import Instruction, Program

_OPERATORS = {
    **{name: f"{{}} {sign} {{}}" for name, sign in {"add": "+", "sub": "-", "mul": "*", "div": "/"}.items()},
    **{name: f"{{}} {sign} {{}}" for name, sign in {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}.items()},
    "and": "{} && {}",
    "or": "{} || {}",
    "not": "!{}",
    "neg": "-{}",
    "select": "{} ? {} : {}",
    "narrow": "(float){}",
    "detach": "{}",
}
_FUNCTIONS = {**{name: name for name in (*LIBRARY_FUNCTIONS, "sqrt", "floor")}, "abs": "fabs", "round": "rint"}


class Dialect(NamedTuple):
    """The types of a number and of a mask, what ends the name of a function of `math.h`, and how a leaf is spelt."""

    real: str
    mask: str
    suffix: str
    leaf: Callable[[Instruction], str]


def statements(program: Program, nodes: Sequence[int], dialect: Dialect) -> list[str]:
    """Node `k` becomes the variable `vk`."""
    rows, lines = program.instructions, []

    def expression(node: int) -> str:
        operation, names = rows[node].operation, [f"v{argument}" for argument in rows[node].arguments]
        if operation in _FUNCTIONS:
            return f"{_FUNCTIONS[operation]}{dialect.suffix}({', '.join(names)})"
        return _OPERATORS[operation].format(*names) if names else dialect.leaf(rows[node])

    def declared(node: int) -> str:
        return f"{dialect.mask if rows[node].operation in MASKS else dialect.real} v{node}"

    for guard, group in groupby(nodes, lambda node: rows[node].guard):
        run = list(group)
        if guard is None:
            lines += [f"const {declared(node)} = {expression(node)};" for node in run]
        else:
            lines += [f"{declared(node)} = 0;" for node in run]
            lines += [f"if (v{guard}) {{", *(f"v{node} = {expression(node)};" for node in run), "}"]
    return lines
