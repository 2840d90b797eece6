"""Latitudes and longitudes whose sign is a letter: `31.2046S`, `W 131.5083`, `31°12'16.6"S`, `3112.276S`."""

import re
from collections.abc import Sequence

_SIXTIETHS = r"\d\d?(?:[.,]\d+)?"
_COORDINATE = re.compile(
    rf"(?:(?P<before>[NSEW]) ?)?(?P<degrees>\d+(?:[.,]\d+)?)"
    rf"(?:(?:[°º:] ?| )(?P<minutes>{_SIXTIETHS})(?:(?:['′’:] ?| )(?P<seconds>{_SIXTIETHS}))?)?"
    r"(?:[°º'′’\"″”]|'')?(?(before)| ?(?P<after>[NSEW]))",
    re.IGNORECASE,
)
# The letters of each axis, and its names.
_AXES = {
    frozenset("NS"): r"lat|latitud\w*|breite\w*|n/s",
    frozenset("EW"): r"lon|long|lng|longitud\w*|l(ä|ae)nge\w*|e/w",
}


def is_lettered(cell: str) -> bool:
    return bool(_COORDINATE.fullmatch(cell))


def names_a_coordinate(name: str, names: str = "|".join(_AXES.values())) -> bool:
    return bool(re.search(f"(?<![a-z])(gps|gnss)?({names})(?![a-z])", name.casefold()))


def holds_coordinates(header: Sequence[str], sample: Sequence[Sequence[str]], index: int) -> bool:
    """The letters may also be newtons, siemens or watts, so the name, the form or the next column must speak for it."""

    def found(index: int) -> list[re.Match[str]]:
        return [match for row in sample if 0 <= index < len(row) and (match := _COORDINATE.fullmatch(row[index]))]

    def letters(matches: list[re.Match[str]]) -> set[str]:
        return {(match["before"] or match["after"]).upper() for match in matches}

    def is_fine(matches: list[re.Match[str]]) -> bool:
        return any(re.search(r"[.,]\d{4}", match["degrees"]) for match in matches)

    own = found(index)
    axis = next((each for each in _AXES if letters(own) <= each), None)
    if not own or axis is None:
        return False
    return (
        (names_a_coordinate(header[index], _AXES[axis]) and (own[0][0].isupper() or is_fine(own)))
        or letters(own) == axis
        or any(match["minutes"] or "°" in match[0] for match in own)
        or (is_fine(own) and any(is_fine(x) and not letters(x) & axis for x in map(found, (index - 1, index + 1))))
    )


def signed_degrees(cell: str) -> float | None:
    """Negative to the south and the west. None if the cell is no such thing."""
    if not (match := _COORDINATE.fullmatch(cell)):
        return None
    parts = [(match[name] or "0").replace(",", ".") for name in ("degrees", "minutes", "seconds")]
    degrees, minutes, seconds = map(float, parts)
    if len(parts[0].partition(".")[0]) > 3 and not match["minutes"]:
        # Receivers run the degrees and the minutes together.
        degrees, minutes = divmod(degrees, 100)
    letter = (match["before"] or match["after"]).upper()
    if degrees > (90 if letter in "NS" else 360) or max(minutes, seconds) > 60:
        return None
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if letter in "SW" else 1)
