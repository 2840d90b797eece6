"""The IMM and the particle filter."""

import numpy as np
import pytest
import torch
from filterpy.kalman import IMMEstimator, KalmanFilter

import torchfilter as tf
from experiments.common import fit
from tests.zoo import FILTERS, close, covariance, every_filter, gappy, value_and_gradients
from torchfilter._maths.steps.particles import systematic_ancestors
from torchfilter.training import FilterModule, SequenceDataModule

SWITCHING = [[0.9, 0.1], [0.3, 0.7]]


@pytest.mark.parametrize("square_root", [False, True])
def test_the_imm_agrees_with_filterpy(square_root, backend):
    models = [
        (0.6 * torch.randn(3, 3), torch.randn(2, 3), scale * covariance(3), covariance(2)) for scale in (0.1, 1, 5)
    ]
    switching, chances, y = torch.rand(3, 3).softmax(-1), [0.5, 0.2, 0.3], torch.randn(12, 2)
    filters = [tf.KalmanFilter(*model, square_root=square_root) for model in models]
    result, peers = (
        tf.IMM(filters, switching, probabilities=chances, backend=backend)(y),
        [KalmanFilter(3, 2) for _ in models],
    )
    for peer, model in zip(peers, models):
        peer.F, peer.H, peer.Q, peer.R = (x.cpu().numpy() for x in model)
    theirs = IMMEstimator(peers, chances, switching.cpu().numpy())
    for step, reading in enumerate(y.cpu().numpy()):
        theirs.predict()
        before = theirs.cbar.copy()
        theirs.update(reading)
        ours = [x[step] for x in (result.mean, result.covariance, result.probabilities, result.log_likelihood)]
        close(ours, [theirs.x[:, 0], theirs.P, theirs.mu, np.log(before @ theirs.likelihood)], 1e-8)


@every_filter
def test_modes_that_are_alike_are_the_plain_filter(make):
    y, options = (
        gappy(),
        {"controls": torch.randn(3, 6, 1), "lengths": [6, 3, 5], "extras": ["innovation_covariance", "residual"]},
    )
    ours, plain = (
        layer(y, degrees_of_freedom=4, **options)
        for layer in (tf.IMM([make(), make()], SWITCHING, backend="torch"), make())
    )
    close([*ours[:5], ours.final[:2], *ours[7:]], [*plain[:5], tuple(plain.final), *plain[6:]])


def test_mixed_kinds_fuse_stream_and_train():
    layer, y, results = (
        tf.IMM([FILTERS["MCKF one step"](), FILTERS["UKF"]()], SWITCHING, degrees_of_freedom=4),
        gappy(),
        [],
    )
    for layer.backend in ("torch", "fused"):
        results.append(value_and_gradients(layer, y))
    close(*results)
    assert results[0][1][1].all()
    whole, belief = results[0][0], layer(y[:, :3]).final
    close(layer(y[:, 3:], initial=belief).mean, whole.mean[:, 3:])
    for each in (layer.step(belief, y[:, 3]), layer.correct(layer.predict(belief), y[:, 3])):
        close(
            (each.mean, each.covariance, each.probabilities),
            (whole.mean[:, 3], whole.covariance[:, 3], whole.probabilities[:, 3]),
        )
    before = layer.switching.detach()
    fit(FilterModule(layer), SequenceDataModule({"observations": y}), 2)
    assert not torch.allclose(layer.switching, before)


@pytest.mark.parametrize("switching", [SWITCHING, [[1, 0], [0, 1]]])
def test_a_mode_that_underflows_comes_back(switching, backend, float32):
    modes = [tf.KalmanFilter([[0]], [[1]], 1e-4, 1e-2, transition_offset=[level]) for level in (0.0, 10.0)]
    result, gradients = value_and_gradients(
        tf.IMM(modes, switching, backend=backend), torch.tensor([0.0] * 3 + [10.0] * 5)[:, None]
    )
    assert result.probabilities[2, 1] == 0 and result.probabilities[-1, 1] == 1
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_mode_that_foretells_a_reading_exactly_is_certain_or_impossible(unit, cpu_backend):
    modes = [tf.KalmanFilter([[0]], [[1]], 0.0, noise * unit**2) for noise in (0.0, 9.0)]
    y = unit * torch.tensor([[3.0], [-2], [0], [2.5]])
    result, gradients = value_and_gradients(tf.IMM(modes, SWITCHING, backend=cpu_backend), y)
    close(result.probabilities[:, 0], [0, 0, 1, 0])
    close(result.log_likelihood[1], np.log(0.7) + torch.distributions.Normal(0, 3 * unit).log_prob(y[1, 0]))
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.filterwarnings("ignore:the observations are so large")
def test_a_rival_returns_once_an_exact_mode_is_wrong_even_far_from_zero(float32):
    modes = [tf.KalmanFilter([[0]], [[1]], 0.0, noise, observation_offset=[1e5]) for noise in (0.0, 9.0)]
    result = tf.IMM(modes, [[1, 0], [0.1, 0.9]], backend="torch")(1e5 + torch.tensor([[0.0], [2], [0], [3]]))
    close(result.probabilities[:, 0], [1, 0, 1, 0])


