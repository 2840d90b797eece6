"""What is learned about a column, and its file."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .first_format.model import TrendModel

_FORMAT = 2
HIGHEST_ORDER = 4
MOST_CYCLES = 4
_ORDER_NAMES = ("level", "slope", "curvature", "third derivative")


class Cycle(NamedTuple):
    """A sinusoid whose amplitude and phase wander."""

    period: float
    variance: float
    diffusion: float


@dataclass(frozen=True)
class ColumnModel:
    """A trend plus cycles. All else is in units of `noise` and `time_step`, so only those depend on the file's."""

    noise: float
    time_step: float
    # The variance that the level, its slope, and so on, each gain in one time step.
    diffusions: tuple[float, ...]
    usual_rate: float
    # The range of the signal, the usual size of an outlier or a jump, and the least change that can be a jump.
    spread: float
    surprise: float
    least_jump: float = 0.0
    cycles: tuple[Cycle, ...] = ()
    # Whether the trend is quiet in some stretches and moves in others.
    paced: bool = False
    # The factor on the trend's diffusion in the smoother. A likelihood would have a regular signal smoothed too little.
    restraint: float = 1.0
    # For how many readings a causal estimate takes a jump for a burst.
    patience: int = 0
    # A whole turn, if the column is an angle.
    turn: float = 0.0

    def describe(self) -> str:
        wandering = " and ".join(name for name, diffusion in zip(_ORDER_NAMES, self.diffusions) if diffusion > 0)
        periods = ", ".join(f"{cycle.period * self.time_step:.6g}" for cycle in self.cycles)
        parts = f"noise {self.noise:.3g}; a wandering {wandering}", self.paced * ", by turns quiet and moving"
        return "".join(parts) + f"; cycles of period {periods}" * bool(periods)


Model = ColumnModel | TrendModel


def save_models(path: Path, models: dict[str, Model], timed: bool) -> None:
    version = 1 if any(isinstance(model, TrendModel) for model in models.values()) else _FORMAT
    columns = {name: asdict(model) for name, model in models.items()}
    content = {"torchfilter_denoise_format": version, "timed": timed, "columns": columns}
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def load_models(path: Path) -> tuple[dict[str, Model], bool]:
    """The models by column, and whether they were learned with a time column."""
    try:
        content = json.loads(path.read_bytes())
        version = content["torchfilter_denoise_format"]
        if version in (1, _FORMAT):
            read = _first_format if version == 1 else _second_format
            if models := {name: read(numbers) for name, numbers in content["columns"].items()}:
                return models, bool(content["timed"])
            raise ValueError
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError(f"{path} is not a model saved by --save-model, or is damaged") from None
    raise ValueError(f"{path} has format {version}, and this version reads up to {_FORMAT}; upgrade torchfilter")


def _first_format(numbers: dict[str, Any]) -> Model:
    if not all(0 < number < math.inf for number in numbers.values()):
        raise ValueError
    return TrendModel(**numbers)


def _second_format(numbers: dict[str, Any]) -> Model:
    lists: Any = {
        "diffusions": tuple(numbers["diffusions"]),
        "cycles": tuple(Cycle(*each) for each in numbers["cycles"]),
    }
    model = ColumnModel(**numbers | lists)
    positive = [
        model.noise,
        model.time_step,
        model.usual_rate,
        model.spread,
        model.surprise,
        model.restraint,
        *(c.period for c in model.cycles),
    ]
    others = [model.least_jump, model.patience, model.turn, *model.diffusions, *(x for c in model.cycles for x in c)]
    sound = all(0 < x < math.inf for x in positive) and all(0 <= x < math.inf for x in others)
    if not (sound and 0 < len(model.diffusions) <= HIGHEST_ORDER and len(model.cycles) <= MOST_CYCLES):
        raise ValueError
    return model
