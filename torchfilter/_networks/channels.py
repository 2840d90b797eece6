"""A filter for each channel of a series."""

import math
from typing import Any

import torch
from torch import Tensor

from .._arrays import as_tensor
from .._checks import PlainNumbers, check_count, has_values
from .._engine.products import identity
from .._engine.recurrence import Input
from .._engine.trees import present
from .._filters.axes import as_series
from .._filters.base import Lengths
from .._filters.beliefs import Gaussian
from .._filters.call import Call
from .._filters.entering import entry
from .._filters.forms import vouch_finite
from .._filters.linear import KalmanFilter
from .._filters.results import BackendReport
from .._maths.covariance import Covariance, as_covariance_tensor
from .._maths.linalg import is_finite
from .._maths.motion import integrated_noise, integrator
from .._maths.rules.updates import UpdateRule


class ChannelFilter(PlainNumbers):
    """A causal filter for each channel, from `[batch, time, channels]` to the same shape, where a GRU might stand.

    Each channel is a level with its derivatives, driven by white noise, and has two variances of its own to learn. It
    starts at its first reading, and gives 0 before that. An entry that is not finite is missing, and is filled in.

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
        backend: It may be changed between calls.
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
        self, series: Tensor, initial: Gaussian | None = None, *, lengths: Lengths = None, return_final: bool = False
    ) -> Any:
        """The filtered levels, in the shape of `series`; with `return_final`, a pair of them and the last belief.

        Args:
            series: `[batch, time, channels]`. There may be several batch axes, or none.
            initial: The last belief of an earlier call, to go on from.
            lengths: `[batch]` integers. Past its length, a sequence keeps its last levels.
        """
        series = as_series("series", series, has_time=True)
        if series.ndim < 2 or series.shape[-1] != self.channels:
            raise ValueError(f"series must have shape [batch, time, {self.channels}], got {list(series.shape)}")
        shape = *series.shape[:-2], self.channels
        if initial is not None and not isinstance(initial, Gaussian):
            raise TypeError(f"initial must be the belief that return_final gives, got {type(initial).__name__}")
        if initial is not None and initial.mean.shape != (*shape, self.order):
            raise ValueError(f"initial.mean must have shape {[*shape, self.order]}, got {list(initial.mean.shape)}")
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

    @backend.setter
    def backend(self, name: str) -> None:
        self.filter.backend = name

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
        self, readings: Tensor, process: Covariance, sensor: Covariance, initial: Gaussian | None, lengths: Lengths
    ) -> tuple[Tensor, Gaussian]:
        """`readings` and the levels are `[..., channels, time]`. An infinite covariance marks a channel never read."""
        call = self._observed_call("forward", readings.unsqueeze(-1), None, None, lengths, {})
        axes, order = call.axes, len(self.transition)
        q, r = (
            noise._variances(readings.shape[-2], axes.dtype).expand(axes.batch_shape)[..., None, None]
            for noise in (process, sensor)
        )
        first, is_running = _first_readings(call)
        start = Gaussian(torch.nn.functional.pad(first, (0, order - 1)), r * identity(order, r))
        if initial is not None:
            is_known = is_finite(initial.covariance[..., :1])
            mean = torch.where(is_known[..., 0], initial.mean, start.mean)
            start = initial._replace(mean=mean, covariance=torch.where(is_known, initial.covariance, start.covariance))
        vouch_finite(start.covariance)
        has_begun = None
        if is_running is not None:
            is_running = is_running if initial is None else is_running | is_known.flatten(0, -3)[:, 0]
            active = is_running if axes.active is None else is_running & axes.active
            running = Input(active.to(axes.dtype), (1,), axes.layout.batch, timed=True)
            call = call._replace(series=call.series._replace(active=running))
            has_begun = axes.unflatten(is_running.any(-1))[..., None, None]
            has_begun = has_begun if initial is None else has_begun | is_known
        noises = {"process_noise": q * self.process_noise.base.to(q.dtype), "observation_noise": r}
        options: Any = {name: noise.unsqueeze(-3) for name, noise in noises.items()}
        plan = call.plan._replace(wanted=("mean", "level"))
        job = self._job(call._replace(plan=plan, belief=start, options=options))
        outcome = job.run()
        levels, final = present(outcome.results.mean).view(readings.shape), job.belief(outcome.final)
        assert isinstance(final, Gaussian)
        if has_begun is None:
            return levels, final
        levels = torch.where(present(is_running).view(readings.shape), levels, 0.0)
        return levels, final._replace(covariance=torch.where(has_begun, final.covariance, math.inf))


def _first_readings(call: Call) -> tuple[Tensor, Tensor | None]:
    """`[..., channels, 1]`, or 0; and, unless all start at once, `[sequences, time]`: the steps from those on."""
    axes = call.axes
    readings = axes.unfolded(present(call.series.observations))[..., 0]
    if call.plan.complete_observations and axes.layout.steps:
        return axes.unflatten(readings[:, :1]), None
    is_read = is_finite(readings) if axes.active is None else is_finite(readings) & axes.active
    counts = is_read.cumsum(-1)
    return axes.unflatten(torch.where(is_read & (counts == 1), readings, 0.0).sum(-1, keepdim=True)), counts > 0
