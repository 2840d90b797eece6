"""What is learned about a column.

The signal is a trend plus cycles, read with noise. The trend's level and derivatives each wander, and each cycle is a
damped oscillation that noise drives. Each of those variances is a steady part plus a `paced_` part times the pace,
which moves up and down a ladder. The level may also jump, and the sensor may fail.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

# A model's numbers by name. One that is absent is 0, so a model has just the parts that its column needs.
Numbers = dict[str, float]

TREND = ("level", "slope", "curvature", "jerk")
MOST_CYCLES = 4
# A cycle's radians and decay in a step, the variance that it gains in a step, and its variance where a track starts.
CYCLE = ("frequency", "decay", "drive", "paced_drive", "variance")
# The factor between two paces, and that to the highest; and the odds of moving up, down, or to any pace.
LADDER = ("pace_ratio", "top_ratio", "up", "down", "leap")
# The odds of a lone spike, of a failure's start and of its end; and how far off a faulty reading usually is.
FAULTS = ("spike", "failure", "recovery", "fault_size")
# The odds of a jump, and of another right after it; and the usual size of the first.
JUMPS = ("jump", "jump_again", "jump_size")
VARIANCES = tuple(prefix + name for name in ("noise", *TREND) for prefix in ("", "paced_"))
# Where a track starts, the standard deviations of the level and of the slope.
START = ("spread", "usual_rate")
# For a column whose loud noise is really its signal: the most by which cleaning may move a sound reading.
TREMOR = "tremor"


def names(cycles: int) -> list[str]:
    return [*START, *VARIANCES, *LADDER, *FAULTS, *JUMPS, TREMOR, *(f"{x}_{k}" for k in range(cycles) for x in CYCLE)]


def count_cycles(numbers: Numbers) -> int:
    return sum(name.startswith("frequency_") for name in numbers)


def wandering(numbers: Numbers) -> list[str]:
    return [name for name in TREND if name in numbers or f"paced_{name}" in numbers]


def trend_order(numbers: Numbers) -> int:
    return max((TREND.index(name) + 1 for name in wandering(numbers)), default=1)


def lasting_cycles(numbers: Numbers) -> list[float]:
    """Their frequencies. What dies away within a few turns is a ripple, which nobody would call a cycle."""
    cycles = [(numbers[f"frequency_{k}"], numbers[f"decay_{k}"]) for k in range(count_cycles(numbers))]
    return [frequency for frequency, decay in cycles if frequency > 30 * decay]


def with_cycle(numbers: Numbers, **cycle: float) -> Numbers:
    return numbers | {f"{name}_{count_cycles(numbers)}": value for name, value in cycle.items() if value}


def without(numbers: Numbers, *prefixes: str) -> Numbers:
    return {name: value for name, value in numbers.items() if not name.startswith(prefixes)}


def is_paced(numbers: Numbers) -> bool:
    return any(name.startswith("paced_") for name in numbers)


def trusting(numbers: Numbers) -> Numbers:
    """With a sensor that never fails: what would have been a fault is the signal. A paced noise would swallow it."""
    faults = numbers.get("spike", 0.0) + numbers.get("failure", 0.0)
    return without(numbers, *FAULTS, "paced_noise") | {"jump": numbers["jump"] + faults}


class Units(NamedTuple):
    """In the file's units. A model's numbers are in these, and so do not depend on the file's."""

    scale: float
    time_step: float
    # The step to which readings are rounded, or 0.
    resolution: float = 0.0


@dataclass(frozen=True)
class ColumnModel:
    units: Units
    numbers: Numbers
    # For how many readings a causal estimate takes a sudden shift for a burst.
    patience: int = 0
    # A whole turn, if the column is an angle.
    turn: float = 0.0

    def describe(self) -> str:
        numbers = self.numbers
        periods = [f"{math.tau / frequency * self.units.time_step:.6g}" for frequency in lasting_cycles(numbers)]
        noise = math.sqrt(numbers["noise"]) * self.units.scale
        parts = {
            f"noise {noise:.3g}" + " or more" * ("paced_noise" in numbers): True,
            f"a wandering {' and '.join(wandering(numbers))}": wandering(numbers),
            "a changing pace": is_paced(numbers),
            "a tremor": TREMOR in numbers,
            "a ripple": count_cycles(numbers) > len(periods),
            f"cycles of period {', '.join(periods)}": periods,
            "spikes are kept": "spike" not in numbers,
        }
        return "; ".join(text for text, applies in parts.items() if applies)
