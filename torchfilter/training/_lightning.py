"""Base classes that the `Trainer` of `lightning.pytorch` takes, as well as that of `pytorch_lightning`.

The two are copies of one library, and each accepts only its own classes. It also finds which hooks a class overrides by
comparing them with its own, so an inherited method must come from the copy whose trainer is attached.
"""

import inspect
from copy import deepcopy
from importlib import import_module
from types import FunctionType
from typing import TYPE_CHECKING, Any, cast

import pytorch_lightning
import torch
from torchmetrics import Metric

from .._engine.devices import widest_dtype
from .._engine.trees import map_tree


class _ByTrainer:
    def __init__(self, standalone: FunctionType, bundled: FunctionType) -> None:
        self.standalone, self.bundled = standalone, bundled

    def __get__(self, instance: object, owner: type) -> object:
        attributes = getattr(instance, "__dict__", {})
        trainer = attributes.get("_trainer") or attributes.get("trainer")
        is_bundled = trainer is not None and not isinstance(trainer, pytorch_lightning.Trainer)
        return (self.bundled if is_bundled else self.standalone).__get__(instance, owner)


def _for_both(name: str) -> type:
    standalone = getattr(pytorch_lightning, name)
    try:
        bundled = getattr(import_module("lightning.pytorch"), name)
    except (ImportError, AttributeError):
        return standalone
    methods = {}
    for method in dir(standalone):
        ours, theirs = (inspect.getattr_static(kind, method, None) for kind in (standalone, bundled))
        if not method.startswith("__") and inspect.isfunction(ours) and inspect.isfunction(theirs) and ours != theirs:
            methods[method] = _ByTrainer(ours, theirs)
    return type(name, (standalone, bundled), {**methods, "__module__": __name__})


if TYPE_CHECKING:
    from pytorch_lightning import LightningDataModule as LightningDataModule
    from pytorch_lightning import LightningModule as _Module
else:
    _Module, LightningDataModule = _for_both("LightningModule"), _for_both("LightningDataModule")


class LightningModule(_Module):
    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        if widest_dtype(device) != torch.float64:
            batch = map_tree(lambda x: x.float() if x.dtype == torch.float64 else x, batch)
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def on_train_start(self) -> None:
        """Lightning's `LearningRateFinder` sets the rate after the schedule has been built, and does not tell that."""
        for schedule in (each.scheduler for each in self.trainer.lr_scheduler_configs):
            rates = [group["lr"] for group in schedule.optimizer.param_groups]
            if schedule.last_epoch == 0 and rates == [self.learning_rate]:
                schedule.base_lrs = rates

    def _logged_metric(self, name: str, path: str, loader: int) -> Any:
        """The metric at that path, to be updated. Each further loader has a copy of its own."""
        own = f"{path}_{loader}".replace(".", "_") if loader else path
        if loader and not hasattr(self, own):
            self.add_module(own, deepcopy(self.get_submodule(path)))
            cast(Metric, self.get_submodule(own)).reset()
        metric = cast(Metric, self.get_submodule(own))
        self.log(name, metric, batch_size=1, metric_attribute=own)
        return metric
