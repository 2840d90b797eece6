"""Each fused operation against torch, in value, Jacobian and gradient."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions, nn
from torch.nn import functional

import torchfilter as tf
from tests.zoo import RULES, close, covariance, value_and_gradients
from torchfilter._engine.cpu import unrolled_ir
from torchfilter._engine.driver import scan
from torchfilter._engine.recurrence import Description, Input, Layout, Recurrence
from torchfilter._engine.registry import registry
from torchfilter._engine.tracing import value_and_jacobian


class Values(NamedTuple):
    value: object = None
    jacobian: object = None


class Pointwise(Recurrence):
    carry_type = results_type = Values

    def __init__(self, function, dtype, jacobian):
        self.function, self.dtype, self.jacobian = function, dtype, jacobian

    def describe(self):
        return Description(self.jacobian, [], opaque=True)

    def prepare(self, inputs, batch):
        return Values(), inputs

    def step(self, carry, inputs):
        results = value_and_jacobian(self.function, inputs.value) if self.jacobian else [self.function(inputs.value)]
        return carry, Values(*results)


class Shuffle(Pointwise):
    """Entries that are copied, and others whose new value is ready long before their old one is last read."""

    def prepare(self, inputs, batch):
        return Values(inputs.value.new_ones(batch, 8).cumsum(1)), inputs

    def step(self, carry, inputs):
        early = inputs.value[:, :2] * 2
        late = self.function(early + inputs.value[:, 2:4]) * carry.value[:, :2]
        return Values(torch.cat([early, late, carry.value[:, 2:].roll(1, 1)[:, :4]], 1)), carry


@pytest.mark.parametrize("longest", [1, 4, 2500])
def test_a_step_may_be_cut_anywhere(longest, monkeypatch):
    monkeypatch.setenv("TORCHFILTER_CACHE", "")
    monkeypatch.setattr(registry, "entries", {})
    monkeypatch.setattr(unrolled_ir, "_LONGEST_FUNCTION", 4 * longest)
    monkeypatch.setattr(unrolled_ir, "_MOST_COPIES", longest)
    shuffle = Shuffle(lambda x: x.sin().exp().cos().tanh().square().sin(), torch.float64, False)
    inputs = Values(Input(torch.randn(3, 6, 8), (8,), 3, timed=True))
    close(*(scan(shuffle, inputs, Layout(3, 6), backend)[:2] for backend in ("fused", "torch")))


class RunningSum(Pointwise):
    """It starts from `function` of the first step's input."""

    def prepare(self, inputs, batch):
        return Values(self.function(inputs.value[:, 0])), inputs

    def step(self, carry, inputs):
        return Values(carry.value + inputs.value), carry


def test_a_first_carry_from_a_timed_input_is_left_to_the_loop(cpu_backend):
    x = torch.arange(1.0, 25.0).reshape(2, 4, 3)
    given = Values(Input(x, (3,), 2, timed=True)), Layout(2, 4)
    # Its shape alone may be used.
    close(scan(RunningSum(torch.ones_like, x.dtype, False), *given, cpu_backend).final.value, 1 + x.sum(1))
    from_values = RunningSum(torch.square, x.dtype, False)
    outcome = scan(from_values, *given, "auto")
    assert outcome.report.name == "torch"
    close(outcome.final.value, x[:, 0] ** 2 + x.sum(1))
    with pytest.raises(RuntimeError, match="first carry is made from the values of a timed input"):
        scan(from_values, *given, "fused")


def test_the_probe_of_an_opaque_step_is_run_too():
    probed, x = [], torch.arange(6.0).reshape(2, 1, 3)
    recurrence = Pointwise(torch.square, x.dtype, False)
    description = recurrence.describe()._replace(opaque=True, probe=probed.append)
    recurrence.describe = lambda: description
    for function in (torch.square, torch.sin):
        recurrence.function = function
        probed.clear()
        close(scan(recurrence, Values(Input(x, (3,), 2, timed=True)), Layout(2, 1), "fused").results.value, function(x))
        assert probed


def evaluate(function, x, backend, jacobian=True):
    inputs = Values(Input(x, tuple(x.shape[1:]), len(x), timed=True))
    return scan(Pointwise(function, x.dtype, jacobian), inputs, Layout(len(x), 1), backend).results


