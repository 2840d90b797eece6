"""Which tensors a call's likelihood depends on. Its graph shows them, even behind a lambda or a bound method."""

import warnings
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node

from ..._maths.motion import MotionNoise
from ..._maths.rules.updates import UpdateRule
from ..base import Filter

_MOTION = ("transition", "process_noise")
_USE_TIME_STEPS = ". For uneven steps, pass time_steps= in place of **motion.over(...)"


def check_constant(name: str, value: object, layer: nn.Module) -> None:
    """An argument is computed once, so it cannot follow the parameters as they change."""
    if isinstance(value, list | tuple):
        for each in value:
            check_constant(name, each, layer)
    if not isinstance(value, Tensor) or not value.requires_grad:
        return
    if set(_leaves(_graph(value.clone()))) & set(layer.parameters()):
        raise ValueError(
            f"{name} depends on learned parameters, which fit cannot follow through an argument; detach it to hold it "
            f"fixed{_USE_TIME_STEPS * (name in _MOTION)}"
        )
    if name not in ("controls", "context"):
        message = (
            f"{name} has a gradient, but fit holds it fixed; detach it, or make what computes it part of the layer"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def learned_by(layer: nn.Module, first: Tensor, second: Tensor, options: Mapping[str, object]) -> dict[str, Tensor]:
    """The tensors to fit, by name, given the log-likelihoods of two equal calls."""
    is_random = any(isinstance(part, Filter) and part._has_particles for part in layer.modules())
    if is_random or not torch.allclose(first, second, equal_nan=True):
        raise ValueError(
            "fit cannot find the maximum of a random likelihood, such as a ParticleFilter's or one with dropout. "
            "Train it by stochastic gradients, with FilterModule, or fit a Kalman-type filter of the same model"
        )
    # What one call makes for itself, such as the variables of a Jacobian, is not in the other's graph.
    other = _graph(second)
    graph = {node: None for node in _graph(first) if node in other}
    if any(node.next_functions for node in graph):
        raise ValueError(
            "the model reads a tensor that was computed from learned parameters beforehand, and would not follow them. "
            "Compute it inside the function, or detach it to hold it fixed"
        )
    replaced = _replaced(layer, first, options)
    for name, module in layer.named_modules():
        if (
            isinstance(module, MotionNoise)
            and replaced & set(module.parameters())
            and options.get("transition") is not None
        ):
            raise ValueError(f"a keyword replaces the layer's learned {name}{_USE_TIME_STEPS}")
    used = dict.fromkeys(x for x in _leaves(graph) if x not in replaced)
    # A likelihood would widen a kernel until it follows the outliers.
    kernels = {x for rule in layer.modules() if isinstance(rule, UpdateRule) for x in rule.parameters()}
    names: dict[Tensor, str] = {x: name for name, x in layer.named_parameters()}
    names |= {x: f"tensor {index} of the model's functions" for index, x in enumerate(used) if x not in names}
    if not (learned := {name: x for x, name in names.items() if x in used and x not in kernels}):
        raise ValueError("the layer has no parameter to learn, or none that this call uses")
    return learned


def _replaced(layer: nn.Module, result: Tensor, options: Mapping[str, object]) -> set[Tensor]:
    """The parameters for which a keyword stands in. A kernel keeps them in the graph, but with no gradient."""
    keywords = {name for name, value in options.items() if value is not None}
    named = [x for name, x in layer.named_parameters() if x.requires_grad and keywords & set(name.split("."))]
    if not named or not result.requires_grad:
        return set(named)
    slopes = torch.autograd.grad(result.sum(), named, materialize_grads=True)
    return {x for x, slope in zip(named, slopes) if not slope.any()}


def _graph(result: Tensor) -> dict[Node, None]:
    """The operations behind a result, as a set that keeps its order."""
    nodes: dict[Node, None] = {}
    waiting = [result.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in nodes:
            nodes[node] = None
            waiting += [earlier for earlier, _ in node.next_functions]
    return nodes


def _leaves(graph: dict[Node, None]) -> list[Tensor]:
    return [node.variable for node in graph if hasattr(node, "variable")]
