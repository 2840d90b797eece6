"""Several filters, of which one at a time is right."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import PlainNumbers, as_finite_tensor, check_choice, check_positive
from .._engine.driver import BACKENDS, scan
from .._engine.recurrence import BackendReport
from .._engine.trees import map_tree
from .._maths.covariance import register_zeros
from .._maths.forms.factored import covariance_of
from .._maths.steps.mixture import COMMON, MixtureInputs, MixtureStep, log_chances, merged
from .._maths.steps.plan import Plan
from .._maths.tensors import Carry
from .base import Filter
from .diagnosis import explain_failure
from .job import Job, enter, has_failed, watch_over
from .results import Gaussian, Prediction, with_factor


class Mixture(NamedTuple):
    """An `IMM`'s belief.

    Attributes:
        mean: `[batch, n]`, of the whole mixture, like `covariance`.
        modes: Each mode's own belief.
        log_probabilities: `[batch, modes]`.
    """

    mean: Tensor
    covariance: Tensor
    modes: tuple[Gaussian, ...]
    log_probabilities: Tensor


class IMMResult(NamedTuple):
    """A `FilterResult` of the whole mixture, with one more entry.

    Attributes:
        probabilities: `[batch, time, modes]`, of each mode, given the observations so far.
    """

    mean: Tensor
    covariance: Tensor | None
    log_likelihood: Tensor
    innovation: Tensor
    weights: Tensor
    final: Mixture
    probabilities: Tensor
    innovation_covariance: Tensor | None = None
    residual: Tensor | None = None
    iterations: Tensor | None = None


class IMM(PlainNumbers):
    """Interacting multiple models: a mixture of filters that share a state and a sensor, and switch as a Markov chain.

    It is called like a filter. A replacement for a matrix or a noise serves every mode, or is a list with one for each.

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
        if not filters or not all(isinstance(each, Filter) for each in filters):
            raise TypeError(f"filters must be a list of Kalman-type filters, got {filters!r}")
        self.filters, count = nn.ModuleList(filters), len(filters)
        like = filters[0].process_noise.base
        self.register_buffer("base", _chances("switching", switching, (count, count)).to(like))
        register_zeros(self, "log_factor", (count, count), like, learn)
        first = [1 / count] * count if probabilities is None else probabilities
        self.register_buffer("probabilities", _chances("probabilities", first, (count,)).to(like))
        self.degrees_of_freedom = degrees_of_freedom and check_positive("degrees_of_freedom", degrees_of_freedom)
        self.backend = check_choice("backend", backend, BACKENDS)
        self.last_backend: BackendReport | None = None

    @property
    def switching(self) -> Tensor:
        """The current chances."""
        return self._log_switching().exp()

    @property
    def initial_covariance(self) -> Any:
        """That of the first mode."""
        return self.filters[0].initial_covariance

    def forward(
        self,
        observations: Tensor,
        controls: Tensor | None = None,
        *,
        initial: Any = None,
        lengths: Any = None,
        **options: Any,
    ) -> IMMResult:
        """As `Filter.forward`. `initial` is a `Mixture`, or one `Gaussian` for all modes; by default each has its own.

        `time_steps=`, `[batch, time]`, gives uneven steps to modes that are built on motion models.
        """
        return enter(self._observe, self.base, False, observations, controls, initial, lengths, options, True, True)

    def step(self, belief: Any, observations: Tensor, controls: Tensor | None = None, **options: Any) -> IMMResult:
        """As `Filter.step`."""
        return enter(self._observe, self.base, False, observations, controls, belief, None, options, False, True)

    def correct(self, belief: Any, observations: Tensor, **options: Any) -> IMMResult:
        """As `Filter.correct`."""
        return enter(self._observe, self.base, False, observations, None, belief, None, options, False, False)

    def predict(self, belief: Any, controls: Tensor | None = None, **options: Any) -> Mixture:
        """As `Filter.predict`."""
        return enter(self._predict, self.base, False, belief, controls, options)

    def smooth(self, *arguments: Any, **options: Any) -> IMMResult:
        """Refused: a mixture's past cannot be recovered from its merged beliefs."""
        raise NotImplementedError("an IMM has no exact smoother, because each step merges the modes' histories")

    def _log_switching(self) -> Tensor:
        return (log_chances(self.base) + self.log_factor).log_softmax(-1)

    def _each_mode(self, belief: Any, options: dict[str, Any]) -> list[tuple[Any, Any, Any]]:
        belief, count = getattr(belief, "final", belief), len(self.filters)
        starts = belief.modes if isinstance(belief, Mixture) else [belief] * count
        apart = {name: x for name, x in options.items() if isinstance(x, list) and name != "extras"}
        for name, values in {"the belief": starts, **apart}.items():
            if len(values) != count:
                raise ValueError(f"{name} must have an entry for each of the {count} modes, got {len(values)}")
        modes = []
        for index, (layer, start) in enumerate(zip(self.filters, starts)):
            own = options | {name: values[index] for name, values in apart.items()}
            if (time_steps := own.pop("time_steps", None)) is not None and hasattr(layer.process_noise, "over"):
                own |= layer.process_noise.over(time_steps)  # type: ignore[operator]
            modes.append((layer, start, own))
        return modes

    def _observe(
        self, observations: Any, controls: Any, belief: Any, lengths: Any, options: Any, has_time: bool, predicts: bool
    ) -> IMMResult:
        jobs = [
            layer._observed_job(observations, controls, start, lengths, own, has_time, predicts)
            for layer, start, own in self._each_mode(belief, options)
        ]
        wanted = ("mean", "covariance") if options.get("covariance", True) else ("mean",)
        final, results = self._run(jobs, belief, wanted * has_time, options)
        shown = results if has_time else final
        iterations = None if results.iterations is None else results.iterations.long()
        return IMMResult(
            shown.mean,
            shown.covariance,
            results.log_likelihood,
            results.innovation,
            results.weights,
            final,
            results.probabilities,
            results.innovation_covariance,
            results.residual,
            iterations,
        )

    def _predict(self, belief: Any, controls: Any, options: Any) -> Mixture:
        modes = self._each_mode(belief, options)
        plan = Plan(wanted=("centre",) * any(layer._is_unscented for layer, _, _ in modes))
        jobs = [layer._unobserved_job(plan, start, None, controls, own) for layer, start, own in modes]
        return self._run(jobs, belief, (), options)[0]

    def _run(self, jobs: list[Job], belief: Any, wanted: tuple[str, ...], options: Any) -> tuple[Mixture, Any]:
        first, count, belief = jobs[0], len(jobs), getattr(belief, "final", belief)
        spaces = {
            (type(job.model.states), job.model.states.size, getattr(job.model.states, "angles", ())) for job in jobs
        }
        if len(spaces) > 1 or any(job.plan.unknown_start or job.inputs.unknown for job in jobs):
            raise ValueError("the filters must share one state, on one manifold, with a finite initial covariance")
        arguments = first.arguments
        chances = belief.log_probabilities if isinstance(belief, Mixture) else log_chances(self.probabilities)
        inputs = MixtureInputs(
            (first.inputs, *(job.inputs._replace(**dict.fromkeys(COMMON)) for job in jobs[1:])),
            arguments.belief("log_probabilities", chances, (count,)),
            arguments.belief("switching", self._log_switching(), (count, count)),
        )

        def run(square_root: bool) -> Any:
            form = {"square_root": square_root, "many_sensors": False, "degrees_of_freedom": self.degrees_of_freedom}
            steps = [job._replace(plan=job.plan._replace(**form)).step() for job in jobs]  # type: ignore[arg-type]
            recurrence = MixtureStep(steps, wanted, first.plan.degrees_of_freedom or self.degrees_of_freedom)
            return scan(recurrence, inputs, arguments.layout, check_choice("backend", self.backend, BACKENDS))

        outcome = watch_over(run, any(job.plan.square_root for job in jobs), first.plan.watched)
        self.__dict__["last_backend"] = outcome.report
        if options.get("check", True) and has_failed(outcome):
            explain_failure(self, first, outcome)
        has_batch = arguments.layout.has_batch
        last = outcome.final if has_batch else map_tree(lambda x: x[None], outcome.final)
        carries = [merged(first.model.states, last.modes(), last.log_probabilities), *last.modes()]
        carries = arguments.unflatten(carries) if has_batch else map_tree(lambda x: x[0], carries)
        whole, *modes = map(_belief_of, carries)
        chances, results = arguments.unflatten((outcome.final.log_probabilities, outcome.results))
        return Mixture(whole.mean, whole.covariance, tuple(modes), chances), results


def _belief_of(carry: Carry) -> Any:
    both = carry.mean, covariance_of(carry)
    belief = Gaussian(*both) if carry.centre is None else Prediction(*both, carry.centre)
    return belief if carry.factor is None else with_factor(belief, carry.factor, None)


def _chances(name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
    chances = as_finite_tensor(name, value).double()
    if chances.shape != shape:
        raise ValueError(f"{name} must have shape {list(shape)}, got {list(chances.shape)}")
    if (chances < 0).any() or not torch.allclose(chances.sum(-1), chances.new_ones(()), atol=1e-4):
        raise ValueError(
            f"{name} must hold chances that add up to 1{' in each row' * (len(shape) - 1)}, got {chances.tolist()}"
        )
    return chances / chances.sum(-1, keepdim=True)
