"""Telling the fused back end which parts of a model are the library's own, and which it must watch on every call."""

from collections.abc import Hashable

import torch
from torch import Tensor

from ..._engine.norms import has_hooks
from ..._engine.products import identity
from ..._engine.recurrence import Description
from ..._engine.torch_internals import GLOBAL_HOOKS, tensors_of
from ..._engine.trees import map_tree, present
from ..covariance import Covariance
from ..linearizations.maps import FunctionMap
from ..manifolds import Manifold, Product
from ..rules.measurement import Measurement
from ..rules.updates import apply_rule
from ..tensors import Inputs
from .plan import Model, Plan

_HOOKED = "the model has hooks, which must run at every step"


def is_own(part: object) -> bool:
    """Whether the part's settings and tensors say all that it does."""
    module = type(part).__module__
    # A rule in `_networks` uses the public interface alone, as users' do.
    is_private = module.startswith("torchfilter.") and not module.startswith("torchfilter._networks.")
    return is_private and "forward" not in part.__dict__


def manifold_settings(manifold: Manifold) -> Hashable | None:
    """All that a manifold of the library's own depends on; `None` for a user's."""
    if isinstance(manifold, Product) and is_own(manifold):
        factors = tuple(map(manifold_settings, manifold.manifolds))
        return None if None in factors else factors
    return (repr(manifold), manifold.safe_radius) if is_own(manifold) else None


def describe_model(model: Model, plan: Plan) -> Description:
    spaces = manifold_settings(model.states), manifold_settings(model.observations)
    settings: list[Hashable] = [plan, spaces, model.relinearizations]
    tensors, opaque, hooked = list[Tensor](), None in spaces, any(GLOBAL_HOOKS)
    # Only in a whole step is it plain what a user's rule is given, and then the rule alone need be watched.
    probes_rule = plan.predicts and plan.corrects and not is_own(model.rule)
    for part in (model.process_noise, model.observation_noise, model.rule, model.control_noise):
        if isinstance(part, FunctionMap):
            settings.append(part.name)
            continue
        hooked = hooked or has_hooks(part)
        if part is not None and is_own(part):
            for module in (part, *part._sources) if isinstance(part, Covariance) else (part,):
                parameters, buffers = tensors_of(module)
                settings.append((type(module).__name__, module._settings(), *parameters, *buffers))
                tensors += *parameters.values(), *buffers.values()
        else:
            settings.append(part is None)
            opaque = opaque or not (part is None or (part is model.rule and probes_rule))

    functions = model.functions(plan)
    for each in functions:
        settings.append(each.settings())
        hooked = hooked or any(map(has_hooks, each.code().values()))

    def probe(examples: Inputs[Tensor]) -> list[object]:
        inputs: Inputs = Inputs(controls=examples.controls, context=examples.context, memory=examples.memory)
        state, inputs = present(examples.mean)[:, 0], map_tree(lambda x: x[:, 0], inputs)
        results: list[object] = [each.probe(state, inputs) for each in functions]
        return [*results, apply_rule(model.rule, example_for_a_rule(model, state, inputs))] if probes_rule else results

    watches = bool(functions) or probes_rule
    return Description(tuple(settings), tensors, probe if watches else None, opaque, _HOOKED if hooked else None)


def example_for_a_rule(model: Model, states: Tensor, inputs: Inputs[Tensor]) -> Measurement:
    """It has the shapes of one that a whole step makes, lacks the same parts, and differs by row as the states do."""
    n, m, sensor, rows = model.states.dimension, model.observations.dimension, model.observation, len(states)
    has_error = isinstance(sensor, FunctionMap) and sensor.sigma_points and sensor.keeps_error
    has_centre = isinstance(model.transition, FunctionMap) and model.transition.sigma_points
    scale = states[:, :1].sin()
    example = Measurement(
        (2 + scale[..., None]) * identity(n, states),
        torch.eye(m, n, dtype=states.dtype, device=states.device).expand(rows, -1, -1),
        6 * scale.expand(-1, m),
        identity(m, states)[None],
        states.new_zeros(rows, m, m) if has_error else None,
        states.new_zeros(rows, n) if has_centre else None,
    )
    example.mean, example.expected = states, scale.expand(-1, model.observations.size)
    example.context, example.memory = inputs.context, inputs.memory
    return example
