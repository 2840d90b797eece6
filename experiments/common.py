"""What the experiments share: the command line, training, and the table and plot that each writes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from jsonargparse import auto_cli
from matplotlib.figure import Figure
from pytorch_lightning import LightningDataModule, LightningModule

from torchfilter._files import atomic_path
from torchfilter.training._fitting import quiet_trainer

CONFIGS = Path(__file__).parents[1] / "configs"


def launch(main: Callable[..., None], name: str) -> None:
    """Call `main` with the settings in `configs/<name>.yaml`, which flags and `--config` override."""
    try:
        auto_cli(main, as_positional=False, default_config_files=[str(CONFIGS / f"{name}.yaml")])
    except FileNotFoundError as error:
        raise SystemExit(f"error: {error.filename} is missing; --data must name the data's folder") from None


def fit(module: LightningModule, data: LightningDataModule | Any, epochs: int, **settings: Any) -> Any:
    with quiet_trainer(max_epochs=epochs, limit_val_batches=0, **settings) as trainer:
        trainer.fit(module, data)
    return module.eval()


def columns(frame: pd.DataFrame, *names: str, dtype: torch.dtype = torch.float64) -> torch.Tensor:
    return torch.tensor(frame[list(names)].to_numpy(float), dtype=dtype)


def panels(rows: int = 1, across: int = 1, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(7.5, 5 * across), 0.6 + 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, across, **options)


def mean_and_spread(values: pd.Series, decimals: int) -> str:
    """A single value has no spread. A NaN among several is not passed over."""
    mean, spread = (f"{each:.{decimals}f}" for each in (values.mean(skipna=False), values.std()))
    return f"{mean} ± {spread}" if len(values) > 1 else mean


def markdown(table: pd.DataFrame, digits: int) -> str:
    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if value != value:
            return ""
        return f"{value:,.0f}" if abs(value) >= 10**digits - 0.5 else f"{value:#.{digits}g}".rstrip(".")

    rows = [[table.index.name or "", *map(str, table.columns)], ["---"] * (1 + table.shape[1])]
    rows += [[str(name), *map(cell, values)] for name, values in zip(table.index, table.to_numpy(object))]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def report(output: Path, name: str, figure: Figure, *tables: pd.DataFrame, digits: int = 3) -> None:
    output.mkdir(parents=True, exist_ok=True)
    text = "\n".join(markdown(table, digits) for table in tables)
    with atomic_path(output / f"{name}.md") as table, atomic_path(output / f"{name}.png") as plot:
        table.write_text(text, encoding="utf-8")
        figure.savefig(plot, dpi=100)
    print(f"{text}\nwrote {output / name}.md and .png")
