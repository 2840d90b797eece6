"""A filter for each channel of a series."""

import math
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._arrays import as_tensor
from .._checks import PlainNumbers, check_count, has_values
from .._engine.products import identity
from .._engine.recurrence import Input
from .._engine.trees import present
from .._filters.axes import as_series
from .._filters.base import Lengths
from .._filters.beliefs import Gaussian, movable
from .._filters.call import Call
from .._filters.entering import entry
from .._filters.forms import vouch_finite
from .._filters.linear import KalmanFilter
from .._filters.results import BackendReport
from .._maths.covariance import Covariance, as_covariance_tensor
from .._maths.linalg import is_finite
from .._maths.motion import integrated_noise, integrator
from .._maths.rules.updates import GaussianUpdate, UpdateRule


@movable
class Progress(NamedTuple):
    """Where a `ChannelFilter` has got to."""

    belief: Gaussian
    # `[..., channels, k]`: the readings from whose median each channel starts, with NaN for those yet to come.
    opening: Tensor


class ChannelFilter(PlainNumbers):
    """A causal filter for each channel, from `[batch, time, channels]` to the same shape, where a GRU might stand.

    Each channel is a level with its derivatives, driven by white noise, and has two variances of its own to learn. An
    entry that is not finite is missing, and is filled in. A channel starts at its first reading, and gives 0 before
    that. Under any rule but Kalman's it trusts no reading alone: it starts at the median of its first three, and until
    then counts those yet to come as 0.

    Args:
        channels: The size of the last axis.
        order: 1 for a level, 2 to add its slope, 3 to add its curvature, and so on.
        process_noise: The starting intensity of that white noise, per step: a number, or one for each channel.
        observation_noise: The starting variance of a reading, likewise. Only the ratio of the two matters to Kalman's
            rule; a robust rule needs them in the data's units.
        update: The update rule, which all channels share. It sees a state of size `order` and one reading.
        backend: As for `KalmanFilter`.

    Attributes:
        process_noise: A diagonal `Covariance` with a row for each channel. So too `observation_noise`.
        backend: It may be changed between calls, as may `update`.
        last_backend: A `BackendReport` of the latest call.

    Example:
        ```python
        import torch
        from torchfilter import ChannelFilter, OneStepCorrentropy

        model = torch.nn.Sequential(ChannelFilter(6, update=OneStepCorrentropy()), torch.nn.Linear(6, 3))
        assert model(torch.randn(8, 100, 6)).shape == (8, 100, 3)
        ```
    """

    def __init__(
        self,
        channels: int,
        order: int = 2,
        *,
        process_noise: Any = 0.1,
        observation_noise: Any = 1.0,
        update: UpdateRule | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.channels, self.order = check_count("channels", channels), check_count("order", order)
        self.process_noise = _variances("process_noise", process_noise, channels)
        self.observation_noise = _variances("observation_noise", observation_noise, channels)
        one = torch.ones((), dtype=torch.float64)
        unit_noises = (Covariance(x, learn=False) for x in (integrated_noise(order, one, one[None, None]), one))
        model = integrator(order, one, 1), identity(order, one)[:1], *unit_noises
        self.filter = _Channels(*model, update=update, backend=backend).to(torch.get_default_dtype())

    def forward(
        self, series: Tensor, initial: Progress | None = None, *, lengths: Lengths = None, return_final: bool = False
    ) -> Any:
        """The filtered levels, in the shape of `series`; with `return_final`, a pair of them and the last state.

        Args:
            series: `[batch, time, channels]`. There may be several batch axes, or none.
            initial: The last state of an earlier call, to go on from. It has `detach()` and `to(...)`.
            lengths: `[batch]` integers. Past its length, a sequence keeps its last levels.
        """
        series = as_series("series", series, has_time=True)
        if series.ndim < 2 or series.shape[-1] != self.channels:
            raise ValueError(f"series must have shape [batch, time, {self.channels}], got {list(series.shape)}")
        shape = *series.shape[:-2], self.channels
        if initial is not None and not isinstance(initial, Progress):
            raise TypeError(f"initial must be the state that return_final gives, got {type(initial).__name__}")
        if initial is not None and (given := initial.belief.mean.shape) != (*shape, self.order):
            raise ValueError(f"initial must be of batch, channels and order {[*shape, self.order]}, got {list(given)}")
        if lengths is not None:
            counts = as_tensor("lengths", lengths) if getattr(lengths, "ndim", 0) else torch.as_tensor(lengths)
            if counts.shape != shape[:-1]:
                raise ValueError(f"lengths must have shape {list(shape[:-1])}, got {list(counts.shape)}")
            lengths = counts.unsqueeze(-1).expand(shape)
        levels, final = self.filter.levels(series.mT, self.process_noise, self.observation_noise, initial, lengths)
        levels = levels.mT.to(series.dtype) if series.is_floating_point() else levels.mT
        return (levels, final) if return_final else levels

    @property
    def update(self) -> UpdateRule:
        """The update rule."""
        return self.filter.update

    @property
    def backend(self) -> str:
        return self.filter.backend

    def __setattr__(self, name: str, value: Any) -> None:
        # A module would take a rule for a new part of its own, and pass over a property's setter.
        if name in ("update", "backend"):
            setattr(self.filter, name, value)
        else:
            super().__setattr__(name, value)

    @property
    def last_backend(self) -> BackendReport | None:
        return self.filter.last_backend

    def extra_repr(self) -> str:
        return f"channels={self.channels}, order={self.order}"


def _variances(name: str, value: Any, channels: int) -> Covariance:
    variances = as_covariance_tensor(name, value, torch.get_default_dtype(), size=channels)
    if variances.ndim > 1 or (has_values(variances) and not variances.all()):
        raise ValueError(f"{name} must be a positive number, or one for each channel")
    return Covariance(variances.expand(channels))


class _Channels(KalmanFilter):
    """Each channel of each sequence is one sequence to it. Its own noises are those of unit variances."""

    @entry
    def levels(
        self, readings: Tensor, process: Covariance, sensor: Covariance, initial: Progress | None, lengths: Lengths
    ) -> tuple[Tensor, Progress]:
        """`readings` and the levels are `[..., channels, time]`."""
        call = self._observed_call("forward", readings.unsqueeze(-1), None, None, lengths, {})
        axes, order, needed = call.axes, self.transition.shape[0], 1 if type(self.update) is GaussianUpdate else 3
        q, r = (
            noise._variances(readings.shape[-2], axes.dtype).expand(axes.batch_shape)[..., None, None]
            for noise in (process, sensor)
        )
        opening, counts = _opening(call, initial, needed)
        medians = _running_medians(opening.nan_to_num(0))
        start = Gaussian(pad(axes.unflatten(medians[:, -1:]), (0, order - 1)), r * identity(order, r))
        if initial is not None:
            goes_on, (mean, covariance) = is_finite(initial.opening[..., -1:]), initial.belief
            covariance = torch.where(goes_on[..., None], covariance, start.covariance)
            start = initial.belief._replace(mean=torch.where(goes_on, mean, start.mean), covariance=covariance)
        vouch_finite(start.covariance)
        if counts is not None or needed > 1:
            steps = torch.arange(1, axes.layout.steps + 1, device=axes.device)[None]
            is_running = (steps if counts is None else counts) >= needed
            active = is_running if axes.active is None else is_running & axes.active
            series = call.series._replace(active=Input(active.to(axes.dtype), (1,), len(active), timed=True))
            call = call._replace(series=series)
        noises = {"process_noise": q * self.process_noise.base.to(q.dtype), "observation_noise": r}
        options: Any = {name: noise.unsqueeze(-3) for name, noise in noises.items()}
        job = self._job(call._replace(plan=call.plan._replace(wanted=("mean", "level")), belief=start, options=options))
        outcome = job.run()
        levels = present(outcome.results.mean).squeeze(-1)
        if counts is not None:
            levels = torch.where(is_running, levels, medians.gather(1, counts.clamp(max=needed)))
        elif needed > 1:
            levels = torch.cat([medians[:, 1:needed], levels[:, needed - 1 :]], 1)
        return axes.unflatten(levels), Progress(cast(Gaussian, job.belief(outcome.final)), axes.unflatten(opening))


def _opening(call: Call, initial: Progress | None, needed: int) -> tuple[Tensor, Tensor | None]:
    """Each sequence's first readings; and, unless those are its first steps, how many it has had by each step."""
    axes = call.axes
    readings = axes.unfolded(present(call.series.observations)).squeeze(-1)
    if initial is None and call.plan.complete_observations and axes.layout.steps >= needed:
        return readings[:, :needed], None
    earlier = readings.new_full((1, needed), math.nan) if initial is None else initial.opening.flatten(0, -2)
    is_read = is_finite(readings) if axes.active is None else is_finite(readings) & axes.active
    counts = is_finite(earlier).sum(-1, keepdim=True) + is_read.cumsum(-1)
    found = torch.stack([is_read & (counts == place + 1) for place in range(needed)], 1)
    values = torch.where(found, readings[:, None], 0.0).sum(-1)
    return torch.where(found.any(-1), values, earlier.to(values.dtype)), counts


def _running_medians(opening: Tensor) -> Tensor:
    """`[sequences, 1 + k]`, after 0 to `k` of `k` readings. The missing ones count as 0."""
    size = opening.shape[-1]
    return pad(opening, (size, 0)).unfold(-1, size, 1).sort(-1).values[..., size // 2]
