"""What users have stored must always load. These examples are never edited; a new format adds its own."""

import json
import math
import pickle
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchfilter as tf
from tests.zoo import FILTERS, close
from torchfilter._tool.cli import main
from torchfilter._tool.denoising.storing import load_models, save_models
from torchfilter.training import FilterModule

STORED = Path(__file__).parent / "stored"
STATE_1 = {
    "initial_mean": [0.0, 0.0],
    "initial_covariance": [[1.0, 0.0], [0.0, 1.0]],
    "transition": [[1.0, 1.0], [0.0, 1.0]],
    "observation": [[1.0, 0.0]],
    "process_noise.log_factor": math.log(6),
    "process_noise.base": 1.0,
    "process_noise.dt": 1.0,
    "observation_noise.log_factor": [math.log(2)],
    "observation_noise.mixing": [[0.0]],
    "observation_noise.base": [[3.0]],
    "update.log_factor": math.log(2),
    "update.base": 2.0,
}
CHECKPOINT_1 = {
    "format": 1,
    "settings": {
        "objective": "nll",
        "learning_rate": 0.1,
        "degrees_of_freedom": 4.0,
        "bandwidth_prior": 0.1,
        "burn_in": 0,
        "truth_indices": None,
        "smooth": False,
    },
    "filter": {
        "kind": "MCKF",
        "learned": ["process_noise.log_factor", "observation_noise.log_factor", "observation_noise.mixing"],
        "process_noise": {"size": 2, "structure": "scalar", "order": 2},
        "observation_noise": {"size": 1, "structure": "full", "order": None},
        "backend": "auto",
        "rule": "OneStepCorrentropy",
        "rule_settings": {"scale": "noise"},
    },
}
DENOISE_1 = {
    "torchfilter_denoise_format": 1,
    "timed": False,
    "columns": {
        "x": {
            "noise": 0.1,
            "time_step": 1.0,
            "level_diffusion": 0.01,
            "rate_diffusion": 0.01,
            "usual_rate": 20.0,
            "bandwidth": 3.0,
        }
    },
}


def test_checkpoint_format_1(tmp_path):
    state = {f"filter.{key}": torch.tensor(value) for key, value in STATE_1.items()}
    torch.save({"state_dict": state, "torchfilter": CHECKPOINT_1}, tmp_path / "old.ckpt")
    layer = FilterModule.load_from_checkpoint(tmp_path / "old.ckpt").filter
    close(layer.process_noise(), [[2, 3], [3, 6]])
    close((layer.observation_noise(), layer.bandwidth), (6, 4))
    assert layer.update.scale == "noise"


