"""What must hold for every filter, whatever the data."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchfilter as tf
from tests.zoo import RULES, as_method, close, covariance, every_filter, every_method, gappy, value_and_gradients

seeds = st.integers(0, 2**16)


def draw(seed, batch=5, steps=8):
    torch.manual_seed(seed)
    observations = torch.randn(batch, steps, 2) * torch.where(torch.rand(batch, steps, 1) < 0.15, 8.0, 1.0)
    observations[torch.rand(batch, steps, 2) < 0.2] = observations[:, 0, 0] = torch.nan
    return observations, torch.randn(batch, steps, 1)


@every_filter
@given(seed=seeds)
def test_a_sequence_is_untouched_by_batch_mates_and_padding(make, backend, seed):
    layer, (observations, controls), lengths = make(backend=backend), draw(seed), torch.randint(1, 9, (5,))
    past = (torch.arange(8) >= lengths[:, None])[..., None]
    padded = observations.masked_fill(past, 1e30), controls.masked_fill(past, torch.nan)
    together, length = layer.smooth(*padded, lengths=lengths), lengths[2]
    alone = layer.smooth(observations[2, :length], controls[2, :length])
    close([series[2, :length] for series in together[:5]], alone[:5])
    close([part[2] for part in together.final], alone.final)
    close(together.mean[2, length:], alone.final.mean.expand(8 - length, -1))
    assert not together.log_likelihood[2, length:].any() and not together.weights[2, length:].any()


@every_filter
def test_padding_reaches_no_gradient(make, backend):
    layer, (observations, controls) = make(backend=backend), draw(0, batch=1)
    controls[:, 5:] = torch.nan
    losses = layer.smooth(observations, controls, lengths=[5]), layer.smooth(observations[:, :5], controls[:, :5])
    close(*(torch.autograd.grad(result.mean[:, :5].sum(), list(layer.parameters())) for result in losses))


@every_filter
@given(seed=seeds, cut=st.integers(0, 8))
@torch.no_grad()
def test_a_run_in_chunks_equals_one_run(make, backend, seed, cut):
    layer, (observations, controls) = make(backend=backend), draw(seed)
    first = layer(observations[:, :cut], controls[:, :cut])
    second = layer(observations[:, cut:], controls[:, cut:], initial=first.final)
    close([torch.cat(pair, 1) for pair in zip(first[:5], second[:5])], layer(observations, controls)[:5])


@every_filter
@torch.no_grad()
def test_streaming_equals_one_run(make, backend):
    layer, (observations, controls) = make(backend=backend), draw(1)
    whole, stepped, halved = layer(observations, controls), None, None
    for t, (y, u) in enumerate(zip(observations.transpose(0, 1).contiguous(), controls.transpose(0, 1).contiguous())):
        stepped, halved = layer.step(stepped, y, u), layer.correct(layer.predict(halved, u), y)
        close(stepped[:5], [series[:, t] for series in whole[:5]])
        close(halved[:5], stepped[:5])


@every_filter
@given(seed=seeds)
def test_covariances_stay_symmetric_and_positive(make, backend, seed):
    layer = make(backend=backend)
    for run in (layer, layer.smooth):
        covariances = run(*draw(seed)).covariance
        assert torch.equal(covariances, covariances.mT)
        assert torch.linalg.eigvalsh(covariances).min() > -1e-12


@every_method
@given(seed=seeds)
def test_smoothing_never_raises_a_gaussian_variance(method, backend, seed):
    observations = draw(seed)[0]
    layer = as_method(method, *torch.randn(2, 2, 2), covariance(2), covariance(2), backend=backend)
    assert torch.linalg.eigvalsh(layer(observations).covariance - layer.smooth(observations).covariance).min() > -1e-9


@every_method
@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
@given(seed=seeds)
def test_changing_units_changes_nothing_else(method, rule, backend, seed):
    observations = draw(seed)[0]
    (F, H), Q, R, (a, b) = 0.7 * torch.randn(2, 2, 2), covariance(2), covariance(2), 10 ** (12 * torch.rand(2, 2) - 6)
    options = {"update": rule(), "backend": backend}
    plain = as_method(method, F, H, Q, R, **options).smooth(observations)
    model = a[:, None] * F / a, b[:, None] * H / a, a.outer(a) * Q, b.outer(b) * R
    scaled = as_method(method, *model, initial=tf.Gaussian(torch.zeros(2), a**2), **options).smooth(observations * b)
    close((scaled.mean / a, scaled.covariance / a.outer(a), scaled.weights), (*plain[:2], plain.weights), 1e-7)


@every_filter
def test_gradcheck_for_every_parameter_and_input(make, backend):
    layer = make(backend=backend)
    names, n = [name for name, _ in layer.named_parameters()], len(layer.initial_mean)
    inputs = {"observations": gappy(2, 3), "controls": torch.randn(2, 3, 1)}
    inputs |= {"mean": layer.initial_mean.clone(), "covariance": 0.05 * covariance(n, 2)}
    if isinstance(layer, tf.KalmanFilter):
        inputs |= {
            "transition": torch.randn(1, 3, 2, 2),
            "observation": torch.randn(2, 1, 2, 2),
            "control": torch.randn(1, 1, 2, 1),
        }
    else:
        inputs["context"] = 0.1 * torch.randn(1, 3, 2)
    layer.forward = layer.smooth

    def run(*tensors):
        given = dict(zip(inputs, tensors))
        given["initial"] = tf.Gaussian(given.pop("mean"), given.pop("covariance"))
        result = torch.func.functional_call(layer, dict(zip(names, tensors[len(inputs) :])), (), given)
        return torch.cat([series.flatten() for series in (*result[:5], *result.final)])

    tensors = [*inputs.values(), *(0.1 * torch.randn_like(parameter) for parameter in layer.parameters())]
    assert torch.autograd.gradcheck(run, [tensor.requires_grad_() for tensor in tensors], fast_mode=True)


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_gradcheck_for_per_step_noises(rule, backend):
    layer, observations = tf.KalmanFilter(*torch.randn(2, 2, 2), 1.0, 1.0, update=rule(), backend=backend), gappy(2, 3)
    noises = covariance(2, 1, 3).requires_grad_(), covariance(2, 2, 3).requires_grad_()
    assert torch.autograd.gradcheck(lambda Q, R: layer(observations, process_noise=Q, observation_noise=R)[:3], noises)


@every_filter
def test_the_back_ends_agree_in_float32(make, float32):
    observations, controls = draw(3, batch=19)
    close(*(value_and_gradients(make(backend=name), observations, controls) for name in ("fused", "torch")), 2e-3)


@every_filter
def test_empty_and_unobserved_runs(make, backend):
    layer = make(backend=backend)
    n = len(layer.initial_mean)
    for batch, steps in ((0, 4), (3, 0), (0, 0)):
        for run in (layer, layer.smooth):
            result = run(torch.zeros(batch, steps, 2), torch.zeros(batch, steps, 1))
            assert result.covariance.shape == (batch, steps, n, n) and result.log_likelihood.shape == (batch, steps)
            close(result.final.mean, layer.initial_mean.expand(batch, n))
    controls = torch.zeros(2, 1, 1)
    result = layer.smooth(torch.full((2, 1, 2), torch.nan), controls, lengths=[0, 1])
    close(result.final.mean, torch.stack([layer.initial_mean, layer.predict(None, controls[0, 0]).mean]))
    assert not result.log_likelihood.any() and not result.weights.any() and not result.innovation.any()


@every_filter
def test_inputs_are_not_written_to_and_no_belief_is_kept(make, backend):
    layer, inputs = make(backend=backend), draw(0)
    copies = [tensor.clone() for tensor in (*inputs, *layer.buffers())]
    close(layer(*inputs), layer(*inputs), 0)
    torch.testing.assert_close([*inputs, *layer.buffers()], copies, rtol=0, atol=0, equal_nan=True)
