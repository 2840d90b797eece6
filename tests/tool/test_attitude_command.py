"""One motion, in the forms in which devices and people save it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from torchfilter._tool.cli import main

ANGLES = ["roll_deg", "pitch_deg", "yaw_deg"]
TIMES = np.arange(400) / 50
DEGREES, G, FRD = np.degrees(1), 1 / 9.81, np.array([1, -1, -1])

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def motion(times, tilt=1.0, turn=1.0):
    """It rests, tilts, turns about the vertical, and rests."""
    first, second = ((1 - np.cos(np.pi * np.clip(times / 2 - k, 0, 1))) / 2 for k in (1, 2))
    angles = np.c_[30 + 90 * turn * second, 15 * tilt * first, 20 - 30 * tilt * first]
    return Rotation.from_euler("ZYX", angles, degrees=True)


def sensors(times=TIMES, **sizes):
    step, now = np.median(np.diff(times)), motion(times, **sizes)
    rates = (motion(times - step, **sizes).inv() * now).as_rotvec() / step
    exact, random = (rates, now.inv().apply([0, 0, 9.81]), now.inv().apply([0, 20, -40])), np.random.default_rng(0)
    return [x + noise * random.normal(size=x.shape) for x, noise in zip(exact, (0.001, 0.02, 0.2))]


W, A, M = sensors()
LINEAR = A - motion(TIMES).inv().apply([0, 0, 9.81])


def write(columns, name="imu.csv", above="", **options):
    """In a key, `{}` stands for x, y and z, `{X}` for the same in capitals, and `{n}` and `{m}` for digits."""
    frame = {}
    for key, values in columns.items():
        if np.ndim(values) == 2:
            frame |= {key.format(x, X=x.upper(), n=n, m=n + 1): values[:, n] for n, x in enumerate("xyz")}
        else:
            frame[key] = values
    Path(name).write_text(above + pd.DataFrame(frame).to_csv(index=False, **options), "utf-8")
    return name


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def read(capsys, monkeypatch):
    """Checks the last row's angles, and returns the report."""
    monkeypatch.setattr("torchfilter._tool.attitude.command.plot", lambda path, *_: path.touch())

    def read(*arguments, angles=None):
        status, (report, error) = main(["attitude", *arguments, "--output", "out.csv"]), capsys.readouterr()
        assert status == 0, error
        expected = angles or (-10, 15, 90 if "magnetometer: none" in report else 120)
        last = pd.read_csv("out.csv", sep=None, engine="python")[ANGLES].iloc[-1]
        assert np.abs((last.to_numpy() - expected + 180) % 360 - 180).max() < 1.5
        return report

    return read


@pytest.fixture
def refusal(capsys):
    def refusal(*arguments):
        before = set(Path().iterdir())
        assert main(["attitude", *arguments]) == 1 and set(Path().iterdir()) == before
        return capsys.readouterr().err

    return refusal


def test_it_writes_quaternions_angles_and_a_plot():
    rates = W * DEGREES
    rates[300, 0] = np.nan
    write({"gyro{X}": rates, "accel{X}": A * G, "mag{X}": M, "millis": TIMES * 1000, "note": "=1+1"})
    assert main(["attitude", "imu.csv", "--gyroscope-unit", "deg/s", "--accelerometer-unit", "g"]) == 0
    result = pd.read_csv("imu_attitude.csv")
    assert result.loc[300, ANGLES].isna().all() and (result.note == "'=1+1").all()
    result = result.drop(300)
    rotations = Rotation.from_quat(result.filter(like="attitude_q").to_numpy()[:, [1, 2, 3, 0]].copy())
    assert np.degrees((rotations.inv() * motion(np.delete(TIMES, 300))).magnitude()).max() < 1.5
    angles = Rotation.from_euler("ZYX", result[ANGLES[::-1]].to_numpy().copy(), degrees=True)
    assert (angles.inv() * rotations).magnitude().max() < 1e-6
    assert Path("imu_attitude.png").read_bytes().startswith(b"\x89PNG")


