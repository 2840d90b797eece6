"""The axes along which each kind of parameter is searched. A `part` is its share of a point, `[problems, size]`."""

import math

import torch
from torch import Tensor, nn

from ..._engine.devices import widened
from ..._engine.factors import semidefinite_root
from ..._engine.products import diagonal, identity, outer
from ..._maths.covariance import LARGEST_LOG_FACTOR, LARGEST_MIXING, Covariance, as_matrix
from ..._maths.linalg import gram, is_finite, pseudo_solve, zero_unless
from ..base import Filter


class SearchAxes:
    """An axis for each entry, in whatever units it has."""

    def __init__(self, parameter: Tensor, unit_free: bool = False) -> None:
        self.parameter, self.unit_free = parameter, unit_free

    def read(self) -> Tensor:
        """Where the parameter is now, as `[size]`."""
        return widened(self.parameter.detach()).flatten()

    def bounds(self) -> tuple[Tensor | float, Tensor | float]:
        return -math.inf, math.inf

    def are_inert(self) -> Tensor:
        """Which axes are known to change nothing."""
        return torch.zeros_like(self.read(), dtype=torch.bool)

    def value(self, part: Tensor) -> Tensor:
        return part.reshape(len(part), *self.parameter.shape)

    def store(self, part: Tensor) -> None:
        self.parameter.copy_(self.value(part)[0].to(self.parameter.dtype))


class Variances(SearchAxes):
    """A noise's `log_factor`. That has a limit, so what lies far out is moved into the noise's starting value."""

    def __init__(self, noise: Covariance) -> None:
        super().__init__(noise.log_factor, unit_free=True)
        self.noise, self.given = noise, noise.base
        self.moved = widened(torch.zeros_like(self.parameter))

    def read(self) -> Tensor:
        return super().read() + self.moved.flatten()

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Those within which the noise's dtype can hold its variances."""
        given = widened(diagonal(self.given) if self.given.ndim == 2 else self.given)
        logarithms, reach = torch.where(given > 0, given.log(), 0.0), 0.95 * math.log(torch.finfo(self.given.dtype).max)
        if self.noise.structure == "scalar":
            logarithms = logarithms.amax()
        return -reach - logarithms, reach - logarithms

    def are_inert(self) -> Tensor:
        is_zero = widened(diagonal(self.given) if self.given.ndim == 2 else self.given) == 0
        return (is_zero if self.parameter.ndim else is_zero.all()).expand(self.parameter.shape).flatten()

    def value(self, part: Tensor) -> Tensor:
        return super().value(part) - self.far_out(part)

    def far_out(self, part: Tensor) -> Tensor:
        whole = super().value(part.detach())
        return torch.where(whole.abs() > LARGEST_LOG_FACTOR * 2 / 3, whole, 0.0)

    def base(self, moved: Tensor) -> Tensor:
        """The starting value, once it has taken over this much of one problem's `log_factor`."""
        root = (moved / 2).exp()
        factor = outer(root, root) if self.given.ndim == 2 and root.ndim else root.square()
        return (widened(self.given) * factor).to(self.given.dtype)

    def store(self, part: Tensor) -> None:
        super().store(part)
        if not torch.equal(moved := self.far_out(part)[0], self.moved):
            self.moved, self.noise.base = moved, self.base(moved).to(self.given) if moved.any() else self.given


class Correlations(SearchAxes):
    """The entries of a noise's `mixing` that count.

    They grow without end as a correlation nears 1, so the axes are like logarithms, and meet their limit gradually.
    """

    def __init__(self, noise: Covariance) -> None:
        super().__init__(noise.mixing, unit_free=True)
        self.below = torch.ones_like(widened(noise.mixing), dtype=torch.bool).tril(-1)
        self.root = semidefinite_root(in_own_units(noise, as_matrix(noise.base, len(noise.mixing))))

    def read(self) -> Tensor:
        return self._part(widened(self.parameter.detach()))

    def _part(self, mixing: Tensor) -> Tensor:
        share = (mixing[..., self.below] / LARGEST_MIXING).clamp(-0.999, 0.999)
        return (LARGEST_MIXING * share * (1 - share.square()).rsqrt()).asinh()

    def value(self, part: Tensor) -> Tensor:
        entries = part.sinh() * self._saturation(part).rsqrt()
        return part.new_zeros(len(part), *self.below.shape).masked_scatter(self.below, entries)

    def _saturation(self, part: Tensor) -> Tensor:
        return 1 + (part.sinh() / LARGEST_MIXING).square()

    def is_held_back(self, part: Tensor, gradient: Tensor) -> Tensor:
        """Whether it is level only because of the limit."""
        saturation = self._saturation(part)
        return ((saturation > 2) & (gradient.abs() * saturation > 0.1)).any(-1)

    def matrix(self, log_factor: Tensor, part: Tensor) -> Tensor:
        """The noise, in the units of `in_own_units`."""
        transform = (log_factor / 2).exp()[..., None] * (identity(len(self.root), self.root) + self.value(part))
        return gram(transform @ self.root)

    def parts(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `matrix`."""
        change = pseudo_solve(self.root, (semidefinite_root(matrix) - self.root).mT, transposed=True).mT
        transform = identity(len(self.root), self.root) + change
        scales = diagonal(transform).maximum(transform.abs().amax(-1) / (0.9 * LARGEST_MIXING)).clamp(min=1e-150)
        return 2 * scales.log(), self._part(transform / scales[..., None])


def in_own_units(noise: Covariance, matrix: Tensor) -> Tensor:
    """A matrix in the units in which the noise's starting variances are 1."""
    return normalised(widened(matrix), diagonal(as_matrix(widened(noise.base), len(matrix))))


def normalised(matrix: Tensor, variances: Tensor) -> Tensor:
    scales = torch.where(variances > 0, variances.rsqrt(), 0.0)
    return matrix * outer(scales, scales)


class Root(SearchAxes):
    """A factor of an initial covariance, which thus stays one. What is unknown stays so."""

    def read(self) -> Tensor:
        return semidefinite_root(zero_unless(widened(self.parameter.detach()), self._known())).flatten()

    def value(self, part: Tensor) -> Tensor:
        return zero_unless(gram(super().value(part)), self._known(), widened(self.parameter.detach()))

    def _known(self) -> Tensor:
        return is_finite(widened(diagonal(self.parameter)))


def axes_of(name: str, parameter: Tensor, modules: dict[str, nn.Module]) -> SearchAxes:
    path, _, attribute = name.rpartition(".")
    owner = modules[path]
    if isinstance(owner, Covariance) and attribute in ("log_factor", "mixing"):
        return Variances(owner) if attribute == "log_factor" else Correlations(owner)
    if isinstance(owner, Filter) and attribute == "initial_covariance":
        return Root(parameter)
    return SearchAxes(parameter, unit_free=attribute == "log_factor" or attribute.endswith("_atanh"))
