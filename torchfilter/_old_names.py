"""Pickles name the module in which each class stood when they were saved. This keeps those names importable."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "_cli": "_tool.cli",
    "_covariance": "_maths.covariance",
    "_files.table": "_files.options",
    "_linearizations": "_maths.linearizations",
    "_manifolds": "_maths.manifolds",
    "_manifolds.base": "_maths.manifolds.base",
    "_manifolds.euclidean": "_maths.manifolds.euclidean",
    "_manifolds.product": "_maths.manifolds.product",
    "_manifolds.sphere": "_maths.manifolds.sphere",
    "_maths.measurement": "_maths.rules.measurement",
    "_maths.updates": "_maths.rules.updates",
    "_models.attitude_step": "_models.attitude.step",
    "_motion": "_models.motion",
    "_results": "_filters.results",
    "_svm": "_maths.svm",
    "_tilt": "_models.tilt",
    "_updates": "_maths.rules.updates",
}


class _OldNames:
    """An import finder and loader. It comes last, so it is asked only for modules that do not exist."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if package == __package__ and rest in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        moved = import_module(f".{_MOVED[module.__name__.partition('.')[2]]}", __package__)
        vars(module).update({name: value for name, value in vars(moved).items() if not name.startswith("__")})


sys.meta_path.append(_OldNames())