@pytest.mark.parametrize("square_root", [False, True])
def test_motion_models_of_different_sizes_are_padded_with_zeros(square_root, cpu_backend):
    motions, y = (tf.ConstantVelocity(2), tf.ConstantAcceleration(2, intensity=0.1)), gappy()

    def mixture(models):
        return tf.IMM(
            [tf.KalmanFilter(*x, 0.5, square_root=square_root) for x in models], SWITCHING, backend=cpu_backend
        )

    def padded(matrix, rows):
        return torch.nn.functional.pad(matrix.detach(), (0, 6 - matrix.shape[1], 0, rows - len(matrix)))

    ours = mixture((x.transition, x.observation, x.process_noise) for x in motions)
    theirs = mixture((padded(x.transition, 6), padded(x.observation, 2), padded(x.process_noise(), 6)) for x in motions)
    start = tf.Gaussian(torch.randn(6), covariance(6))
    first, expected = ours(y[:, :3], initial=start), theirs(y, initial=start)
    rest = ours(y[:, 3:], initial=first)
    close([torch.cat(parts, 1) for parts in zip(first[:5], rest[:5])], expected[:5])
    assert [mode.mean.shape[-1] for mode in rest.final.modes] == [4, 6]
    with pytest.raises(ValueError, match="same axes"):
        mixture((x.transition, x.observation[:1], x.process_noise) for x in (motions[0], tf.ConstantVelocity(1)))(
            y[..., :1]
        )


def test_bad_mixtures_are_named():
    with pytest.raises(ValueError, match=r"switching .* each row"):
        tf.IMM([FILTERS["KF"]()] * 2, [[0.9, 0.3], [0.1, 0.7]])
    with pytest.raises(ValueError, match="share one state"):
        tf.IMM([FILTERS["KF"](), FILTERS["sphere"]()], SWITCHING)(gappy())


def linear_pair(particles):
    exact = FILTERS["KF"](control_noise=0.2)
    F, H, B = exact.transition, exact.observation, exact.control
    noises = exact.process_noise, exact.observation_noise
    return tf.ParticleFilter(
        lambda x, u: x @ F.T + u @ B.T, lambda x: x @ H.T, *noises, particles, control_noise=exact.control_noise
    ), exact


def test_particles_converge_to_the_kalman_filter_at_the_monte_carlo_rate():
    controls, errors = torch.randn(1, 10, 1), []
    y = linear_pair(1)[1].simulate(10, 1, controls).observations.expand(48, -1, -1).clone()
    y[:, 2, 0] = y[:, 5] = torch.nan
    for particles in (200, 3200):
        with torch.no_grad():
            ours, exact = (layer(y, controls) for layer in linear_pair(particles))
        errors.append(torch.stack([(a - b).square().mean().sqrt() for a, b in zip(ours[:4], exact)]))
    assert ((errors[0] / errors[1] - 4).abs() < 1.3).all() and errors[1].max() < 0.05


@pytest.mark.exhaustive
def test_the_gradient_is_consistent_through_resampling():
    (layer, exact), controls = linear_pair(16_000), torch.randn(1, 12, 1)
    layer.threshold, y = 1.0, 1.3 * exact.simulate(12, 1, controls).observations
    parameters = list(exact.parameters())
    ours = torch.autograd.grad(layer(y.expand(48, -1, -1), controls).log_likelihood.sum() / 48, parameters)
    close(ours, torch.autograd.grad(exact(y, controls).log_likelihood.sum(), parameters), 0.06)


def test_systematic_resampling_is_the_search_that_it_avoids():
    weights, offsets = torch.rand(50, 30).pow(6) * (torch.rand(50, 30) > 0.3), torch.rand(50, 1)
    weights = weights / weights.sum(-1, keepdim=True)
    assert torch.equal(
        systematic_ancestors(weights, offsets),
        torch.searchsorted(weights.cumsum(-1), (torch.arange(30) + offsets) / 30),
    )


