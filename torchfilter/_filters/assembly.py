"""From a call's arguments and the filter's own parts to a job."""

import math
from collections.abc import Sequence
from typing import Any, TypedDict

import torch
from torch import Tensor

from .._arrays import as_tensor
from .._checks import check_choice, check_positive
from .._engine.driver import BACKENDS
from .._engine.products import diagonal
from .._engine.recurrence import Input, Outcome
from .._engine.tracing import can_inspect
from .._maths.linearizations.maps import Map
from .._maths.manifolds import Euclidean, Manifold
from .._maths.steps.description import is_own
from .._maths.steps.plan import Model, Plan
from .._maths.tensors import Inputs
from .arguments import Arguments, is_known_finite, observed_call
from .diagnosis import explain_failure
from .job import Job, has_failed, run_job
from .results import FilterResult, Gaussian, Prediction, factors_of
from .settings import FilterSettings

Belief = Gaussian | Prediction | FilterResult

_EXTRAS = ("innovation_covariance", "residual", "iterations")
_SWITCHES = ("covariance", "extras", "degrees_of_freedom", "check")
# From this many independent readings, and twice as many as states, the information form is the cheaper.
_MANY_SENSORS = 12


class Options(TypedDict, total=False):
    """The keywords of a call, described under `Filter.forward`."""

    context: Tensor | None
    process_noise: Tensor | None
    observation_noise: Tensor | None
    transition: Tensor | None
    observation: Any
    control: Tensor | None
    transition_offset: Tensor | None
    observation_offset: Tensor | None
    covariance: bool
    extras: Sequence[str]
    degrees_of_freedom: float | None
    check: bool
    parallel: bool


