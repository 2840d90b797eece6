"""`python -m experiments.benchmark.networks`: training `LearnedGain` and `ChannelFilter`, beside plain torch."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import torchfilter

from ..lorenz import PROCESS_VARIANCE, CoarseModel
from .particles import seconds


class KalmanNetByHand(nn.Module):
    """The leanest loop: the network of `LearnedGain` gives the whole gain, and no covariance is carried."""

    def __init__(self, transition: Callable[[Tensor], Tensor], n: int, m: int, hidden: int) -> None:
        super().__init__()
        self.transition, self.n, self.m = transition, n, m
        self.encoder, self.cell = nn.Linear(2 * n + m, hidden), nn.GRUCell(hidden, hidden)
        self.head = nn.Linear(hidden, n * m)

    def forward(self, readings: Tensor) -> Tensor:
        mean = shift = readings.new_zeros(len(readings), self.n)
        state, means = None, []
        for reading in readings.unbind(1):
            predicted = self.transition(mean)
            innovation = reading - predicted[:, : self.m]
            state = self.cell(self.encoder(torch.cat([innovation, shift, predicted - mean], -1)).tanh(), state)
            gain = 0.1 * self.head(state).view(-1, self.n, self.m) + 0.5 * torch.eye(self.n, self.m)
            shift = (gain @ innovation.unsqueeze(-1)).squeeze(-1)
            means.append(mean := predicted + shift)
        return torch.stack(means, 1)


def training_step(module: nn.Module, run: Callable[[], Tensor]) -> Callable[[], None]:
    optimiser = torch.optim.Adam(module.parameters(), 1e-4)

    def step() -> None:
        optimiser.zero_grad()
        run().square().mean().backward()
        optimiser.step()

    return step


def row(name: str, ours: Callable[[], None], theirs: Callable[[], None]) -> str:
    own, other = map(min, zip(*(seconds(ours, theirs) for _ in range(3))))
    return f"| {name} | {1000 * own:.1f} | {1000 * other:.1f} | {other / own:.1f} |"


def learned_gain(model: str, batch: int, steps: int, hidden: int) -> str:
    motion = torchfilter.ConstantVelocity(2, 0.1).transition.float()
    transition, n, m = (CoarseModel(), 3, 3) if model == "Lorenz" else (lambda x: x @ motion.T, 4, 2)
    options = {"update": torchfilter.LearnedGain(n, m, hidden), "initial": torchfilter.Gaussian(torch.zeros(n), 1.0)}
    layer = torchfilter.ExtendedKalmanFilter(transition, lambda x: x[:, :m], PROCESS_VARIANCE, 1.0, **options)
    by_hand, readings = KalmanNetByHand(transition, n, m, hidden), torch.randn(batch, steps, m)
    ours = training_step(layer, lambda: layer(readings, covariance=False).mean)
    name = f"`LearnedGain`, {model}, hidden = {hidden}, {batch} × {steps}"
    return row(name, ours, training_step(by_hand, lambda: by_hand(readings)))


def channel_filter(batch: int, steps: int, update: torchfilter.UpdateRule | None = None, channels: int = 64) -> str:
    layer, gru = torchfilter.ChannelFilter(channels, update=update), nn.GRU(channels, channels, batch_first=True)
    values = torch.randn(batch, steps, channels)

    def series() -> Tensor:
        """As from an earlier layer, which needs its gradient."""
        return values.detach().requires_grad_()

    name = f"`ChannelFilter`, {channels} channels, {batch} × {steps}" + (
        f", `{type(update).__name__}`" if update else ""
    )
    return row(name, training_step(layer, lambda: layer(series())), training_step(gru, lambda: gru(series())[0]))


if __name__ == "__main__":
    print("| a training step | ms | in plain torch | times as fast |\n|---|---|---|---|")
    for case in (("Lorenz", 32, 100, 32), ("Lorenz", 8, 1000, 32), ("Lorenz", 32, 100, 64), ("linear", 32, 100, 32)):
        print(learned_gain(*case), flush=True)
    for size in ((16, 50), (32, 100), (32, 200), (8, 1000), (128, 100)):
        print(channel_filter(*size), flush=True)
    print(channel_filter(32, 200, torchfilter.OneStepCorrentropy()))
