import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchfilter as tf
from tests.zoo import close
from torchfilter.metrics import RMSE
from torchfilter.training import FilterModule, LinearClassifier, SequenceDataModule

QUIET = {"accelerator": "cpu", "logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def test_both_lightning_packages_train_alike(tmp_path):
    packages = [pytest.importorskip(name) for name in ("pytorch_lightning", "lightning.pytorch")]
    tracks, features, learned = {"observations": torch.randn(4, 30, 1)}, torch.randn(20, 2), []
    for package in packages:
        module, classifier = FilterModule(tf.MCKF([[1.0]], [[1.0]], 1.0, 1.0)), LinearClassifier(2, 2)
        data, trainer = SequenceDataModule(tracks, tracks, tracks), package.Trainer(max_epochs=3, **QUIET)
        trainer.fit(module, data)
        loss = trainer.test(module, data, verbose=False)[0]["test_loss"]
        trainer.save_checkpoint(tmp_path / "model.ckpt")
        package.Trainer(max_epochs=3, **QUIET).fit(
            classifier, DataLoader(TensorDataset(features, (features[:, 0] > 0).long()), 20)
        )
        layer = FilterModule.load_from_checkpoint(tmp_path / "model.ckpt").filter
        learned.append((layer.process_noise(), classifier.linear.weight, loss))
    close(*learned)
    assert learned[0][0] < 1 and learned[0][1].any()


def test_a_device_without_float64(float32):
    def move(tensor):
        if tensor.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return tensor.clone()

    motion = tf.ConstantVelocity()
    module = FilterModule(tf.MCKF(motion.transition, motion.observation, motion.process_noise, 1.0))
    for each in (module, tf.TiltFilter(0.01), tf.RandomWalk()):
        assert {tensor.dtype for tensor in each._apply(move).state_dict().values()} == {torch.float32}
    for metric in (module.metrics["val_rmse"], RMSE().float(), FilterModule(module.filter).float().metrics["val_rmse"]):
        metric.reset()
        assert metric(torch.ones(3, 1), torch.zeros(3, 1)) == 1 and metric.total.dtype == torch.float32
    assert FilterModule(module.filter).half().metrics["val_rmse"].total.dtype == torch.float64
