"""`StateNoise` and `likelihood=`, against exact filters. `test_composition.py` holds both to the equations."""

import pytest
import torch
from torch import distributions, nn

import torchfilter as tf
from tests.zoo import close, gappy, quick_for, value_and_gradients
from torchfilter.training import FilterModule, SequenceDataModule
from torchfilter.training._fitting import quiet_trainer

KINDS = tf.ExtendedKalmanFilter, tf.UnscentedKalmanFilter
LIKELIHOODS = {
    "Poisson": lambda z: distributions.Poisson(3 * z.exp()),
    "Bernoulli": lambda z: distributions.Bernoulli(logits=z),
    "Gamma": lambda z: distributions.Gamma(4.0, 4 / z.exp()),
    "negative binomial": lambda z: distributions.NegativeBinomial(5.0, logits=z),
    "binomial": lambda z: distributions.Binomial(10, logits=z),
}


def decay(state):
    return 0.9 * state


def wandering(kind=tf.UnscentedKalmanFilter, q=0.05, r=None, size=1, **options):
    return kind(decay, nn.Identity(), q, r, initial=tf.Gaussian(torch.zeros(size), 0.25), **options)


def on_a_grid(readings, likelihood, variance=lambda x: 0.05):
    """The exact means and log-likelihoods of `wandering`, by sums over a fine grid."""
    grid = torch.linspace(-4, 4, 401)
    moves = distributions.Normal(decay(grid), variance(grid) ** 0.5).log_prob(grid[:, None]).softmax(0)
    chances, rows = distributions.Normal(0, 0.5).log_prob(grid).softmax(0), []
    for reading in readings.unbind(1):
        joint = chances @ moves.T * likelihood(grid).log_prob(reading).exp()
        chances = joint / joint.sum(-1, keepdim=True)
        rows.append((chances @ grid, joint.sum(-1).log()))
    return [torch.stack(each, 1) for each in zip(*rows)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood_is_nearly_the_exact_filter(name, kind):
    layer = wandering(kind, likelihood=LIKELIHOODS[name], relinearizations=2, backend="torch")
    states, readings = layer.simulate(20, 400)
    (means, scores), result = on_a_grid(readings, LIKELIHOODS[name]), layer(readings)
    assert (result.mean - states).norm() < 1.03 * (means - states[..., 0]).norm()
    errors = result.log_likelihood - scores
    assert errors.abs().mean() < 0.1 and errors.mean().abs() < 0.005


@pytest.mark.parametrize("name", quick_for(["Poisson"], {name: name for name in LIKELIHOODS}))
def test_a_likelihood_is_fused(name):
    layer = wandering(size=2, likelihood=LIKELIHOODS[name])
    readings = layer.simulate(6, 3).observations + 0 * gappy()
    close(*[value_and_gradients(layer, readings) for layer.backend in ("torch", "fused")], 1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rounds", [0, 2])
def test_a_normal_likelihood_is_kalmans_filter(kind, rounds):
    options, readings = {"size": 2, "backend": "torch"}, gappy()
    layer = wandering(kind, likelihood=lambda z: distributions.Normal(z, 0.5), relinearizations=rounds, **options)
    close(layer(readings)[:3], wandering(kind, r=0.25, **options)(readings)[:3])


def test_relinearizing_finds_the_posteriors_peak():
    options = {"initial": tf.Gaussian(torch.ones(1), 1.0), "relinearizations": 15, "backend": "torch"}
    peak = tf.ExtendedKalmanFilter(nn.Identity(), lambda x: x**3, 0.0, 0.1, **options)(torch.tensor([[20.0]])).mean
    close(peak - 1, 3 * peak**2 * (20 - peak**3) / 0.1, 1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_huge_count_does_not_overflow(kind, float32):
    layer = wandering(kind, likelihood=LIKELIHOODS["Poisson"], relinearizations=3, backend="torch")
    result = layer(torch.tensor([[3.0], [1e5], [1e5]]))
    assert abs(3 * result.mean[-1].exp() / 1e5 - 1) < 0.1 and result.log_likelihood.isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("side", [1, -1])
def test_a_chance_that_is_rounded_away_comes_back(kind, side, float32):
    def last(**options):
        start, ((name, link),) = tf.Gaussian([120.0 * side], 4.0), options.items()
        likelihood = lambda z: distributions.Bernoulli(**{name: link(z)})  # noqa: E731
        layer = kind(nn.Identity(), nn.Identity(), 0.1, initial=start, likelihood=likelihood, backend="torch")
        return layer(torch.full((60, 1), (1 - side) / 2)).final.mean

    assert -10 < side * last(logits=nn.Identity()) < -2
    with pytest.raises(FloatingPointError, match="leaves the reading no chance"):
        last(probs=torch.sigmoid)


def test_no_exposure_is_as_a_gap():
    start, exposures = tf.Gaussian(torch.zeros(1), 1.0), torch.tensor([[[1.0], [0], [2]], [[0], [0], [1]]])
    layer = tf.ExtendedKalmanFilter(
        decay, lambda x, c: c * x.exp(), 0.1, initial=start, likelihood=distributions.Poisson
    )
    counts, results = layer.simulate(3, 2, context=exposures).observations, []
    for readings in (counts, counts.where(exposures > 0, torch.nan)):
        score = layer(readings, context=exposures).log_likelihood
        results.append((score, torch.autograd.grad(score.sum(), layer.process_noise.log_factor)))
    close(*results)


def test_fit_finds_the_true_noise():
    readings = wandering(likelihood=LIKELIHOODS["Poisson"]).simulate(200, 64).observations
    tf.fit(layer := wandering(q=1.0, likelihood=LIKELIHOODS["Poisson"]), readings)
    assert layer.process_noise().item() == pytest.approx(0.05, rel=0.1)


def test_lightning_scores_the_likelihood_by_default():
    layer, readings = wandering(likelihood=LIKELIHOODS["Poisson"], backend="torch"), torch.ones(2, 3, 1)
    with quiet_trainer() as trainer:
        data = SequenceDataModule({"observations": readings}, {"observations": readings})
        (logged,) = trainer.validate(FilterModule(layer), data, verbose=False)
    close(logged["val_loss"], -layer(readings).log_likelihood.mean())


@pytest.mark.parametrize("reading", [-1.0, 0.5])
def test_a_reading_that_cannot_be_is_an_error(reading, cpu_backend):
    readings = torch.ones(3, 6, 2) + 0 * gappy()
    readings[1, 4, 0] = reading
    with pytest.raises(ValueError, match="observations must be values that the likelihood can give"):
        wandering(size=2, likelihood=LIKELIHOODS["Poisson"], backend=cpu_backend)(readings)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"likelihood": LIKELIHOODS["Poisson"], "r": 1.0}, "observation_noise or likelihood, and not both"),
        ({"likelihood": torch.exp}, "must return a torch Distribution"),
        ({"likelihood": lambda z: distributions.Dirichlet(z.exp())}, "Dirichlet joins them"),
        ({"likelihood": lambda z: distributions.VonMises(z, 1.0)}, "with observation_angles"),
        ({"r": torch.exp}, "goes in a StateNoise"),
        ({"r": 1.0, "relinearizations": -1}, "relinearizations must be"),
        ({"r": tf.StateNoise(lambda x: x[:, :1])}, r"observation_noise must give variances \[batch, k\]"),
        ({"r": 1.0, "q": tf.StateNoise(lambda x: x - 5)}, "process_noise gave a negative variance"),
    ],
)
def test_bad_models_are_named(options, words):
    with pytest.raises((TypeError, ValueError, FloatingPointError), match=words):
        wandering(size=2, backend="torch", **options)(torch.ones(3, 2))


