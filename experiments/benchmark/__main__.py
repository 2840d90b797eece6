"""`python -m experiments.benchmark`: every library on the same work, in one run."""

import re
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from ..common import launch, panels, report
from .contenders import CONTENDERS, OUR_LOOP, OURS, PEERS
from .peak import multiplications, peak_rate
from .problems import EXTENDED, LINEAR, SPHERE, UNSCENTED, Case
from .scaling import scaling_table
from .worker import Worker, start_case, time_calls

SHAPES = ((1024, 200), (32, 200), (1, 10_000))
SIZES = (2, 4, 8, 16, 32, 64)
SIZE_SHAPES = ((128, 200, False), (128, 200, True), (1, 2000, False))
NETWORKS = (("EKF", 4, 32), ("EKF", 8, 64), ("UKF", 8, 64), ("EKF", 16, 256))
CASES = [
    *(
        Case(name, *shape, n=3 if name == SPHERE else 4, gradient=gradient)
        for name, gradient, shape in product((*LINEAR, *EXTENDED, *UNSCENTED, SPHERE), (False, True), SHAPES)
    ),
    Case(shared_covariance=True),
    Case(batch=1, streaming=True),
    *(Case("KF", batch, steps, n, gradient) for (batch, steps, gradient), n in product(SIZE_SHAPES, SIZES)),
    *(Case(name, 64, 100, n, True, width=width) for name, n, width in NETWORKS),
    *(Case("KF", batch, 100, n) for batch, n in product((64, 1), (32, 64, 128))),
    *(Case("KF", batch, 100, 32, gradient=True) for batch in (64, 1)),
    *(Case("KF", 64, 100, sensors=sensors) for sensors in (16, 256)),
    *(
        Case(name, square_root=True, gradient=gradient)
        for name, gradient in product(("KF", "MCKF", "UKF"), (False, True))
    ),
]


def compare(case: Case, workers: dict[str, Worker], device: str, rounds: int, peers: list[str]) -> list[dict]:
    """Check that the answers agree, then time the libraries in turns, so that a slow spell falls on all alike."""
    rows, reference = {}, None
    for name, worker in workers.items():
        # Our loop is slow, so it runs where there is a peer of its kind, and otherwise on one shape.
        if name == OUR_LOOP and case.batch != 32 and (case.filter != "KF" or case.n > 4 or case.streaming):
            continue
        if name != OURS and (case.sensors or case.square_root or (peers and name not in peers)):
            continue
        try:
            started = worker(start_case, name, case, device)
        except TimeoutError:
            print(f"{case}: {name} gave no answer in {worker.patience:.0f} s", flush=True)
            continue
        if started is not None:
            means, first_call, megabytes = started
            reference = means if reference is None else reference
            differences = np.abs(means - reference[: len(means)]) / np.abs(reference).max()
            if not (case.filter.startswith("MC") and name in PEERS) and not differences.max() < 1e-3:
                raise SystemExit(f"{case}: {name} disagrees by {differences.max():.2g}")
            rows[name] = {
                "work": multiplications(case),
                "case": str(case),
                "library": name,
                "first call, s": first_call,
                "MB": megabytes,
                "times": [],
            }
    for _, (name, row) in product(range(rounds), list(rows.items())):
        if sum(row["times"]) < 2:
            try:
                row["times"] += workers[name](time_calls, 0.15)
            except TimeoutError:
                print(f"{case}: {name} hung", flush=True)
                row["times"] = [float("inf")]
    for row in rows.values():
        row["ms"] = 1e3 * float(np.median(row.pop("times")))
    print(case, {name: round(row["ms"], 3) for name, row in rows.items()}, flush=True)
    return [row for row in rows.values() if np.isfinite(row["ms"])]


def plot(ratios: pd.DataFrame):
    figure, (left, right) = panels(1, 2)
    chosen = {
        str(case): case.filter + ", gradient" * case.gradient
        for case in CASES
        if (case.batch, case.shared_covariance) == (1024, False)
    }
    shown = ratios.reindex(index=list(chosen), columns=["dynamax"]).dynamax.rename(chosen).dropna()
    left.bar_label(left.barh(shown.index, shown), fmt="%.0f", fontsize=8)
    left.set(title="n = 4, 1024 × 200", xlabel="times as fast as dynamax's Gaussian filter")
    left.invert_yaxis()
    by_size = ratios.reindex([str(Case(batch=128, n=n)) for n in SIZES]).set_axis(SIZES)
    for name in by_size.columns.intersection(list(PEERS)):
        right.loglog(by_size[name], ".-", label=name)
    right.axhline(1, color="k", lw=1)
    right.set_xticks(SIZES, map(str, SIZES))
    right.set_xticks([], minor=True)
    right.set(title="KF, 128 × 200, m = n / 2", xlabel="n", ylabel="times as fast as the peer")
    right.legend(fontsize=8)
    return figure


def main(output: Path, device: str, rounds: int, patience: float, only: str, peers: list[str], scaling: bool) -> None:
    """`only` keeps the cases whose names match that pattern, and `peers`, if it names any, those libraries."""
    workers = {name: Worker(patience) for name in CONTENDERS}
    growth = [scaling_table()] if scaling and device == "cpu" else []
    try:
        rows = [
            row for case in CASES if re.search(only, str(case)) for row in compare(case, workers, device, rounds, peers)
        ]
    finally:
        for worker in workers.values():
            worker.close()
    results = pd.DataFrame(rows)
    times, first, memory = (
        results.pivot_table(values, "case", "library", sort=False).reindex(results.case.unique())
        for values in ("ms", "first call, s", "MB")
    )
    ratios = times.drop(columns=OURS).div(times[OURS], axis=0)
    speed = pd.concat([times[OURS].rename(f"{OURS}, ms"), ratios], axis=1).rename_axis("time as a multiple of ours")
    usual = [case for case in times.index if "1024" in case or "× 100," in case + ","]
    tables = speed, first.loc[usual].rename_axis("first call, s"), memory.loc[usual].rename_axis("peak memory, MB")
    work = results[results.library == OURS].set_index("case").work.dropna()
    shares = (
        (100 * work / (1e-3 * times[OURS][work.index]) / peak_rate()).to_frame("% of peak").rename_axis("arithmetic")
    )
    report(output, "benchmark", plot(ratios), *tables, shares, *growth)


if __name__ == "__main__":
    launch(main, "benchmark")
