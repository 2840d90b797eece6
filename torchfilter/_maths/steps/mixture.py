"""Interacting multiple models (Blom and Bar-Shalom, 1988): mix the modes' beliefs, step each, and weigh them anew."""

from collections.abc import Sequence
from typing import Generic

import torch
from torch import Tensor
from typing_extensions import NamedTuple

from ..._engine.factors import lower_factor
from ..._engine.products import dot, matmul, outer, symmetrize
from ..._engine.recurrence import Description, Input, Recurrence
from ..._engine.trees import map_tree, present
from ..forms.factored import covariance_of
from ..linalg import exact_share, is_finite, row_norms, side_by_side
from ..manifolds import Frame, Manifold
from ..tensors import Carry, Inputs, Leaf, Results
from .gaps import hold_unless
from .gaussian import Evidence, GaussianStep
from .plan import Model, Plan

# The logarithm of a chance of 0. It is finite so that no gradient is NaN.
NEVER = -1e30
# An exact hit outweighs any density, but a rival can still return once that mode is wrong.
_LOG_ODDS_OF_A_HIT = 1000.0
_ROUNDINGS = 16
# The inputs that only the first mode is given, where the others have the same.
_COMMON = ("observations", "controls", "context", "raw_context", "active")


class MixtureInputs(NamedTuple, Generic[Leaf]):
    modes: tuple[Inputs[Leaf], ...]
    log_probabilities: Leaf
    log_switching: Leaf


class MixtureCarry(NamedTuple):
    """The modes are the second axis, and each has the size of the largest."""

    mean: Tensor
    log_probabilities: Tensor
    covariance: Tensor | None = None
    factor: Tensor | None = None
    centre: Tensor | None = None

    @classmethod
    def of(cls, modes: Sequence[Carry], log_probabilities: Tensor) -> "MixtureCarry":
        size = max([mode.mean.shape[-1] for mode in modes])
        whole = [resized(mode, size) for mode in modes]
        both = map_tree(lambda *each: torch.stack(torch.broadcast_tensors(*each), 1), *whole)
        return cls(both.mean, log_probabilities, both.covariance, both.factor, both.centre)

    def modes(self) -> list[Carry]:
        both = Carry(self.mean, self.covariance, self.factor, centre=self.centre)
        return [map_tree(lambda x, mode=mode: x[:, mode], both) for mode in range(self.mean.shape[1])]


def resized(belief: Carry, size: int) -> Carry:
    """The first entries of a state; or all of them, followed by some that are exactly 0."""
    change = size - belief.mean.shape[-1]
    if change < 0:
        return map_tree(lambda x: x[:, :size] if x.ndim == 2 else x[:, :size, :size], belief)
    return map_tree(lambda x: torch.nn.functional.pad(x, (0, change) * (x.ndim - 1)), belief) if change else belief


def log_chances(chances: Tensor) -> Tensor:
    return torch.where(chances == 0, NEVER, torch.where(chances == 0, 1.0, chances).log())


def merged(manifold: Manifold, modes: Sequence[Carry], log_weights: Tensor) -> Carry:
    """The one Gaussian with a mixture's mean and covariance. `log_weights` is `[batch, modes]`, normalised."""
    points, weights = torch.stack([mode.mean for mode in modes], -2), log_weights.exp().unsqueeze(-1)
    frame = Frame(manifold, manifold._mean(points, weights, clustered=False))
    offsets, total, columns = frame.row_logs(points), points.new_zeros(()), []
    for index, mode in enumerate(modes):
        offset, there = offsets[:, index], frame.carried_to(mode.mean)
        if mode.factor is None:
            total = total + weights[:, index, None] * (there.reduce(present(mode.covariance)) + outer(offset, offset))
        else:
            root = (0.5 * log_weights[:, index, None, None]).exp()
            columns.append(root * side_by_side(there.reduce_factor(mode.factor), offset.unsqueeze(-1)))
    if columns:
        return Carry(frame.point, None, frame.embed_factor(lower_factor(side_by_side(*columns))))
    return Carry(frame.point, frame.embed(symmetrize(total)))


