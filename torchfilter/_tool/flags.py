"""The flags of every command that reads a table."""

import math
from argparse import ArgumentParser, Namespace
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .._files import ReadOptions, Recording

SENSORS = ("gyroscope", "accelerometer", "magnetometer")
# The units that `attitude` knows for each quantity, in SI units.
UNITS = {
    "gyroscope": {"rad/s": 1.0, "deg/s": math.radians(1), "mrad/s": 1e-3, "mdeg/s": math.radians(1e-3)},
    "accelerometer": {"m/s2": 1.0, "g": 9.81, "mg": 9.81e-3, "ft/s2": 0.3048},
    "time": {"s": 1.0, "ms": 1e-3, "100us": 1e-4, "us": 1e-6, "ns": 1e-9},
}
_OVERRIDES = {
    "header": "--header-line or --names",
    "time": "--time",
    "columns": "--columns",
    "series": "--series",
    "gaps": "--missing",
}


def add_file_flags(parser: ArgumentParser, output: str, several: bool = False) -> None:
    add = parser.add_argument
    meaning = "a table: text, .gz, .xlsx or Parquet" + "; or one for each sensor" * several
    add("input", type=Path, nargs="+" if several else None, help=meaning)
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


def say_what_was_understood(recording: "Recording", but: str | None = None, prefix: str = "") -> None:
    for subject, text in recording.understood().items():
        if subject != but:
            say(prefix + subject, text, _OVERRIDES[subject])


def say(subject: str, text: str, flag: str) -> None:
    print(f"{subject}: {text} (choose with {flag})")
