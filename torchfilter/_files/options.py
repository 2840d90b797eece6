"""What the user may say about a file."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._checks import check_choice, check_count


@dataclass(frozen=True)
class ReadOptions:
    """Each overrides a guess."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    # The line of the column names, or 0 for none; and names to use in their place.
    header_line: int | None = None
    names: Sequence[str] | None = None
    # The numbers and words that mark a gap.
    missing: Sequence[str | float] | None = None
    sheet: str | None = None
    # The columns that name the series of a long table.
    series: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for name, choices in (("decimal", (".", ",")), ("date_order", ("dmy", "mdy", "ymd"))):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        if self.header_line is not None:
            check_count("--header-line", self.header_line, least=0)
        if isinstance(self.missing, str | int | float):
            object.__setattr__(self, "missing", [self.missing])
        if isinstance(self.series, str):
            object.__setattr__(self, "series", [self.series])
