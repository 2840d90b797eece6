"""Sequence classification: a front end, a small head and the SVM loss, trained end to end on clean data.

The test split is scored as it is, and with a tenth of its entries replaced by spikes, which no model has seen.
"""

from functools import partial
from pathlib import Path

import pandas as pd
import torch
from pytorch_lightning import LightningModule, seed_everything
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from torchfilter import MCKF, ChannelFilter, FixedPointCorrentropy, Gaussian, KalmanFilter, MulticlassSVMLoss
from torchfilter.training._fitting import adam_with_cosine_decay

from .common import columns, fit, launch, mean_and_spread, panels, report

SETS = ("basic_motions", "japanese_vowels")
Split = tuple[Tensor, Tensor, Tensor]


class Unfiltered(nn.Module):
    def forward(self, series: Tensor, lengths: Tensor) -> Tensor:
        return series


class Median(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width

    def forward(self, series: Tensor, lengths: Tensor) -> Tensor:
        padded = nn.functional.pad(series, (0, 0, self.width // 2, self.width // 2), value=torch.nan)
        return padded.unfold(1, self.width, 1).nanmedian(-1).values


class Filtered(nn.Module):
    """Each standardised channel is a sequence of its own, which one small filter draws back toward zero."""

    def __init__(self, kind: type[KalmanFilter], noise: float, **options: float) -> None:
        super().__init__()
        decay, start = nn.Parameter(torch.tensor([[0.9]])), Gaussian(torch.zeros(1), 1.0)
        self.filter = kind(decay, torch.eye(1), 0.2, noise, initial=start, **options)

    def forward(self, series: Tensor, lengths: Tensor) -> Tensor:
        channels = series.mT.flatten(0, 1)[..., None]
        result = self.filter.smooth(channels, lengths=lengths.repeat_interleave(series.shape[-1]), covariance=False)
        return result.mean.reshape(series.mT.shape).mT


class Channels(ChannelFilter):
    def forward(self, series: Tensor, lengths: Tensor) -> Tensor:
        return super().forward(series, lengths=lengths)


class Recurrent(nn.Module):
    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.gru, self.outputs = nn.GRU(channels, width, batch_first=True), width

    def forward(self, series: Tensor, lengths: Tensor) -> Tensor:
        return self.gru(series.nan_to_num())[0]


class Classifier(LightningModule):
    def __init__(self, front: nn.Module, channels: int, classes: int, width: int, learning_rate: float) -> None:
        super().__init__()
        self.front, self.learning_rate, self.loss = front, learning_rate, MulticlassSVMLoss(squared=True)
        self.features = nn.Sequential(nn.Conv1d(getattr(front, "outputs", channels), width, 3, padding=1), nn.ReLU())
        self.scores = nn.Sequential(nn.Dropout(0.3), nn.Linear(width, classes))

    def forward(self, series: Tensor, lengths: Tensor) -> Tensor:
        within = (torch.arange(series.shape[1]) < lengths[:, None])[..., None]
        features = self.features(torch.where(within, self.front(series, lengths), 0.0).mT).mT
        return self.scores((features * within).sum(1) / lengths[:, None])

    def training_step(self, batch: Split) -> Tensor:
        return self.loss(self(*batch[:2]), batch[2])

    def configure_optimizers(self):
        return adam_with_cosine_decay(self, self.learning_rate)

    @torch.no_grad()
    def accuracy(self, split: Split) -> float:
        return 100 * float((self(*split[:2]).argmax(-1) == split[2]).float().mean())


def load(data: Path, name: str) -> list[Split]:
    """The training and test splits, padded with NaN, in the standard deviations of the training split."""
    frames = [pd.read_csv(data / f"{name}_{split}.csv") for split in ("train", "test")]
    channels, labels = frames[0].columns[3:], sorted(frames[0].label.unique())
    spread, centre = torch.std_mean(columns(frames[0], *channels, dtype=torch.float32), 0)
    splits = []
    for frame in frames:
        groups = [group for _, group in frame.groupby("sequence")]
        series = pad_sequence([columns(group, *channels, dtype=torch.float32) for group in groups], True, torch.nan)
        target = torch.tensor([labels.index(group.label.iloc[0]) for group in groups])
        splits.append(((series - centre) / spread, torch.tensor([len(group) for group in groups]), target))
    return splits


def with_spikes(split: Split, seed: int) -> Split:
    """A tenth of the entries become 10 to 30 standard deviations, of either sign."""
    series, generator = split[0], torch.Generator().manual_seed(seed)
    hit, size, sign = torch.rand(3, *series.shape, generator=generator)
    return torch.where((hit < 0.1) & series.isfinite(), (10 + 20 * size) * (sign - 0.5).sign(), series), *split[1:]


def main(
    data: Path,
    output: Path,
    seeds: int,
    folds: int,
    width: int,
    steps: int,
    learning_rate: float,
    median_widths: list[int],
    noises: list[float],
    gru_widths: list[int],
) -> None:
    fronts = {
        "none": [lambda _: Unfiltered()],
        "median": [lambda _, size=size: Median(size) for size in median_widths],
        "KF": [lambda _, noise=noise: Filtered(KalmanFilter, noise) for noise in noises],
        "MCKF": [lambda _, noise=noise: Filtered(MCKF, noise) for noise in noises],
        "GRU": [partial(Recurrent, width=size) for size in gru_widths],
        "ChannelFilter": [partial(Channels, observation_noise=noise) for noise in noises],
        "ChannelFilter, robust": [
            lambda channels, noise=noise: Channels(channels, observation_noise=noise, update=FixedPointCorrentropy())
            for noise in noises
        ],
    }

    def trained(front, split: Split, seed: int) -> Classifier:
        seed_everything(seed, verbose=False)
        channels = split[0].shape[-1]
        model = Classifier(front(channels), channels, int(split[2].max()) + 1, width, learning_rate)
        return fit(model, DataLoader([split] * steps, batch_size=None), 1)

    def cross_validated(front, split: Split) -> float:
        """Held-out accuracy within the training split, clean and spiked. The sequences are sorted by class."""
        total, fold = 0.0, torch.arange(len(split[0])) % folds
        for k in range(folds):
            rest, held = (tuple(tensor[rows] for tensor in split) for rows in (fold != k, fold == k))
            model = trained(front, rest, k)
            total += model.accuracy(held) + model.accuracy(with_spikes(held, 100 + k))
        return total

    scores = []
    for name in SETS:
        train, test = load(data, name)
        for label, choices in fronts.items():
            front = (
                max(choices, key=lambda each, train=train: cross_validated(each, train)) if choices[1:] else choices[0]
            )
            for seed in range(seeds):
                model = trained(front, train, seed)
                for condition, split in (("clean", test), ("spikes", with_spikes(test, seed))):
                    scores.append((label, f"{name.replace('_', ' ')}, {condition}", model.accuracy(split)))
    groups = pd.DataFrame(scores, columns=["front", "test", "accuracy"]).groupby(["front", "test"]).accuracy
    mean, spread = (statistic.unstack().loc[list(fronts)] for statistic in (groups.mean(), groups.std()))
    figure, axis = panels()
    mean.T.plot.bar(yerr=spread.T, ax=axis, rot=8, xlabel="", ylabel="accuracy, %").legend(bbox_to_anchor=(1, 1))
    table = groups.agg(mean_and_spread, 1).unstack().loc[list(fronts)]
    report(output, "motions", figure, table.rename_axis("accuracy, % (mean ± std)"))


if __name__ == "__main__":
    launch(main, "motions")
