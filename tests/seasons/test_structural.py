"""`Structural` and its components: their calls, their learning, and what they refuse."""

import copy
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from torch.utils._pytree import tree_map

import torchfilter as tf
from tests.seasons.dense import dense, wandering
from tests.zoo import close


def everything(**options):
    parts = tf.Trend(2, 0.8), tf.Seasonal(4), tf.ARMA(1, 1, ar=[0.5], ma=[0.3]), tf.Regression(1, variance=0.01)
    return tf.Structural(*parts, observation_noise=0.3, **{"backend": "torch", **options})


def series(steps=24):
    return torch.tensor(wandering(steps, 4)), torch.randn(steps, 1)


@torch.no_grad()
def test_each_part_starts_as_suits_it():
    layer, (readings, regressor) = everything(), series()
    F, Q = layer.transition().numpy(), layer.process_noise().numpy()
    assert_allclose(F[:2, :2], [[1, 1], [0, 0.8]])
    sensors = np.array([[[1, 0, 1, 0, 0, 1, 0.3, x]] for x in regressor[:, 0].tolist()])
    known = np.zeros((8, 8))
    known[1, 1], known[5:7, 5:7] = 0.01 / (1 - 0.8**2), np.array([[1, 0.5], [0.5, 1]]) / (1 - 0.5**2)
    expected = dense(F, sensors, Q, np.eye(1) * 0.3, readings.numpy(), np.eye(8)[:, [0, 2, 3, 4, 7]], known)
    result = layer.smooth(readings, context=regressor)
    assert_allclose(result.log_likelihood.sum(), expected.log_likelihood, atol=1e-9)
    assert_allclose(result.mean, expected.mean, atol=1e-9)
    assert_allclose(sum(layer.components(result).values()), np.einsum("tmn,tn->tm", sensors, expected.mean), atol=1e-9)


def test_every_call_agrees_with_the_whole_run():
    layer, (readings, regressor) = everything(update=tf.OneStepCorrentropy()), series(10)
    readings[7] = torch.nan
    with torch.no_grad():
        whole, belief, stream = layer(readings, context=regressor), None, layer.stream()
        for step, (reading, row) in enumerate(zip(readings, regressor)):
            halves = layer.correct(layer.predict(belief), reading, context=row)
            belief = layer.step(belief, reading, context=row)
            close(halves.log_likelihood, whole.log_likelihood[step], 1e-8)
            close(belief.log_likelihood, whole.log_likelihood[step], 1e-8)
            mean = stream.step(reading.numpy(), context=row.numpy())
        close((belief.mean, torch.tensor(mean)), (whole.mean[-1],) * 2, 1e-8)
        close(layer.components(belief)["regression"], layer.components(whole)["regression"][-1], 1e-8)
        assert layer.components(whole)["regression"][7] == whole.mean[7, -1] * regressor[7]

        smoothed = layer.smooth(readings, context=regressor)
        paths = layer.components(layer.sample(readings, 2000, context=regressor), regressor)["seasonal"]
        close(paths.mean(0), layer.components(smoothed)["seasonal"], 0.15)
        ahead = layer.forecast(whole, 1, context=regressor[:1])
        distances = layer.squared_distances(layer.predict(whole), ahead.observation_mean + 1, context=regressor[0])
        close(distances, 1 / ahead.observation_covariance[0, 0], 1e-9)
        several = layer(readings.expand(2, 3, -1, -1), context=regressor[None, None])
        close(layer.components(several)["arma"][1, 2], layer.components(whole)["arma"], 1e-9)


def test_gradients_reach_every_parameter(cpu_backend):
    layer, (readings, regressor) = everything(backend=cpu_backend), series(12)
    names, values = zip(*layer.named_parameters())

    def total(*values):
        return torch.func.functional_call(layer, dict(zip(names, values)), readings, {"context": regressor})[2].sum()

    assert all(x.all() for x in torch.autograd.grad(total(*values), values))
    assert torch.autograd.gradcheck(total, values, fast_mode=True)


@given(st.lists(st.floats(-1e3, 1e3), min_size=5, max_size=5))
def test_no_step_makes_an_arma_unstable(numbers):
    arma = tf.ARMA(3, 2)
    arma.ar_atanh.data, arma.ma_atanh.data = (torch.tensor(numbers) / torch.tensor([1, 300, 300, 1, 300])).split([3, 2])
    for polynomial in (-arma.ar, arma.ma):
        assert abs(np.roots([1, *polynomial.tolist()])).max() < 1