class MixtureStep(Recurrence[MixtureInputs[Tensor], MixtureCarry, Results, Results]):
    """The modes are weighed by the plan's likelihood; the one that is reported has `degrees_of_freedom`."""

    carry_type, results_type = MixtureCarry, Results
    totals = GaussianStep.totals

    def __init__(
        self, models: Sequence[Model], plan: Plan, freedom: float | None, has_one_start: bool, dtype: torch.dtype
    ) -> None:
        self.plan, self.degrees_of_freedom, self.has_one_start, self.dtype = plan, freedom, has_one_start, dtype
        wanted = (*[name for name in plan.wanted if name not in ("mean", "covariance")], "mismatch")
        self.steps = [GaussianStep(model, plan._replace(wanted=wanted), dtype) for model in models]
        reported = plan._replace(wanted=wanted, degrees_of_freedom=freedom)
        self.reported = [GaussianStep(x, reported, dtype) for x in models if freedom != plan.degrees_of_freedom]
        self.states = max([model.states for model in models], key=lambda states: states.size)

    def describe(self) -> Description:
        parts = [step.describe() for step in self.steps]

        def probe(examples: MixtureInputs[Tensor]) -> list[object]:
            return [part.probe(each) for part, each in zip(parts, _with_repeats(examples.modes)) if part.probe]

        return Description(
            ("mixture", self.plan, self.degrees_of_freedom, self.has_one_start, *(part.settings for part in parts)),
            [tensor for part in parts for tensor in part.tensors],
            probe if any(part.probe for part in parts) else None,
            any(part.opaque for part in parts),
            next((part.obstacle for part in parts if part.obstacle), None),
        )

    def prepare(self, inputs: MixtureInputs[Tensor], batch: int) -> tuple[MixtureCarry, MixtureInputs[Tensor]]:
        modes = _with_repeats(inputs.modes)
        starts, prepared = zip(*[step.prepare(each, batch) for step, each in zip(self.steps, modes)])
        if self.has_one_start:
            starts = (max(starts, key=lambda start: start.mean.shape[-1]),) * len(starts)
        chances = inputs.log_probabilities[:, 0].clamp(min=NEVER).log_softmax(-1)
        return MixtureCarry.of(starts, chances.expand(batch, -1)), inputs._replace(modes=prepared)

    def step(self, carry: MixtureCarry, inputs: MixtureInputs[Tensor]) -> tuple[MixtureCarry, Results]:
        plan, modes, prior = self.plan, carry.modes(), carry.log_probabilities
        if plan.predicts:
            joint = prior.unsqueeze(-1) + inputs.log_switching
            prior, origins = joint.logsumexp(-2), joint.log_softmax(-2)
            modes = [merged(self.states, modes, origins[..., k])._replace(centre=x.centre) for k, x in enumerate(modes)]
        modes = [resized(mode, step.model.states.size) for step, mode in zip(self.steps, modes)]
        moved, outputs = zip(*[step.step(mode, given) for step, mode, given in zip(self.steps, modes, inputs.modes)])

        def finished(steps: Sequence[GaussianStep]) -> list[Results]:
            return [step.finish(made, given) for step, made, given in zip(steps, outputs, inputs.modes)]

        each, posterior, results = finished(self.steps), prior, Results()
        if plan.corrects:
            possible = prior + self._ruled_out([x.evidence for x in outputs], prior, inputs.modes[0])
            posterior = (possible + _across(each, "log_likelihood")).log_softmax(-1)
            each = finished(self.reported) if self.reported else each
            total = (possible + _across(each, "log_likelihood")).logsumexp(-1) - prior.logsumexp(-1)
            results = _mixed_results(each, prior, posterior)._replace(log_likelihood=total)
        elif "expected" in plan.wanted:
            ahead = [Carry(present(x.expected), x.innovation_covariance) for x in each]
            seen = merged(self.steps[0].model.observations, ahead, prior)
            results = Results(expected=seen.mean, innovation_covariance=seen.covariance)
        updated = MixtureCarry.of(moved, posterior.clamp(min=NEVER))
        if (active := inputs.modes[0].active) is not None:
            updated = hold_unless(active, updated, carry)
        for name in self.totals:
            if getattr(each[0], name) is not None:
                results = results._replace(**{name: _across(each, name).sum(-1)})
        if "mean" in plan.wanted:
            whole = merged(self.states, updated.modes(), updated.log_probabilities)
            spread = covariance_of(whole) if "covariance" in plan.wanted else None
            results = results._replace(mean=whole.mean, covariance=spread)
        return updated, results._replace(probabilities=updated.log_probabilities.exp())

    def _ruled_out(self, evidence: Sequence[Evidence], prior: Tensor, inputs: Inputs[Tensor]) -> Tensor | float:
        """What to add to each mode's log-likelihood, if some foretell a reading exactly, rightly or wrongly."""
        if not self.plan.square_root:
            return 0.0
        exact = torch.stack(torch.broadcast_tensors(*[~present(x.counted) for x in evidence]), -1)
        spreads = torch.stack(torch.broadcast_tensors(*[row_norms(present(x.factor)) for x in evidence]), -1)
        size: Tensor | float = 1.0
        if self.steps[0].model.observations._flat:
            size = torch.where(is_finite(readings := present(inputs.observations)), readings.abs(), 0.0).unsqueeze(-1)
        rounding = _ROUNDINGS * torch.finfo(self.dtype).eps * size
        rounding = rounding + exact_share(self.dtype) * torch.where(exact, 0.0, spreads).amax(-1, keepdim=True)
        is_wrong = (torch.stack([present(x.mismatch) for x in evidence], -1).abs() > rounding).any(-2)
        hits = torch.where(is_wrong | (prior < NEVER / 4), 0.0, exact.to(self.dtype).sum(-2))
        # If all are wrong, they still come before a mode that had no chance at all.
        return torch.where(is_wrong, NEVER / 2, _LOG_ODDS_OF_A_HIT * (hits - hits.amax(-1, keepdim=True)))


