"""One step of the bootstrap particle filter. Particles are `[batch, count, n]`, and their weights are logarithms."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._engine.factors import cholesky
from ..._engine.products import identity, matmul, solve_lower
from ..._engine.recurrence import Description, Recurrence
from ..._engine.tracing import can_inspect
from ..linalg import half_log_determinant, restrict, saturate, squared_distance, student_tails, zero_unless
from ..linearizations.maps import FunctionMap
from ..manifolds import Frame, Manifold
from ..tensors import Results as StepResults
from .gaussian import GaussianStep, hold_unless

# A reading this many standard deviations of the whole prediction away, beyond the usual, is explained by no particle.
_FARTHEST = 10.0


class CloudInputs(NamedTuple):
    model: Any
    particles: Any = None
    log_weights: Any = None


class Cloud(NamedTuple):
    particles: Any
    log_weights: Any


def moments(manifold: Manifold, points: Tensor, weights: Tensor, wants_covariance: bool = True) -> tuple[Frame, Any]:
    """The weighted mean, and the covariance in its frame. `weights` is `[batch, count]`, and sums to one."""
    if manifold._flat and manifold._squared_reach(points[:1, :1]) is None:
        # Torch vectorises only along the last axis, so the long one goes there.
        columns = points.mT.contiguous()
        offsets = columns - columns[..., :1]
        shift = matmul(weights.unsqueeze(-2), offsets.mT)
        frame, offsets = Frame(manifold, points[:, 0] + shift[:, 0]), (offsets - shift.mT)
    else:
        frame = Frame(manifold, manifold._mean(points, weights.unsqueeze(-1), clustered=not manifold._flat))
        offsets = frame.row_logs(points).mT if wants_covariance else points
    if not wants_covariance:
        return frame, None
    spread = matmul(offsets * weights.unsqueeze(-2), offsets.mT)
    return frame, (spread + spread.mT) / 2


def systematic_ancestors(weights: Tensor, offsets: Tensor) -> Tensor:
    """For each of the points `(k + offset) / count`, the particle in whose share of [0, 1) it falls."""
    count, totals = weights.shape[-1], weights.cumsum(-1)
    ends = (totals * (count / totals[:, -1:]) - offsets).nan_to_num().ceil().clamp(0, count).long()[:, :-1]
    passed = ends.new_zeros(len(ends), count + 1).scatter_add_(-1, ends, torch.ones_like(ends))
    return passed[:, :-1].cumsum(-1)


class ParticleStep(Recurrence):
    """It takes its model, its plan and the preparing of its inputs from the Gaussian filters' `step`."""

    Carry, Results = Cloud, StepResults

    def __init__(
        self,
        step: GaussianStep,
        count: int,
        threshold: float,
        log_likelihood: Callable[..., Tensor] | None,
        generator: torch.Generator | None,
    ) -> None:
        self.gaussian, self.model, self.plan, self.dtype = step, step.model, step.plan, step.dtype
        self.count, self.threshold, self.log_likelihood, self.generator = count, threshold, log_likelihood, generator

    def describe(self) -> Description:
        return Description(None, [], obstacle="a particle filter draws random numbers")

    def prepare(self, inputs: CloudInputs, batch: int) -> tuple[Any, Any]:
        start, prepared = self.gaussian.prepare(inputs.model, batch)
        if inputs.particles is not None:
            return Cloud(
                inputs.particles[:, 0].expand(batch, -1, -1), inputs.log_weights[:, 0].expand(batch, -1)
            ), prepared
        particles = self._scattered(self.model.states, start.mean.unsqueeze(1).expand(-1, self.count, -1), start.factor)
        return Cloud(particles, torch.full_like(particles[..., 0], -math.log(self.count))), prepared

    def _draws(self, like: Tensor, factor: Tensor) -> Tensor:
        shape = (*like.shape[:2], factor.shape[-1])
        return matmul(torch.randn(shape, generator=self.generator, dtype=like.dtype, device=like.device), factor.mT)

    def _scattered(self, manifold: Manifold, points: Tensor, factor: Tensor) -> Tensor:
        noise = self._draws(points, factor)
        if manifold._flat:
            return manifold.exp(points, noise)
        basis = manifold.basis(points)
        coordinates = noise if noise.shape[-1] != manifold.size else (basis * noise.unsqueeze(-1)).sum(-2)
        return manifold.project(manifold.exp(points, (basis * coordinates.unsqueeze(-2)).sum(-1)))

    def step(self, carry: Cloud, inputs: Any) -> tuple[Any, Any]:
        cloud, results = self._predict(self._resample(carry), inputs) if self.plan.predicts else carry, StepResults()
        if self.plan.corrects:
            cloud, results = self._correct(cloud, inputs)
        if inputs.active is not None:
            cloud = hold_unless(inputs.active, cloud, carry)
        if "mean" in self.plan.wanted:
            frame, spread = moments(
                self.model.states, cloud.particles, cloud.log_weights.softmax(-1), "covariance" in self.plan.wanted
            )
            results = results._replace(mean=frame.point, covariance=None if spread is None else frame.embed(spread))
        return cloud, results

    def _resample(self, cloud: Cloud) -> Cloud:
        particles, log_weights = cloud
        weights, count = log_weights.detach().exp(), log_weights.shape[-1]
        offsets = torch.rand(len(weights), 1, generator=self.generator, dtype=weights.dtype, device=weights.device)
        due = weights.square().sum(-1, keepdim=True) * (self.threshold * count) > 1
        if can_inspect(due) and not due.any():
            return cloud
        ancestors = torch.where(due, systematic_ancestors(weights, offsets), torch.arange(count, device=weights.device))
        rows = ancestors + count * torch.arange(len(weights), device=weights.device).unsqueeze(-1)
        chosen = log_weights.gather(-1, ancestors)
        # Equal in value, but with the ancestor's derivative, which keeps the gradient consistent (Ścibior and Wood).
        log_weights = torch.where(due, chosen - chosen.detach() - math.log(count), log_weights)
        # They are gathered in the order in which the transition takes them, which saves a copy.
        gathered = particles.flatten(0, 1).index_select(0, rows.T.flatten()).view(count, len(weights), -1)
        return Cloud(gathered.transpose(0, 1), log_weights)

    def _through(self, function: Any, particles: Tensor, extra: Tensor | None) -> Tensor:
        """With the batch next to last, as for sigma points, where anything could depend on the sequence."""
        states = particles.transpose(0, 1)
        extra = None if extra is None else extra.expand(*states.shape[:-1], *extra.shape[1:])
        return function(states, extra).transpose(0, 1)

    def _predict(self, cloud: Cloud, inputs: Any) -> Cloud:
        transition, states, controls = self.model.transition, self.model.states, inputs.controls
        assert isinstance(transition, FunctionMap)
        if inputs.control_noise is None:
            moved = self._through(transition._value, cloud.particles, controls)
        else:
            noisy = controls.unsqueeze(1) + self._draws(cloud.particles, inputs.control_noise)
            moved = transition._value(cloud.particles.transpose(0, 1), noisy.transpose(0, 1)).transpose(0, 1)
        return cloud._replace(
            particles=self._scattered(states, states.project(moved.contiguous()), inputs.process_noise)
        )

    def _correct(self, cloud: Cloud, inputs: Any) -> tuple[Cloud, StepResults]:
        observed = (
            torch.ones_like(inputs.observations, dtype=torch.bool) if inputs.observed is None else inputs.observed
        )
        weigh = self._by_noise if self.log_likelihood is None else self._by_function
        densities, used, results = weigh(cloud, inputs, observed)
        joint = cloud.log_weights + densities
        total, explained = joint.logsumexp(-1, keepdim=True), used.any(-1, keepdim=True)
        log_weights = torch.where(explained, joint - total, cloud.log_weights)
        reported = total[:, 0] if results.log_likelihood is None else results.log_likelihood
        results = results._replace(
            log_likelihood=torch.where(observed.any(-1), reported, 0.0),
            weights=used.to(self.dtype),
            iterations=observed.any(-1).to(self.dtype) if "iterations" in self.plan.wanted else None,
        )
        cloud = cloud._replace(log_weights=log_weights)
        if "residual" in self.plan.wanted:
            results = results._replace(
                residual=results.innovation if self.log_likelihood else self._residual(cloud, inputs)
            )
        return cloud, results

    def _residual(self, cloud: Cloud, inputs: Any) -> Tensor:
        space, mean = (
            self.model.observations,
            moments(self.model.states, cloud.particles, cloud.log_weights.exp(), False)[0].point,
        )
        fitted = Frame(space, space.project(self.model.observation.evaluate(mean, inputs)))
        return fitted.vector(self.gaussian._difference(fitted, inputs))

    def _by_function(self, cloud: Cloud, inputs: Any, observed: Tensor) -> tuple[Tensor, Tensor, StepResults]:
        function, readings = self.log_likelihood, torch.where(observed, inputs.observations, 1.0)
        assert function is not None

        def call(states: Tensor, context: Tensor | None) -> Tensor:
            arguments = [states, readings.expand(*states.shape[:-1], -1), *([] if context is None else [context])]
            values = function(*arguments)
            if values.shape not in (states.shape[:-1], arguments[1].shape):
                shapes = f"{list(states.shape[:-1])} or {list(arguments[1].shape)}"
                raise ValueError(f"log_likelihood must return {shapes}, got {list(values.shape)}")
            return values

        values, floor = self._through(call, cloud.particles, inputs.context), -math.sqrt(torch.finfo(self.dtype).max)
        if values.ndim == 2:
            observed, values = observed.all(-1, keepdim=True).expand_as(observed), values.unsqueeze(-1)
        densities = torch.where(observed[:, None, : values.shape[-1]], values.clamp(min=floor), 0.0).sum(-1)
        explained = ~((cloud.log_weights + densities).amax(-1, keepdim=True) <= floor)
        zeros = torch.zeros_like(readings)
        spread = torch.diag_embed(zeros) if "innovation_covariance" in self.plan.wanted else None
        return densities, observed & explained, StepResults(innovation=zeros, innovation_covariance=spread)

    def _by_noise(self, cloud: Cloud, inputs: Any, observed: Tensor) -> tuple[Tensor, Tensor, StepResults]:
        space, observation, kept = self.model.observations, self.model.observation, inputs.observed_tangent
        assert isinstance(observation, FunctionMap)
        images = space.project(self._through(observation._value, cloud.particles, inputs.context).contiguous())
        expected, spread = moments(space, images, cloud.log_weights.exp())
        spread = spread + expected.reduce(inputs.observation_noise)
        innovation = self.gaussian._difference(expected, inputs)

        reading = Frame(
            space, space.project(torch.where(observed, saturate(inputs.observations, 1 / 4), expected.point))
        )
        errors, noise = reading.row_logs(images), reading.reduce(inputs.observation_noise)
        count: Any = space.dimension
        if kept is not None:
            errors, noise, count = (
                torch.where(kept.unsqueeze(1), errors, 0.0),
                restrict(noise, kept),
                kept.sum(-1, keepdim=True).to(self.dtype),
            )
        factor = cholesky(noise)
        whitened = saturate(matmul(solve_lower(factor, identity(space.dimension, factor)), errors.mT), 1 / 4)
        scale = half_log_determinant(factor).unsqueeze(-1)
        densities = -0.5 * whitened.square().sum(-2) - (scale + count * (0.5 * math.log(2 * math.pi)))
        reported = None
        if freedom := self.plan.degrees_of_freedom:
            reported = (cloud.log_weights + student_tails(whitened.mT, count, freedom) - scale).logsumexp(-1)

        distance = squared_distance(
            cholesky((spread if kept is None else restrict(spread, kept)).detach()), innovation.detach()
        )
        explained = ~(distance.unsqueeze(-1).sqrt() > _FARTHEST + math.sqrt(space.dimension))
        shown = None
        if "innovation_covariance" in self.plan.wanted:
            shown = expected.embed(spread if kept is None else zero_unless(spread, kept))
        return (
            densities,
            observed & explained,
            StepResults(None, None, reported, expected.vector(innovation), None, shown),
        )
