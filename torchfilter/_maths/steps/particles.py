"""One step of the bootstrap particle filter. Particles are `[batch, count, n]`, and their weights are logarithms."""

import math
from contextlib import suppress
from functools import partial
from typing import Generic

import torch
from torch import Tensor
from typing_extensions import NamedTuple

from ..._engine.factors import cholesky
from ..._engine.products import identity, matmul, matvec, solve_lower, solve_transposed
from ..._engine.recurrence import Description, Recurrence
from ..._engine.tracing import can_inspect
from ..._engine.trees import present
from ..linalg import (
    half_log_determinant,
    is_finite,
    restrict,
    saturate,
    squared_distance,
    student_tails,
    whiten,
    zero_unless,
)
from ..linearizations.functions import Function, UsersFunction
from ..linearizations.maps import FunctionMap
from ..manifolds import Frame, Manifold
from ..noises import NoiseMap
from ..tensors import Inputs, Leaf, Results
from .correcting import difference, noise_at
from .gaps import gaps_are_harmless, hold_unless, with_stand_ins
from .gaussian import GaussianStep

# A reading this many standard deviations away, beyond the usual, is not explained.
_FARTHEST = 10.0
# Particles that have lost the track have found it again within this many.
_NEAR_AGAIN = 2.0
# So many unexplained readings in a row are outliers. With more, it is the particles that have lost the track.
MOST_MISSES = 5


class CloudInputs(NamedTuple, Generic[Leaf]):
    model: Inputs[Leaf]
    particles: Leaf | None = None
    log_weights: Leaf | None = None
    misses: Leaf | None = None
    # The step adds the observations with stand-ins for their gaps, for a user's likelihood.
    readings: Leaf | None = None


class Cloud(NamedTuple):
    particles: Tensor
    log_weights: Tensor
    # For each entry of an observation, how many of its last readings were not explained.
    misses: Tensor | None = None


class Weighing(NamedTuple):
    # Of the reading, for each particle; which entries count in that; and whether any particle explains them.
    log_densities: Tensor
    counted: Tensor
    explained: Tensor
    results: Results
    particles: Tensor


def moments(
    manifold: Manifold, points: Tensor, weights: Tensor, wants_covariance: bool = True
) -> tuple[Frame, Tensor | None]:
    """The weighted mean, and the covariance in its frame. `weights` is `[batch, count]`, and sums to one."""
    if manifold._flat and manifold._squared_reach(points[:1, :1]) is None:
        # Torch vectorises only along the last axis, so the long one goes there.
        columns = points.mT.contiguous()
        # Offsets from a rough mean keep the digits of one that is far from zero.
        origin = matmul(weights.detach().unsqueeze(-2), columns.detach().mT)
        offsets = columns - origin.mT
        shift = matmul(weights.unsqueeze(-2), offsets.mT)
        frame, offsets = Frame(manifold, (origin + shift)[:, 0]), (offsets - shift.mT)
    else:
        frame = Frame(manifold, manifold._mean(points, weights.unsqueeze(-1), clustered=False))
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


