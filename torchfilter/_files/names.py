"""What the rows above a table are, and so what its columns are called."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .cells import DATE, GAP, NUMBER, TEXT, kind_of, plain_name
from .layout import Row, RowShape, is_comment

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[/%°^²³µ*].*|\w+-[123]|-+|\d+[sdn]|deg\w*|(yy|mm|dd|hh)[-:. \w]*"
    r"|[kmucdnhM]?(s|m|g|Pa|V|A|W|Hz|N|T|bar|L|l|J|mol|Ohm|S)[23]?|C|F|K|ft|in|mi|nmi|kts?|mph|kph|rad|rpm|pp[mbt]|psi|psu|PSU"
    r"|lu?x|dB\w?|NTU|cfs|[Vv]olts|sec|seconds|min|h|hr|mn|d|dy|mo|yr|mb|meters|unitless|none|counts?|UTC|TS|RN|Avg|Smp|Tot|Min|Max|Std"
)
# As in "# columns: t x y z".
_LABEL = re.compile("(columns|fields|format|header|names):", re.IGNORECASE)
_MOST_HEADER_ROWS = 6


class Header(NamedTuple):
    names: list[str]
    # The lines that gave the names. There are none if they were made up.
    lines: list[int]
    # Every row of the header, as it would be repeated after a restart.
    rows: list[list[str]]


class _RowAbove(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool


class AmbiguousHeader(Exception):
    def __init__(self, line: int, problem: str) -> None:
        self.line, self.problem = line, problem


def uncommented(cells: list[str], by_spaces: bool) -> list[str]:
    if not is_comment(cells):
        return cells
    first = cells[0].lstrip().lstrip("#/% ")
    if not by_spaces:
        return [first, *cells[1:]]
    words = [first, *cells[1:]] if first else cells[1:]
    return words[1:] if words and _LABEL.fullmatch(words[0]) else words


def _filled(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _holds_units(cells: list[str]) -> bool:
    filled = _filled(cells)
    # "flow m3/s" is a name with its unit.
    units = [cell for cell in filled if _UNIT.fullmatch(cell) and not re.match(r"\w{3,}[ _(\[]", cell)]
    return 2 * len(units) > len(filled)


def find_header(
    above: Sequence[Row], shape: RowShape, data: Sequence[Row], by_spaces: bool, expected: set[str]
) -> Header:
    width = len(shape.kinds)
    # Rows of data may end with a delimiter that the names lack, or the other way round.
    needed = width - (width > 2 and not any(cells[-1].strip() for _, cells in data if len(cells) == width))
    rows = [_RowAbove(line, uncommented(cells, by_spaces), is_comment(cells)) for line, cells in above]
    rows = [row for row in rows if _filled(row.cells)]
    block = [cells for _, cells in above[-_MOST_HEADER_ROWS:]]
    for row in reversed(rows):
        is_wide_enough = len(row.cells) >= needed and not (by_spaces and len(row.cells) > width)
        if expected and expected <= set(map(plain_name, row.cells)) and is_wide_enough:
            return Header(_fitted(row.cells, width), [row.line], block)

    fitting = [row for row in rows if (len(row.cells) == width if by_spaces else len(row.cells) >= needed)]
    candidates = ([row for row in fitting if not row.is_comment] or fitting)[-_MOST_HEADER_ROWS:]
    if not candidates:
        last = next((row for row in reversed(rows) if not row.is_comment and not by_spaces), None)
        return _without_fitting_names(last, width, data, needed, block)

    def merit(row: _RowAbove) -> tuple[bool, bool, int]:
        cells = _filled(row.cells)
        words = sum(kind_of(cell) not in (NUMBER, DATE) for cell in cells[:width])
        return not _holds_units(cells), not _filled(row.cells[width:]), words

    # A row of units is passed over only for a full row of names.
    best = max(reversed([row for row in candidates if 2 * len(_filled(row.cells)) > needed] or candidates), key=merit)
    if _holds_units(best.cells):
        filled = len(_filled(best.cells))
        best = next(row for row in candidates if len(_filled(row.cells)) == filled and merit(row) == merit(best))
    names, lines = _fitted(best.cells, width), [best.line]
    for row in reversed(candidates[: candidates.index(best)]):
        if len(set(names)) == len(names) or len(row.cells) != len(best.cells):
            break
        groups = _fitted(row.cells, width)
        for index in range(1, width):
            groups[index] = groups[index].strip() or groups[index - 1]
        names, lines = ["_".join(_filled(list(pair))) for pair in zip(groups, names)], [row.line, *lines]
    return Header(names, lines, block)


def _fitted(cells: list[str], width: int) -> list[str]:
    """Names beyond the data's width stay, because rows may leave out their last, empty cells."""
    names = cells + [""] * (width - len(cells))
    while len(names) > width and not names[-1].strip():
        names = names[:-1]
    return names


def numbered(width: int) -> list[str]:
    return [f"column_{number}" for number in range(1, width + 1)]


def _without_fitting_names(
    last: _RowAbove | None, width: int, data: Sequence[Row], needed: int, block: list[list[str]]
) -> Header:
    """A row of too few names is a title, or names only the first columns, or leaves out a column of row labels."""
    line, names = (last.line, last.cells) if last else (0, [])
    if len(names) < 2 or 2 * len(names) <= needed or any(kind_of(name.strip()) not in (TEXT, GAP) for name in names):
        return Header(numbered(width), [], block)
    if len(names) == needed - 1:
        labels = [cells[0].strip() for _, cells in data[:20]]
        if labels != [str(number) for number in range(1, len(labels) + 1)]:
            advice = "give all of them with --names"
            raise AmbiguousHeader(line, f"{len(names)} names over {needed} columns may be shifted; {advice}")
        return Header(_fitted(["row", *names], width), [line], block)
    spanned = [f"{names[-1].strip()}_{number}" for number in range(1, needed - len(names) + 2)]
    return Header(_fitted([*names[:-1], *spanned], width), [line], block)
