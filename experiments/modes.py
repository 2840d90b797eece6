"""What an IMM gains over one model on the UWB recordings, leaving one out."""

from itertools import product
from pathlib import Path

import pandas as pd
from pytorch_lightning import seed_everything

from torchfilter import IMM, FixedPointCorrentropy, GaussianUpdate
from torchfilter.training import SequenceDataModule

from .common import launch, panels, report
from .tuning import tune
from .uwb import RECORDINGS, horizontal_rmse, load, locator

MODELS = {
    "one model": lambda q, r: locator(GaussianUpdate(), q, r),
    "IMM, sound and failing sensor": lambda q, r: IMM(
        [locator(GaussianUpdate(), q, each) for each in (r, 1000 * r)], [[0.95, 0.05], [0.5, 0.5]]
    ),
    "one robust model": lambda q, r: locator(FixedPointCorrentropy(), q, r),
    "robust IMM, steady and turning": lambda q, r: IMM(
        [locator(FixedPointCorrentropy(), each, r) for each in (q / 10, 3 * q)],
        [[0.97, 0.03], [0.1, 0.9]],
        degrees_of_freedom=4,
    ),
}


def main(
    data: Path, output: Path, intensities: list[float], noises: list[float], window: int, epochs: int, seed: int
) -> None:
    seed_everything(seed, verbose=False)
    recordings = {name: load(data, name) for name in RECORDINGS}
    table = pd.DataFrame(dtype=float).rename_axis("horizontal RMSE, m")
    for (held_out, test), (name, build) in product(recordings.items(), MODELS.items()):
        train = [recording for other, recording in recordings.items() if other != held_out]
        grid, windows = (
            (build(*each) for each in product(intensities, noises)),
            SequenceDataModule(train, window=window, seed=seed),
        )
        layer = tune(grid, windows, lambda layer, train=train: horizontal_rmse(layer, *train), epochs)
        table.loc[name, held_out] = horizontal_rmse(layer, test)
    figure, axis = panels()
    table.T.plot.bar(ax=axis, rot=0, ylabel="horizontal RMSE, m")
    report(output, "modes", figure, table.assign(mean=table.mean(axis=1)))


if __name__ == "__main__":
    launch(main, "modes")
