"""Which columns, of which file, hold each sensor.

Three names that differ only in their axis make a triple. The rest of the name says whose it is, and how good a copy.
"""

import re
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..._files.cells import NUMBER, TEXT, listed, words_of
from ..._files.tables import Table
from ..flags import SENSORS
from .statements import unit_of_name

_WORDS = {
    "gyroscope": r"gyr|ang(ular)? ?(vel|rate|speed)|rot(ation(al)?)? ?(rate|vel|speed)|rate of turn|omega|ω",
    "accelerometer": r"acc(?!ura|um)|\bacl\b|specific ?force|\bg ?f(orce)?\b",
    "magnetometer": r"(?<!i)mag(?!nitude)|compass",
}
_LETTERS = {"gyroscope": "g|gy|gr|w", "accelerometer": "a|ac", "magnetometer": "m|mg|b|h"}
# Triples that are about a sensor, and are not its readings.
_ABOUT = re.compile(
    r"\b(cov\w*|var|variance|std\w*|sigma|(?<!low )noise|bias|drift|offsets?|ofs|err\w*|accuracy|scale|clip\w*|integral"
    r"|delta|setpoint|angle|world|earth|global|ned|enu|angular acc\w*)\b(?! (corrected|compensated|removed))"
)
# What counts against one copy of a sensor. ROS's "linear acceleration" has gravity and a phone's has not, so such a
# copy is taken if there is no other, and the data must then show gravity.
_DEMERITS = {
    r"linear|\blin|free|user|dynamic|(no|without) g": 8,
    r"raw|uncal|unfilt|\b(adc|counts?|lsb)\b": 4,
    r"\b(cal|calib\w*|corrected|total)\b": -1,
}
_BY_LETTER_OR_UNIT = 2


class Triple(NamedTuple):
    table: Table
    columns: list[int]
    demerit: int = 0

    def __str__(self) -> str:
        return ", ".join(self.table.header[index].strip() for index in self.columns)


def _splits(name: str) -> Iterator[tuple[tuple[str, str], str]]:
    """Each way to take an axis out of a name: the words before and after it, and the axis."""
    words = " ".join(re.findall(r"[^\W\d_]+|\d+", words_of(name))).replace("axis", "")
    for match in re.finditer(r"[xyz]\b|\b[xyz]|\b\d\b", words):
        yield (words[: match.start()].strip(), words[match.end() :].strip()), match[0]


def _triples(header: Sequence[str]) -> Iterator[tuple[tuple[str, str], list[int]]]:
    # As in "# columns: gx, gy, gz".
    if not any(":" in name for name in header[1:]):
        header = [header[0].rpartition(":")[2], *header[1:]]
    groups: dict[tuple[tuple[str, str], bool], list[tuple[str, int]]] = {}
    for index, name in enumerate(header):
        for stem, axis in _splits(name):
            groups.setdefault((stem, axis.isdigit()), []).append((axis, index))
    used: set[int] = set()
    # Letters come first, since the digit of `acc1_x` is no axis.
    for (stem, _), members in sorted(groups.items(), key=lambda group: group[0][1]):
        axes, columns = zip(*sorted(members))
        copies = len(axes) // 3
        if copies and "".join(axes[::copies]) in ("xyz", "012", "123") and used.isdisjoint(columns):
            used.update(columns)
            yield from ((stem, list(columns[copy::copies])) for copy in range(copies))


def _sensor_in(words: str) -> str | None:
    """The last that is named, since a device's name may come before it."""
    places = {m.start(): sensor for sensor, pattern in _WORDS.items() for m in re.finditer(pattern, words)}
    return places[max(places)] if places else None


def _demerit(words: str) -> int:
    return sum(demerit for pattern, demerit in _DEMERITS.items() if re.search(pattern, words))


def _file_words(table: Table) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", words_of(Path(table.source).name)))


def _own_sensor(table: Table) -> str | None:
    """The only one that a file's name mentions."""
    named = [sensor for sensor, pattern in _WORDS.items() if re.search(pattern, _file_words(table))]
    return named[0] if len(named) == 1 else None