def test_given_coefficients_are_kept():
    arma = tf.ARMA(3, 2, ar=[1.2, -0.5, 0.1], ma=[-0.4, 0.3])
    close((arma.ar, arma.ma), (torch.tensor([1.2, -0.5, 0.1]), torch.tensor([-0.4, 0.3])), 1e-12)


@pytest.mark.parametrize("harmonics", [None, 5])
@torch.no_grad()
def test_a_pattern_that_two_seasons_could_hold_goes_to_the_shorter(harmonics):
    layer = tf.Structural(
        tf.Seasonal(12, harmonics, variance=0), tf.Trend(1), tf.Seasonal(3, variance=0), backend="torch"
    )
    short, long = torch.tensor([2.0, -3, 1]).repeat(12), (torch.arange(36) * torch.pi / 6).sin()
    result = layer.smooth((5 + short + long)[:, None])
    parts = layer.components(result)
    close([parts[name][:, 0] for name in ("seasonal_1", "seasonal_2")], [long, short], 1e-7)
    assert result.covariance.isfinite().all()


@pytest.mark.parametrize("rule", [tf.FixedPointCorrentropy, tf.OneStepCorrentropy])
@torch.no_grad()
def test_outliers_are_shrugged_off_even_in_the_first_season(rule):
    clean, wild = wandering(90, 12), [0, 5, 17, 40, 41, 77]
    spoiled = clean.copy()
    spoiled[wild] += np.array([40, -25, 30, 20, 20, -60])[:, None]

    def smoothed(readings, update=None):
        parts = tf.Trend(2, variance=[0.1, 0]), tf.Seasonal(12, variance=0)
        return tf.Structural(*parts, observation_noise=0.25, update=update, backend="torch").smooth(readings)

    late = np.pad(spoiled, [(40, 0), (0, 0)], constant_values=np.nan)
    result, truth = smoothed(late, rule()), smoothed(clean).mean
    assert (result.weights[40:, 0] < 0.05).nonzero()[:, 0].tolist() == wild
    assert (result.mean[40:] - truth).abs().max() < 0.7 and (smoothed(spoiled).mean - truth).abs().max() > 5
    assert smoothed(clean, rule()).weights.min() > 0.3


@pytest.mark.exhaustive
def test_each_series_gets_its_own_parameters():
    def build():
        return tf.Structural(tf.Trend(2), tf.Seasonal(12))

    readings = np.stack([wandering(150, 12, 0), 1e4 * wandering(150, 12, 1)])
    each = tf.fit(layer := build(), readings, separately=True)
    close(
        layer.requires_grad_(False)(readings, covariance=False, **each.parameters).log_likelihood.sum(-1),
        each.log_likelihood,
        1e-9,
    )
    assert each.converged and abs(tf.fit(build(), readings[1]).log_likelihood - each.log_likelihood[1]) < 1e-4


@pytest.mark.exhaustive
def test_each_series_gets_its_own_arma():
    def build(**options):
        return tf.Structural(tf.ARMA(1, 1, **options), observation_noise=0)

    readings = torch.cat([build(ar=[ar], ma=[0.4]).simulate(300).observations for ar in (0.8, -0.7)])
    each = tf.fit(layer := build(), readings, separately=True)
    alone = tf.fit(other := build(), readings[1])
    assert abs(alone.log_likelihood - each.log_likelihood[1]) < 1e-4
    close(each.parameters["transition"][1, 0], other.transition(), 1e-3)
    close(layer.components(layer.smooth(readings, **each.parameters))["arma"], readings, 1e-8)


@torch.no_grad()
def test_copies_and_results_keep_their_parts():
    layer, (readings, regressor) = everything(), series(12)
    for parameter in layer.parameters():
        parameter += 0.3
    result, loaded = layer(readings, context=regressor), everything()
    loaded.load_state_dict(layer.state_dict())
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), loaded):
        close(other(readings, context=regressor).mean, result.mean, 0)
        other.arma.ar_atanh += 1
        assert other.transition()[5, 5] > layer.transition()[5, 5]
    for other in (pickle.loads(pickle.dumps(result)), tree_map(torch.clone, result), result._replace(covariance=None)):
        close(layer.components(other), layer.components(result), 0)
    assert len(result) == len(tf.FilterResult._fields)
    narrow = layer.float()(readings.float(), context=regressor.float())
    close(narrow.log_likelihood, result.log_likelihood.float(), 1e-3)


