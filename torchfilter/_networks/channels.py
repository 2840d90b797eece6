"""A filter for each channel of a series."""

import torch
from torch import Tensor, nn

from .._checks import check_count
from .._filters.linear import KalmanFilter
from .._maths.covariance import positive_factor
from .._maths.motion import integrated_noise, integrator
from .._maths.rules.updates import UpdateRule


class ChannelFilter(nn.Module):
    """A causal filter for each channel, from `[batch, time, channels]` to the same shape, where a GRU might stand."""

    def __init__(self, channels: int, order: int = 2, *, update: UpdateRule | None = None, backend: str = "auto"):
        super().__init__()
        self.channels, self.order = check_count("channels", channels), check_count("order", order)
        one = torch.ones(())
        from .._maths.covariance import Covariance

        noises = Covariance(one, learn=False), Covariance(one, learn=False)
        self.filter = KalmanFilter(
            integrator(order, one, 1), torch.eye(1, order), *noises, update=update, backend=backend
        )
        self.register_buffer("shape", integrated_noise(order, one, torch.eye(1)))
        self.a = nn.Parameter(torch.zeros(channels))
        self.b = nn.Parameter(torch.zeros(channels))

    def forward(self, series: Tensor) -> Tensor:
        batch = len(series)
        q = (0.1 * positive_factor(self.a)[:, None, None] * self.shape).repeat(batch, 1, 1)[:, None]
        r = positive_factor(self.b).repeat(batch)[:, None, None, None]
        result = self.filter(series.mT.flatten(0, 1)[..., None], process_noise=q, observation_noise=r, covariance=False)
        return result.mean[..., 0].reshape(series.mT.shape).mT
