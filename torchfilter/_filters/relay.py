"""A run in legs, each in the cheapest form that keeps its digits: the start is unknown for only a few steps.

The smoother takes the legs again from the last to the first, so it holds the links of only one at a time.
"""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._engine.driver import scan
from .._engine.factors import semidefinite_root
from .._engine.recomputing import recomputed
from .._engine.recurrence import Input, Layout, Outcome
from .._engine.trees import map_tree, named_leaves, present
from .._maths.forms.factored import covariance_of
from .._maths.forms.plain_unknown import with_factor
from .._maths.forms.watch import LARGEST_REDUCTION, is_inflated
from .._maths.linalg import gram
from .._maths.linearizations.maps import MatrixMap
from .._maths.rules.updates import GaussianUpdate
from .._maths.steps.description import is_own
from .._maths.steps.gaussian import GaussianStep
from .._maths.steps.plan import Model, Plan
from .._maths.steps.smoother import Links, backward_pass, unwhitened, whitened
from .._maths.tensors import Carry, Inputs, Results
from .call import Call
from .shortcut import RepeatedLegs

Run = Outcome[Carry, Results]

# From this many states, and up to this many readings, an unknown start is first tried with a plain covariance.
LEAST_PLAIN_STATES, _MOST_PLAIN_READINGS = 8, 8
# Below this many steps, or this product of sequences, steps and `n³`, a second leg costs more than it saves.
_LEAST_STEPS, _LEAST_WORK = 100, 10**5
MOST_LINK_BYTES = 2**26
TOO_VAGUE = (
    "float32 cannot hold a belief that is this unsure of its start, so the results may be far off; use float64, or "
    "begin with one call on the CPU over enough readings to fix the start"
)
_BELIEF = ("mean", "covariance", "factor", "unknown", "memory")
_SPREAD = ("covariance", "factor", "unknown")
_DATA = {"observations", "mean", "controls", "transition_offset", "observation_offset"}


class Leg(NamedTuple):
    begin: int
    end: int
    plan: Plan
    dtype: torch.dtype
    # The belief that it starts from, by the names of its inputs.
    start: dict[str, Input | None]
    # Its factor is the very one with which the leg before it ended.
    has_earlier_factor: bool = False


