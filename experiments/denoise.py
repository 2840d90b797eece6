"""`torchfilter denoise`, with its defaults, on generated signals, real UWB ranges and longer troubles."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import torchfilter
from torchfilter._tool.cli import main as command

from .common import launch, panels, report
from .recordings import SCENARIOS
from .signals import KINDS, recipe, signal
from .uwb import RECORDINGS


def errors(path: Path, folder: Path, names: list[str]) -> dict[str, float]:
    """RMSE against the `true_` columns, over the cells that have a reading."""
    model, cleaned, scores = str(folder / "model.json"), folder / "clean.csv", {}
    for label, flags in {"--causal": ["--causal", "--save-model", model], "smoothed": ["--model", model]}.items():
        with contextlib.redirect_stdout(io.StringIO()):
            if command(
                ["denoise", str(path), "--time", "time_s", "--columns", *names, "--output", str(cleaned), *flags]
            ):
                raise SystemExit(1)
        frame = pd.read_csv(cleaned)
        readings, truth, estimates = (
            frame[list(map(form.format, names))].to_numpy() for form in ("{}", "true_{}", "{}_estimate")
        )
        scores["readings"] = float(np.sqrt(np.nanmean((readings - truth) ** 2)))
        scores[label] = float(np.sqrt(np.mean((estimates - truth)[np.isfinite(readings)] ** 2)))
    return scores


def against_the_recipe(kind: str, seed: int, rows: int = 2000) -> tuple[float, float]:
    """Our RMSE as a share of the recipe's, and the share of the truth within two standard deviations."""
    frame = torchfilter.denoise(signal(kind, seed, rows), "time", columns="reading")
    ours, theirs = frame.reading_estimate - frame.truth, recipe(frame) - frame.truth
    return float(np.sqrt((ours**2).mean() / (theirs**2).mean())), float((ours.abs() < 2 * frame.reading_std).mean())


def signals_table(seeds: list[int]) -> pd.DataFrame:
    runs = {kind: np.array([against_the_recipe(kind, seed) for seed in seeds]) for kind in KINDS}
    runs["all"] = np.concatenate(list(runs.values()))
    rows = {kind: [np.exp(np.log(x[:, 0]).mean()), x[:, 0].max(), 100 * x[:, 1].mean()] for kind, x in runs.items()}
    return pd.DataFrame(rows, ["geometric mean", "worst", "coverage, %"]).T.rename_axis("error over the recipe's")


def main(data: Path, output: Path, seeds: list[int], signal_seeds: list[int]) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, ranges = Path(name), [f"range_{anchor}_m" for anchor in range(1, 5)]
        real = pd.DataFrame({each: errors(data / f"{each}.csv", folder, ranges) for each in RECORDINGS}).T
        real.loc["mean"] = real.mean()
        simulated = {}
        for scenario, draw in SCENARIOS.items():
            runs = []
            for seed in seeds:
                draw(seed).to_csv(folder / "simulated.csv", index=False)
                runs.append(errors(folder / "simulated.csv", folder, ["range_m"]))
            simulated[scenario] = pd.DataFrame(runs).mean()
    tables = real.rename_axis("UWB ranges, RMSE in m"), pd.DataFrame(simulated).T.rename_axis("simulated, RMSE in m")
    figure, axes = panels(1, 2)
    for axis, table in zip(axes, tables):
        table.plot.barh(ax=axis, logx=axis is axes[1], xlabel="RMSE, m", ylabel="").invert_yaxis()
    report(output, "denoise", figure, signals_table(signal_seeds), *tables)


if __name__ == "__main__":
    launch(main, "denoise")
