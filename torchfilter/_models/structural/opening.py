"""Outliers among the first readings, which the seasons after them can judge with no parameter known.

Those readings fix the unknown start, so no rule can. A wild one would make its place in every later season look wild.
"""

import math

import torch
from torch import Tensor

from ..._engine.products import diagonal, matvec
from ..._filters.vague import first_rows
from ..._maths.forms.directions import largest

# A span is the longest period, or the number of unknown entries. So many are looked at, and so many of them judged.
_SPANS_SEEN, _SPANS_JUDGED = 5, 3
LEAST_SPAN = 6
_ITERATIONS, _NEIGHBOURS = 20, 3


def wild_openings(span: int, series: Tensor, transition: Tensor, sensors: Tensor, limit: Tensor) -> Tensor:
    """Which of `[batch, time]` readings, among each sequence's first, lie `limit` standard deviations off its pattern.

    `sensors` is `[batch or 1, time or 1, 1, n]`, and sees only the entries that start unknown.
    """
    steps = series.shape[-1]
    window = torch.arange(min(steps, _SPANS_SEEN * span), device=series.device)
    places = (series.isfinite().cumsum(-1) == 0).sum(-1, keepdim=True) + window
    is_inside, places = places < steps, places.clamp(max=steps - 1)
    if sensors.shape[1] > 1:
        sensors = sensors.take_along_dim(places[..., None, None], 1)
    readings = torch.where(is_inside, series.gather(1, places), math.nan)
    is_wild = _off_the_pattern(readings, first_rows(transition[None], sensors, len(window)), limit)
    marks = (is_wild & (window < _SPANS_JUDGED * span)).to(series.dtype)
    return torch.zeros_like(series).scatter_add(1, places, marks) > 0


def _off_the_pattern(readings: Tensor, rows: Tensor, limit: Tensor) -> Tensor:
    """`rows` is `[batch or 1, time, n]`: how each reading depends on the start."""
    is_read = readings.isfinite()
    readings = torch.where(is_read, readings, math.nan)
    readings = readings - readings.nanmedian(-1, keepdim=True).values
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
    has_witnesses = is_read.sum(-1, keepdim=True) >= 3 * rows.shape[-1]
    rounding = torch.finfo(rows.dtype).eps ** 0.5 * readings.abs().nanmedian(-1, keepdim=True).values
    return (residuals > limit * deviation.maximum(rounding)) & (deviation > 0) & has_witnesses
