"""Samples that an instrument lost, and filled with 0 or −1. Those are also real readings, so it takes a witness."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from .cells import words_of
from .coordinates import names_a_coordinate
from .tables import Table

_VERDICT_NAME = re.compile(r"valid|confidence|quality|blink|tracked|detected|\b(conf|lost|found|(gps)?fix)\b")
_FILLS = (0.0, -1.0)
# The most verdicts that may mean "lost", and the least share of a column's fills that they must explain.
_MOST_VERDICTS, _EXPLAINED = 3, 0.8
# A loss begins with a step of this many usual ones.
_ABRUPT = 5


def verdict_columns(table: Table) -> list[int]:
    return [index for index, name in enumerate(table.header) if _VERDICT_NAME.search(words_of(name))]


def witnesses(names: Sequence[str], values: np.ndarray, coded: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Rows that the readings themselves show to be lost: by a 0 that cannot be, or by codes in several columns."""
    sharing: dict[bytes, list[int]] = {}
    for place, name in enumerate(names):
        if coded[:, place].any():
            sharing.setdefault(coded[:, place].tobytes(), []).append(place)
        elif "pupil" in name.casefold() or names_a_coordinate(name):
            yield name, values[:, place] == 0
    yield from ((names[places[0]], coded[:, places[0]]) for places in sharing.values() if len(places) > 1)


def find_losses(values: np.ndarray, verdicts: np.ndarray, skipped: Sequence[bool]) -> dict[int, np.ndarray]:
    """The lost rows of each column that is filled under some `verdicts`, and hardly ever under the others.

    The verdicts are codes whose meaning is not known, or else true for a loss.
    """
    codes = verdicts.astype(int)
    sizes, filled, is_loss = np.bincount(codes), {}, np.zeros(len(values), bool)
    for place, column in enumerate(values.T):
        for fill in () if skipped[place] else _FILLS:
            if not (is_fill := column == fill).any():
                continue
            fills, gaps = (np.bincount(codes[rows], minlength=len(sizes)) for rows in (is_fill, np.isnan(column)))
            means_lost = (fills > 0) & (fills + gaps == sizes)
            means_lost[0] &= verdicts.dtype != bool
            if 0 < means_lost.sum() <= _MOST_VERDICTS and fills[means_lost].sum() >= _EXPLAINED * fills.sum():
                filled[place] = means_lost[codes] & is_fill
                if _is_abrupt(column, filled[place]):
                    is_loss |= filled[place]
    # A column that is near 0 anyway follows those that show the loss.
    return {place: rows & is_loss for place, rows in filled.items() if (rows & is_loss).any()}


def _is_abrupt(column: np.ndarray, lost: np.ndarray) -> bool:
    seen = np.isfinite(column)
    steps, lost = np.abs(np.diff(column[seen])), lost[seen]
    edges, usual = steps[lost[1:] != lost[:-1]], steps[~lost[1:] & ~lost[:-1]]
    return bool(len(edges) and usual.any() and np.median(edges) > _ABRUPT * max(usual.mean(), usual[usual > 0].min()))
