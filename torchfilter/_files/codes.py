"""Numbers that stand for "no reading"."""

import re
from collections.abc import Collection

import numpy as np

# Rows of nines; what loggers and archives also use; and the limits of 16-bit and 32-bit integers.
_CODE = re.compile(r"-?(99+(\.9+)?|9\.99+|[67]999|8888+|999\.25|3276[78]|65535|(2\.147484|4\.294967)e\+09)|-9\.9")
_OVERLOAD = 1e30
# How many different readings show how densely they lie.
_NEIGHBOURS = 10


def find_codes(values: np.ndarray) -> list[list[float]]:
    """For each column of `[rows, columns]`. A code that one column proves needs less proof in the others."""
    columns = [column[np.isfinite(column)] for column in values.T]
    codes = [_usual_codes(seen) for seen in columns]
    columns = [seen[~np.isin(seen, own)] if own else seen for seen, own in zip(columns, codes)]
    proven = {float(seen.min()) for seen in columns if _is_held_below(seen, ())}
    for seen, own in zip(columns, codes) if proven else ():
        if _is_held_below(seen, proven):
            own.append(float(seen.min()))
    return codes


def _is_held_below(seen: np.ndarray, proven: Collection[float]) -> bool:
    """Whether a lively column keeps returning to one negative whole number, far below all its other readings."""
    if not len(seen) or not ((code := seen.min()) == -1 or (code <= -100 and code % 1 == 0)):
        return False
    others = seen[seen > code]
    if not len(others):
        return code in proven
    lowest = np.unique(others)[:_NEIGHBOURS]
    if lowest[0] - code <= max(lowest[-1] - lowest[0], -0.3 * code) or (code == -1 and np.median(others) <= 0):
        return False
    # A few levels, or steady ones, are the states of something that is switched.
    is_lively = len(lowest) == _NEIGHBOURS and np.mean(np.diff(others) != 0) > 0.5
    recurs = is_lively and 1 < len(seen) - len(others) < 0.4 * len(seen)
    return bool(recurs or (code in proven and (code != -1 or len(lowest) > 2)))


def _usual_codes(seen: np.ndarray) -> list[float]:
    """Those that look like codes, and lie far outside the column's other readings."""
    ends = np.unique(seen[np.abs(seen) >= 9.9])
    ends = np.unique(np.concatenate([ends[:8], ends[-8:]]))
    counts = {float(value): int((seen == value).sum()) for value in ends}
    suspects = [x for x, count in counts.items() if _CODE.fullmatch(f"{x:.7g}") or (abs(x) >= _OVERLOAD and count > 1)]
    others = seen[~np.isin(seen, suspects)]
    if not len(others):
        # A sensor may well read 99 all day, but hardly 999.0 or −99.
        return [code for code in suspects if code < 0 or code >= 999] if len(suspects) == 1 else []
    low, high = np.quantile(others, [0.01, 0.99])

    def is_far(code: float) -> bool:
        nearest = others[np.abs(others - code).argmin()]
        distance = min(abs(code - low), abs(code - high))
        is_outside = not low <= code <= high and distance > max(high - low, 0.3 * abs(code))
        return is_outside and abs(nearest - code) > 0.05 * abs(code)

    return [code for code in suspects if is_far(code)]
