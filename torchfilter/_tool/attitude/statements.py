"""What a file says of itself: units, a rate, and the way that its axes point."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from ..._files.cells import words_of
from ..._files.tables import Table
from ..flags import UNITS

_SECOND = "s(?:ec(?:ond)?)?"
_PER_SECOND = rf"(?:(?: ?/ ?| per | |p){_SECOND}|[ *·]?s[ ^]?-1)"
_SQUARED = rf"(?:(?: ?/ ?| per | |p)?{_SECOND}(?: ?\^? ?2|/?s|\*\*2| squared)|[ *·]?s[ ^]?-2)"
_DEGREES, _RADIANS = "(?:deg(?:ree)?s?|°)", "rad(?:ian)?s?"
# Of text that `_plain` has seen to.
_SPELLINGS = {
    "gyroscope": {
        "mrad/s": f"m(?:illi ?)?{_RADIANS}{_PER_SECOND}",
        "mdeg/s": f"m(?:illi ?)?{_DEGREES}{_PER_SECOND}|mdps",
        "rad/s": f"{_RADIANS}{_PER_SECOND}?",
        "deg/s": f"{_DEGREES}{_PER_SECOND}|dps",
    },
    "accelerometer": {
        "m/s2": f"m(?:et(?:er|re)s?)?{_SQUARED}",
        "ft/s2": f"ft{_SQUARED}",
        "mg": "m(?:illi[- ]?)?g",
        "g": "g",
    },
    "magnetometer": {"field": "[unm] ?t|(?:micro|nano)? ?tesla|m?gauss"},
    "time": {
        "ns": "n(?:ano)?s(?:ec(?:ond)?s?)?",
        "us": "(?:u|micro)s(?:ec(?:ond)?s?)?",
        "ms": "m(?:illi)?s(?:ec(?:ond)?s?)?",
        "s": "s(?:ec(?:ond)?s?)?",
    },
}
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_RATE = re.compile(rf"{_NUMBER}[ ,;\t]*(k?)hz|(?:sampl\w* ?(?:rate|freq\w*)|\bfs|\bodr)(?:\W|hz)*{_NUMBER}\s*$")
_PERIOD = re.compile(rf"(?:sampl\w* ?(?:period|interval)|\bdt)\W*{_NUMBER} ?(s|ms|us)\b")
_OTHER_RATE = re.compile(r"filter(?! profile)|cut|band|pass|lpf|mag|baro|gps|gnss|clock|cpu")
# The case counts, since anyone may call columns `timeMs` and `gyrX`.
_AUTOPILOTS = {
    "PX4": (r"gyro_rad\W?0\W?|timestamp_sample",),
    "ArduPilot": (r"(.*\W)?Time[UM]S", r"(.*\W)?GyrX"),
    "MAVLink": (r"(.*\W)?time_(usec|boot_ms)", r"(.*\W)?xgyro"),
}


class Stated(NamedTuple):
    unit: str
    # Such as "as the names state".
    origin: str


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold().replace("μ", "u").replace("−", "-")
    return " ".join(re.sub(r"[_{}]", " ", text).replace("^(-", "^-").replace("^ ", "^").split())


def _units_in(text: str, quantity: str, before: str = r"(?<![^\W_])(?<![/*])", after: str = r"(?![\w/^])") -> set[str]:
    return {unit for unit, form in _SPELLINGS[quantity].items() if re.search(f"{before}(?:{form}){after}", text)}


def unit_of_name(name: str, quantity: str) -> str | None:
    """A unit follows the rest of a name, so the g of `g_x` is none."""
    before = r"(?<=[ (\[.,:])"
    for text in (_plain(name), _plain(words_of(name))):
        if len(units := _units_in(f" {text}" if quantity == "time" else text, quantity, before)) == 1:
            return units.pop()
    return None


def stated_unit(table: Table, columns: Sequence[int], quantity: str) -> Stated | None:
    rows = [row for row in table.preamble if len(row) > max(columns)]
    places: dict[str, list[str | None]] = {
        "the names state": [unit_of_name(table.header[k], quantity) for k in columns],
        "the cells state": [unit_of_name(f"x {table.unit_in(k)}", quantity) for k in columns],
        "the row of units states": [
            unit for row in rows for k in columns for unit in _units_in(_plain(row[k]), quantity, r"^\W?", r"\W?\*?$")
        ],
    }
    for origin, units in places.items():
        if len(found := set(filter(None, units))) > 1:
            names = ", ".join(table.header[k].strip() for k in columns)
            raise ValueError(f"{table.source}: {names} are in different units, {' and '.join(sorted(found))}")
        if found:
            return Stated(found.pop(), f"as {origin}")
    # A unit after a number is that of a range, or of a noise.
    before = r"\btime\w*(?: (?:is|are|in|units?)\b|\W)+" if quantity == "time" else r"(?<![\w/*])(?<!\d )"
    lines = [
        line
        for line in _comments(table)
        if quantity != "accelerometer" or re.search(r"\bacc(?!ount|ord|ess|ura)|\bunits\b", line)
    ]
    clauses = [x for line in lines for x in re.split("[,;]", line) if not re.search("range|scale|noise|bias|mag", x)]
    after = r"(?![\w/^]| ?=)(?<!rad)(?<!radians)"
    found = {unit for clause in clauses for unit in _units_in(clause, quantity, before, after)}
    return Stated(found.pop(), "as a comment states") if len(found) == 1 else None


def _comments(table: Table) -> list[str]:
    return [_plain(table.delimiter.join(cells)).strip(" ,;") for cells in table.preamble]


def stated_rate(table: Table) -> float | None:
    """In Hz, if the comments give one and only one."""
    rates: dict[float, str] = {}
    for clause in (each for line in _comments(table) for each in re.split(r"[,;] (?=[a-z])", line)):
        if (match := _RATE.search(clause)) and not _OTHER_RATE.search(clause[: match.start()]):
            rates[float((match[1] or match[3]).replace(",", ".")) * (1000 if match[2] else 1)] = clause
        elif (match := _PERIOD.search(clause)) and (period := float(match[1].replace(",", "."))):
            rates[1 / UNITS["time"][match[2]] / period] = clause
    likeliest = [rate for rate, clause in rates.items() if re.search("sampl|update|output", clause)] or list(rates)
    return likeliest[0] or None if len(likeliest) == 1 else None


def autopilot(table: Table) -> str | None:
    """Whose log it is, of those whose axes are forward, right, down."""
    names = [name.strip() for name in table.header]
    has = {who: (any(re.fullmatch(x, name) for name in names) for x in marks) for who, marks in _AUTOPILOTS.items()}
    return next((who for who, marks in has.items() if all(marks)), None)
