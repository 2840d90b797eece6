"""The calls that run a filter."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypedDict, Unpack

import torch
from torch import Tensor

from .._checks import check_choice, check_count, check_positive
from .._driver import BACKENDS, scan
from .._linalg import is_finite
from .._manifolds import Euclidean, Manifold
from .._recurrence import Description, Layout, Outcome
from .._results import FilterResult, Gaussian, Prediction, Simulation
from .._tracing import can_inspect
from .arguments import Arguments, as_tensor, computing_dtype
from .description import describe_parts
from .diagnosis import explain_failure
from .maps import Map
from .settings import FilterSettings
from .simulation import simulate
from .smoother import SmootherStep
from .step import FilterStep, Plan
from .streaming import RepeatedStep

Belief = Gaussian | Prediction | FilterResult

_EXTRAS = ("innovation_covariance", "residual", "iterations")


class Options(TypedDict, total=False):
    """The keywords of a call, described under `Filter.forward`."""

    context: Tensor | None
    process_noise: Tensor | None
    observation_noise: Tensor | None
    transition: Tensor | None
    observation: Tensor | None
    control: Tensor | None
    covariance: bool
    extras: Sequence[str]
    degrees_of_freedom: float | None
    check: bool


class Filter(FilterSettings):
    """The calls that every filter offers. It is not built directly.

    A filter keeps no belief between calls, and never writes to its inputs. It computes in the dtype of its
    observations, and in float32 for half precision.

    Attributes:
        process_noise: The `Covariance` module of `Q`; call it for the matrix.
        observation_noise: The `Covariance` module of `R`.
        update: The update rule.
        backend: `"auto"`, `"fused"` or `"torch"`. It may be changed between calls.
        last_backend: A `BackendReport` of the latest call, or `None` before the first.
    """

    # The keywords that replace the filter's own matrices.
    _OVERRIDES: tuple[str, ...] = ("process_noise", "observation_noise")
    _predicts_centre = False
    _repeated_step: RepeatedStep | None = None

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
            observations: `[batch, time, m]`, or `[time, m]` for one sequence. An entry that is not finite is missing.
            controls: `[batch, time, k]`. Like `context`, it has the leading axes of `observations`, or 1 for either.
            initial: The belief one step before the first observation, in place of the filter's own.
            lengths: `[batch]` integers. What lies past a sequence's length is ignored.

        Other Parameters:
            context (Tensor): `[batch, time, ...]`, passed to the observation function.
            process_noise (Tensor): `[batch or 1, time or 1, n, n]`, in place of the filter's own. So too
                `observation_noise` and, for linear filters, `transition`, `observation` and `control`.
            covariance (bool): `False` leaves the covariances out of the result, to save memory and time.
            extras (Sequence[str]): Any of `"innovation_covariance"`, `"residual"` and `"iterations"`.
            degrees_of_freedom (float): Makes `log_likelihood` that of Student's t, which an outlier cannot
                dominate. The estimates do not change.
            check (bool): On the CPU, a run that ends in NaN raises an error that names the cause. With `False`, and
                on other devices, the sequence at fault is NaN and the rest are untouched.
        """
        return self._enter(self._filter, "filter", observations, controls, initial, lengths, options)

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
        return self._enter(self._filter, "smooth", observations, controls, initial, lengths, options)

    def step(
        self, belief: Belief | None, observations: Tensor, controls: Tensor | None = None, **options: Unpack[Options]
    ) -> FilterResult:
        """Predict and update once, from a belief, the last step's result, or `None` for the filter's initial belief.

        `observations` is `[batch, m]` or `[m]`. Controls, context and the result have no time axis either; replacement
        matrices keep theirs, of size 1.
        """
        repeated = None if options or torch.compiler.is_compiling() else self._repeated_step
        result = repeated and repeated(self, belief, observations, controls)
        return result or self._enter(self._filter, "step", observations, controls, belief, None, options)

    def correct(self, belief: Belief, observations: Tensor, **options: Unpack[Options]) -> FilterResult:
        """The second half of `step`: update a prediction. Call it again for another sensor at the same time."""
        return self._enter(self._filter, "correct", observations, None, belief, None, options)

    def predict(
        self, belief: Belief | None, controls: Tensor | None = None, **options: Unpack[Options]
    ) -> Gaussian | Prediction:
        """The first half of `step`: move a belief one step ahead."""
        return self._enter(self._predict, "predict", controls, belief, options)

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
        layout = Layout(check_count("batch", batch), check_count("steps", steps))
        arguments = Arguments(layout, torch.promote_types(like.dtype, torch.float32), like.device)
        state_size = self._add_belief(arguments, "initial", initial)
        plan = Plan(state_size, self._observation_size, True, (), True, True)
        self._add_model(arguments, plan, controls, options)
        return simulate(self, plan, arguments, generator)

    def _enter(self, method: Callable[..., Any], mode: str, *arguments: Any) -> Any:
        if torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting():
            # Unrolling a loop would make the time to compile grow with its length.
            if mode in ("filter", "smooth") or self.backend != "torch":
                return _outside_compiled_graph(self._enter, method, mode, *arguments)
        elif torch._C._is_any_autocast_enabled():
            device = self.process_noise.base.device.type
            if torch.amp.is_autocast_available(device):
                with torch.autocast(device, enabled=False):
                    return method(mode, *arguments)
        return method(mode, *arguments)

    def _filter(
        self, mode: str, given: Any, controls: Any, belief: Belief | None, lengths: Any, options: Options
    ) -> FilterResult:
        has_time = mode in ("filter", "smooth")
        observations = as_tensor("observations", given)
        shape, size = observations.shape, self._observation_size
        has_batch = len(shape) == has_time + 2
        if not (has_batch or len(shape) == has_time + 1) or shape[-1] != (size or shape[-1] or None):
            axes = f"{'time, ' * has_time}{size or 'm'}"
            raise ValueError(f"observations must have shape [batch, {axes}] or [{axes}], got {list(shape)}")
        layout = Layout(shape[0] if has_batch else 1, shape[-2] if has_time else 1, has_batch, has_time)
        arguments = self._arguments("observations", observations, layout)
        arguments.add_series("observations", observations, None)
        label = "initial" if has_time else "belief"
        state_size = self._add_belief(arguments, label, belief)
        if mode == "correct" and isinstance(belief, Prediction):
            arguments.add_belief("centre", "belief.centre", belief.centre, (state_size,))

        beliefs = ("mean", "covariance") if options.get("covariance", True) else ("mean",)
        wanted = _checked_extras(options) + {"filter": beliefs, "smooth": ("mean", "smoother")}.get(mode, ())
        context = options.get("context")
        complete = has_time and lengths is None and _is_known_finite(arguments.inputs["observations"].tensor)
        complete_context = context is None or _is_known_finite(as_tensor("context", context))
        freedom = options.get("degrees_of_freedom")
        freedom = None if freedom is None else check_positive("degrees_of_freedom", freedom)
        plan = Plan(state_size, shape[-1], mode != "correct", wanted, complete, complete_context, freedom)
        self._add_model(arguments, plan, controls, options)
        if lengths is not None:
            arguments.add_lengths(lengths)
        outcome = self._run(arguments, plan, label, options)

        if mode == "step" and outcome.repeat and belief is not None and not options:
            self.__dict__["_repeated_step"] = RepeatedStep(self, arguments, outcome)

        final, outputs = Gaussian(outcome.final["mean"], outcome.final["covariance"]), outcome.outputs
        if mode == "smooth":
            smoother = SmootherStep(self._manifolds(plan)[0], beliefs, arguments.dtype)
            inputs = smoother.inputs_from(outcome, layout)
            if lengths is not None:
                inputs["active"] = arguments.inputs["active"]
            outputs |= scan(smoother, inputs, layout, "torch" if outcome.finite is None else self.backend)[0].outputs
        elif not has_time:
            outputs["mean"], outputs["covariance"] = final
        if "iterations" in outputs:
            outputs["iterations"] = outputs["iterations"].long()
        return FilterResult(final=final, covariance=outputs.pop("covariance", None), **outputs)

    def _predict(self, mode: str, controls: Any, belief: Belief | None, options: Options) -> Gaussian | Prediction:
        mean, covariance = self._belief("belief", belief)
        batched = [
            tensor.shape[0] for tensor, rank in ((mean, 2), (covariance, 3), (controls, 2)) if _has_rank(tensor, rank)
        ]
        batch = next((size for size in batched if size != 1), 1)
        arguments = self._arguments("belief.mean", mean, Layout(batch, 1, bool(batched), False))
        wanted = ("centre",) if self._predicts_centre else ()
        plan = Plan(self._add_belief(arguments, "belief", belief), None, True, wanted, True, True)
        self._add_model(arguments, plan, controls, options)
        final = self._run(arguments, plan, "belief", options).final
        return Prediction(**final) if self._predicts_centre else Gaussian(**final)

    def _arguments(self, name: str, data: Tensor, layout: Layout) -> Arguments:
        like = self.process_noise.base
        if like.device != data.device:
            raise ValueError(f"{name} is on {data.device}, but the filter is on {like.device}")
        return Arguments(layout, computing_dtype(name, data, like.dtype), data.device)

    def _belief(self, label: str, belief: Belief | None) -> tuple[Tensor, Tensor]:
        if belief is None:
            if self.initial_mean is None or self.initial_covariance is None:
                raise ValueError(f"{label} is needed: nothing else gives this filter the size of its state")
            return self.initial_mean, self.initial_covariance
        if isinstance(belief, FilterResult):
            belief = belief.final
        elif not isinstance(belief, Gaussian | Prediction):
            raise TypeError(f"{label} must be a Gaussian(mean, covariance), got {type(belief).__name__}")
        return as_tensor(f"{label}.mean", belief.mean), as_tensor(f"{label}.covariance", belief.covariance)

    def _add_belief(self, arguments: Arguments, label: str, belief: Belief | None) -> int:
        """Returns the size of the state."""
        mean, covariance = self._belief(label, belief)
        size = self._state_size or (mean.shape[-1] if mean.ndim else 1)
        arguments.add_belief("mean", f"{label}.mean", mean, (size,))
        arguments.add_belief("covariance", f"{label}.covariance", covariance, (size, size), held=belief is None)
        return size

    def _add_model(self, arguments: Arguments, plan: Plan, controls: Any, options: Options) -> None:
        for name, value in options.items():
            unused = value is None and name in Options.__annotations__
            if not (
                unused or name in self._OVERRIDES or name in ("covariance", "extras", "degrees_of_freedom", "check")
            ):
                raise TypeError(f"{type(self).__name__} takes no keyword {name!r}")
        for name, size in (("process_noise", plan.state_size), ("observation_noise", plan.observation_size)):
            if (noise := options.get(name)) is not None:
                size = size or as_tensor(name, noise).shape[-1]
                arguments.add_matrices(name, noise, (size, size))
        if controls is not None:
            arguments.add_series("controls", controls, (None,))

    def _run(self, arguments: Arguments, plan: Plan, label: str, options: Options) -> Outcome:
        backend = check_choice("backend", self.backend, BACKENDS)
        outcome, report = scan(FilterStep(self, plan, arguments.dtype), arguments.inputs, arguments.layout, backend)
        if not torch.compiler.is_compiling():
            self.__dict__["last_backend"] = report
        suspect = not outcome.finite and options.get("check", True) and can_inspect(outcome.final["mean"])
        if suspect and not all(is_finite(tensor).all() for tensor in outcome.final.values()):
            explain_failure(self, label, self._manifolds(plan)[0], arguments.inputs, arguments.layout, outcome)
        return outcome

    def _describe(self, plan: Plan) -> Description:
        return describe_parts(self, plan)

    def _manifolds(self, plan: Plan) -> tuple[Manifold, Manifold]:
        """Those of the state and of the observation; the latter is a placeholder while its size is unknown."""
        return Euclidean(plan.state_size), Euclidean(plan.observation_size or 1)

    def _maps(self, plan: Plan) -> tuple[Map, Map]:
        raise NotImplementedError


@torch._disable_dynamo
def _outside_compiled_graph(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _checked_extras(options: Options) -> tuple[str, ...]:
    if not (extras := options.get("extras")):
        return ()
    asked = [check_choice("extras", name, _EXTRAS) for name in ([extras] if isinstance(extras, str) else extras)]
    return tuple(name for name in _EXTRAS if name in asked)


def _is_known_finite(tensor: Tensor) -> bool:
    return not tensor.is_floating_point() or (can_inspect(tensor) and math.isfinite(tensor.detach().sum()))


def _has_rank(tensor: Any, rank: int) -> bool:
    return getattr(tensor, "ndim", None) == rank
