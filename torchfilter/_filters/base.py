"""The calls of every filter."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Generic, cast

import torch
from torch import Tensor, nn
from typing_extensions import TypeVar, Unpack

from .._arrays import as_tensor
from .._checks import PlainNumbers, check_choice, check_count
from .._engine.driver import BACKENDS
from .._engine.recurrence import CarryT, Input, Outcome
from .._engine.trees import present
from .._maths.forms.factored import with_unknown
from .._maths.manifolds import Manifold
from .._maths.steps.plan import Plan
from .._maths.tensors import Results
from .axes import Axes, as_series
from .beliefs import Gaussian
from .call import (
    Call,
    Options,
    checked_series,
    checked_time_steps,
    observed_axes,
    observing_plan,
    replaces_sensor,
    unobserved_axes,
    unwrapped,
)
from .entering import entry
from .gating import distances_to
from .job import BeliefT, Job, Shortcut
from .results import BackendReport, FilterResult, Forecast, Simulation
from .streaming import Stream

ResultT = TypeVar("ResultT", default=FilterResult)
Lengths = Tensor | Sequence[int] | None

_COMMON_KEYWORDS = ("time_steps", "covariance", "extras", "degrees_of_freedom", "check", "generator")


class Filter(PlainNumbers, Generic[ResultT, BeliefT]):
    """The calls that every filter offers. It is not built directly.

    A filter keeps no belief between calls, and never writes to its inputs. It computes in the dtype of its
    observations, and in float32 for half precision. Wherever a call takes a belief, a result stands for its `final`,
    and `None` for the filter's own start. A call that a filter cannot have raises `NotImplementedError`, with the
    reason.

    Attributes:
        backend: `"auto"`, `"fused"` or `"torch"`. It may be changed between calls.
        last_backend: A `BackendReport` of the latest call, or `None` before the first.
    """

    backend: str
    last_backend: BackendReport | None = None
    # Why a family lacks a call, by its name. "likelihood" stands for all that needs one.
    _REFUSED: dict[str, str] = {}
    # Those of one step's control and context when its own model was last given any, for an export.
    _control_shape: tuple[int, ...] | None = None
    _context_shape: tuple[int, ...] | None = None
    # For a call, by its name and whether it gives covariances, the short way to make it again as it was last made.
    _shortcuts: dict[tuple[str, bool], Shortcut | None] = {}

    @entry
    def forward(
        self,
        observations: Tensor,
        controls: Tensor | None = None,
        *,
        initial: object = None,
        lengths: Lengths = None,
        **options: Unpack[Options],
    ) -> ResultT:
        """Filter sequences: at each step, predict and then update.

        Args:
            observations: `[batch, time, m]`, or `[time, m]` for one sequence. There may be several batch axes. An
                entry that is not finite, or is masked, is missing. A pandas frame or series is one sequence.
            controls: `[batch, time, k]`. Like `context`, it has the leading axes of `observations`, or 1 for either.
            initial: The belief one step before the first observation, in place of the filter's own. A linear filter
                also takes `"stationary"`.
            lengths: `[batch]` integers. What lies past a sequence's length is ignored.

        Other Parameters:
            time_steps (Tensor): `[batch or 1, time]`, the time before each observation, for a filter that is built from
                a motion model. `[time]`, or a number, serves all sequences.
            context (Tensor): `[batch, time, ...]`, passed to the observation function, to a `StateNoise` for `R`, and
                to a rule of your own.
            process_noise (Tensor): `[batch or 1, time or 1, n, n]`, in place of the filter's own. So too
                `observation_noise` and, for linear filters, `transition`, `observation` and `control`.
            transition_offset (Tensor): `[batch or 1, time or 1, n]`, for linear filters. So too `observation_offset`.
            generator (torch.Generator): Makes what is drawn at random repeatable.
            parallel (bool): For the linear Gaussian filter, a scan whose depth grows as the logarithm of the length.
            covariance (bool): `False` leaves the covariances out of the result, to save memory and time.
            extras (Sequence[str]): Any of `"innovation_covariance"`, `"residual"` and `"iterations"`.
            degrees_of_freedom (float): Makes `log_likelihood` that of Student's t, which an outlier cannot
                dominate. The estimates do not change.
            check (bool): On the CPU, a run that ends in NaN raises an error that names the cause. With `False`, and
                on other devices, the sequence at fault is NaN and the rest are untouched.
        """
        return self._filtered("forward", observations, controls, initial, lengths, options)

    @entry
    def smooth(
        self,
        observations: Tensor,
        controls: Tensor | None = None,
        *,
        initial: object = None,
        lengths: Lengths = None,
        **options: Unpack[Options],
    ) -> ResultT:
        """As `forward`, but `mean` and `covariance` draw on the whole sequence (Rauch-Tung-Striebel)."""
        job = self._job(self._observed_call("smooth", observations, controls, initial, lengths, options))
        return self._presented(job, job.smooth())

    @entry
    def step(
        self, belief: object, observations: Tensor, controls: Tensor | None = None, **options: Unpack[Options]
    ) -> ResultT:
        """Predict and update once.

        `observations` is `[batch, m]` or `[m]`. Controls, context and the result have no time axis either; replacement
        matrices keep theirs, of size 1, and `time_steps` may.
        """
        return self._filtered("step", observations, controls, belief, None, options)

    @entry
    def correct(self, belief: object, observations: Tensor, **options: Unpack[Options]) -> ResultT:
        """The second half of `step`: update a prediction. Call it again for another sensor at the same time.

        Another sensor, of any size, is given as `observation=` and `observation_noise=`: a matrix with four axes for a
        linear filter, and otherwise a function. The filter's own offset, angles and Jacobian do not apply to it. Either
        keyword alone replaces just that part of the filter's own sensor.
        """
        return self._filtered("correct", observations, None, belief, None, options)

    @entry
    def predict(self, belief: object, controls: Tensor | None = None, **options: Unpack[Options]) -> BeliefT:
        """The first half of `step`: move a belief one step ahead."""
        plan = Plan(corrects=False, wanted=("centre",) * self._is_unscented)
        job = self._job(self._unobserved_call("predict", plan, belief, None, controls, options))
        return job.belief(job.run().final)

    @entry
    def forecast(
        self, belief: object, steps: int, controls: Tensor | None = None, **options: Unpack[Options]
    ) -> Forecast:
        """The states and the observations of the next `steps`. `controls` and the keywords are as for `forward`."""
        plan = Plan(corrects=False, wanted=("mean", "covariance", "expected"))
        call = self._unobserved_call("forecast", plan, belief, check_count("steps", steps, least=0), controls, options)
        return self._foreseen(call, call.axes.unflatten(self._job(call).run().results))

    @entry
    def sample(
        self,
        observations: Tensor,
        samples: int,
        controls: Tensor | None = None,
        *,
        initial: object = None,
        lengths: Lengths = None,
        **options: Unpack[Options],
    ) -> Tensor:
        """`[samples, batch, time, n]`: whole trajectories from the smoother's posterior, with gradients."""
        call = self._observed_call("sample", observations, controls, initial, lengths, options)
        return self._job(call).sample(check_count("samples", samples))

    @entry
    def squared_distances(self, belief: object, candidates: Tensor, **options: Unpack[Options]) -> Tensor:
        """`νᵀ S⁻¹ ν` of each candidate for the next observation, from a predicted belief, for gating.

        `candidates` is `[k, m]` or `[batch, k, m]`, and the result `[batch, k]`. Missing entries count for nothing,
        but a candidate that is all missing is infinitely far. Mixtures and particles count by their two moments.
        """
        plan = Plan(predicts=False, corrects=False, wanted=("expected",))
        job = self._job(self._unobserved_call("squared_distances", plan, belief, None, None, options))
        return distances_to(as_tensor("candidates", candidates), job.call.axes, job.observations, job.run().results)

    @entry
    def simulate(
        self,
        steps: int,
        batch: int = 1,
        controls: Tensor | None = None,
        *,
        initial: object = None,
        gradients: bool = False,
        **options: Unpack[Options],
    ) -> Simulation:
        """Draw states and observations from the model, in the filter's dtype. It takes the inputs of `forward`.

        The draws are data, with no gradient, unless `gradients=True`. They are then functions of the parameters and
        the inputs; what is drawn from a discrete choice, such as a mode, a particle or a count, refuses that.
        """
        given = {"controls": controls, **options}
        if torch.is_grad_enabled() and not gradients:
            for name in [name for name, x in given.items() if getattr(x, "requires_grad", False)]:
                message = f"{name} has a gradient, but simulate gives none; pass gradients=True, or detach it"
                warnings.warn(message, RuntimeWarning, stacklevel=3)
        own, plan = self._own_tensor, Plan(corrects=False, wanted=("expected",))
        axes = Axes([check_count("batch", batch)], check_count("steps", steps), "the filter", own, own)
        with torch.set_grad_enabled(gradients and torch.is_grad_enabled()):
            return self._job(self._call("simulate", axes, plan, initial, None, controls, options)).simulate()

    def stream(self, initial: object = None, history: int = 0) -> Stream:
        """The filter as it is now, with a belief, to be given one reading at a time. See `Stream`.

        Args:
            initial: The belief one step before the first reading. With a batch axis, the stream has so many tracks.
            history: By how many steps a reading may be late, and how far `smoothed` can look back.
        """
        return Stream(self, initial, history)

    # What a family of filters supplies.

    _is_linear = _is_unscented = _has_particles = _takes_time_steps = False
    # It calls no function of the user's, which might hold tensors of one dtype.
    _takes_any_dtype = False
    _has_innovation = _takes_gaps = True
    _state_size: int | None = None
    _observation_size: int | None = None

    def _job(self, call: Call) -> Job[Any, BeliefT]:
        raise NotImplementedError

    @property
    def _own_tensor(self) -> Tensor:
        """One that shows the filter's device and dtype."""
        raise NotImplementedError

    def _keywords(self) -> Sequence[str]:
        """Those that it takes besides the common ones."""
        raise NotImplementedError

    def _moments(self, label: str, belief: object) -> Gaussian | None:
        """Those of a belief that it takes, or of its own start; `None` if the readings give the start."""
        return None

    def _manifolds(self, state_size: int, observation_size: int | None) -> tuple[Manifold, Manifold]:
        """Those of its mean and of its observations; the latter is a placeholder while its size is unknown."""
        raise NotImplementedError

    def _result(self, results: Results, final: BeliefT) -> ResultT:
        raise NotImplementedError

    def _screened(self, observations: Tensor, controls: object, options: Mapping[str, Any]) -> Tensor:
        """The observations of a call that may look ahead, with gaps for those that only later ones show to be wild."""
        return observations

    def _idle(self, call: Call) -> Call:
        """From a call that neither predicts nor corrects, one that only shows its belief: its step is padding."""
        never = Input(torch.zeros(1, dtype=call.axes.dtype, device=call.axes.device), (1,), timed=True)
        return call._replace(series=call.series._replace(active=never))

    def _may_be_compiled(self, call: str) -> bool:
        return False

    # The one way from arguments to a call.

    def _filtered(
        self, name: str, observations: Any, controls: Any, belief: object, lengths: Any, options: Options
    ) -> ResultT:
        is_plain = options.keys() <= {"covariance"} and lengths is None and not torch.compiler.is_compiling()
        key = name, bool(options.get("covariance", True))
        shortcut = self._shortcuts.get(key) if is_plain else None
        if shortcut and (result := shortcut(self, belief, observations, controls)):
            return self._repeated(result)
        job = self._job(self._observed_call(name, observations, controls, belief, lengths, options))
        outcome = job.run()
        if is_plain and name != "correct" and (shortcut := job.shortcut(outcome)):
            vars(self)["_shortcuts"] = self._shortcuts | {key: shortcut}
        return self._presented(job, outcome)

    def _observed_call(
        self, name: str, observations: Any, controls: Any, belief: object, lengths: Any, options: Options
    ) -> Call:
        has_time = name not in ("step", "correct")
        readings = as_series("observations", observations, has_time)
        size = None if replaces_sensor(options) else self._observation_size
        axes = observed_axes(readings, size, has_time, self._own_tensor)
        if lengths is not None:
            axes.set_lengths(lengths)
        plan = observing_plan(axes, readings, name != "correct", options)
        parallel = name in ("forward", "smooth") and options.pop("parallel", False)
        if parallel and not self._is_linear:
            raise ValueError("parallel=True needs a linear filter: any other's step depends on the estimate before it")
        call = self._call(name, axes, plan, belief, readings, controls, options)
        return call._replace(parallel=True) if parallel else call

    def _unobserved_call(
        self, name: str, plan: Plan, belief: object, steps: int | None, controls: Any, options: Options
    ) -> Call:
        start = present(self._moments("belief", unwrapped("belief", belief)))
        axes = unobserved_axes(start, steps, controls, options.get("time_steps"), self._own_tensor)
        return self._call(name, axes, plan, belief, None, controls, options)

    def _call(
        self,
        name: str,
        axes: Axes,
        plan: Plan,
        belief: object,
        observations: Tensor | None,
        controls: Any,
        options: Options,
    ) -> Call:
        self._check_keywords(options)
        backend, time_steps = check_choice("backend", self.backend, BACKENDS), options.get("time_steps")
        if time_steps is not None and not self._takes_time_steps:
            raise TypeError(
                f"time_steps needs a filter that is built from a motion model, and this {type(self).__name__} is not"
            )
        series = checked_series(axes, observations, controls, options.get("context"))
        steps = None if time_steps is None else checked_time_steps(axes, time_steps)
        label = "initial" if name in ("forward", "smooth", "sample", "simulate") else "belief"
        return Call(name, self, backend, axes, plan, unwrapped(label, belief), label, series, steps, options)

    def _check_keywords(self, options: Options) -> None:
        for name, value in options.items():
            is_absent = value is None and name in Options.__annotations__
            if not (is_absent or name in _COMMON_KEYWORDS or name in self._keywords()):
                raise TypeError(f"{type(self).__name__} takes no keyword {name!r}")

    def _repeated(self, result: FilterResult) -> ResultT:
        return cast(ResultT, result)

    def _presented(self, job: Job[CarryT, BeliefT], outcome: Outcome[CarryT, Results]) -> ResultT:
        return self._result(job.call.axes.unflatten(outcome.results), job.belief(outcome.final))

    def _foreseen(self, call: Call, ahead: Results) -> Forecast:
        spread = with_unknown(present(ahead.innovation_covariance), ahead.unknown)
        return Forecast(present(ahead.mean), present(ahead.covariance), present(ahead.expected), spread)


def refusal(layer: nn.Module, call: str) -> str | None:
    """Why a layer, which may be any module that is called like a filter, is known to lack a call."""
    return layer._REFUSED.get(call) if isinstance(layer, Filter) else None
