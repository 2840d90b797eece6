import os
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import LearningRateFinder, ModelCheckpoint
from pytorch_lightning.tuner import Tuner

import torchfilter as tf
from experiments.common import fit
from experiments.impulsive import with_impulses
from experiments.sphere import recover
from tests.training.two_processes import train
from tests.zoo import FILTERS, close, every_filter, gappy
from torchfilter.training import FilterModule, SequenceDataModule, motion_filter
from torchfilter.training._fitting import quiet_trainer


def level(Q=1.0, R=1.0, **options):
    return tf.KalmanFilter([[1.0]], [[1.0]], Q, R, **options)


def test_each_of_several_loaders_has_its_own_scores():
    states, observations = level().simulate(12, 6)
    splits = [{"observations": scale * observations, "truth": states} for scale in (1, 3)]
    loaders, module = (
        [SequenceDataModule(test=x, batch_size=4).test_dataloader() for x in splits],
        FilterModule(level()),
    )
    with quiet_trainer(max_epochs=1) as trainer:
        trainer.fit(module, loaders[0], loaders)
        pooled = trainer.callback_metrics["val_loss"].item()
    for call in ("validate", "test"):
        with quiet_trainer() as trainer:
            together = getattr(trainer, call)(module, loaders, verbose=False)
        for index, loader in enumerate(loaders):
            with quiet_trainer() as trainer:
                (alone,) = getattr(trainer, call)(module, loader, verbose=False)
            assert len(alone) == 5
            assert alone == pytest.approx({name: together[index][f"{name}/dataloader_idx_{index}"] for name in alone})
    assert pooled == pytest.approx(sum(together[k][f"test_loss/dataloader_idx_{k}"] for k in range(2)) / 2)
    with quiet_trainer() as trainer:
        close(trainer.predict(module, loaders)[1][0]["mean"], module.filter(3 * observations[:4]).mean)


def test_the_learning_rate_finder_and_a_checkpoint_at_a_url(tmp_path):
    module, data = FilterModule(level()), SequenceDataModule({"observations": 5 * torch.randn(4, 12, 1)})
    with quiet_trainer(max_epochs=30, default_root_dir=tmp_path) as trainer:
        found = Tuner(trainer).lr_find(module, datamodule=data, min_lr=1e-3, num_training=25).suggestion()
        assert module.learning_rate == found != 0.1 and not module.filter.process_noise.log_factor.any()
        trainer.fit(module, data)
        assert trainer.optimizers[0].defaults["lr"] == found
        trainer.save_checkpoint(url := "memory://torchfilter/level.ckpt")
    loaded = FilterModule.load_from_checkpoint(url)
    close(loaded.filter.process_noise(), module.filter.process_noise())
    assert loaded.learning_rate == found


def test_the_schedule_follows_a_rate_that_a_callback_finds(tmp_path):
    module, finder = FilterModule(level()), LearningRateFinder(1e-3, num_training_steps=25)
    with quiet_trainer(max_epochs=30, default_root_dir=tmp_path, callbacks=[finder]) as trainer:
        trainer.fit(module, SequenceDataModule({"observations": 5 * torch.randn(4, 12, 1)}))
    assert trainer.lr_scheduler_configs[0].scheduler.base_lrs == [finder.optimal_lr.suggestion()] != [0.1]


def test_the_niles_variances_are_the_textbook_ones(data):
    flow = torch.tensor(pd.read_csv(data / "nile" / "nile.csv").volume_1e8_m3.to_numpy(float))[:, None]
    module = FilterModule(level(1e4, 1e3, initial=tf.Gaussian([0.0], 1e10)), "likelihood", burn_in=1)
    layer = fit(module, SequenceDataModule([{"observations": flow}]), 200).filter
    assert (layer.observation_noise().item(), layer.process_noise().item()) == pytest.approx((15_099, 1_469), rel=0.02)


