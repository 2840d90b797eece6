"""A stream of an IMU's samples."""

from typing import Any

import numpy as np
import torch

from .._engine.trees import present
from .._filters.beliefs import Gaussian
from .._filters.streaming import Stream
from .._filters.streaming.frozen import STEP
from .._filters.streaming.shapes import as_array, check_numbers


class InertialStream(Stream):
    """The stream of a `TiltFilter` or an `AttitudeFilter`."""

    def step(  # type: ignore[override]
        self, gyroscope: Any, accelerometer: Any, magnetometer: Any = None, *, time: float | None = None
    ) -> np.ndarray:
        """One sample of each sensor: `[3]`, or `[tracks, 3]`. The magnetometer may be left out of any step."""
        given = {"observations": gyroscope, "controls": accelerometer}
        if magnetometer is not None:
            given["magnetometer"] = magnetometer
        try:
            return self._take(STEP, given, None, time)
        except (TypeError, ValueError):
            self._check_sensors(dict(zip(("gyroscope", "accelerometer", "magnetometer"), given.values())))
            raise

    def _check_sensors(self, sensors: dict[str, Any]) -> None:
        """By their own names."""
        shape = (self._tracks.count,) * self._tracks.has_axis + (3,)
        for name, value in sensors.items():
            check_numbers(name, samples := as_array(name, value))
            if samples.shape != shape:
                raise ValueError(f"{name} must have shape {list(shape)}, got {list(samples.shape)}") from None
            if name != "magnetometer" and not np.isfinite(samples).all():
                raise ValueError(f"{name} must be finite; leave out a step that lacks it") from None

    def _weighed(self) -> int:
        return 1 if "magnetometer" in self._frozen.layer._keywords() else 3

    def _looked_back(self, lag: int) -> Gaussian:
        """Its steps are all alike, so the filter's own smoother can take them."""
        frozen, window = self._frozen, self._history.window(lag, self._names)
        count, start = window[0].before.count, window[0].before

        def series(name: str) -> torch.Tensor:
            rows = [record.given.get(name, np.full((count, 3), np.nan)) for record in window]
            return torch.tensor(np.stack(rows, 1), dtype=frozen.dtype, device="cpu")

        options: dict[str, Any] = {}
        heard = [record.given for record in window if "magnetometer" in record.given]
        if heard or "magnetic_mean" in start.carry:
            options["magnetometer"] = series("magnetometer")
        if heard and start.carry:
            start = frozen.suited(start, frozen.recurrence(STEP, start, heard[0])[0])
        if frozen.layer._takes_time_steps:
            options["time_steps"] = [
                frozen.usual_step if x.clock is None else present(x.time) - x.clock for x in window
            ]
        belief = frozen.belief(start) if start.carry else None
        call = frozen.layer._observed_call("smooth", series("observations"), series("controls"), belief, None, options)  # type: ignore[arg-type]
        with torch.no_grad():
            results = frozen.layer._job(call._replace(backend=frozen.backend)).smooth().results
        return Gaussian(present(results.mean)[:, 0], present(results.covariance)[:, 0])
