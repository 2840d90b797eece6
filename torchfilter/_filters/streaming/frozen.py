"""A filter as it was at one moment, and the moves that it can make, each built when it is first asked for."""

import warnings
from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, cast

import numpy as np
import torch
from torch import Tensor

from ..._checks import check_choice
from ..._engine.binding import Bindable
from ..._engine.compiler.watching import outside_inference_mode
from ..._engine.driver import BACKENDS
from ..._engine.loop import with_leading_axes
from ..._engine.norms import stop_spectral_norms
from ..._engine.recurrence import Input
from ..._engine.trees import leaves, map_tree, named_leaves
from ..._maths.covariance import Covariance
from ..._maths.motion import MotionNoise
from ..._maths.stencils import DiagonalNoise, Stencil
from ..._maths.steps.plan import Plan
from ..._maths.tensors import Inputs
from ..axes import Axes
from ..beliefs import Gaussian
from ..call import Call, Options, unwrapped
from ..entering import check_offered
from ..job import Job
from .resumed import Gating, Given, Live, Resumed
from .shapes import check_sizes
from .snapshot import FrozenFunction, snapshot
from .states import Arrays, Fields, State

if TYPE_CHECKING:
    from ..base import Filter

Sensor = Callable[..., Tensor] | None
_SHOWN = ("mean", "covariance")
_TIMED = ("candidates", "candidate_noise")
_MOST_REMEMBERED = 64
# Each kind of move, with the call of a filter that it stands for.
START, STEP, PREDICT, CORRECT, GATE, GATE_WITH_GAPS = "start", "step", "predict", "correct", "gate", "gate with gaps"
_PLANS = {
    START: ("predict", Plan(False, False, _SHOWN)),
    STEP: ("step", Plan(True, True, _SHOWN, False)),
    PREDICT: ("predict", Plan(True, False, _SHOWN)),
    CORRECT: ("correct", Plan(False, True, _SHOWN, False)),
    **dict.fromkeys((GATE, GATE_WITH_GAPS), ("squared_distances", Plan(False, False, ("expected",)))),
}


class Move(NamedTuple):
    """Its inputs are those of what is given, in the order of `Given`, and then the fields of the carry."""

    program: Bindable
    job: Job
    given: dict[str, Input]


