"""The time-series models under Lightning, and in its checkpoints."""

import pytest
import torch

import torchfilter as tf
from tests.seasons.dense import wandering
from tests.zoo import close
from torchfilter.training import FilterModule, SequenceDataModule
from torchfilter.training._fitting import quiet_trainer


def structural():
    parts = tf.Trend(2, 0.9, variance=[0, 1]), tf.Seasonal(4, learn=False), tf.ARMA(1, 1), tf.Regression(1)
    return tf.Structural(*parts, update=tf.OneStepCorrentropy(), backend="torch")


def autoregression():
    transition = tf.PartlyFixed([[0.1, 0.0], [1.0, 0.0]], [[True, True], [False, False]])
    return tf.MCKF(transition, [[1.0, 0.0]], [1.0, 0.0], 1.0, initial="stationary", backend="torch")


@pytest.mark.parametrize("build", [structural, autoregression])
def test_a_checkpoint_rebuilds_what_was_learned(build, tmp_path):
    layer, readings = build(), torch.tensor(wandering(12, 4))[None]
    context = {"context": torch.randn(1, 12, 1)} if build is structural else {}
    module = FilterModule(layer, objective="student_t", learning_rate=0.01)
    with quiet_trainer(max_epochs=2, limit_val_batches=0) as trainer:
        trainer.fit(module, SequenceDataModule(train={"observations": readings, **context}))
        trainer.save_checkpoint(tmp_path / "model.ckpt")
    loaded = FilterModule.load_from_checkpoint(tmp_path / "model.ckpt").filter
    close(loaded(readings, **context).log_likelihood, layer(readings, **context).log_likelihood, 1e-12)
    assert not torch.equal(layer.transition(), build().transition())
    learned = [[name for name, x in each.named_parameters() if x.requires_grad] for each in (layer, loaded)]
    assert sorted(learned[0]) == sorted(learned[1])
