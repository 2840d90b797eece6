"""Readings that follow a distribution. The update takes them as Gaussian, with its mean and its variance."""

import math
from collections.abc import Callable, Hashable
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from ..._engine.factors import smallest_variance
from ..._engine.products import matmul
from ..._engine.switches import UNVALIDATED
from ..._engine.tracing import value_and_jacobian
from ..._engine.trees import present
from ..manifolds import Frame
from ..tensors import Inputs
from .functions import UsersFunction
from .linearized import Linearized
from .maps import FunctionMap
from .unscented import Unscented

Likelihood = Callable[[Tensor], Distribution]
Question = Callable[..., Tensor]


def _mean(distribution: Distribution) -> Tensor:
    return distribution.mean


def _variance(distribution: Distribution) -> Tensor:
    variance = distribution.variance
    # A chance that has been rounded to 1 must not pass for an exact reading.
    rounding = torch.finfo(variance.dtype).eps * distribution.mean.abs() if _is_discrete(distribution) else 0.0
    return torch.where(variance >= 0, variance + rounding + smallest_variance(variance.dtype), math.nan)


def _is_discrete(distribution: Distribution) -> bool:
    return bool(getattr(distribution.support, "is_discrete", False))


def _is_possible(distribution: Distribution, readings: Tensor) -> Tensor:
    return present(distribution.support).check(readings)


def _log_density(distribution: Distribution, readings: Tensor) -> Tensor:
    return torch.where(_is_possible(distribution, readings), distribution.log_prob(readings), math.nan)


class LikelihoodMap(FunctionMap):
    """From the state to the distribution's mean. `inner` is the observation function, which gives its parameters."""

    def __init__(self, inner: FunctionMap, likelihood: Likelihood) -> None:
        jacobian = inner.jacobian and inner.jacobian.function
        super().__init__(
            inner.name, inner.function.function, inner.target, jacobian, inner.sigma_points, inner.keeps_error
        )
        self.likelihood, self.function.shapes = likelihood, []

    def evaluate(self, state: Tensor, inputs: Inputs) -> Tensor:
        return self._ask(_mean, super().evaluate(state, inputs))

    def variances(self, state: Tensor, inputs: Inputs) -> Tensor:
        return self._ask(_variance, super().evaluate(state, inputs))

    def log_densities(self, state: Tensor, inputs: Inputs, readings: Tensor) -> Tensor:
        """For each entry; NaN for a reading that the distribution cannot give."""
        return self._ask(_log_density, super().evaluate(state, inputs), readings.expand(*state.shape[:-1], -1))

    def are_possible(self, state: Tensor, inputs: Inputs, readings: Tensor) -> Tensor:
        return self._ask(_is_possible, super().evaluate(state, inputs), readings) > 0

    def sample(self, state: Tensor, inputs: Inputs, generator: torch.Generator | None) -> Tensor:
        def draw(distribution: Distribution) -> Tensor:
            if torch.is_grad_enabled() and not distribution.has_rsample:
                raise ValueError(f"gradients must be False: draws from {type(distribution).__name__} have no gradient")
            return distribution.rsample() if distribution.has_rsample else distribution.sample()

        parameters, device = super().evaluate(state, inputs), state.device
        if generator is None:
            return self._ask(draw, parameters)
        # Distributions take no generator, so torch's own is seeded from it for the while.
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        with torch.random.fork_rng([] if state.is_cpu else [device], device_type=device.type):
            (torch.default_generator if state.is_cpu else torch.get_device_module(device)).manual_seed(seed)
            return self._ask(draw, parameters)

    def linearize(self, frame: Frame, root: Callable[[], Tensor], inputs: Inputs) -> Linearized:
        seen, variances = super().linearize(frame, root, inputs), partial(self.variances, inputs=inputs)
        seen.variances = seen.average(variances) if isinstance(seen, Unscented) else variances(frame.point)
        return seen

    def _jacobian(self, state: Tensor, inputs: Inputs) -> Tensor:
        parameters, jacobian = super().evaluate(state, inputs), present(self.jacobian)
        jacobian.shapes = [(parameters.shape[-1], state.shape[-1])]
        _, slopes = value_and_jacobian(partial(self._ask, _mean), parameters)
        return matmul(slopes, jacobian(state, self.second_argument(state, inputs)))

    def _ask(self, question: Question, parameters: Tensor, *readings: Tensor) -> Tensor:
        shapes = [(self.target.size,)] if self.target else []
        return UsersFunction("likelihood", partial(self._answer, question), shapes)(parameters, *readings)

    def _answer(self, question: Question, parameters: Tensor, *readings: Tensor) -> Tensor:
        # Checking arguments would branch on their values. Invalid ones give NaN, like any other invalid input.
        with UNVALIDATED:
            distribution = self.likelihood(parameters)
            if not isinstance(distribution, Distribution):
                raise TypeError(f"likelihood must return a torch Distribution, got {type(distribution).__name__}")
            while isinstance(distribution, Independent):
                distribution = distribution.base_dist
            name, shape = type(distribution).__name__, distribution.batch_shape
            if distribution.event_shape:
                raise ValueError(
                    f"likelihood must give each entry of a reading a distribution of its own, and {name} joins them. "
                    "For correlated Gaussian readings, give observation_noise a StateNoise"
                )
            if shape[:-1] != parameters.shape[:-1] or (self.target and shape[-1] != self.target.size):
                raise ValueError(
                    f"likelihood must give a distribution of shape [batch, {self.target.size if self.target else 'm'}]"
                    f", but for {list(parameters.shape)} it gave a {name} of shape {list(shape)}"
                )
            try:
                return question(distribution, *readings)
            except NotImplementedError as error:
                if question not in (_mean, _variance):
                    raise
                raise TypeError(f"likelihood must give a distribution with a mean and a variance: {name}") from error

    def probe(self, state: Tensor, inputs: Inputs) -> list[Tensor]:
        mean, *jacobian = super().probe(state, inputs)
        state = state.expand(*mean.shape[:-1], -1)
        return [mean, *jacobian, self.variances(state, inputs), self.log_densities(state, inputs, mean)]

    def code(self) -> dict[str, Callable[..., object]]:
        return super().code() | {"likelihood": self.likelihood}

    def settings(self) -> Hashable:
        return super().settings(), "likelihood"