NAMES = {
    "ros": {"field.angular_velocity.{}": W, "field.angular_velocity_covariance{n}": M, "linear_acceleration.{}": A},
    "euroc": {"w_RS_S_{} [rad s^-1]": W, "a_RS_S_{} [m s^-2]": A, "p_RS_R_{} [m]": M},
    "kitti": {"w{}": W, "a{}": A, "af": 0.0, "wf": 0.0, "vel_accuracy": 0.1},
    "phone": {"Gyroscope {}": W, "Linear Acceleration {}": LINEAR, "Acceleration {}": A, "Magnetic field {}": M},
    "toolbox": {"gF{}": A * G, "a{}": LINEAR, "w{}": W, "B{}": M},
    "xsens": {"Gyr_{X}": W, "FreeAcc_{X}": LINEAR, "Acc_{X}": A, "Mag_{X}": M},
    "copies": {"S_Gyro_{X}_RAW": M, "S_Gyro_{X}_CAL": W, "gyro_bias_{}": M, "S_Accel_LN_{X}_CAL": A, "acc_mag": 9.8},
    "digits": {"gyro{m}": W, "acc[{n}]": A, "compass_{m}": M},
    "numbered device": {"imu1_g{}": W, "imu1_a{}": A, "imu1_m{}": M},
    "axis first": {"{}gyro": W, "{X}-axis acceleration": A},
    "by units": {"As{X}(°/s)": W * DEGREES, "Acc{X}(g)": A * G, "Angle{X}(°)": M, "H{X}(uT)": M},
    "formats": {"%float(RawGyro{X})": W, "%float(RawCompass{X})": M, "%float(RawAccel{X})": A},
}


@pytest.mark.parametrize("form", NAMES)
def test_columns_are_found_among_others(form, read):
    has_field = form not in ("ros", "euroc", "kitti", "copies", "axis first")
    assert "warning" not in read(write({"time": TIMES, **NAMES[form]}), angles=(-10, 15, 120 if has_field else 90))


def test_a_choice_in_doubt_is_left_to_the_flags(read, refusal):
    write({"t": TIMES, "gyro_{}": W, "acc1_{}": A, "acc2_{}": A, "mag_north": M[:, 0], "mag_east": M[:, 1]})
    assert "acc1_z or acc2_x" in refusal("imu.csv")
    chosen = ["--accelerometer", "acc2_x", "acc2_y", "acc2_z"]
    assert "--no-magnetometer" in refusal("imu.csv", *chosen)
    read("imu.csv", *chosen, "--no-magnetometer")
    assert "used twice" in refusal("imu.csv", *chosen, "--gyroscope", *chosen[1:], "--no-magnetometer")
    assert "not compass" in read(write({"t": TIMES, "g{}": W, "a{}": A, "compass": 12.5}))


@pytest.mark.parametrize(
    ("rate", "force", "scales", "units"),
    [
        (" (°/s)", " (m/s²)", (DEGREES, 1), ("deg/s", "m/s2")),
        ("_dps", "_g", (DEGREES, G), ("deg/s", "g")),
        (" [mdps]", " [mg]", (1000 * DEGREES, 1000 * G), ("mdeg/s", "mg")),
        ("_rad_s", "_m_s2", (1, 1), ("rad/s", "m/s2")),
        ("(mrad/s)", "(m/s/s)", (1000, 1), ("mrad/s", "m/s2")),
        (" degrees/sec", " ft/s^2", (DEGREES, 1 / 0.3048), ("deg/s", "ft/s2")),
    ],
)
def test_units_in_names(rate, force, scales, units, read):
    report = read(write({"t": TIMES, "gyro_{}" + rate: W * scales[0], "acc_{}" + force: A * scales[1]}))
    assert all(f"unit: {unit}, as the names state" in report for unit in units)


def test_units_in_a_row_or_in_comments(read):
    columns = {"t": TIMES * 1000, "g{}": W * DEGREES, "a{}": A * G}
    write(columns, above="t,gx,gy,gz,ax,ay,az\nms,dps,dps,dps,g,g,g\n", header=False)
    assert read("imu.csv").count("as the row of units states") == 3
    write(columns, above="# gyro range: 34 rad/s\n# time in ms, gyro in deg/s, accel in g\n")
    assert read("imu.csv").count("as a comment states") == 3