def assigned(x):
    out = torch.zeros_like(x)
    out[..., 0] = x[..., 2] ** 2
    view = out[..., 1:]
    view.add_(x[..., :2]).mul_(3)
    out[..., [2, 0]] = (2 * out[..., :2]).sin()
    out[..., 1] += 1
    return out


def joined(*parts):
    return torch.cat([part.flatten(1) if part.ndim > 1 else part[:, None] for part in parts], -1)


WEIGHTS = torch.arange(9.0, dtype=torch.float64).reshape(3, 3).sin()
NETWORK = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Dropout().eval(), nn.Linear(5, 2)).double()
NORM, CELL = nn.LayerNorm(3).double(), nn.GRUCell(3, 2).double()
OPERATIONS = {
    "arithmetic": lambda x: joined(
        2 - x, x / (3 + x * x), torch.add(x, x.flip(-1), alpha=2), -x * x, x.lerp(x * x, 0.3)
    ),
    "powers": lambda x: joined(x**0, x**2, x**5, 2**x, *((x * x + 1) ** p for p in (0.5, -0.5, -2, 1.7, x))),
    "exponentials": lambda x: joined(
        x.exp(),
        x.expm1(),
        *(f(x * x + 1) for f in (torch.log, torch.log1p, torch.log2, torch.log10, torch.sqrt, torch.rsqrt)),
    ),
    "trigonometry": lambda x: joined(
        x.sin(), x.cos(), x.tan(), x.atan(), x.sinh(), x.cosh(), (x / 9).asin(), (x / 9).acos(), x.deg2rad()
    ),
    "two arguments": lambda x: joined(torch.atan2(x, x.roll(1, -1) - 0.5), torch.hypot(x, x.roll(1, -1) + 9)),
    "activations": lambda x: joined(
        *(
            getattr(functional, name)(x)
            for name in ("tanh", "sigmoid", "softplus", "relu", "silu", "gelu", "leaky_relu", "hardtanh")
        ),
        x.softmax(-1),
        functional.elu(x + 0.1),
    ),
    "saturated": lambda x: joined(
        (900 * x).sigmoid(), functional.softplus(50 * x, 2), functional.gelu(x, approximate="tanh")
    ),
    "kinks": lambda x: joined(
        x.abs(),
        x.sign(),
        x.clamp(0, 1),
        x.clamp(min=-1),
        x.maximum(x.flip(-1)),
        x.minimum(0 * x),
        x.amax(-1),
        x.amin(-1),
    ),
    "rounding": lambda x: (
        joined(
            x.floor(),
            x.ceil(),
            x.round(),
            x.trunc(),
            x % 0.7,
            x.fmod(-0.7),
            x.div(0.7, rounding_mode="floor"),
            x.detach() // 0.7,
        )
        + x.sum(-1, keepdim=True)
    ),
    "masks": lambda x: joined(
        torch.where((x > 0) & ~(x >= 1) | (x == -1), x, 2.0),
        x.masked_fill(x < 0, 3),
        (x != 0) * x,
        torch.where(x > 0, x, torch.where(x < 0, -torch.inf, torch.nan)).nan_to_num(1, 2, 3),
        x * (x > 0).any(-1, True),
    ),
    "norms": lambda x: joined(
        (x + 0.1).norm(dim=-1),
        x.norm(1, -1),
        functional.normalize(x + 0.1, dim=-1),
        x.mean(-1),
        x.cumsum(-1),
        (x + 7).prod(-1),
    ),
    "indexing": lambda x: joined(
        x[..., [2, 0, 0]],
        x[..., ::2],
        torch.stack(x.unbind(-1)[::-1], -1),
        functional.pad(x, (1, 2), value=4),
        x.diag_embed().tril(),
    ),
    "assignment": assigned,
    "products": lambda x: joined(
        x @ WEIGHTS,
        torch.einsum("...i,ij,...j->...", x, WEIGHTS, x),
        x[..., None] @ x[..., None, :],
        torch.linalg.cross(x, x.exp()),
    ),
    "constants": lambda x: (
        x * torch.tensor([1.0, 0.0, 2.5]) + torch.arange(3) + x.new_ones(3) + torch.eye(3)[1] * x.detach()
    ),
    "network": NETWORK,
    "layers": lambda x: joined(
        NORM(x), CELL(x, x[..., :2].tanh()), x.log_softmax(-1), x.logsumexp(-1), (x + WEIGHTS[0]).std(-1)
    ),
    "sinc": lambda x: joined((x + 1e-2).sinc(), (x / 30 + 1e-2).sinc()),
    "systems": lambda x: joined(
        torch.linalg.solve(WEIGHTS * x[..., None].cos() + 2 * torch.eye(3).flip(0), x),
        torch.linalg.inv(x[..., None] * x[..., None, :] + torch.eye(3)),
    ),
}


