"""`AttitudeFilter` beside VQF on five laboratories' recordings, leaving each laboratory out of training in turn."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from vqf import VQF, offlineVQF

from torchfilter import AttitudeFilter
from torchfilter._models.attitude.settings import Settings

from .attitude_training import scores, train, with_settings
from .common import launch, panels, report
from .imu_recordings import Recording, load

ANGLES, MODES = ("tilt", "heading"), ("causal", "smoothed")


def by_vqf(recording: Recording, offline: bool = False) -> torch.Tensor:
    sensors = [*recording.sensors, None][:3]
    run = offlineVQF(*sensors, recording.dt) if offline else VQF(recording.dt).updateBatch(*sensors)
    return torch.from_numpy(run["quat6D" if sensors[2] is None else "quat9D"])


@torch.no_grad()
def compared(layer: AttitudeFilter, recordings: list[Recording]) -> pd.DataFrame:
    """In degrees: a row for each recording, mode and angle."""
    rows = []
    for each in recordings:
        sensors, truth = [*map(torch.tensor, each.sensors)], (torch.tensor(each.truth), torch.tensor(each.scored))
        for mode, run in zip(MODES, (layer, layer.smooth)):
            result = run(*sensors, time_steps=each.dt)
            ours, theirs = (
                scores(result.mean[:, :4], result.covariance, *truth),
                scores(by_vqf(each, mode != "causal"), None, *truth),
            )
            for angle, *figures in zip(ANGLES, ours.errors.tolist(), ours.stated.tolist(), theirs.errors.tolist()):
                rows.append((each.laboratory, each.name, mode, angle, *figures))
    return pd.DataFrame(rows, columns=["laboratory", "recording", "mode", "angle", "ours", "stated", "VQF"])


def ratios(table: pd.DataFrame) -> pd.DataFrame:
    """Of each laboratory's mean errors, ours to VQF's."""
    means = table.pivot_table(["ours", "VQF"], "laboratory", ["mode", "angle"], sort=False)
    shares = means["ours"] / means["VQF"]
    shares.loc["geometric mean"] = np.exp(np.log(shares).mean())
    return shares.set_axis([" ".join(each) for each in shares.columns], axis=1)


def extremes(table: pd.DataFrame) -> pd.DataFrame:
    """The stated spread is compared with the error as far as the truth's own degree allows."""
    shares = {
        "error / (2 × VQF's + 1°)": table.ours / (2 * table.VQF + 1),
        "error / √(stated² + 1°²)": table.ours / np.hypot(table.stated, 1),
        "stated / √(error² + 1°²)": table.stated / np.hypot(table.ours, 1),
    }
    worst = pd.DataFrame(shares).groupby(table["mode"] + " " + table.angle, sort=False).max()
    return worst.T.rename_axis("the worst recording")


@torch.no_grad()
def speed(recordings: list[Recording]) -> pd.DataFrame:
    many, layer = [recordings[index % len(recordings)] for index in range(64)], AttitudeFilter(recordings[0].dt)
    wide = [torch.tensor(np.stack(series)) for series in zip(*(each.sensors for each in many))]
    narrow, one = [series.float() for series in wide], [series[0] for series in wide]
    works = {
        ("VQF", "64 recordings"): lambda: [by_vqf(each) for each in many],
        ("ours", "64 recordings"): lambda: layer(*wide),
        ("ours, float32", "64 recordings"): lambda: layer(*narrow),
        ("VQF", "one"): lambda: by_vqf(many[0]),
        ("ours", "one"): lambda: layer(*one),
        ("VQF", "one, smoothed"): lambda: by_vqf(many[0], offline=True),
        ("ours", "one, smoothed"): lambda: layer.smooth(*one),
        ("ours, float32", "one"): lambda: layer(*(series[0] for series in narrow)),
        ("ours, float32", "one, smoothed"): lambda: layer.smooth(*(series[0] for series in narrow)),
    }
    seconds: dict[tuple[str, str], float] = {}
    for name, work in [*works.items()] * 5:
        began = time.perf_counter()
        work()
        seconds[name] = min(seconds.get(name, np.inf), time.perf_counter() - began)
    return (1000 * pd.Series(seconds)).unstack().rename_axis("milliseconds")


def main(
    data: Path,
    output: Path,
    start: dict[str, float],
    fixed: list[str],
    epochs: int,
    learning_rate: float,
    size: int,
    steps: int,
    scored_steps: int | None,
    held_out: list[str] | None,
) -> None:
    """`start` holds the settings from which training begins. The last table holds those to ship."""
    recordings = load(data)
    judged = [each.near_its_score(scored_steps) for each in recordings] if scored_steps else recordings

    def trained(without: str | None) -> torch.Tensor:
        return train(
            [each for each in recordings if each.laboratory != without],
            start,
            fixed,
            epochs,
            learning_rate,
            size,
            steps,
        )

    learned = pd.Series(trained(None).tolist(), Settings._fields).map("{:.2g}".format)
    print("trained on all:", learned.to_dict(), flush=True)
    names = held_out or dict.fromkeys(each.laboratory for each in recordings)
    table = pd.concat(
        compared(with_settings(trained(x)), [each for each in judged if each.laboratory == x]) for x in names
    )
    table = table.reset_index(drop=True)
    figure, axes = panels(2, 2)
    for axis, ((mode, angle), rows) in zip(axes.flat, table.groupby(["mode", "angle"], sort=False)):
        for name, own in rows.groupby("laboratory", sort=False):
            axis.plot(own.VQF, own.ours, "o", label=name)
        axis.axline((1, 1), (2, 2), color="0.6", linewidth=1)
        axis.set(title=f"{angle}, {mode}", xlabel="VQF's error, degrees", ylabel="ours, held out", xlim=0, ylim=0)
    axes[0, 0].legend()
    degrees = table[table["mode"] == "causal"].pivot_table(["ours", "VQF"], "laboratory", "angle", sort=False)
    tables = (
        ratios(table).rename_axis("our error / VQF's, held out"),
        degrees.set_axis([" ".join(each) for each in degrees.columns], axis=1).rename_axis("causal error, degrees"),
        extremes(table).rename_axis("the worst recording, held out"),
        ratios(compared(AttitudeFilter(0.01), judged)).rename_axis("our error / VQF's, as shipped"),
        speed([each for each in judged if each.laboratory == "broad"]),
        learned.to_frame("trained on all").rename_axis("setting"),
    )
    report(output, "attitude", figure, *tables)


if __name__ == "__main__":
    launch(main, "attitude")