@pytest.mark.parametrize("objective", ["likelihood", "nll", "squared_error"])
def test_each_objective_finds_the_noises(objective):
    states, observations = level(0.1, 2.0).simulate(400, 40)
    data = SequenceDataModule({"observations": observations, "truth": states})
    layer = fit(FilterModule(level(), objective, 0.2), data, 80).filter
    Q, R = layer.process_noise().item(), layer.observation_noise().item()
    assert pytest.approx(0.05, rel=0.15) == Q / R
    assert objective == "squared_error" or pytest.approx(2.0, rel=0.1) == R


def test_outliers_do_not_inflate_the_student_likelihoods_noise():
    data = SequenceDataModule(
        {"observations": with_impulses(level(0.1, 1.0).simulate(200, 20).observations, 0.05, 1e4)}
    )
    layer = fit(FilterModule(level(5.0, 5.0, update=tf.FixedPointCorrentropy())), data, 80).filter
    assert 0.5 < layer.observation_noise() < 1.5 and 2 < layer.update.bandwidth < 5


def test_the_spheres_noises_are_recovered_from_observations(float32):
    assert list(recover(3, 50).values()) == pytest.approx([1, 1], rel=0.1)


@every_filter
def test_every_filter_trains_validates_and_predicts(make):
    layer = make()
    states, observations = layer.simulate(30, 8)
    split = {"observations": observations, "truth": states, "lengths": torch.arange(23, 31)}
    data, module = SequenceDataModule(split, split, split, window=12), FilterModule(layer, "nll", 0.02)
    before = [parameter.detach().clone() for parameter in layer.parameters()]
    with quiet_trainer(max_epochs=2) as trainer:
        trainer.fit(module, data)
        (scores,), (predictions,) = trainer.test(module, data, verbose=False), trainer.predict(module, data)
    assert not any(map(torch.equal, before, layer.parameters()))
    assert scores.keys() == {"test_loss", "test_rmse", "test_nll", "test_nees", "test_nis"}
    assert 0.6 < scores["test_nees"] < 1.6 and layer.last_backend.name == "fused"
    close(predictions["mean"], layer(observations, lengths=split["lengths"]).mean)


def test_windows_cover_each_step_once():
    recordings = [{"observations": torch.arange(10.0)[:, None]}, {"observations": torch.arange(10.0, 13.0)[:, None]}]
    (batch,) = SequenceDataModule(recordings, window=4).train_dataloader()
    assert sorted(batch["lengths"].tolist()) == [2, 3, 4, 4]
    assert batch["observations"][batch["observations"].isfinite()].sort().values.tolist() == list(range(13))


STORABLE = {
    "MCKF": FILTERS["MCKF one step"],
    "motion": lambda: motion_filter(
        tf.ConstantVelocity(2, 0.1, [1.0, 2.0]), update=tf.FixedPointCorrentropy(max_iterations=3)
    ),
    "learned F": lambda: tf.KalmanFilter(
        torch.nn.Parameter(torch.eye(2)), torch.eye(2), tf.Covariance(1.0, learn=False), 1.0
    ),
    "own code": FILTERS["EKF"],
}


@pytest.mark.parametrize("name", STORABLE)
def test_a_checkpoint_loads_in_one_line_and_resumes_exactly(name, tmp_path):
    data, path = SequenceDataModule({"observations": gappy(5, 9)}, batch_size=2), tmp_path / "epoch=1.ckpt"
    saving = {"callbacks": [ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)], "enable_checkpointing": True}
    whole = fit(FilterModule(STORABLE[name](), burn_in=1), data, 4, **saving)
    if name == "own code":
        with pytest.raises(ValueError, match="filter="):
            FilterModule.load_from_checkpoint(path)
    loaded = FilterModule.load_from_checkpoint(path, filter=STORABLE[name]() if name == "own code" else None)
    assert repr(loaded.filter) == repr(whole.filter) and loaded.settings == whole.settings
    with quiet_trainer(max_epochs=4, limit_val_batches=0) as trainer:
        trainer.fit(loaded, data, ckpt_path=path)
    close(loaded.state_dict(), whole.state_dict())


