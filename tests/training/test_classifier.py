import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.zoo import close
from torchfilter.training import LinearClassifier, cross_validate_classifier
from torchfilter.training._fitting import quiet_trainer


def clusters(count):
    target = torch.arange(count) % 3
    return 3 * torch.eye(3, 6)[target] + 0.7 * torch.randn(count, 6), target


def test_cross_validation_rejects_a_crushing_penalty(tmp_path):
    model, accuracies = cross_validate_classifier(
        *clusters(60), (1e-2, 1e2), folds=3, steps=40, penalty="l1", bias=True
    )
    assert len(accuracies) == 4 and model.strength == 1e-2
    assert accuracies[model.loss.squared, model.strength] == max(accuracies.values()) > 0.9

    features, target = clusters(300)
    with quiet_trainer() as trainer:
        (scores,) = trainer.test(model, DataLoader(TensorDataset(features, target), 64), verbose=False)
        trainer.save_checkpoint(tmp_path / "svm.ckpt", weights_only=True)
    guess = model(features).argmax(-1)
    f1 = (
        sum(2 * ((guess == k) & (target == k)).sum() / ((guess == k).sum() + (target == k).sum()) for k in range(3)) / 3
    )
    close((scores["test_accuracy"], scores["test_f1"]), ((guess == target).double().mean(), f1), 1e-6)
    close(LinearClassifier.load_from_checkpoint(tmp_path / "svm.ckpt")(features), model(features), 0)
