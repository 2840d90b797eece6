"""The components. Each is a block of the state, with its blocks of `F` and `H`, and independent noises."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..._checks import PlainNumbers, as_finite_tensor, check_count, check_positive, given_dtype
from ..._maths.covariance import Covariance, as_covariance_tensor
from ..._maths.motion import block_diagonal, integrator, rotation
from ..._maths.stationary import LARGEST_ATANH, atanh_of_correlations, stable_coefficients


class Block(NamedTuple):
    """What a component adds to the model."""

    transition: Tensor
    observation: Tensor
    # For each entry of the state, which of the component's variances drives it, if any.
    owners: Sequence[int | None]
    # How many of the last entries start stationary. The others start unknown.
    stationary: int = 0
    # The rows and columns of `_entries("transition")`, and the columns of `_entries("observation")`.
    free_in_transition: Sequence[tuple[int, int]] = ()
    free_in_observation: Sequence[int] = ()


class Component(PlainNumbers):
    _NAME: str

    def __init__(self, variance: Any, count: int, learn: bool) -> None:
        super().__init__()
        given = as_covariance_tensor("variance", variance, most_axes=1, size=count)
        self._given_dtype = given_dtype(variance)
        self.noise = Covariance(given.expand(count) if count > 1 else given, count, learn=learn and bool(given.any()))

    @property
    def variance(self) -> Tensor:
        """That of the noise which drives it at each step: a number, or a vector if it has several."""
        return self.noise().diagonal().reshape(self.noise.base.shape)

    def _block(self) -> Block:
        raise NotImplementedError

    def _entries(self, matrix: str) -> Tensor:
        raise NotImplementedError

    def _arguments(self) -> list[float | None]:
        """Those that build one of the same form."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        return ", ".join(f"{argument:g}" for argument in self._arguments() if argument is not None)

    def _as_given(self) -> dict[str, Tensor]:
        return {"variance": self.variance}

    def _hold(self, name: str, value: Tensor, learn: bool) -> None:
        if learn and value.numel():
            self.register_parameter(name, nn.Parameter(value))
        else:
            self.register_buffer(name, value)


def _first(size: int) -> Tensor:
    return torch.eye(1, size, dtype=torch.float64)[0]


def _shift(size: int) -> Tensor:
    return torch.ones(size - 1, dtype=torch.float64).diag(-1)


class Trend(Component):
    """A level that wanders, and with it a slope and higher derivatives, each of which wanders too. It starts unknown.

    Args:
        order: 1 for a level, 2 for a level and a slope, and so on.
        damping: The share of the last of those that is left after a step, above 0 and below 1. It is learned, and that
            entry starts stationary.
        variance: Of each entry's change in a step: a number, or one for each. One given as 0 stays 0, so `[0, 1]` is a
            smooth trend, and `[1, 0]` a walk with a steady drift. By default each is a hundredth of the one before.
        learn: Whether its numbers are learned.
    """

    _NAME = "trend"
    damping_atanh: Tensor

    def __init__(self, order: int, damping: float | None = None, *, variance: Any = None, learn: bool = True) -> None:
        order = check_count("order", order)
        variance = variance if variance is not None else [0.01**k for k in range(order)] if order > 1 else 1.0
        super().__init__(variance, order, learn)
        if damping is not None and check_positive("damping", damping) >= 1:
            raise ValueError(f"damping must be below 1, got {damping!r}; leave it out for none")
        shares = torch.tensor([] if damping is None else [float(damping)], dtype=torch.float64)
        self.order = order
        self._hold("damping_atanh", (2 * shares - 1).atanh(), learn)

    @property
    def damping(self) -> Tensor | None:
        """The present one, if it has any."""
        return self._entries("transition")[0] if len(self.damping_atanh) else None

    def _entries(self, matrix: str) -> Tensor:
        return (1 + stable_coefficients(self.damping_atanh)) / 2

    def _block(self) -> Block:
        order, damped = self.order, len(self.damping_atanh)
        transition = integrator(order, torch.ones((), dtype=torch.float64), 1)
        return Block(transition, _first(order), range(order), damped, [(order - 1, order - 1)] * damped)

    def _as_given(self) -> dict[str, Tensor]:
        return super()._as_given() | ({} if self.damping is None else {"damping": self.damping})

    def _arguments(self) -> list[float | None]:
        return [self.order, None if self.damping is None else self.damping.item()]


