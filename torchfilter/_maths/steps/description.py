"""Telling the fused back end which parts of a model are the library's own, and which it must watch on every call."""

from collections.abc import Hashable

from torch import Tensor, nn

from ..._engine.recurrence import Description
from ..._engine.torch_internals import GLOBAL_HOOKS, children_of, hooks_of, tensors_of
from ..._engine.trees import present
from ..linearizations.maps import FunctionMap
from ..manifolds import Manifold, Product
from ..tensors import Inputs
from .plan import Model, Plan

_HOOKED = "the model has hooks, which must run at every step"


def is_own(part: object) -> bool:
    """Whether the part's settings and tensors say all that it does."""
    module = type(part).__module__
    # What is in `_networks` uses the public interface alone, as users' code does.
    is_private = module.startswith("torchfilter.") and not module.startswith("torchfilter._networks.")
    return is_private and "forward" not in part.__dict__


def manifold_settings(manifold: Manifold) -> Hashable | None:
    """All that a manifold of the library's own depends on; `None` for a user's."""
    if isinstance(manifold, Product) and is_own(manifold):
        factors = tuple(map(manifold_settings, manifold.manifolds))
        return None if None in factors else factors
    return (repr(manifold), manifold.safe_radius) if is_own(manifold) else None


def _has_hooks(part: object) -> bool:
    return isinstance(part, nn.Module) and (any(hooks_of(part)) or any(map(_has_hooks, children_of(part).values())))


def describe_model(model: Model, plan: Plan) -> Description:
    spaces = manifold_settings(model.states), manifold_settings(model.observations)
    settings: list[Hashable] = [plan, spaces, model.relinearizations]
    tensors, opaque, hooked = list[Tensor](), None in spaces, any(GLOBAL_HOOKS)
    for part in (model.process_noise, model.observation_noise, model.rule, model.control_noise):
        if isinstance(part, FunctionMap):
            settings.append(part.name)
            continue
        hooked = hooked or _has_hooks(part)
        if part is not None and is_own(part):
            parameters, buffers = tensors_of(part)
            settings.append((type(part).__name__, part._settings(), *parameters, *buffers))
            tensors += *parameters.values(), *buffers.values()
        else:
            settings.append(part is None)
            opaque = opaque or part is not None

    functions = model.functions(plan)
    for each in functions:
        settings.append(each.settings())
        hooked = hooked or any(map(_has_hooks, each.code().values()))

    def probe(examples: Inputs[Tensor]) -> list[list[Tensor]]:
        controls, context = (None if x is None else x[:, 0] for x in (examples.controls, examples.context))
        inputs: Inputs = Inputs(controls=controls, context=context)
        state = present(examples.mean)[:, 0]
        return [each.probe(state, inputs) for each in functions]

    return Description(tuple(settings), tensors, probe if functions else None, opaque, _HOOKED if hooked else None)
