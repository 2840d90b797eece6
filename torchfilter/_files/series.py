"""Long tables: which columns name the series that share a column of values."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .cells import GAP, NUMBER, TEXT, has_unit, words_of
from .columns import CodedTexts
from .tables import Table
from .zones import offsets_of

_ENDING = r"( ?(id|name|no|number|code|key))?"
_QUANTITY_NAME = re.compile(
    rf"(entity|field|variable|param(eter)?|metric|measure(ment)?|quantity|series|topic){_ENDING}"
)
_SOURCE_NAME = re.compile(rf"(sensor|probe|channel|device|node|host|station|site|location|room){_ENDING}")
# These say something about a reading, and not what was read.
_REMARK_NAME = re.compile(
    r"\b(flags?|qual\w*|qc|status|state|mode|phase|valid\w*|notes?|comments?|remarks?|events?"
    r"|tz|dst|offset|time ?zone|n/s|e/w)\b"
)
# The fewest rows that a series has on average.
_SHORTEST = 5


def naming_candidates(table: Table, taken: Collection[int | None]) -> list[int]:
    """Columns of a few texts; of numbers, only if their name speaks for it."""
    found = []
    for index, (name, kind) in enumerate(zip(map(words_of, table.header), table.kinds)):
        cells = {row[index] for row in table.sample}
        if index in taken or _REMARK_NAME.search(name) or 2 * len(cells) > len(table.sample):
            continue
        is_named = _SOURCE_NAME.fullmatch(name) or name == "id" or (_QUANTITY_NAME.fullmatch(name) and " " in name)
        is_code = is_named and (has_unit(kind) or (kind == NUMBER and all(map(str.isdecimal, cells - {""}))))
        if kind == TEXT or is_code or (kind == GAP and is_named):
            found.append(index)
    return found


def joint_codes(key: np.ndarray, others: Iterable[np.ndarray]) -> np.ndarray:
    """One code for each combination, in order of appearance."""
    for codes in others:
        key = pd.factorize(key * (int(codes.max()) + 1) + codes)[0]
    return key


def naming_columns(
    header: list[str],
    labels: Mapping[int, CodedTexts],
    groups: np.ndarray,
    times: np.ndarray | None,
    values: np.ndarray,
) -> list[int]:
    """Those that the times need, and those whose name, or whose readings, show that they part different things."""
    names = {index: words_of(header[index]) for index in labels}
    # Where two columns part the rows alike, the one with the more telling name, and then with text, is kept.
    varying = sorted(
        (index for index, own in labels.items() if len(own.texts) > 1 and not _are_zones(own.texts)),
        key=lambda k: (not _QUANTITY_NAME.fullmatch(names[k]), labels[k].texts[0].isdecimal(), k),
    )

    def key_of(indices: Iterable[int]) -> np.ndarray:
        return joint_codes(groups, (labels[index].codes for index in indices))

    def is_few(key: np.ndarray) -> bool:
        return _SHORTEST * (int(key.max()) + 1) <= len(key)

    chosen: list[int] = []
    if varying and times is not None and (overlap := _disorder(times, groups).overlapping) > 0.1 * len(times):
        chosen, least = list(varying), _disorder(times, key_of(varying)).overlapping
        for index in reversed(varying):
            if _disorder(times, key_of(k for k in chosen if k != index)).overlapping <= least + 0.01 * overlap:
                chosen.remove(index)
        if not is_few(key := key_of(chosen)) or _disorder(times, key).returning > 0.05 * overlap:
            chosen = []

    is_long = any(_QUANTITY_NAME.fullmatch(name) for name in names.values())
    order = np.arange(len(groups)) if times is None else np.argsort(times, kind="stable")

    def smooths(index: int, others: list[int]) -> bool:
        key, finer = key_of(others), key_of([*others, index])
        return is_few(finer) and bool((_roughness(values, finer, order) < 0.2 * _roughness(values, key, order)).any())

    for index in varying:
        key, finer = key_of(chosen), key_of([*chosen, index])
        if finer.max() == key.max() or not is_few(finer):
            continue
        rows = order[np.argsort(key[order], kind="stable")]
        # A note or a misspelling in a row or two is no series, and interrupts none.
        rows = rows[np.bincount(finer)[finer[rows]] >= _SHORTEST]
        keys, parts = (len(np.unique(each[rows])) for each in (key, finer))
        changes = np.count_nonzero(np.diff(finer[rows])) + 1 - keys
        # A state of one thing, such as "heating", lasts and returns. Series take turns, or follow each other.
        takes_turns, follows = changes > 0.2 * len(rows), 0 < changes == parts - keys
        if (
            _QUANTITY_NAME.fullmatch(names[index])
            or (_SOURCE_NAME.fullmatch(names[index]) and (takes_turns or follows))
            or (follows and is_long)
            or (takes_turns and (smooths(index, chosen) or smooths(index, [k for k in varying if k != index])))
        ):
            chosen.append(index)
    return sorted(chosen)


def varies_within(key: np.ndarray, values: np.ndarray) -> np.ndarray:
    groups = pd.DataFrame(values).groupby(key)
    return (groups.max() - groups.min()).max().to_numpy() != 0


def are_different_quantities(names: Iterable[str], key: np.ndarray, values: np.ndarray) -> bool:
    """Or else the series are tracks of one kind, such as trials, which are best learned together."""
    if any(_QUANTITY_NAME.fullmatch(words_of(name)) for name in names):
        return True
    low, high = (pd.DataFrame(values).groupby(key).quantile(share) for share in (0.1, 0.9))
    are_apart = (low.max() > high.min()) | ((high - low).max() > 10 * (high - low).min())
    return values.shape[1] == 1 and bool(are_apart.any())


def _are_zones(texts: list[str]) -> bool:
    return all(re.fullmatch("[A-Z]{2,3}[TZ]", text) for text in texts) and offsets_of(texts) is not None


class _Disorder(NamedTuple):
    """How many rows come no later than some earlier row of their key, and how many no later than the last."""

    overlapping: int
    returning: int


def _disorder(times: np.ndarray, key: np.ndarray) -> _Disorder:
    steps = pd.Series(times).groupby(key).diff()
    if (steps < 0).sum() > (steps > 0).sum():
        times, steps = -times, -steps
    latest = pd.Series(times).groupby(key).cummax().groupby(key).shift()
    return _Disorder(int((latest >= times).sum()), int((steps <= 0).sum()))


def _roughness(values: np.ndarray, key: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Each column's mean step within a key. It is NaN for a column that the key all but spells out."""
    steps = pd.DataFrame(values[order]).groupby(key[order]).diff().abs()
    return steps.mean().where((steps > 0).mean() > 0.1).to_numpy()
