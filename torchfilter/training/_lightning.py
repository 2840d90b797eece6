"""Base classes that the `Trainer` of `lightning.pytorch` takes, as well as that of `pytorch_lightning`.

The two are copies of one library, and each accepts only its own classes. It also finds which hooks a class overrides by
comparing them with its own, so an inherited method must come from the copy whose trainer is attached.
"""

import inspect
from importlib import import_module
from types import FunctionType
from typing import TYPE_CHECKING

import pytorch_lightning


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
    from pytorch_lightning import LightningModule as LightningModule
else:
    LightningModule, LightningDataModule = _for_both("LightningModule"), _for_both("LightningDataModule")
