"""The filter that `denoise` fits, against independent computations."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from scipy.stats import multivariate_normal

from torchfilter._engine import driver
from torchfilter._tool.denoising import switching
from torchfilter._tool.denoising.dynamics import PACES
from torchfilter._tool.denoising.fitting import Fitter
from torchfilter._tool.denoising.series import Series

PLAIN = {"spread": 5.0, "usual_rate": 2.0, "noise": 0.5, "level": 0.1, "slope": 0.02, "jump_size": 9.0}
CYCLE = {"frequency_0": 0.7, "decay_0": 0.05, "drive_0": 0.3, "variance_0": 4.0}
SWITCHING = PLAIN | {
    **{
        "paced_level": 0.1,
        "paced_noise": 0.01,
        "pace_ratio": 4.0,
        "top_ratio": 5.0,
        "up": 0.05,
        "down": 0.1,
        "leap": 0.02,
    },
    **{"spike": 0.05, "failure": 0.02, "recovery": 0.3, "fault_size": 8.0, "jump": 0.03, "jump_again": 1.0},
}


@pytest.fixture(autouse=True)
def on_each_back_end(cpu_backend, monkeypatch):
    monkeypatch.setattr(switching, "scan", lambda *given: driver.scan(*given[:-1], cpu_backend))


def series(values, times=None):
    count = len(values)
    times = np.arange(count, dtype=float) if times is None else times
    return Series(np.array(values, float), times, np.zeros(count, int), np.ones(count, bool))


def test_without_switches_the_likelihood_is_a_dense_gaussians():
    random = np.random.default_rng(0)
    times, values = random.uniform(0.2, 3, 12).cumsum(), random.normal(0, 2, 12)
    drift = block_diag([[0, 1], [0, 0]], [[-0.05, 0.7], [-0.7, -0.05]])
    diffusion, first, readout = np.diag([0.1, 0.02, 0.3, 0.3]), np.diag([25.0, 4, 4, 4]), np.array([1, 0, 1, 0])

    def covariance(early, late):
        # Van Loan's block exponential integrates the noise.
        block = expm(np.block([[-drift, diffusion], [0 * drift, drift.T]]) * (early - times[0]))
        motion = block[4:, 4:].T
        return readout @ expm(drift * (late - early)) @ (motion @ first @ motion.T + motion @ block[:4, 4:]) @ readout

    dense = np.array([[covariance(*sorted((a, b))) for b in times] for a in times]) + 0.5 * np.eye(12)
    expected = multivariate_normal(np.full(12, np.median(values[:7])), dense).logpdf(values)
    assert switching.log_likelihoods(series(values, times), [PLAIN | CYCLE]).sum() == pytest.approx(expected, abs=1e-8)


def test_a_models_likelihood_is_the_same_in_a_larger_shape():
    readings, small = series([0, 1, 0, 30, 0, 1, 9, 9.5, 8]), PLAIN | CYCLE | {"spike": 0.05, "jump": 0.02}
    alone, beside = (switching.log_likelihoods(readings, [small, *x]) for x in ([], [small | SWITCHING | {"jerk": 1}]))
    np.testing.assert_allclose(alone[0], beside[0], atol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("last", [0.3, 25.0])
def test_the_next_readings_density_integrates_to_one(last):
    # A track for each value of the last reading, which is the tangent of an evenly spaced angle.
    angles, rows = (np.arange(150) + 0.5) * np.pi / 150 - np.pi / 2, np.arange(150 * 9)
    values = np.c_[np.tile([0, 1, 0, -1, 0, 1, 0.5, last], (150, 1)), 15 * np.tan(angles)].ravel()
    (logs,) = switching.log_likelihoods(Series(values, rows % 9.0, rows // 9, rows >= 0), [SWITCHING])
    assert np.exp(logs[8::9]) @ (15 / np.cos(angles) ** 2 * np.pi / 150) == pytest.approx(1, abs=0.005)


def test_the_chance_of_a_fault_is_its_share_of_the_likelihood():
    readings = series([0, 1, 0, -1, 0, 1, 0.5, 0.2, 4.0, 0.4, 1.0])
    sound = series(readings.values)
    sound.suspect[8] = False
    with_fault, without = (switching.log_likelihoods(x, [SWITCHING]).sum() for x in (readings, sound))
    (verdict,) = switching.verdicts([readings], SWITCHING)
    np.testing.assert_allclose(verdict[:, :PACES].sum(-1), 1)
    assert 0.1 < verdict[8, PACES] == pytest.approx(1 - np.exp(without - with_fault), abs=0.05)


def test_a_spike_a_jump_and_a_gap_are_told_apart():
    values = [0, 0.5, 0, -0.5, 0, 60, 0, 0.5, 0, 40, 40.5, 40, 39.5, 40]
    (verdict,) = switching.verdicts([series(values)], SWITCHING)
    assert np.flatnonzero(verdict[:, PACES] > 0.5).tolist() == [5] and verdict[:, PACES + 1].argmax() == 9
    gappy = series(np.insert(values, [3, 3, 12], np.nan))
    (gaps,), (none,) = (switching.filtered([x], SWITCHING) for x in (gappy, gappy.readings()))
    np.testing.assert_allclose(gaps[np.isfinite(gappy.values)], none, atol=1e-9)


def test_a_fit_finds_the_true_variances(cpu_backend):
    if cpu_backend == "torch":
        pytest.skip("the loop takes a minute, and the fit is the same code")
    random = np.random.default_rng(0)
    fitter = Fitter(series(random.normal(0, 0.5, 3000).cumsum() + random.normal(0, 2, 3000)), 100.0, 1e-3)
    found = fitter.pruned(fitter.climbed(fitter.scored([PLAIN | {"jump": 1e-4}]))).numbers
    assert found["noise"] == pytest.approx(4, rel=0.1) and found["level"] == pytest.approx(0.25, rel=0.2)
    assert "slope" not in found
