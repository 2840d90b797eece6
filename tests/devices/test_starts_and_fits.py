"""What the CPU gets right by looking at values, a device must get right too."""

import math
from copy import deepcopy

import pandas as pd
import pytest
import torch
from torch.utils._pytree import tree_map

import torchfilter as tf
from tests.devices.stand_in import waits
from tests.devices.test_table import trainer_on
from tests.zoo import as_method, close
from torchfilter._engine.devices import widest_dtype
from torchfilter.training import CsvDataModule, FilterModule

pytestmark = pytest.mark.usefixtures("like_mps")
MOTION = tf.ConstantVelocity(1, 0.1)


def tracker(method, device, start=None, **options):
    F, H = (torch.as_tensor(x).float().to(device) for x in (MOTION.transition, MOTION.observation))
    return as_method(method, F, H, 1e-3, 0.01, initial=start or tf.Gaussian([0, 0], 1.0), **options).float().to(device)


def track(steps=10):
    readings = 3 * torch.arange(steps)[:, None] * 0.1 + 0.1 * torch.randn(3, steps, 1)
    readings[0, :2] = torch.nan
    return readings


def exact(start, readings, call="forward"):
    return getattr(tf.KalmanFilter(MOTION.transition, MOTION.observation, 1e-3, 0.01), call)(
        readings.double(), initial=start.to(torch.float64)
    )


def agrees(mean, covariance, expected, rows=slice(4, None)):
    spread = expected.covariance.diagonal(0, -2, -1)[:, rows].sqrt()
    assert ((mean.cpu() - expected.mean)[:, rows].abs() < 0.01 * spread).all()
    close(covariance.cpu().diagonal(0, -2, -1)[:, rows].sqrt() / spread, torch.ones_like(spread), 0.01)


@pytest.mark.parametrize("variance", [1e8, math.inf])
@pytest.mark.parametrize("is_given", [False, True], ids=["own", "given"])
@pytest.mark.parametrize("method", ["linear", "extended", "unscented"])
@torch.no_grad()
def test_a_vague_or_unknown_start(method, is_given, variance, device):
    start, readings = tf.Gaussian(torch.zeros(2), torch.full([2], variance).diag()), track()
    layer = tracker(method, device, None if is_given else start, backend="torch")
    belief, remote = start.to(device) if is_given else None, readings.to(device)
    agrees(*layer.smooth(remote, initial=belief)[:2], exact(start, readings, "smooth"), slice(None))
    with waits() as waited:
        whole = layer(remote, initial=belief)
    assert len(waited) <= 1
    rows = []
    with waits() as waited:
        for reading in remote.unbind(1):
            belief = layer.step(belief, reading).final.detach()
            rows.append(belief[:2])
    assert not waited
    for mean, covariance in (whole[:2], [torch.stack(each, 1) for each in zip(*rows)]):
        agrees(mean, covariance, exact(start, readings))


@torch.no_grad()
def test_a_start_that_becomes_unknown(device):
    start, layer, readings = tf.Gaussian(torch.zeros(2), math.inf), tracker("linear", device, backend="torch"), track()
    layer(readings.to(device))
    layer.initial_covariance.copy_(tracker("linear", "cpu", start).initial_covariance)
    close(layer(readings.to(device)).mean.cpu(), tracker("linear", "cpu", start)(readings).mean, 1e-4)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("in_place", [False, True])
def test_a_changed_belief_loses_its_factor(mode, in_place, device):
    results, readings = [], track()
    for place in ("cpu", device):
        layer = tracker("linear", place, backend="torch")
        with mode():
            belief = layer.step(None, readings[:, 5].to(place)).final
            if in_place:
                belief.covariance.mul_(50)
            belief = belief if in_place else tree_map(lambda x: 50 * x, belief)
            results.append(layer.step(belief, readings[:, 6].to(place)).covariance.cpu())
    close(*results, 1e-5)


def test_unchecked_calls_never_wait(device):
    layer, readings = tracker("linear", device, backend="torch"), track().to(device)
    start = tf.Gaussian(torch.zeros(2), torch.eye(2)).to(device)
    with waits() as waited:
        layer.smooth(readings, initial=start, time_steps=None, check=False).mean.sum().backward()
    assert not waited


@pytest.mark.parametrize("has_float64", [True, False])
@pytest.mark.parametrize(
    ("method", "options"),
    [("linear", {}), ("linear", {"method": "em"}), ("linear", {"separately": True}), ("extended", {})],
    ids=["linear", "em", "separately", "extended"],
)
def test_fit(method, options, has_float64, device, monkeypatch):
    monkeypatch.setattr("tests.devices.stand_in.state.like_mps", not has_float64)
    widest_dtype.cache_clear()
    readings, found = track(8), []
    for place in ("cpu", device):
        layer = tracker(method, place, tf.Gaussian([0, 0], 1e6), backend="torch")
        layer.process_noise.requires_grad_(False)
        report = tf.fit(layer, readings.to(place), **options)
        total = layer(readings.to(place), **report.parameters).log_likelihood.sum()
        assert report.converged
        found.append([total.item(), report.parameters.get("observation_noise", layer.observation_noise()).cpu().log()])
    assert found[1][0] == pytest.approx(found[0][0], abs=1e-3)
    close(found[1][1], found[0][1], 0.02)


def test_a_full_noise_of_each_sequence_is_fitted_without_float64(device):
    readings, found = torch.randn(2, 10, 2) @ torch.tensor([[1, 0.8], [0, 0.6]]), []
    layer = tf.UnscentedKalmanFilter(lambda x: 0.5 * x, torch.tanh, [0.01, 0.01], torch.eye(2), backend="torch")
    layer.process_noise.requires_grad_(False)
    for place in ("cpu", device):
        found.append(tf.fit(deepcopy(layer).to(place), readings.to(place), separately=True).log_likelihood.cpu())
    close(*found, 1e-3)


def test_training_from_a_file_without_float64(device, tmp_path):
    pd.DataFrame({"x": track(8)[1, :, 0]}).to_csv(path := tmp_path / "track.csv", index=False)
    losses = []
    for place in (torch.device("cpu"), device):
        module = FilterModule(tf.MCKF([[1.0]], [[1.0]], 0.1, 1.0, backend="torch"))
        with trainer_on(place, max_epochs=2) as trainer:
            trainer.fit(module, CsvDataModule(["x"], str(path), str(path)))
        losses.append(trainer.callback_metrics["val_loss"].item())
    assert losses[1] == pytest.approx(losses[0], rel=1e-4)


def test_a_device_without_kernels_warns_once(device, first_warning):
    layer, readings = tracker("linear", device), track().to(device)
    with pytest.warns(UserWarning, match="the call is on neither: standin") as warned:
        layer(readings), layer.smooth(readings)
    assert len(warned) == 1


@pytest.mark.parametrize("season", [(4,), (20.5, 3)], ids=["each step", "harmonics"])
@torch.no_grad()
def test_a_structural_model(season, device):
    parts = tf.Trend(1), tf.Seasonal(*season), tf.ARMA(1, 0, ar=[0.5]), tf.Regression(1)
    layer, readings, context = tf.Structural(*parts, backend="torch"), torch.randn(22, 1), torch.randn(22, 1)
    expected = layer.components(layer.smooth(readings.double(), context=context.double()))
    layer = layer.float().to(device)
    parts = layer.components(layer.smooth(readings.float().to(device), context=context.float().to(device)))
    close(parts, expected, 0.02)
