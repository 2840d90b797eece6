"""The calls that run a filter."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._arrays import as_tensor
from .._checks import check_count
from .._engine.recurrence import Outcome
from .._maths.steps.plan import Plan
from .arguments import Arguments
from .assembly import Assembly, Belief, Options
from .backward import sample_backward, smooth_backward
from .gating import distances_to
from .job import Job, enter, final_belief
from .parallel import for_parallel, run_parallel
from .results import FilterResult, Forecast, Gaussian, Prediction, Simulation
from .simulation import simulate
from .streaming import RepeatedCall


class Filter(Assembly):
    """The calls that every filter offers. It is not built directly.

    A filter keeps no belief between calls, and never writes to its inputs. It computes in the dtype of its
    observations, and in float32 for half precision.

    Attributes:
        process_noise: The `Covariance` module of `Q`; call it for the matrix.
        observation_noise: The `Covariance` module of `R`.
        control_noise: That of the controls, or `None`.
        update: The update rule.
        square_root: Whether a factor of the covariance is carried. It may be changed between calls.
        backend: `"auto"`, `"fused"` or `"torch"`. It may be changed between calls.
        last_backend: A `BackendReport` of the latest call, or `None` before the first.
    """

    _is_linear = False
    _repeated_step: RepeatedCall | None = None
    _repeated_forward: RepeatedCall | None = None

    def forward(
        self,
        observations: Tensor,
        controls: Tensor | None = None,
        *,
        initial: Belief | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        **options: Unpack[Options],
    ) -> FilterResult:
        """Filter sequences: at each step, predict and then update.

        Args:
            observations: `[batch, time, m]`, or `[time, m]` for one sequence. There may be several batch axes. An
                entry that is not finite, or is masked, is missing. A pandas frame or series is one sequence.
            controls: `[batch, time, k]`. Like `context`, it has the leading axes of `observations`, or 1 for either.
            initial: The belief one step before the first observation, in place of the filter's own.
            lengths: `[batch]` integers. What lies past a sequence's length is ignored.

        Other Parameters:
            context (Tensor): `[batch, time, ...]`, passed to the observation function.
            process_noise (Tensor): `[batch or 1, time or 1, n, n]`, in place of the filter's own. So too
                `observation_noise` and, for linear filters, `transition`, `observation` and `control`.
            transition_offset (Tensor): `[batch or 1, time or 1, n]`, for linear filters. So too `observation_offset`.
            parallel (bool): For the linear Gaussian filter, a scan whose depth grows as the logarithm of the length.
            covariance (bool): `False` leaves the covariances out of the result, to save memory and time.
            extras (Sequence[str]): Any of `"innovation_covariance"`, `"residual"` and `"iterations"`.
            degrees_of_freedom (float): Makes `log_likelihood` that of Student's t, which an outlier cannot
                dominate. The estimates do not change.
            check (bool): On the CPU, a run that ends in NaN raises an error that names the cause. With `False`, and
                on other devices, the sequence at fault is NaN and the rest are untouched.
        """
        repeated = None if options or lengths is not None or torch.compiler.is_compiling() else self._repeated_forward
        result = repeated and repeated(self, initial, observations, controls)
        return result or self._enter(self._forward, False, observations, controls, initial, lengths, options)

    def smooth(
        self,
        observations: Tensor,
        controls: Tensor | None = None,
        *,
        initial: Belief | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        **options: Unpack[Options],
    ) -> FilterResult:
        """As `forward`, but `mean` and `covariance` draw on the whole sequence (Rauch-Tung-Striebel)."""
        return self._enter(self._smooth, False, observations, controls, initial, lengths, options)

    def step(
        self, belief: Belief | None, observations: Tensor, controls: Tensor | None = None, **options: Unpack[Options]
    ) -> FilterResult:
        """Predict and update once, from a belief, the last step's result, or `None` for the filter's initial belief.

        `observations` is `[batch, m]` or `[m]`. Controls, context and the result have no time axis either; replacement
        matrices keep theirs, of size 1.
        """
        repeated = None if options or torch.compiler.is_compiling() else self._repeated_step
        result = repeated and repeated(self, belief, observations, controls)
        return result or self._enter(self._step, True, belief, observations, controls, options)

    def correct(self, belief: Belief, observations: Tensor, **options: Unpack[Options]) -> FilterResult:
        """The second half of `step`: update a prediction. Call it again for another sensor at the same time.

        Another sensor, of any size, is given as `observation=` and `observation_noise=`: a matrix with four axes for a
        linear filter, and otherwise a function. The filter's own offset, angles and Jacobian do not apply to it.
        """
        return self._enter(self._correct, True, belief, observations, options)

    def predict(
        self, belief: Belief | None, controls: Tensor | None = None, **options: Unpack[Options]
    ) -> Gaussian | Prediction:
        """The first half of `step`: move a belief one step ahead."""
        return self._enter(self._predict, True, belief, controls, options)

    def forecast(
        self, belief: Belief | None, steps: int, controls: Tensor | None = None, **options: Unpack[Options]
    ) -> Forecast:
        """The states and the observations of the next `steps`. `controls` and the keywords are as for `forward`."""
        return self._enter(self._forecast, False, belief, check_count("steps", steps, least=0), controls, options)

    def sample(
        self,
        observations: Tensor,
        samples: int,
        controls: Tensor | None = None,
        *,
        initial: Belief | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        generator: torch.Generator | None = None,
        **options: Unpack[Options],
    ) -> Tensor:
        """`[samples, batch, time, n]`: whole trajectories from the smoother's posterior, with gradients."""
        arguments = observations, controls, initial, lengths, options
        return self._enter(self._sample, False, check_count("samples", samples), generator, *arguments)

    def squared_distances(self, belief: Belief, candidates: Tensor, **options: Unpack[Options]) -> Tensor:
        """`νᵀ S⁻¹ ν` of each candidate for the next observation, from a predicted belief, for gating.

        `candidates` is `[k, m]` or `[batch, k, m]`, and the result `[batch, k]`. Missing entries count for nothing.
        """
        return self._enter(self._squared_distances, True, belief, as_tensor("candidates", candidates), options)

    def simulate(
        self,
        steps: int,
        batch: int = 1,
        controls: Tensor | None = None,
        *,
        initial: Belief | None = None,
        generator: torch.Generator | None = None,
        **options: Unpack[Options],
    ) -> Simulation:
        """Draw states and observations from the model, in the filter's dtype. It takes the inputs of `forward`."""
        like = self.process_noise.base
        arguments = Arguments([check_count("batch", batch)], check_count("steps", steps), "the filter", like, like)
        plan = Plan(corrects=False, wanted=("expected",))
        return simulate(self._job(arguments, plan, "initial", initial, controls, options, None), generator)

    def _enter(self, method: Callable[..., Any], is_one_step: bool, *arguments: Any) -> Any:
        # Unrolling a loop would make the time to compile grow with its length.
        return enter(method, self.process_noise.base, is_one_step and self.backend == "torch", *arguments)

    def _forward(
        self, observations: Any, controls: Any, initial: Belief | None, lengths: Any, options: Options
    ) -> FilterResult:
        parallel = options.pop("parallel", False)
        job = self._observed_job(observations, controls, initial, lengths, options, has_time=True)
        job = job.wanting("mean", "covariance") if options.get("covariance", True) else job.wanting("mean")
        outcome = (self._run_parallel(job, options) if parallel else None) or self._run(job, options)
        if RepeatedCall.suits(job, outcome, initial, options):
            self.__dict__["_repeated_forward"] = RepeatedCall(self, job, outcome, initial is None)
        return self._result(job, outcome, outcome.results)

    def _smooth(
        self, observations: Any, controls: Any, initial: Belief | None, lengths: Any, options: Options
    ) -> FilterResult:
        parallel = options.pop("parallel", False)
        job = self._observed_job(observations, controls, initial, lengths, options, has_time=True)
        job = job.wanting("mean", "smoother")
        if parallel and (scanned := self._run_parallel(job, options)):
            kept = scanned.results.covariance if options.get("covariance", True) else None
            return self._result(job, scanned, scanned.results._replace(covariance=kept))
        # Where the run cannot be looked at, a prediction that may be singular is not left to the covariance form.
        job = job.with_factors() if self._has_exact_motion and not job.plan.watched else job
        outcome = self._run(job, options)
        return self._result(job, outcome, smooth_backward(job, outcome, options.get("covariance", True), self.backend))

    def _run_parallel(self, job: Job, options: Options) -> Outcome | None:
        """`None` where the steps must run in turn after all, because there are none or the scan lost digits."""
        if not self._is_linear:
            raise ValueError("parallel=True needs a linear filter: a linearisation depends on the estimate before it")
        job = for_parallel(job, self.square_root)
        outcome = run_parallel(job) if job.arguments.layout.steps and job.arguments.layout.batch else None
        return outcome and self._checked(job, outcome, options)

    def _step(self, belief: Belief | None, observations: Any, controls: Any, options: Options) -> FilterResult:
        job = self._observed_job(observations, controls, belief, None, options, has_time=False)
        outcome = self._run(job, options)
        if RepeatedCall.suits(job, outcome, belief, options):
            self.__dict__["_repeated_step"] = RepeatedCall(self, job, outcome, belief is None)
        return self._result(job, outcome, None)

    def _correct(self, belief: Belief, observations: Any, options: Options) -> FilterResult:
        job = self._observed_job(observations, None, belief, None, options, has_time=False, predicts=False)
        return self._result(job, self._run(job, options), None)

    def _predict(self, belief: Belief | None, controls: Any, options: Options) -> Gaussian | Prediction:
        job = self._unobserved_job(Plan(wanted=("centre",) * self._is_unscented), belief, None, controls, options)
        return final_belief(job.arguments.unflatten(self._run(job, options).final), self.square_root)

    def _forecast(self, belief: Belief | None, steps: int, controls: Any, options: Options) -> Forecast:
        job = self._unobserved_job(Plan(wanted=("mean", "covariance", "expected")), belief, steps, controls, options)
        results = job.arguments.unflatten(self._run(job, options).results)
        return Forecast(results.mean, results.covariance, results.expected, results.innovation_covariance)

    def _sample(self, samples: int, generator: torch.Generator | None, *arguments: Any) -> Tensor:
        job = self._observed_job(*arguments, has_time=True).wanting("mean", "smoother").with_factors()  # type: ignore[misc]
        return sample_backward(job, self._run(job, arguments[-1]), samples, generator, self.backend)

    def _squared_distances(self, belief: Belief, candidates: Tensor, options: Options) -> Tensor:
        job = self._unobserved_job(Plan(predicts=False, wanted=("expected",)), belief, None, None, options)
        return distances_to(candidates, job, self._run(job, options).results)

    def _result(self, job: Job, outcome: Outcome, estimates: Any) -> FilterResult:
        """Without `estimates`, the mean and the covariance are the final ones."""
        last, results, estimates = job.arguments.unflatten((outcome.final, outcome.results, estimates))
        final = final_belief(last, self.square_root)
        return FilterResult(
            (estimates or final).mean,
            (estimates or final).covariance,
            results.log_likelihood,
            results.innovation,
            results.weights,
            final,
            results.innovation_covariance,
            results.residual,
            None if results.iterations is None else results.iterations.long(),
        )