class Seasonal(Component):
    """A pattern that repeats, sums to about 0, and changes slowly. It starts unknown.

    No reading could tell a daily pattern from the same pattern in a weekly season. So a season leaves out the
    frequencies that a shorter one of the same model has.

    Args:
        period: In steps. With `harmonics` it need not be whole.
        harmonics: By default each step of the period has a value of its own, which takes `period - 1` entries of the
            state. Given this, the pattern is a sum of so many sinusoids, of two entries each.
        variance: Of the sum over a period; or of the change of each sinusoid's entries. With 0 the pattern is fixed.
        learn: Whether that is learned.
    """

    _NAME = "seasonal"

    def __init__(
        self, period: float, harmonics: int | None = None, *, variance: Any = 0.01, learn: bool = True
    ) -> None:
        super().__init__(variance, 1, learn)
        self.period = check_positive("period", period)
        if self.period < 2 or (harmonics is None and not self.period.is_integer()):
            raise ValueError(f"period must be at least 2, and whole unless harmonics is given; got {period!r}")
        self.harmonics = None if harmonics is None else check_count("harmonics", harmonics)
        if 2 * (self.harmonics or 0) > self.period:
            raise ValueError(f"harmonics must be at most {int(self.period // 2)}, half the period; got {harmonics}")

    def _frequencies(self) -> list[float]:
        """In turns a step."""
        return [k / self.period for k in range(1, (self.harmonics or int(self.period // 2)) + 1)]

    def _block(self, taken: Sequence[float] = ()) -> Block:
        """Without the frequencies that another season has `taken`."""
        kept = [each for each in self._frequencies() if not any(math.isclose(each, other) for other in taken)]
        if not kept:
            raise ValueError(f"components hold {self!r}, which adds nothing to the other seasons")
        if self.harmonics is None:
            row = _recurrence(kept, int(self.period))
            transition = _shift(len(row)) + torch.outer(_first(len(row)), row)
            return Block(transition, _first(len(row)), [0] + [None] * (len(row) - 1))
        blocks = []
        for frequency in kept:
            turn = rotation(torch.tensor(2 * math.pi * frequency, dtype=torch.float64), 1.0)
            # A quarter turn has exact zeros, and a half turn no second entry to see.
            blocks.append(turn.round()[:1, :1] if frequency == 0.5 else turn.round() if frequency == 0.25 else turn)
        transition = block_diagonal(blocks)
        return Block(transition, torch.cat([_first(len(x)) for x in blocks]), [0] * len(transition))

    def _arguments(self) -> list[float | None]:
        return [self.period, self.harmonics]


def _recurrence(frequencies: Sequence[float], period: int) -> Tensor:
    """The weights by which a sum of such sinusoids follows from its last values. For all of a period's, each is −1."""
    turns = np.array([*frequencies, *(-each for each in frequencies if each < 0.5)])
    # The polynomial with those roots, from its values at the period's own points, which are mostly 0.
    factors = 1 - np.exp(2j * np.pi * (turns - np.arange(period)[:, None] / period))
    values = np.where(abs(factors).min(1) < 1e-9, 0, np.exp(np.log(factors + (factors == 0)).sum(1)))
    weights = -np.fft.ifft(values).real[1 : len(turns) + 1]
    return torch.tensor(np.where(abs(weights - weights.round()) < 1e-9, weights.round() + 0, weights))


class ARMA(Component):
    """`zₜ = Σ ar[i] zₜ₋₁₋ᵢ + eₜ + Σ ma[j] eₜ₋₁₋ⱼ`. It starts stationary, and stays so, and invertible, as it learns.

    For an ARMA that is read exactly, as in statsmodels' `SARIMAX`, give the model `observation_noise=0`.

    Args:
        p: The number of autoregressive coefficients.
        q: The number of moving-average coefficients.
        ar: Their starts; 0 by default.
        ma: Likewise.
        variance: That of `e`.
        learn: Whether its numbers are learned.
    """

    _NAME = "arma"
    ar_atanh: Tensor
    ma_atanh: Tensor

    def __init__(
        self, p: int, q: int, *, ar: Any = None, ma: Any = None, variance: Any = 1.0, learn: bool = True
    ) -> None:
        super().__init__(variance, 1, learn)
        self.p, self.q = check_count("p", p, least=0), check_count("q", q, least=0)
        for name, given, count, sign, kind in (("ar", ar, p, 1, "stationary"), ("ma", ma, q, -1, "invertible")):
            coefficients = as_finite_tensor(name, [0.0] * count if given is None else given, torch.float64)
            if coefficients.ndim > 1 or coefficients.numel() != count:
                raise ValueError(f"{name} must have shape [{count}], got {list(coefficients.shape)}")
            atanh = atanh_of_correlations(sign * coefficients.reshape(count))
            if not (atanh.abs() < LARGEST_ATANH).all():
                raise ValueError(
                    f"{name} must be {kind} by 1e-4 or so, got {coefficients.tolist()}; a unit root is a Trend"
                )
            self._hold(f"{name}_atanh", atanh, learn)

    @property
    def ar(self) -> Tensor:
        """The present coefficients, `[p]`."""
        return stable_coefficients(self.ar_atanh)

    @property
    def ma(self) -> Tensor:
        """The present coefficients, `[q]`."""
        return -stable_coefficients(self.ma_atanh)

    def _entries(self, matrix: str) -> Tensor:
        return self.ar if matrix == "transition" else self.ma

    def _block(self) -> Block:
        # The state is the lags of a pure autoregression, which the reading then averages.
        size = max(self.p, self.q + 1)
        ar, ma = [(0, lag) for lag in range(self.p)], range(1, self.q + 1)
        return Block(_shift(size), _first(size), [0] + [None] * (size - 1), size, ar, ma)

    def _as_given(self) -> dict[str, Tensor]:
        return {"ar": self.ar, "ma": self.ma} | super()._as_given()

    def _arguments(self) -> list[float | None]:
        return [self.p, self.q]


class Regression(Component):
    """Regressors, which each call takes as `context`, `[batch, time, k]`, times coefficients that start unknown.

    The coefficients are entries of the state, so a result has their estimates and their covariance.

    Args:
        k: The number of regressors. Several regressions take their columns of the context in turn.
        variance: Of each coefficient's change in a step: a number, or one for each. With 0 they are constant.
        learn: Whether that is learned.
    """

    _NAME = "regression"

    def __init__(self, k: int, *, variance: Any = 0.0, learn: bool = True) -> None:
        super().__init__(variance, check_count("k", k), learn)
        self.k = int(k)

    def _block(self) -> Block:
        return Block(torch.eye(self.k, dtype=torch.float64), torch.ones(self.k, dtype=torch.float64), range(self.k))

    def _arguments(self) -> list[float | None]:
        return [self.k]