class ParticleStep(Recurrence[CloudInputs[Tensor], Cloud, Results, Results]):
    """It takes its model, its plan and the preparing of its inputs from the Gaussian filters' `step`."""

    carry_type, results_type = Cloud, Results

    def __init__(
        self,
        step: GaussianStep,
        count: int,
        threshold: float,
        sensor: Function | None,
        generator: torch.Generator | None,
    ) -> None:
        self.gaussian, self.model, self.plan, self.dtype = step, step.model, step.plan, step.dtype
        self.count, self.threshold, self.generator = count, threshold, generator
        shapes = [(), (step.model.observations.size,)]
        self.log_likelihood = None if sensor is None else UsersFunction("log_likelihood", sensor, shapes)

    def describe(self) -> Description:
        return Description(None, [], obstacle="a particle filter draws random numbers")

    def prepare(self, inputs: CloudInputs[Tensor], batch: int) -> tuple[Cloud, CloudInputs[Tensor]]:
        start, given = self.gaussian.prepare(inputs.model, batch)
        if inputs.particles is None:
            centres = start.mean.unsqueeze(1).expand(-1, self.count, -1)
            particles = self._moved(self.model.states, centres, self._draws(centres, present(start.factor)))
            log_weights = torch.full_like(particles[..., 0], -math.log(self.count))
        else:
            particles, log_weights = inputs.particles[:, 0].expand(batch, -1, -1), present(inputs.log_weights)[:, 0]
            log_weights = (log_weights - log_weights.detach().logsumexp(-1, keepdim=True)).expand(batch, -1)
        if (readings := given.observations) is None:
            return Cloud(particles, log_weights), CloudInputs(given)
        misses = torch.zeros_like(readings[:, 0]) if inputs.misses is None else inputs.misses[:, 0].expand(batch, -1)
        if self.log_likelihood and given.observed is not None:
            pooled, known = (x.flatten(0, 1)[None] for x in (readings, given.observed))
            readings = with_stand_ins(pooled, known, last_resort=0.5).view_as(readings)
        return Cloud(particles, log_weights, misses), CloudInputs(given, readings=readings)

    def _draws(self, like: Tensor, factor: Tensor) -> Tensor:
        """`factor` serves a whole sequence, or is `[count, batch, k, k]`."""
        shape = (*like.shape[:2], factor.shape[-1])
        numbers = torch.randn(shape, generator=self.generator, dtype=like.dtype, device=like.device)
        return matmul(numbers, factor.mT) if factor.ndim == 3 else matvec(factor.transpose(0, 1), numbers)

    def _moved(self, manifold: Manifold, points: Tensor, vectors: Tensor) -> Tensor:
        """`vectors` are ambient ones, or in each point's tangent coordinates."""
        if manifold._flat:
            return manifold.exp(points, vectors)
        basis = manifold.basis(points)
        coordinates = vectors if vectors.shape[-1] != manifold.size else (basis * vectors.unsqueeze(-1)).sum(-2)
        return manifold.project(manifold.exp(points, (basis * coordinates.unsqueeze(-2)).sum(-1)))

    def step(self, carry: Cloud, inputs: CloudInputs[Tensor]) -> tuple[Cloud, Results]:
        given, wanted, results = inputs.model, self.plan.wanted, Results()
        cloud = self._predict(self._resample(carry), given) if self.plan.predicts else carry
        if self.plan.corrects:
            cloud, results = self._correct(cloud, given, present(inputs.readings))
        elif "expected" in wanted:
            _, _, expected, spread = self._observe(cloud, given)
            results = Results(expected=expected.point, innovation_covariance=expected.embed(spread))
        if given.active is not None:
            cloud = hold_unless(given.active, cloud, carry)
        if "mean" in wanted:
            weights = cloud.log_weights.softmax(-1)
            frame, scatter = moments(self.model.states, cloud.particles, weights, "covariance" in wanted)
            results = results._replace(mean=frame.point, covariance=None if scatter is None else frame.embed(scatter))
        return cloud, results

    def _resample(self, cloud: Cloud) -> Cloud:
        particles, log_weights = cloud.particles, cloud.log_weights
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
        return cloud._replace(particles=gathered.transpose(0, 1), log_weights=log_weights)

    def _predict(self, cloud: Cloud, inputs: Inputs[Tensor]) -> Cloud:
        transition, states, particles = self.model.transition, self.model.states, cloud.particles.transpose(0, 1)
        assert isinstance(transition, FunctionMap)
        controls = transition.second_argument(particles, inputs)
        if inputs.control_noise is not None:
            controls = present(controls) + self._draws(cloud.particles, inputs.control_noise).transpose(0, 1)
        moved = states.project(transition.function(particles, controls).transpose(0, 1).contiguous())
        draws = self._draws(moved, self.gaussian.process_noise(particles, inputs))
        return cloud._replace(particles=self._moved(states, moved, draws))

    def _correct(self, cloud: Cloud, inputs: Inputs[Tensor], readings: Tensor) -> tuple[Cloud, Results]:
        observed = torch.ones_like(readings, dtype=torch.bool) if inputs.observed is None else inputs.observed
        weigh = self._by_noise if self.log_likelihood is None else self._by_function
        densities, counted, explained, results, particles = weigh(cloud, inputs, readings, observed)
        joint, misses = cloud.log_weights + densities, present(cloud.misses)
        total = joint.logsumexp(-1, keepdim=True)
        log_weights = torch.where(explained & counted.any(-1, keepdim=True), joint - total, cloud.log_weights)
        cloud = Cloud(particles, log_weights, torch.where(counted, torch.where(explained, 0.0, misses + 1), misses))
        reported = total[:, 0] if results.log_likelihood is None else results.log_likelihood
        residual = None
        if "residual" in self.plan.wanted:
            residual = results.innovation if self.log_likelihood else self._residual(cloud, inputs)
        return cloud, results._replace(
            log_likelihood=torch.where(observed.any(-1), reported, 0.0),
            weights=(counted & explained).to(self.dtype),
            residual=residual,
            iterations=observed.any(-1).to(self.dtype) if "iterations" in self.plan.wanted else None,
        )

    def _toward(self, cloud: Cloud, deviations: Tensor, pull: Tensor) -> Tensor:
        """The particles, all moved by Kalman's gain. `deviations` are their observations', and `pull` is `S⁻¹ ν`."""
        states, weights = self.model.states, cloud.log_weights.exp()
        frame, _ = moments(states, cloud.particles, weights, False)
        cross = matmul(frame.row_logs(cloud.particles).mT, deviations * weights.unsqueeze(-1))
        shift = matmul(cross, pull).squeeze(-1)
        return self._moved(states, cloud.particles, frame.vector(shift).unsqueeze(-2))

    def _residual(self, cloud: Cloud, inputs: Inputs[Tensor]) -> Tensor:
        frame, _ = moments(self.model.states, cloud.particles, cloud.log_weights.exp(), False)
        space = self.model.observations
        fitted = Frame(space, space.project(self.model.observation.evaluate(frame.point, inputs)))
        return fitted.vector(difference(fitted, inputs))

    def _by_function(self, cloud: Cloud, inputs: Inputs[Tensor], readings: Tensor, observed: Tensor) -> Weighing:
        function, states = present(self.log_likelihood), cloud.particles.transpose(0, 1)
        zeros = torch.zeros_like(readings)
        spread = torch.diag_embed(zeros) if "innovation_covariance" in self.plan.wanted else None
        results = Results(innovation=zeros, innovation_covariance=spread)

        def terms(states: Tensor, readings: Tensor, context: Tensor | None) -> Tensor:
            given = [x if x is None else x.expand(*states.shape[:-1], *x.shape[1:]) for x in (readings, context)]
            values = function(states, *given)
            return values.unsqueeze(-1) if values.ndim < states.ndim else values

        if can_inspect(observed) and not observed.any():
            return Weighing(torch.zeros_like(cloud.log_weights), observed, observed[:, :1], results, cloud.particles)
        # A gap needs a value that the function takes, or else its gradient is NaN although its result is not used.
        stand_ins: tuple[Tensor | float, ...] = () if inputs.observed is None else (1.0, readings, 0.0)
        for stand_in in stand_ins:
            readings = torch.where(observed, present(inputs.observations), stand_in)
            if not can_inspect(observed) or observed.all():
                break
            with torch.no_grad(), suppress(ValueError, IndexError, RuntimeError):
                if (is_finite(terms(states[0], readings, inputs.context)) | observed).all():
                    break
        values = terms(states, readings, inputs.context)
        if values.shape[-1] != observed.shape[-1]:
            observed = observed.all(-1, keepdim=True).expand_as(observed)
        floor = -math.sqrt(torch.finfo(self.dtype).max)
        densities = torch.where(observed[:, : values.shape[-1]], values.clamp(min=floor), 0.0).sum(-1).T
        if inputs.raw_context is not None:
            inputs = inputs._replace(observed=observed)
            is_harmless = gaps_are_harmless(lambda given: terms(states[0], readings, given.context), inputs)
            densities = torch.where(is_harmless, densities, math.nan)
        explained = ~((cloud.log_weights + densities).amax(-1, keepdim=True) <= floor)
        return Weighing(densities, observed, explained, results, cloud.particles)

    def _observe(self, cloud: Cloud, inputs: Inputs[Tensor]) -> tuple[Tensor, Tensor, Frame, Tensor]:
        """Each particle's observation, the noise, their mean, and their covariance with the noise, in the mean's frame.

        A noise that depends on the state is `[count, batch, m, m]`.
        """
        space, states = self.model.observations, cloud.particles.transpose(0, 1)
        images = space.project(self.model.observation.evaluate(states, inputs).transpose(0, 1).contiguous())
        expected, spread = moments(space, images, cloud.log_weights.exp())
        if isinstance(self.model.observation_noise, NoiseMap):
            noise = noise_at(self.model.observation_noise, states, inputs)
            average = (noise * cloud.log_weights.exp().T[..., None, None]).sum(0)
        else:
            noise = average = present(inputs.observation_noise)
        return images, noise, expected, present(spread) + expected.reduce(average)

    def _by_noise(self, cloud: Cloud, inputs: Inputs[Tensor], readings: Tensor, observed: Tensor) -> Weighing:
        space, kept = self.model.observations, inputs.observed_tangent
        images, noise, expected, spread = self._observe(cloud, inputs)
        innovation = difference(expected, inputs)
        reading = Frame(space, saturate(space.project(torch.where(observed, readings, expected.point)), 1 / 4))
        errors, noise = reading.row_logs(images), reading.reduce(noise)
        count: Tensor | int = space.dimension
        if kept is not None:
            errors, noise = torch.where(kept.unsqueeze(1), errors, 0.0), restrict(noise, kept)
            count = kept.sum(-1, keepdim=True).to(self.dtype)
        factor = cholesky(noise)
        if factor.ndim == 3:
            whitened = saturate(matmul(solve_lower(factor, identity(space.dimension, factor)), errors.mT), 1 / 4)
            scale = half_log_determinant(factor).unsqueeze(-1)
        else:
            whitened, scale = whiten(factor.transpose(0, 1), errors).mT, half_log_determinant(factor).T
        closeness = -0.5 * whitened.square().sum(-2)
        densities, reported = closeness - (scale + count * (0.5 * math.log(2 * math.pi))), None
        if freedom := self.plan.degrees_of_freedom:
            reported = (cloud.log_weights + student_tails(whitened.mT, count, freedom) - scale).logsumexp(-1)

        # The reading may be near the prediction as a whole, or near a few particles that lie apart from the rest.
        overdue = (present(cloud.misses) * observed).amax(-1, keepdim=True) - MOST_MISSES
        limit = (torch.where(overdue > 0, _NEAR_AGAIN, _FARTHEST) + math.sqrt(space.dimension)).square()
        whole, particles = cholesky(spread if kept is None else restrict(spread, kept)), cloud.particles
        is_far = squared_distance(whole.detach(), innovation.detach()).unsqueeze(-1) > limit
        if not can_inspect(is_far) or is_far.any():
            is_far = is_far & (-2 * (cloud.log_weights + closeness).logsumexp(-1, keepdim=True) > limit)
            # The longer it lasts, the less likely a burst is, and the farther the particles may go.
            reach = _FARTHEST * overdue.clamp(0, 60).exp2()
            surprise = whiten(whole, innovation).clamp(-reach, reach)
            moved = self._toward(cloud, expected.row_logs(images), solve_transposed(whole, surprise.unsqueeze(-1)))
            particles = torch.where((is_far & (overdue >= 0)).unsqueeze(-1), moved, particles)
        if inputs.raw_context is not None:
            is_harmless = gaps_are_harmless(partial(self.model.observation.evaluate, cloud.particles[:, 0]), inputs)
            densities, is_far = torch.where(is_harmless, densities, math.nan), is_far & is_harmless
        shown = None
        if "innovation_covariance" in self.plan.wanted:
            shown = expected.embed(spread if kept is None else zero_unless(spread, kept))
        results = Results(log_likelihood=reported, innovation=expected.vector(innovation), innovation_covariance=shown)
        return Weighing(densities, observed, ~is_far, results, particles)
