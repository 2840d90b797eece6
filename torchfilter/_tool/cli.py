"""The `torchfilter` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import NoReturn

from .._version import __version__
from .flags import SENSORS, UNITS, add_file_flags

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
    parser.add_argument("--version", action="version", version=f"torchfilter {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def file_command(name: str, summary: str, output: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_file_flags(command, output, several=name == "attitude")
        return command

    summary = "clean the columns of a table, with no ground truth and no tuning"
    add = file_command("denoise", summary, "clean").add_argument
    add("--columns", nargs="+", metavar="COLUMN", help="the columns to clean (default: all that hold measurements)")
    add("--no-time", action="store_true", help="look for no time column, and take rows as evenly spaced")
    add("--group", metavar="COLUMN", help="names each row's track, for many tracks in one file")
    add("--causal", action="store_true", help="only filter, so that no estimate draws on a later reading")
    add("--keep-outliers", action="store_true", help="reject no reading, for a signal whose spikes are real")
    meaning = "of the cycles, in the time's unit or seconds; 0 for none (default: found)"
    add("--period", nargs="+", type=float, help=meaning)
    add("--angles", nargs="+", default=(), metavar="COLUMN", help="the columns that wrap, in degrees or radians")
    meaning = "a shift that lasts more readings is real (default: 60)"
    add("--longest-burst", type=int, default=60, metavar="N", help=meaning)
    add("--save-model", type=Path, metavar="FILE", help="write what was learned, as JSON")
    add("--model", type=Path, metavar="FILE", help="apply a saved model instead of learning")

    summary = "find a sensor's orientation from a recording of its gyroscope, accelerometer and magnetometer"
    add = file_command("attitude", summary, "attitude").add_argument
    for sensor in SENSORS:
        add(f"--{sensor}", nargs=3, metavar=("X", "Y", "Z"), help="its columns (default: by their names)")
    add("--no-magnetometer", action="store_true", help="use none, so that the yaw starts at 0 and drifts")
    add("--sensors", nargs="+", choices=SENSORS, help="what each of several files holds (default: by the names)")
    for quantity, units in UNITS.items():
        add(f"--{quantity}-unit", choices=list(units), help="(default: what the file states, or else the data shows)")
    meaning = "the sensor's x, y and z: forward, left, up or forward, right, down (default: frd for an autopilot's log)"
    add("--axes", choices=("flu", "frd"), help=meaning)
    add("--rate", type=float, metavar="HZ", help="the sampling rate, in place of a time column")
    add("--causal", action="store_true", help="only filter, so that no estimate draws on a later reading")

    commands.add_parser("doctor", help="print the versions, and check and time each back end")
    for name, description in _TRAINING.items():
        commands.add_parser(name, help=description)
    return parser


def _with_the_input_first(arguments: list[str]) -> list[str]:
    """In `denoise --time t FILE`, the file is no second column of the time."""
    if "--time" in arguments[1:-2] and arguments[1].startswith("-"):
        place = arguments.index("--time") + 2
        files = list(takewhile(lambda each: not each.startswith("-") and os.path.isfile(each), arguments[place:]))
        return [arguments[0], *files, *arguments[1:place], *arguments[place + len(files) :]]
    return arguments


def _warning_line(message: Warning | str, *_: object, **__: object) -> str:
    return f"torchfilter: warning: {message}\n"


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # On Windows a pipe has a legacy encoding, which may lack the letters of a name.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")
    usual_format, warnings.formatwarning = warnings.formatwarning, _warning_line
    try:
        # Lightning takes seconds to import, so help and mistakes in the arguments come before it.
        if arguments and arguments[0] in _TRAINING:
            from .training_commands import run

            run(arguments)
        else:
            options = _parser().parse_args(_with_the_input_first(arguments))
            if options.command == "doctor":
                from .doctor import doctor

                return 0 if doctor() else 1
            if options.command == "attitude":
                from .attitude.command import attitude as run_command
            else:
                from .denoising.command import denoise as run_command
            run_command(options)
    except (ValueError, OSError, FloatingPointError) as error:
        message = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print("torchfilter: error:", " ".join(message.split()), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        warnings.formatwarning = usual_format
    return 0
