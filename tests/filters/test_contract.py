"""Users' functions and rules see one batch axis, must treat sequences apart, and keep no state."""

import itertools
import random
from functools import partial

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn

import torchfilter as tf
from tests.zoo import close, gappy

KINDS = {
    "EKF": tf.ExtendedKalmanFilter,
    "UKF": tf.UnscentedKalmanFilter,
    "IMM": lambda *model, backend="auto": tf.IMM([tf.ExtendedKalmanFilter(*model)], [[1.0]], backend=backend),
    "particles": lambda *model, backend="auto": tf.ParticleFilter(*model, 20),
}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
NOISES = [0.1, 0.1], 0.5


def same(x):
    return x


MIXING = {
    "norm": lambda: lambda x: x / x.norm(),
    "mean": lambda: lambda x: x - 1e-3 * x.mean(0),
    "first row": lambda: lambda x: x + x[0],
    "order": lambda: lambda x: x.flip(0),
    "place": lambda: lambda x: x * torch.arange(1.0, 99)[: len(x), None],
    "a faint share": lambda: lambda x: x + 1e-7 * x / x.norm(),
    "branch": lambda: lambda x: 0.5 * x if x.sum() > 0 else x,
    "BatchNorm": lambda: nn.BatchNorm1d(2),
    "attention": lambda: nn.TransformerEncoderLayer(2, 1, 4, 0.0, norm_first=True),
}


@every_kind
@pytest.mark.parametrize("make", MIXING.values(), ids=MIXING)
def test_a_function_that_mixes_sequences_is_refused(kind, make, cpu_backend):
    for name, functions in (("transition", (make(), same)), ("observation", (same, make()))):
        layer = kind(*functions, *NOISES, backend=cpu_backend)
        before = {key: tensor.clone() for key, tensor in layer.state_dict().items()}
        with pytest.raises(ValueError, match=f"{name} mixes the sequences"):
            layer(gappy())
        close(layer.state_dict(), before, 0)


def test_mixing_is_found_in_controls_in_sigma_points_and_after_a_change_of_mode():
    with pytest.raises(ValueError, match="mixes"):
        tf.ExtendedKalmanFilter(lambda x, u: x + u / u.norm(), same, *NOISES)(gappy(), torch.randn(3, 6, 2))
    with pytest.raises(ValueError, match="mixes"):
        tf.UnscentedKalmanFilter(MIXING["norm"](), same, *NOISES)(gappy()[0])
    with pytest.raises(ValueError, match="log_likelihood mixes"):
        tf.ParticleFilter(same, None, [1.0] * 2, log_likelihood=lambda x, y: (x - y).log_softmax(0))(gappy())
    network = nn.BatchNorm1d(2).eval()
    layer = tf.ExtendedKalmanFilter(lambda x: network(x), same, *NOISES)
    layer(gappy())
    network.train()
    with pytest.raises(ValueError, match=r"eval\(\)"):
        layer(gappy())


def test_one_sequence_has_nothing_to_mix_with(cpu_backend):
    start, y = tf.Gaussian(torch.ones(2), 1.0), gappy()[0]
    functions = MIXING["norm"](), lambda x: x / x.norm(dim=-1, keepdim=True)
    close(*(tf.ExtendedKalmanFilter(f, same, *NOISES, initial=start, backend=cpu_backend)(y) for f in functions))