class Assembly(FilterSettings):
    # The keywords that replace the filter's own parts.
    _OVERRIDES: tuple[str, ...] = ("process_noise", "observation_noise", "observation")
    _is_unscented = False

    def _observed_job(
        self,
        given: Any,
        controls: Any,
        belief: Belief | None,
        lengths: Any,
        options: Options,
        has_time: bool,
        predicts: bool = True,
    ) -> Job:
        another_sensor = options.get("observation") is not None and options.get("observation_noise") is not None
        size = None if another_sensor else self._observation_size
        arguments, observations = observed_call(given, size, has_time, self.process_noise.base)
        freedom = options.get("degrees_of_freedom")
        plan = Plan(
            predicts=predicts,
            wanted=_checked_extras(options),
            complete_observations=has_time and lengths is None and is_known_finite(observations.tensor),
            degrees_of_freedom=None if freedom is None else check_positive("degrees_of_freedom", freedom),
        )
        job = self._job(arguments, plan, "initial" if has_time else "belief", belief, controls, options, observations)
        return job if lengths is None else job._replace(inputs=arguments.within(lengths, job.inputs))

    def _unobserved_job(
        self, plan: Plan, belief: Belief | None, steps: int | None, controls: Any, options: Options
    ) -> Job:
        """The belief and the controls set the batch axes."""
        start = self._belief("belief", belief)
        shapes = [start.mean.shape[:-1], start.covariance.shape[:-2]]
        if controls is not None:
            shapes.append(as_tensor("controls", controls).shape[: -1 if steps is None else -2])
        batch_shape = max(shapes, key=lambda shape: (len(shape), math.prod(shape) != 1))
        arguments = Arguments(batch_shape, steps, "belief.mean", start.mean, self.process_noise.base)
        return self._job(arguments, plan._replace(corrects=False), "belief", belief, controls, options, None)

    def _job(
        self,
        arguments: Arguments,
        plan: Plan,
        label: str,
        belief: Belief | None,
        controls: Any,
        options: Options,
        observations: Input | None,
    ) -> Job:
        for name, value in options.items():
            if not (
                name in self._OVERRIDES or name in _SWITCHES or (value is None and name in Options.__annotations__)
            ):
                raise TypeError(f"{type(self).__name__} takes no keyword {name!r}")
        start = self._belief(label, belief)
        state_size = self._state_size or (start.mean.shape[-1] if start.mean.ndim else 1)
        given = self._belief_inputs(arguments, label, start, self._manifolds(state_size, None)[0], held=belief is None)
        if not plan.predicts and isinstance(start, Prediction):
            given["centre"] = arguments.belief(f"{label}.centre", start.centre, (state_size,))
        if controls is not None:
            given["controls"] = arguments.series("controls", controls, (None,))
        if (context := options.get("context")) is not None:
            given["context"] = arguments.series("context", context, None, keep_integers=True)
            plan = plan._replace(complete_context=observations is None or is_known_finite(given["context"].tensor))
        size = observations.shape[0] if observations else self._size_to_expect(arguments, plan, given, options)
        model = self._model(state_size, size, options)
        self._check_control_noise(given.get("controls"), plan)
        for name, space in (("process_noise", model.states), ("observation_noise", model.observations)):
            noise: Any = options.get(name)
            if noise is not None and (size or name == "process_noise"):
                rows = as_tensor(name, noise).shape[-1:]
                count = rows[0] if rows and rows[0] in space._covariance_sizes() else space.size
                given[name] = arguments.replacement(name, noise, (count, count))
        given.update(self._model_inputs(arguments, plan, given, size, options))
        inputs: Inputs = Inputs(observations=observations, **given)
        return Job(model, self._with_form(plan, model, inputs, belief is None), inputs, arguments, label)

    def _with_form(self, plan: Plan, model: Model, inputs: Any, own_start: bool) -> Plan:
        """Choose between the covariance and its factor, by what can be known before the run."""
        watched, own_noise = can_inspect(inputs.mean.tensor), plan.corrects and inputs.observation_noise is None
        unknown = own_start and self._starts_unknown
        if watched and inputs.covariance is not None:
            covariance = inputs.covariance.tensor
            unknown = not is_known_finite(covariance) and bool((diagonal(covariance) == math.inf).any())
        if unknown and not model.states._flat:
            raise ValueError(f"an infinite variance has no meaning on {model.states!r}; give a large finite one")
        count = model.observations.size
        many = (
            own_noise
            and watched
            and count >= max(_MANY_SENSORS, 2 * model.states.size)
            and not (unknown or inputs.unknown or self._is_unscented or plan.degrees_of_freedom)
            and "innovation_covariance" not in plan.wanted
            and model.observations._flat
            and is_own(model.rule)
            and model.observation_noise._is_positive_diagonal()
        )
        exact = own_noise and self._has_exact_readings
        square_root = bool(self.square_root or unknown or many or exact or inputs.factor is not None)
        return plan._replace(square_root=square_root, unknown_start=unknown, many_sensors=many, watched=watched)

    def _belief(self, label: str, belief: Belief | None) -> Any:
        if belief is None:
            if self.initial_mean is None or self.initial_covariance is None:
                raise ValueError(f"{label} is needed: nothing else gives this filter the size of its state")
            return Gaussian(self.initial_mean, self.initial_covariance)
        given: Any = getattr(belief, "final", belief)
        if not isinstance(given, (Gaussian, Prediction)):
            raise TypeError(f"{label} must be a Gaussian(mean, covariance), got {type(given).__name__}")
        if isinstance(given.mean, Tensor) and isinstance(given.covariance, Tensor):
            return given
        mean, covariance = as_tensor(f"{label}.mean", given.mean), as_tensor(f"{label}.covariance", given.covariance)
        return given._replace(mean=mean, covariance=covariance)

    def _belief_inputs(
        self, arguments: Arguments, label: str, belief: Any, states: Manifold, held: bool
    ) -> dict[str, Input]:
        size, covariance = states.size, belief.covariance
        given = {"mean": arguments.belief(f"{label}.mean", belief.mean, (size,))}
        factor, unknown = factors_of(belief)
        if factor is not None and factor.shape[-2:] == (size, states.dimension):
            given["factor"] = arguments.belief(f"{label}.covariance", factor, (size, states.dimension))
            if unknown is not None:
                given["unknown"] = arguments.belief(f"{label}.covariance", unknown, (size, size))
            return given
        if states._has_coordinates and covariance.shape[-2:] == (states.dimension,) * 2 != (size, size):
            covariance, held = states._from_tangent(belief.mean, covariance.to(belief.mean.dtype)), False
        given["covariance"] = arguments.belief(f"{label}.covariance", covariance, (size, size), held)
        return given

    def _check_control_noise(self, controls: Input | None, plan: Plan) -> None:
        if self.control_noise is None or not plan.predicts:
            return
        if controls is None:
            raise ValueError("the filter has a control_noise, so it needs controls")
        if self.control_noise.size not in (None, controls.shape[0]):
            raise ValueError(
                f"controls must have {self.control_noise.size} entries to suit control_noise, got {controls.shape[0]}"
            )

    def _model(self, state_size: int, observation_size: int | None, options: Options) -> Model:
        states, observations = self._manifolds(state_size, observation_size, options)
        maps = self._maps(states, observations if observation_size else None, options)
        return Model(
            *maps, states, observations, self.update, self.process_noise, self.observation_noise, self.control_noise
        )

    def _run(self, job: Job, options: Options) -> Outcome:
        outcome = run_job(job, check_choice("backend", self.backend, BACKENDS))
        return self._checked(job, outcome, options)

    def _checked(self, job: Job, outcome: Outcome, options: Options) -> Outcome:
        if not torch.compiler.is_compiling():
            self.__dict__["last_backend"] = outcome.report
        if options.get("check", True) and has_failed(outcome):
            explain_failure(self, job, outcome)
        return outcome

    def _size_to_expect(
        self, arguments: Arguments, plan: Plan, given: dict[str, Input], options: Options
    ) -> int | None:
        """That of an observation, in a call that has none; `None` if it is not needed."""
        if "expected" not in plan.wanted:
            return None
        noise = options.get("observation_noise")
        if noise is not None and (options.get("observation") is not None or not self._observation_size):
            return as_tensor("observation_noise", noise).shape[-1]
        if self._observation_size:
            return self._observation_size
        state = given["mean"].tensor.reshape(-1, *given["mean"].shape)[:1]
        context = given["context"].tensor.reshape(-1, *given["context"].shape)[:1] if "context" in given else None
        with torch.no_grad():
            return (
                self._model(state.shape[-1], None, options)
                .observation.evaluate(state, Inputs(context=context))
                .shape[-1]
            )

    def _manifolds(
        self, state_size: int, observation_size: int | None, options: Options | None = None
    ) -> tuple[Manifold, Manifold]:
        """Those of the state and of the observation; the latter is a placeholder while its size is unknown."""
        return Euclidean(state_size), Euclidean(observation_size or 1)

    def _maps(self, states: Manifold, observations: Manifold | None, options: Options) -> tuple[Map, Map]:
        raise NotImplementedError

    def _model_inputs(
        self, arguments: Arguments, plan: Plan, given: dict[str, Input], observation_size: int | None, options: Options
    ) -> dict[str, Input]:
        """What the maps read besides the state, the controls and the context."""
        return {}


def _checked_extras(options: Options) -> tuple[str, ...]:
    if not (extras := options.get("extras")):
        return ()
    asked = [check_choice("extras", name, _EXTRAS) for name in ([extras] if isinstance(extras, str) else extras)]
    return tuple(name for name in _EXTRAS if name in asked)
