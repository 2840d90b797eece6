"""What every training run here shares: the optimiser, and a trainer that leaves no files."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.utilities.types import OptimizerLRScheduler


def adam_with_cosine_decay(
    module: LightningModule, learning_rate: float, epsilon: float = 1e-8
) -> OptimizerLRScheduler:
    learned = [parameter for parameter in module.parameters() if parameter.requires_grad]
    if not learned:
        raise ValueError("the model has no parameter to learn")
    # Gradients shrink by orders of magnitude on the way in from a poor start, so the second moment must forget fast.
    optimizer = torch.optim.Adam(learned, learning_rate, betas=(0.8, 0.95), eps=epsilon)
    total = module.trainer.estimated_stepping_batches

    def decay(step: int) -> float:
        return 0.5 + 0.5 * math.cos(math.pi * min(step / total, 1.0)) if total > 0 else 1.0

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, decay)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


@contextmanager
def quiet_trainer(**settings: Any) -> Iterator[Trainer]:
    """A CPU trainer without logs, checkpoints, or advice about hardware."""
    logger = logging.getLogger("pytorch_lightning.utilities.rank_zero")
    level = logger.level
    logger.setLevel(logging.ERROR)
    off = ("logger", "enable_checkpointing", "enable_model_summary", "enable_progress_bar")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning")
            yield Trainer(**{"accelerator": "cpu", "devices": 1, **dict.fromkeys(off, False), **settings})
    finally:
        logger.setLevel(level)
