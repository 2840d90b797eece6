"""Outliers among the first readings, which the seasons after them can judge with no parameter known.

Those readings fix the unknown start, so no rule can. A wild one would make its place in every later season look wild.
"""

import math

import torch
from torch import Tensor

from ..._engine.products import diagonal, matvec
from ..._maths.forms.directions import largest

# A span is the longest period, or the number of unknown entries. So many are looked at, and so many of them judged.
SPANS_SEEN, _SPANS_JUDGED = 5, 3
LEAST_SPAN = 6
_ITERATIONS, _NEIGHBOURS = 20, 3


def outliers_in(readings: Tensor, rows: Tensor, span: int, limit: Tensor) -> Tensor:
    """Which of `[batch, time]` readings lie `limit` standard deviations from a pattern that does not change.

    `rows` is `[batch or 1, time, n]`: how each reading depends on the start.
    """
    is_read = readings.isfinite() & rows.isfinite().all(-1)
    readings = torch.where(is_read, readings, math.nan)
    readings, rows = readings - readings.nanmedian(-1, keepdim=True).values, rows.nan_to_num(0, 0, 0)
    rows = torch.nn.functional.pad(rows / largest(rows, -2), (0, 1), value=1.0)
    residuals = readings
    # Least absolute deviations, by least squares that are weighted anew.
    for _ in range(_ITERATIONS):
        usual = residuals.abs().nanmedian(-1, keepdim=True).values
        weighted = rows.mT * (usual / residuals.abs().maximum(usual / 20)).nan_to_num(0, 0, 0).unsqueeze(-2)
        normal = weighted @ rows
        ridge = (diagonal(normal) + 1) * torch.finfo(rows.dtype).eps ** 0.6
        start = torch.linalg.solve_ex(normal + torch.diag_embed(ridge), matvec(weighted, readings.nan_to_num()))[0]
        residuals = readings - matvec(rows, start)
    # What its neighbours share is the level's own move.
    padded = torch.nn.functional.pad(residuals, (_NEIGHBOURS, _NEIGHBOURS), value=math.nan)
    residuals = (residuals - padded.unfold(-1, 2 * _NEIGHBOURS + 1, 1).nanmedian(-1).values).abs()
    # The fit and the medians leave a good part of the residuals at 0, so the median would be too small.
    deviation = residuals.nanquantile(0.75, -1, keepdim=True)
    is_judged = torch.arange(readings.shape[-1], device=readings.device) < _SPANS_JUDGED * span
    has_witnesses = is_read.sum(-1, keepdim=True) >= 3 * rows.shape[-1]
    rounding = torch.finfo(rows.dtype).eps ** 0.5 * readings.abs().nanmedian(-1, keepdim=True).values
    return (residuals > limit * deviation.maximum(rounding)) & (deviation > 0) & is_judged & has_witnesses
