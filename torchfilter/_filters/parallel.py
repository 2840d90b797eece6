"""`parallel=True`: a scan finds the belief before each step, and the usual step then runs on all of them at once."""

import torch
from torch import Tensor

from .._engine.associative import prefixes
from .._engine.loop import shaped_outcome
from .._engine.precision import exact_products
from .._engine.products import diagonal
from .._engine.recurrence import BackendReport, Layout, Outcome
from .._engine.trees import map_tree, present
from .._maths.forms.watch import LARGEST_REDUCTION
from .._maths.steps.gaussian import GaussianStep
from .._maths.steps.parallel import Stretch, joined, one_step, one_step_back
from .._maths.tensors import Carry, Inputs, Results

_REPORT = BackendReport("torch", "parallel=True scans all steps at once")


def run_parallel(step: GaussianStep, given: Inputs[Tensor], layout: Layout) -> Outcome[Carry, Results] | None:
    """With the smoother's estimates, if its links are wanted. `None` if the scan is seen to have lost digits."""
    with exact_products(present(given.mean)):
        return _run(step, given, layout)


def _run(step: GaussianStep, given: Inputs[Tensor], layout: Layout) -> Outcome[Carry, Results] | None:
    batch, steps = layout.batch, layout.steps
    start, prepared = step.prepare(given, batch)

    def as_batch(x: Tensor) -> Tensor:
        return x[:, 0] if x.shape[:2] == (1, 1) else x.expand(batch, steps, *x.shape[2:]).flatten(0, 1)

    def as_series(x: Tensor) -> Tensor:
        return x.expand(batch * steps, *x.shape[1:]).unflatten(0, (batch, steps))

    def scanned(belief: Carry, stretches: Stretch, reverse: bool) -> Stretch:
        first = Stretch.certain(belief.mean, present(belief.covariance).expand(batch, -1, -1), not reverse)
        series = map_tree(as_series, stretches if inputs.active is None else stretches.unless(inputs.active))
        return prefixes(
            joined, map_tree(lambda a, b: torch.cat([a[:, None], b.flip(1) if reverse else b], 1), first, series)
        )

    inputs = map_tree(as_batch, prepared)
    beliefs = scanned(start, one_step(step.model, inputs, batch * steps), reverse=False)
    before = Carry(beliefs.offset[:, :-1, :, 0].flatten(0, 1), beliefs.covariance[:, :-1].flatten(0, 1))
    after, outputs = step.step(before, inputs)
    after, results = map_tree(as_series, after), step.finish(map_tree(as_series, outputs), prepared)
    if step.plan.watched and (present(results.strained).any() or _disagree(after, beliefs)):
        return None
    final = Carry(after.mean[:, -1], present(after.covariance)[:, -1])
    if "smoother" in step.plan.wanted:
        smoothed = scanned(final, one_step_back(outputs.results), reverse=True)
        results = results._replace(
            mean=smoothed.offset[:, :-1, :, 0].flip(1), covariance=smoothed.covariance[:, :-1].flip(1)
        )
    return shaped_outcome(step, final, results, layout, _REPORT)


@torch.no_grad()
def _disagree(stepped: Carry, scanned: Stretch) -> bool:
    """Whether a step from one of the scan's beliefs misses its next one, or is not finite."""
    dtype, variances = stepped.mean.dtype, diagonal(present(stepped.covariance))
    share = 10 * LARGEST_REDUCTION[dtype] * torch.finfo(dtype).eps
    slack = share * variances.sqrt() + 100 * torch.finfo(dtype).eps * stepped.mean.abs()
    means_agree = ((stepped.mean - scanned.offset[:, 1:, :, 0]).abs() <= slack).all()
    return not (means_agree and ((variances - diagonal(scanned.covariance[:, 1:])).abs() <= share * variances).all())