@torch.no_grad()
def test_the_plot_has_each_component_and_the_forecast():
    layer, (readings, regressor) = everything(), series()
    months = pd.Series(readings[:, 0].numpy(), pd.period_range("2001-01", periods=24, freq="M"))
    result = layer.smooth(months, context=regressor)
    ahead = layer.forecast(result, 6, context=regressor[:6])
    figure = tf.plot(result, months, forecast=ahead)
    assert [axis.get_ylabel() for axis in figure.axes] == ["signal", "trend", "seasonal", "arma", "regression"]
    lines = [{line.get_label(): line for line in axis.lines} for axis in figure.axes]
    assert_allclose(lines[2]["estimate"].get_ydata()[:-1], layer.components(result)["seasonal"][:, 0])
    assert_allclose(lines[0]["forecast"].get_ydata(), ahead.observation_mean[:, 0])
    assert abs(pd.Timestamp(lines[0]["forecast"].get_xdata()[-1]) - pd.Timestamp("2003-06-01")).days < 2
    top = figure.axes[0].collections[-1].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, (ahead.observation_mean + 2 * ahead.observation_covariance[..., 0].sqrt()).max())
    assert len(tf.plot(result, forecast=ahead, entries=[0, 1]).axes) == 2
    early = tf.plot(layer(months, context=regressor)).axes[1].lines[0].get_ydata()
    assert np.isnan(early[:4]).all() and np.isfinite(early[4:-1]).all()
    pyplot.close("all")


def regression(readings=None, **keywords):
    return tf.Structural(tf.Regression(2), backend="torch")(
        torch.ones(3, 1) if readings is None else readings, **keywords
    )


@pytest.mark.parametrize(
    "make, error, message",
    [
        (tf.Structural, TypeError, "components must be"),
        (lambda: tf.Structural(tf.Trend), TypeError, "components must be"),
        (lambda: tf.Structural(*[tf.Trend(1)] * 2), ValueError, "twice"),
        (lambda: tf.Structural(tf.Seasonal(4), tf.Seasonal(4, 1)), ValueError, "adds nothing"),
        (lambda: everything().components(regression(context=torch.eye(3, 2))), ValueError, "this filter's"),
        (lambda: tf.Trend(0), ValueError, "order"),
        (lambda: tf.Trend(2, 1.0), ValueError, "damping"),
        (lambda: tf.Trend(2, variance=[1, 1, 1]), ValueError, "variance"),
        (lambda: tf.Seasonal(52.18), ValueError, "harmonics"),
        (lambda: tf.Seasonal(12, 7), ValueError, "at most 6"),
        (lambda: tf.ARMA(1, 0, ar=[1.0]), ValueError, "ar must be stationary"),
        (lambda: tf.ARMA(0, 2, ma=[0.1, 2.0]), ValueError, "ma must be invertible"),
        (regression, ValueError, "context must hold the 2 regressors"),
        (lambda: regression(context=torch.ones(3, 1)), ValueError, "context must hold the 2 regressors"),
        (lambda: regression(context=torch.full([3, 2], math.nan)), ValueError, "context must be finite"),
        (lambda: tf.Structural(tf.Trend(1))(torch.ones(3, 1), context=torch.ones(3, 1)), TypeError, "context"),
        (lambda: tf.Structural(tf.Trend(1)).simulate(3), ValueError, "infinite variance"),
        (lambda: tf.fit(everything(), torch.ones(9, 1), method="em"), ValueError, "lbfgs"),
    ],
)
def test_what_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


@torch.no_grad()
def test_a_call_that_is_made_again_notices_every_change(monkeypatch):
    layer, readings = tf.Structural(tf.Trend(2), tf.Seasonal(12), backend="fused"), torch.tensor(wandering(120, 12))
    planned, plan = [], layer._job
    monkeypatch.setattr(tf.Structural, "_job", lambda _, call: planned.append(1) or plan(call))

    def is_right(readings):
        planned.clear()
        result, was_planned = layer(readings, covariance=False), bool(planned)
        expected = layer(readings, covariance=False, check=True)
        close((*result[:6], layer.components(result)), (*expected[:6], layer.components(expected)), 1e-12)
        return was_planned

    assert is_right(readings) and not is_right(readings.flip(0))
    layer.trend.noise.log_factor += 1
    assert not is_right(readings)
    layer.transition.values[0, 1] = 0.0
    assert is_right(readings)
    layer.transition.values[0, 1] = 1.0
    assert is_right(readings.index_fill(0, torch.tensor([3]), math.nan))
