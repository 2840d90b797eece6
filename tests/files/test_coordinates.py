from pathlib import Path

import numpy as np
import pytest


def test_a_gps_logger(read):
    recording = read((Path(__file__).parent / "forms" / "hemisphere_suffix.csv").read_bytes())
    assert recording.time == "DATE + TIME" and recording.usual_step() == 1 and len(recording.columns) == 5
    np.testing.assert_allclose(recording.values[:, :2].mean(0), [-31.205, -131.509], atol=1e-3)
    assert "south and west" in recording.understood()["columns"]


@pytest.mark.parametrize(
    ("names", "cells", "values"),
    [
        ("lat\tlon", "31.5 S\t7.25 E", [-31.5, 7.25]),
        ("Breite\tLänge", "S31,5\tW131,25", [-31.5, -131.25]),
        ("a\tb", "31.5000S\t131.2500W", [-31.5, -131.25]),
        ("a\tb", "31.5°N\t131.25°W", [31.5, -131.25]),
        ("a\tb", "31°30'36.0\"S\tW 131° 15.000'", [-31.51, -131.25]),
        ("GPSLatitude\tGPSLongitude", "3130.000S\t00715.000W", [-31.5, -7.25]),
        ("force\tpower", "31.5N\t131.25W", [31.5, 131.25]),
        ("long force\tlat delay", "131.5N\t1.5s", [131.5, 1.5]),
        ("conductance\tload", "0.0315S\t1200W", [0.0315, 1200]),
    ],
)
def test_a_letter_is_a_sign_or_a_unit(read, names, cells, values):
    recording = read(f"time\t{names}\n" + "".join(f"{k}\t{cells}\n" for k in range(4)))
    np.testing.assert_allclose(recording.values, [values] * 4)


def test_a_track_crosses_the_meridian(read):
    assert read("time,x\n0,0.2E\n1,0.1E\n2,0.1W\n3,0.2W\n").values[:, 0].tolist() == [0.2, 0.1, -0.1, -0.2]


def test_newtons_of_either_sign_are_one_column(read):
    assert read("force\n-1.5N\n2.5N\n3.5N\n4.5N\n-0.5N\n").values[:, 0].tolist() == [-1.5, 2.5, 3.5, 4.5, -0.5]


def test_an_impossible_latitude_is_refused(read):
    with pytest.raises(ValueError, match="line 3"):
        read("time,lat\n0,31.2S\n1,131.2S\n2,31.2S\n")
