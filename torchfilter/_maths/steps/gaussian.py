"""One step of a filter whose belief is a Gaussian: predict, then update."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.factors import semidefinite_root
from ..._engine.products import matvec, symmetrize
from ..._engine.recurrence import Description, Recurrence
from ..._engine.tracing import active_tracer
from ..._engine.trees import named_leaves, present
from ..covariance import Covariance, checked_noise
from ..forms.factored import FactoredForm, covariance_of, with_unknown
from ..forms.plain import CovarianceForm
from ..forms.plain_unknown import UnknownCovarianceForm
from ..forms.reading import Reading
from ..forms.start import first_carry
from ..forms.unknown import spend_readings
from ..forms.watch import Notes, alarm, coarseness, strain
from ..linalg import (
    gaussian_log_density,
    is_finite,
    side_by_side,
    student_log_density,
    zero_unless,
)
from ..linearizations.maps import FunctionMap, NoisyFunction
from ..manifolds import Frame
from ..noises import NoiseMap
from ..rules.factored_measurement import FactoredMeasurement, IndependentMeasurement
from ..tensors import Carry, Inputs, Results
from .correcting import Corrector, Form, difference
from .description import describe_model
from .gaps import hold_unless
from .plan import Model, Plan


class Evidence(NamedTuple):
    """What the likelihood is made of, so that it can be computed for all steps at once."""

    # The factor of `S` and the innovation under it, where there is such a factor.
    factor: Tensor | None
    innovation: Tensor
    # The readings that count, if not all do; and what the factor leaves out of their log-density. With a
    # likelihood, that is all of it.
    counted: Tensor | None = None
    log_density: Tensor | None = None
    # For a mixture: by how much each exact reading that was passed over differs from what was already known.
    mismatch: Tensor | None = None


class Outputs(NamedTuple):
    results: Results
    evidence: Evidence | None
    notes: Notes


class GaussianStep(Recurrence[Inputs[Tensor], Carry, Outputs, Results]):
    """Invalid inputs turn their own sequence's belief to NaN: that needs no branch, and one test later finds it."""

    carry_type, results_type = Carry, Results
    totals = ("strained", "coarse")

    def __init__(self, model: Model, plan: Plan, dtype: torch.dtype) -> None:
        self.model, self.plan, self.dtype = model, plan, dtype
        if plan.degrees_of_freedom and model.has_likelihood:
            raise ValueError("degrees_of_freedom has no meaning beside likelihood, which itself scores the readings")

    def describe(self) -> Description:
        return describe_model(self.model, self.plan)

    def prepare(self, inputs: Inputs[Tensor], batch: int) -> tuple[Carry, Inputs[Tensor]]:
        carry = first_carry(self.model.states, inputs, batch, self.plan.square_root, self.plan.unknown_start)
        if "centre" in self.plan.wanted:
            carry = carry._replace(centre=carry.mean if inputs.centre is None else inputs.centre[:, 0])
        if inputs.memory is not None:
            carry = carry._replace(memory=inputs.memory[:, 0].expand(batch, -1))
        return carry, self.prepare_model(inputs)

    def prepare_model(self, inputs: Inputs[Tensor]) -> Inputs[Tensor]:
        """All but the belief."""
        model, plan = self.model, self.plan
        inputs = inputs._replace(mean=None, covariance=None, factor=None, unknown=None, memory=None)
        if inputs.active is not None:
            inputs = inputs._replace(active=inputs.active > 0)
        if (controls := inputs.controls) is not None and controls.is_floating_point():
            inputs = inputs._replace(
                controls=torch.where(is_finite(controls).all(-1, keepdim=True), controls, math.nan)
            )
            if model.control_noise is not None:
                noise = self._noise(None, model.control_noise, controls.shape[-1], None)
                inputs = inputs._replace(control_noise=semidefinite_root(noise))
        if plan.predicts and not isinstance(model.process_noise, NoiseMap):
            noise = self._noise(inputs.process_noise, model.process_noise, model.states.size, None)
            inputs = inputs._replace(process_noise=self._in_form(noise))
        if plan.corrects and not plan.complete_observations:
            readable = model.observations._readable(present(inputs.observations))
            ambient, tangent = model.observations._observed(
                readable if inputs.active is None else readable & inputs.active
            )
            inputs = inputs._replace(observed=ambient, observed_tangent=tangent)
        if model.has_likelihood or isinstance(model.observation_noise, NoiseMap):
            return inputs
        if plan.many_sensors:
            variances = present(model.observation_noise)._variances(model.observations.size, self.dtype)
            inputs = inputs._replace(observation_noise=variances[None, None])
        elif plan.corrects or "expected" in plan.wanted:
            given, size = inputs.observation_noise, model.observations.size
            observed = inputs.observed if given is None or given.shape[-1] == size else inputs.observed_tangent
            inputs = inputs._replace(observation_noise=self._noise(given, model.observation_noise, size, observed))
        return inputs

    def _noise(self, given: Tensor | None, own: Covariance | None, size: int, observed: Tensor | None) -> Tensor:
        if given is None:
            return present(own)(present(own).size or size, self.dtype)[None, None]
        return checked_noise(given, observed)

    def _in_form(self, noise: Tensor) -> Tensor:
        return semidefinite_root(noise) if self.plan.square_root else noise

    def process_noise(self, states: Tensor, inputs: Inputs[Tensor]) -> Tensor:
        """`Q` for a step from these states, or its factor in the square-root form."""
        if isinstance(noise := self.model.process_noise, NoiseMap):
            return self._in_form(checked_noise(noise.evaluate(states, inputs)))
        return present(inputs.process_noise)

    def step(self, carry: Carry, inputs: Inputs[Tensor]) -> tuple[Carry, Outputs]:
        model, plan, wanted = self.model, self.plan, self.plan.wanted
        frame, centre = Frame(model.states, carry.mean), carry.centre if inputs.centre is None else inputs.centre
        belief: Form
        if plan.square_root:
            belief = FactoredForm(frame, carry, "smoother" in wanted)
        elif carry.unknown is not None:
            belief = UnknownCovarianceForm(frame, carry, "smoother" in wanted)
        else:
            belief = CovarianceForm(frame, carry, "smoother" in wanted, plan.watched)
        if plan.predicts:
            centre = self._predict(belief, inputs)
        elif "smoother" in wanted:
            belief.stay()
        results, evidence, memory = Results(), None, carry.memory
        if plan.corrects:
            results, evidence, memory = self._correct(Corrector(model, plan, belief, inputs, memory), centre)
        elif "expected" in wanted:
            corrector = Corrector(model, plan, belief, inputs, memory)
            seen = corrector.linearized()
            spread = belief.spread_of(seen, corrector.noise_of(seen))
            results = Results(expected=seen.frame.point, innovation_covariance=spread, unknown=belief.unknown_in(seen))

        updated = belief.carry(plan.corrects)._replace(memory=memory)
        if carry.centre is not None:
            updated = updated._replace(centre=updated.mean if centre is None or plan.corrects else centre)
        if inputs.active is not None:
            updated = hold_unless(inputs.active, updated, carry)
        chained = "smoother" in wanted and belief.results.previous is None
        if "smoother" in wanted:
            results = results._replace(**named_leaves(belief.results))
        results = results._replace(
            mean=updated.mean if "mean" in wanted else None,
            covariance=covariance_of(updated) if "covariance" in wanted else None,
            conditional=None if "gain alone" in wanted and not chained else results.conditional,
            readout=side_by_side(updated.factor, updated.unknown) if chained else None,
        )
        return updated, Outputs(results, evidence, belief.notes)

    def _predict(self, belief: Form, inputs: Inputs[Tensor]) -> Tensor | None:
        """Returns the last mean, moved through the transition, where that is not the prediction."""
        transition, further = self.model.transition, None
        moved = transition.linearize(belief.frame, belief.root, inputs)
        if inputs.control_noise is not None:
            further = transition.along_controls(belief.frame.point, moved.frame, inputs.control_noise, inputs)
        if isinstance(transition, FunctionMap) and isinstance(function := transition.function.function, NoisyFunction):
            further = side_by_side(further, torch.diag_embed(function.deviations(belief.frame.point)))
        belief.predict(moved, self.process_noise(belief.frame.point, inputs), further)
        return moved.centre

    def _correct(self, corrector: Corrector, centre: Tensor | None) -> tuple[Results, Evidence, Tensor | None]:
        """The last is the rule's memory."""
        belief, inputs = corrector.belief, corrector.inputs
        observed, wanted = inputs.observed_tangent, self.plan.wanted
        reading = first = corrector.reading(None if centre is None else belief.frame.log(centre))
        spread, log_density = None, None
        if "innovation_covariance" in wanted:
            spread = self._innovation_covariance(belief, reading)
        if isinstance(belief, FactoredForm | UnknownCovarianceForm) and belief.unknown is not None:
            spent = spend_readings(belief, reading) if isinstance(belief, FactoredForm) else belief.spend(reading)
            log_density, mixing, noise = spent
            reading = corrector.reading(reading.centre_offset)
            reading = reading._replace(innovation=matvec(mixing, reading.innovation), noise=noise, mixing=mixing)
        measurement, correction, memory, score = corrector.correct(reading)
        belief.update(measurement, correction)

        residual = iterations = None
        if "residual" in wanted:
            space = self.model.observations
            fitted = Frame(space, space.project(self.model.observation.evaluate(belief.frame.point, inputs)))
            residual = fitted.vector(difference(fitted, inputs))
        if "iterations" in wanted:
            count = torch.ones_like(first.innovation[:, :1]) if correction.iterations is None else correction.iterations
            iterations = count[:, 0] if observed is None else torch.where(observed.any(-1), count[:, 0], 0.0)
        coarse = self.plan.watched and self.dtype == torch.float32 and first.seen.frame.basis is None
        # Once a likelihood is linearised again, its variance is no longer that of the expected reading.
        coarse = coarse and not (self.model.has_likelihood and self.model.relinearizations)
        results = Results(
            innovation=first.seen.frame.vector(first.innovation),
            weights=correction.weights,
            innovation_covariance=spread,
            residual=residual,
            iterations=iterations,
            expected=first.seen.frame.point if coarse and not self.plan.many_sensors else None,
        )
        if isinstance(measurement, IndependentMeasurement):
            log_density = -0.5 * measurement.squared_distance()[..., 0] - measurement.half_log_determinant()
            return results, Evidence(None, first.innovation, None, log_density if score is None else score), memory
        skipped = measurement.skipped if isinstance(measurement, FactoredMeasurement) else None
        counted = None if skipped is None else ~skipped
        mismatch = None
        if "mismatch" in wanted and isinstance(measurement, FactoredMeasurement):
            mismatch = measurement.mismatch(reading.innovation)
        log_density = log_density if score is None else score
        evidence = Evidence(measurement.innovation_factor, measurement.innovation, counted, log_density, mismatch)
        return results, evidence, memory

    def _innovation_covariance(self, belief: Form, reading: Reading) -> Tensor:
        seen, frame = reading.seen, reading.seen.frame
        spread = with_unknown(belief.spread_of(seen, reading.noise), belief.unknown_in(seen))
        if reading.observed is None:
            return spread
        return frame.embed(symmetrize(zero_unless(frame.reduce(spread), reading.observed)))

    def finish(self, outputs: Outputs, inputs: Inputs[Tensor]) -> Results:
        results, evidence, notes = outputs
        if excesses := strain(notes, None if evidence is None else evidence.factor):
            if evidence is not None and self.plan.complete_observations and active_tracer():
                # A kernel may be launched again unchecked, and a robust rule would hide an infinite reading.
                excesses.append(evidence.innovation.abs().sum(-1, keepdim=True) - torch.finfo(self.dtype).max)
            results = results._replace(strained=alarm(excesses, inputs.active))
        if "level" in self.plan.wanted:
            return Results(mean=present(results.mean)[..., :1], strained=results.strained)
        if evidence is None:
            return results
        innovation, counted = evidence.innovation, evidence.counted
        if inputs.observed_tangent is not None:
            counted = inputs.observed_tangent if counted is None else counted & inputs.observed_tangent
        weights = torch.ones_like(innovation) if results.weights is None else results.weights.expand_as(innovation)
        count: Tensor | int = innovation.shape[-1]
        if counted is not None:
            weights, count = torch.where(counted, weights, 0.0), counted.to(self.dtype).sum(-1)
        if self.model.has_likelihood:
            log_likelihood = torch.zeros_like(innovation[..., 0])
        elif evidence.factor is None:
            log_likelihood = torch.zeros_like(innovation[..., 0]) + count * (-0.5 * math.log(2 * math.pi))
        elif freedom := self.plan.degrees_of_freedom:
            log_likelihood = student_log_density(evidence.factor, innovation, count, freedom)
        else:
            log_likelihood = gaussian_log_density(evidence.factor, innovation, count)
        if results.expected is not None and evidence.factor is not None:
            expected = results.expected if counted is None else torch.where(counted, results.expected, 0.0)
            coarse = alarm([coarseness(expected, evidence.factor)], inputs.active)
            results = results._replace(expected=None, coarse=coarse)
        return results._replace(
            log_likelihood=log_likelihood if evidence.log_density is None else log_likelihood + evidence.log_density,
            weights=self.model.observations._ambient_weights(weights),
        )
