"""One step of any filter: predict, then update."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._linalg import (
    cholesky,
    cholesky_solve,
    gaussian_log_density,
    is_covariance,
    is_finite,
    joseph,
    matmul,
    restrict,
    sandwich,
    share_triangles,
    student_log_density,
    symmetric_part,
    symmetrize,
    zero_unless,
)
from .._manifolds import Frame, Manifold
from .._recurrence import Description, Recurrence, Tensors
from .._updates import Measurement

if TYPE_CHECKING:
    from .base import Filter


class Plan(NamedTuple):
    """What one call asks of a filter."""

    state_size: int
    # None when only predicting.
    observation_size: int | None
    predicts: bool
    wanted: tuple[str, ...]
    # Known to hold no gaps, which spares the masks.
    complete_observations: bool
    complete_context: bool
    degrees_of_freedom: float | None = None


class FilterStep(Recurrence):
    """Invalid inputs turn their own sequence's belief to NaN: that needs no branch, and one test later finds it."""

    def __init__(self, layer: "Filter", plan: Plan, dtype: torch.dtype) -> None:
        self.layer, self.plan, self.dtype = layer, plan, dtype

    def describe(self) -> Description:
        return self.layer._describe(self.plan)

    def prepare(self, inputs: Tensors, batch: int) -> tuple[Tensors, Tensors]:
        inputs, plan = dict(inputs), self.plan
        self.manifold, self.observation_manifold = self.layer._manifolds(plan)
        self.transition, self.observation = self.layer._maps(plan)
        mean, covariance = inputs.pop("mean")[:, 0], inputs.pop("covariance")[:, 0]
        valid = self.manifold._contains(mean) & is_tangent_covariance(self.manifold, mean, covariance).unsqueeze(-1)
        mean = torch.where(valid, self.manifold.project(mean), math.nan).expand(batch, -1)
        carry = {"mean": mean, "covariance": symmetric_part(covariance)}
        if "centre" in plan.wanted:
            carry["centre"] = mean

        if "active" in inputs:
            inputs["active"] = inputs["active"] > 0
        if "controls" in inputs:
            controls = inputs["controls"]
            inputs["controls"] = torch.where(is_finite(controls).all(-1, keepdim=True), controls, math.nan)
        if plan.predicts:
            inputs["process_noise"] = self._noise(inputs, "process_noise", plan.state_size, None)
        if plan.observation_size is not None:
            self._prepare_observations(inputs, plan.observation_size)
        return carry, inputs

    def _prepare_observations(self, inputs: Tensors, size: int) -> None:
        if not self.plan.complete_observations:
            finite = is_finite(inputs["observations"])
            if "active" in inputs:
                finite = finite & inputs["active"]
            inputs["observed"], inputs["observed_tangent"] = self.observation_manifold._observed(finite)
        inputs["observation_noise"] = self._noise(inputs, "observation_noise", size, inputs.get("observed"))
        if not self.plan.complete_context:
            inputs["raw_context"] = inputs["context"].detach()
            inputs["context"] = torch.where(is_finite(inputs["context"]), inputs["context"], 1.0)

    def _noise(self, inputs: Tensors, name: str, size: int, observed: Tensor | None) -> Tensor:
        if name not in inputs:
            return getattr(self.layer, name)(size, self.dtype)[None, None]
        noise = inputs[name] if observed is None else restrict(inputs[name], observed)
        return torch.where(is_covariance(noise)[..., None, None], symmetric_part(noise), math.nan)

    def step(self, carry: Tensors, inputs: Tensors) -> tuple[Tensors, Tensors]:
        outputs: Tensors = {}
        frame = Frame(self.manifold, carry["mean"])
        covariance, centre = frame.reduce(carry["covariance"]), inputs.get("centre")
        if self.plan.predicts:
            frame, covariance, centre = self._predict(frame, covariance, inputs, outputs)
        if self.plan.observation_size is not None:
            frame, covariance = self._correct(frame, covariance, centre, inputs, outputs)
        else:
            covariance = symmetrize(covariance)
        updated = {"mean": frame.point, "covariance": frame.embed(covariance)}
        if "centre" in carry:
            updated["centre"] = frame.point if centre is None else centre
        if "active" in inputs:
            updated = hold_unless(inputs["active"], updated, carry)
        return updated, outputs | {name: updated[name] for name in ("mean", "covariance") if name in self.plan.wanted}

    def _predict(
        self, frame: Frame, covariance: Tensor, inputs: Tensors, outputs: Tensors
    ) -> tuple[Frame, Tensor, Tensor | None]:
        moved = self.transition.linearize(frame, covariance, inputs)
        noise = moved.frame.reduce(inputs["process_noise"])
        if moved.error is not None:
            noise = noise + moved.error
        predicted = share_triangles(moved.covariance(covariance, noise))
        if "smoother" in self.plan.wanted:
            # The last state given this one is an update too, with the transition as the observation.
            gain = cholesky_solve(cholesky(predicted), matmul(moved.matrix, covariance)).mT
            outputs["gain"], outputs["conditional"] = gain, joseph(covariance, gain, moved.matrix, noise)
            outputs["previous"], outputs["predicted"] = frame.point, moved.frame.point
        return moved.frame, predicted, moved.centre

    def _correct(
        self, frame: Frame, covariance: Tensor, centre: Tensor | None, inputs: Tensors, outputs: Tensors
    ) -> tuple[Frame, Tensor]:
        seen = self.observation.linearize(frame, covariance, inputs)
        innovation = self._difference(seen.frame, inputs)
        matrix, error, noise = seen.matrix, seen.error, seen.frame.reduce(inputs["observation_noise"])
        if "raw_context" in inputs:
            # A gap in the context is harmless only where the entries that depend on it are missing too.
            raw = self.observation.evaluate(frame.point.detach(), {"context": inputs["raw_context"]})
            fine = is_finite(raw) | ~inputs["observed"] if "observed" in inputs else is_finite(raw)
            innovation = torch.where(fine.all(-1, keepdim=True), innovation, math.nan)
        if (observed := inputs.get("observed_tangent")) is not None:
            matrix, noise = torch.where(observed.unsqueeze(-1), matrix, 0.0), restrict(noise, observed)
            error = None if error is None else zero_unless(error, observed)
        measurement = Measurement(
            covariance, matrix, innovation, noise, error, None if centre is None else frame.log(centre)
        )
        correction = self.layer.update(measurement)
        frame = frame.moved_by(correction.shift)

        outputs["factor"], outputs["innovation"] = measurement.innovation_factor, seen.frame.vector(innovation)
        if seen.frame.basis is not None:
            outputs["tangent_innovation"] = innovation
        if correction.weights is not None:
            outputs["weights"] = correction.weights
        wanted = self.plan.wanted
        if "innovation_covariance" in wanted:
            spread = symmetrize(measurement.innovation_covariance)
            outputs["innovation_covariance"] = seen.frame.embed(
                spread if observed is None else zero_unless(spread, observed)
            )
        if "residual" in wanted:
            fitted = self.observation_manifold.project(self.observation.evaluate(frame.point, inputs))
            fitted_frame = Frame(self.observation_manifold, fitted)
            outputs["residual"] = fitted_frame.vector(self._difference(fitted_frame, inputs))
        if "iterations" in wanted:
            count = torch.ones_like(innovation[:, :1]) if correction.iterations is None else correction.iterations
            outputs["iterations"] = count[:, 0] if observed is None else torch.where(observed.any(-1), count[:, 0], 0.0)
        return frame, correction.covariance

    def _difference(self, expected: Frame, inputs: Tensors) -> Tensor:
        """The observation, seen from the expected one; 0 where it is missing."""
        observations, observed = inputs["observations"], inputs.get("observed")
        if observed is not None:
            observations = torch.where(observed, observations, expected.point)
        difference = expected.log(observations if expected.basis is None else expected.manifold.project(observations))
        return difference if observed is None else torch.where(inputs["observed_tangent"], difference, 0.0)

    def finish(self, outputs: Tensors, inputs: Tensors) -> Tensors:
        if self.plan.observation_size is None:
            return outputs
        innovation = outputs.pop("tangent_innovation", outputs["innovation"])
        weights = outputs["weights"].expand_as(innovation) if "weights" in outputs else torch.ones_like(innovation)
        count: Tensor | int = innovation.shape[-1]
        if (observed := inputs.get("observed_tangent")) is not None:
            weights, count = torch.where(observed, weights, 0.0), observed.to(self.dtype).sum(-1)
        density, freedom = (outputs.pop("factor"), innovation, count), self.plan.degrees_of_freedom
        outputs["log_likelihood"] = (
            student_log_density(*density, freedom) if freedom else gaussian_log_density(*density)
        )
        outputs["weights"] = self.observation_manifold._ambient_weights(weights)
        return outputs


def is_tangent_covariance(manifold: Manifold, mean: Tensor, covariance: Tensor) -> Tensor:
    if manifold._flat:
        return is_covariance(covariance)
    return is_covariance(sandwich(manifold.basis(manifold.project(mean)).mT, covariance))


def hold_unless(active: Tensor, updated: Tensors, carry: Tensors) -> Tensors:
    """Keep the belief of a sequence that has ended. `active` is `[batch, 1]`."""
    return {
        "mean": torch.where(active, updated["mean"], carry["mean"]),
        "covariance": torch.where(active.unsqueeze(-1), updated["covariance"], carry["covariance"]),
    }
