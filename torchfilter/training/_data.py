"""Sequences, cut into windows, padded and batched."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, DistributedSampler

from .._checks import check_count
from ._lightning import LightningDataModule

NamedSeries = Mapping[str, Tensor]
Split = NamedSeries | Sequence[NamedSeries]

_EMPTY = -1


class SequenceDataModule(LightningDataModule):
    """Serves recordings to a `FilterModule`.

    A split is a list of recordings, each a dict of `[time, ...]` tensors; or one dict of `[batch, time, ...]` tensors,
    with `lengths` if they are padded. The keys are `observations`, and any of:

    - `truth`: what the estimate should be, with NaN where that is unknown;
    - `start`: a guess at the state before each step, from which a window takes its initial mean;
    - `time_steps`: the time before each observation, for a filter built on a motion model;
    - `controls`, `context`, per-step matrices, or any other series that the filter takes as a keyword.

    Args:
        train: The recordings to fit.
        validation: The recordings to validate on.
        test: The recordings to test on, and to predict.
        window: Training recordings are cut into windows of this many steps. The other splits stay whole.
        batch_size: Sequences in a batch, for each process.
        num_workers: As for `DataLoader`.
        seed: Sets the order of the windows.
    """

    def __init__(
        self,
        train: Split | None = None,
        validation: Split | None = None,
        test: Split | None = None,
        *,
        window: int | None = None,
        batch_size: int = 64,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.splits: dict[str, Any] = {"train": train, "validation": validation, "test": test}
        self.window = None if window is None else check_count("window", window)
        self.batch_size, self.num_workers, self.seed = check_count("batch_size", batch_size), num_workers, seed

    def train_dataloader(self) -> DataLoader[int]:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[int] | list[DataLoader[int]]:
        fitting = self.trainer is not None and self.trainer.state.fn == "fit"
        return [] if fitting and self.splits["validation"] is None else self._loader("validation")

    def test_dataloader(self) -> DataLoader[int]:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader[int]:
        return self._loader("test")

    def _recordings(self, name: str) -> list[NamedSeries]:
        split = self.splits[name]
        if not isinstance(split, Mapping):
            return list(split)
        observations, lengths = split.get("observations"), split.get("lengths")
        if observations is None or observations.ndim != 3:
            raise ValueError(f"{name} must hold observations of shape [batch, time, m], or be a list of recordings")
        series = {key: tensor for key, tensor in split.items() if key != "lengths"}
        for key, tensor in series.items():
            if tensor.shape[:2] != observations.shape[:2]:
                raise ValueError(f"{name}: {key} must have the batch and time axes of the observations")
        return [
            {key: tensor[index, : None if lengths is None else lengths[index]] for key, tensor in series.items()}
            for index in range(len(observations))
        ]

    def _loader(self, name: str) -> DataLoader[int]:
        if self.splits[name] is None:
            raise ValueError(f"the data has no {name} split")
        recordings = self._recordings(name)
        _check_recordings(name, recordings)
        if name == "train" and self.window:
            recordings = [
                {key: series[first : first + self.window] for key, series in recording.items()}
                for recording in recordings
                for first in range(0, len(recording["observations"]), self.window)
            ]
        rank, processes = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        indices = _Indices(len(recordings))
        sampler = _ExactSampler(indices, processes, rank, shuffle=name == "train", seed=self.seed)
        collate = partial(_padded_batch, recordings)
        return DataLoader(
            indices, batch_size=self.batch_size, sampler=sampler, collate_fn=collate, num_workers=self.num_workers
        )


def _check_recordings(name: str, recordings: list[NamedSeries]) -> None:
    if not recordings:
        raise ValueError(f"the {name} split is empty")
    for index, recording in enumerate(recordings):
        if "observations" not in recording or recording.keys() != recordings[0].keys():
            raise ValueError(f"{name}: recording {index} must hold observations, and the same keys as the others")
        for key, series in recording.items():
            if len(series) != len(recording["observations"]):
                raise ValueError(f"{name}: in recording {index}, {key} must be as long as the observations")


class _Indices(torch.utils.data.Dataset[int]):
    def __init__(self, count: int) -> None:
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> int:
        return index


class _ExactSampler(DistributedSampler[int]):
    """Evens out the processes' shares with empty sequences. Torch's repeats real ones, which then count twice."""

    dataset: _Indices

    def __iter__(self) -> Iterator[int]:
        for place, index in enumerate(super().__iter__()):
            yield index if place * self.num_replicas + self.rank < self.dataset.count else _EMPTY


def _padded_batch(recordings: list[NamedSeries], indices: list[int]) -> dict[str, Tensor]:
    chosen = [recordings[index] for index in indices]
    batch = {key: pad_sequence([own[key] for own in chosen], True, _padding(key, x)) for key, x in chosen[0].items()}
    lengths = [0 if index == _EMPTY else len(recordings[index]["observations"]) for index in indices]
    return batch | {"lengths": torch.tensor(lengths)}


def _padding(key: str, series: Tensor) -> float:
    return math.nan if key in ("observations", "truth") and series.is_floating_point() else 0.0
