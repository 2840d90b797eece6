"""The command: it reads, says what it understood, filters and writes."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import ExitStack

import numpy as np

from ..._files import Recording, atomic_path, check_writable, default_output, write_with_columns
from ..._files.cells import listed
from ..._files.recording import on_one_clock
from ..._files.tables import Table, open_table
from ..flags import SENSORS, UNITS, read_options, say, say_what_was_understood
from ..paths import check_paths
from .clocks import Clock, possible_clocks, read_rows
from .estimates import estimates, plot
from .fitting import Turning, accelerometer_unit, doubts, gyroscope_unit
from .merging import Samples, Stream, merge
from .naming import Triple, find_sensors
from .statements import Stated, autopilot, stated_unit

_AXES = {"flu": "forward, left, up", "frd": "forward, right, down"}


def attitude(options: Namespace) -> None:
    flagged = [name for sensor in SENSORS for name in getattr(options, sensor) or ()] * (len(options.input) == 1)
    tables = [open_table(path, read_options(options), flagged) for path in options.input]
    sensors, unused = find_sensors(tables, options)
    # The gyroscope's file comes first, and the output follows its rows.
    columns: dict[Table, list[int]] = {}
    for triple in sensors.values():
        columns.setdefault(triple.table, []).extend(triple.columns)
    recordings = {table: read_rows(table, own, options) for table, own in columns.items()}
    main = recordings[sensors["gyroscope"].table]
    output = options.output or default_output(options.input[tables.index(main.table)], main.table, "attitude")
    picture = options.plot or output.with_name(output.name.partition(".")[0] + ".png")
    for path in options.input:
        check_paths({"the input": path}, {"--output": output, "--plot": picture})
    check_writable(output, len(main.times))
    _say_columns(tables, recordings, sensors, unused)

    values = {
        sensor: recordings[triple.table].values[:, [columns[triple.table].index(k) for k in triple.columns]]
        for sensor, triple in sensors.items()
    }
    streams = {name: Stream(own := recordings[x.table], own.times, values[name]) for name, x in sensors.items()}
    stated = {sensor: _stated(sensor, sensors[sensor], options) for sensor in SENSORS[:2]}
    tracks, step, tilting = _on_best_clock(streams, stated["gyroscope"], options)
    force_unit = accelerometer_unit(tracks, step, tilting, stated["accelerometer"])
    say("accelerometer's unit", ", ".join(force_unit), "--accelerometer-unit")
    heading = Turning(tracks, step, of_field=True)
    rate_unit = gyroscope_unit(tracks, tilting, heading, stated["gyroscope"])
    say("gyroscope's unit", ", ".join(rate_unit), "--gyroscope-unit")
    signs = _signs(main.table, tracks, options)
    rate_scale, force_scale = UNITS["gyroscope"][rate_unit.unit], UNITS["accelerometer"][force_unit.unit]
    tracks = [
        Samples(rows, times, rates * signs * rate_scale, forces * signs * force_scale, fields * signs)
        for rows, times, rates, forces, fields in tracks
    ]
    for doubt in doubts(tilting, heading, rate_unit.unit):
        print(f"warning: {doubt}")

    added = estimates(tracks, len(main.times), step, options.causal)
    if taken := {name.strip() for name in main.table.header} & set(added):
        raise ValueError(f"{main.table.source} already has a column {taken.pop()!r}; rename it")
    with ExitStack() as files:
        write_with_columns(files.enter_context(atomic_path(output)), main, added)
        plot(files.enter_context(atomic_path(picture)), tracks, added)
    print(f"wrote {output}, {picture}")


def _say_columns(
    tables: Sequence[Table],
    recordings: Mapping[Table, Recording],
    sensors: Mapping[str, Triple],
    unused: Mapping[str, list[str]],
) -> None:
    several = len(tables) > 1
    for table in tables:
        if table in recordings:
            say_what_was_understood(recordings[table], "columns", f"{table.source}, " * several)
        else:
            say(table.source, "not used", "--sensors")
    for sensor in SENSORS:
        triple = sensors.get(sensor)
        text = f"{triple}{f' in {triple.table.source}' * several}" if triple else "none, so the yaw starts at 0"
        others = f"; not {listed(unused[sensor], '; ')}" if unused.get(sensor) else ""
        say(sensor, text + others, f"--{sensor}" + " or --sensors" * several)


def _stated(sensor: str, triple: Triple, options: Namespace) -> Stated | None:
    if unit := getattr(options, f"{sensor}_unit"):
        return Stated(unit, f"as --{sensor}-unit says")
    return stated_unit(triple.table, triple.columns, sensor)


def _on_best_clock(
    streams: Mapping[str, Stream], stated: Stated | None, options: Namespace
) -> tuple[list[Samples], float, Turning]:
    """The tracks, their usual step, and their fit. A step of 125 may be in ms or µs, and then the fit decides."""
    main, tried = streams["gyroscope"].recording, []
    for clock in possible_clocks(main, options):
        tracks = _merged(streams, clock, options)
        step = float(np.median(np.concatenate([np.diff(track.times) for track in tracks])))
        tilting = Turning(tracks, step)
        units = [stated.unit] if stated else ["rad/s", "deg/s"]
        tried.append((any(tilting.explains(UNITS["gyroscope"][unit]) for unit in units), clock, tracks, step, tilting))
    _, clock, tracks, step, tilting = max(tried, key=lambda each: each[0])
    say("rate", f"{1 / step:.4g} Hz, {clock.origin}", "--rate or --time-unit")
    count, kept = len(main.times), sum(len(track.rows) for track in tracks)
    if kept < count:
        print(f"rows with no estimate, for lack of an inertial reading: {count - kept} of {count}")
    if "magnetometer" in streams:
        if not (seen := sum(np.isfinite(track.fields[:, 0]).sum() for track in tracks)):
            if streams["magnetometer"].recording is not main:
                raise ValueError("the magnetometer has no reading at the gyroscope's times; see --time")
            print("warning: the magnetometer has no reading, so the yaw starts at 0")
        elif seen < kept:
            print(f"rows with a new reading of the magnetometer: {seen} of {kept}")
    return tracks, step, tilting


def _merged(streams: Mapping[str, Stream], clock: Clock, options: Namespace) -> list[Samples]:
    main, timed = streams["gyroscope"].recording, {}
    every = [stream.recording for stream in streams.values()]
    for (sensor, stream), times in zip(streams.items(), on_one_clock(every, options.date_order)):
        own, duration = stream.recording, float(np.ptp(main.times)) * clock.seconds
        if options.rate and not own.time and len(own.times) != len(main.times):
            raise ValueError(f"{own.table.source} and {main.table.source} differ in length, so one --rate cannot do")
        seconds = (clock if own is main else possible_clocks(own, options, duration)[0]).seconds
        timed[sensor] = stream._replace(times=times * seconds)
    tracks = merge(timed)
    is_apart = streams["accelerometer"].recording is not main
    if not tracks or (is_apart and 4 * sum(len(track.rows) for track in tracks) < len(main.times)):
        advice = "their files must share a clock; see --time" if is_apart else "see --gyroscope and --accelerometer"
        raise ValueError(f"the gyroscope and the accelerometer have too few readings at the same times; {advice}")
    return tracks


def _signs(table: Table, tracks: Sequence[Samples], options: Namespace) -> np.ndarray:
    """What turns the file's axes into forward, left, up. Gravity cannot tell, since a sensor may be upside down."""
    maker = autopilot(table)
    axes = options.axes or ("frd" if maker else "flu")
    origin = "as --axes says" if options.axes else f"as in {maker}'s logs" if maker else "by default"
    signs = np.array([1, -1, -1] if axes == "frd" else [1, 1, 1])
    text = f"{_AXES[axes]}, {origin}; the results turn forward, left, up into east, north, up"
    first = tracks[0].forces[:10].mean(0) * signs
    say("axes", text + "; so it starts upside down" * bool(first[2] < -0.7 * np.linalg.norm(first)), "--axes")
    return signs
