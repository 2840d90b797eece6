"""Interacting multiple models (Blom and Bar-Shalom, 1988): mix the modes' beliefs, step each, and weigh them anew."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._engine.factors import lower_factor
from ..._engine.products import dot, matmul, outer, symmetrize
from ..._engine.recurrence import Description, Recurrence
from ..._engine.trees import map_tree
from ..forms.factored import covariance_of
from ..linalg import side_by_side
from ..manifolds import Frame, Manifold
from ..tensors import Carry
from .gaussian import GaussianStep, hold_unless

# The logarithm of a chance of 0. It is finite so that no gradient is NaN.
NEVER = -1e30
# The inputs that only the first mode is given, because all have the same.
COMMON = ("observations", "controls", "context", "active")


class MixtureInputs(NamedTuple):
    modes: Any
    log_probabilities: Any
    log_switching: Any


class MixtureCarry(NamedTuple):
    """The modes are the second axis."""

    mean: Any
    log_probabilities: Any
    covariance: Any = None
    factor: Any = None
    centre: Any = None

    @classmethod
    def of(cls, modes: Sequence[Carry], log_probabilities: Tensor) -> "MixtureCarry":
        both = map_tree(lambda *each: torch.stack(torch.broadcast_tensors(*each), 1), *modes)
        return cls(both.mean, log_probabilities, both.covariance, both.factor, both.centre)

    def modes(self) -> list[Carry]:
        both = Carry(self.mean, self.covariance, self.factor, centre=self.centre)
        return [map_tree(lambda x, mode=mode: x[:, mode], both) for mode in range(self.mean.shape[1])]


class MixtureResults(NamedTuple):
    mean: Any = None
    covariance: Any = None
    log_likelihood: Any = None
    innovation: Any = None
    weights: Any = None
    innovation_covariance: Any = None
    residual: Any = None
    iterations: Any = None
    probabilities: Any = None
    strained: Any = None
    coarse: Any = None


def log_chances(chances: Tensor) -> Tensor:
    return torch.where(chances == 0, NEVER, torch.where(chances == 0, 1.0, chances).log())


def merged(manifold: Manifold, modes: Sequence[Carry], log_weights: Tensor) -> Carry:
    """The one Gaussian with a mixture's mean and covariance. `log_weights` is `[batch, modes]`, normalised."""
    points, weights = torch.stack([mode.mean for mode in modes], -2), log_weights.exp().unsqueeze(-1)
    frame = Frame(manifold, manifold._mean(points, weights, clustered=True))
    offsets, total, columns = frame.row_logs(points), points.new_zeros(()), []
    for index, mode in enumerate(modes):
        offset, there = offsets[:, index], frame.carried_to(mode.mean)
        if mode.factor is None:
            assert mode.covariance is not None
            total = total + weights[:, index, None] * (there.reduce(mode.covariance) + outer(offset, offset))
        else:
            root = (0.5 * log_weights[:, index, None, None]).exp()
            columns.append(root * side_by_side(there.reduce_factor(mode.factor), offset.unsqueeze(-1)))
    if columns:
        return Carry(frame.point, None, frame.embed_factor(lower_factor(side_by_side(*columns))))
    return Carry(frame.point, frame.embed(symmetrize(total)))


