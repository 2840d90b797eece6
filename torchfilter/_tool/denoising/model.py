"""What is learned about a column, and its file."""

import json
import math
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._models.motion import ConstantVelocity

_FORMAT = 1
# A level that moves at a wandering rate.
TREND = ConstantVelocity(learn=False)


@dataclass(frozen=True)
class ColumnModel:
    """The rates are in units of `noise` and of `time_step`, so only those two depend on the file's units."""

    noise: float
    time_step: float
    # The variances that the level and its rate each gain in one time step.
    level_diffusion: float
    rate_diffusion: float
    usual_rate: float
    bandwidth: float


def trend_matrices(time_steps: Tensor, level_diffusion: Any, rate_diffusion: Any) -> dict[str, Tensor]:
    matrices = TREND.over(time_steps)
    level = torch.atleast_2d(time_steps)[..., None, None] * torch.diag(time_steps.new_tensor([1.0, 0.0]))
    return matrices | {"process_noise": matrices["process_noise"] * rate_diffusion + level * level_diffusion}


def save_models(path: Path, models: dict[str, ColumnModel], timed: bool) -> None:
    columns = {name: asdict(model) for name, model in models.items()}
    content = {"torchfilter_denoise_format": _FORMAT, "timed": timed, "columns": columns}
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def load_models(path: Path) -> tuple[dict[str, ColumnModel], bool]:
    """The models by column, and whether they were learned with a time column."""
    try:
        content = json.loads(path.read_bytes())
        version = content["torchfilter_denoise_format"]
        if version == _FORMAT:
            models = {name: ColumnModel(**numbers) for name, numbers in content["columns"].items()}
            numbers = [getattr(model, field.name) for model in models.values() for field in fields(model)]
            if models and all(0 < number < math.inf for number in numbers):
                return models, bool(content["timed"])
            raise ValueError
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError(f"{path} is not a model saved by --save-model, or is damaged") from None
    raise ValueError(f"{path} has format {version}, and this version reads {_FORMAT}; upgrade torchfilter")
