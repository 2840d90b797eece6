import copy
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize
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


both_methods = pytest.mark.parametrize("method", ["lbfgs", "em"])


def learned(value):
    return nn.Parameter(torch.tensor(value))


def level(process_noise=1.0, observation_noise=1.0, **options):
    return tf.KalmanFilter([[1]], [[1]], process_noise, observation_noise, **{"initial": UNKNOWN, **options})


def walk(*shape):
    return 0.5 * torch.randn(*shape).cumsum(-2) + torch.randn(*shape)


@both_methods
@pytest.mark.parametrize(
    ("unit", "dtype"), [(1e8, torch.float32), (1e-10, torch.float32), (1e-40, torch.float64), (1e40, torch.float64)]
)
def test_the_nile_in_other_units(data, method, unit, dtype):
    flow = torch.tensor(pd.read_csv(data / "nile" / "nile.csv").iloc[:, -1].to_numpy())[:, None] * unit
    layer = level().to(dtype)
    assert tf.fit(layer, flow.to(dtype), method=method).converged
    close([layer.observation_noise().item() / unit**2, layer.process_noise().item() / unit**2], [15099, 1469], 1e-3)


def _full(units):
    noise = tf.Covariance(1.0, 2, structure="full")
    return tf.KalmanFilter(torch.eye(2), torch.eye(2), noise, [1.0, 1.0], initial=tf.Gaussian([0.0, 0.0], math.inf))


def _moving(units):
    motion = tf.ConstantVelocity(2, intensity=[1.0, 1.0])
    start = tf.Gaussian([0.0] * 4, units.repeat(2) ** 2)
    return tf.KalmanFilter(motion.transition, motion.observation, motion.process_noise, [1.0, 1.0], initial=start)


