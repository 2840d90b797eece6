"""Likelihoods, estimates and standard errors against statsmodels, on its own data sets."""

import warnings

import numpy as np
import torch
from numpy.testing import assert_allclose
from statsmodels import datasets
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import torchfilter as tf

MACRO = datasets.macrodata.load_pandas().data
CO2 = datasets.co2.load_pandas().data.co2.resample("MS").mean().to_numpy()[:150]
NILE = datasets.nile.load_pandas().data.volume.to_numpy(float)
SUNSPOTS = datasets.sunspots.load_pandas().data.SUNACTIVITY.to_numpy(float)


def flat(*tensors):
    return np.concatenate([torch.as_tensor(x).detach().numpy().ravel() for x in tensors])


def agrees_at_the_top(model, report, numbers, errors):
    """`errors(method)` gives ours. statsmodels has our likelihood there, finds no better one, and has our errors."""
    assert report.converged
    assert_allclose(report.log_likelihood, model.loglike(numbers), rtol=1e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = model.fit(disp=False, maxiter=200)
        for method, kind in (("hessian", "approx"), ("opg", "opg"), ("sandwich", "robust_approx")):
            assert_allclose(errors(method), model.smooth(numbers, cov_type=kind).bse, rtol=2e-3)
    assert report.log_likelihood > theirs.llf - 1e-5
    assert (abs(theirs.params - numbers) < 0.1 * errors("hessian")).all()


def test_the_nile():
    layer, readings = tf.Structural(tf.Trend(1)), NILE[:, None]
    report = tf.fit(layer, readings)

    def errors(method):
        found = tf.standard_errors(layer, readings, method=method)
        return flat(found["observation_noise"], found["trend.variance"])

    model = UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    agrees_at_the_top(model, report, flat(layer.observation_noise(), layer.trend.variance), errors)


def test_a_trend_and_a_season_in_co2():
    layer, readings = tf.Structural(tf.Trend(2, variance=[1, 0]), tf.Seasonal(12)), CO2[:, None]
    report = tf.fit(layer, readings)
    model = UnobservedComponents(CO2, "lldtrend", seasonal=12, use_exact_diffuse=True)
    numbers = flat(layer.observation_noise(), layer.trend.variance[0], layer.seasonal.variance)
    assert report.converged and report.log_likelihood > model.fit(disp=False).llf - 1e-5

    theirs, result = model.smooth(numbers), layer.requires_grad_(False).smooth(readings)
    assert np.isnan(CO2[:13]).any()
    assert_allclose(flat(result.log_likelihood), theirs.llf_obs, atol=1e-8)
    parts = layer.components(result)
    assert_allclose(flat(parts["trend"]), theirs.level.smoothed, atol=1e-8)
    assert_allclose(flat(parts["seasonal"]), theirs.seasonal.smoothed, atol=1e-8)
    assert_allclose(flat(result.covariance[:, 2, 2]), theirs.seasonal.smoothed_cov, atol=1e-8)
    ahead, expected = layer.forecast(result, 24), theirs.get_forecast(24)
    assert_allclose(flat(ahead.observation_mean), expected.predicted_mean, atol=1e-8)
    assert_allclose(flat(ahead.observation_covariance), expected.var_pred_mean, atol=1e-8)
    assert_allclose(flat(sum(layer.components(ahead).values())), expected.predicted_mean, atol=1e-8)


def test_every_component_at_once(cpu_backend):
    series, regressors = MACRO.unemp.to_numpy()[:110], MACRO[["infl", "tbilrate"]].to_numpy()[:110]
    components = (
        tf.Trend(2, variance=[0.1, 0.01]),
        tf.Seasonal(4, variance=0.02),
        tf.Seasonal(10, harmonics=2, variance=0.03),
        tf.ARMA(2, 0, ar=[0.5, -0.2], variance=0.3),
        tf.Regression(2),
    )
    layer = tf.Structural(*components, observation_noise=0.2, backend=cpu_backend)
    options = {"seasonal": 4, "freq_seasonal": [{"period": 10, "harmonics": 2}], "autoregressive": 2}
    model = UnobservedComponents(
        series, "lltrend", exog=regressors, mle_regression=False, use_exact_diffuse=True, **options
    )
    theirs = model.smooth([0.2, 0.1, 0.01, 0.02, 0.03, 0.3, 0.5, -0.2])
    with torch.no_grad():
        result = layer.smooth(series[:, None], context=regressors)
    parts = layer.components(result)
    assert_allclose(flat(result.log_likelihood), theirs.llf_obs, atol=1e-7)
    assert_allclose(flat(parts["seasonal_2"]), theirs.freq_seasonal[0].smoothed, atol=1e-7)
    assert_allclose(flat(parts["arma"]), theirs.autoregressive.smoothed, atol=1e-7)
    assert_allclose(flat(parts["regression"]), regressors @ theirs.regression_coefficients.smoothed[:, -1], atol=1e-7)


def test_an_arma_with_a_mean_in_the_sunspots():
    mean = torch.nn.Parameter(torch.zeros(1))
    layer, readings = tf.Structural(tf.ARMA(2, 1), observation_noise=0, observation_offset=mean), SUNSPOTS[:, None]
    report = tf.fit(layer, readings)

    def errors(method):
        found = tf.standard_errors(layer, readings, method=method)
        return flat(*(found[name] for name in ("observation_offset", "arma.ar", "arma.ma", "arma.variance")))

    model = SARIMAX(SUNSPOTS, exog=np.ones(len(SUNSPOTS)), order=(2, 0, 1))
    agrees_at_the_top(model, report, flat(mean, layer.arma.ar, layer.arma.ma, layer.arma.variance), errors)


def test_a_dynamic_factor_in_the_macroeconomic_data():
    growth = 100 * np.diff(np.log(MACRO[["realgdp", "realcons", "realgovt", "realdpi"]].to_numpy()), axis=0)
    growth = growth - growth.mean(0)
    transition = tf.PartlyFixed([[0.3, 0.0], [1.0, 0.0]], [[True, True], [False, False]])
    loadings = tf.PartlyFixed([[0.5, 0.0]] * 4, [[True, False]] * 4)
    layer = tf.KalmanFilter(
        transition, loadings, tf.Covariance([1.0, 0.0], learn=False), [1.0] * 4, initial="stationary"
    )
    report = tf.fit(layer, growth)

    def errors(method):
        found = tf.standard_errors(layer, growth, method=method)
        assert not found["transition"][1].any() and not found["observation"][:, 1].any()
        return flat(found["observation"][:, 0], found["observation_noise"], found["transition"][0])

    model = DynamicFactor(growth, k_factors=1, factor_order=2)
    numbers = flat(
        loadings()[:, 0] * np.sign(model.start_params[0]), layer.observation_noise().diagonal(), transition()[0]
    )
    assert transition()[1].tolist() == [1, 0]
    agrees_at_the_top(model, report, numbers, errors)


def test_a_long_season_given_as_matrices():
    series, period = SUNSPOTS[:200], 40
    model = UnobservedComponents(series, "lltrend", seasonal=period, use_exact_diffuse=True)
    theirs = model.smooth([100.0, 50.0, 0.1, 2.0])
    noise = np.diag(model["selection"] @ model["state_cov"] @ model["selection"].T).copy()
    start = tf.Gaussian(np.zeros(period + 1), np.inf)
    layer = tf.KalmanFilter(model["transition"], model["design"], noise, 100.0, initial=start, backend="fused")
    with torch.no_grad():
        result = layer.smooth(series[:, None])
    assert_allclose(result.log_likelihood, theirs.llf_obs, atol=1e-9)
    assert_allclose(result.mean, theirs.smoothed_state.T, atol=1e-7)
    assert_allclose(result.covariance, theirs.smoothed_state_cov.transpose(2, 0, 1), atol=1e-6)