class Relay:
    """It is for a call whose values can be looked at."""

    def __init__(self, call: Call, model: Model, plan: Plan, inputs: Inputs[Input]) -> None:
        self.call, self.model, self.plan, self.inputs = call, model, plan, inputs
        self.layout, self.size = call.axes.layout, model.states.size
        self.is_linear = isinstance(model.transition, MatrixMap) and isinstance(model.observation, MatrixMap)

    @property
    def suits_the_plain_form(self) -> bool:
        is_large = self.size >= getattr(self.call.layer, "_least_plain_states", LEAST_PLAIN_STATES)
        return is_large and self.is_linear and self.model.observations.size <= _MOST_PLAIN_READINGS

    @property
    def runs_no_user_code(self) -> bool:
        return self.is_linear and is_own(self.model.rule)

    @property
    def opening_dtype(self) -> torch.dtype:
        """Its few steps can afford the digits; but another's code may hold tensors of one dtype."""
        return torch.float64 if self.runs_no_user_code else self.call.axes.dtype

    @property
    def is_long(self) -> bool:
        steps = self.layout.steps
        return self.plan.corrects and steps >= _LEAST_STEPS and self.layout.batch * steps * self.size**3 >= _LEAST_WORK

    @property
    def steps_with_links(self) -> int:
        """As many as the smoother holds at a time. Small matrices are worth no second pass."""
        if self.size < 2 * LEAST_PLAIN_STATES:
            return self.layout.steps
        count = 1 if self._shares_spread else self.layout.batch
        return max(16, MOST_LINK_BYTES // (2 * count * self.size**2 * self.call.axes.dtype.itemsize))

    @property
    def _shares_spread(self) -> bool:
        """Whether all sequences have the same covariances, whatever the values."""
        if not (self.is_linear and self.plan.complete_observations and type(self.model.rule) is GaussianUpdate):
            return False
        return all(x.batch == 1 for name, x in named_leaves(self.inputs, Input).items() if name not in _DATA)

    def run(self, plainly: bool) -> Run | None:
        """`None` if the start was tried `plainly`, and that lost digits."""
        legs = self._legs(self.plan, plainly, self.layout.steps)
        if not legs:
            return None
        whole, (opening, first), (_, last) = self._joined([run for _, run in legs]), legs[0], legs[-1]
        is_simple = plainly and len(legs) == 2 and last.final.factor is None and last.final.unknown is None
        if (
            is_simple
            and self.layout.batch == 1
            and opening.dtype == whole.final.mean.dtype
            and first.repeat
            and last.repeat
        ):
            repeats = first.repeat, last.repeat
            return whole._replace(repeat=lambda _: RepeatedLegs(*repeats, opening.end, self.layout.has_batch))
        return whole

    def smooth(self, plainly: bool) -> Run | None:
        if self.steps_with_links >= self.layout.steps or not self.runs_no_user_code:
            return self._smooth(plainly)
        # Autograd would keep the links of every leg.
        parts = self.call, self.model, self.plan
        return recomputed(lambda inputs: Relay(*parts, inputs)._smooth(plainly), self.inputs, self.call.layer)

    def _smooth(self, plainly: bool) -> Run | None:
        plan = self.plan._replace(wanted=tuple(name for name in self.plan.wanted if name != "covariance"))
        legs = self._legs(plan, plainly, self.steps_with_links)
        if not legs:
            return None
        later, is_whitened, pieces, states = None, False, [], self.model.states
        for leg in reversed(self._merged([leg for leg, _ in legs])):
            wanted = ("mean", "smoother") if "covariance" in self.plan.wanted else ("mean", "smoother", "gain alone")
            leg, forward = self._with_enough_digits(leg._replace(plan=leg.plan._replace(wanted=wanted)))
            if _is_strained(forward):
                return None
            if later is not None and forward.final.factor is not None and not is_whitened:
                later = whitened(states, later, forward.final)
            pieces.append(self._backward(leg, forward, later))
            later, is_whitened = pieces[-1].final, leg.has_earlier_factor
            if forward.final.factor is not None and leg.begin and not is_whitened:
                later = unwhitened(states, later, *(present(leg.start[name]).tensor for name in ("mean", "factor")))
            del forward
        whole, smoothed = self._joined([run for _, run in legs]), self._joined(pieces[::-1]).results
        return whole._replace(results=whole.results._replace(mean=smoothed.mean, covariance=smoothed.covariance))

    def _merged(self, legs: list[Leg]) -> list[Leg]:
        """Two passes round a vague factor differently, so the smoother hands one on as seldom as it can."""
        merged = legs[:1]
        for leg in legs[1:]:
            if leg.has_earlier_factor and leg.end - merged[-1].begin <= self.steps_with_links:
                merged[-1] = merged[-1]._replace(end=leg.end)
            else:
                merged.append(leg)
        return merged

    def _legs(self, plan: Plan, plainly: bool, longest: int) -> list[tuple[Leg, Run]]:
        """None at all if the plain form lost digits while part of the state was unknown."""
        steps, dtype, legs = self.layout.steps, self.call.axes.dtype, list[tuple[Leg, Run]]()
        leg = Leg(
            0,
            0,
            plan,
            self.opening_dtype if plan.square_root else dtype,
            {name: getattr(self.inputs, name) for name in _BELIEF},
        )
        if plainly:
            leg = leg._replace(plan=plan._replace(square_root=False, watched=True))
            if (factor := self.inputs.factor) is not None:
                covariance = factor._replace(tensor=gram(factor.tensor))
                leg = leg._replace(start=leg.start | {"factor": None, "covariance": covariance})
        is_opening, least = plan.square_root, -(-self.size // self.model.observations.size)
        while leg.end < steps:
            # The opening doubles until it is over.
            length = (least - leg.end if leg.end < least else leg.end) if is_opening else steps
            length = min(length if self.is_long else steps, longest)
            leg, run = self._with_enough_digits(leg._replace(begin=leg.end, end=min(leg.end + length, steps)))
            if _is_strained(run):
                return []
            legs.append((leg, run))
            carry, following = run.final, leg.plan._replace(unknown_start=False)
            if is_opening and leg.end < steps and self._is_settled(carry, leg.dtype):
                carry = Carry(carry.mean, covariance_of(carry._replace(unknown=None)), memory=carry.memory)
                is_opening, leg, following = False, leg._replace(dtype=dtype), following._replace(square_root=False)
            start = self._as_inputs(carry)
            leg = leg._replace(plan=following, start=start, has_earlier_factor=carry.factor is not None)
        return legs

    def _is_settled(self, carry: Carry, dtype: torch.dtype) -> bool:
        """Whether nothing is unknown, and a covariance in the call's dtype holds the rest with digits to spare."""
        if carry.unknown is not None and carry.unknown.any():
            return False
        if carry.factor is None and dtype == self.call.axes.dtype:
            return True
        factor = semidefinite_root(present(carry.covariance).detach()) if carry.factor is None else carry.factor
        return not is_inflated(factor, LARGEST_REDUCTION[self.call.axes.dtype] / 100)

    def _as_inputs(self, carry: Carry) -> dict[str, Input | None]:
        start: dict[str, Input | None] = dict.fromkeys(_BELIEF)
        is_shared = self.layout.batch > 1 and self._shares_spread
        for name, tensor in named_leaves(carry).items():
            given = self.layout.as_input(tensor, timed=False)
            start[name] = given._replace(tensor=tensor[:1], batch=1) if is_shared and name in _SPREAD else given
        return start

    def _with_enough_digits(self, leg: Leg) -> tuple[Leg, Run]:
        run = self._forward(leg)
        if not _is_strained(run) or run.final.unknown is not None:
            return leg, run
        covariance = present(leg.start["covariance"])
        factor = covariance._replace(tensor=semidefinite_root(covariance.tensor), structural=False)
        start = leg.start | {"covariance": None, "factor": factor}
        leg = leg._replace(plan=leg.plan._replace(square_root=True), start=start)
        return leg, self._forward(leg)

    def _forward(self, leg: Leg) -> Run:
        step = GaussianStep(self.model, leg.plan, leg.dtype)
        is_opening = leg.plan.square_root or leg.start["unknown"] is not None
        is_costly = self.size >= LEAST_PLAIN_STATES or self.suits_the_plain_form
        step.is_brief = is_costly and (is_opening or leg.plan.unknown_start)
        inputs = {name: self._during(leg, x) for name, x in (named_leaves(self.inputs, Input) | leg.start).items() if x}
        return scan(step, Inputs(**inputs), self._layout(leg), self.call.backend)

    def _layout(self, leg: Leg) -> Layout:
        return self.layout._replace(steps=leg.end - leg.begin)

    def _during(self, leg: Leg, given: Input) -> Input:
        if given.timed and leg.end - leg.begin < self.layout.steps:
            given = given._replace(tensor=self.call.axes.unfolded(given)[:, leg.begin : leg.end])
        is_suited = given.tensor.dtype == leg.dtype or not given.tensor.is_floating_point()
        return given if is_suited else given._replace(tensor=given.tensor.to(leg.dtype))

    def _backward(self, leg: Leg, forward: Run, later: Carry | None) -> Run:
        """`later` is the smoothed belief at its end: that of the state, or with factors that of `(z, d)`."""
        layout, active = self._layout(leg), self.inputs.active and self._during(leg, self.inputs.active)
        links = Links.left_by(forward, layout, active)
        if later is not None or forward.final.factor is None:
            last = self._as_inputs(forward.final if later is None else later)
            given: dict[str, Any] = {name: x and self._during(leg, x) for name, x in last.items()}
            links = links._replace(**{f"last_{name}": given[name] for name in ("mean", *_SPREAD)})
        backend = "torch" if forward.report.name == "torch" else self.call.backend
        recurrence = backward_pass(forward, self.model.states, "covariance" in self.plan.wanted)
        # The means to repeat it would keep the links alive.
        return scan(recurrence, links, layout, backend)._replace(repeat=None)

    def _joined(self, runs: list[Run]) -> Run:
        dtype, last = self.call.axes.dtype, runs[-1]
        parts: dict[str, list[Tensor]] = {}
        for run in runs:
            for name, tensor in named_leaves(run.results).items():
                parts.setdefault(name, []).append(tensor if tensor.dtype == dtype else tensor.to(dtype))
        totals = {name: parts.pop(name)[-1] for name in GaussianStep.totals if name in parts}
        results = Results(**totals, **{name: self._in_a_row(series) for name, series in parts.items()})
        final = last.final
        if final.factor is None and final.unknown is not None:
            final = with_factor(final) if final.unknown.any() else final._replace(unknown=None)
        if final.mean.dtype != dtype:
            if last.final.unknown is None and is_inflated(present(final.factor), LARGEST_REDUCTION[dtype] ** 2):
                warnings.warn(TOO_VAGUE, RuntimeWarning, stacklevel=2)
            final = map_tree(lambda x: x.to(dtype), final)
        report = next((run.report for run in runs if run.report.name == "torch"), last.report)
        return Outcome(final, results, report, all(run.finite for run in runs))

    def _in_a_row(self, series: list[Tensor]) -> Tensor:
        if len(series) == 1:
            return series[0]
        if self.layout.has_batch and series[0].ndim == 4 and self._shares_spread:
            return torch.cat([x[:1] for x in series], 1).expand(self.layout.batch, -1, -1, -1)
        return torch.cat(series, int(self.layout.has_batch))


def _is_strained(run: Run) -> bool:
    return not run.finite and run.results.strained is not None and bool(run.results.strained.any())
