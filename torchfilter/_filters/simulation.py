"""Drawing tracks from a filter's model, or from several that take turns."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._engine.loop import each_step
from .._engine.recurrence import Input
from .._engine.tracing import can_inspect
from .._engine.trees import present
from .._maths.covariance import checked_noise
from .._maths.forms.factored import covariance_of
from .._maths.linearizations.likelihoods import LikelihoodMap
from .._maths.linearizations.maps import Map
from .._maths.manifolds import Euclidean, Manifold
from .._maths.noises import NoiseMap
from .._maths.steps.plan import Model
from .._maths.tensors import Carry, Inputs
from .call import Call
from .diagnosis import check_inputs
from .results import Simulation


class Source:
    """One model's draws, a step at a time."""

    def __init__(self, call: Call, model: Model, inputs: Inputs[Input]) -> None:
        self.model, self.generator, self.batch = model, call.options.get("generator"), call.axes.layout.batch
        self.tensors = call.axes.tensors(inputs)
        self.steps = each_step(self.tensors, call.axes.layout.steps)
        if can_inspect(present(self.tensors.mean)):
            check_inputs(call, model, inputs)

    def start(self) -> Tensor:
        mean = present(self.tensors.mean)
        covariance = covariance_of(Carry(mean, self.tensors.covariance, self.tensors.factor))
        return self.model.states.sample(mean[:, 0].expand(self.batch, -1), covariance[:, 0], self.generator)

    def step(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The next state, and its observation."""
        model, (_, inputs) = self.model, next(self.steps)
        if model.control_noise is not None:
            controls = present(inputs.controls).expand(self.batch, -1)
            noise = model.control_noise(model.control_noise.size or controls.shape[-1], controls.dtype)
            inputs = inputs._replace(controls=Euclidean(controls.shape[-1]).sample(controls, noise, self.generator))
        state = state[:, : model.states.size]
        state = self._noisy("process_noise", model.states, model.transition, state, inputs)
        if isinstance(model.observation, LikelihoodMap):
            return state, model.observation.sample(state, inputs, self.generator)
        return state, self._noisy("observation_noise", model.observations, model.observation, state, inputs)

    def _noisy(self, name: str, space: Manifold, function: Map, state: Tensor, inputs: Inputs[Tensor]) -> Tensor:
        own, noise = getattr(self.model, name), getattr(inputs, name)
        if isinstance(own, NoiseMap):
            noise = checked_noise(own.evaluate(state, inputs))
            if can_inspect(noise) and noise.isnan().any():
                raise ValueError(f"{name} gave a negative variance or no covariance")
        elif noise is None:
            noise = own(own.size or space.size, state.dtype)
        return space.sample(space.project(function.evaluate(state, inputs)), noise, self.generator)


def simulate(
    call: Call, sources: Sequence[Source], start: Tensor | None = None, modes: Tensor | None = None
) -> Simulation:
    """`modes` is `[batch, time + 1]`: which source gives the start, and each step. A smaller state ends in zeros."""

    def chosen(values: Sequence[Tensor], time: int) -> Tensor:
        if modes is None:
            return values[0]
        size = max(value.shape[-1] for value in values)
        padded = torch.stack([torch.nn.functional.pad(value, (0, size - value.shape[-1])) for value in values], 1)
        return padded.take_along_dim(modes[:, time, None, None], 1)[:, 0]

    state = chosen([source.start() for source in sources], 0) if start is None else start
    states, observations = [], []
    for time in range(1, call.axes.layout.steps + 1):
        moved, seen = zip(*[source.step(state) for source in sources])
        states.append(state := chosen(moved, time))
        observations.append(chosen(seen, time))
    return Simulation(torch.stack(states, 1), torch.stack(observations, 1))