class Clock(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("time", torch.zeros(()))

    def forward(self, x):
        self.time += 1
        return x * (self.time < 1000)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.hidden = nn.GRUCell(2, 2), None

    def forward(self, x):
        self.hidden = self.cell(x, self.hidden)
        return self.hidden


@every_kind
@pytest.mark.parametrize("make", [Clock, Recurrent, lambda: partial(lambda n, x: x + next(n), itertools.count())])
def test_a_function_that_keeps_state_is_refused(kind, make, cpu_backend):
    with pytest.raises(ValueError, match="transition keeps state"):
        kind(make(), same, *NOISES, backend=cpu_backend)(gappy())


def test_state_that_changes_no_result_yet_is_warned_of():
    class Counting(nn.Module):
        calls = 0

        def forward(self, x):
            self.calls += 1
            return x

    with pytest.warns(RuntimeWarning, match=r"keeps state between calls \(in calls\)"):
        tf.ExtendedKalmanFilter(Counting(), same, *NOISES)(gappy())


class Remembering(tf.UpdateRule):
    def __init__(self, remember):
        super().__init__()
        self.remember, self.history, self.counts = remember, [], {"calls": 0}
        self.register_buffer("scale", torch.ones(()))

    def forward(self, measurement):
        self.remember(self, measurement)
        return measurement.correction(measurement.kalman_gain())


@pytest.mark.parametrize(
    "remember",
    [
        lambda rule, seen: setattr(rule, "last", seen.innovation),
        lambda rule, seen: rule.history.append(1),
        lambda rule, seen: rule.counts.update(calls=rule.counts["calls"] + 1),
        lambda rule, seen: rule.scale.mul_(0.9),
    ],
)
def test_a_rule_that_keeps_state_is_refused(remember, cpu_backend):
    layer = tf.KalmanFilter([[1]], [[1]], 1.0, 1.0, update=Remembering(remember), backend=cpu_backend)
    with pytest.raises(ValueError, match="update keeps state"):
        layer(torch.ones(3, 1))


def test_a_rule_that_mixes_sequences_is_refused(cpu_backend):
    class Pooled(tf.UpdateRule):
        def forward(self, measurement):
            return measurement.correction(measurement.kalman_gain() / (1 + measurement.innovation.norm()))

    with pytest.raises(ValueError, match="update mixes"):
        tf.KalmanFilter([[1]], [[1]], 1.0, 1.0, update=Pooled(), backend=cpu_backend)(torch.ones(2, 3, 1))


@pytest.mark.filterwarnings("error")
def test_a_function_may_draw_numbers_and_the_check_uses_none_up():
    own = torch.Generator()
    for draw in (lambda x: torch.poisson(x.abs()), lambda x: torch.randn(x.shape, generator=own)):
        layer, y, results = tf.ParticleFilter(draw, same, *NOISES, 20), gappy(), []
        for _ in range(2):
            torch.manual_seed(1), own.manual_seed(1)
            results.append(layer(y))
        close(*results, 0)
    assert tf.ParticleFilter(lambda x: x + random.random(), same, *NOISES, 20)(y).mean.isfinite().all()


class Holding(nn.Module):
    """It holds tensors of unusual kinds, and writes a constant into one."""

    def __init__(self):
        super().__init__()
        self.register_buffer("graph", torch.eye(2).to_sparse())
        self.register_buffer("matrix", torch.eye(2))
        self.phase = torch.tensor(1j)

    def forward(self, x):
        self.matrix[0, 1] = 0.1
        return (self.graph @ x.T).T @ self.matrix * self.phase.abs()


def solved(x):
    root = torch.ones_like(x)
    while (root**3 + root - x).abs().max() > 1e-6:
        root = root - (root**3 + root - x) / (3 * root**2 + 1)
    return root


def integrated(x):
    flow = solve_ivp(lambda _, y: -np.sin(y), (0, 1), x.numpy().ravel(), rtol=1e-8, atol=1e-10)
    return torch.from_numpy(flow.y[:, -1]).reshape(x.shape)


SOUND = {
    "script": lambda: torch.jit.script(nn.Linear(2, 2)),
    "unusual tensors": Holding,
    "lazy": lambda: nn.LazyLinear(2),
    "spectral norm": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(2, 2)),
    "solver": lambda: solved,
    "integrator": lambda: integrated,
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("make", SOUND.values(), ids=SOUND)
@torch.no_grad()
def test_sound_code_raises_no_alarm(make):
    function, y = make(), gappy()
    layer = tf.UnscentedKalmanFilter(function, same, *NOISES, backend="torch")
    close(layer(y).mean[1], layer(y[1]).mean, 1e-2)


def row_by_row(function):
    """The same function, for any leading axes."""
    return lambda x: torch.stack([function(row[None])[0] for row in x.reshape(-1, 2)]).reshape(x.shape)


@pytest.mark.parametrize("kind", [KINDS["UKF"], KINDS["particles"]])
@pytest.mark.parametrize("batch", [1, 2, 5])
@pytest.mark.parametrize("name", ["GRUCell", "Conv1d", "BatchNorm1d"])
@torch.no_grad()
def test_functions_get_one_batch_axis(kind, batch, name):
    cell, convolution, norm = nn.GRUCell(2, 2), nn.Conv1d(1, 1, 3, padding=1), nn.BatchNorm1d(2).eval()
    norm.running_mean.normal_()
    function = {"GRUCell": cell, "Conv1d": lambda x: convolution(x[:, None])[:, 0], "BatchNorm1d": norm}[name]
    y = gappy(batch, 3)
    layers = kind(function, function, *NOISES), kind(*[row_by_row(function)] * 2, *NOISES, backend="torch")
    close(*(layer(y, generator=torch.Generator().manual_seed(0)) for layer in layers))


@pytest.mark.parametrize("batch", [3, 5])
@pytest.mark.parametrize("with_cell", [False, True])
def test_a_function_may_hold_a_row_for_each_sequence(batch, with_cell):
    gains, y, inner = torch.rand(batch, 1), gappy(batch), nn.GRUCell(2, 2) if with_cell else torch.sin

    def means(gain, y):
        return tf.UnscentedKalmanFilter(lambda x: gain * inner(x), same, *NOISES)(y).mean

    close(means(gains, y), torch.stack([means(*each) for each in zip(gains, y)]))
    particles = tf.ParticleFilter(lambda x: gains * inner(x), same, [0.0, 0.0], 1.0, 5, tf.Gaussian([1.0, 1.0], 0.0))
    close(particles(y).mean[:, 0], gains * inner(torch.ones(batch, 2)))
