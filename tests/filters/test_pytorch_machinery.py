"""Every filter, on the default back end, under the rest of PyTorch."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader

import torchfilter as tf
from tests.zoo import close, every_filter, gappy, needs_a_newer_torch, value_and_gradients

pytestmark = every_filter


def test_saving_and_copying(make):
    layer, observations = make(), gappy()
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.add_(0.1)
        layer.step(layer.step(None, observations[:, 0]), observations[:, 0].contiguous())
    expected, file, fresh = layer(observations), io.BytesIO(), make()
    torch.save(layer.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for other in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        close(other(observations), expected, 0)
        assert other.last_backend.name == "fused"


def test_changing_dtype(make):
    layer, observations = make(), gappy()
    expected, result = layer(observations), layer.to(torch.float32)(observations.float())
    assert {tensor.dtype for tensor in (*layer.state_dict().values(), *result[:5])} == {torch.float32}
    close(result, expected, 1e-4)


def test_function_transforms(make):
    layer, observations = make(), gappy()
    parameters = {name: parameter.detach() + 0.1 for name, parameter in layer.named_parameters()}

    def loss(parameters, observations):
        return torch.func.functional_call(layer, parameters, observations).mean.square().sum()

    each = torch.func.vmap(torch.func.grad(loss), (None, 0))(parameters, observations)
    assert layer.last_backend.name == "torch"
    total = loss({name: tensor.requires_grad_() for name, tensor in parameters.items()}, observations)
    assert layer.last_backend.name == "fused"
    close([gradient.sum(0) for gradient in each.values()], torch.autograd.grad(total, list(parameters.values())))


def test_forward_mode(make):
    layer, observations, direction = make(), gappy(), torch.randn(3, 6, 2)
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(layer(forward_ad.make_dual(observations, direction)).mean).tangent
    close(
        slope, (layer(observations + 1e-6 * direction).mean - layer(observations - 1e-6 * direction).mean) / 2e-6, 1e-6
    )


def test_second_derivatives(make):
    products = []
    for layer in (make(), make(backend="torch")):
        torch.manual_seed(0)
        inputs = [gappy(2, 3).requires_grad_(), *layer.parameters()]
        gradients = torch.autograd.grad(layer(inputs[0]).mean.sin().sum(), inputs, create_graph=True)
        products.append(torch.autograd.grad(sum(gradient.square().sum() for gradient in gradients), inputs))
    assert all(product.any() for product in products[0])
    close(*products, 1e-8)


def test_a_batched_fused_backward_is_refused(make):
    layer = make()
    with pytest.raises(RuntimeError, match='backend="torch"'):
        torch.autograd.functional.jacobian(lambda y: layer(y).mean, gappy(), vectorize=True)


@pytest.mark.exhaustive
def test_compile_time_does_not_grow_with_length(make):
    layer, head, sizes = make(), torch.nn.Linear(2, 2), []

    def model(observations):
        return layer(head(observations)).mean.square().sum()

    def counting(graph, examples):
        sizes[-1] += len(graph.graph.nodes)
        return torch._dynamo.lookup_backend("aot_eager")(graph, examples)

    for steps in (3, 300):
        torch.compiler.reset()
        sizes.append(0)
        observations = torch.randn(2, steps, 2)
        compiled = torch.compile(model, backend=counting)(observations)
        assert layer.last_backend.name == "fused"
        close(
            *(torch.autograd.grad(loss, [head.weight, *layer.parameters()]) for loss in (compiled, model(observations)))
        )
    assert 0 < sizes[0] == sizes[1] < 30


@pytest.mark.exhaustive
@needs_a_newer_torch
def test_a_whole_graph_takes_only_the_torch_back_ends_step(make):
    layer, observations = make(backend="torch").requires_grad_(False), gappy()
    belief = layer(observations).final
    torch.compiler.reset()
    step = torch.compile(lambda y: layer.step(belief, y).mean, fullgraph=True, backend="eager")
    close(step(observations[:, 1]), layer.step(belief, observations[:, 1]).mean)
    with pytest.raises(torch._dynamo.exc.Unsupported):
        torch.compile(lambda y: layer(y).mean, fullgraph=True, backend="eager")(observations)


@pytest.mark.exhaustive
@needs_a_newer_torch
def test_exporting_the_streaming_step(make):
    class Stream(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = make()

        def forward(self, mean, covariance, observation):
            return tuple(self.layer.step(tf.Gaussian(mean, covariance), observation)[:3])

    stream, observations = Stream(), gappy()
    belief = [part.detach() for part in stream.layer(observations).final]
    exported = torch.export.export(stream, (*belief, observations[:, 0].contiguous())).module()
    for observation in observations.unbind(1)[1:3]:
        close(exported(*belief, observation), stream(*belief, observation))


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(make, half, cpu_backend, float32):
    layer, observations = make(backend=cpu_backend), gappy().to(half)
    expected = layer(observations.float())
    with torch.autocast("cpu", half):
        under_autocast = layer(observations.float())
    for result in (layer(observations), under_autocast):
        assert result.mean.dtype == torch.float32
        close(result, expected, 0)


def test_calls_from_several_threads(make):
    layer, batches = make(), [gappy(20 + k, 30) for k in range(8)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda observations: value_and_gradients(layer, observations), batches))
    close(results, [value_and_gradients(layer, observations) for observations in batches], 0)


def means_of(layer, rows):
    return layer(torch.stack(rows)).mean


def test_calls_from_dataloader_workers(make):
    layer, observations = make().requires_grad_(False), gappy(40, 300)
    torch.set_num_threads(2)
    expected = layer(observations).mean
    loader = DataLoader(observations, 20, num_workers=2, collate_fn=partial(means_of, layer), timeout=200)
    close(torch.cat(list(loader)), expected)


class _StayOnDevice(TorchDispatchMode):
    """Fails on whatever would stall a GPU or break the capture of a CUDA graph."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert not {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags), func
        assert "check_errors" not in str(func) and "lift_fresh" not in str(func), func
        result = func(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)]
        assert all(tensor.is_meta or (tensor.ndim == 0 and "copy" not in str(func)) for tensor in tensors), func
        return result


def test_on_another_device_nothing_synchronises_or_strays(make):
    layer = make().to("meta")
    n = len(layer.initial_mean)
    observations, controls, noise = (torch.empty(3, 2, *shape, device="meta") for shape in ([2], [1], [n, n]))
    lengths = torch.empty(3, dtype=torch.long, device="meta")
    with _StayOnDevice():
        result = layer.smooth(observations, controls, lengths=lengths, extras=["residual", "iterations"])
        streamed = layer.step(result.final, observations[:, 0], controls[:, 0], process_noise=noise[:, :1])
        (result.mean.sum() + streamed.log_likelihood.sum()).backward()
    assert all(parameter.grad.is_meta for parameter in layer.parameters())
    assert layer.last_backend.name == "torch"


def test_fake_tensors(make):
    layer = make()
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert layer(torch.empty(3, 2, 2)).mean.shape == (3, 2, len(layer.initial_mean))
    assert layer.last_backend.name == "torch"


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@torch.no_grad()
def test_capture_in_a_cuda_graph(make):
    layer, observations, graph = make().cuda(), gappy().cuda(), torch.cuda.CUDAGraph()
    layer(observations)
    with torch.cuda.graph(graph):
        captured = layer(observations)
    observations.mul_(2)
    graph.replay()
    close(captured, layer(observations))
