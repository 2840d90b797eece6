"""A stream of an IMU's samples."""

from typing import Any

import numpy as np
import torch

from .._engine.trees import present
from .._filters.beliefs import Gaussian
from .._filters.streaming import Stream
from .._filters.streaming.frozen import STEP

_NO_FIELD = np.full(3, np.nan)


class InertialStream(Stream):
    """The stream of a `TiltFilter` or an `AttitudeFilter`."""

    def step(  # type: ignore[override]
        self, gyroscope: Any, accelerometer: Any, magnetometer: Any = None, *, time: float | None = None
    ) -> np.ndarray:
        """One sample of each sensor: `[3]`, or `[tracks, 3]`. The magnetometer may be left out of any step."""
        given = {"observations": gyroscope, "controls": accelerometer}
        if magnetometer is not None or "magnetic_mean" in self._tracks.buffer.carry:
            given["magnetometer"] = _NO_FIELD if magnetometer is None else magnetometer
        return self._take(STEP, given, None, time)

    def _weighed(self) -> int:
        return 1 if "magnetometer" in self._frozen.layer._keywords() else 3

    def _looked_back(self, lag: int) -> Gaussian:
        """Its steps are all alike, so the filter's own smoother can take them."""
        frozen, window = self._frozen, self._history.window(lag, self._names)
        count, start = window[0].before.count, window[0].before

        def series(name: str) -> torch.Tensor:
            rows = [record.given.get(name, np.tile(_NO_FIELD, (count, 1))) for record in window]
            return torch.tensor(np.stack(rows, 1), dtype=frozen.dtype, device="cpu")

        options: dict[str, Any] = {}
        if any("magnetometer" in record.given for record in window):
            options["magnetometer"] = series("magnetometer")
            start = frozen.suited(start, frozen.recurrence(STEP, start, window[-1].given)[0]) if start.carry else start
        if frozen.layer._takes_time_steps:
            options["time_steps"] = [
                frozen.usual_step if x.clock is None else present(x.time) - x.clock for x in window
            ]
        belief = frozen.belief(start) if start.carry else None
        call = frozen.layer._observed_call("smooth", series("observations"), series("controls"), belief, None, options)  # type: ignore[arg-type]
        with torch.no_grad():
            results = frozen.layer._job(call._replace(backend=frozen.backend)).smooth().results
        return Gaussian(present(results.mean)[:, 0], present(results.covariance)[:, 0])