def _candidates(table: Table, own: str | None) -> Iterator[tuple[str, Triple]]:
    """`own` is the sensor that the whole file is said to hold."""
    of_file, triples = _demerit(_file_words(table)) if own else 0, list(_triples(table.header))
    for (before, after), columns in triples:
        words, name = f"{before} {after}", table.header[columns[0]]
        if _ABOUT.search(words) or all(table.kinds[index] == TEXT for index in columns):
            continue
        if sensor := _sensor_in(words):
            yield sensor, Triple(table, columns, _demerit(words) + of_file)
        elif own and re.fullmatch("(values?|data|raw|uncalib)?", before):
            yield own, Triple(table, columns, _demerit(words) + of_file)
        elif before != "column" and not re.search("grav", words):
            ends = [word for word in before.split() if not word.isdigit()] or [""]
            by_letter = [x for x in SENSORS if any(re.fullmatch(_LETTERS[x], end) for end in (ends[0], ends[-1]))]
            # A magnetometer in gauss is no accelerometer in g.
            by_unit = [] if "magnetometer" in by_letter else [x for x in SENSORS if unit_of_name(name, x)]
            for sensor in (by_unit or by_letter)[:1]:
                yield sensor, Triple(table, columns, _demerit(words) + of_file + _BY_LETTER_OR_UNIT)
    if own and all(before == "column" for (before, _), _ in triples):
        readings = [index for index in range(len(table.header)) if _may_be_readings(table, index)]
        # Android puts an accuracy or a bias after the three readings.
        if len(readings) == 3 or (len(readings) > 3 and table.header[0] == "column_1"):
            yield own, Triple(table, readings[:3], of_file)


def _may_be_readings(table: Table, index: int) -> bool:
    """Numbers that do not keep rising, as a time does."""
    if table.kinds[index] != NUMBER:
        return False
    cells = pd.to_numeric(pd.Series([row[index].replace(",", ".") for row in table.sample]), errors="coerce")
    return not (cells.diff() > 0).mean() > 0.8


def _flagged(sensor: str, names: Sequence[str], tables: Sequence[Table]) -> Triple:
    found, errors = [], []
    for table in tables:
        try:
            found.append(Triple(table, [table.find(name) for name in names]))
        except ValueError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    if len(found) > 1:
        raise ValueError(f"several files have the columns of --{sensor}; say what each holds with --sensors")
    return found[0]


def find_sensors(tables: Sequence[Table], options: Namespace) -> tuple[dict[str, Triple], dict[str, list[str]]]:
    """Each sensor's columns; and the names that look like that sensor's, but are not used."""
    several = len(tables) > 1
    if options.sensors and len(options.sensors) != len(tables):
        raise ValueError(f"--sensors must name a sensor for each of the {len(tables)} files")
    owners = options.sensors or [_own_sensor(table) if several else None for table in tables]
    candidates = [each for table, own in zip(tables, owners) for each in _candidates(table, own)]
    chosen: dict[str, Triple] = {}
    unused: dict[str, list[str]] = {}
    for sensor in SENSORS[: 2 if options.no_magnetometer else 3]:
        homes = [table for table, own in zip(tables, owners) if own == sensor]
        if names := getattr(options, sensor):
            chosen[sensor] = _flagged(sensor, names, homes or tables)
            continue
        copies = [x for own, x in candidates if own == sensor and (x.table in homes or not (options.sensors and homes))]
        least = min((copy.demerit for copy in copies), default=0)
        labels = [f"{copy} in {copy.table.source}" if several else str(copy) for copy in copies]
        if len(best := [k for k, copy in enumerate(copies) if copy.demerit == least]) > 1:
            choices = listed((labels[k] for k in best), " or ")
            raise ValueError(f"the {sensor} may be {choices}; name its x, y and z columns with --{sensor}")
        if best:
            chosen[sensor], unused[sensor] = copies[best[0]], labels[: best[0]] + labels[best[0] + 1 :]
        else:
            unused[sensor] = _check_absent(sensor, homes or tables, bool(homes))
    columns = [(id(triple.table), index) for triple in chosen.values() for index in triple.columns]
    if len(set(columns)) < len(columns):
        raise ValueError("a column is used twice; see --gyroscope, --accelerometer and --magnetometer")
    for table, own in zip(tables, owners):
        is_known = own or any(triple.table is table for _, triple in candidates)
        if not is_known and all(triple.table is not table for triple in chosen.values()):
            raise ValueError(f"no name says what {table.source} holds; name each file's sensor with --sensors")
    return chosen, unused


def _check_absent(sensor: str, tables: Sequence[Table], has_a_file: bool) -> list[str]:
    """Only a magnetometer may be. Returns the names that mention it, and cannot be its readings."""
    header = [name.strip() for table in tables for name in table.header]
    mentions = [name for name in header if _sensor_in(words_of(name)) == sensor or re.match("(?i)m.?[xyz]$", name)]
    # One "accel_mag" is a magnitude, and one "compass" a heading.
    likely = [x for x in mentions if not _ABOUT.search(words_of(x)) and not re.search("(?i)acc|gyr|time", x)]
    if sensor == "magnetometer" and len(likely) < 2 and not has_a_file:
        return mentions
    others = ", or give --no-magnetometer" * (sensor == "magnetometer")
    others += ", or each file's sensor with --sensors" * (len(tables) > 1)
    known = listed(map(repr, dict.fromkeys(header)), most=40)
    raise ValueError(f"name the {sensor}'s x, y and z columns with --{sensor}{others}; the columns are {known}")
