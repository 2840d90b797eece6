"""A filter that has one model: from a call and the filter's own parts to a job."""

from typing import Any, cast

import torch
from torch import Tensor

from .._arrays import as_tensor
from .._engine.recurrence import Input
from .._engine.trees import present
from .._maths.covariance import Covariance
from .._maths.linearizations.maps import Map
from .._maths.manifolds import Euclidean, Manifold
from .._maths.motion import MotionNoise
from .._maths.noises import NoiseMap, StateNoise
from .._maths.steps.plan import Model
from .._maths.tensors import Inputs, Results
from .beliefs import Gaussian, Particles, Prediction
from .call import Call, replaces_sensor
from .contract import check_contract, users_code
from .forms import choose_form, start_inputs, without_residues
from .gaussian import GaussianJob
from .job import BeliefT, Job
from .results import FilterResult, filter_result
from .settings import FilterSettings, refuse_stationary
from .timing import over_time_steps


class ModelFilter(FilterSettings[BeliefT]):
    def _job(self, call: Call) -> Job[Any, BeliefT]:
        return cast("Job[Any, BeliefT]", self._gaussian_job(call))

    def _gaussian_job(self, call: Call) -> GaussianJob:
        axes, plan, start = call.axes, call.plan, self._gaussian(call.label, call.belief, call)
        state_size = self._state_size or (start.mean.shape[-1] if start.mean.ndim else 1)
        size = call.series.observations.shape[0] if call.series.observations else None
        model = self._model(call, state_size, size)
        inputs = call.series._replace(**start_inputs(call, start, model, self.initial_covariance))
        if size is None and "expected" in plan.wanted:
            model = self._model(call, state_size, size := self._size_to_expect(call, model, inputs))
        self._check_control_noise(call)
        parts = over_time_steps(call, self.process_noise, self.transition) if call.time_steps and plan.predicts else {}
        for name, space in (("process_noise", model.states), ("observation_noise", model.observations)):
            noise = call.options.get(name)
            if noise is not None and (size or name == "process_noise"):
                rows = as_tensor(name, noise).shape[-1:]
                count = rows[0] if rows and rows[0] in space._covariance_sizes() else space.size
                parts[name] = axes.replacement(name, noise, (count, count))
        inputs = self._with_model_inputs(call, model, inputs._replace(**parts) if parts else inputs, size)
        if code := users_code(model, call, inputs, self._has_particles):
            check_contract(self._checked_code, call, model, inputs, code)
        plan = choose_form(self, call, model, inputs)
        if (plan.unknown_start or inputs.unknown) and inputs.observation and inputs.observation.timed:
            inputs = inputs._replace(observation=without_residues(inputs.observation))
        return GaussianJob(call, model, plan, inputs, self.square_root)

    def _gaussian(self, label: str, belief: object, call: Call | None = None) -> Gaussian | Prediction:
        if belief is None:
            if self.initial_mean is None:
                raise ValueError(f"{label} is needed: nothing else gives this filter the size of its state")
            return self._own_start(call)
        refuse_stationary(label, belief)
        if not isinstance(belief, (Gaussian, Prediction)):
            raise TypeError(f"{label} must be a Gaussian(mean, covariance), got {type(belief).__name__}")
        return belief

    def _own_start(self, call: Call | None) -> Gaussian:
        return Gaussian(present(self.initial_mean), present(self.initial_covariance))

    def _moments(self, label: str, belief: object) -> Gaussian:
        start = self._gaussian(label, belief)
        return Gaussian(start.mean, start.covariance)

    def _model(self, call: Call, state_size: int, observation_size: int | None) -> Model:
        another = call.is_another_sensor(observation_size, self._observation_size)
        states, own = self._manifolds(state_size, None if another else observation_size)
        observations = Euclidean(observation_size or 1) if another else own
        transition, observation = self._maps(call, states, observations if observation_size else None)
        noises = (
            self._noise(call, "process_noise", states),
            self._noise(call, "observation_noise", observations if observation_size else None),
            self.control_noise,
        )
        return Model(transition, observation, states, observations, self.update, *noises, self._relinearizations())

    def _noise(self, call: Call, name: str, space: Manifold | None) -> Covariance | NoiseMap | None:
        if not isinstance(own := getattr(self, name), StateNoise):
            return own
        return NoiseMap(name, own, space) if call.options.get(name) is None else None

    def _relinearizations(self) -> int:
        return 0

    def _check_control_noise(self, call: Call) -> None:
        if self.control_noise is None or not call.plan.predicts:
            return
        if call.series.controls is None:
            raise ValueError("the filter has a control_noise, so it needs controls")
        wanted, size = self.control_noise.size, call.series.controls.shape[0]
        if wanted not in (None, size):
            raise ValueError(f"controls must have {wanted} entries to suit control_noise, got {size}")

    def _size_to_expect(self, call: Call, model: Model, inputs: Inputs[Input]) -> int:
        """That of an observation, in a call that has none."""
        noise = call.options.get("observation_noise")
        if noise is not None and (replaces_sensor(call.options) or not self._observation_size):
            return as_tensor("observation_noise", noise).shape[-1]
        if self._observation_size:
            return self._observation_size
        state, context = call.axes.first_step(present(inputs.mean)).expand(call.axes.layout.batch, -1), inputs.context
        example: Inputs[Tensor] = Inputs(context=context and call.axes.first_step(context))
        with torch.no_grad():
            return model.observation.evaluate(state, example).shape[-1]

    @property
    def _takes_time_steps(self) -> bool:  # type: ignore[override]
        return isinstance(self.process_noise, MotionNoise)

    def _result(self, results: Results, final: BeliefT) -> FilterResult:
        assert isinstance(final, (Gaussian, Prediction, Particles))
        return filter_result(results, final)

    def _may_be_compiled(self, call: str) -> bool:
        # Unrolling a loop would make the time to compile grow with its length.
        return self.backend == "torch" and call in ("step", "predict", "correct", "squared_distances")

    def _maps(self, call: Call, states: Manifold, observations: Manifold | None) -> tuple[Map, Map]:
        raise NotImplementedError

    def _with_model_inputs(self, call: Call, model: Model, inputs: Inputs[Input], size: int | None) -> Inputs[Input]:
        """Add what the maps read, in the dtype in which they take it. `size` is that of an observation."""
        raise NotImplementedError
