"""Drawing tracks from a filter's model."""

from typing import Any

import torch
from torch import Tensor

from .._engine.loop import each_step, with_leading_axes
from .._engine.tracing import can_inspect
from .._maths.forms.factored import covariance_of
from .._maths.linalg import is_covariance
from .._maths.manifolds import Euclidean, Manifold
from .._maths.tensors import Carry
from .diagnosis import check_belief
from .job import Job
from .results import Simulation


@torch.no_grad()
def simulate(job: Job, generator: torch.Generator | None) -> Simulation:
    model, dtype, (batch, steps, *_) = job.model, job.arguments.dtype, job.arguments.layout
    tensors = with_leading_axes(job.inputs, steps)
    if job.plan.unknown_start or tensors.unknown is not None:
        raise ValueError("nothing can be drawn from an infinite variance; pass a finite initial belief")
    mean = tensors.mean[:, 0]
    covariance = covariance_of(Carry(tensors.mean, tensors.covariance, tensors.factor))[:, 0]
    if can_inspect(mean):
        check_belief("initial", model.states, mean, covariance)
        for name in ("process_noise", "observation_noise"):
            if (noise := getattr(tensors, name)) is not None and not is_covariance(noise).all():
                raise ValueError(f"{name} must be finite, symmetric and positive semi-definite")

    def add_noise(space: Manifold, point: Tensor, given: Tensor | None, own: Any) -> Tensor:
        return space.sample(
            space.project(point), own(own.size or space.size, dtype) if given is None else given, generator
        )

    state = model.states.sample(mean.expand(batch, -1), covariance, generator)
    states, observations = [], []
    for _, inputs in each_step(tensors, steps):
        if model.control_noise is not None:
            controls = inputs.controls.expand(batch, -1)
            inputs = inputs._replace(
                controls=add_noise(Euclidean(controls.shape[-1]), controls, None, model.control_noise)
            )
        state = add_noise(
            model.states, model.transition.evaluate(state, inputs), inputs.process_noise, model.process_noise
        )
        seen = model.observation.evaluate(state, inputs)
        states.append(state)
        observations.append(add_noise(model.observations, seen, inputs.observation_noise, model.observation_noise))
    return Simulation(torch.stack(states, 1), torch.stack(observations, 1))