def test_a_generator_repeats_a_run_and_a_stream():
    layer, y, u = linear_pair(50)[0], gappy(), torch.randn(3, 6, 1)
    whole, generator, belief = (
        layer(y, u, generator=torch.Generator().manual_seed(1)),
        torch.Generator().manual_seed(1),
        None,
    )
    for step in range(6):
        belief = layer.correct(layer.predict(belief, u[:, step], generator=generator), y[:, step])
    close(belief.final, whole.final)
    short = layer(y, u, lengths=[6, 2, 6], generator=torch.Generator().manual_seed(1))
    close((short.final.mean[1], short.log_likelihood[1, 2:]), (whole.mean[1, 1], 0))


def uniform(state, y):
    return torch.where((state - y).abs() < 1, -np.log(2), -torch.inf).to(state)


@pytest.mark.parametrize("outlier", [1e3, 1e30])
@pytest.mark.parametrize(
    "sensor", [{"observation": lambda x: x, "observation_noise": 0.3}, {"log_likelihood": uniform}]
)
def test_a_reading_that_no_particle_explains_is_as_a_gap(outlier, sensor, float32):
    layer, results = tf.ParticleFilter(lambda x: x, process_noise=[0.1], particles=200, **sensor), []
    for reading in (torch.nan, outlier):
        y = torch.tensor([[0.1], [reading], [0.3]])
        result, gradients = value_and_gradients(layer, y, generator=torch.Generator().manual_seed(0))
        assert all(x.isfinite().all() for x in (result.log_likelihood, *gradients))
        results.append((result.mean, result.covariance, result.weights))
    close(*results, 1e-6)


@pytest.mark.parametrize("jump", [20.0, -1e4])
@torch.no_grad()
def test_particles_follow_a_lasting_jump(jump):
    layer, y = tf.ParticleFilter(lambda x: x, lambda x: x, [0.01] * 2, 1.0), torch.zeros(4, 200, 2)
    # The second entry has no jump, and is read at other times.
    y[:, 10:, 0], y[:, ::2, 0], y[:, 1::2, 1] = jump, torch.nan, torch.nan
    whole = layer(y, generator=torch.Generator().manual_seed(0))
    assert (whole.final.mean - torch.tensor([jump, 0])).abs().max() < 0.5 and whole.mean[:, :20].abs().max() < 0.5
    generator, belief = torch.Generator().manual_seed(0), tf.Gaussian(torch.zeros(4, 2), torch.eye(2))
    for reading in y[:, :40].unbind(1):
        belief = layer.correct(layer.predict(belief, generator=generator), reading).final
    close(belief.mean, whole.mean[:, 39], 1e-6)


@torch.no_grad()
def test_particles_follow_a_jump_with_a_velocity_and_on_a_sphere():
    F, y = torch.tensor([[1.0, 1], [0, 1]]), torch.cat([torch.zeros(4, 20, 1), torch.full((4, 280, 1), 100.0)], 1)
    mean = tf.ParticleFilter(lambda x: x @ F.T, lambda x: x[..., :1], [0.01, 0.001], 1.0)(y).final.mean
    assert (mean - torch.tensor([100, 0])).abs().max() < 0.5
    east, north, _ = torch.eye(3)
    layer = tf.ParticleFilter(lambda x: x, lambda x: x, 1e-4, 1e-3, 300, tf.Gaussian(east, 1e-4), manifold=tf.Sphere(3))
    assert (layer(north.expand(100, 3)).final.mean - north).abs().max() < 0.05


@torch.no_grad()
def test_a_burst_moves_the_particles_little_however_wild_it_is():
    y = torch.cat([torch.zeros(10, 1), torch.full((8, 1), 1e6), torch.zeros(60, 1)])
    mean = tf.ParticleFilter(lambda x: x, lambda x: x, [0.01], 1.0)(y).mean
    assert mean.abs().max() < 20 and mean[-1].abs() < 0.5


def test_a_gap_gets_a_stand_in_that_suits_its_context():
    def counts(x, y, trials):
        return torch.distributions.Binomial(trials, logits=x).log_prob(y)

    layer, y = (
        tf.ParticleFilter(lambda x: x, None, [0.1], None, 50, log_likelihood=counts),
        torch.tensor([8.0, torch.nan]),
    )
    both = layer.step(None, y[:, None], context=torch.tensor([[10.0], [2]]))
    assert both.weights.tolist() == [[1], [0]]
    assert torch.autograd.grad(both.log_likelihood.sum(), layer.process_noise.log_factor)[0].abs() > 0


