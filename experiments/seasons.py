"""A seasonal model that shrugs off outliers, on monthly series from statsmodels' data sets."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from statsmodels.datasets import co2, elec_equip, elnino
from statsmodels.tsa.seasonal import STL

import torchfilter as tf

from .common import launch, report


def monthly() -> dict[str, pd.Series]:
    sea = elnino.load_pandas().data.iloc[:, 1:].to_numpy().ravel()
    return {
        "CO₂, ppm": co2.load_pandas().data.co2.resample("MS").mean(),
        "sea temperature, °C": pd.Series(sea, pd.date_range("1950", periods=len(sea), freq="MS")),
        "electrical equipment orders": elec_equip.load().data.iloc[:, 0],
    }


def spoiled(series: pd.Series, share: float, random: np.random.Generator) -> pd.Series:
    """Outliers of 5 to 15 times the spread of a month's change fall anywhere, the first year too."""
    sizes = random.uniform(5, 15, len(series)) * random.choice([-1, 1], len(series)) * series.diff().std()
    return series + sizes * (random.random(len(series)) < share)


def decomposed(series: pd.Series, is_robust: bool) -> tuple[tf.Structural, tf.FilterResult]:
    layer = tf.Structural(tf.Trend(2), tf.Seasonal(12), update=tf.OneStepCorrentropy() if is_robust else None)
    tf.fit(layer, series, degrees_of_freedom=4 if is_robust else None)
    with torch.no_grad():
        return layer, layer.smooth(series)


def trend_and_season(series: pd.Series, method: str) -> np.ndarray:
    if method == "robust STL":
        parts = STL(series.interpolate(), 12, robust=True).fit()
        return np.stack([parts.trend, parts.seasonal])
    layer, result = decomposed(series, method == "robust rule")
    return np.stack([part[:, 0] for part in layer.components(result).values()])


def main(output: Path, share: float, seeds: int, months: int) -> None:
    changes = {}
    for name, whole in monthly().items():
        series = whole.iloc[-months:]
        for method in ("Gaussian", "robust STL", "robust rule"):
            draws = [trend_and_season(spoiled(series, share, np.random.default_rng(k)), method) for k in range(seeds)]
            changes[name, method] = np.sqrt(((draws - trend_and_season(series, method)) ** 2).mean((0, 2)))
    titles = "RMS change of the trend", "RMS change of the season"
    tables = [pd.Series({key: x[k] for key, x in changes.items()}).unstack(0).rename_axis(titles[k]) for k in (0, 1)]

    series = spoiled(monthly()["CO₂, ppm"].iloc[-min(months, 180) :], share, np.random.default_rng(0))
    layer, result = decomposed(series, is_robust=True)
    figure = tf.plot(result, series.to_frame("CO₂, ppm"), forecast=layer.forecast(result, 36))
    report(output, "seasons", figure, *tables)


if __name__ == "__main__":
    launch(main, "seasons")
