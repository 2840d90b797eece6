"""Making moves on buffers that are kept. A move writes beside the state it reads, so a failed one changes nothing."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._engine.binding import Binding, Run
from ..._engine.recurrence import BackendReport
from ..job import COARSE
from .frozen import START, STEP, FrozenFilter, Move, Sensor
from .shapes import as_array, for_each_track
from .states import Arrays, Fields, Form, State

_MOST_LAUNCHES = 256
_NDARRAY, _NO_STEP = np.ndarray, (None,) * 7


class _Buffer(State):
    """Room for the states of one form. It remembers the moves that have been made from it."""

    def __init__(self, form: Form, capacity: int, dtype: np.dtype) -> None:
        super().__init__(form, np.zeros((capacity, form.width), dtype))
        self.launches: dict[Hashable, Launch] = {}
        self.bare_step: tuple = _NO_STEP
        self.bindings: dict[int, _Bound] = {}


class _Bound(NamedTuple):
    move: Move
    sized: Binding
    feeds: Arrays
    target: _Buffer
    # For gating, how many candidates it has room for.
    most_steps: int


class Launch(NamedTuple):
    """A move for arguments of certain shapes."""

    # Where each argument goes, and the same with a row for each track.
    feeds: list[np.ndarray]
    given: Arrays
    run: Run
    target: _Buffer
    # The new mean, or the distances.
    result: np.ndarray
    move: Move


class Tracks:
    """With `links`, each move also leaves what the smoother needs."""

    def __init__(self, frozen: FrozenFilter, state: State, has_axis: bool = True, links: bool = False) -> None:
        self.frozen, self.has_axis, self.links = frozen, has_axis, links
        # For tracks that are only started: the carry that they are to have.
        self.like: Fields = ()
        self.capacity, self.buffers = 0, dict[Form, list[_Buffer]]()
        self.last: Launch | None = None
        self.load(state)

    @property
    def state(self) -> State:
        """A view, which later moves write to."""
        return self.buffer.rows(slice(self.count))

    @property
    def report(self) -> BackendReport | None:
        return self.last and self.last.move.program.report

    def copy_of_state(self) -> State:
        return State(self.buffer.form, self.buffer.numbers[: self.count].copy())

    def load(self, state: State) -> None:
        if state.count > self.capacity or not self.capacity:
            self.capacity, self.buffers = max(state.count, 2 * self.capacity, 1), {}
        self.buffer, self.count = self._spare(state.form, None), state.count
        self.buffer.numbers[: self.count] = state.numbers

    def _spare(self, form: Form, source: _Buffer | None) -> _Buffer:
        if form not in self.buffers:
            self.buffers[form] = [_Buffer(form, self.capacity, self.frozen.like.numpy().dtype) for _ in range(2)]
        return self.buffers[form][self.buffers[form][0] is source]

    def advance(self, kind: str, given: dict[str, Any], sensor: Sensor = None, commits: bool = True) -> Launch:
        key: tuple = kind, self.count, sensor
        for name, value in given.items():
            if type(value) is not _NDARRAY:
                value = given[name] = as_array(name, value)
            key += name, value.shape, value.dtype
        if (launch := self.buffer.launches.get(key)) is None:
            if isinstance(made := self._launch(key, kind, given, sensor), State):
                return self._from(made, kind, given, sensor, commits)
            launch = made
        for feed, value in zip(launch.feeds, given.values()):
            feed[...] = value
        if not launch.run() and (again := self._judged(launch, kind, sensor)):
            return self._from(again, kind, given, sensor, commits)
        if kind is STEP and len(given) == 1 and sensor is None:
            self.buffer.bare_step = self.count, value.shape, value.dtype, feed, launch.run, launch.target, launch.result
        if commits:
            self.buffer, self.last = launch.target, launch
        return launch

    def step_again(self, y: Any) -> np.ndarray | None:
        """The shortest way through `advance`, for a bare step that is like the last from this buffer, and ends well."""
        count, shape, dtype, feed, run, target, mean = self.buffer.bare_step
        y = y if type(y) is _NDARRAY else as_array("observations", y)
        if y.dtype is dtype and y.shape == shape and count == self.count:
            feed[...] = y
            if run():
                self.buffer = target
                return mean.copy()
        return None

    def _from(self, state: State, kind: str, given: Arrays, sensor: Sensor, commits: bool) -> Launch:
        """The move from the same belief in another form."""
        before = self.copy_of_state()
        self.load(state)
        try:
            return self.advance(kind, given, sensor, commits)
        except BaseException:
            self.load(before)
            raise

    def _judged(self, launch: Launch, kind: str, sensor: Sensor) -> State | None:
        """After a run that was not all finite: raise its error, give the state to try again from, or let it pass."""
        made, job = launch.target.rows(slice(self.count)), launch.move.job
        alarms = {name for name in launch.move.program.recurrence.totals if np.any(made.results.get(name, 0))}
        if "invalid" in alarms:
            raise ValueError("observation_noise must be finite, symmetric and positive semi-definite")
        if "strained" in alarms and "factor" not in made.carry:
            return self.frozen.with_factors(self.state)
        carry = launch.move.program.recurrence.carry_type(**{k: torch.from_numpy(x) for k, x in made.carry.items()})
        if not (job.is_sound(carry) if "mean" in made.results else np.isfinite(carry[0].numpy()).all()):
            self.frozen.explain(kind, self.state, launch.given, sensor)
        if "coarse" in alarms:
            self.frozen.warn(COARSE)
        return None

    def _launch(self, key: Hashable, kind: str, given: Arrays, sensor: Sensor) -> Launch | State:
        buffer, count = self.buffer, self.count
        rows = {name: for_each_track(name, x, count, self.has_axis) for name, x in given.items()}
        move = self.frozen.move(kind, self.state, rows, sensor, self.links, self.like)
        if isinstance(move, State):
            return move
        steps, bound = rows["candidates"].shape[1] if "candidates" in rows else 1, buffer.bindings.get(id(move))
        if len(buffer.launches) >= _MOST_LAUNCHES:
            buffer.launches, buffer.bindings = {}, {id(move): bound} if bound else {}
            buffer.bare_step = _NO_STEP
        if bound is None or bound.most_steps < steps:
            # The launches that are kept point into the buffers that they were made for.
            buffer.launches = {key: each for key, each in buffer.launches.items() if each.move is not move}
            bound = buffer.bindings[id(move)] = self._bound(move, max(steps, 2 * bound.most_steps if bound else 1))
        views = {
            name: bound.feeds[name][:, :steps] if move.given[name].timed else bound.feeds[name][:count] for name in rows
        }
        result = bound.target.results.get("mean")
        result = bound.target.results["distances"][:, :steps] if result is None else result
        result = result[:count] if self.has_axis else result[0]
        # NumPy is quicker where it need not broadcast.
        feeds = [x.reshape(given[name].shape) if x.size == given[name].size else x for name, x in views.items()]
        buffer.launches[key] = Launch(feeds, views, bound.sized(count, steps), bound.target, result, move)
        return buffer.launches[key]

    def _bound(self, move: Move, steps: int) -> _Bound:
        program, gates = move.program, "candidates" in move.given
        fields = [(x.name, (steps,) * (x.timed and gates) + tuple(x.shape)) for x in program.outputs]
        form = Form(tuple(fields[: program.carried]), tuple(fields[program.carried :]))
        target = _Buffer(form, self.capacity, self.buffer.numbers.dtype) if gates else self._spare(form, self.buffer)
        feeds = {
            name: np.zeros(((1, steps) if x.timed else (self.capacity,)) + tuple(x.shape), x.tensor.numpy().dtype)
            for name, x in move.given.items()
        }
        written = zip([*target.carry.values(), *target.results.values()], program.outputs)
        outputs = [array[:, None] if output.timed and not gates else array for array, output in written]
        return _Bound(move, program.bind([*feeds.values(), *self.buffer.carry.values()], outputs), feeds, target, steps)

    def started(self, given: Arrays, like: Fields) -> State:
        """For tracks that hold nothing: the state for a `mean` and a `covariance`, as a view."""
        if like != self.like:
            self.like, self.capacity = like, 0
        self.load(State(Form((), ()), self.buffer.numbers[:1, :0].repeat(len(given["mean"]), 0)))
        return self.advance(START, given, commits=False).target.rows(slice(self.count))