def _switching(units):
    start, eye = tf.Gaussian([0.0, 0.0], units**2), torch.eye(2)
    noise = tf.Covariance([1.0, 1.0])
    return tf.IMM([tf.KalmanFilter(eye, eye, [q, q], noise, initial=start) for q in (0.01, 1.0)], [[0.9, 0.1]] * 2)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (_full, {}),
        (_full, {"method": "em"}),
        (_full, {"separately": True}),
        (_moving, {}),
        (_moving, {"separately": True}),
        (_switching, {}),
    ],
)
def test_other_units_give_the_same_answer_rescaled(make, options):
    pace = (torch.arange(80) // 20 % 2 + 0.2)[:, None]
    observations, means = (pace * torch.randn(2, 80, 2)).cumsum(1) + 0.5 * torch.randn(2, 80, 2), []
    for units in (torch.ones(2), torch.tensor([1e-11, 1e9])):
        layer, restored = make(units), make(units)
        report = tf.fit(layer, observations * units, **options)
        assert report.converged
        restored.load_state_dict(layer.state_dict())
        means.append(restored(observations * units, **report.parameters).mean[..., :2] / units)
    close(*means, 2e-3)


@both_methods
@pytest.mark.parametrize("unit", [1e3, 1e-9])
@pytest.mark.parametrize("learns_noise", [True, False])
def test_a_drift_far_from_its_guess(method, unit, learns_noise, cpu_backend):
    noise = tf.Covariance(1.0 if learns_noise else unit**2 / 1e6, learn=learns_noise)
    layer = level(noise, 0.0, transition_offset=learned([0.0]), backend=cpu_backend)
    assert tf.fit(layer, unit * torch.tensor([0, 29, 60, 88, 120.0])[:, None], method=method).converged
    close(layer.transition_offset / unit, [30], 1e-4)
    close(layer.process_noise() / unit**2, 2.5 if learns_noise else 1e-6, 1e-3)


@both_methods
def test_a_drift_without_noise_is_a_regression(method):
    observations, times = torch.tensor([2.1, 3.9, 6.2, 7.8, 10]), torch.arange(1.0, 6)
    layer = level(0.0, transition_offset=learned([0.0]), initial=tf.Gaussian([0.0], 0.0))
    assert tf.fit(layer, observations[:, None], method=method).converged
    close(layer.transition_offset, times @ observations / (times @ times), 1e-5)


def test_each_series_gets_its_own_drift_in_float32():
    observations = (torch.randn(3, 60, 1) + 1).cumsum(1) * torch.tensor([1e-12, 1, 1e12])[:, None, None]
    layer = level([1.0], 0.0, transition_offset=learned([0.0])).float()
    report = tf.fit(layer, observations, separately=True)
    assert report.converged
    close(report.parameters["transition_offset"][:, 0] / observations.diff(dim=1).mean(1), 1.0, 1e-3)


@both_methods
def test_nearly_collinear_regressors(method):
    controls = torch.randn(50, 1)
    observations = 2 * controls + torch.randn(50, 1)
    layer = tf.KalmanFilter([[0]], [[1]], 1.0, 0.0, control=learned([[0.0]]), transition_offset=learned([0.0]))
    assert tf.fit(layer, observations, controls + 1e6, method).converged
    close(layer.control, np.polyfit(controls[:, 0], observations[:, 0], 1)[0], 1e-3)


def _gain_on_restarting(readings, controls, values):
    """What SciPy adds to the likelihood of a scalar model, which is written out here, in units of about 1."""

    def loss(x):
        transition, control, offset, mean, process, sensor = x
        variance, total = 1.0, 0.0
        for reading, push in zip(readings, controls):
            mean, variance = transition * mean + control * push, transition**2 * variance + process**2
            error, spread = reading - mean - offset, variance + sensor**2
            total += (error**2 / spread + math.log(spread)) / 2
            mean, variance = mean + variance / spread * error, variance * sensor**2 / spread
        return total

    return loss(values) - minimize(loss, np.array(values) + 1e-2).fun


@both_methods
@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(n, marks=pytest.mark.exhaustive) for n in range(2, 12))])
def test_it_converges_to_a_maximum_from_any_guess_in_any_units(method, seed):
    torch.manual_seed(seed)
    unit, push, process, sensor = (10 ** (24 * torch.rand(4) - 12)).tolist()
    controls, origin = torch.randn(60, 1), 10 ** (4 * torch.rand(()).item())
    truth = tf.KalmanFilter([[0.7]], [[1]], torch.rand(1) ** 4, torch.rand(1) ** 4, control=[[1]])
    readings = truth.simulate(60, 1, controls[None]).observations[0] + origin
    F, B, d, mean = learned([[torch.rand(()).item()]]), learned([[0.0]]), learned([0.0]), learned([0.0])
    layer = tf.KalmanFilter(
        F, [[1]], process, sensor, control=B, observation_offset=d, initial=tf.Gaussian(mean, unit**2)
    )
    assert tf.fit(layer, readings * unit, controls * push, method).converged
    found = [
        F,
        *(x / unit for x in (B * push, d, mean, layer.process_noise().sqrt(), layer.observation_noise().sqrt())),
    ]
    assert _gain_on_restarting(readings[:, 0].tolist(), controls[:, 0].tolist(), [x.item() for x in found]) < 1e-3


@pytest.mark.parametrize("seed", [4, *(pytest.param(n, marks=pytest.mark.exhaustive) for n in range(5, 15))])
def test_a_singular_full_noise_is_a_maximum_among_all_covariances(seed):
    torch.manual_seed(seed)
    eye = torch.eye(3)
    observations, layer = tf.KalmanFilter(eye, eye, 0.02, 1.0).simulate(50).observations, tf.KalmanFilter(*[eye] * 4)
    report = tf.fit(layer, observations)

    def loss(x):
        roots = torch.tensor(x, requires_grad=True)
        Q, R = (root @ root.mT for root in roots.view(2, 1, 1, 3, 3))
        total = -layer(observations, process_noise=Q, observation_noise=R).log_likelihood.sum()
        return total.item(), torch.autograd.grad(total, roots)[0].numpy()

    found = torch.stack([layer.process_noise(), layer.observation_noise()]).detach()
    best = minimize(loss, torch.linalg.cholesky(found + 1e-6 * eye).flatten().numpy(), jac=True)
    assert report.converged and report.log_likelihood > -best.fun - 1e-3


@both_methods
def test_it_leaves_a_saddle(method):
    observations, found = tf.KalmanFilter([[0.7]], [[2]], 1.0, 1.0).simulate(100).observations, []
    for guess in (0.0, 2.0):
        layer = tf.KalmanFilter([[0.7]], learned([[guess]]), tf.Covariance(1.0, learn=False), 1.0)
        assert tf.fit(layer, observations, method=method).converged
        found.append(layer.observation.abs())
    close(*found, 1e-3)