@pytest.mark.parametrize("function", OPERATIONS.values(), ids=OPERATIONS)
def test_operations_match_torch_even_at_kinks(function, strategy):
    x = torch.cat([torch.randn(18, 3), torch.tensor([[0.0, 0, 0], [1, -1, 1], [0.5, 2, 0]])]).requires_grad_()
    results = []
    for backend in ("fused", "torch"):
        outputs = evaluate(function, x, backend)
        results.append((outputs, torch.autograd.grad(sum(each.sin().sum() for each in outputs), x)))
    close(*results)


def agree(function, x, weights=(), tolerance=1e-9, jacobian=True):
    """In value, Jacobian, and the gradients of both."""
    results = []
    for backend in ("fused", "torch"):
        outputs = [each for each in evaluate(function, x.requires_grad_(), backend, jacobian) if each is not None]
        results.append((outputs, torch.autograd.grad(sum(each.sin().sum() for each in outputs), [x, *weights])))
    close(*results, tolerance)


def test_likelihoods_match_torch():
    def likelihoods(x):
        logit, positive, count = x[:, 0], x[:, 1].exp(), (2 * x[:, 2]).detach().abs().floor()
        chance, real = logit.sigmoid(), (count + 1) / 9
        cases = [
            (distributions.Poisson, [positive], count),
            (distributions.Bernoulli, [chance], count % 2),
            (distributions.Bernoulli, [None, logit], count % 2),
            (distributions.Binomial, [9, None, logit], count),
            (distributions.NegativeBinomial, [positive, None, logit], count),
            (distributions.Geometric, [chance], count),
            (distributions.Exponential, [positive], real),
            *((getattr(distributions, name), [positive, chance], real) for name in ("Gamma", "Beta", "Weibull")),
            *((getattr(distributions, name), [logit, positive], real) for name in ("Normal", "LogNormal", "Laplace")),
        ]
        made = [(kind(*arguments, validate_args=False), y) for kind, arguments, y in cases]
        return joined(*(each.log_prob(y) + each.mean + each.variance * each.support.check(y - 1) for each, y in made))

    agree(likelihoods, 0.5 * torch.randn(9, 3), jacobian=False)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_lgamma_is_accurate_everywhere(dtype):
    edges = torch.tensor([0, 1, 2, 8, -1, -7, 1e30, 1e-30, -1e-30, torch.inf, -torch.inf, torch.nan])
    x = torch.cat([edges, 10 ** (9 * torch.rand(500) - 5), 20 * torch.rand(500) - 10]).to(dtype)[:, None]
    value, slope = (each.flatten().double() for each in evaluate(torch.lgamma, x, "fused"))
    x, error = x.flatten().double(), 16 * torch.finfo(dtype).eps
    torch.testing.assert_close(value, x.lgamma(), rtol=error, atol=error, equal_nan=True)
    torch.testing.assert_close(slope[12:], x.digamma()[12:], rtol=99 * error, atol=4 * error)


def test_special_functions_match_torch(strategy):
    def functions(x):
        loss = functional.binary_cross_entropy_with_logits(x, x.flip(-1), WEIGHTS[0], reduction="none")
        return joined((3 * x + 0.1).lgamma(), functional.logsigmoid(30 * x), x.xlogy(x * x + 1), loss)

    # Torch's own trigamma has about nine digits.
    agree(functions, torch.cat([torch.randn(5, 3), torch.zeros(1, 3)]), tolerance=1e-7)