def test_a_tilt_filter_is_rebuilt_from_its_checkpoint(tmp_path):
    module = FilterModule(tf.TiltFilter(0.02))
    module.filter.filter.process_noise.log_factor.data.fill_(0.5)
    checkpoint = {"state_dict": module.state_dict()}
    module.on_save_checkpoint(checkpoint)
    torch.save(checkpoint, tmp_path / "tilt.ckpt")
    loaded = FilterModule.load_from_checkpoint(tmp_path / "tilt.ckpt").filter
    assert loaded.dt == 0.02
    close(loaded.state_dict(), module.filter.state_dict(), 0)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_runs_no_code_and_checks_the_format(tmp_path):
    path = tmp_path / "model.ckpt"
    for content, message in (
        (Trap(tmp_path / "ran"), "plain data"),
        ({"torchfilter": {"format": 2}}, "upgrade"),
        ({}, "not saved"),
    ):
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            FilterModule.load_from_checkpoint(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("fault", ["loss", "gradient"])
def test_training_that_turns_non_finite_stops_and_keeps_its_checkpoint(fault, tmp_path):
    class Sabotage(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            if trainer.global_step == 2 and fault == "loss":
                batch["observations"].mul_(1e300)
            elif trainer.global_step == 2:
                module.filter.process_noise.log_factor.register_hook(lambda gradient: gradient * torch.nan)

    data = SequenceDataModule({"observations": torch.randn(2, 9, 1), "truth": torch.zeros(2, 9, 1)})
    module, callbacks = FilterModule(level(), "squared_error"), [Sabotage(), ModelCheckpoint(tmp_path)]
    with pytest.raises(FloatingPointError, match=rf"step 2: the {fault}.*last good checkpoint is .*step=2\.ckpt"):
        fit(module, data, 5, callbacks=callbacks, enable_checkpointing=True)
    close(FilterModule.load_from_checkpoint(*tmp_path.iterdir()).state_dict(), module.state_dict(), 0)


@pytest.mark.exhaustive
@pytest.mark.skipif(os.name == "nt" and torch.__version__ < "2.9", reason="its gloo finds no device on Windows")
def test_two_processes_train_and_score_as_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
    command = [sys.executable, "-m", "tests.training.two_processes", str(tmp_path / "results.pt")]
    subprocess.run(command, env=os.environ | loopback, cwd=Path(__file__).parents[2], check=True, timeout=240)
    ours, expected = torch.load(tmp_path / "results.pt"), {name: train(name, 1) for name in FILTERS}
    close([results[0] for results in ours.values()], [results[0] for results in expected.values()])
    close([results[1] for results in ours.values()], [results[1] for results in expected.values()], 1e-6)


@pytest.mark.parametrize("burn_in", [0, 3])
def test_an_unknown_start_has_a_gradient(burn_in):
    motion = tf.ConstantVelocity()
    model = motion.transition, motion.observation, motion.process_noise, 1.0
    states, observations = tf.KalmanFilter(*model).simulate(8, 4)
    observations[0, :4] = torch.nan
    recordings, layer = (
        {"observations": observations, "truth": states},
        tf.KalmanFilter(*model, initial=tf.Gaussian([0, 0], torch.inf)),
    )
    module = FilterModule(layer, "nll", burn_in=burn_in)
    with quiet_trainer(max_epochs=2) as trainer:
        trainer.fit(module, data := SequenceDataModule(recordings, test=recordings))
        scores = trainer.test(module, data, verbose=False)[0]
    assert layer.observation_noise() != 1 and torch.tensor(list(scores.values())).isfinite().all()


def test_every_family_is_scored_on_its_own_manifold():
    model, angles = (lambda x: x, lambda x: x, [1e-3], 0.01), {"state_angles": [0], "observation_angles": [0]}
    options = {"initial": tf.Gaussian([torch.pi], 0.01), **angles}
    exact = tf.ExtendedKalmanFilter(*model, **options)
    states, observations = exact.simulate(20, 8)
    errors = []
    for layer in (exact, tf.IMM([exact], [[1]]), tf.ParticleFilter(*model, **options)):
        with quiet_trainer() as trainer:
            data = SequenceDataModule(test={"observations": observations, "truth": states})
            errors.append(trainer.test(FilterModule(layer), data, verbose=False)[0]["test_rmse"])
    assert errors == pytest.approx([0.055] * 3, rel=0.15)
