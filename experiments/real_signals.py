"""`denoise`, with its defaults, on real series from many fields. They have no truth, so each is its own.

whole    A tenth of the readings is hidden. The error on them, over that of linear interpolation.
spoiled  Noise, spikes and two bursts are added. The error, over that of a Hampel filter and a spline.
accused  The percentage of the untouched readings that are called outliers.
kept     The share of the untouched range that the estimate keeps, against a running median of three.
covered  The percentage of hidden readings within two standard deviations, the estimate's and the noise's together.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import make_smoothing_spline

import torchfilter

from .common import launch, panels, report


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def spoil(values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    size, faulty = np.ptp(np.quantile(values, [0.005, 0.995])), random.random(len(values)) < 0.03
    for start in random.integers(10, len(values) - 20, 2):
        faulty[start : start + 6] = True
    spikes = random.choice([-1, 1], len(values)) * random.uniform(0.3, 2, len(values))
    return values + size * (0.01 * random.normal(size=len(values)) + faulty * spikes)


def recipe(time: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Unlike that for generated signals, it copes with flat stretches and uneven times."""
    series = pd.Series(readings)
    distance = (series - series.rolling(11, 1, center=True).median()).abs()
    spread = 1.4826 * distance.rolling(101, 1, center=True).median()
    kept = (distance <= 4 * np.maximum(spread, 0.02 * series.std())).to_numpy()
    steps = (time - time[0]) / np.median(np.diff(time))
    return make_smoothing_spline(steps[kept], readings[kept])(steps.clip(steps[kept][0], steps[kept][-1]))


def score(time: np.ndarray, values: np.ndarray, causal: bool) -> dict[str, float]:
    def clean(readings: np.ndarray) -> list[np.ndarray]:
        table = torchfilter.denoise(pd.DataFrame({"time": time, "value": readings}), "time", causal=causal)
        return [table[f"value_{column}"].to_numpy() for column in ("estimate", "std", "weight")]

    random = np.random.default_rng(0)
    hidden = random.random(len(values)) < 0.1
    hidden[[0, -1]] = False
    filled, std, _ = clean(np.where(hidden, np.nan, values))
    missed, noise = (filled - values)[hidden], rms((filled - values)[~hidden])
    spoiled, (estimate, _, weights) = spoil(values, random), clean(values)
    return {
        "whole": rms(missed) / rms(np.interp(time[hidden], time[~hidden], values[~hidden]) - values[hidden]),
        "spoiled": rms(clean(spoiled)[0] - values) / rms(recipe(time, spoiled) - values),
        "accused": 100 * float(np.mean(weights < 0.3)),
        "kept": np.ptp(estimate) / np.ptp(pd.Series(values).rolling(3, center=True).median().dropna()),
        "covered": 100 * float(np.mean(abs(missed) <= 2 * np.hypot(std[hidden], noise))),
    }


def summary(table: pd.DataFrame) -> dict[str, float]:
    whole, spoiled = np.exp(np.log(table[["whole", "spoiled"]]).mean())
    return {
        "whole": whole,
        "worst whole": table.whole.max(),
        "spoiled": spoiled,
        "worst spoiled": table.spoiled.max(),
        "accused, %": table.accused.mean(),
        "least kept": table.kept.min(),
        "covered, %": table.covered.mean(),
    }


def main(data: Path, output: Path, design: list[str], held_out: list[str]) -> None:
    recordings = {name: pd.read_csv(data / f"{name}.csv").to_numpy(float).T for name in design + held_out}
    smoothed, causal = (
        pd.DataFrame({name: score(*recording, causal) for name, recording in recordings.items()}).T
        for causal in (False, True)
    )
    groups = {"held out": smoothed.loc[held_out], "used in design": smoothed.loc[design], "all": smoothed}
    summaries = pd.DataFrame({name: summary(table) for name, table in (groups | {"all, --causal": causal}).items()}).T
    figure, axis = panels()
    figure.set_figheight(1 + 0.3 * len(recordings))
    smoothed[["whole", "spoiled"]].plot.barh(ax=axis, xlabel="error over the baseline's").invert_yaxis()
    axis.axvline(1, color="0.5")
    tables = summaries.rename_axis("series"), smoothed.rename_axis("smoothed"), causal.rename_axis("--causal")
    report(output, "real_signals", figure, *tables)


if __name__ == "__main__":
    launch(main, "real_signals")
