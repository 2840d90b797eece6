"""`parallel=True`: a scan finds the belief before each step, and the usual step then runs on all of them at once."""

from typing import Any

import torch
from torch import Tensor

from .._engine.associative import prefixes
from .._engine.loop import shaped_outcome, with_leading_axes
from .._engine.precision import exact_products
from .._engine.products import diagonal
from .._engine.recurrence import BackendReport, Outcome
from .._engine.trees import map_tree
from .._maths.forms.watch import LARGEST_REDUCTION
from .._maths.rules.updates import GaussianUpdate
from .._maths.steps.parallel import Stretch, joined, one_step, one_step_back
from .._maths.tensors import Carry
from .job import Job

_REPORT = BackendReport("torch", "parallel=True scans all steps at once")


def for_parallel(job: Job, square_root: bool) -> Job:
    rule = job.model.rule
    if type(rule) is not GaussianUpdate:
        raise ValueError(
            f"parallel=True needs GaussianUpdate: the gain of {type(rule).__name__} depends on earlier readings"
        )
    if square_root or job.inputs.factor is not None or (job.plan.square_root and not job.plan.many_sensors):
        raise ValueError("parallel=True has no square-root form, which exact readings and an unknown start also need")
    return job._replace(plan=job.plan._replace(square_root=False, many_sensors=False))


def run_parallel(job: Job) -> Outcome | None:
    """With the smoother's estimates, if its links are wanted. `None` if the scan is seen to have lost digits."""
    with exact_products(job.inputs.mean.tensor):  # type: ignore[union-attr]
        return _run(job)


def _run(job: Job) -> Outcome | None:
    step, layout = job.step(), job.arguments.layout
    batch, steps = layout[:2]
    start, prepared = step.prepare(with_leading_axes(job.inputs, steps), batch)

    def as_batch(x: Tensor) -> Tensor:
        return x[:, 0] if x.shape[:2] == (1, 1) else x.expand(batch, steps, *x.shape[2:]).flatten(0, 1)

    def as_series(x: Tensor) -> Tensor:
        return x.expand(batch * steps, *x.shape[1:]).unflatten(0, (batch, steps))

    def scanned(belief: Any, stretches: Stretch, reverse: bool) -> Stretch:
        first = Stretch.certain(belief.mean, belief.covariance.expand(batch, -1, -1), not reverse)
        series = map_tree(as_series, stretches if inputs.active is None else stretches.unless(inputs.active))
        return prefixes(
            joined, map_tree(lambda a, b: torch.cat([a[:, None], b.flip(1) if reverse else b], 1), first, series)
        )

    inputs = map_tree(as_batch, prepared)
    beliefs = scanned(start, one_step(job.model, inputs, batch * steps), reverse=False)
    before = Carry(beliefs.offset[:, :-1, :, 0].flatten(0, 1), beliefs.covariance[:, :-1].flatten(0, 1))
    after, outputs = step.step(before, inputs)
    after, results = map_tree(as_series, after), step.finish(map_tree(as_series, outputs), prepared)
    if job.plan.watched and (results.strained.any() or _disagree(after, beliefs)):
        return None
    final = Carry(after.mean[:, -1], after.covariance[:, -1])
    if "smoother" in job.plan.wanted:
        smoothed = scanned(final, one_step_back(outputs.results), reverse=True)
        results = results._replace(
            mean=smoothed.offset[:, :-1, :, 0].flip(1), covariance=smoothed.covariance[:, :-1].flip(1)
        )
    return shaped_outcome(step, final, results, layout, _REPORT)


@torch.no_grad()
def _disagree(stepped: Any, scanned: Stretch) -> bool:
    """Whether a step from one of the scan's beliefs misses its next one, or is not finite."""
    dtype, variances = stepped.mean.dtype, diagonal(stepped.covariance)
    share = 10 * LARGEST_REDUCTION[dtype] * torch.finfo(dtype).eps
    slack = share * variances.sqrt() + 100 * torch.finfo(dtype).eps * stepped.mean.abs()
    means_agree = ((stepped.mean - scanned.offset[:, 1:, :, 0]).abs() <= slack).all()
    return not (means_agree and ((variances - diagonal(scanned.covariance[:, 1:])).abs() <= share * variances).all())
