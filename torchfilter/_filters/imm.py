"""Several filters, of which one at a time is right."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NoReturn, cast

import torch
from torch import Tensor, nn

from .._checks import as_finite_tensor, check_choice, check_positive
from .._engine.driver import BACKENDS
from .._engine.recurrence import Input, Outcome
from .._engine.tracing import can_inspect
from .._engine.trees import present
from .._maths.covariance import register_zeros
from .._maths.forms.factored import covariance_of
from .._maths.manifolds import Euclidean, Manifold
from .._maths.motion import MotionNoise
from .._maths.steps.description import manifold_settings
from .._maths.steps.mixture import (
    MixtureCarry,
    MixtureInputs,
    MixtureStep,
    log_chances,
    merged,
    resized,
    without_repeats,
)
from .._maths.steps.plan import Model
from .._maths.tensors import Results
from .assembly import ModelFilter
from .base import Filter
from .beliefs import Gaussian, Mixture
from .call import Call, Options, unwrapped
from .diagnosis import explain_failure
from .forms import final_belief
from .gaussian import GaussianJob
from .job import Job
from .results import IMMResult, Simulation, filter_result
from .simulation import simulate
from .timing import is_usual_step


class IMM(Filter[IMMResult, Mixture]):
    """Interacting multiple models: a mixture of filters that share a state and a sensor, and switch as a Markov chain.

    Its belief is a `Mixture`, or one `Gaussian` for all modes; by default each has its own start. A replacement for a
    matrix or a noise serves every mode, or is a list with one for each. `time_steps` reaches the modes that are built
    from motion models. Those may differ in size: a smaller one holds the further derivatives at 0.

    Args:
        filters: One for each mode, of any kinds.
        switching: `[modes, modes]`: the chance of going from the row's mode to the column's. A 0 stays 0.
        probabilities: Of the modes, one step before the first observation; equal by default.
        degrees_of_freedom: Weigh the modes by Student's t, so that an outlier does not pick the vaguest one.
        learn: Whether the switching is learned.
        backend: As for every filter.

    Example:
        ```python
        import torch
        from torchfilter import IMM, KalmanFilter

        still, moving = (KalmanFilter([[1.0]], [[1.0]], noise, 0.01) for noise in (1e-6, 1.0))
        layer = IMM([still, moving], [[0.98, 0.02], [0.2, 0.8]])
        result = layer(torch.tensor([0.0] * 20 + [3.0])[:, None])
        assert result.probabilities[-2, 0] > 0.9 and result.probabilities[-1, 1] > 0.9
        ```
    """

    base: Tensor
    log_factor: Tensor
    probabilities: Tensor
    _REFUSED = dict.fromkeys(("smooth", "sample"), "each step merges the modes' histories")

    def __init__(
        self,
        filters: Sequence[Filter],
        switching: Any,
        *,
        probabilities: Any = None,
        degrees_of_freedom: float | None = None,
        learn: bool = True,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        if not filters or not all(isinstance(each, ModelFilter) and not each._has_particles for each in filters):
            raise TypeError(f"filters must be a list of Kalman-type filters, got {filters!r}")
        self.filters = cast(list[ModelFilter], nn.ModuleList(filters))
        count, like = len(filters), filters[0]._own_tensor
        self.register_buffer("base", _chances("switching", switching, (count, count)).to(like))
        register_zeros(self, "log_factor", (count, count), like, learn)
        first = [1 / count] * count if probabilities is None else probabilities
        self.register_buffer("probabilities", _chances("probabilities", first, (count,)).to(like))
        self.degrees_of_freedom = degrees_of_freedom and check_positive("degrees_of_freedom", degrees_of_freedom)
        self.backend = check_choice("backend", backend, BACKENDS)
        self._learn_from_modes()

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        self._learn_from_modes()

    def _learn_from_modes(self) -> None:
        self._state_size = self._largest._state_size
        self._observation_size = next(filter(None, (layer._observation_size for layer in self.filters)), None)
        self._is_unscented = any(layer._is_unscented for layer in self.filters)
        self._takes_time_steps = any(layer._takes_time_steps for layer in self.filters)
        self._takes_any_dtype = all(layer._takes_any_dtype for layer in self.filters)

    @property
    def switching(self) -> Tensor:
        """The current chances."""
        return self._log_switching().exp()

    @property
    def initial_covariance(self) -> Tensor | None:
        """That of the first mode with the whole state."""
        return self._largest.initial_covariance

    def _as_given(self) -> dict[str, Tensor]:
        return {"switching": self.switching}

    def _log_switching(self) -> Tensor:
        return (log_chances(self.base) + self.log_factor).log_softmax(-1)

    def _job(self, call: Call) -> "MixtureJob":
        belief, count = call.belief, len(self.filters)
        starts = belief.modes if isinstance(belief, Mixture) else [self._own_part(x, belief) for x in self.filters]
        apart = {name: x for name, x in call.options.items() if isinstance(x, list) and name in self._keywords()}
        for name, values in {"the belief": starts, **apart}.items():
            if len(values) != count:
                raise ValueError(f"{name} must have an entry for each of the {count} modes, got {len(values)}")
        modes = []
        for index, (layer, start) in enumerate(zip(self.filters, starts)):
            own = cast(Options, call.options | {name: values[index] for name, values in apart.items()})
            layer._check_keywords(own | {"context": None})
            modes.append(layer._gaussian_job(call._replace(belief=unwrapped(call.label, start), options=own)))
        if any(mode.starts_unknown for mode in modes):
            raise ValueError("an IMM needs a finite initial covariance: an unknown start gives its modes no likelihood")
        if any(mode.inputs.memory for mode in modes):
            raise NotImplementedError("an IMM takes no rule with memory: each step mixes the modes, but not memories")
        _warn_of_fixed_modes(call, modes)
        _check_shared_spaces([mode.model for mode in modes])
        chances = belief.log_probabilities if isinstance(belief, Mixture) else log_chances(self.probabilities)
        inputs = MixtureInputs(
            without_repeats([mode.inputs for mode in modes]),
            call.axes.belief("log_probabilities", chances, (count,)),
            call.axes.belief("switching", self._log_switching(), (count, count)),
        )
        return MixtureJob(call, modes, inputs, self.degrees_of_freedom, any(mode.plan.square_root for mode in modes))

    def _own_part(self, layer: ModelFilter, belief: object) -> object:
        """Of one Gaussian for all modes, the entries that a smaller mode has."""
        size = layer._state_size
        if not isinstance(belief, Gaussian) or size in (None, self._largest._state_size):
            return belief
        return Gaussian(belief.mean[..., :size], belief.covariance[..., :size, :size])

    @property
    def _largest(self) -> ModelFilter:
        return max(self.filters, key=lambda layer: layer._state_size or 0)

    @property
    def _own_tensor(self) -> Tensor:
        return self.base

    def _keywords(self) -> Sequence[str]:
        return [name for layer in self.filters for name in layer._keywords()]

    def _moments(self, label: str, belief: object) -> Gaussian:
        if isinstance(belief, Mixture):
            return Gaussian(belief.mean, belief.covariance)
        return self._largest._moments(label, belief)

    def _manifolds(self, state_size: int, observation_size: int | None) -> tuple[Manifold, Manifold]:
        return self._largest._manifolds(state_size, observation_size)

    def _result(self, results: Results, final: Mixture) -> IMMResult:
        shared = filter_result(results, Gaussian(final.mean, final.covariance))._asdict()
        return IMMResult(**shared, probabilities=present(results.probabilities))._replace(final=final)


class MixtureJob(Job[MixtureCarry, Mixture]):
    inputs: MixtureInputs[Input]
    recurrence: MixtureStep

    def __init__(
        self, call: Call, modes: list[GaussianJob], inputs: MixtureInputs[Input], freedom: float | None, factors: bool
    ) -> None:
        """The modes are weighed with `freedom` degrees of freedom."""
        self.call, self.modes, self.inputs, self.freedom = call, modes, inputs, freedom
        plan = modes[0].plan._replace(square_root=factors, many_sensors=False, degrees_of_freedom=freedom)
        reported = call.plan.degrees_of_freedom or freedom
        has_one_start = isinstance(call.belief, Gaussian)
        self.recurrence = MixtureStep([mode.model for mode in modes], plan, reported, has_one_start, call.axes.dtype)
        self.observations = modes[0].observations
        self.is_watched = not factors and all(mode.is_watched for mode in modes)

    def with_factors(self) -> "MixtureJob":
        return MixtureJob(self.call, self.modes, self.inputs, self.freedom, True)

    def belief(self, final: MixtureCarry) -> Mixture:
        axes, last = self.call.axes, self.call.axes.with_batch(final)
        carries = last.modes()
        whole = axes.from_batch(merged(self.recurrence.states, carries, last.log_probabilities))
        own = [axes.from_batch(resized(x, mode.model.states.size)) for x, mode in zip(carries, self.modes)]
        beliefs = tuple(final_belief(carry, keeps_factor=True) for carry in own)
        return Mixture(whole.mean, covariance_of(whole), beliefs, axes.from_batch(last.log_probabilities))

    def explain(self, outcome: Outcome[MixtureCarry, Results]) -> NoReturn:
        if self.inputs.log_probabilities.tensor.isnan().any():
            raise ValueError(f"{self.call.label}.log_probabilities holds NaN")
        explain_failure(self.call, [(mode.model, mode.inputs) for mode in self.modes], outcome)

    def simulate(self) -> Simulation:
        if torch.is_grad_enabled():
            raise NotImplementedError("an IMM's simulate has no gradient, because its modes are a discrete choice")
        layout, generator = self.call.axes.layout, self.call.options.get("generator")
        chances = self.inputs.log_probabilities.tensor.softmax(-1).expand(layout.batch, -1)
        chain, switching = [], self.inputs.log_switching.tensor.exp()
        for _ in range(layout.steps + 1):
            chain.append(torch.multinomial(chances, 1, generator=generator)[:, 0])
            chances = switching[chain[-1]]
        sources = [mode.source() for mode in self.modes]
        largest = max(sources, key=lambda source: source.model.states.size)
        start = largest.start() if self.recurrence.has_one_start else None
        return simulate(self.call, sources, start, torch.stack(chain, 1))


def _warn_of_fixed_modes(call: Call, modes: list[GaussianJob]) -> None:
    if call.time_steps is None or not (call.plan.predicts and can_inspect(call.time_steps.tensor)):
        return
    usual = next(mode.model.process_noise.dt for mode in modes if isinstance(mode.model.process_noise, MotionNoise))
    fixed = [index for index, mode in enumerate(modes) if mode.inputs.process_noise is None]
    if fixed and not is_usual_step(call.time_steps.tensor, usual).all():
        message = f"time_steps do not reach the modes {fixed}, which are not built from motion models"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _check_shared_spaces(models: list[Model]) -> None:
    def described(space: Manifold) -> Hashable:
        return manifold_settings(space) or (type(space), space.size)

    def axes_of(model: Model) -> Hashable:
        """Motion models order their states alike, so that a smaller one is the beginning of a larger one."""
        noise, states = model.process_noise, model.states
        if isinstance(noise, MotionNoise) and isinstance(states, Euclidean):
            return noise.axes, states.angles
        return described(states)

    if len({described(model.states) for model in models}) > 1 and len({axes_of(model) for model in models}) > 1:
        raise ValueError("the filters must share one state, on one manifold, or be motion models of the same axes")
    if len({described(model.observations) for model in models}) > 1:
        raise ValueError("the filters must share one sensor: observations of one size, on one manifold")


def _chances(name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
    chances = as_finite_tensor(name, value).cpu().double()
    if chances.shape != shape:
        raise ValueError(f"{name} must have shape {list(shape)}, got {list(chances.shape)}")
    if (chances < 0).any() or not torch.allclose(chances.sum(-1), chances.new_ones(()), atol=1e-4):
        raise ValueError(
            f"{name} must hold chances that add up to 1{' in each row' * (len(shape) - 1)}, got {chances.tolist()}"
        )
    return chances / chances.sum(-1, keepdim=True)
