"""A file's rows, and what their times may be in seconds."""

import re
from argparse import Namespace
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._checks import check_positive
from ..._files import Recording
from ..._files.cells import words_of
from ..._files.guessing import guess_time
from ..._files.recording import read_table
from ..._files.tables import Table
from ..flags import UNITS, read_options
from .statements import autopilot, stated_rate, stated_unit

# An IMU that is read more slowly than the longest cannot follow a hand.
_SHORTEST_STEP, _LONGEST_STEP = 3e-5, 0.2
_COUNTER = re.compile(r"\b(count(er)?|cnt|seq(uence)?|packet|index|idx|frame|row|id)\b|^sample( ?(no|number|#))?$")
# The sensor's own stamp is steadier than the time at which a computer received the row.
_OWN_STAMP = re.compile(r"header.stamp|timestamp_sample|^time[um]s$", re.IGNORECASE)


class Clock(NamedTuple):
    # In one unit of the recording's time.
    seconds: float
    origin: str


def read_rows(table: Table, columns: list[int], options: Namespace) -> Recording:
    reading, header = read_options(options), [name.strip() for name in table.header]
    if reading.series is None and autopilot(table) and (instance := {"I", "Instance"} & set(header)):
        # The rows of an autopilot's several IMUs take turns.
        reading = replace(reading, series=list(instance))
    time = options.time or []
    if not time and options.rate is None:
        groups = [table.find(name) for name in reading.series or ()]
        counters = [k for k, name in enumerate(header) if _COUNTER.search(words_of(name))]
        for passed_over in ([k for k, name in enumerate(header) if not _OWN_STAMP.search(name)], counters, []):
            time = time or guess_time(table, [*columns, *passed_over], groups, reading.date_order)
    return read_table(table, columns, time, None, reading, options.rate is None)


def possible_clocks(recording: Recording, options: Namespace, duration: float | None = None) -> list[Clock]:
    """The likeliest first. Another sensor's file may have any step, but lasts about the gyroscope's `duration`."""
    clocks, step = _clocks(recording, options, duration), recording.usual_step()
    if duration is not None:
        return sorted(clocks, key=lambda clock: _apart(clock.seconds * float(np.ptp(recording.times)), duration))
    if plausible := [clock for clock in clocks if 0 < step * clock.seconds <= _LONGEST_STEP * (1 + 1e-6)]:
        return plausible
    problem = f"the usual step is {step * clocks[0].seconds:.6g} s, which no IMU has"
    raise ValueError(f"{recording.table.source}: {problem}; name the --time-unit, or the --rate")


def _clocks(recording: Recording, options: Namespace, duration: float | None) -> list[Clock]:
    table, name, step = recording.table, recording.time or "", recording.usual_step()
    # Nanoseconds since a device started may be so many that they were taken for milliseconds since 1970.
    if recording.in_seconds and (recording.per_second == 1 or step <= _LONGEST_STEP):
        return [Clock(1.0, "by the times")]
    sizes = {unit: size * recording.per_second for unit, size in UNITS["time"].items()}
    if name and options.time_unit:
        return [Clock(sizes[options.time_unit], f"with times in {options.time_unit}, as --time-unit says")]
    if name and (stated := stated_unit(table, recording.timing, "time")):
        return [Clock(sizes[stated.unit], f"with times in {stated.unit}, {stated.origin}")]
    rate = stated_rate(table) if options.rate is None else check_positive("--rate", options.rate)
    if not name or (_COUNTER.search(words_of(name)) and step % 1 == 0) or (step == 1 and (rate or duration is None)):
        if rate:
            return [Clock(1 / rate, "as --rate says" if options.rate else "as a comment states")]
        problem = f"{name!r} seems to count rows" if name else "no column looks like a time"
        raise ValueError(f"{table.source}: {problem}; name the --rate, or the --time and its --time-unit")
    # Only Xsens counts in tenths of a millisecond, and only in some of its devices.
    units = [unit for unit in sizes if step * sizes[unit] >= _SHORTEST_STEP and (unit != "100us" or "Fine" in name)]
    units.sort(key=lambda unit: _apart(step * sizes[unit], 1 / rate) if rate else 0)
    return [Clock(sizes[unit], f"with times in {unit}, by the size of their steps") for unit in units or ["s"]]


def _apart(one: float, other: float) -> float:
    return abs(one - other) / (one + other)
