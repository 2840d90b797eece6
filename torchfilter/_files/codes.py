"""Numbers that stand for "no reading"."""

import re

import numpy as np

# Rows of nines; what loggers and archives also use; and the limits of 16-bit integers.
_CODE = re.compile(r"-?(99+(\.9+)?|9\.99+|[67]999|8888+|999\.25|3276[78]|65535)|-9\.9")
_OVERLOAD = 1e30


def find_codes(values: np.ndarray) -> list[float]:
    """Those that look like codes, and lie far outside the column's other readings."""
    seen = values[np.isfinite(values)]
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
        return (
            not low <= code <= high
            and distance > max(high - low, 0.3 * abs(code))
            and abs(nearest - code) > 0.05 * abs(code)
        )

    return [code for code in suspects if is_far(code)]
