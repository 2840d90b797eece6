"""Finding the table in a file: the long run of rows that share a shape."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .cells import CLOCK, DATE, GAP, NUMBER, TEXT, TIME_OF_DAY, is_number, is_status, kind_of

# As a delimiter, any run of white space.
SPACES = " "
COMMENT_MARKS = ("#", "//", "%")
_DELIMITERS = "\t;|,"
# A row of nothing but these is empty. A sheet that was saved twice is padded with two kinds of delimiter.
FILLER = _DELIMITERS + " "
_TOTAL = re.compile(
    r"(grand )?(totals?|sum(me)?|mean|average|avg|min(imum)?|max(imum)?|count|std\w*)\b.{0,20}", re.IGNORECASE
)
# A serial monitor puts its own stamp before whatever the device prints.
_STAMPED = re.compile(rf"\[?((?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}[ T])?{CLOCK})\]?(?: -> | +)([-+]?[\d.]*\d.{{0,6}})")
# How many rows show that a run has begun.
_RUN = 10

# A row's first line, and its cells.
Row = tuple[int, list[str]]


class RowShape(NamedTuple):
    """The kind of cell that each column holds."""

    kinds: list[str]

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "RowShape | None":
        """That of most of the later rows with any value, since the earlier may be a preamble."""
        every = ([value_kind(cell.strip()) for cell in cells] for _, cells in rows if not is_comment(cells))
        valued = list(filter(_has_value, every))
        if not valued:
            return None
        later = valued[len(valued) // 2 :]
        widths, everywhere = Counter(map(len, later)), Counter(map(len, valued))
        width = max(widths, key=lambda each: (widths[each] + everywhere[each] / 2, each))
        columns = zip(*(kinds for kinds in (later if len(later) > _RUN else valued) if len(kinds) == width))
        counts = [Counter(kind for kind in column[::-1] if kind != GAP) for column in columns]
        return cls([max(count, key=lambda kind: (count[kind], kind == NUMBER)) if count else GAP for count in counts])

    def agreement(self, cells: list[str]) -> float:
        """The share of a row's cells, in the columns of values, that are of their column's kind."""
        if is_comment(cells) or any(cell.strip() for cell in cells[len(self.kinds) :]):
            return 0.0
        pairs = [(value_kind(cell.strip()), kind) for cell, kind in zip(cells, self.kinds) if kind not in (TEXT, GAP)]
        matches = [own == kind for own, kind in pairs if own != GAP]
        return sum(matches) / len(matches) if matches else 0.5 * bool(pairs and len(cells) == len(self.kinds))

    def first_row(self, rows: Sequence[Row]) -> int | None:
        """The index of the first that begins a run."""
        places = [index for index, (_, cells) in enumerate(rows) if not is_comment(cells)]
        data = [cells for _, cells in rows if not is_comment(cells)]
        shares, width = [*map(self.agreement, data)], len(self.kinds)
        for start, share in enumerate(shares):
            following = shares[start : start + _RUN]
            whole = len(data[start]) >= width - (self.kinds[-1] in (GAP, TEXT))
            if share == 1 and whole and sum(each < 0.5 for each in following) <= 1 + len(following) // 5:
                # A first row with a gap or a fault is data, unless nothing above it could name the columns.
                while start > 1 and shares[start - 1] >= 0.5:
                    cells, is_next = data[start - 1], places[start - 1] + 1 == places[start]
                    kinds = [*(kind_of(cell.strip()) for cell in cells), self._blank(cells)]
                    if not _has_value(kinds) or (len(cells) < width and not is_next):
                        break
                    start -= 1
                return places[start]
        return None

    def _blank(self, cells: list[str]) -> str:
        """A row of words for "missing" counts as one of numbers, but dashes are also written for "no unit"."""
        return NUMBER if all(kind_of(cell.strip()) == GAP for cell in cells) and not {"-", "--"} & set(cells) else GAP

    def ends_the_data(self, cells: list[str], first_cells_are_filled: bool) -> bool:
        """Whether a row at the end of a file is a note, or a row of totals."""
        first, words = cells[0].strip(), [cell.strip() for cell in cells if kind_of(cell.strip()) == TEXT]
        has_label = kind_of(first) == TEXT or (not first and first_cells_are_filled)
        labelled = has_label and self.kinds[0] != TEXT and len(self.kinds) > 1
        too_wide = len(cells) > len(self.kinds) and self.agreement(cells[: len(self.kinds)]) >= 0.5
        summed = any(map(_TOTAL.fullmatch, words[:1])) and (first in words or not first)
        return not too_wide and (labelled or summed or self.agreement(cells) < 0.5)


def value_kind(cell: str) -> str:
    """Among readings, a word such as "unavailable" is as good as a gap."""
    return GAP if (kind := kind_of(cell)) == TEXT and is_status(cell) else kind


def is_comment(cells: list[str]) -> bool:
    first = cells[0].lstrip()
    return first.startswith(COMMENT_MARKS) and kind_of(first.strip()) != GAP


def _has_value(kinds: list[str]) -> bool:
    return any(kind not in (TEXT, GAP) for kind in kinds)


def choose_delimiter(sample: Callable[[str], list[Row]]) -> str:
    """The first that cuts the rows into values. A file of one column has none, and may still hold decimal commas."""
    shares = {}
    for delimiter in (*_DELIMITERS, SPACES):
        rows = sample(delimiter)
        shape = RowShape.of(rows)
        if shape is None or len(shape.kinds) < 2 or (first := shape.first_row(rows)) is None:
            continue
        data = [cells for _, cells in rows[first:] if len(cells) == len(shape.kinds)]
        above = [cells for _, cells in rows[:first] if not is_comment(cells)]
        has_one_name = above and len(above[-1]) == 1
        if delimiter in ",' " and has_one_name and all(is_number(delimiter.join(cells)) for cells in data):
            continue
        # Values that still stand side by side in one cell were not parted by this delimiter.
        joined = sum(
            len(parts := cell.split()) > 1 and all(map(is_number, parts)) and not is_number(cell.strip())
            for cell in data[-1]
        )
        if not joined and 2 * len(data) >= min(len(rows) - first, 4 * _RUN):
            return delimiter
        shares[delimiter] = len(data) / (len(rows) - first) - joined
    rows = sample(";")
    if RowShape.of(rows) and any("," in cells[0] and is_number(cells[0].strip()) for _, cells in rows):
        return ";"
    return max(shares, key=shares.__getitem__, default=",")


def mending(rows: Sequence[Row], delimiter: str) -> Callable[[list[str]], list[str]] | None:
    """What parts a leading stamp from the first value; or joins a date to its time of day, where spaces part them."""
    last = [cells for _, cells in rows[len(rows) // 2 :] if not is_comment(cells)]
    stamped = sum(bool(_STAMPED.fullmatch(cells[0].strip())) for cells in last)
    if 2 * stamped > len(last) and not re.search(r"[-+]\d\d:?\d\d$", last[0][0]):
        return lambda cells: [*match.groups(), *cells[1:]] if (match := _STAMPED.fullmatch(cells[0].strip())) else cells
    shape = RowShape.of(rows)
    if delimiter != SPACES or shape is None or shape.kinds[:2] != [DATE, TIME_OF_DAY]:
        return None
    # They are one column if the header has one name too few.
    above = rows[: shape.first_row(rows) or 0][-2:]
    if not any(len(cells) - (cells[0] in COMMENT_MARKS) == len(shape.kinds) - 1 for _, cells in above):
        return None
    return lambda cells: [" ".join(cells[:2]), *cells[2:]] if cells[0][:1].isdigit() else cells
