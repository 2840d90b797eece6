"""What every export starts from: a frozen filter, the shapes of its arguments, and its moves as plain arithmetic."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, cast

import numpy as np
import torch

from .._engine.compiler.graph import Graph
from .._engine.compiler.program import Program, one_step
from .._engine.errors import TooLarge, Unfusable
from .._engine.fused import frozen_kernel
from .._engine.recurrence import Input
from .._engine.trees import named_leaves, present
from .._filters.base import Filter
from .._filters.job import COARSE
from .._filters.streaming.frozen import STEP, FrozenFilter
from .._filters.streaming.shapes import as_array
from .._filters.streaming.states import Arrays, Fields, State
from .._filters.streaming.tracks import Tracks

# The sizes that are tried for a function's second argument.
_MOST_GUESSED = 32


class Straight(NamedTuple):
    """A move with the model's values built in. From what is given and a carry, to a carry and results."""

    program: Program
    inputs: Fields
    outputs: Fields
    given: int
    carried: int


class Exported:
    """`given` holds an example of each argument of a step, for one track."""

    def __init__(self, layer: Filter, dtype: torch.dtype, control: Any, context: Any, magnetometer: bool) -> None:
        self.frozen = frozen = FrozenFilter(layer, "torch", dtype)
        self.start, has_axis = frozen.start("initial", None)
        if has_axis:
            raise ValueError("the filter's initial belief has a batch axis, and an export is of one model")
        if layer._takes_gaps:
            self.given = _arguments(frozen, self.start, control, context)
            self.start = self._with_enough_digits(self.start)
        else:
            names = [
                "observations",
                "controls",
                *["magnetometer"] * (magnetometer and "magnetometer" in layer._keywords()),
            ]
            self.given = {name: np.zeros((1, 3), self.start.numbers.dtype) for name in names}
        # The first step may need more than the start holds.
        self.start = frozen.suited(self.start, frozen.recurrence(STEP, self.start, self.given)[0])

    def _with_enough_digits(self, start: State) -> State:
        """With factors, if the first steps on readings that surprise nobody would lose digits without them."""
        frozen, tracks = self.frozen, Tracks(self.frozen, start)
        options = {name: torch.from_numpy(x)[:, None] for name, x in self.given.items() if name != "observations"}
        with suppress(FloatingPointError, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for _ in range(present(start.shape)[0] + 3):
                ahead = frozen.layer.forecast(frozen.belief(tracks.state), 1, **options)  # type: ignore[arg-type]
                tracks.advance(STEP, self.given | {"observations": ahead.observation_mean[:, 0].numpy()})
        if COARSE in frozen.warned:
            warnings.warn(f"in this export, {COARSE}", RuntimeWarning, stacklevel=4)
        return frozen.with_factors(start) if "factor" in tracks.buffer.carry else start

    def straight(self, kind: str, state: State, given: Arrays, graph: Graph | None = None) -> Straight:
        recurrence, live = self.frozen.recurrence(kind, state, given, like=self.start.form.carry)
        compiled, held = frozen_kernel(recurrence, live, insist=True, blocks="never")
        inputs = tuple((name.partition(".")[2], tuple(x.shape)) for name, x in named_leaves(live, Input).items())
        program = one_step(compiled.kernel.program, [x.flatten().tolist() for x in held], graph or Graph())
        outputs = tuple((output.name, tuple(output.shape)) for output in compiled.outputs)
        return Straight(program, inputs, outputs, len(given), compiled.carried)


@contextmanager
def exporting(layer: object, dtype: torch.dtype | None) -> Iterator[torch.dtype]:
    """Within it, tensors that a user's function makes have the export's dtype, which is by default the layer's."""
    if not isinstance(layer, Filter):
        raise TypeError(f"layer must be a filter, got {type(layer).__name__}")
    usual, dtype = torch.get_default_dtype(), dtype or torch.promote_types(layer._own_tensor.dtype, torch.float32)
    torch.set_default_dtype(dtype)
    try:
        if layer._has_particles:
            raise Unfusable("a particle filter draws random numbers")
        with torch.no_grad():
            yield dtype
    except Unfusable as obstacle:
        remedy = "; an unknown start takes far more operations than a finite initial belief"
        remedy *= isinstance(obstacle, TooLarge) and getattr(layer, "_starts_unknown", False)
        raise ValueError(f"this {type(layer).__name__} cannot be exported, because {obstacle}{remedy}") from None
    finally:
        torch.set_default_dtype(usual)


def _arguments(frozen: FrozenFilter, start: State, control: Any, context: Any) -> Arrays:
    """By the examples; or as the filter was last called; or as its model shows."""
    layer, mean = frozen.layer, torch.tensor(start.results["mean"])
    controls = layer._control_shape if control is None else as_array("controls", control).shape or (1,)
    contexts = layer._context_shape if context is None else as_array("context", context).shape
    for mode in cast(list[Any], getattr(layer, "filters", [layer])):
        own, noise = mean[:, : mode._state_size], mode.control_noise
        if controls is None and mode._is_linear and mode.control is not None:
            controls = mode.control.shape[1:]
        if controls is None and noise is not None and noise.size:
            controls = (noise.size,)
        if controls is None and callable(mode.transition):
            controls = _second_argument("control", mode.transition, own)
        if contexts is None and callable(mode.observation):
            contexts = _second_argument("context", mode.observation, own)
    shapes = {"controls": controls, "context": contexts}
    given = {name: np.ones((1, *shape), start.numbers.dtype) for name, shape in shapes.items() if shape is not None}
    options = {name: torch.from_numpy(x)[:, None] for name, x in given.items()}
    try:
        ahead = layer.forecast(frozen.belief(start), 1, check=False, **options)  # type: ignore[arg-type]
    except (IndexError, RuntimeError) as error:
        given_as = f"a control or a context of floats, of shapes {shapes} (an index needs .long() in the model)"
        raise Unfusable(f"the model fails on {given_as}: {error}") from None
    return {"observations": np.nan_to_num(ahead.observation_mean[:, 0].numpy())} | given


def _second_argument(name: str, function: Callable[..., torch.Tensor], state: torch.Tensor) -> tuple[int] | None:
    """`None` if the function needs none; its shape if it takes one size alone, or reads so many entries and no more."""

    def result(*arguments: torch.Tensor) -> torch.Tensor | None:
        with suppress(RuntimeError, IndexError, ValueError):
            return function(point.clone(), *arguments)
        return None

    point = state + torch.arange(1, state.shape[-1] + 1).sin().abs()
    inner = getattr(function, "function", function)
    with suppress(TypeError):
        with suppress(ValueError):
            inspect.signature(getattr(inner, "forward", inner)).bind(state)
        return None
    values = torch.arange(1, _MOST_GUESSED + 1).sqrt()[None] / 8
    results = {size: x for size in range(1, _MOST_GUESSED + 1) if (x := result(values[:, :size].clone())) is not None}
    if results:
        largest = results[max(results)]
        same = [size for size, x in results.items() if x.shape == largest.shape and torch.equal(x, largest)]
        if len(results) == 1 or (len(same) > 1 and same[0] == min(results)):
            return (same[0],)
    raise ValueError(f"the model takes a {name}, whose shape cannot be told from it; pass an example as {name}=")