def test_a_linear_filter_refuses_a_state_noise():
    with pytest.raises(TypeError, match="use an ExtendedKalmanFilter"):
        tf.KalmanFilter([[1.0]], [[1.0]], tf.StateNoise(torch.exp), 1.0)


def test_each_particle_has_its_own_noises():
    def q(state):
        return 0.02 + 0.1 * (3 * state).sigmoid()

    layer = wandering(tf.ParticleFilter, tf.StateNoise(q), tf.StateNoise(lambda x: 0.3 * x.exp()), particles=20_000)
    readings = layer.simulate(5, 4).observations
    result = layer(readings)
    exact = on_a_grid(readings, lambda x: distributions.Normal(x, (0.3 * x.exp()).sqrt()), q)
    close([result.mean[..., 0], result.log_likelihood], exact, 0.025)


@pytest.mark.parametrize("entries", [3, 4])
def test_a_constant_state_noise_is_a_covariance_on_a_manifold(entries):
    def build(q):
        start = tf.Gaussian(torch.tensor([0.6, 0.0, 0.8, 0.0]), 0.05)
        options = {"manifold": tf.SO3(), "initial": start, "backend": "torch"}
        return tf.RiemannianUKF(nn.Identity(), lambda x: x[:, 2:], q, 0.3, **options)

    readings = gappy()
    close(build(tf.StateNoise(lambda x: x.new_full((len(x), entries), 0.02)))(readings), build(0.02)(readings))


def test_simulate_has_a_gradient_when_asked():
    layer = wandering(r=tf.StateNoise(torch.exp))

    def draw(mean):
        generator = torch.Generator().manual_seed(0)
        return tuple(layer.simulate(3, 2, initial=tf.Gaussian(mean, torch.eye(1)), generator=generator, gradients=True))

    assert torch.autograd.gradcheck(draw, torch.ones(1, requires_grad=True))
    assert torch.autograd.grad(draw(torch.ones(1))[0].sum(), layer.process_noise.log_factor)[0] != 0
    with pytest.raises(ValueError, match="draws from Poisson have no gradient"):
        wandering(likelihood=LIKELIHOODS["Poisson"]).simulate(3, gradients=True)
    with pytest.warns(RuntimeWarning, match="process_noise has a gradient, but simulate gives none"):
        layer.simulate(3, process_noise=torch.ones(1, 1, 1, 1, requires_grad=True))