@pytest.mark.parametrize(("rate", "force", "time"), [(1, 1, 1), (DEGREES, G, 1e3), (1e3 * DEGREES, 1e3 * G, 1e6)])
def test_units_that_nothing_states_are_inferred_even_from_gentle_motion(rate, force, time, read):
    rates, forces, _ = sensors(tilt=0.2, turn=0.2)
    report = read(write({"time": TIMES * time, "g{}": rates * rate, "a{}": forces * force}), angles=(14, 3, 18))
    assert "explains the accelerometer's turning" in report


def level(turn, rate=1.0, field=False):
    """A turn with no tilting, and so little noise that its size says nothing."""
    rates, forces, fields = sensors(tilt=0, turn=turn)
    exact = (motion(TIMES - 0.02, 0, turn).inv() * motion(TIMES, 0, turn)).as_rotvec() * 50
    return write(
        {"t": TIMES, "g{}": (0.99 * exact + 0.01 * rates) * rate, "a{}": forces} | ({"m{}": fields} if field else {})
    )


def test_when_nothing_tilts(read, refusal):
    assert "rad/s, by default" in read(level(1), angles=(20, 0, 90))
    assert "deg/s, by its size" in read(level(1, DEGREES), angles=(20, 0, 90))
    assert "magnetometer's turning" in read(level(0.2, DEGREES, field=True), angles=(20, 0, 48))
    assert "--gyroscope-unit" in refusal(level(0.2, DEGREES))
    rates, forces, _ = sensors(tilt=0, turn=0.2)
    shaken = forces + 0.5 * np.random.default_rng(0).normal(size=forces.shape)
    assert "--gyroscope-unit" in refusal(write({"t": TIMES, "g{}": rates * DEGREES, "a{}": shaken}))
    rates, forces, _ = sensors(tilt=0, turn=0)
    assert "deg/s" in read(write({"t": TIMES, "g{}": rates * DEGREES, "a{}": forces}), angles=(20, 0, 0))


def test_a_flight_is_not_taken_for_degrees(capsys):
    """A drone's accelerometer points along its thrust, however it leans."""
    lean, random = 0.4 * np.sin(TIMES), np.random.default_rng(0)
    rates, forces = np.outer(np.gradient(lean, TIMES), [1, 0, 0]), np.outer(9.81 / np.cos(lean), [0, 0, 1])
    write({"t": TIMES, "g{}": rates, "a{}": forces + 0.3 * random.normal(size=A.shape)})
    assert main(["attitude", "imu.csv"]) == 0 and "unit: rad/s" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("columns", "flags", "cause"),
    [
        ({"g{}": W * DEGREES, "a{}": A}, ["--gyroscope-unit", "rad/s"], "seems to be in deg/s"),
        ({"g{} (deg/s)": W, "a{}": A}, [], "seems to be in rad/s"),
        ({"g{}": W, "a{} (m/s2)": A * G}, [], "as if in g"),
        ({"g{}": W, "a{}": A}, ["--rate", "100"], "--rate"),
        ({"g{}": W, "a{}": (A * G * 16384).round()}, [], "raw counts"),
        ({"g{}": (W * DEGREES * 131).round(), "a{}": A}, [], "raw counts"),
        ({"g{}": (W * DEGREES * 16.4).round(), "a{}": A}, [], "raw counts"),
        ({"g{}": -W, "a{}": A}, [], "as -x, -y, -z"),
        ({"g{}": W[:, [1, 0, 2]] * DEGREES, "a{}": A}, [], "as y, x, z"),
        ({"g{}": W, "linear_acc_{}": LINEAR}, [], "no gravity"),
        ({"g{}": W, "linear_acc_{}": 1.5 * np.sin(np.outer(TIMES, [12, 6, 11]))}, [], "no gravity"),
        ({"g{}": W, "a{}": 0 * A}, [], "too few readings"),
        ({"g{}": W, "a{}": A, "t": TIMES * 1000}, ["--time-unit", "s"], "--time-unit"),
    ],
)
def test_what_the_data_contradicts_is_refused(columns, flags, cause, refusal):
    assert cause in refusal(write({"t": TIMES} | columns), *flags)


