"""From bytes to rows of text: the encoding, the delimiter and the header."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from .._checks import check_choice

MOST_BYTES = 500 * 10**6
MOST_LINES = 5 * 10**6
_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 300
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_NUMBER_OR_DATE = re.compile(r"[-+−]?[.,]?\d[\d\s.,'’:/eETZ+-]*")
_COMMENT_MARKS = ("#", "//", "%")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class ReadOptions:
    """Each settles something that a file may leave ambiguous."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("decimal", (".", ",")), ("date_order", ("dmy", "mdy"))):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)


class Table:
    """A file's text. Rows are parsed on demand, because a million rows of cells would fill the memory."""

    def __init__(self, path: str | Path, options: ReadOptions, expected: Sequence[str] = ()) -> None:
        """`expected` names some of the columns, which helps to find the header."""
        self.path = Path(path)
        if self.path.stat().st_size > MOST_BYTES:
            raise ValueError(f"{path} is over the limit of {MOST_BYTES // 10**6} MB; split it")
        self.text, self.encoding = _decode(self.path, options.encoding)
        if max(self.text.count("\n"), self.text.count("\r")) > MOST_LINES:
            raise ValueError(f"{path} is over the limit of {MOST_LINES:,} lines; split it")
        declared = re.match(r'"?sep=(.)"?\s*[\r\n]', self.text)
        given = {"tab": "\t", "\\t": "\t"}.get(options.delimiter or "", options.delimiter) or (declared and declared[1])
        if given and len(given) != 1:
            raise ValueError(f"--delimiter must be one character, or tab; got {given!r}")
        # A file of one column has no delimiter, and may still hold decimal commas.
        attempts = [(given, 1)] if given else [*((mark, 2) for mark in _DELIMITERS), (",", 1), (";", 1)]
        for self.delimiter, least_width in attempts:
            if header := self._find_header(least_width, {plain_name(name) for name in expected}):
                self.header_line, self.header = header
                return
        raise ValueError(f"{path} needs a row of column names with rows of data below it; or name the --delimiter")

    def rows(self) -> Iterator[Row]:
        """Each row of data, as wide as the header, with the number of its first line."""
        width = len(self.header)
        for line, cells in self._parse(self.header_line):
            if line == self.header_line or (len(cells) != width and _is_comment(cells)):
                continue
            if len(cells) > width and any(cell.strip() for cell in cells[width:]):
                raise self.error(
                    line, f"{len(cells)} cells under {width} column names; check the --delimiter and quotes"
                )
            yield line, cells if len(cells) == width else (cells + [""] * width)[:width]

    def find(self, name: str) -> int:
        """A column's index. Letter case and stray spaces count only if that is needed to tell two columns apart."""
        for normalise in (str.strip, plain_name):
            matches = [index for index, own in enumerate(self.header) if normalise(own) == normalise(name)]
            if len(matches) == 1:
                return matches[0]
        if matches:
            raise self.error(self.header_line, f"{len(matches)} columns are named {name!r}; rename one")
        names = ", ".join(repr(own.strip()) for own in self.header[:40])
        hint = "" if self.encoding.startswith("utf") else " (if those look garbled, name the --encoding)"
        raise ValueError(f"{self.path} has no column {name!r}; it has {names}{hint}")

    def error(self, line: int, message: str) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {message}")

    def _parse(self, first_line: int = 1, strict: bool = True) -> Iterator[Row]:
        lines = islice((match[0] for match in _LINE.finditer(self.text)), first_line - 1, None)
        reader, line = csv.reader(lines, delimiter=self.delimiter, strict=strict), first_line
        try:
            for cells in reader:
                if any(map(str.strip, cells)):
                    yield line, cells
                line = first_line + reader.line_num
        except csv.Error as error:
            if strict:
                raise self.error(line, f"a quote is out of place or never closed ({error})") from None

    def _find_header(self, least_width: int, expected: set[str]) -> Row | None:
        sample = list(islice(self._parse(strict=False), _SAMPLE_ROWS))
        rows = [row for row in sample if not _is_comment(row[1])] or sample
        if not rows:
            return None
        width = Counter(len(cells) for _, cells in rows[len(rows) // 2 :]).most_common(1)[0][0]
        if width < least_width:
            return None
        for line, cells in rows:
            if expected and len(cells) >= least_width and expected <= set(map(plain_name, cells)):
                return line, cells
        first_data = next((line for line, cells in rows if len(cells) >= width and _holds_numbers(cells)), None)
        above = [row for row in sample if first_data and row[0] < first_data and len(row[1]) >= width - _trails(rows)]
        named = [row for row in above if not _is_comment(row[1])]
        if named:
            return max(reversed(named), key=lambda row: sum(bool(cell.strip()) for cell in row[1]))
        # NumPy writes the header as a comment.
        return (above and (above[-1][0], [above[-1][1][0].lstrip("#/% "), *above[-1][1][1:]])) or None


def plain_name(name: str) -> str:
    return " ".join(name.split()).casefold()


def _is_comment(cells: list[str]) -> bool:
    return cells[0].lstrip().startswith(_COMMENT_MARKS) and not cells[0].startswith("#N/A")


def _holds_numbers(cells: list[str]) -> bool:
    return any(_NUMBER_OR_DATE.fullmatch(cell.strip()) for cell in cells)


def _trails(rows: list[Row]) -> bool:
    """Whether rows of data end with a delimiter, which the header may lack."""
    return len(rows[-1][1]) > 2 and all(not cells[-1].strip() for _, cells in rows[len(rows) // 2 :])


def _decode(path: Path, encoding: str | None) -> tuple[str, str]:
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive; save it as CSV")
    marked = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if not marked and content[:2000].count(0) > len(content[:2000]) // 4:
        marked = "utf-16-le" if content[1:2000:2].count(0) > content[:2000:2].count(0) else "utf-16-be"
    # Numbers are the same in every legacy code page, and text is written back in the bytes that it came in.
    for name in [marked] if marked else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(name)
        except LookupError:
            raise ValueError(f"--encoding {name!r} is not known") from None
        except UnicodeDecodeError:
            continue
        if "\0" in text:
            raise ValueError(f"{path} is not text; if it is, name its --encoding")
        return text.lstrip("\ufeff").rstrip("\x1a"), name
    raise ValueError(f"{path} is not valid {marked}; name its --encoding")
