"""The linear multiclass SVM."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MetricCollection
from torchmetrics.classification import MulticlassAccuracy, MulticlassF1Score

from .._checks import check_choice, check_count, check_positive
from .._maths.svm import MulticlassSVMLoss, l1_penalty, l2_penalty
from ._fitting import adam_with_cosine_decay, quiet_trainer
from ._lightning import LightningModule

_PENALTIES = {"l1": l1_penalty, "l2": l2_penalty}


class LinearClassifier(LightningModule):
    """The scores `s = W x`, trained on `(features, target)` batches with the SVM loss and a penalty on `W`.

    It logs `train_loss`, and the `accuracy` and macro `f1` for `val` and `test`.

    Args:
        features: The length of `x`.
        classes: The number of classes.
        squared: Whether the hinge is squared.
        margin: The loss's margin.
        penalty: `"l2"` for `Σ w²`, or `"l1"` for `Σ |w|`.
        strength: The penalty's weight.
        bias: Whether to add an unpenalised offset to the scores.
        learning_rate: Adam's, which decays to 0 over the run.
    """

    def __init__(
        self,
        features: int,
        classes: int,
        squared: bool = False,
        margin: float = 1.0,
        penalty: str = "l2",
        strength: float = 1e-3,
        bias: bool = False,
        learning_rate: float = 0.05,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.linear = nn.Linear(check_count("features", features), check_count("classes", classes, least=2), bias)
        # The problem is convex, so nothing is gained by a random start.
        for parameter in self.linear.parameters():
            nn.init.zeros_(parameter)
        self.loss = MulticlassSVMLoss(margin, squared)
        self.penalty = check_choice("penalty", penalty, _PENALTIES)
        self.strength = check_positive("strength", strength, or_zero=True)
        self.learning_rate = check_positive("learning_rate", learning_rate)
        scores = {"accuracy": MulticlassAccuracy(classes, average="micro"), "f1": MulticlassF1Score(classes)}
        metrics = MetricCollection(dict(scores))
        self.validation_metrics, self.test_metrics = metrics.clone("val_"), metrics.clone("test_")

    def forward(self, features: Tensor) -> Tensor:
        """`[N, features]` to scores `[N, classes]`."""
        return self.linear(features)

    def training_step(self, batch: Sequence[Tensor]) -> Tensor:
        loss = self.loss(self(batch[0]), batch[1]) + self.strength * _PENALTIES[self.penalty](self.linear.weight)
        if not loss.isfinite():
            raise FloatingPointError(f"training stopped at step {self.global_step}: the loss is not finite")
        self.log("train_loss", loss)
        return loss

    def validation_step(self, batch: Sequence[Tensor], batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._evaluate("val", "validation_metrics", batch, dataloader_idx)

    def test_step(self, batch: Sequence[Tensor], batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._evaluate("test", "test_metrics", batch, dataloader_idx)

    def predict_step(self, batch: Sequence[Tensor], batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self(batch[0]).argmax(-1)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return adam_with_cosine_decay(self, self.learning_rate)

    def _evaluate(self, stage: str, metrics: str, batch: Sequence[Tensor], loader: int) -> None:
        classes = self(batch[0]).argmax(-1)
        for name in ("accuracy", "f1"):
            self._logged_metric(f"{stage}_{name}", f"{metrics}.{name}", loader).update(classes, batch[1])


def cross_validate_classifier(
    features: Tensor,
    target: Tensor,
    strengths: Sequence[float] = (1e-4, 1e-3, 1e-2, 1e-1),
    folds: int = 5,
    steps: int = 200,
    seed: int = 0,
    **settings: Any,
) -> tuple[LinearClassifier, dict[tuple[bool, float], float]]:
    """Choose the plain or the squared loss, and the penalty's strength, by stratified K-fold cross-validation.

    Args:
        features: `[N, features]`.
        target: `[N]` class indices.
        strengths: The strengths to try. Of equally accurate ones, the strongest wins.
        folds: The number of folds.
        steps: Full-batch steps of each fit.
        seed: Sets the folds.
        **settings: Further arguments of `LinearClassifier`.

    Returns:
        The best classifier, fitted again to all the data, and the held-out accuracy of each `(squared, strength)`.
    """
    if features.ndim != 2 or target.shape != features.shape[:1]:
        shapes = f"{list(features.shape)} and {list(target.shape)}"
        raise ValueError(f"features must be [N, features] and target [N], got {shapes}")
    if check_count("folds", folds, least=2) > len(target):
        raise ValueError(f"folds must not exceed the {len(target)} samples, got {folds}")
    order = torch.randperm(len(target), generator=torch.Generator().manual_seed(seed))
    order = order[target.cpu()[order].argsort(stable=True)]
    fold = order.argsort() % folds

    def fitted(rows: Tensor | slice, squared: bool, strength: float) -> LinearClassifier:
        model = LinearClassifier(features.shape[1], int(target.max()) + 1, squared, strength=strength, **settings)
        model.to(features.dtype)
        whole = TensorDataset(features[rows][None], target[rows][None])
        with quiet_trainer(max_epochs=1, limit_val_batches=0) as trainer:
            trainer.fit(model, DataLoader(whole, batch_size=None, sampler=[0] * steps))
        return model.to(features.device)

    accuracies = {}
    for choice in product((False, True), strengths):
        hits = [fitted(fold != k, *choice)(features[fold == k]).argmax(-1) == target[fold == k] for k in range(folds)]
        accuracies[choice] = float(torch.cat(hits).cpu().double().mean())
    # Of equals, the strongest penalty wins, and then the plain loss.
    _, strength, is_plain = max((score, strength, not squared) for (squared, strength), score in accuracies.items())
    return fitted(slice(None), not is_plain, strength), accuracies