class FrozenFilter:
    """Streams that are copies of one another share it. Its arrays all have a row for each track."""

    def __init__(self, layer: "Filter[Any, Any]", backend: str | None = None, dtype: torch.dtype | None = None) -> None:
        self.backend = check_choice("backend", backend or layer.backend, BACKENDS)
        own = layer._own_tensor.dtype
        self.dtype = dtype or torch.promote_types(own, torch.float32)
        with outside_inference_mode():
            self.layer = snapshot(layer, None if own == self.dtype else self.dtype)
        # It checks calls, and explains failures, by itself; neither is worth a kernel.
        self.layer.backend = "torch"
        stop_spectral_norms(self.layer)
        for part in list(self.layer.modules()):
            if type(part) in (Covariance, MotionNoise, DiagonalNoise):
                cast(Covariance, part)._settle(self.dtype)
            for name, child in list(part.named_children()):
                if isinstance(child, Stencil) and hasattr(part, "_job"):
                    delattr(part, name)
                    part.register_buffer(name, child().detach())
        self.like = torch.zeros((), dtype=self.dtype, device="cpu")
        steps = [float(part.dt) for part in self.layer.modules() if isinstance(part, MotionNoise)]
        self.usual_step: float = steps[0] if steps else getattr(layer, "dt", 1.0)
        self.moves: dict[Hashable, Move] = {}
        self.sensors: dict[Hashable, FrozenFunction] = {}
        self.warned: set[str] = set()

    def sensor(self, function: Callable[..., Tensor]) -> FrozenFunction:
        """Another sensor's function, as it was when it was first given."""
        if self.layer._is_linear:
            raise TypeError("observation must be a matrix for a linear filter; an EKF or a UKF takes a function")
        key = function if isinstance(function, Hashable) else id(function)
        if key not in self.sensors:
            with outside_inference_mode():
                _remember(self.sensors, key, FrozenFunction(function))
        return self.sensors[key]

    def warn(self, message: str) -> None:
        if message not in self.warned:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            self.warned.add(message)

    def start(self, label: str, belief: object, carry: Collection[str] = ()) -> tuple[State, bool]:
        """The state that stands for a belief, with factors if `carry` has them; and whether it has a batch axis."""
        layer, belief = self.layer, snapshot(unwrapped(label, belief))
        moments = layer._moments(label, belief)
        if moments is None and belief is None:
            return State.of({}, {}, 1, self.like.numpy().dtype), False
        leading = leaves(belief)[0].shape[:-1] if moments is None and leaves(belief) else ()
        if moments is not None:
            leading = max(moments.mean.shape[:-1], moments.covariance.shape[:-2], key=lambda x: (len(x), x != (1,)))
        if len(leading) > 1:
            raise ValueError(f"{label} must have one batch axis or none, got {list(leading)}")
        with _eagerly():
            call = self._call(START, Given(), belief, leading[0] if leading else 1)._replace(label=label)
            outcome = layer._job(layer._idle(call)).resuming(carry).run()
        shown = {name: getattr(outcome.results, name) for name in (*_SHOWN, "probabilities")}
        return State.of(_arrays(named_leaves(outcome.final)), _arrays(shown)), bool(leading)

    def belief(self, state: State, has_axis: bool = True) -> Any:
        """As the filter's own calls return it."""
        with _eagerly():
            call = self._call(START, Given(), self._example(state), state.count, has_axis)
            job = self.layer._job(self.layer._idle(call))
            # After a correction, the centre only repeats the mean.
            is_spent = np.array_equal(state.carry.get("centre", ()), state.carry.get("mean", ()))
            fields = {name: x for name, x in state.carry.items() if not (name == "centre" and is_spent)}
            return job.belief(job.recurrence.carry_type(**_tensors(fields, slice(None) if has_axis else 0)))

    def with_factors(self, state: State) -> State:
        return self.start("belief", self.belief(state), ("factor",))[0]

    def move(
        self, kind: str, state: State, given: Arrays, sensor: Sensor, links: bool = False, like: Fields = ()
    ) -> Move | State:
        """The move; or, if that needs more than the state holds, the state to make it from.

        A start has no state, and gives a carry `like` this one.
        """
        shapes = tuple((name, x.shape[1 + (name in _TIMED) :], x.dtype.kind == "f") for name, x in given.items())
        key = kind, state.form.carry, shapes, sensor, links, like
        if key in self.moves:
            return self.moves[key]
        recurrence, live = self.recurrence(kind, state, given, sensor, links, like)
        if kind != START and (suited := self.suited(state, recurrence)) is not state:
            return suited
        with _eagerly():
            program = Bindable(recurrence, live, self.backend, insist=sensor is None)
        if program.report.name != "fused" and self.backend != "torch":
            message = f"this stream is slow, a millisecond or more a step, because {program.report.reason}"
            self.warn(f'{message}. With backend="torch" there is no warning.')
        return _remember(self.moves, key, Move(program, recurrence.job, named_leaves(live.given, Input)))

    def recurrence(
        self, kind: str, state: State, given: Arrays, sensor: Sensor = None, links: bool = False, like: Fields = ()
    ) -> tuple[Resumed, Live[Input]]:
        """With the first track's values as examples. Here the filter itself checks what is given."""
        layer = self.layer
        check_sizes(given, layer._observation_size, state.shape, sensor is not None)
        with _eagerly():
            first = _tensors({name: x[:1, :1] if name in _TIMED else x[:1] for name, x in given.items()})
            first = {name: x.to(self.dtype) if x.is_floating_point() else x for name, x in first.items()}
            example = self._example(state)
            job_for = partial(self._job, kind, example, sensor, links, [name for name, _ in like or state.form.carry])
            if "time_steps" in first:
                # A step of another length than the usual shows whether the model can follow a clock.
                first["time_steps"] = self.like.new_full((1,), 2 * self.usual_step + 1)
            self._check(kind, example, Given(**first), sensor, 1)
            job = job_for(Given(**first))
            integers = [x.tensor for x in leaves(job.inputs, Input) if not x.tensor.is_floating_point()]
            kept = {x.data_ptr() for x in integers}
            first = {name: x if x.data_ptr() in kept else x.to(self.dtype) for name, x in first.items()}
            inputs = {name: Input(x, x.shape[1 + (name in _TIMED) :], 1, name in _TIMED) for name, x in first.items()}
            carry = {name: Input(x, x.shape[1:]) for name, x in _tensors(state.carry, slice(1)).items()}
        live: Live[Input] = Live(Given(**inputs), job.recurrence.carry_type(**carry) if carry else None)
        if kind in (GATE, GATE_WITH_GAPS):
            if (shape := inputs["candidates"].shape) != (job.observations.size,):
                raise ValueError(f"candidates must have {job.observations.size} entries each, got {shape[0]}")
            return Gating(job, job_for, kind == GATE), live
        return Resumed(job, job_for, layer._takes_gaps), live

    def explain(self, kind: str, state: State, given: Arrays, sensor: Sensor) -> NoReturn:
        """The filter's own call finds out why a move was not finite."""
        with _eagerly():
            tensors = {name: x.to(self.dtype) if x.is_floating_point() else x for name, x in _tensors(given).items()}
            belief = self.belief(state) if state.carry else None
            belief = Gaussian(tensors["mean"], tensors["covariance"]) if kind == START else belief
            self.layer._job(self._check(kind, belief, Given(**tensors), sensor, state.count)).run()
        raise FloatingPointError("the belief would not be finite: the model gave NaN or infinity, or overflowed")

    def suited(self, state: State, recurrence: Resumed) -> State:
        """With factors, or with further fields, if the job's own first carry has those."""
        with _eagerly():
            first = named_leaves(recurrence.inner.prepare(with_leading_axes(recurrence.job.inputs, 1), 1)[0])
        if "factor" in first and "covariance" in state.carry:
            return self.with_factors(state)
        shapes = dict(state.form.carry)
        lacking = {name: x for name, x in first.items() if shapes.get(name) != x.shape[1:]}
        if not lacking:
            return state
        fields = state.carry | _arrays({name: x.expand(state.count, *x.shape[1:]) for name, x in lacking.items()})
        return State.of({x: fields[x] for x in recurrence.inner.carry_type._fields if x in fields}, state.results)

    def _example(self, state: State) -> Gaussian | None:
        """A belief with which to make jobs. Their own first carry is passed over."""
        if not self.layer._takes_gaps or "mean" not in state.results:
            return None
        means = state.results["mean"]
        mean = torch.tensor(means[0] if len(means) else np.ones(means.shape[1], means.dtype), device="cpu")
        return Gaussian(mean, torch.eye(len(mean), dtype=self.dtype, device="cpu"))

    def _options(self, given: Given[Tensor], sensor: Sensor) -> Options:
        noise = given.observation_noise
        if given.candidate_noise is not None:
            noise = given.candidate_noise.new_zeros(1, *given.candidate_noise.shape[-2:])
        noise, matrix = (None if x is None else x[:, None] for x in (noise, given.observation))
        options = {"observation_noise": noise, "observation": sensor or matrix, "magnetometer": given.magnetometer}
        return cast(Options, {name: value for name, value in options.items() if value is not None})

    def _check(self, kind: str, belief: object, given: Given[Tensor], sensor: Sensor, count: int) -> Call:
        layer, (name, plan) = self.layer, _PLANS[kind]
        if kind != START:
            check_offered(layer, name)
        steps = None if given.time_steps is None else given.time_steps[:, None]
        options = cast(Options, self._options(given, sensor) | {"context": given.context, "time_steps": steps})
        if plan.corrects:
            return layer._observed_call(name, given.observations, given.controls, belief, None, options)
        return layer._call(name, self._axes(count), plan, belief, None, given.controls, options)

    def _job(
        self, kind: str, belief: object, sensor: Sensor, links: bool, carry: list[str], given: Given[Tensor]
    ) -> Job:
        """It looks at no value, so that it can be traced."""
        if given.mean is not None and given.covariance is not None:
            belief = Gaussian(given.mean, given.covariance)
        call = self._call(kind, given, belief, max(map(len, leaves(given)), default=1))
        plan = call.plan._replace(wanted=(*call.plan.wanted, "smoother")) if links else call.plan
        call = call._replace(plan=plan, options=cast(Options, self._options(given, sensor) | {"check": False}))
        return self.layer._job(self.layer._idle(call) if kind == START else call).resuming(carry)

    def _axes(self, count: int, has_axis: bool = True) -> Axes:
        return Axes([count] * has_axis, None, "the stream", self.like, self.like)

    def _call(self, kind: str, given: Given[Tensor], belief: object, count: int, has_axis: bool = True) -> Call:
        layer, (name, plan) = self.layer, _PLANS[kind]
        plan = plan._replace(wanted=plan.wanted + ("centre",) * layer._is_unscented)
        inputs: Any = map_tree(lambda x: Input(x, tuple(x.shape[1:]), len(x), True), given)
        series: Inputs[Input] = Inputs(inputs.observations, controls=inputs.controls, context=inputs.context)
        return Call(
            name, layer, "torch", self._axes(count, has_axis), plan, belief, "belief", series, inputs.time_steps, {}
        )


@contextmanager
def _eagerly() -> Iterator[None]:
    """The same state of torch, whatever state the caller is in."""
    with outside_inference_mode(), torch.no_grad(), torch.autocast("cpu", enabled=False):
        yield


def _remember(memory: dict[Hashable, Any], key: Hashable, value: Any) -> Any:
    if len(memory) >= _MOST_REMEMBERED:
        del memory[next(iter(memory))]
    return memory.setdefault(key, value)


def _arrays(tensors: dict[str, Any]) -> Arrays:
    return {name: x.numpy() for name, x in tensors.items() if x is not None}


def _tensors(arrays: Arrays, rows: slice | int = slice(None)) -> dict[str, Tensor]:
    return {name: torch.tensor(x[rows], device="cpu") for name, x in arrays.items()}
