"""The linear Gaussian filter and smoother as associative operations (Särkkä and García-Fernández, 2021)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.products import identity, matmul, matvec, solve_lower, symmetrize
from ..._engine.trees import map_tree, present
from ..linalg import restrict, sandwich
from ..rules.measurement import Measurement
from ..tensors import Inputs, Results
from .plan import Model


class Stretch(NamedTuple):
    """Over some steps, from a state `x`: the other end is `N(A x + b, C)`, and the readings' likelihood is
    `exp(ηᵀ x − xᵀ J x / 2)`. Vectors are columns. The smoother has no use for `η` and `J`."""

    gain: Tensor
    offset: Tensor
    covariance: Tensor
    score: Tensor | None = None
    information: Tensor | None = None

    @classmethod
    def certain(cls, mean: Tensor, covariance: Tensor, has_likelihood: bool) -> "Stretch":
        """A belief, which depends on nothing before it."""
        offset, zero = mean.unsqueeze(-1), torch.zeros_like(covariance)
        return cls(zero, offset, covariance, *((torch.zeros_like(offset), zero) if has_likelihood else ()))

    def unless(self, active: Tensor) -> "Stretch":
        """Past a sequence's end, a step changes nothing."""
        mask, unit = active.unsqueeze(-1), identity(self.gain.shape[-1], self.gain)
        return map_tree(lambda x: torch.where(mask, x, unit if x is self.gain else 0.0), self)


def one_step(model: Model, inputs: Inputs[Tensor], count: int) -> Stretch:
    """Each of `count` steps, whose inputs are given as a batch: the update of a state that was known exactly."""
    transition, observed, noise = present(inputs.transition), inputs.observed, present(inputs.process_noise)
    if inputs.control_noise is not None:
        by_controls = matmul(present(inputs.control), inputs.control_noise)
        noise = matmul(by_controls, by_controls.mT, noise)
    drift = model.transition.evaluate(transition.new_zeros(count, transition.shape[-1]), inputs)
    innovation = present(inputs.observations) - model.observation.evaluate(drift, inputs)
    matrix, errors = present(inputs.observation), present(inputs.observation_noise)
    if observed is not None:
        matrix, errors = torch.where(observed.unsqueeze(-1), matrix, 0.0), restrict(errors, observed)
        innovation = torch.where(observed, innovation, 0.0)
    measurement = Measurement(noise, matrix, innovation, errors)
    gain, seen = measurement.kalman_gain(), matmul(matrix, transition)
    correction = measurement.correction(gain)
    whitened, surprise = (solve_lower(measurement.innovation_factor, x) for x in (seen, innovation.unsqueeze(-1)))
    offset = (drift + correction.shift).unsqueeze(-1)
    return Stretch(
        matmul(gain, seen, transition, -1.0),
        offset,
        correction.covariance,
        matmul(whitened.mT, surprise),
        matmul(whitened.mT, whitened),
    )


def one_step_back(links: Results) -> Stretch:
    gain = present(links.gain)
    offset = present(links.previous) - matvec(gain, present(links.predicted))
    return Stretch(gain, offset.unsqueeze(-1), present(links.conditional))


def joined(first: Stretch, second: Stretch) -> Stretch:
    gain, offset, covariance = first.gain, first.offset, first.covariance
    score = information = None
    if first.information is not None and second.information is not None:
        size = gain.shape[-1]
        system = identity(size, gain) + covariance @ second.information
        known = torch.cat([gain, offset + covariance @ present(second.score), covariance], -1)
        gain, offset, covariance = torch.linalg.solve_ex(system, known)[0].split([size, 1, size], -1)
        score = gain.mT @ (present(second.score) - second.information @ first.offset) + present(first.score)
        information = symmetrize(gain.mT @ second.information @ first.gain + first.information)
    covariance = symmetrize(sandwich(second.gain, covariance, second.covariance))
    return Stretch(second.gain @ gain, second.gain @ offset + second.offset, covariance, score, information)
