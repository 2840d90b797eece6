"""Turning into gaps the numbers that are no readings, and saying which they were."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from .cells import is_number, listed
from .codes import find_codes
from .columns import Columns
from .losses import find_losses, witnesses
from .tracks import rows_by_code

# More series than this are tracks of a few kinds, and too many to take one by one.
_MOST_JUDGED_APART = 1000


def mark_gaps(
    names: list[str],
    read: Columns,
    series: np.ndarray,
    verdicts: Mapping[str, np.ndarray],
    missing: Sequence[str | float] | None,
) -> list[str]:
    """Changes `read.values`. If the user says what is `missing`, no other number is."""
    values, found = read.values, [Counter(words) for words in read.words]
    given = [float(x) for x in map(str, missing or ()) if is_number(x) and "," not in x]
    coded, lost = np.zeros((2, *values.shape), bool)
    # What is far from one series' readings may be usual for another.
    for rows in rows_by_code(series) if 0 < series.max() < _MOST_JUDGED_APART else [slice(None)]:
        own = values[rows]
        for place, codes in enumerate(find_codes(own) if missing is None else [given] * len(names)):
            for code in dict.fromkeys(codes):
                coded[rows, place] |= (is_code := own[:, place] == code)
                found[place] += {f"{code:.7g}": int(is_code.sum())}
    marks = [f"{mark} in {name} ({count} rows)" for name, own in zip(names, found) for mark, count in own.items()]
    remarks = [listed(marks)] if marks else []
    for witness, verdict in (*verdicts.items(), *witnesses(names, values, coded)) if missing is None else ():
        losses = find_losses(values, verdict, [name in verdicts for name in names])
        fresh = [place for place, rows in losses.items() if (rows & ~lost[:, place] & ~coded[:, place]).any()]
        for place in fresh:
            lost[:, place] |= losses[place]
        if fresh:
            count = np.any([losses[place] for place in fresh], 0).sum()
            remarks.append(f"0 or -1 in {listed(names[k] for k in fresh)} where {witness} shows a loss ({count} rows)")
    values[coded | lost] = np.nan
    return remarks