def test_xlogy_at_zero():
    x = torch.tensor([[0.0, 0], [0, -1], [0, 2], [0, torch.nan], [1, 0]], requires_grad=True)
    results = []
    for backend in ("fused", "torch"):
        value = evaluate(lambda x: x[:, :1].xlogy(x[:, 1:]), x, backend, jacobian=False).value
        results.append((value, *torch.autograd.grad(value.sum(), x)))
    torch.testing.assert_close(*results, equal_nan=True)


def test_convolutions_and_batch_norm_match_torch(strategy):
    options = [{"stride": 2, "padding": 2, "bias": False}, {"dilation": 2, "groups": 2, "padding": "same"}]
    options += [{"padding": 1, "padding_mode": mode} for mode in ("circular", "reflect", "replicate")]
    layers = nn.ModuleList([*(nn.Conv1d(2, 2, 2, **each) for each in options), nn.BatchNorm1d(2).eval()])
    layers[-1].running_var.uniform_(1, 2), layers[-1].running_mean.normal_()

    def network(x):
        return joined(*(layer(torch.stack([x, x * x], 1)).view(len(x), -1)[:, 1::3] for layer in layers))

    agree(network, torch.randn(5, 3), [*layers.parameters()])


def test_lookups_match_torch(strategy):
    table, cube = nn.Embedding(4, 2, padding_idx=1), torch.randn(3, 2, 4, requires_grad=True)
    order, masks = torch.tensor([2, 0, 1]), torch.tensor([1.0, 2, 3, -torch.inf])

    def lookups(x):
        index = x[:, 0].long()
        small = index.clamp(0, 2)
        rows = table(small + 1), table(order[:2])[None].expand(len(x), 2, 2), cube[index], masks[order[index]]
        mixed = cube[index, :, 2 * small % 4], cube[:, index % 2, -small].T, cube.index_select(-1, small).movedim(-1, 0)
        return joined(*rows, *mixed, x.gather(1, small[:, None]), functional.one_hot(small, 3)) * x[:, 1:2]

    x = torch.cat([torch.tensor([[-3.5, -1, -0.5, 0.9, 1, 2.5]]).T, torch.randn(6, 2)], 1)
    agree(lookups, x, [table.weight, cube])


@pytest.mark.parametrize("index", [3, -1, -4, 1e30, torch.nan])
def test_an_index_out_of_range_is_nan(index):
    def lookups(x):
        index = x[:, 0].long()
        return joined(functional.embedding(index, WEIGHTS), functional.one_hot(index, 3), WEIGHTS[index])

    value = evaluate(lookups, torch.tensor([[index], [1.0]]), "fused", jacobian=False).value[:, 0]
    assert value[0, : 6 if index == -1 else 9].isnan().all() and value[1].isfinite().all()


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda u: u * u * u, "too large for torch.float32"),
        (lambda u: u.exp().long() + 1, "too large for torch.float32"),
        (lambda u: torch.tensor([0, 2**24 + 1])[u] % 2, "too large for torch.float32"),
        (lambda u: u & 6, "not among the fused"),
        (lambda u: u.byte() - 2, "not among the fused"),
        (lambda u: torch.zeros(2000, 20)[u], "table that is too large"),
    ],
)
def test_integers_that_a_kernel_might_get_wrong_are_left_to_the_loop(function, reason, float32):
    inputs = Values(Input(torch.ones(2, 1, dtype=torch.int64), (1,), 2, timed=True))
    outcome = scan(Pointwise(lambda u: function(u).float(), torch.float32, False), inputs, Layout(2, 1), "auto")
    assert reason in outcome.report.reason


def test_matrix_exponentials_match_torch(strategy):
    drift = torch.tensor([[-0.1, 1], [-2, -0.3]], requires_grad=True)
    x = torch.tensor([[0.0], [0.2], [-1], [7], [300]])
    agree(lambda x: joined((drift * x[..., None]).matrix_exp()) + drift.matrix_exp().flatten(), x, [drift])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_matrix_exponential_is_accurate_or_nan(dtype):
    angles = torch.cat([torch.logspace(-9, 4, 40), torch.tensor([1e10])]).to(dtype)[:, None]
    turn = torch.tensor([[0, 1], [-1, 0]], dtype=dtype)
    value = evaluate(lambda x: torch.linalg.matrix_exp(turn * x[..., None])[:, 0], angles, "fused", False).value[:, 0]
    error = value - torch.cat([angles.double().cos(), angles.double().sin()], 1)
    assert (error.abs() < 4 * torch.finfo(dtype).eps * (1 + angles))[:-1].all() and value[-1].isnan().all()