def test_particles_that_a_likelihood_rules_out_for_good_say_so():
    with pytest.warns(RuntimeWarning, match="lost the track"):
        tf.ParticleFilter(lambda x: x, None, [0.01], log_likelihood=uniform)(torch.full((10, 1), 20.0))


def test_a_few_particles_apart_from_the_rest_explain_a_reading():
    particles = torch.cat([torch.randn(995, 1), torch.full((5, 1), 100.0)])
    belief = tf.Particles(particles.mean(0), particles.var()[None, None], particles, torch.zeros(1000))
    result = tf.ParticleFilter(lambda x: x, lambda x: x, [0.0], 1.0).correct(belief, torch.tensor([100.0]))
    close((result.mean, result.log_likelihood), (100, np.log(0.005 / np.sqrt(2 * np.pi))))


@pytest.mark.parametrize("entries", [[0.3], [0.3, torch.nan]])
def test_a_gap_spoils_no_gradient_of_a_users_likelihood(entries):
    scale = torch.tensor(2.0, requires_grad=True)
    layer = tf.ParticleFilter(
        lambda x: x, None, [0.1], None, 50, log_likelihood=lambda x, y: -scale * (y.logit() - x) ** 2
    )
    y, gradients = torch.tensor([entries, entries, [torch.nan] * len(entries)]), []
    for readings in (y, y[:2, :1], torch.stack([y, y.flip(0)])):
        total = layer(readings, generator=torch.Generator().manual_seed(0)).log_likelihood.sum()
        gradients.append(
            torch.cat([x.flatten() for x in torch.autograd.grad(total, [scale, layer.process_noise.log_factor])])
        )
    close(*gradients[:2])
    assert gradients[2].isfinite().all() and gradients[2].all()


@pytest.mark.parametrize(
    "sensor",
    [{"observation": torch.add, "observation_noise": 1.0}, {"log_likelihood": lambda x, y, c: -((x + c - y) ** 2)}],
)
def test_particles_take_a_gap_in_the_context_only_with_its_entry(sensor):
    layer, y, context = (
        tf.ParticleFilter(lambda x: x, process_noise=[0.1] * 2, particles=30, **sensor),
        gappy(),
        torch.randn(3, 6, 2),
    )
    close(*(layer(y, context=each, generator=torch.Generator().manual_seed(0)) for each in (context, context + 0 * y)))
    with pytest.raises(FloatingPointError, match=r"sequence 0, step 1.*context"):
        layer(y.nan_to_num(), context=context + 0 * y)


def test_the_mean_of_modes_or_particles_ignores_one_without_weight():
    space = tf.SO3()
    points = space.from_rotation_vector(torch.tensor([[0, 0, 0], [0, 0, 170.0], [0, 0, 190]]).deg2rad())
    model, chances = (lambda q: q, lambda q: q, 0.0, 1.0), torch.tensor([0, 0.5, 0.5])
    modes = [tf.ExtendedKalmanFilter(*model, manifold=space, initial=tf.Gaussian(point, 1e-4)) for point in points]
    mixed = tf.IMM(modes, torch.eye(3), probabilities=chances, backend="torch").predict(None)
    cloud = tf.Particles(points[0], torch.eye(3), points, chances.log())
    for belief in (mixed, tf.ParticleFilter(*model, manifold=space, threshold=0).predict(cloud)):
        close(belief.mean.abs(), [0, 0, 0, 1], 1e-6)


@pytest.mark.parametrize("manifold", [tf.Sphere(3), tf.SO3()], ids=repr)
def test_particles_on_a_manifold_follow_the_ukf_and_train(manifold):
    options = {
        "manifold": manifold,
        "observation_manifold": manifold,
        "initial": tf.Gaussian(torch.eye(manifold.size)[1], 0.02),
    }
    model = torch.nn.Identity(), torch.nn.Identity(), 0.01, 0.02
    layer, unscented = tf.ParticleFilter(*model, 5000, **options), tf.RiemannianUKF(*model, **options)
    y = unscented.simulate(5, 2).observations
    close(layer(y)[:2], unscented(y)[:2], 0.03)
    fit(FilterModule(layer), SequenceDataModule({"observations": y}), 1)
    assert layer.process_noise.log_factor != 0
