"""A stream's last few steps, to put a late reading among, or to smooth."""

from collections import deque
from typing import NamedTuple

import numpy as np

from .frozen import CORRECT, PREDICT, STEP, FrozenFilter, Sensor
from .states import Arrays, State
from .tracks import Tracks


class Record(NamedTuple):
    """One call. Its arrays have a row for each of the tracks that then were, which `names` numbers."""

    kind: str
    given: Arrays
    sensor: Sensor
    names: np.ndarray
    before: State
    # The stream's time before it and after it, once it has one.
    clock: float | None
    time: float | None

    def only(self, names: np.ndarray) -> "Record":
        """For those of these tracks that it has."""
        if names is self.names:
            return self
        rows = places(names[np.isin(names, self.names)], self.names)
        given = {name: x[rows] for name, x in self.given.items()}
        return self._replace(given=given, names=self.names[rows], before=self.before.rows(rows))


def places(names: np.ndarray, among: np.ndarray) -> np.ndarray:
    order = among.argsort()
    return order[among.searchsorted(names, sorter=order)]


def timed_move(tracks: Tracks, kind: str, given: dict, sensor: Sensor, clock: float | None, time: float | None) -> None:
    """With no time, or with the first that a stream is told, a prediction lasts one usual step."""
    if time is not None and (kind != CORRECT or clock not in (None, time)):
        given["time_steps"] = tracks.frozen.usual_step if clock is None else time - clock
        kind = STEP if kind == CORRECT else kind
    tracks.advance(kind, given, sensor)


class History:
    """A step is a prediction with its first correction, or a further correction. It keeps `length + 1` of them."""

    def __init__(self, frozen: FrozenFilter, length: int) -> None:
        self.frozen, self.length = frozen, length
        self.steps: deque[list[Record]] = deque(maxlen=length + 1)
        self._scratch: dict[bool, Tracks] = {}

    def append(self, record: Record) -> None:
        last = self.steps[-1][-1] if self.steps else None
        if last and last.kind == PREDICT and record.kind == CORRECT and last.time == record.time:
            self.steps[-1] = [last, record]
        else:
            self.steps.append([record])

    def lateness(self, time: float) -> int:
        return sum(step[0].time is not None and step[0].time > time for step in self.steps)

    def insert(self, late: Record) -> State:
        """The present state, with the results of the late call. `late.before` is the present state without it.

        A track that was added after the reading's time takes no notice of it.
        """
        steps, names = list(self.steps), late.names
        kept = len(steps) - self.lateness(late.time or 0.0)
        later = [record.only(names) for step in steps[kept:] for record in step]
        rewritten, heard = [], None
        state, present, clock = later[0].before, later[0].names, later[0].clock
        for record in [late.only(present), *later]:
            state, present = self._with_newborn(state, present, record.before, record.names)
            record = record.only(present)._replace(before=state, clock=clock)
            state, clock = self._replayed(record, state, links=False), record.time
            rewritten.append(record)
            heard = heard or (state, present)
        state, present = self._with_newborn(state, present, late.before, names)
        self.steps = deque(steps[:kept], self.length + 1)
        for record in rewritten:
            self.append(record)
        return _with_results(state if present is names else state.rows(places(names, present)), names, *heard)  # type: ignore[misc]

    def linked(self, lag: int, names: np.ndarray) -> tuple[list[State], int]:
        """The state after each call since `lag` steps ago, with its links; and which of them ends that step."""
        window = self.window(lag, names)
        state, states = window[0].before, list[State]()
        while len(states) < len(window):
            states.append(self._replayed(window[len(states)], states[-1] if states else state, links=True))
            if "factor" in states[-1].carry and "factor" not in state.carry:
                state, states = self.frozen.with_factors(state), []
        return states, len(self.steps[-lag - 1]) - 1

    def window(self, lag: int, names: np.ndarray) -> list[Record]:
        """The calls of that step and of the later ones, for the tracks that were there for all of them."""
        records = [record for step in list(self.steps)[-lag - 1 :] for record in step]
        names = records[0].only(names).names
        return [record.only(names) for record in records]

    def _replayed(self, record: Record, state: State, links: bool) -> State:
        if not state.count:
            return state
        if links not in self._scratch:
            self._scratch[links] = Tracks(self.frozen, state, links=links)
        tracks = self._scratch[links]
        tracks.load(state)
        timed_move(tracks, record.kind, dict(record.given), record.sensor, record.clock, record.time)
        return tracks.copy_of_state()

    def _with_newborn(self, state: State, names: np.ndarray, other: State, its: np.ndarray) -> tuple[State, np.ndarray]:
        """With those tracks of the other state that it lacks."""
        if len(its) == len(names):
            return state, names
        new = ~np.isin(its, names)
        return joined(self.frozen, state, other.rows(new)), np.concatenate([names, its[new]])


def joined(frozen: FrozenFilter, first: State, second: State) -> State:
    """With factors, if either has them."""
    if not first.count:
        return second
    if ("factor" in first.carry) != ("factor" in second.carry):
        first, second = (x if "factor" in x.carry else frozen.with_factors(x) for x in (first, second))
    return first.followed_by(second)


def _with_results(state: State, names: np.ndarray, heard: State, heard_by: np.ndarray) -> State:
    results = dict(state.results)
    for name in {"weights", "log_likelihood"} & heard.results.keys():
        results[name] = np.zeros((state.count, *heard.results[name].shape[1:]), state.numbers.dtype)
        results[name][places(heard_by, names)] = heard.results[name]
    return State.of(state.carry, dict(sorted(results.items())))