def without_repeats(modes: Sequence[Inputs[Input]]) -> tuple[Inputs[Input], ...]:
    first, *others = modes
    repeats = [[name for name in _COMMON if getattr(mode, name) is getattr(first, name)] for mode in others]
    return first, *[mode._replace(**dict.fromkeys(names)) for mode, names in zip(others, repeats)]


def _with_repeats(modes: Sequence[Inputs[Tensor]]) -> list[Inputs[Tensor]]:
    return [mode._replace(**{x: getattr(modes[0], x) for x in _COMMON if getattr(mode, x) is None}) for mode in modes]


def _across(results: Sequence[Results], name: str) -> Tensor:
    """One result of every mode, along a last axis."""
    return torch.stack(torch.broadcast_tensors(*[getattr(each, name) for each in results]), -1)


def _mixed_results(each: Sequence[Results], prior: Tensor, posterior: Tensor) -> Results:
    """What precedes the reading is averaged with the modes' chances before it, and the rest with those after."""
    before, after, first = prior.exp().unsqueeze(-2), posterior.exp().unsqueeze(-2), each[0]
    innovations, spread = _across(each, "innovation"), None
    innovation = dot(innovations, before)
    if first.innovation_covariance is not None:
        offsets, own = innovations - innovation, (_across(each, "innovation_covariance") * before.unsqueeze(-2)).sum(-1)
        spread = symmetrize(matmul(offsets * before, offsets.mT, own))
    return Results(
        innovation=innovation[..., 0],
        weights=(_across(each, "weights") * after).sum(-1),
        innovation_covariance=spread,
        residual=None if first.residual is None else (_across(each, "residual") * after).sum(-1),
        iterations=None if first.iterations is None else _across(each, "iterations").amax(-1),
    )
