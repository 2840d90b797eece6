import math

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.tsa.statespace.structural import UnobservedComponents
from torch import nn

import torchfilter as tf
from tests.zoo import FILTERS, close, covariance, every_filter

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:torchfilter")
UNKNOWN = tf.Gaussian([0.0], math.inf)


@pytest.mark.parametrize("method", ["lbfgs", "em"])
@pytest.mark.parametrize("guess", [(1e-3, 1e-2), (1e9, 1e10), (1e-3, 1e10)])
def test_the_nile_from_a_guess_a_million_times_off(data, method, guess):
    flow, layer = (
        pd.read_csv(data / "nile" / "nile.csv").iloc[:, -1],
        tf.KalmanFilter([[1]], [[1]], *guess, initial=UNKNOWN),
    )
    report = tf.fit(layer, flow, method=method)
    assert report.converged
    np.testing.assert_allclose([layer.observation_noise().item(), layer.process_noise().item()], [15099, 1469], 0.01)
    close(report.log_likelihood, layer(flow).log_likelihood.sum())


def test_each_series_gets_its_own_parameters():
    scales = 10 ** torch.linspace(-3, 3, 6)[:, None, None]
    observations = scales * (0.5 * torch.randn(6, 80, 1).cumsum(1) + torch.randn(6, 80, 1))
    observations[0, 5:9] = torch.nan
    layer = tf.KalmanFilter([[1]], [[1]], [1.0], 1.0, initial=UNKNOWN)
    report = tf.fit(layer, observations, separately=True, lengths=[80] * 5 + [60])
    for index, (series, scale) in enumerate(zip(observations, scales.flatten())):
        theirs = UnobservedComponents(
            (series / scale)[: 60 if index == 5 else 80].numpy(), "llevel", use_exact_diffuse=True
        ).fit(disp=False)
        ours = [
            report.parameters[name][index].item() / scale.item() ** 2 for name in ("observation_noise", "process_noise")
        ]
        np.testing.assert_allclose(ours, theirs.params, 0.01)
    assert report.converged and layer.process_noise() == 1


@pytest.mark.parametrize("everything", [False, True])
def test_em_repeats_pykalmans_iterations(everything):
    pykalman = pytest.importorskip("pykalman")
    F, H, Q, R, mean, spread, y = (
        0.5 * torch.randn(2, 2),
        torch.randn(3, 2),
        covariance(2),
        covariance(3),
        torch.randn(2),
        covariance(2),
        torch.randn(30, 3),
    )
    y[7] = torch.nan
    theirs = pykalman.KalmanFilter(*(x.numpy().copy() for x in (F, H, Q, R, 0 * mean, 0 * y[0], mean, spread)))
    names = ["transition_covariance", "observation_covariance"]
    names += [
        "transition_matrices",
        "observation_matrices",
        "initial_state_mean",
        "initial_state_covariance",
    ] * everything
    # Its start stands at the first observation, so it is given a missing one there.
    theirs.em(np.ma.masked_invalid(np.r_[np.full((1, 3), np.nan), y.numpy()]), n_iter=4, em_vars=names)
    F, H, mean, spread = (nn.Parameter(x) if everything else x for x in (F, H, mean, spread))
    layer = tf.KalmanFilter(F, H, Q, R, initial=tf.Gaussian(mean, spread))
    with pytest.warns(RuntimeWarning, match="not converged in 4"):
        assert not tf.fit(layer, y, method="em", iterations=4).converged
    close(
        [layer.process_noise(), layer.observation_noise(), F, H, mean, spread][: len(names)],
        [getattr(theirs, name) for name in names],
        1e-8,
    )


def test_both_methods_find_the_same_controls_and_offsets():
    controls, found = torch.randn(4, 60, 1), []
    observations = (
        tf.KalmanFilter([[0.7]], [[1]], 0.5, 0.2, control=[[2]], transition_offset=[1.0])
        .simulate(60, 4, controls)
        .observations
    )
    for method in ("lbfgs", "em"):
        F, B, c = (nn.Parameter(torch.full(shape, 0.3)) for shape in ((1, 1), (1, 1), (1,)))
        layer = tf.KalmanFilter(F, [[1]], 1.0, 1.0, control=B, transition_offset=c)
        tf.fit(layer, observations, controls, method, lengths=[60, 60, 20, 45])
        found.append((F, B, c, layer.process_noise(), layer.observation_noise()))
    close(*found, 5e-3)


@every_filter
def test_every_filter_ends_at_least_as_likely_as_the_truth(make):
    truth = make()
    observations, layer = truth.simulate(40, 8).observations, make()
    layer.process_noise.log_factor.data -= 8
    report = tf.fit(layer, observations)
    assert report.converged and report.log_likelihood >= truth(observations).log_likelihood.sum()
    close(list(layer.update.parameters()), list(truth.update.parameters()), 0)


def test_one_variance_on_a_plateau():
    observations = tf.KalmanFilter(torch.eye(2), torch.eye(2), [1.0, 1e-6], [1.0, 1e-6]).simulate(200, 8).observations
    layer = tf.KalmanFilter(torch.eye(2), torch.eye(2), [1e-6, 1.0], [1e6, 1e-12])
    assert tf.fit(layer, observations).converged
    close(layer.process_noise().diagonal().log10(), [0, -6], 0.1)


def test_what_is_refused_or_warned_of():
    with pytest.raises(ValueError, match="em"):
        tf.fit(FILTERS["MCKF"](), torch.ones(5, 2), method="em")
    with pytest.raises(ValueError, match=r"transition\.pull must be held fixed"):
        tf.fit(FILTERS["EKF"](), torch.ones(2, 5, 2), separately=True)
    with pytest.raises(ValueError, match="no reading"):
        tf.fit(FILTERS["KF"](), torch.full((5, 2), torch.nan))
    with pytest.warns(RuntimeWarning, match="infinite variance"):
        tf.fit(tf.KalmanFilter([[1]], [[1]], 1.0, 1.0), 1000 + torch.randn(100, 1))
