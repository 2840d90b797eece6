"""The file of saved models. Those of earlier formats are converted as they are read."""

import json
import math
from collections.abc import Callable
from pathlib import Path

from .fitting import usual
from .model import FAULTS, JUMPS, LADDER, MOST_CYCLES, TREND, ColumnModel, Units, count_cycles, names, with_cycle

_MODEL_FORMAT = 3
# By column, and then by the series of a long table; the name "" serves every series.
Models = dict[str, dict[str, ColumnModel]]


def save_models(path: Path, models: Models, timed: bool) -> None:
    def stored(model: ColumnModel) -> dict[str, object]:
        return {**model.units._asdict(), "patience": model.patience, "turn": model.turn, "numbers": model.numbers}

    columns = {column: {name: stored(model) for name, model in own.items()} for column, own in models.items()}
    content = {"torchfilter_denoise_format": _MODEL_FORMAT, "timed": timed, "columns": columns}
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def load_models(path: Path) -> tuple[Models, bool]:
    """The models, and whether they were learned with a time column."""
    try:
        content = json.loads(path.read_bytes())
        version = content["torchfilter_denoise_format"]
        if read := _READERS.get(version):
            columns = {column: own if version >= 3 else {"": own} for column, own in content["columns"].items()}
            if not columns or not all(columns.values()):
                raise ValueError
            models = {x: {name: _checked(read(**fields)) for name, fields in own.items()} for x, own in columns.items()}
            return models, bool(content["timed"])
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, ArithmeticError):
        raise ValueError(f"{path} is not a model saved by --save-model, or is damaged") from None
    raise ValueError(f"{path} has format {version}, and this version reads up to {_MODEL_FORMAT}; upgrade torchfilter")


def _checked(model: ColumnModel) -> ColumnModel:
    cycles = count_cycles(model.numbers)
    needed = {"spread", "noise", *JUMPS, *(f"{name}_{k}" for k in range(cycles) for name in ("frequency", "decay"))}
    if not (
        cycles <= MOST_CYCLES
        and needed <= set(model.numbers) <= set(names(cycles))
        and all(0 < x < math.inf for x in (model.units.scale, model.units.time_step, *model.numbers.values()))
        and all(0 <= x < math.inf for x in (model.units.resolution, model.turn, model.patience))
    ):
        raise ValueError
    return model


def _third_format(numbers: dict[str, float], patience: int, turn: float, **units: float) -> ColumnModel:
    return ColumnModel(Units(**units), dict(numbers), int(patience), turn)


def _second_format(
    noise: float,
    time_step: float,
    diffusions: list[float],
    usual_rate: float,
    spread: float,
    surprise: float,
    cycles: list[list[float]],
    least_jump: float = 0.0,
    paced: bool = False,
    restraint: float = 1.0,
    patience: int = 0,
    turn: float = 0.0,
) -> ColumnModel:
    """Its chances of faults and jumps were the same for all, and a paced trend had factors from 0 to 1000."""
    if not 0 < len(diffusions) <= len(TREND):
        raise ValueError
    numbers = usual(spread, *FAULTS, *JUMPS) | {"spread": spread + 10, "usual_rate": usual_rate, "noise": 1.0}
    numbers |= {"spike": 0.03, "failure": 1e-3, "recovery": 0.12, "fault_size": surprise}
    # Its patience stayed at 8 for a file without jumps or long bursts. Jumps lowered it, and bursts raised it.
    jump = 1e-6 if patience == 8 else 3e-4 if patience < 8 else 3e-3
    numbers |= {"jump": jump, "jump_size": surprise, "jump_again": 0.5}
    prefix, share = ("paced_", 1e-3) if paced else ("", 1.0)
    # Its smoother scaled the diffusions by `restraint` and its filter did not, so their geometric mean serves both.
    numbers |= {prefix + name: share * math.sqrt(restraint) * x for name, x in zip(TREND, diffusions) if x}
    if paced:
        numbers |= usual(spread, *LADDER) | {"pace_ratio": 30.0}
    for period, variance, diffusion in cycles:
        numbers = with_cycle(numbers, frequency=math.tau / period, decay=1e-9, drive=diffusion, variance=variance)
    return ColumnModel(Units(noise, time_step, noise * least_jump / 2), numbers, math.ceil(1.25 * patience), turn)


def _first_format(
    noise: float, time_step: float, level_diffusion: float, rate_diffusion: float, usual_rate: float, bandwidth: float
) -> ColumnModel:
    """It knew no range for the signal, and held out against a shift for as long as the longest burst."""
    diffusions = [level_diffusion, rate_diffusion]
    return _second_format(noise, time_step, diffusions, usual_rate, 1e4, 10 * bandwidth, [], patience=60)


_READERS: dict[int, Callable[..., ColumnModel]] = {1: _first_format, 2: _second_format, _MODEL_FORMAT: _third_format}