class MixtureStep(Recurrence):
    """The modes are weighed by the likelihood of `steps`; the one reported has `degrees_of_freedom`."""

    Carry, Results = MixtureCarry, MixtureResults
    totals = GaussianStep.totals

    def __init__(
        self, steps: Sequence[GaussianStep], wanted: tuple[str, ...], degrees_of_freedom: float | None
    ) -> None:
        self.steps, self.wanted, self.degrees_of_freedom, self.dtype = steps, wanted, degrees_of_freedom, steps[0].dtype

    def describe(self) -> Description:
        parts = [step.describe() for step in self.steps]

        def probe(examples: MixtureInputs) -> list[Any]:
            return [part.probe(each) for part, each in zip(parts, _with_common(examples.modes)) if part.probe]

        return Description(
            ("mixture", self.wanted, self.degrees_of_freedom, *(part.settings for part in parts)),
            [tensor for part in parts for tensor in part.tensors],
            probe if any(part.probe for part in parts) else None,
            any(part.opaque for part in parts),
            next((part.obstacle for part in parts if part.obstacle), None),
        )

    def prepare(self, inputs: MixtureInputs, batch: int) -> tuple[Any, Any]:
        carries, prepared = zip(
            *[step.prepare(each, batch) for step, each in zip(self.steps, _with_common(inputs.modes))]
        )
        first = MixtureCarry.of(carries, inputs.log_probabilities[:, 0].expand(batch, -1))
        return first, MixtureInputs(prepared, None, inputs.log_switching)

    def step(self, carry: MixtureCarry, inputs: MixtureInputs) -> tuple[Any, Any]:
        manifold, plan = self.steps[0].model.states, self.steps[0].plan
        modes, prior = carry.modes(), carry.log_probabilities
        if plan.predicts:
            joint = prior.unsqueeze(-1) + inputs.log_switching
            prior, origins = joint.logsumexp(-2), joint.log_softmax(-2)
            modes = [
                merged(manifold, modes, origins[..., k])._replace(centre=own.centre) for k, own in enumerate(modes)
            ]
        modes, outputs = zip(*[step.step(*given) for step, *given in zip(self.steps, modes, inputs.modes)])
        each = [step.finish(*given) for step, *given in zip(self.steps, outputs, inputs.modes)]
        posterior, results = prior, MixtureResults()
        if plan.corrects:
            posterior = (prior + _across(each, "log_likelihood")).log_softmax(-1)
            if self.degrees_of_freedom != plan.degrees_of_freedom:
                reported = [
                    GaussianStep(s.model, s.plan._replace(degrees_of_freedom=self.degrees_of_freedom), s.dtype)
                    for s in self.steps
                ]
                each = [step.finish(*given) for step, *given in zip(reported, outputs, inputs.modes)]
            results = _mixed_results(each, prior, posterior)
        updated = MixtureCarry.of(modes, posterior.clamp(min=NEVER))
        if (active := inputs.modes[0].active) is not None:
            updated = hold_unless(active, updated, carry)
        alarms = {
            name: sum(raised)
            for name in self.totals
            if (raised := [x for one in each if (x := getattr(one, name)) is not None])
        }
        if "mean" in self.wanted:
            whole = merged(manifold, updated.modes(), updated.log_probabilities)
            results = results._replace(
                mean=whole.mean, covariance=covariance_of(whole) if "covariance" in self.wanted else None
            )
        return updated, results._replace(probabilities=updated.log_probabilities.exp(), **alarms)


def _with_common(modes: Sequence[Any]) -> list[Any]:
    return [mode._replace(**{name: getattr(modes[0], name) for name in COMMON}) for mode in modes]


def _across(results: Sequence[Any], name: str) -> Any:
    """One result of every mode, along a last axis."""
    values = [getattr(each, name) for each in results]
    return None if values[0] is None else torch.stack(torch.broadcast_tensors(*values), -1)


def _mixed_results(each: Sequence[Any], prior: Tensor, posterior: Tensor) -> MixtureResults:
    """What precedes the reading is averaged with the modes' chances before it, and the rest with those after."""
    before, after = prior.exp().unsqueeze(-2), posterior.exp().unsqueeze(-2)
    innovations, spreads = _across(each, "innovation"), _across(each, "innovation_covariance")
    innovation, residuals, iterations = dot(innovations, before), _across(each, "residual"), _across(each, "iterations")
    if spreads is not None:
        offsets = innovations - innovation
        spreads = symmetrize(matmul(offsets * before, offsets.mT, (spreads * before.unsqueeze(-2)).sum(-1)))
    return MixtureResults(
        log_likelihood=(prior + _across(each, "log_likelihood")).logsumexp(-1) - prior.logsumexp(-1),
        innovation=innovation[..., 0],
        weights=(_across(each, "weights") * after).sum(-1),
        innovation_covariance=spreads,
        residual=None if residuals is None else (residuals * after).sum(-1),
        iterations=None if iterations is None else iterations.amax(-1),
    )