def test_a_flag_overrides_the_file(read):
    read(write({"t (ms)": TIMES, "g{} (deg/s)": W, "a{}": A}), "--gyroscope-unit", "rad/s", "--time-unit", "s")


def test_a_magnetometer_with_other_axes_gets_a_warning(capsys):
    assert main(["attitude", write({"t": TIMES, "g{}": W, "a{}": A, "m{}": M[:, [1, 0, 2]] * [1, 1, -1]})]) == 0
    assert "warning: the magnetometer's axes" in capsys.readouterr().out


ROWS = np.arange(400)
CLOCKS = {
    "nanoseconds since boot": {"timestamp": 12_345_678_901_234 + ROWS * 20_000_000},
    "microseconds that overflow": {"micros": (2**32 - 3_000_001 + ROWS * 20_000) % 2**32},
    "split stamp": {"header.stamp.sec": 1_700_000_000 + ROWS // 50, "header.stamp.nanosec": ROWS % 50 * 20_000_000},
    "beside a counter": {"PacketCounter": ROWS, "SampleTimeFine": 77 + ROWS * 200},
    "packets": {"time": ROWS // 5 / 10},
}


@pytest.mark.parametrize("form", CLOCKS)
def test_clocks(form, read):
    assert "rate: 50 Hz" in read(write(CLOCKS[form] | {"g{}": W, "a{}": A}))


def test_a_step_that_two_units_allow_is_settled_by_the_fit(read):
    times = np.arange(1.9, 6.1, 1 / 8000)
    rates, forces, _ = sensors(times)
    assert "rate: 8000 Hz" in read(write({"time": (times * 1e6).round(), "g{}": rates, "a{}": forces}))


@pytest.mark.parametrize("comment", ["// Sample rate: 50.0Hz", "# low-pass 20 Hz\n# fs = 50", "% dt = 20 ms"])
def test_a_rate_in_a_comment(comment, read, refusal):
    columns = {"Counter": (65_400 + ROWS) % 2**16, "g{}": W, "a{}": A}
    assert "50 Hz, as a comment states" in read(write(columns, above=comment + "\n", sep="\t"))
    assert "--rate" in refusal(write(columns))
    read("imu.csv", "--rate", "50")


def test_names_after_a_label(read):
    read(write({"t": TIMES, "g{}": W, "a{}": A}, above="# columns: t gx gy gz ax ay az\n", sep=" ", header=False))


def test_forward_right_down_is_known_by_the_form_and_not_by_gravity(read):
    micros, upside_down = ROWS * 20_000 + 7, (170, 15, 120)
    write({"timestamp": micros, "gyro_rad[{n}]": W * FRD, "accelerometer_m_s2[{n}]": A * FRD, "mag[{n}]": M * FRD})
    assert "PX4" in read("imu.csv")
    read("imu.csv", "--axes", "flu", angles=upside_down)
    write({"t": TIMES, "g{}": W * FRD, "a{}": A * FRD, "m{}": M * FRD})
    assert "upside down" in read("imu.csv", angles=upside_down)
    read("imu.csv", "--axes", "frd")
    rates, forces = ((x * FRD).repeat(2, 0) for x in (W, A))
    report = read(write({"TimeUS": micros.repeat(2), "I": np.tile([0, 1], 400), "Gyr{X}": rates, "Acc{X}": forces}))
    assert "ArduPilot" in report and "2 tracks" in report


@pytest.mark.parametrize("flags", [[], ["--causal"]])
def test_rows_of_zeros_are_no_readings(flags, read):
    rates, forces, fields = (x * (ROWS > 0)[:, None] for x in (W * FRD, A * FRD, M * FRD))
    forces[150] = 0
    read(write({"t": TIMES, "g{}": rates, "a{}": forces, "m{}": fields}), *flags, angles=(170, 15, 120))
    assert pd.read_csv("out.csv").roll_deg.isna().tolist() == [True] + [False] * 399


def test_a_held_magnetometer_is_read_once(read):
    assert "magnetometer: 100 of 400" in read(write({"t": TIMES, "g{}": W, "a{}": A, "m{}": M[ROWS // 4 * 4]}))


def test_a_magnetometer_that_is_empty_or_starts_late(read):
    columns = {"t": TIMES, "g{}": W, "a{}": A, "m{}": np.where(ROWS[:, None] < 300, np.nan, M)}
    assert "warning" not in read(write(columns, above="# by G. Smith, unit 7\n"))
    assert "has no reading" in read(write(columns | {"m{}": np.nan * M}), angles=(-10, 15, 90))


def apart(names, key="{}", stamp=lambda times: times, **options):
    every = (np.arange(0.512, 8, 0.02), np.arange(0.003, 8.1, 0.004), np.arange(1.031, 8, 0.05))
    return [write({"time": stamp(t), key: sensors(t)[k]}, names[k], **options) for k, t in enumerate(every)]


@pytest.mark.parametrize(
    "stamp",
    [
        lambda times: times,
        lambda times: 1_700_000_000 * 10**9 + (times * 1e9).astype(int),
        lambda times: 5 * 10**12 + (times * 1e9).astype(int),
        lambda times: pd.Timestamp("2025-03-01 12:00", tz="UTC") + pd.to_timedelta(times.round(3) + 1e-6, "s"),
    ],
)
def test_a_file_for_each_sensor(stamp, read):
    files = apart(["Gyroscope.csv", "Accelerometer.csv", "Magnetometer.csv"], stamp=stamp)
    assert "magnetometer: 140 of 375" in read(*files[::-1], angles=(-10, 15, 120))
    truth = motion(np.arange(0.512, 8, 0.02)).as_euler("xyz", degrees=True)
    assert np.abs(pd.read_csv("out.csv")[ANGLES].to_numpy() - truth).max() < 1.5


def test_which_file_is_which(read, refusal):
    read(*apart(["gyro.txt", "acc.txt", "mag.txt"], sep=" ", header=False), angles=(-10, 15, 120))
    files = apart(["a.txt", "b.txt", "c.txt"], sep=" ", header=False)
    assert "--sensors" in refusal(*files) and "each of the 3" in refusal(*files, "--sensors", "gyroscope")
    read("--time", "column_1", *files, "--sensors", "gyroscope", "accelerometer", "magnetometer")
    assert "c.txt holds" in refusal("gyro.txt", "acc.txt", "c.txt")
    assert "overwrite" in refusal("gyro.txt", "acc.txt", "--output", "acc.txt")
    read(write({"t": TIMES, "{X} (m/s^2)": A}, "1.csv"), write({"t": TIMES, "Rotation rate {}": W}, "2.csv"))
    write({"t": TIMES, "{}": LINEAR}, "Accelerometer.csv")
    total = write({"t": TIMES, "{}": A}, "TotalAcceleration.csv")
    assert "Accelerometer.csv: not used" in read("Accelerometer.csv", total, "2.csv")
    assert "share a clock" in refusal(write({"t": TIMES + 100, "a{}": A}), "2.csv")


@pytest.mark.parametrize("name", ["phone_runninghand", "oxiod_trolley"])
def test_real_recordings_with_no_units(name, data, capsys):
    frame = pd.read_csv(data / "laboratories" / f"{name}.csv.gz", nrows=6000)
    rates, forces = (frame.filter(regex=f"^{sensor}").to_numpy() for sensor in ("gyr", "acc"))
    for rate, force, units in ((1, 1, ("rad/s", "m/s2")), (DEGREES, G, ("deg/s", "g"))):
        assert main(["attitude", write({"t": frame.time_s, "g{}": rates * rate, "a{}": forces * force})]) == 0
        report = capsys.readouterr().out
        assert all(f"unit: {unit}," in report for unit in units) and "warning" not in report


@pytest.mark.parametrize(("clock", "scale"), [("timeMs", 1000), ("packet_time", 1)])
def test_ordinary_names_are_taken_for_nothing_else(clock, scale, read):
    report = read(write({clock: scale * TIMES, "gyr{X}": W, "a{} (m/s2)": A, "m{} (G)": M / 100}))
    assert "ArduPilot" not in report and "mx (G)" in report
