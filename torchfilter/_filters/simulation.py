"""Drawing tracks from a filter's model."""

from typing import TYPE_CHECKING

import torch

from .._driver.loop import each_step, with_leading_axes
from .._linalg import is_covariance
from .._manifolds import Manifold
from .._recurrence import Tensors
from .._results import Simulation
from .._tracing import can_inspect
from .arguments import Arguments
from .diagnosis import check_belief
from .step import Plan

if TYPE_CHECKING:
    from .base import Filter


@torch.no_grad()
def simulate(layer: "Filter", plan: Plan, arguments: Arguments, generator: torch.Generator | None) -> Simulation:
    batch, steps, *_ = arguments.layout
    tensors = with_leading_axes(arguments.inputs, steps)
    mean, covariance = tensors.pop("mean")[:, 0], tensors.pop("covariance")[:, 0]
    manifold, (transition, observation) = layer._manifolds(plan)[0], layer._maps(plan)
    if can_inspect(mean):
        check_belief("initial", manifold, mean, covariance)
        for name in tensors.keys() & {"process_noise", "observation_noise"}:
            if not is_covariance(tensors[name]).all():
                raise ValueError(f"{name} must be finite, symmetric and positive semi-definite")

    def add_noise(space: Manifold, point: torch.Tensor, name: str, inputs: Tensors) -> torch.Tensor:
        noise = inputs[name] if name in inputs else getattr(layer, name)(space.size, arguments.dtype)
        return space.sample(space.project(point), noise, generator)

    state = manifold.sample(mean.expand(batch, -1), covariance, generator)
    states, observations = [], []
    for _, inputs in each_step(tensors, steps):
        state = add_noise(manifold, transition.evaluate(state, inputs), "process_noise", inputs)
        seen = observation.evaluate(state, inputs)
        space = layer._manifolds(plan._replace(observation_size=seen.shape[-1]))[1]
        states.append(state)
        observations.append(add_noise(space, seen, "observation_noise", inputs))
    return Simulation(torch.stack(states, 1), torch.stack(observations, 1))