def test_sinc_is_smooth_at_zero(strategy):
    x = torch.zeros(1, 2, requires_grad=True)
    value, jacobian = evaluate(torch.sinc, x, "fused")
    close((value, jacobian, *torch.autograd.grad(jacobian.sum(), x)), (1, 0, -(torch.pi**2) / 3))


def test_the_norm_of_zero_has_a_zero_gradient():
    close(evaluate(lambda x: x.norm(dim=-1, keepdim=True), torch.zeros(1, 3), "fused").jacobian, 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_transcendental_functions_are_within_a_few_units_in_the_last_place(dtype):
    def functions(x):
        unary = (
            torch.exp,
            torch.expm1,
            torch.sin,
            torch.cos,
            torch.tan,
            torch.atan,
            torch.tanh,
            torch.sigmoid,
            torch.erf,
        )
        return joined(
            *(f(x) for f in unary), x.abs().log(), x.abs().sqrt(), functional.softplus(x), x.atan2(x.flip(-1))
        )

    x = (torch.randn(2000, 2).sign() * 10 ** (9.9 * torch.rand(2000, 2) - 8)).to(dtype)
    # The reference is in float64, since torch's own float32 `erf` on Arm loses small values.
    ours, exact = evaluate(functions, x, "fused", jacobian=False).value, functions(x.double()).to(dtype)
    np.testing.assert_array_max_ulp(ours.reshape(exact.shape).numpy(), exact.numpy(), 4)


def test_a_float32_parameter_is_rounded_as_torch_rounds_it():
    narrow = torch.tensor([0.1, 0.7, 3.3], dtype=torch.float32)
    close(*(evaluate(lambda x: x * (narrow / 3), torch.ones(2, 3), backend) for backend in ("fused", "torch")), 1e-15)


@pytest.mark.exhaustive
@settings(max_examples=10)
@given(
    seed=st.integers(0, 2**16),
    n=st.sampled_from([1, 2, 3, 4, 7, 10, 13, 19, 29]),
    m=st.sampled_from([1, 2, 3, 9]),
    width=st.sampled_from([3, 21, 45]),
    square_root=st.booleans(),
    batch=st.sampled_from([1, 3, 7, 17, 33]),
    steps=st.sampled_from([1, 5, 17, 70]),
    kind=st.sampled_from([tf.KalmanFilter, tf.ExtendedKalmanFilter, tf.UnscentedKalmanFilter]),
    rule=st.sampled_from(list(RULES.values())),
)
def test_random_models_agree_on_both_back_ends(seed, n, m, width, square_root, batch, steps, kind, rule):
    torch.manual_seed(seed)
    torch.set_num_threads(2)
    model = [
        torch.where(torch.rand(rows, n) < 0.4, torch.eye(rows, n), 0.3 * torch.randn(rows, n) / n**0.5)
        for rows in (n, m)
    ]
    if kind is not tf.KalmanFilter:
        model = [nn.Sequential(nn.Linear(n, width), nn.Tanh(), nn.Linear(width, rows)) for rows in (n, m)]
    layer, observations = (
        kind(*model, covariance(n), covariance(m), update=rule(), square_root=square_root),
        torch.randn(batch, steps, m),
    )
    observations[torch.rand_like(observations) < 0.1 * (seed % 2)] = torch.nan
    options = {"lengths": torch.randint(steps + 1, (batch,))} if seed % 3 == 0 else {}
    results = []
    for layer.backend in ("fused", "torch"):
        results.append(value_and_gradients(layer, observations, **options))
    close(*results, 1e-8)


@pytest.mark.exhaustive
def test_a_step_long_enough_to_be_compiled_in_pieces():
    model, observations = (
        (0.3 * torch.randn(6, 6), torch.randn(4, 6), covariance(6), covariance(4)),
        3 * torch.randn(9, 5, 4),
    )
    close(*(value_and_gradients(tf.MCKF(*model, backend=backend), observations) for backend in ("fused", "torch")))
