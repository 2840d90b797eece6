"""Tracking a disc in rendered frames, while it is sometimes hidden, with a filter behind a convolutional encoder."""

from pathlib import Path

import pandas as pd
import torch
from pytorch_lightning import LightningModule, seed_everything
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchfilter import Gaussian, KalmanFilter
from torchfilter.training._fitting import adam_with_cosine_decay

from .common import fit, launch, mean_and_spread, panels, report

PIXELS = 16
FEATURES = 32
# The disc hangs on a damped spring. Positions are in half-widths of the frame.
SPRING = torch.kron(torch.tensor([[1.0, 1.0], [-0.04, 0.93]]), torch.eye(2))
POSITIONS = torch.eye(2, 4)


def render(sequences: int, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Noisy frames, the disc's true positions, and whether it was visible: it hides for about five steps at a time."""
    start = Gaussian(torch.zeros(4), [0.1, 0.1, 0.004, 0.004])
    positions = (
        KalmanFilter(SPRING, POSITIONS, [0, 0, 3e-4, 3e-4], 0.0, initial=start).simulate(steps, sequences).observations
    )
    visible = [torch.ones(sequences, dtype=torch.bool)]
    for chance in torch.rand(steps - 1, sequences):
        visible.append(torch.where(visible[-1], chance > 0.1, chance < 0.2))
    visible, axis = torch.stack(visible, 1), torch.linspace(-1, 1, PIXELS)
    distance = (torch.cartesian_prod(axis, axis) - positions[..., None, :]).norm(dim=-1).unflatten(-1, (PIXELS, PIXELS))
    frames = torch.sigmoid((0.25 - distance) * 20) * visible[..., None, None]
    return frames + 0.3 * torch.randn_like(frames), positions, visible


class Alone(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.position = nn.Linear(FEATURES, 2)

    def forward(self, features: Tensor) -> Tensor:
        return self.position(features)


class Recurrent(nn.Module):
    def __init__(self, hidden: int = 8) -> None:
        super().__init__()
        self.memory, self.position = nn.GRU(FEATURES, hidden, batch_first=True), nn.Linear(hidden, 2)

    def forward(self, features: Tensor) -> Tensor:
        return self.position(self.memory(features)[0])


class Filtered(nn.Module):
    """The encoder gives an observation and its covariance. The filter starts from constant velocity, and learns F."""

    def __init__(self) -> None:
        super().__init__()
        self.observation, self.spread = nn.Linear(FEATURES, 2), nn.Linear(FEATURES, 3)
        transition = nn.Parameter(torch.eye(4) + torch.diag(torch.ones(2), 2))
        start = Gaussian(torch.zeros(4), [1.0, 1.0, 0.01, 0.01])
        self.filter = KalmanFilter(transition, POSITIONS, [1e-4, 1e-4, 1e-3, 1e-3], 1.0, initial=start, backend="fused")

    def forward(self, features: Tensor) -> Tensor:
        log_x, log_y, shear = self.spread(features).clamp(-6, 6).unbind(-1)
        factor = 0.1 * torch.stack([log_x.exp(), torch.zeros_like(shear), 0.1 * shear, log_y.exp()], -1).unflatten(
            -1, (2, 2)
        )
        result = self.filter(self.observation(features), observation_noise=factor @ factor.mT, covariance=False)
        return result.mean[..., :2]


class Tracker(LightningModule):
    def __init__(self, head: nn.Module, learning_rate: float) -> None:
        super().__init__()
        self.head, self.learning_rate = head, learning_rate
        convolutions = nn.Conv2d(1, 8, 4, 2, 1), nn.ReLU(), nn.Conv2d(8, 16, 4, 2, 1), nn.ReLU()
        self.encoder = nn.Sequential(*convolutions, nn.Flatten(), nn.Linear(PIXELS**2, FEATURES), nn.ReLU())

    def forward(self, frames: Tensor) -> Tensor:
        return self.head(self.encoder(frames.flatten(0, 1)[:, None]).unflatten(0, frames.shape[:2]))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return adam_with_cosine_decay(self, self.learning_rate)

    @torch.no_grad()
    def rmse(self, frames: Tensor, positions: Tensor, counted: Tensor) -> float:
        """In pixels."""
        return float((self(frames) - positions)[counted].square().sum(-1).mean().sqrt()) * (PIXELS - 1) / 2


def main(output: Path, seeds: int, sequences: int, steps: int, epochs: int, learning_rates: list[float]) -> None:
    seed_everything(1000, verbose=False)
    train, validation, test = render(sequences, steps), render(200, steps), render(400, steps)

    def trained(head: type[nn.Module], learning_rate: float, seed: int) -> Tracker:
        seed_everything(seed, verbose=False)
        batches = DataLoader(TensorDataset(*train[:2]), 16, shuffle=True)
        return fit(Tracker(head(), learning_rate), batches, epochs, gradient_clip_val=0.1)

    figure, axis = panels()
    hidden = axis.fill_between(
        range(steps), 0, ~test[2][0], transform=axis.get_xaxis_transform(), color="0.9", step="mid"
    )
    hidden.set_label("hidden")
    axis.plot(test[1][0, :, 0], "k", label="truth")
    table = {}
    for name, head in {"encoder alone": Alone, "encoder and GRU": Recurrent, "encoder and filter": Filtered}.items():
        trials = [trained(head, rate, 0) for rate in learning_rates]
        best = min(trials, key=lambda model: model.rmse(*validation[:2], torch.ones_like(validation[2])))
        models = [best, *(trained(head, best.learning_rate, seed) for seed in range(1, seeds))]
        table[name] = {"parameters": sum(map(torch.numel, best.parameters())), "learning rate": str(best.learning_rate)}
        for label, counted in {"all steps": torch.ones_like(test[2]), "visible": test[2], "hidden": ~test[2]}.items():
            errors = pd.Series([model.rmse(*test[:2], counted) for model in models])
            table[name][label] = mean_and_spread(errors, 3)
        axis.plot(best(test[0][:1]).detach()[0, :, 0], label=name)
    axis.set(xlabel="step", ylabel="position, in half-widths")
    axis.legend(fontsize=8)
    report(output, "disc", figure, pd.DataFrame(table).T.rename_axis("RMSE, pixels (mean ± std)"))


if __name__ == "__main__":
    launch(main, "disc")
