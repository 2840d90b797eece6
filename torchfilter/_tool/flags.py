"""The flags of every command that reads a table."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .._files import ReadOptions, Recording

_OVERRIDES = {
    "header": "--header-line or --names",
    "time": "--time",
    "columns": "--columns",
    "series": "--series",
    "gaps": "--missing",
}


def add_file_flags(parser: ArgumentParser, output: str) -> None:
    add = parser.add_argument
    add("input", type=Path, help="a table: text, .gz, .xlsx or Parquet")
    meaning = f"the table to write, in the kind of its ending (default: INPUT_{output})"
    add("--output", type=Path, metavar="FILE", help=meaning)
    add("--plot", type=Path, metavar="FILE", help="a picture to write")
    add("--time", nargs="+", metavar="COLUMN", help="numbers, dates, or a date's parts (default: what looks like time)")
    add = parser.add_argument_group("how the file is read", "Each is detected unless it is given.").add_argument
    add("--encoding", help="such as cp1250")
    add("--delimiter", help="one character, tab or space")
    add("--decimal", choices=".,", metavar="MARK", help="the decimal mark, a point or a comma")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read a date such as 01/02/2025")
    add("--header-line", type=int, metavar="N", help="the line of the column names, or 0 for none")
    add("--names", nargs="+", metavar="NAME", help="a name for each column, in place of the file's")
    add("--missing", nargs="*", metavar="CODE", help="the numbers and words that mark a gap; with none, no number does")
    add("--series", nargs="*", metavar="COLUMN", help="the columns that name a long table's series; with none, none do")
    add("--sheet", help="which of a workbook's sheets")


def read_options(options: Namespace) -> "ReadOptions":
    from .._files import ReadOptions

    return ReadOptions(**{field.name: getattr(options, field.name) for field in fields(ReadOptions)})


def say_what_was_understood(recording: "Recording", columns_flag: str = "--columns") -> None:
    for subject, text in recording.understood().items():
        print(f"{subject}: {text} (choose with {columns_flag if subject == 'columns' else _OVERRIDES[subject]})")
