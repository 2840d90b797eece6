"""The stream itself."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import check_count
from ..._engine.recurrence import BackendReport
from ..._engine.trees import present
from ..beliefs import Gaussian
from ..entering import check_offered
from .frozen import CORRECT, GATE, GATE_WITH_GAPS, PREDICT, STEP, FrozenFilter, Sensor
from .history import History, Record, joined, places, timed_move
from .shapes import as_array, as_covariance, check_numbers, for_each_track
from .smoothing import looked_back
from .states import Form, State
from .tracks import Tracks

if TYPE_CHECKING:
    from ..base import Filter

_VERSION = 1
# The axes and the kind of an array that is one number.
_NUMBERS = {(0, kind) for kind in "fiu"}


class Stream:
    """A filter and its belief, for one reading at a time. `layer.stream()` makes it.

    It takes and gives NumPy arrays, in the layer's dtype, and its numbers are those of the layer's own calls. Later
    changes to the layer do not reach it. A call that raises an error changes nothing. It can be copied, which is cheap,
    and pickled if its functions can.

    With a batch of beliefs as `initial`, or after `add` or `keep`, it has *tracks*: readings and results then have a
    row for each, and any other argument may.

    Example:
        ```python
        from torchfilter import ConstantVelocity, KalmanFilter

        motion = ConstantVelocity(axes=1, dt=0.1)
        stream = KalmanFilter(motion.transition, motion.observation, motion.process_noise, 0.01).stream()
        for position in (0.0, 0.1, 0.2, 0.3):
            mean = stream.step([position])
        assert abs(mean[0] - 0.3) < 0.05
        ```
    """

    def __init__(self, layer: "Filter[Any, Any]", initial: object = None, history: int = 0) -> None:
        frozen = FrozenFilter(layer)
        self._begin(frozen, *frozen.start("initial", _as_gaussian(initial)), check_count("history", history, least=0))

    def _begin(self, frozen: FrozenFilter, state: State, has_axis: bool, history: int) -> None:
        self._frozen, self._tracks, self._history = frozen, Tracks(frozen, state, has_axis), History(frozen, history)
        self._clock: float | None = None
        # A number for each track, by which the history knows it, and the next that is free.
        self._names, self._named = np.arange(state.count), state.count
        self._nursery: Tracks | None = None
        self._is_plain = not history

    def step(
        self,
        y: Any,
        control: Any = None,
        *,
        time: float | None = None,
        observation_noise: Any = None,
        context: Any = None,
        observation: Any = None,
    ) -> np.ndarray:
        """Predict and update. It returns the new mean, which later calls leave alone.

        Args:
            y: `[m]`, or `[tracks, m]`. An entry that is not finite is missing.
            control: `[k]`.
            time: That of the reading, for a filter that is built from a motion model. It sets the length of the step;
                the first that has one takes the model's own `dt`. A reading up to `history` steps late is put in its
                place, and the mean is then still that of the latest time.
            observation_noise: This reading's `R`: a variance, `[m]` variances, `[m, m]` or `[tracks, m, m]`.
            context: For the observation function; `[tracks or 1, ...]` if there are tracks.
            observation: With `observation_noise`, another sensor: an `[m, n]` matrix for a linear filter, and otherwise
                a function, which is frozen when it is first given.
        """
        is_bare = control is time is observation_noise is context is observation is None
        if is_bare and self._is_plain and (mean := self._tracks.step_again(y)) is not None:
            return mean
        given = {"observations": y} if control is None else {"observations": y, "controls": control}
        return self._take(STEP, given, self._add_sensor(given, observation_noise, context, observation), time)

    def predict(self, control: Any = None, *, time: float | None = None) -> np.ndarray:
        """The first half of `step`."""
        return self._take(PREDICT, {} if control is None else {"controls": control}, None, time)

    def correct(
        self,
        y: Any,
        *,
        time: float | None = None,
        observation_noise: Any = None,
        context: Any = None,
        observation: Any = None,
    ) -> np.ndarray:
        """The second half of `step`. Call it again for another sensor. At a new `time`, it is `step`."""
        given = {"observations": y}
        return self._take(CORRECT, given, self._add_sensor(given, observation_noise, context, observation), time)

    def _add_sensor(self, given: dict[str, Any], noise: Any, context: Any, observation: Any) -> Sensor:
        if noise is not None:
            if type(noise) is not np.ndarray or noise.ndim < 2:
                shape = as_array("observations", given["observations"]).shape
                noise = as_covariance("observation_noise", noise, shape[-1] if shape else 1)
            given["observation_noise"] = noise
        if context is not None:
            given["context"] = context
        if observation is None:
            return None
        if callable(observation):
            return self._frozen.sensor(observation)
        given["observation"] = observation
        return None

    def _take(self, kind: str, given: dict[str, Any], sensor: Sensor, time: float | None) -> np.ndarray:
        tracks = self._tracks
        if time is None and self._is_plain and tracks.count:
            return tracks.advance(kind, given, sensor).result.copy()
        clock, history = self._clock, self._history
        if time is not None:
            time = self._checked(time)
            # Steps with no time of their own add up the clock, which rounds.
            time = clock if clock is not None and 0 < clock - time < 1e-6 * self._frozen.usual_step else time
            if clock is not None and time < clock:
                return self._take_late(kind, given, sensor, time)
        before = tracks.copy_of_state() if history.length else None
        if not tracks.count:
            self._for_each_track(given)
        else:
            timed_move(tracks, kind, given, sensor, clock, time)
        if time is None and clock is not None:
            time = clock + self._frozen.usual_step * (kind is not CORRECT)
        if before:
            history.append(Record(kind, self._for_each_track(given), sensor, self._names, before, clock, time))
        self._clock, self._is_plain = time, self._is_plain and time is None
        return self.mean

    def _checked(self, time: Any) -> float:
        layer = self._frozen.layer
        if not layer._takes_time_steps:
            name = type(layer).__name__
            raise TypeError(f"time needs a filter that is built from a motion model, and this {name} is not")
        is_number = type(time) in (float, int) or ((x := as_array("time_steps", time)).ndim, x.dtype.kind) in _NUMBERS
        if not (is_number and math.isfinite(time)):
            raise ValueError(f"time must be one finite number, got {time!r}")
        return float(time)

    def _for_each_track(self, given: dict[str, Any]) -> dict[str, np.ndarray]:
        """Copies, for the history, which works out the time steps for itself."""
        tracks, copies = self._tracks, {}
        for name, value in given.items():
            if name != "time_steps":
                rows = for_each_track(name, as_array(name, value), tracks.count, tracks.has_axis)
                copies[name] = rows.copy() if len(rows) == tracks.count else rows.repeat(tracks.count, 0)
        return copies

    def _take_late(self, kind: str, given: dict[str, Any], sensor: Sensor, time: float) -> np.ndarray:
        tracks, history = self._tracks, self._history
        behind = f"time is {present(self._clock) - time:g} before the stream's"
        if kind is PREDICT:
            raise ValueError(f"{behind}, and only a reading may be late")
        if not history.length or history.lateness(time) > history.length:
            raise ValueError(f"{behind}, which is more than history={history.length} steps late")
        now = tracks.copy_of_state()
        tracks.load(history.insert(Record(kind, self._for_each_track(given), sensor, self._names, now, None, time)))
        return self.mean

    def smoothed(self, lag: int) -> Gaussian:
        """The mean and the covariance of the state `lag` steps ago, given all the readings so far, as arrays.

        `lag` is at most `history`. A track that has been added since has NaN.
        """
        history, tracks = self._history, self._tracks
        if not check_count("lag", lag, least=0):
            return Gaussian(self.mean, self.covariance)  # type: ignore[arg-type]
        check_offered(self._frozen.layer, "smooth")
        if lag > history.length:
            raise ValueError(f"lag must be at most history={history.length}, got {lag}")
        if lag >= len(history.steps):
            raise ValueError(f"lag must be less than the {len(history.steps)} steps so far, got {lag}")
        wholes = [np.full_like(tracks.state.results[name], np.nan) for name in Gaussian._fields]
        names = history.steps[-lag - 1][0].only(self._names).names
        if len(names):
            for whole, part in zip(wholes, self._looked_back(lag)):
                whole[places(names, self._names)] = part.numpy()
        return Gaussian(*(whole if tracks.has_axis else whole[0] for whole in wholes))  # type: ignore[arg-type]

    def _looked_back(self, lag: int) -> Gaussian:
        """For the tracks that were there."""
        return looked_back(self._frozen, *self._history.linked(lag, self._names))

    def add(self, belief: object) -> None:
        """Add a track, or a batch of them, after the others. A `Gaussian` may have one covariance for all."""
        frozen, tracks, belief = self._frozen, self._tracks, _as_gaussian(belief)
        if belief is None:
            raise TypeError("belief must be a Gaussian(mean, covariance), or another belief of this filter; got None")
        if not tracks.buffer.carry:
            raise ValueError("this stream has no belief until its first step, so nothing can be added to that")
        new = self._newborn(belief) or frozen.start("belief", belief, tracks.buffer.carry)[0]
        if new.shape != tracks.buffer.shape:
            raise ValueError(f"belief.mean must have shape [..., {present(tracks.buffer.shape)[0]}], got {new.shape}")
        self._hold(joined(frozen, tracks.state, new) if new.count else tracks.state)
        self._names = np.concatenate([self._names, np.arange(self._named, self._named + new.count)])
        self._named += new.count

    def _newborn(self, belief: object) -> State | None:
        """The quick way, for a plain Gaussian."""
        tracks = self._tracks
        if type(belief) is not Gaussian or not self._frozen.layer._takes_gaps:
            return None
        mean, covariance = np.atleast_2d(as_array("mean", belief.mean)), as_array("covariance", belief.covariance)
        if mean.shape[1:] != tracks.buffer.shape or covariance.shape[:-2] not in ((), mean.shape[:1]):
            return None
        if not len(mean):
            return tracks.buffer.rows(slice(0))
        if not np.isfinite(covariance).all():
            return None
        self._nursery = self._nursery or Tracks(self._frozen, State(Form((), ()), tracks.buffer.numbers[:1, :0]))
        return self._nursery.started({"mean": mean, "covariance": covariance}, tracks.buffer.form.carry)

    def keep(self, which: Any) -> None:
        """Drop all tracks but these: a mask with an entry for each, or indices, in the order that they are to have."""
        tracks, chosen = self._tracks, as_array("which", which)
        if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "biu"):
            raise TypeError(f"which must be a list of booleans or of indices, got {chosen.dtype} {list(chosen.shape)}")
        chosen = chosen if chosen.size or chosen.dtype == bool else chosen.astype(int)
        try:
            names = self._names[chosen]
        except IndexError as error:
            raise ValueError(f"which does not suit {tracks.count} tracks: {error}") from None
        if chosen.dtype != bool and len(np.unique(names)) < len(names):
            raise ValueError("which names a track twice; to split one, add its belief")
        self._hold(tracks.state.rows(chosen))
        self._names = names

    def _hold(self, state: State) -> None:
        if self._tracks.has_axis:
            self._tracks.load(state)
        else:
            self._tracks = Tracks(self._frozen, state)

    def squared_distances(
        self, candidates: Any, *, observation_noise: Any = None, context: Any = None, observation: Any = None
    ) -> np.ndarray:
        """`[tracks, candidates]`: `νᵀ S⁻¹ ν` of each candidate for the next correction, for gating.

        Args:
            candidates: `[candidates, m]`. Missing entries count for nothing; one that is all missing is infinitely far.
            observation_noise: As for `step`, but `[candidates, m, m]` if it has three axes.
            context: As for `step`, like `observation`.
        """
        tracks, rows = self._tracks, as_array("candidates", candidates)
        check_numbers("candidates", rows)
        if rows.ndim != 2 and rows.shape != (0,):
            raise ValueError(f"candidates must have shape [candidates, m], got {list(rows.shape)}")
        if not (tracks.count and len(rows)):
            return np.zeros((tracks.count,) * tracks.has_axis + (len(rows),), tracks.buffer.numbers.dtype)
        given = {"candidates": rows}
        sensor = self._add_sensor(given, None, context, observation)
        if observation_noise is not None:
            noise = as_covariance("observation_noise", observation_noise, rows.shape[1])
            if noise.shape[:-2] not in ((), rows.shape[:1]):
                shapes = f"[m, m] or [{len(rows)} candidates, m, m]"
                raise ValueError(f"observation_noise must have shape {shapes}, got {list(noise.shape)}")
            given["candidate_noise"] = np.broadcast_to(noise, (len(rows), *noise.shape[-2:]))
        kind = GATE if np.isfinite(rows).all() else GATE_WITH_GAPS
        return tracks.advance(kind, given, sensor, commits=False).result.copy()

    @property
    def mean(self) -> np.ndarray:
        """`[n]`, or `[tracks, n]`. Like the other arrays, it is a copy."""
        return self._shown("mean")

    @property
    def covariance(self) -> np.ndarray:
        """`[n, n]`, or `[tracks, n, n]`."""
        return self._shown("covariance")

    @property
    def weights(self) -> np.ndarray:
        """`[m]`: the trust put in each entry of the reading that was last given; 0 after a prediction."""
        return self._shown("weights", (self._weighed(),))

    def _weighed(self) -> int:
        return self._frozen.layer._observation_size or 0

    @property
    def log_likelihood(self) -> np.ndarray:
        """Of the reading that was last given; 0 after a prediction."""
        check_offered(self._frozen.layer, "likelihood")
        return self._shown("log_likelihood", ())

    @property
    def probabilities(self) -> np.ndarray:
        """`[modes]`, for an `IMM`."""
        if "probabilities" not in self._tracks.buffer.results:
            raise AttributeError("only the stream of an IMM has probabilities")
        return self._shown("probabilities")

    @property
    def belief(self) -> Any:
        """As a call of the layer leaves it in `final`, with tensors."""
        self._shown("mean")
        return self._frozen.belief(self._tracks.state, self._tracks.has_axis)

    @property
    def last_backend(self) -> BackendReport | None:
        """What ran the latest step, and why; `None` before the first."""
        return self._tracks.report

    def _shown(self, name: str, shape_of_zeros: tuple[int, ...] | None = None) -> np.ndarray:
        tracks = self._tracks
        rows = tracks.buffer.results.get(name)
        if rows is None:
            if shape_of_zeros is None:
                raise ValueError("this stream takes its start from its first step, and has no belief before that")
            rows = np.zeros((tracks.count, *shape_of_zeros), tracks.buffer.numbers.dtype)
        return (rows[: tracks.count] if tracks.has_axis else rows[0]).copy()

    def __repr__(self) -> str:
        tracks = f", tracks={self._tracks.count}" * self._tracks.has_axis
        return f"Stream({type(self._frozen.layer).__name__}{tracks}, history={self._history.length})"

    def __copy__(self) -> "Stream":
        twin = object.__new__(type(self))
        twin._restore(self._frozen, self._stored())
        return twin

    def __deepcopy__(self, memo: object) -> "Stream":
        return self.__copy__()

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _VERSION, "layer": self._frozen.layer, "backend": self._frozen.backend, **self._stored()}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if stored["version"] > _VERSION:
            raise ValueError(f"this stream is of version {stored['version']}, and needs a later torchfilter")
        self._restore(FrozenFilter(stored["layer"], stored["backend"]), stored)

    def _stored(self) -> dict[str, Any]:
        """As plain data, so that the private classes may change."""

        def plain(state: State) -> tuple:
            return tuple(state.form), state.numbers

        records = [record._replace(before=plain(record.before))._asdict() for x in self._history.steps for record in x]  # type: ignore[arg-type]
        state = {"state": plain(self._tracks.copy_of_state()), "has_axis": self._tracks.has_axis}
        own = {name: getattr(self, f"_{name}") for name in ("clock", "names", "named")}
        return state | own | {"history": self._history.length, "records": records}

    def _restore(self, frozen: FrozenFilter, stored: dict[str, Any]) -> None:
        def state(plain: tuple) -> State:
            return State(Form(*plain[0]), plain[1])

        self._begin(frozen, state(stored["state"]), stored["has_axis"], stored["history"])
        self._clock, self._names, self._named = stored["clock"], stored["names"], stored["named"]
        self._is_plain = self._is_plain and self._clock is None
        for record in stored["records"]:
            self._history.append(Record(**record | {"before": state(record["before"])}))


def _as_gaussian(belief: object) -> object:
    """A plain Gaussian may hold lists, and variances in place of a matrix."""
    if type(belief) is not Gaussian:
        return belief
    mean = as_array("mean", belief.mean)
    check_numbers("mean", mean)
    return Gaussian(mean, as_covariance("covariance", belief.covariance, mean.shape[-1] if mean.ndim else 1))  # type: ignore[arg-type]
