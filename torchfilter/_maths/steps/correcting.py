"""The second half of a Gaussian step: a belief meets a reading."""

import math
from functools import partial

import torch
from torch import Tensor

from ..._engine.products import diagonal, matmul, matvec
from ..._engine.trees import present
from ..covariance import checked_noise
from ..forms.factored import FactoredForm
from ..forms.plain import CovarianceForm
from ..forms.reading import Reading
from ..linalg import is_finite, restrict
from ..linearizations.likelihoods import LikelihoodMap
from ..linearizations.linearized import Linearized, Relinearized
from ..manifolds import Frame
from ..noises import NoiseMap
from ..rules.measurement import Correction, Measurement
from ..rules.updates import GaussianUpdate, apply_rule
from ..tensors import Inputs
from .description import is_own
from .gaps import gaps_are_harmless
from .plan import Model, Plan
from .searching import log_marginal, safe_share

Form = CovarianceForm | FactoredForm


def difference(expected: Frame, inputs: Inputs[Tensor]) -> Tensor:
    """The observation, seen from the expected one; 0 where it is missing."""
    observations, observed = present(inputs.observations), inputs.observed
    if observed is not None:
        observations = torch.where(observed, observations, expected.point)
    seen = expected.log(observations if expected.basis is None else expected.manifold.project(observations))
    return seen if observed is None else torch.where(present(inputs.observed_tangent), seen, 0.0)


def noise_at(noise: NoiseMap, states: Tensor, inputs: Inputs[Tensor]) -> Tensor:
    """`R` for these states. It is NaN where it is no covariance, or rests on a gap in the context."""
    matrices = noise.evaluate(states, inputs)
    is_ambient = inputs.observed is None or inputs.observed.shape[-1] == matrices.shape[-1]
    observed = inputs.observed if is_ambient else inputs.observed_tangent
    if inputs.raw_context is not None:
        raw = noise.evaluate(states.detach(), Inputs(context=inputs.raw_context))
        is_harmless = is_finite(raw if observed is None else restrict(raw, observed)).flatten(-2).all(-1)
        matrices = torch.where(is_harmless[..., None, None], matrices, math.nan)
    return checked_noise(matrices, observed)


