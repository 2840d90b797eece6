import pytest
import torch
from torch.distributions import MultivariateNormal

import torchfilter as tf
from tests.zoo import FILTERS, close, covariance
from torchfilter.metrics import NEES, NIS, NLL, RMSE, GeodesicError


def test_padding_and_missing_truth_count_for_nothing():
    mean, truth, spread, lengths = torch.randn(2, 3, 2), torch.randn(2, 3, 2), covariance(2, 2, 3), torch.tensor([3, 1])
    truth[0, 0, 1] = truth[0, 1] = mean[1, 1:] = spread[1, 1:] = torch.nan
    known = [(0, 0, slice(1)), (0, 2, slice(2)), (1, 0, slice(2))]
    parts = [(truth[b, t, k] - mean[b, t, k], spread[b, t, k, k]) for b, t, k in known]
    close(RMSE()(mean, truth, lengths), torch.cat([error for error, _ in parts]).square().mean().sqrt())
    close(NEES()(mean, spread, truth, lengths), sum(error @ block.inverse() @ error for error, block in parts) / 5)
    close(
        NLL()(mean, spread, truth, lengths),
        -sum(MultivariateNormal(0 * e, block).log_prob(e) for e, block in parts) / 3,
    )


@torch.no_grad()
def test_a_true_model_is_consistent():
    layer = FILTERS["KF"]()
    states, observations = layer.simulate(100, 200)
    observations[torch.rand_like(observations) < 0.3] = torch.nan
    result = layer(observations, extras=["innovation_covariance"])
    close((NEES()(*result[:2], states), NIS()(result.innovation, result.innovation_covariance)), (1, 1), 0.02)


def test_geodesic_error_accumulates_over_batches():
    metric, axes = GeodesicError(tf.Sphere(3)), torch.eye(3)
    metric.update(axes[:2], torch.stack([axes[1], axes[1] * torch.nan]))
    metric.update(axes, axes)
    close(metric.compute(), torch.pi / 4)


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match="truth"):
        RMSE()(torch.zeros(4, 2), torch.zeros(4, 1))
