"""The `torchfilter` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

_TRAINING = {
    "fit": "train a filter from a YAML file",
    "validate": "score a filter on the validation data",
    "test": "score a filter on the test data",
    "predict": "write a filter's estimates for the test data",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchfilter", description="Robust Kalman-type filters that learn their own settings.")
    commands = parser.add_subparsers(dest="command", required=True)
    summary = "clean the columns of a CSV file, with no ground truth and no tuning"
    add = commands.add_parser("denoise", help=summary, description=summary, allow_abbrev=False).add_argument
    add("input", type=Path, help="the CSV file")
    add("--columns", nargs="+", metavar="COLUMN", help="the columns to clean (default: all that hold measurements)")
    add("--time", metavar="COLUMN", help="seconds, epoch counts or dates (default: a column that looks like time)")
    add("--no-time", action="store_true", help="look for no time column, and take rows as evenly spaced")
    add("--group", metavar="COLUMN", help="names each row's track, for many tracks in one file")
    add("--output", type=Path, metavar="FILE", help="the CSV file to write (default: INPUT_clean.csv)")
    add("--plot", type=Path, metavar="FILE", help="a picture to write")
    add("--causal", action="store_true", help="only filter, so that no estimate draws on a later reading")
    add(
        "--longest-burst",
        type=int,
        default=60,
        metavar="N",
        help="more outliers in a row are a real jump (default: 60)",
    )
    add("--save-model", type=Path, metavar="FILE", help="write what was learned, as JSON")
    add("--model", type=Path, metavar="FILE", help="apply a saved model instead of learning")
    add("--encoding", help="the file's encoding, such as cp1250 (default: detected)")
    add("--delimiter", help="one character, or tab (default: detected)")
    add("--decimal", choices=".,", metavar="MARK", help="the decimal mark, a point or a comma (default: detected)")
    add("--date-order", choices=("dmy", "mdy"), help="how to read a date such as 01/02/2025")
    commands.add_parser("doctor", help="print the versions, and check and time each back end")
    for name, description in _TRAINING.items():
        commands.add_parser(name, help=description)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        # Lightning takes seconds to import, so help and mistakes in the arguments come before it.
        if arguments and arguments[0] in _TRAINING:
            from .training_commands import run

            run(arguments)
        else:
            options = _parser().parse_args(arguments)
            if options.command == "doctor":
                from .doctor import doctor

                return 0 if doctor() else 1
            from .denoising.command import denoise

            denoise(options)
    except (ValueError, OSError, FloatingPointError) as error:
        named = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}" if named and isinstance(error, OSError) else str(error)
        print("torchfilter: error:", " ".join(message.split()), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
