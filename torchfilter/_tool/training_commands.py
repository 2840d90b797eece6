"""`torchfilter fit`, `validate`, `test` and `predict`."""

import csv
import pickle
import warnings
from argparse import ArgumentError
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from .._files import atomic_path
from ..training._csv_data import CsvDataModule
from ..training._module import FilterModule


class _Cli(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--predictions", type=str, default="predictions.csv", help="The file that predict writes.")

    def _parse_ckpt_path(self) -> None:
        """Lightning would import and call whatever classes a checkpoint names. Only the config may do that."""

    def _add_instantiators(self) -> None:
        """They would put the config's class paths into checkpoints."""

    def before_predict(self) -> None:
        path, data = Path(self.config.predict.predictions), self.datamodule.splits["test"] or []
        if any(path.resolve() == Path(file).resolve() for file in ([data] if isinstance(data, str) else data)):
            raise ValueError(f"--predictions would overwrite the input, {path}")
        if self.trainer.world_size > 1:
            raise ValueError("predict writes one file, so it needs --trainer.devices 1")

    def predict(self, **keywords: Any) -> None:
        keywords["return_predictions"] = True
        batches: Any = self.trainer.predict(**keywords)
        path = self.config.predict.predictions
        sequences = []
        for batch in batches:
            rows = torch.cat([batch["mean"], batch["covariance"].diagonal(0, -2, -1).sqrt(), batch["weights"]], -1)
            sequences += [own[:length] for own, length in zip(rows, batch["lengths"])]
        n, m = batches[0]["mean"].shape[-1], batches[0]["weights"].shape[-1]
        names = [f"{name}_{index}" for name, size in (("mean", n), ("std", n), ("weight", m)) for index in range(size)]
        with atomic_path(path) as partial, partial.open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["sequence", "step", *names])
            for number, sequence in enumerate(sequences):
                writer.writerows([number, step, *row] for step, row in enumerate(sequence.tolist()))
        print("wrote", path)


def run(arguments: list[str]) -> None:
    parsers = {name: {"exit_on_error": False} for name in _Cli.subcommands()}
    with warnings.catch_warnings():
        for advice in (".*args parameter is intended", ".*does not have many workers", ".*tensorboardX", ".*LeafSpec"):
            warnings.filterwarnings("ignore", advice)
        try:
            _Cli(
                FilterModule,
                CsvDataModule,
                args=arguments,
                seed_everything_default=0,
                auto_configure_optimizers=False,
                trainer_defaults={"log_every_n_steps": 1},
                parser_kwargs={"prog": "torchfilter", "exit_on_error": False, **parsers},
            )
        except ArgumentError as error:
            raise ValueError(str(error)) from None
        except pickle.UnpicklingError:
            raise ValueError("the checkpoint is damaged, or holds more than tensors and plain data") from None
        except RuntimeError as error:
            if "state_dict" not in str(error) and "PytorchStreamReader" not in str(error):
                raise
            raise ValueError(f"the checkpoint is damaged or does not suit the config: {error}") from None
