"""A belief made of samples."""

import warnings
from collections.abc import Sequence
from typing import Any, NoReturn, cast

import torch

from .._checks import check_count
from .._engine.recurrence import Input, Outcome
from .._engine.tracing import can_inspect
from .._engine.trees import present
from .._maths.covariance import Covariance
from .._maths.linalg import is_finite
from .._maths.linearizations.functions import Function
from .._maths.linearizations.maps import FunctionMap
from .._maths.manifolds import Manifold
from .._maths.steps.particles import MOST_MISSES, Cloud, CloudInputs, ParticleStep, moments
from .._maths.tensors import Results
from .beliefs import Gaussian, Particles, StrayParticles
from .call import Call
from .contract import UsersCode, check_contract
from .diagnosis import explain_failure
from .gaussian import GaussianJob
from .job import Job
from .nonlinear import FunctionFilter, space_of
from .results import Simulation
from .settings import Choices, Initial
from .simulation import simulate


class ParticleFilter(FunctionFilter[Particles]):
    """The bootstrap filter, for the models of `UnscentedKalmanFilter` and `RiemannianUKF`, or for any sensor.

    Its belief is `Particles`, or a `Gaussian` to draw them from; `generator=` makes a call repeatable. Gradients are
    consistent through resampling. A reading that no particle explains gets the weight 0 and changes nothing: one of
    likelihood 0, or, with Gaussian noise, one more than `10 + √m` standard deviations from the prediction and from
    every particle. After five such readings in a row, the particles have lost the track. With Gaussian noise they then
    move toward the readings by Kalman's gain, and otherwise a warning says so.

    Args:
        particles: How many for each sequence.
        log_likelihood: `log_likelihood(state, observation)`, with a context after them if one is passed, in place of
            `observation` and `observation_noise`. It returns `[...]`, and a reading with a gap is then left out whole;
            or `[..., m]`, a term for each entry. There is then no innovation, and 0 is reported.
        threshold: It resamples, systematically, when the effective sample size falls below this share of the particles.

    The other arguments are those of `ExtendedKalmanFilter`.

    Example:
        ```python
        import torch
        from torchfilter import ParticleFilter

        def counts(log_rate, count):
            return count * log_rate - log_rate.exp() - (count + 1).lgamma()

        layer = ParticleFilter(lambda x: x, None, [0.01], None, particles=500, log_likelihood=counts)
        result = layer(torch.full((50, 1), 7.0), generator=torch.Generator().manual_seed(0))
        assert 6 < result.final.mean.exp() < 8
        ```
    """

    _REFUSED = dict.fromkeys(("smooth", "sample"), "resampling leaves few distinct histories")
    _has_particles = True

    def __init__(
        self,
        transition: Function,
        observation: Function | None = None,
        process_noise: Any = None,
        observation_noise: Any = None,
        particles: int = 1000,
        initial: Initial = None,
        *,
        log_likelihood: Function | None = None,
        threshold: float = 0.5,
        control_noise: Any = None,
        manifold: Manifold | None = None,
        observation_manifold: Manifold | None = None,
        state_angles: Sequence[int] = (),
        observation_angles: Sequence[int] = (),
    ) -> None:
        if log_likelihood is not None:
            if not callable(log_likelihood):
                raise TypeError(f"log_likelihood must be a function or a module, got {type(log_likelihood).__name__}")
            observation, observation_noise = torch.nn.Identity(), Covariance(1.0, learn=False)
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold must lie between 0 and 1, got {threshold!r}")
        spaces = (
            space_of("manifold", manifold, state_angles),
            space_of("observation_manifold", observation_manifold, observation_angles),
        )
        choices = Choices(initial, None, "auto", True, control_noise)
        super().__init__(transition, cast(Function, observation), process_noise, observation_noise, choices, spaces)
        if self._has_exact_readings:
            raise ValueError("observation_noise must be positive definite: no particle meets an exact reading")
        self.particles = check_count("particles", particles)
        self.threshold, self.log_likelihood = threshold, log_likelihood

    @property
    def _has_innovation(self) -> bool:  # type: ignore[override]
        return self.log_likelihood is None

    def _job(self, call: Call) -> "ParticleJob":
        cloud = call.belief if isinstance(call.belief, Particles) else None
        start = None if call.belief is None else self._moments(call.label, call.belief)
        sensor = self.log_likelihood if call.options.get("observation") is None else None
        if sensor is not None and "expected" in call.plan.wanted:
            raise NotImplementedError(
                f"a ParticleFilter with log_likelihood has no {call.name}, because that function gives no expected "
                "observation; for the states alone, filter observations that are all NaN"
            )
        if sensor is not None and call.options.get("observation_noise") is not None:
            raise TypeError("observation_noise has no meaning beside log_likelihood")
        gaussian = self._gaussian_job(call._replace(belief=start))
        if gaussian.starts_unknown:
            raise ValueError("no particles can be drawn from an infinite variance; give a finite initial covariance")
        if sensor is not None and (readings := call.series.observations):
            code = UsersCode("log_likelihood", sensor, [readings, call.series.context], takes_many=True)
            check_contract(self._checked_code, call, gaussian.model, gaussian.inputs, [code])
        step = ParticleStep(
            gaussian.planned(gaussian.plan._replace(square_root=True, many_sensors=False)).recurrence,
            self.particles,
            self.threshold,
            sensor,
            call.options.get("generator"),
        )
        return ParticleJob(gaussian, step, cloud)

    def _moments(self, label: str, belief: object) -> Gaussian:
        if isinstance(belief, Particles):
            return Gaussian(belief.mean, belief.covariance)
        return super()._moments(label, belief)

    def _may_be_compiled(self, call: str) -> bool:
        return False

    def _map(self, name: str, function: Function, target: Manifold | None, is_own: bool) -> FunctionMap:
        return FunctionMap(name, function, target)

    def extra_repr(self) -> str:
        return f"particles={self.particles}, threshold={self.threshold}"