class Corrector:
    """For one step. It leaves the belief as it is."""

    def __init__(self, model: Model, plan: Plan, belief: Form, inputs: Inputs[Tensor], memory: Tensor | None) -> None:
        self.model, self.plan, self.belief, self.inputs, self.memory = model, plan, belief, inputs, memory
        self.noise = inputs.observation_noise
        if isinstance(model.observation_noise, NoiseMap):
            self.noise = noise_at(model.observation_noise, belief.frame.point, inputs)

    def linearized(self) -> Linearized:
        return self.model.observation.linearize(self.belief.frame, self.belief.root, self.inputs)

    def noise_of(self, seen: Linearized) -> Tensor:
        if seen.variances is None:
            return seen.frame.reduce(present(self.noise))
        return seen.variances if self.plan.many_sensors else torch.diag_embed(seen.variances)

    def reading(self, centre_offset: Tensor | None) -> Reading:
        inputs, seen = self.inputs, self.linearized()
        innovation = difference(seen.frame, inputs)
        if inputs.raw_context is not None:
            observe = partial(self.model.observation.evaluate, self.belief.frame.point.detach())
            innovation = torch.where(gaps_are_harmless(observe, inputs), innovation, math.nan)
        return Reading(seen, innovation, self.noise_of(seen), inputs.observed_tangent, centre_offset)

    def correct(self, reading: Reading) -> tuple[Measurement, Correction, Tensor | None, Tensor | None]:
        """The last measurement, its correction, the rule's next memory, and a likelihood's score of the reading."""
        measurement, correction, memory = self._by_the_rule(reading)
        for _ in range(self.model.relinearizations):
            reading = self._about(measurement, correction, reading)
            measurement, correction, memory = self._by_the_rule(reading)
        if not isinstance(sensor := self.model.observation, LikelihoodMap):
            return measurement, correction, memory, None
        # The score is the model's, whatever the rule makes of the reading.
        is_kalmans = type(self.model.rule) is GaussianUpdate
        kalmans = correction if is_kalmans else self._shortened(measurement._kalman(), reading)
        score = self._score(sensor, measurement, kalmans)
        shift = torch.where(is_finite(score).unsqueeze(-1), correction.shift, math.nan)
        return measurement, correction._replace(shift=shift), memory, score

    def _by_the_rule(self, reading: Reading) -> tuple[Measurement, Correction, Tensor | None]:
        measurement, rule, observed = self.belief.measure(reading), self.model.rule, reading.observed
        if not is_own(rule):
            self._tell(measurement, reading)
        correction, memory = apply_rule(rule, measurement)
        if memory is not None and observed is not None:
            memory = torch.where(observed.any(-1, keepdim=True), memory, present(self.memory))
        return measurement, self._shortened(correction, reading) if self.model.is_searching else correction, memory

    def _tell(self, measurement: Measurement, reading: Reading) -> None:
        """What only others' rules read. A gap in the context is shown as one."""
        mean, expected, inputs = self.belief.frame.point, reading.seen.frame, self.inputs
        context = inputs.context if inputs.raw_context is None else inputs.raw_context
        if reading.offset is not None:
            expected = expected.moved_by(-matvec(reading.seen.matrix(), reading.offset))
        measurement.mean, observed = mean, inputs.observed
        measurement.expected = expected.point if observed is None else torch.where(observed, expected.point, 0.0)
        measurement.context = None if context is None else context.expand(len(mean), *context.shape[1:])
        measurement.memory, measurement._observed = self.memory, reading.observed

    def _about(self, measurement: Measurement, correction: Correction, earlier: Reading) -> Reading:
        """The reading, linearised about the corrected belief, but still for the prediction."""

        def root() -> Tensor:
            prior, posterior = self.belief.posterior(measurement, correction)
            return matmul(prior, posterior.factor)

        offset = correction.shift
        seen = Relinearized(self.model.observation.linearize(self.belief.frame.moved_by(offset), root, self.inputs))
        innovation = difference(seen.frame, self.inputs) + matvec(earlier.rows(seen.matrix()), offset)
        return earlier._replace(seen=seen, innovation=innovation, noise=self.noise_of(seen), offset=offset)

    def _shortened(self, correction: Correction, reading: Reading) -> Correction:
        seen, space = reading.seen, self.model.observations
        start = torch.zeros_like(correction.shift) if reading.offset is None else reading.offset
        step, origin = correction.shift - start, 0.0 if seen.centre is None else seen.frame.log(seen.centre)
        variances = reading.noise if self.plan.many_sensors else diagonal(reading.noise)
        intended = matvec(seen.matrix(), step)
        # An exact reading is measured by its own move.
        is_used = (variances > 0) | (intended != 0)
        is_used = is_used if reading.observed is None else is_used & reading.observed
        units = torch.where(is_used, torch.where(variances > 0, variances, intended.square()), 1.0).rsqrt()

        def change(share: Tensor) -> Tensor:
            state = self.belief.frame.moved_by(start + share * step).point
            moved = seen.frame.log(space.project(self.model.observation.evaluate(state, self.inputs))) - origin
            return torch.where(is_used, moved, 0.0) * units

        share = safe_share(change, torch.where(is_used, intended, 0.0) * units)
        return correction._replace(shift=start + share * step)

    def _score(self, sensor: LikelihoodMap, measurement: Measurement, correction: Correction) -> Tensor:
        frame, inputs, observed = self.belief.frame, self.inputs, self.inputs.observed
        readings = present(inputs.observations)
        if observed is not None:
            # The density of a gap is not counted, but must have a finite gradient.
            readings = torch.where(observed, readings, sensor.evaluate(frame.point, inputs).detach())

        def log_density(offsets: Tensor) -> Tensor:
            points = frame.manifold.exp(frame.point.unsqueeze(-2), frame.row_vectors(offsets))
            terms = sensor.log_densities(points.transpose(0, 1), inputs, readings)
            return (terms if observed is None else torch.where(observed, terms, 0.0)).sum(-1).T

        score = log_marginal(log_density, *self.belief.posterior(measurement, correction))
        return score if observed is None else torch.where(observed.any(-1), score, 0.0)
