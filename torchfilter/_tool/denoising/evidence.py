"""The Gaussian likelihood of many candidate models at once, a SIMD lane for each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from .dynamics import Belief, Given, Pass, Rows, numbers_of, readout
from .model import HIGHEST_ORDER, MOST_CYCLES, ColumnModel

# The readings after a restart that only settle the trend, and so do not count. It is the same for every order.
_SETTLING = HIGHEST_ORDER


class _Carry(NamedTuple):
    mean: Any
    covariance: Any
    age: Any


class _Sums(NamedTuple):
    squares: Any
    logs: Any
    count: Any
    # With the readings that do not count.
    whole: Any


class _Evidence(Pass):
    Carry, Results = _Carry, _Sums
    totals = _Sums._fields

    def prepare(self, inputs: Given, batch: int) -> tuple[Any, Any]:
        zeros = torch.zeros_like(inputs.numbers.first_variances[:, 0]).expand(batch, -1)
        return _Carry(zeros, torch.diag_embed(zeros), zeros[:, 0]), inputs

    def step(self, carry: _Carry, inputs: Given) -> tuple[Any, Any]:
        rows, numbers = inputs
        prior = Belief(*carry[:2]).predicted(numbers, rows, rows.pace)
        belief, square, log = prior.updated(readout(numbers), rows.value, numbers.scalars[:, 0])
        seen = rows.value == rows.value
        age = torch.where(rows.restart == rows.restart, 0.0, carry.age) + seen
        counts = seen & (age > _SETTLING) & (rows.jump == 0)
        sums = [torch.where(counts, x, 0.0) for x in (square, log, torch.ones_like(log))]
        return _Carry(*belief, age), _Sums._make([*sums, -0.5 * (square + log)])


def _sums(rows: Rows, models: Sequence[ColumnModel]) -> _Sums:
    # A few sizes of kernel serve every model.
    cycles = max(len(model.cycles) for model in models)
    cycles = MOST_CYCLES if cycles > 1 else cycles
    return _Evidence().run([rows], [numbers_of(model, HIGHEST_ORDER, cycles) for model in models]).results


def whole_likelihood(rows: Rows, model: ColumnModel) -> float:
    """Of every reading, under the model as it is."""
    return float(_sums(rows, [model]).whole)


def evidence(rows: Rows, models: Sequence[ColumnModel], least_noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Each model's log-likelihood, with all its variances scaled by the likeliest factor; and that factor."""
    squares, logs, count = (x.numpy() for x in _sums(rows, models)[:3])
    with np.errstate(all="ignore"):
        factor = np.maximum(squares / count.clip(1), least_noise)
        total = -0.5 * (squares / factor + logs + count * np.log(factor))
    return np.where(np.isfinite(total) & (squares >= 0), total, -np.inf), factor
