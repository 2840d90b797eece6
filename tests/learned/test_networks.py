"""What networks hold, inside an EKF."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations

import torchfilter as tf
from tests.zoo import close, gappy, quick_for, value_and_gradients


class Residual(nn.Module):
    def __init__(self, inner, run=lambda inner, x: inner(x)):
        super().__init__()
        self.inner, self.run = inner, run

    def forward(self, state, *control):
        return state + 0.3 * self.run(self.inner, state, *control).tanh()


def attend(attention, state):
    tokens = torch.stack([state, state.sin()], 1)
    return attention(tokens, tokens, tokens, need_weights=False)[0].sum(1)


NETWORKS = {
    "embedding": lambda: Residual(nn.Embedding(5, 2), lambda table, x, index: x * table(index[:, 0])),
    "attention": lambda: Residual(nn.MultiheadAttention(2, 1, batch_first=True), attend),
    "weight norm": lambda: Residual(parametrizations.weight_norm(nn.Linear(2, 2))),
    "spectral norm": lambda: Residual(parametrizations.spectral_norm(nn.Linear(2, 2))),
    "weight norm, by a hook": lambda: Residual(nn.utils.weight_norm(nn.Linear(2, 2), dim=1)),
    "spectral norm, by a hook": lambda: Residual(nn.utils.spectral_norm(nn.Linear(2, 2))),
}


def around(network, backend):
    return tf.ExtendedKalmanFilter(network, nn.Identity(), [0.1, 0.1], 0.5, backend=backend)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", quick_for(("attention", "spectral norm"), {name: name for name in NETWORKS}))
def test_the_back_ends_agree(name):
    results = []
    for backend in ("torch", "fused"):
        torch.manual_seed(0)
        layer, controls = around(NETWORKS[name](), backend), [torch.randint(5, (3, 6, 1))] * (name == "embedding")
        results.append([value_and_gradients(layer, gappy(), *controls) for _ in range(2)])
    close(*results)
    assert torch.backends.cuda.flash_sdp_enabled()


@pytest.mark.parametrize("norm", [parametrizations.spectral_norm, nn.utils.spectral_norm])
def test_a_spectral_norm_goes_on_iterating(norm, backend):
    layer = around(Residual(linear := norm(nn.Linear(2, 2))), backend)
    with torch.no_grad():
        next(x for x in linear.parameters() if x.ndim == 2).copy_(torch.tensor([[1.0, 2.0], [0.0, -1.0]]))
    # Each call's backward pass must survive the later calls.
    sum(layer(gappy()).mean.sum() for _ in range(6)).backward()
    assert all(module.training for module in layer.modules())
    close(torch.linalg.matrix_norm(linear.eval().weight, 2), 1.0, 1e-6)


@pytest.mark.parametrize("name", quick_for(["embedding"], {x: x for x in NETWORKS if "attention" not in x}))
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_stream_is_fused_and_frozen(name):
    layer, controls = around(NETWORKS[name](), "fused"), [torch.randint(5, (6, 1))] * (name == "embedding")
    stream, readings = layer.stream(), gappy()[0]
    means = [stream.step(*each).copy() for each in zip(readings, *controls)]
    layer.backend = "torch"
    close(np.stack(means), layer.eval()(readings, *controls).mean)


def test_an_index_out_of_range_is_an_error(cpu_backend):
    with pytest.raises((IndexError, FloatingPointError), match=r"index .*out of range"):
        around(NETWORKS["embedding"](), cpu_backend)(gappy(), torch.arange(6).expand(3, 6)[..., None])