class ParticleJob(Job[Cloud, Particles]):
    inputs: CloudInputs[Input]
    recurrence: ParticleStep

    def __init__(self, gaussian: GaussianJob, step: ParticleStep, start: Particles | None) -> None:
        self.call, self.gaussian, self.recurrence = gaussian.call, gaussian, step
        self.observations, self.inputs = gaussian.observations, CloudInputs(gaussian.inputs)
        self.misses = start.misses if isinstance(start, StrayParticles) else None
        if start is None:
            return
        axes, label = self.call.axes, self.call.label
        count, readings = start.log_weights.shape[-1], gaussian.inputs.observations
        goes_on = self.misses is not None and readings is not None and self.misses.shape[-1:] == readings.shape
        self.inputs = CloudInputs(
            gaussian.inputs,
            axes.belief(f"{label}.particles", start.particles, (count, gaussian.model.states.size)),
            axes.belief(f"{label}.log_weights", start.log_weights, (count,)),
            axes.belief(label, self.misses, present(readings).shape) if goes_on else None,
        )

    def belief(self, final: Cloud) -> Particles:
        axes, last = self.call.axes, self.call.axes.with_batch(final)
        frame, spread = moments(self.gaussian.model.states, last.particles, last.log_weights.softmax(-1))
        belief = axes.from_batch(Particles(frame.point, frame.embed(present(spread)), last.particles, last.log_weights))
        misses = axes.from_batch(last.misses)
        most = float(misses.max()) if misses is not None and misses.numel() and can_inspect(misses) else None
        if self.recurrence.log_likelihood and most is not None and most > MOST_MISSES:
            warnings.warn(
                "the particles have lost the track: log_likelihood rules them all out, reading after reading. Give it "
                "tails that never reach zero, or raise process_noise",
                RuntimeWarning,
                stacklevel=2,
            )
        if misses is None or most == 0:
            # Misses of another sensor, which this call did not hear from, still stand.
            misses = self.misses if self.inputs.misses is None else None
        return belief if misses is None else StrayParticles._of(**belief._asdict(), misses=misses)

    def is_sound(self, final: Cloud) -> bool:
        return bool(is_finite(final.particles).all() and not final.log_weights.isnan().any())

    def explain(self, outcome: Outcome[Cloud, Results]) -> NoReturn:
        explain_failure(self.call, [(self.gaussian.model, self.gaussian.inputs)], outcome)

    def simulate(self) -> Simulation:
        start, batch = None, self.call.axes.layout.batch
        if self.inputs.particles and self.inputs.log_weights:
            if torch.is_grad_enabled():
                raise NotImplementedError("simulate has no gradient from particles, which are a discrete choice")
            chances = self.inputs.log_weights.tensor.softmax(-1).expand(batch, -1)
            drawn = torch.multinomial(chances, 1, generator=self.call.options.get("generator"))
            start = self.inputs.particles.tensor.expand(batch, -1, -1).take_along_dim(drawn[..., None], 1)[:, 0]
        return simulate(self.call, [self.gaussian.source()], start)
