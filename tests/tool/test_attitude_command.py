import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.transform import Rotation

from tests.models.test_attitude import DT, SO3, simulated
from torchfilter._tool.cli import main

UNITS = ["--gyroscope-unit", "deg/s", "--accelerometer-unit", "g", "--time-unit", "ms"]


@pytest.fixture
def truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rotations, (rates, forces, fields) = simulated(1500)
    names = [f"{sensor}{axis}" for sensor in ("gyro", "accel", "mag") for axis in "XYZ"]
    frame = pd.DataFrame(torch.cat([rates.rad2deg(), forces / 9.81, fields], -1).numpy(), columns=names)
    frame.loc[700, "gyroX"] = np.nan
    frame.assign(millis=np.arange(1500) * DT * 1000).to_csv("imu.csv", index=False)
    return rotations


def test_it_writes_quaternions_angles_and_a_plot(truth, tmp_path):
    assert main(["attitude", "imu.csv", *UNITS]) == 0
    result = pd.read_csv("imu_attitude.csv").drop(700)
    quaternions = result.filter(like="attitude_q").to_numpy()
    assert SO3.distance(torch.tensor(quaternions), truth[result.index.to_numpy().copy()]).rad2deg().max() < 1.5
    angles = Rotation.from_euler("ZYX", result[["yaw_deg", "pitch_deg", "roll_deg"]].to_numpy().copy(), degrees=True)
    assert (angles.inv() * Rotation.from_quat(quaternions[:, [1, 2, 3, 0]])).magnitude().max() < 1e-6
    assert (tmp_path / "imu_attitude.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("left_out", "named"), [(0, "the gyroscope"), (2, "the accelerometer"), (4, "--time-unit")])
def test_units_that_the_data_contradicts_are_refused(truth, left_out, named, capsys, tmp_path):
    assert main(["attitude", "imu.csv", *UNITS[:left_out], *UNITS[left_out + 2 :]]) == 1
    assert named in capsys.readouterr().err and len(list(tmp_path.iterdir())) == 1
