"""The job of a filter whose belief is one Gaussian."""

import warnings
from collections.abc import Callable, Collection
from typing import NoReturn

import torch
from torch import Tensor

from .._engine.driver import scan
from .._engine.norms import spectral_norms_held
from .._engine.recurrence import Input, Layout
from .._engine.tracing import can_inspect
from .._engine.trees import leaves, map_tree, present
from .._maths.rules.updates import GaussianUpdate
from .._maths.steps.gaussian import GaussianStep
from .._maths.steps.plan import Model, Plan
from .._maths.steps.smoother import Links, backward_pass
from .._maths.tensors import Carry, Inputs, Results
from .beliefs import Gaussian, Prediction
from .call import Call
from .diagnosis import explain_failure
from .forms import final_belief
from .job import Job, Shortcut
from .parallel import run_parallel
from .relay import Relay, Run
from .results import Simulation
from .shortcut import RepeatedCall
from .simulation import Source, simulate


class GaussianJob(Job[Carry, Gaussian | Prediction]):
    inputs: Inputs[Input]
    recurrence: GaussianStep
    # For a vague start that stands in for an unknown one: what each step's log-likelihood gains by being unknown.
    credit: Tensor | None = None
    # Makes the job to run if the plain form cannot take an unknown start.
    instead: "Callable[[], GaussianJob | None] | None" = None

    def __init__(self, call: Call, model: Model, plan: Plan, inputs: Inputs[Input], keeps_factor: bool) -> None:
        self.call, self.model, self.plan, self.inputs, self.keeps_factor = call, model, plan, inputs, keeps_factor
        self.recurrence, self.observations = GaussianStep(model, plan, call.axes.dtype), model.observations
        self.is_watched = plan.watched and not plan.square_root and model.has_square_root

    @property
    def starts_unknown(self) -> bool:
        return self.plan.unknown_start or self.inputs.unknown is not None

    def planned(self, plan: Plan) -> "GaussianJob":
        job = GaussianJob(self.call, self.model, plan, self.inputs, self.keeps_factor)
        job.credit = self.credit
        return job

    def with_factors(self) -> "GaussianJob":
        job = self.planned(self.plan._replace(square_root=True))
        job.call = self.call._replace(parallel=False)
        return job

    def resuming(self, carry: Collection[str]) -> "GaussianJob":
        job = self.planned(self.plan._replace(many_sensors=False)) if "unknown" in carry else self
        return job.with_factors() if "factor" in carry else job

    def belief(self, final: Carry) -> Gaussian | Prediction:
        return final_belief(self.call.axes.unflatten(final), self.keeps_factor)

    def explain(self, outcome: Run) -> NoReturn:
        explain_failure(self.call, [(self.model, self.inputs)], outcome)

    def shortcut(self, outcome: Run) -> Shortcut | None:
        suits = RepeatedCall.suits(self.call, self.model, self.plan, outcome)
        return RepeatedCall(self.call, self.model, self.inputs, outcome) if suits else None

    def run(self) -> Run:
        return self._in_parallel() or self._in_legs(smooths=False) or self._in_turn()

    def relay(self) -> Relay | None:
        """Where the call allows one; it may still be too short to gain from it."""
        call, plan, layout = self.call, self.plan, self.call.axes.layout
        is_free = not (
            self.keeps_factor or call.parallel or plan.many_sensors or {"smoother", "centre"} & {*plan.wanted}
        )
        suits = self.model.states._flat and self.model.has_square_root and can_inspect(present(self.inputs.mean).tensor)
        has_steps = plan.predicts and layout.steps and layout.batch
        return Relay(call, self.model, plan, self.inputs) if is_free and suits and has_steps else None

    def _in_legs(self, smooths: bool) -> Run | None:
        """`None` where a single run does as well, or where the legs lost digits."""
        has_opening = self.starts_unknown or self.credit is not None
        if not (has_opening or smooths) or (relay := self.relay()) is None:
            return None
        method = relay.smooth if smooths else relay.run
        with spectral_norms_held(self.call.layer):
            outcome = method(plainly=True) if self.starts_unknown and relay.suits_the_plain_form else None
            if outcome is None and self.instead is not None and (other := self.instead()):
                return other.smooth() if smooths else other.run()
            is_large = smooths and relay.steps_with_links < relay.layout.steps
            is_wider = any(x.tensor.dtype == torch.float64 != self.call.axes.dtype for x in leaves(self.inputs, Input))
            if outcome is None and (is_large or is_wider or (has_opening and relay.is_long)):
                outcome = method(plainly=False)
        return outcome and self.checked(self._credited(self._warned(outcome)))

    def _credited(self, outcome: Run) -> Run:
        if self.credit is None:
            return outcome
        results = outcome.results
        return outcome._replace(results=results._replace(log_likelihood=present(results.log_likelihood) + self.credit))

    def _in_turn(self) -> Run:
        if self.plan.square_root and not self.model.has_square_root:
            warnings.warn(
                f"sigma_points={self.model.sigma_points} can make a variance negative, which has no square root, so "
                "the centre's weight is raised just enough to prevent that; a beta of 2 avoids this",
                RuntimeWarning,
                stacklevel=2,
            )
        return self._credited(super().run())

    def smooth(self) -> Run:
        if outcome := self._in_legs(smooths=True):
            return outcome
        job, wants_covariance = self._with_links(), "covariance" in self.plan.wanted
        if scanned := job._in_parallel():
            forward, smoothed = scanned, scanned.results
        else:
            forward = job._in_turn()
            smoothed = self._backward(forward, self._links(forward), self.call.axes.layout, wants_covariance)
        covariance = smoothed.covariance if wants_covariance else None
        return forward._replace(results=forward.results._replace(mean=smoothed.mean, covariance=covariance))

    def sample(self, samples: int) -> Tensor:
        forward, axes = self._with_links().with_factors().run(), self.call.axes
        links, like, batch = self._links(forward), forward.final.mean, samples * axes.layout.batch
        if forward.final.unknown is not None and can_inspect(like):  # noqa: SIM102
            if present(self._backward(forward, links, axes.layout, True).covariance).isinf().any():
                raise ValueError("the observations leave part of the state unknown, and nothing can be drawn from that")

        def for_each_sample(given: Input) -> Input:
            rows = axes.unfolded(given)
            rows = rows.expand(samples, axes.layout.batch, *rows.shape[1:])
            return given._replace(tensor=rows.flatten(0, 1), batch=batch)

        def draws(count: int, size: int, timed: bool) -> Input:
            generator = self.call.options.get("generator")
            numbers = torch.randn(batch, count, size, generator=generator, dtype=like.dtype, device=like.device)
            return Input(numbers, (size,), batch, timed)

        links = map_tree(for_each_sample, links, leaf=Input)._replace(
            last_draw=draws(1, self.model.states.dimension, False),
            draws=draws(axes.layout.steps, present(forward.results.conditional).shape[-1], True),
        )
        states = present(self._backward(forward, links, Layout(batch, axes.layout.steps), False).mean)
        return states.reshape(samples, *axes.batch_shape, *states.shape[1:])

    def simulate(self) -> Simulation:
        return simulate(self.call, [self.source()])

    def source(self) -> Source:
        if self.starts_unknown:
            raise ValueError("nothing can be drawn from an infinite variance; pass a finite initial belief")
        return Source(self.call, self.model, self.inputs)

    def _with_links(self) -> "GaussianJob":
        wanted = tuple(name for name in self.plan.wanted if name != "covariance")
        return self.planned(self.plan._replace(wanted=(*wanted, "smoother")))

    def _links(self, forward: Run) -> Links:
        return Links.left_by(forward, self.call.axes.layout, self.inputs.active)

    def _backward(self, forward: Run, links: Links, layout: Layout, wants_covariance: bool) -> Results:
        """It runs on the back end that ran the first pass."""
        backend = "torch" if forward.report.name == "torch" else self.call.backend
        return scan(backward_pass(forward, self.model.states, wants_covariance), links, layout, backend).results

    def _in_parallel(self) -> Run | None:
        """`None` where the steps run in turn: it was not asked for, there are none, or the scan lost digits."""
        if not self.call.parallel:
            return None
        plan, layout, rule = self.plan, self.call.axes.layout, type(self.model.rule)
        if rule is not GaussianUpdate:
            raise ValueError(
                f"parallel=True needs GaussianUpdate: the gain of {rule.__name__} depends on earlier readings"
            )
        if self.keeps_factor or self.inputs.factor is not None or (plan.square_root and not plan.many_sensors):
            raise ValueError(
                "parallel=True has no square-root form, which exact readings and an unknown start also need"
            )
        step = self.planned(plan._replace(square_root=False, many_sensors=False)).recurrence
        outcome = (
            run_parallel(step, self.call.axes.tensors(self.inputs), layout) if layout.steps and layout.batch else None
        )
        return outcome and self.checked(outcome)