@pytest.mark.exhaustive
def test_it_claims_no_maximum_where_it_cannot_reach_one():
    observations = torch.stack([torch.ones(20, 1), walk(20, 1)])
    with pytest.warns(RuntimeWarning, match=r"not converged for sequences \[0\]"):
        tf.fit(level().float(), observations, separately=True)
    twins = torch.randn(100, 1) + 1e-6 * torch.randn(100, 2)
    with pytest.warns(RuntimeWarning, match="not converged"):
        tf.fit(tf.KalmanFilter([[0]], [[0], [0]], 0.0, torch.eye(2)), twins, iterations=200)


@pytest.mark.parametrize("learns_covariance", [False, True])
def test_both_methods_learn_the_known_part_of_a_start(learns_covariance):
    starts, eye, found = 5 + 3 * torch.randn(6, 1, 2), torch.eye(2), []
    observations = starts + walk(6, 30, 2)
    for method in ("lbfgs", "em"):
        spread = torch.diag(torch.tensor([math.inf, 1.0]))
        start = tf.Gaussian(learned([0.0, 0.0]), nn.Parameter(spread) if learns_covariance else spread)
        layer = tf.KalmanFilter(eye, eye, 1.0, 1.0, initial=start)
        assert tf.fit(layer, observations, method=method).converged and layer.initial_covariance[0, 0] == math.inf
        found.append((layer.initial_mean, layer.initial_covariance[1], layer.process_noise()))
    close(*found, 5e-3)
    close(layer.initial_mean[1], starts[..., 1].mean(), 0.2)


def test_it_finds_parameters_behind_a_lambda_and_a_bound_method(cpu_backend):
    readings = tf.KalmanFilter([[0.7]], [[1]], 1.0, 0.0, transition_offset=[3.0]).simulate(12).observations[0, :, 0]
    pull, drift = learned(0.1), nn.Linear(1, 1).requires_grad_(False)
    drift.weight.fill_(1), drift.bias.requires_grad_()
    start = tf.Gaussian(1e6 * readings[:1], 0.0)
    layer = tf.ExtendedKalmanFilter(
        lambda x: drift.forward(pull * x), lambda x: x, 1.0, 0.0, initial=start, backend=cpu_backend
    )
    assert tf.fit(layer, 1e6 * readings[1:, None]).converged
    close([pull.item(), drift.bias.item() / 1e6], np.polyfit(readings[:-1], readings[1:], 1).tolist(), 1e-3)


def test_a_tensor_computed_beforehand_is_refused(cpu_backend):
    pull = learned(0.1).exp()
    with pytest.raises(ValueError, match="Compute it inside the function"):
        tf.fit(tf.ExtendedKalmanFilter(lambda x: pull * x, lambda x: x, [1.0], 1.0, backend=cpu_backend), walk(9, 1))
    motion = tf.RandomWalk()
    layer, keywords = level(motion.process_noise, backend=cpu_backend), motion.over(torch.rand(9))
    for given in (keywords, {name: x.detach() for name, x in keywords.items()}):
        with pytest.raises(ValueError, match="time_steps="):
            tf.fit(layer, walk(9, 1), **given)
    with pytest.raises(ValueError, match="initial depends on learned parameters"):
        tf.fit(layer, walk(9, 1), initial=layer(walk(9, 1)).final)


def test_uneven_steps():
    motion, time_steps, draws = tf.RandomWalk(), 3 * torch.rand(1, 50), 5 * torch.randn(1, 50)
    observations, start = (time_steps.sqrt() * draws).cumsum(1)[..., None], tf.Gaussian([0.0], 0.0)
    layer = tf.IMM([level(motion.process_noise, 0.0, initial=start)], [[1.0]], learn=False)
    assert tf.fit(layer, observations, time_steps=time_steps).converged
    close(motion.intensity, draws.square().mean(), 1e-3)
    with pytest.raises(ValueError, match="no keyword 'time_steps'"):
        tf.fit(layer.filters[0], observations, method="em", time_steps=time_steps)


