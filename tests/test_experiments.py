"""Each experiment runs at a tiny size, and writes its plot and tables of finite numbers."""

import re
import shutil
import sys
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
import yaml

ROOT = Path(__file__).parents[1]
ONE = {"widths": [3], "noises": [1], "intensities": [1], "epochs": 1, "seeds": 1, "learning_rates": [0.01]}
# The folder of data that each needs, and the settings that make it tiny.
EXPERIMENTS = {
    "attitude": (".", {"size": 32, "steps": 300, "scored_steps": 300, "held_out": ["tumvi"]}),
    "benchmark": (
        None,
        {"only": "^KF, n = (2, 128|4, 1024) × 200$", "rounds": 1, "peers": ["filterpy"], "scaling": False},
    ),
    "counts": (None, {"cases": [[3, 0.05]], "runs": 2, "steps": 50, "particles": 100}),
    "denoise": ("uwb", {"seeds": [0], "signal_seeds": [0]}),
    "disc": (None, {"sequences": 16, "steps": 5}),
    "everyday": (None, {"series": 3, "steps": 40}),
    "gnss": ("gnss", {}),
    "growth": (None, {"runs": 4, "steps": 10}),
    "learned": ("uwb", {}),
    "lockout": (None, {"tracks": 4}),
    "lorenz": (None, {"paths": 2, "steps": 20, "window": 5, "batch": 2, "hidden": 4, "updates": 1}),
    "modes": ("uwb", {"window": 100}),
    "motions": ("motions", {"folds": 2, "width": 4, "steps": 1, "median_widths": [3], "gru_widths": [4]}),
    "navigation": ("attitude", {"steps": 1100, "runs": 2, "imu_noises": [[1e-4, 1e-2]]}),
    "real_signals": ("signals", {"design": ["wind_speed"], "held_out": ["glucose_cgm"]}),
    "rotation": (None, {"runs": 4, "steps": 20, "sweep": [2, 3]}),
    "seasons": (None, {"months": 60}),
    "sphere": (None, {"sizes": [3], "learned_sizes": [3], "runs": 2, "steps": 10, "particle_count": 20}),
    "tilt": ("imu", {}),
    "tracker": (None, {"objects": [5], "frames": 12}),
    "uwb": ("uwb", {"window": 100}),
}
# The cells that are meant to be blank, as a pattern for "row: column".
BLANKS = {
    "everyday": "(torchfilter, first call|statsmodels, in turn): largest shortfall of log-likelihood",
    "learned": "the filter before training: training, s",
    "lockout": "Gaussian: % lost: .*",
    "lorenz": "(readings|learned Q and R|StateNoise for Q): published|(readings|EKF): training, s",
    "navigation": "[EU]KF, robust: simulated NEES / 15",
    "rotation": "(?!fixed point|one step).*: learned σ",
}
NUMBER = r"-?\d[\d,]*(\.\d+)?(e[+-]\d+)?"


def wrong_cells(text, blanks=""):
    """Those that hold no finite number, or are not blank where they should be."""
    wrong = []
    for table in text.strip().split("\n\n"):
        (_, *columns), rule, *rows = (line[2:-2].split(" | ") for line in table.splitlines())
        assert columns and rows and set(rule) == {"---"}
        for row, *cells in rows:
            for column, cell in zip(columns, cells, strict=True):
                place = f"{row}: {column}"
                if not re.fullmatch("" if re.fullmatch(blanks, place) else f"{NUMBER}( ± {NUMBER})?", cell):
                    wrong.append(place)
    return wrong


@pytest.mark.parametrize("cell", ["", "nan", "inf", "-inf", "None", "1.5 ± nan"])
def test_a_cell_without_a_number_is_found(cell):
    assert wrong_cells(f"| x | a | b |\n| --- | --- | --- |\n| row | 1,200 ± 3.1e-05 | {cell} |\n") == ["row: b"]


def test_every_experiment_is_listed():
    launched = {path for path in (ROOT / "experiments").rglob("*.py") if "    launch(main" in path.read_text("utf-8")}
    assert {path.parent.name if path.stem == "__main__" else path.stem for path in launched} == set(EXPERIMENTS)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_it_runs(name, tmp_path, request, monkeypatch, float32):
    pytest.importorskip("vqf", reason="the experiments need their extra")
    if name == "benchmark" and sys.platform != "linux":
        pytest.skip("the benchmark measures memory by Linux's means")
    folder, tiny = EXPERIMENTS[name]
    settings = yaml.safe_load((ROOT / "configs" / f"{name}.yaml").read_text())
    settings |= {key: value for key, value in ONE.items() if key in settings} | tiny | {"output": tmp_path}
    if folder:
        settings["data"] = request.getfixturevalue("data") / folder
    if folder in ("uwb", "imu", "signals"):
        settings["data"] = shutil.copytree(settings["data"], tmp_path / "data", copy_function=shutil.copyfile)
        for path in settings["data"].glob("*.csv"):
            pd.read_csv(path).iloc[: 1100 if folder == "imu" else 300].to_csv(path, index=False)
    module = import_module(f"experiments.{name}" + ".__main__" * (name == "benchmark"))
    if name == "denoise":
        monkeypatch.setattr(module, "KINDS", ["steps"])
        monkeypatch.setattr(module, "SCENARIOS", dict(list(module.SCENARIOS.items())[:1]))
    module.main(**settings)
    assert not wrong_cells((tmp_path / f"{name}.md").read_text("utf-8"), BLANKS.get(name, ""))
    assert (tmp_path / f"{name}.png").stat().st_size > 1000
