"""Filters as plain data, so that a checkpoint can rebuild one without running any code of its own."""

from typing import Any

import torch
from torch import Tensor, nn

from .._filters.beliefs import Gaussian
from .._filters.linear import MCKF, KalmanFilter
from .._maths.covariance import Covariance
from .._maths.motion import MotionNoise
from .._maths.rules.updates import FixedPointCorrentropy, GaussianUpdate, OneStepCorrentropy, UpdateRule
from .._maths.stencils import PartlyFixed
from .._models.attitude import AttitudeFilter
from .._models.motion import MotionModel
from .._models.structural import ARMA, Regression, Seasonal, Structural, Trend
from .._models.tilt import TiltFilter

_RULES: dict[str, Any] = {rule.__name__: rule for rule in (GaussianUpdate, FixedPointCorrentropy, OneStepCorrentropy)}
_RULE_SETTINGS = ("start", "max_iterations", "tolerance", "scale")
_INERTIAL = {kind.__name__: kind for kind in (TiltFilter, AttitudeFilter)}
_LINEAR: dict[str, Any] = {kind.__name__: kind for kind in (KalmanFilter, MCKF, Structural)}
_COMPONENTS: dict[str, Any] = {kind.__name__: kind for kind in (Trend, Seasonal, ARMA, Regression)}


def motion_filter(
    motion: MotionModel,
    observation_noise: Any = 1.0,
    update: UpdateRule | None = None,
    initial_variance: float = 1e6,
) -> KalmanFilter:
    """A filter that observes a motion model's positions, starting from a vague belief. A YAML file can name it."""
    like = motion.transition
    initial = Gaussian(like.new_zeros(len(like)), like.new_tensor(initial_variance))
    model = motion.transition, motion.observation, motion.process_noise, observation_noise
    return KalmanFilter(*model, initial=initial, update=update)


def recipe_of(layer: nn.Module) -> dict[str, Any] | None:
    """What `build` needs besides the state dict, or `None` if the filter holds code of the user's."""
    recipe: dict[str, Any] = {
        "kind": type(layer).__name__,
        "learned": [name for name, parameter in layer.named_parameters() if parameter.requires_grad],
    }
    if type(layer) in _INERTIAL.values():
        return recipe | {"dt": layer.dt, "backend": layer.backend}
    if not isinstance(layer, KalmanFilter) or type(layer) not in _LINEAR.values():
        return None
    rule, noises = layer.update, {name: getattr(layer, name) for name in ("process_noise", "observation_noise")}
    if isinstance(layer, Structural):
        del noises["process_noise"]
        parts = {name: getattr(layer, name) for name in layer._sizes}
        if any(type(part) not in _COMPONENTS.values() for part in parts.values()):
            return None
        recipe["components"] = {name: [type(part).__name__, *part._arguments()] for name, part in parts.items()}
    if layer.control_noise is not None:
        noises["control_noise"] = layer.control_noise
    if type(rule) not in _RULES.values() or any(
        type(noise) not in (Covariance, MotionNoise) for noise in noises.values()
    ):
        return None
    for name, noise in noises.items():
        recipe[name] = {"size": noise.size, "structure": noise.structure, "order": getattr(noise, "order", None)}
    settings = {name: getattr(rule, name) for name in _RULE_SETTINGS if hasattr(rule, name)}
    return recipe | {
        "backend": layer.backend,
        "square_root": layer.square_root,
        "start": layer._start,
        "free": {name: list(part._free) for name, part in layer.named_children() if isinstance(part, PartlyFixed)},
        "rule": type(rule).__name__,
        "rule_settings": settings,
    }


def build(recipe: dict[str, Any], state: dict[str, Tensor]) -> nn.Module:
    """A filter of the right form, ready for `load_state_dict`."""
    learned = recipe["learned"]
    if recipe["kind"] in _INERTIAL:
        inertial = _INERTIAL[recipe["kind"]](recipe["dt"], backend=recipe["backend"]).to(
            next(iter(state.values())).dtype
        )
        for name, parameter in inertial.named_parameters():
            parameter.requires_grad_(name in learned)
        return inertial

    def matrix(name: str) -> Any:
        if name in recipe.get("free", ()):
            values = state[f"{name}.values"]
            free = torch.isin(torch.arange(values.numel()), torch.tensor(recipe["free"][name]))
            return PartlyFixed(values, free.view(values.shape)).requires_grad_(f"{name}.learned" in learned)
        return nn.Parameter(state[name].clone()) if name in learned else state.get(name)

    def noise(name: str) -> Covariance:
        form, base, learn = recipe[name], state[f"{name}.base"], f"{name}.log_factor" in learned
        if form["order"]:
            return MotionNoise(base, form["size"] // form["order"], form["order"], float(state[f"{name}.dt"]), learn)
        return Covariance(base, form["size"], structure=form["structure"], learn=learn)

    start = recipe.get("start", "given")
    given = Gaussian(matrix("initial_mean"), matrix("initial_covariance"))
    keywords = {
        "observation_noise": noise("observation_noise"),
        "control": matrix("control"),
        "initial": {"given": given, "stationary": start}.get(start),
        "backend": recipe["backend"],
        "square_root": recipe.get("square_root", False),
        "control_noise": noise("control_noise") if "control_noise" in recipe else None,
        "transition_offset": matrix("transition_offset"),
        "observation_offset": matrix("observation_offset"),
    }
    if "components" in recipe:
        parts = []
        for name, (kind, *arguments) in recipe["components"].items():
            parts.append(_COMPONENTS[kind](*arguments, variance=state[f"{name}.noise.base"]))
            for own, parameter in parts[-1].named_parameters():
                parameter.requires_grad_(f"{name}.{own}" in learned)
        layer: KalmanFilter = Structural(*parts, **keywords)
    else:
        model = matrix("transition"), matrix("observation"), noise("process_noise")
        layer = _LINEAR[recipe["kind"]](*model, **keywords)
    rule = _RULES[recipe["rule"]]
    if rule is not GaussianUpdate:
        layer.update = rule(state["update.base"], learn="update.log_factor" in learned, **recipe["rule_settings"])
    return layer