def test_uneven_steps_separately():
    motion, steps = tf.ConstantVelocity(dt=0.1), 3 * torch.rand(2, 40)
    layer = tf.KalmanFilter(motion.transition, motion.observation, motion.process_noise, 1.0)
    observations = layer.simulate(40, 2, time_steps=steps).observations
    each = tf.fit(layer, observations, separately=True, time_steps=steps)
    close(layer(observations, time_steps=steps, **each.parameters).log_likelihood.sum(-1), each.log_likelihood)
    alone = [tf.fit(layer, y, time_steps=dt).log_likelihood for y, dt in zip(observations, steps)]
    close(each.log_likelihood, alone, 1e-6)


def test_a_noise_that_a_keyword_replaces_is_left_alone(cpu_backend):
    observations, noise = walk(2, 12, 1), 0.1 * torch.rand(2, 12, 1, 1)
    each = tf.fit(level(backend=cpu_backend), observations, separately=True, observation_noise=noise)
    assert each.converged and each.parameters.keys() == {"process_noise"}
    layer = level(backend=cpu_backend)
    tf.fit(layer, observations[1], observation_noise=noise[1:])
    assert layer.observation_noise() == 1
    close(layer.process_noise(), each.parameters["process_noise"][1, 0], 5e-3)


class Wrapped(nn.Module):
    """Called like a filter, until its patience runs out."""

    def __init__(self, calls):
        super().__init__()
        self.inner, self.calls = level(transition_offset=learned([0.0])), calls

    def forward(self, observations, controls=None, **options):
        self.calls -= 1
        if self.calls < 0:
            raise KeyboardInterrupt
        return self.inner(observations, controls, **options)


def test_a_users_module_is_fitted_or_else_left_as_it_was():
    observations, layer = 1e12 * walk(50, 1), Wrapped(20)
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(KeyboardInterrupt):
        tf.fit(layer, observations)
    close(layer.state_dict(), before, 0)
    layer.calls = 100
    close(tf.fit(layer, observations).log_likelihood, tf.fit(Wrapped(0).inner, observations).log_likelihood, 1e-7)


def test_an_ordinary_fit_takes_few_runs():
    layer, runs = level(), []
    layer.register_forward_pre_hook(lambda *_: runs.append(None))
    assert tf.fit(layer, walk(100, 1)).converged and len(runs) <= 30


def test_layers_with_no_likelihood_to_climb_are_refused():
    with pytest.raises(ValueError, match="random likelihood"):
        tf.fit(tf.ParticleFilter(lambda x: x, lambda x: x, [1.0], [1.0], 20), 1e8 * walk(9, 1))
    with pytest.raises(NotImplementedError, match="AttitudeFilter has no likelihood"):
        tf.fit(
            tf.AttitudeFilter(0.01, backend="torch"),
            torch.randn(3, 3),
            torch.randn(3, 3),
            magnetometer=torch.ones(3, 3),
        )


def test_entries_that_hold_each_other_at_zero_are_no_maximum():
    observations, found = tf.KalmanFilter([[0.8]], [[1]], 1.0, 0.1).simulate(100).observations, []
    for start in (0.0, 0.5):
        F, H = (nn.Parameter(torch.full((1, 1), start)) for _ in range(2))
        found.append(
            tf.fit(tf.KalmanFilter(F, H, 1.0, 1.0, initial=tf.Gaussian([0], 0.0)), observations).log_likelihood
        )
    assert found[0] == pytest.approx(found[1], abs=1e-3)


def test_the_last_iteration_allowed_may_converge():
    observations = walk(40, 1) + torch.randn(40, 1)
    needed = tf.fit(level(), observations).iterations
    assert tf.fit(level(), observations, iterations=needed).converged


def test_a_noise_from_outside_the_layer_is_held_fixed():
    observations, outside = walk(40, 1) + torch.randn(40, 1), torch.ones(1, 1, 1, 1, requires_grad=True)
    layer, expected = level(tf.RandomWalk().process_noise), level(tf.Covariance(1.0, learn=False))
    with pytest.warns(RuntimeWarning, match="holds it fixed"):
        tf.fit(layer, observations, process_noise=outside)
    tf.fit(expected, observations)
    close(layer.observation_noise(), expected.observation_noise(), 1e-3)
