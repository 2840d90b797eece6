import pytest
import torch

import torchfilter as tf
from tests.zoo import close

VALUES = {"scalar": 0.5, "diagonal": [0.5, 0.0], "full": [[0.25, 0.5], [0.5, 1.0]]}


@pytest.mark.parametrize(("structure", "value"), VALUES.items())
@pytest.mark.parametrize("step", [1.0, 1e30, -1e30])
def test_it_starts_at_its_value_and_survives_any_step(structure, value, step, float32):
    value = torch.tensor(value)
    noise = tf.Covariance(value, 2)
    assert noise.structure == structure
    close(noise(), value if value.ndim == 2 else value * torch.eye(2), 0)
    for parameter in noise.parameters():
        parameter.data.add_(step * torch.rand_like(parameter))
    matrix = noise().double()
    assert matrix.isfinite().all() and torch.equal(matrix, matrix.T)
    assert torch.linalg.eigvalsh(matrix)[0] >= -1e-6 * matrix.max()


@pytest.mark.parametrize("units", [[1e-6, 1e-6], [1e6, 1e6], [1e-6, 1e6]])
def test_it_is_equally_easy_to_learn_at_any_scale(units):
    scale = torch.tensor(units).sqrt()
    target, noise = torch.tensor([[4.0, -1.0], [-1.0, 0.5]]), tf.Covariance(scale**2, structure="full")
    optimizer = torch.optim.Adam(noise.parameters(), 0.05)
    for _ in range(300):
        optimizer.zero_grad()
        (noise().logdet() + (noise().inverse() @ (target * scale.outer(scale))).trace()).backward()
        optimizer.step()
    close(noise() / scale.outer(scale), target, 1e-3)


def test_a_fixed_one_has_no_parameters_but_the_same_state():
    fixed = tf.Covariance(torch.eye(2), learn=False)
    assert not list(fixed.parameters()) and fixed.state_dict().keys() == tf.Covariance(torch.eye(2)).state_dict().keys()


@pytest.mark.parametrize("structure", ["diagonal", "full"])
def test_a_state_dict_loads_whether_it_starts_from_one_variance_or_several(structure):
    one, several = tf.Covariance(2.0, 2, structure=structure), tf.Covariance([1e-30, 1e30], structure=structure)
    states = [{name: x.clone() for name, x in noise.state_dict().items()} for noise in (several, one)]
    for noise, state in zip((one, several), states):
        noise.load_state_dict(state)
    assert one().diagonal().tolist() == [1e-30, 1e30] and several().diagonal().tolist() == [2, 2]