def test_denoise_format_1(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.json").write_text(json.dumps(DENOISE_1))
    (tmp_path / "in.csv").write_text("x\n0\n1\n2\n3\n4\n99\n6\n7\n8\n9\n")
    assert main(["denoise", "in.csv", "--model", "old.json"]) == 0
    close(pd.read_csv("in_clean.csv").x_estimate.to_numpy(), list(range(10)), 1e-3)


@pytest.mark.parametrize("name", [*FILTERS, "motion", "product", "tilt"])
def test_whole_layers_of_format_1(name):
    case = torch.load(STORED / "layers_1.pt", weights_only=False)[name]
    layer, inputs = case["layer"], case["inputs"]
    close((layer(*inputs), layer.smooth(*inputs)), (case["filtered"], case["smoothed"]))
    assert repr(layer) and type(case["filtered"]) is tf.FilterResult
    if name in FILTERS:
        fresh = FILTERS[name]()
        fresh.load_state_dict(torch.load(STORED / "state_dicts_1.pt")[name])
        close(fresh(*inputs), case["filtered"])
        close(layer.forecast(None, 2), fresh.forecast(None, 2))


@pytest.mark.parametrize("name", ["IMM", "particles", "unknown"])
def test_the_other_families_and_their_beliefs_of_format_1(name):
    case = torch.load(STORED / "families_1.pt", weights_only=False)[name]
    for start, expected in ((None, case["first"].mean), (case["first"].final, case["second"])):
        torch.manual_seed(1)
        close(case["layer"](*case["inputs"], initial=start).mean, expected)


@pytest.mark.parametrize("through", ["pickle", "state dict"])
def test_an_attitude_filter_of_format_1_keeps_its_settings_and_goes_on(through):
    case = torch.load(STORED / "families_1.pt", weights_only=False)["attitude"]
    layer = stored = case["layer"]
    if through == "state dict":
        layer = tf.AttitudeFilter(stored.dt)
        layer.load_state_dict({name: getattr(stored, name) for name in ("base", "log_factor")})
    assert layer.settings == stored.settings and len(list(layer.parameters())) == 1
    close(layer.further, stored.further)
    for start, expected in ((None, case["first"].mean), (case["first"].final, case["second"])):
        close(layer(*case["inputs"], initial=start).mean, expected, 1e-3)


def test_other_pickles_of_format_1():
    stored = torch.load(STORED / "others_1.pt", weights_only=False)
    assert type(stored["prediction"]) is tf.Prediction and type(stored["correction"]) is tf.Correction
    assert stored["module"]({"observations": torch.zeros(1, 3, 2)}).mean.shape == (1, 3, 4)
    close(stored["metric"](*torch.eye(3)[:2, None]), math.pi / 2)
    assert stored["data"].read.decimal is None


@pytest.mark.parametrize("keywords", [{}, {"strict": False}, {"weights_only": True}])
def test_a_whole_checkpoint_of_format_1(keywords):
    expected = torch.load(STORED / "checkpoint_1_result.pt")
    layer = FilterModule.load_from_checkpoint(STORED / "checkpoint_1.ckpt", **keywords).filter
    close(layer(expected["inputs"]).mean, expected["mean"])


@pytest.mark.parametrize("mode", ["smoothed", "causal"])
def test_a_denoise_model_of_format_1_cleans_about_as_it_did(mode):
    before = pd.read_csv(STORED / f"denoise_1_{mode}.csv")
    now = tf.denoise(before.iloc[:, :2], causal=mode == "causal", model=STORED / "denoise_1.json")
    assert ((now.range_m_estimate - before.range_m_estimate) / before.range_m_std).std() < 0.2
    assert (now.range_m_std / before.range_m_std).median() == pytest.approx(1, abs=0.1)
    assert (now.range_m_weight < 0.3).equals(before.range_m_weight < 0.3)


@pytest.mark.parametrize("mode", ["smoothed", "causal"])
def test_denoise_models_of_format_2_clean_about_as_well_as_they_did(mode):
    before, names = pd.read_csv(STORED / "denoise_2.csv"), ["cycle", "paced", "steps", "coarse", "heading"]
    now = tf.denoise(before[["time", *names]], causal=mode == "causal", model=STORED / "denoise_2.json")

    def error(estimate, name):
        return (((estimate - before[f"true_{name}"] + 180) % 360 - 180) ** 2).mean() ** 0.5

    ratios = [error(now[f"{name}_estimate"], name) / error(before[f"{name}_{mode}"], name) for name in names]
    assert math.prod(ratios) < 1.1 ** len(names) and max(ratios) < (1.3 if mode == "causal" else 1.2)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_denoise_model_is_saved_again_whole(version, tmp_path):
    models, timed = load_models(STORED / f"denoise_{version}.json")
    save_models(tmp_path / "again.json", models, timed)
    assert load_models(tmp_path / "again.json") == (models, timed)


def test_a_denoise_model_of_format_3_gives_its_recorded_results():
    expected = pd.read_csv(STORED / "denoise_3.csv")
    now = tf.denoise(expected.iloc[:, :3], series="sensor", model=STORED / "denoise_3.json")
    pd.testing.assert_frame_equal(now, expected, atol=1e-3)


def test_a_stream_of_format_1():
    """It has had the readings 1 and 3, at the times 1 and 3."""
    stream, motion = pickle.loads((STORED / "stream_1.pickle").read_bytes()), tf.ConstantVelocity()
    layer = tf.KalmanFilter(motion.transition, motion.observation, motion.process_noise, 0.5)
    close(stream.step([2.5], time=2), layer(torch.tensor([[1.0], [2.5], [3.0]])).mean[-1])
