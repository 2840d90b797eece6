"""The second pass of `smooth` and of `sample`, on the back end that ran the first."""

from typing import Any

import torch
from torch import Tensor

from .._engine.driver import scan
from .._engine.recurrence import Input, Layout, Outcome
from .._engine.tracing import can_inspect
from .._engine.trees import map_tree
from .._maths.steps.smoother import Links, backward_pass
from .job import Job


def _run(job: Job, forward: Outcome, links: Links, layout: Layout, wants_covariance: bool, backend: str) -> Any:
    recurrence = backward_pass(forward, job.model.states, wants_covariance)
    return scan(recurrence, links, layout, "torch" if forward.report.name == "torch" else backend).results


def smooth_backward(job: Job, forward: Outcome, wants_covariance: bool, backend: str) -> Any:
    layout = job.arguments.layout
    return _run(job, forward, Links.left_by(forward, layout, job.inputs.active), layout, wants_covariance, backend)


def sample_backward(
    job: Job, forward: Outcome, samples: int, generator: torch.Generator | None, backend: str
) -> Tensor:
    layout, like = job.arguments.layout, forward.final.mean
    if forward.final.unknown is not None and can_inspect(like):
        covariance = smooth_backward(job, forward, True, backend).covariance
        if covariance.isinf().any():
            raise ValueError("the observations leave part of the state unknown, and nothing can be drawn from that")
    batch, steps = samples * layout.batch, layout.steps

    def for_each_sample(given: Input) -> Input:
        rows = given.tensor.reshape(1, layout.batch, steps if given.timed else 1, *given.shape)
        return given._replace(tensor=rows.expand(samples, *rows.shape[1:]).flatten(0, 1), batch=batch)

    def draws(count: int, size: int) -> Tensor:
        return torch.randn(batch, count, size, generator=generator, dtype=like.dtype, device=like.device)

    sizes = job.model.states.dimension, forward.results.conditional.shape[-1]
    links = map_tree(for_each_sample, Links.left_by(forward, layout, job.inputs.active), leaf=Input)._replace(
        last_draw=Input(draws(1, sizes[0]), sizes[:1], batch),
        draws=Input(draws(steps, sizes[1]), sizes[1:], batch, True),
    )
    states = _run(job, forward, links, Layout(batch, steps), False, backend).mean
    return states.reshape(samples, *job.arguments.batch_shape, *states.shape[1:])
