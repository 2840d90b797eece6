"""Readings that follow a distribution. The update takes them as Gaussian, with its mean and its variance."""

import math
from collections.abc import Callable, Hashable
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Poisson, VonMises

from ..._engine.factors import smallest_variance
from ..._engine.products import matmul
from ..._engine.switches import UNVALIDATED
from ..._engine.tracing import value_and_jacobian
from ..._engine.trees import present
from ..linalg import is_finite
from ..manifolds import Frame
from ..tensors import Inputs
from .functions import Function, UsersFunction
from .linearized import Linearized
from .maps import FunctionMap
from .unscented import Unscented

Likelihood = Callable[[Tensor], Distribution]
Question = Callable[..., Tensor]


def _mean(distribution: Distribution) -> Tensor:
    return distribution.mean


def _variance(distribution: Distribution) -> Tensor:
    variance = distribution.variance
    return torch.where(variance >= 0, variance + _floor(distribution), math.nan)


def _floor(distribution: Distribution) -> Tensor:
    """What is added to a variance: a chance that is rounded to 0 or 1 must not pass for an exact reading."""
    has_logits, mean = _has_logits(distribution), distribution.mean
    rounding = torch.finfo(mean.dtype).eps * _is_discrete(distribution)
    return rounding * mean.abs() + (rounding**2 if has_logits else smallest_variance(mean.dtype))


def _is_discrete(distribution: Distribution) -> bool:
    return bool(getattr(distribution.support, "is_discrete", False))


def _has_logits(distribution: Distribution) -> bool:
    """Whether it was built from them, so that its density keeps its digits however small a chance is."""
    return _is_discrete(distribution) and "logits" in vars(distribution)


def _log_odds(distribution: Distribution) -> Tensor:
    """Of 1 against 0: the natural parameter of a distribution of counts. It is 0 for one that has no logits."""
    has_logits, zeros = _has_logits(distribution), torch.zeros_like(distribution.mean)
    odds = distribution.log_prob(zeros + 1) - distribution.log_prob(zeros) if has_logits else zeros
    return torch.where(is_finite(odds), odds, 0.0)


def _sloping_mean(distribution: Distribution, centre: Tensor) -> Tensor:
    """By the log-odds, a mean's slope is its variance. With the floor's share, it outlasts a rounding to 0 or 1."""
    if not _has_logits(distribution):
        return distribution.mean
    return distribution.mean + _floor(distribution) * (_log_odds(distribution) - centre)


def _is_possible(distribution: Distribution, readings: Tensor) -> Tensor:
    return present(distribution.support).check(readings)


def _log_density(distribution: Distribution, readings: Tensor) -> Tensor:
    is_possible = _is_possible(distribution, readings)
    if _is_discrete(distribution) and not _has_logits(distribution):
        # The update would pass over a reading whose chance has been rounded away.
        is_uncertain = distribution.variance > _floor(distribution)
        is_possible = is_possible & (is_uncertain | ((readings - distribution.mean).abs() < 0.5))
    if type(distribution) is Poisson:
        # At a rate of 0, torch's gradient is NaN.
        distribution = Poisson(distribution.rate.clamp(min=smallest_variance(readings.dtype)))
    return torch.where(is_possible, distribution.log_prob(readings), math.nan)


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

    def near(self, point: Tensor, inputs: Inputs) -> Function:
        parameters_of = partial(super().evaluate, inputs=inputs)
        mean_of = self._mean_near(parameters_of(point))
        return lambda state: mean_of(parameters_of(state))

    def _mean_near(self, parameters: Tensor) -> Function:
        centre = self._ask(_log_odds, parameters)
        return lambda each: self._ask(_sloping_mean, each, centre.expand(*each.shape[:-1], -1))

    def _jacobian(self, state: Tensor, inputs: Inputs) -> Tensor:
        parameters, jacobian = super().evaluate(state, inputs), present(self.jacobian)
        jacobian.shapes = [(parameters.shape[-1], state.shape[-1])]
        _, slopes = value_and_jacobian(self._mean_near(parameters), parameters)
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
            if isinstance(distribution, VonMises):
                raise ValueError("likelihood takes no VonMises; give observation_noise, with observation_angles")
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
                lacking = f"likelihood must give a distribution with a support, mean, variance and log_prob: {name}"
                raise TypeError(lacking) from error

    def probe(self, state: Tensor, inputs: Inputs) -> list[Tensor]:
        mean, *jacobian = super().probe(state, inputs)
        state = state.expand(*mean.shape[:-1], -1)
        return [mean, *jacobian, self.variances(state, inputs), self.log_densities(state, inputs, mean)]

    def code(self) -> dict[str, Callable[..., object]]:
        return super().code() | {"likelihood": self.likelihood}

    def settings(self) -> Hashable:
        return super().settings(), "likelihood"
