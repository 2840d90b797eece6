"""A belief made of samples."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import check_count
from .._engine.driver import scan
from .._engine.trees import map_tree
from .._maths.covariance import Covariance
from .._maths.linearizations.maps import FunctionMap
from .._maths.manifolds import Manifold
from .._maths.steps.particles import CloudInputs, ParticleStep, moments
from .._maths.steps.plan import Plan
from .._maths.tensors import Carry
from .job import Job, enter
from .nonlinear import FunctionModel, space_of
from .results import FilterResult, Gaussian
from .settings import Choices, Initial


class Particles(NamedTuple):
    """A `ParticleFilter`'s belief.

    Attributes:
        mean: `[batch, n]`, of the weighted particles, like `covariance`.
        particles: `[batch, count, n]`.
        log_weights: `[batch, count]`.
    """

    mean: Tensor
    covariance: Tensor
    particles: Tensor
    log_weights: Tensor


class ParticleFilter(FunctionModel):
    """The bootstrap filter, for the models of `UnscentedKalmanFilter` and `RiemannianUKF`, or for any sensor.

    It is called like a filter, and its `final` belief is `Particles`. Gradients are consistent through resampling. A
    reading that no particle explains gets the weight 0 and changes nothing: one of likelihood 0, or, with Gaussian
    noise, one more than `10 + √m` standard deviations from the prediction.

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

    def __init__(
        self,
        transition: Callable[..., Tensor],
        observation: Callable[..., Tensor] | None = None,
        process_noise: Any = None,
        observation_noise: Any = None,
        particles: int = 1000,
        initial: Initial = None,
        *,
        log_likelihood: Callable[..., Tensor] | None = None,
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
        model: Any = transition, observation, process_noise, observation_noise
        super().__init__(
            model[0], model[1], model[2], model[3], Choices(initial, None, "auto", True, control_noise), spaces
        )
        if self._has_exact_readings:
            raise ValueError("observation_noise must be positive definite: no particle meets an exact reading")
        self.particles, self.threshold, self.log_likelihood = (
            check_count("particles", particles),
            threshold,
            log_likelihood,
        )

    def forward(
        self,
        observations: Tensor,
        controls: Tensor | None = None,
        *,
        initial: Any = None,
        lengths: Any = None,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> FilterResult:
        """As `Filter.forward`. `initial` may be `Particles`. The `generator` makes a run repeatable."""
        return self._enter(self._observe, initial, generator, options, observations, controls, lengths, True, True)

    def step(
        self,
        belief: Any,
        observations: Tensor,
        controls: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> FilterResult:
        """As `Filter.step`."""
        return self._enter(self._observe, belief, generator, options, observations, controls, None, False, True)

    def correct(
        self, belief: Any, observations: Tensor, *, generator: torch.Generator | None = None, **options: Any
    ) -> FilterResult:
        """As `Filter.correct`."""
        return self._enter(self._observe, belief, generator, options, observations, None, None, False, False)

    def predict(
        self, belief: Any, controls: Tensor | None = None, *, generator: torch.Generator | None = None, **options: Any
    ) -> Particles:
        """As `Filter.predict`."""
        return self._enter(self._predict, belief, generator, options, controls)

    def smooth(self, *arguments: Any, **options: Any) -> FilterResult:
        """Refused: after resampling, the particles' histories share a few ancestors."""
        raise NotImplementedError("a ParticleFilter has no smoother, because resampling leaves few distinct histories")

    def _enter(self, method: Callable[..., Any], belief: Any, *arguments: Any) -> Any:
        belief = getattr(belief, "final", belief)
        cloud = belief if isinstance(belief, Particles) else None
        return enter(
            method, self.process_noise.base, False, Gaussian(*cloud[:2]) if cloud else belief, cloud, *arguments
        )

    def _observe(
        self,
        start: Any,
        cloud: Any,
        generator: Any,
        options: Any,
        observations: Any,
        controls: Any,
        lengths: Any,
        has_time: bool,
        predicts: bool,
    ) -> FilterResult:
        job = self._observed_job(observations, controls, start, lengths, options, has_time, predicts)
        if has_time:
            job = job.wanting("mean", "covariance") if options.get("covariance", True) else job.wanting("mean")
        final, results = self._run_particles(job, cloud, generator, options)
        iterations = None if results.iterations is None else results.iterations.long()
        shown: Any = results if has_time else final
        return FilterResult._make((*shown[:2], *results[2:5], final, *results[5:7], iterations))

    def _predict(self, start: Any, cloud: Any, generator: Any, options: Any, controls: Any) -> Particles:
        return self._run_particles(
            self._unobserved_job(Plan(), start, None, controls, options), cloud, generator, options
        )[0]

    def _run_particles(self, job: Job, cloud: Particles | None, generator: Any, options: Any) -> tuple[Particles, Any]:
        arguments, states = job.arguments, job.model.states
        if job.plan.unknown_start or job.inputs.unknown:
            raise ValueError("no particles can be drawn from an infinite variance; give a finite initial covariance")
        inputs = CloudInputs(job.inputs)
        if cloud is not None:
            count = cloud.log_weights.shape[-1]
            particles = arguments.belief("belief.particles", cloud.particles, (count, states.size))
            inputs = CloudInputs(
                job.inputs, particles, arguments.belief("belief.log_weights", cloud.log_weights, (count,))
            )
        step = job._replace(plan=job.plan._replace(square_root=True, many_sensors=False)).step()
        sensor = self.log_likelihood if options.get("observation") is None else None
        outcome = scan(
            ParticleStep(step, self.particles, self.threshold, sensor, generator),
            inputs,
            arguments.layout,
            self.backend,
        )
        last = outcome.final if arguments.layout.has_batch else map_tree(lambda x: x[None], outcome.final)
        frame, spread = moments(states, last.particles, last.log_weights.softmax(-1))
        self._checked(job, outcome._replace(final=Carry(frame.point, spread)), options)
        final = Particles(frame.point, frame.embed(spread), *last)
        return arguments.unflatten(
            (final if arguments.layout.has_batch else map_tree(lambda x: x[0], final), outcome.results)
        )

    def _map(self, name: str, function: Callable[..., Tensor], target: Manifold | None) -> FunctionMap:
        return FunctionMap(name, function, target)

    def extra_repr(self) -> str:
        return f"particles={self.particles}, threshold={self.threshold}"
