import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.zoo import close
from torchfilter.training import LinearClassifier, cross_validate_classifier
from torchfilter.training._fitting import quiet_trainer


def clusters(count):
    target = torch.arange(count) % 3
    return 3 * torch.eye(3, 6)[target] + 0.7 * torch.randn(count, 6), target


def test_each_of_several_loaders_has_its_own_scores():
    (features, target), model = clusters(30), LinearClassifier(6, 3)
    loaders = [DataLoader(TensorDataset(features, each), batch_size=16) for each in (target, (target + 1) % 3)]
    with quiet_trainer(max_epochs=10) as trainer:
        trainer.fit(model, loaders[0], loaders)
        right, wrong = (trainer.callback_metrics[f"val_accuracy/dataloader_idx_{index}"] for index in range(2))
        assert right > 0.9 and wrong < 0.1 and len(trainer.predict(model, loaders)) == 2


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
