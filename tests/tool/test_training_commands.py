from pathlib import Path

import pandas as pd
import pytest
import torch

from experiments.recordings import recording
from torchfilter._tool.cli import main
from torchfilter.training import CsvDataModule, FilterModule

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture(autouse=True)
def demo_recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("outputs").mkdir()
    recording(rows=600).to_csv("outputs/demo.csv", index=False)


def test_fit_validate_test_predict_and_resume(capsys):
    config = ["--config", str(CONFIGS / "fit_motion.yaml")]
    assert main(["fit", *config, "--trainer.max_epochs", "30"]) == 0
    (checkpoint,) = Path().rglob("epoch*.ckpt")
    assert FilterModule.load_from_checkpoint(checkpoint).filter.observation_noise() < 0.01
    restored = [*config, "--ckpt_path", str(checkpoint)]
    for command, metric in (("validate", "val_rmse"), ("test", "test_nees")):
        assert main([command, *restored]) == 0 and metric in capsys.readouterr().out
    assert main(["predict", *restored, "--predictions", "out.csv"]) == 0
    assert (pd.read_csv("out.csv").mean_0 - pd.read_csv("outputs/demo.csv").true_range_m).abs().median() < 0.03
    assert main(["fit", *restored, "--trainer.max_epochs", "40"]) == 0
    assert list(Path().rglob("epoch=39*.ckpt"))


def test_the_other_configs_run_on_the_cpu():
    on_cpu = ["--trainer.accelerator=cpu", "--trainer.devices=1", "--trainer.num_nodes=1", "--trainer.strategy=auto"]
    configs = [f"--config={CONFIGS / name}" for name in ("fit_matrices.yaml", "several_gpus.yaml")]
    assert main(["fit", *configs, *on_cpu, "--trainer.max_epochs=2"]) == 0
    assert type(FilterModule.load_from_checkpoint(*Path().rglob("epoch*.ckpt")).filter).__name__ == "MCKF"


def test_a_checkpoint_cannot_name_code_to_run():
    trap = {"filter": {"class_path": "pathlib.Path.touch", "init_args": {}}, "_instantiator": "os.abort"}
    torch.save({"hyper_parameters": trap, "state_dict": {}, "pytorch-lightning_version": "2.6.0"}, "trap.ckpt")
    assert main(["test", "--config", str(CONFIGS / "fit_motion.yaml"), "--ckpt_path", "trap.ckpt"]) == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data.columns=[speed]", "no column 'speed'"),
        ("--data.train=absent.csv", "absent.csv"),
        ("--model.objective=best", "objective"),
        ("--model.colour=red", "colour"),
        ("--data.controls=[range_m]", "control range_m is empty"),
    ],
)
def test_a_mistake_gets_one_line(flags, message, capsys):
    assert main(["fit", "--config", str(CONFIGS / "fit_motion.yaml"), flags]) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_tracks_are_split_and_ordered():
    Path("tracks.csv").write_text("id;t;x\nb;3;1,5\na;2;2,5\nb;1;NA\n")
    (batch,) = CsvDataModule(["x"], test="tracks.csv", time="t", group="id").test_dataloader()
    assert batch["observations"].nan_to_num(-1)[..., 0].tolist() == [[-1, 1.5], [2.5, -1]]
    assert batch["time_steps"][0].tolist() == [0, 2] and batch["lengths"].tolist() == [2, 1]
