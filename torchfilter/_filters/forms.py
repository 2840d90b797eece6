"""Between a user's Gaussian and a run's carry: with a covariance, or with a factor where that is needed."""

import math

import torch
from torch import Tensor

from .._engine.devices import is_remote, may_wait_for, remember, seen
from .._engine.factors import tangent_only
from .._engine.precision import exact_products
from .._engine.products import diagonal
from .._engine.recurrence import Input
from .._engine.tracing import can_inspect
from .._engine.trees import present
from .._maths.covariance import Covariance
from .._maths.forms.directions import RESIDUE_ROUNDINGS
from .._maths.forms.factored import covariance_of
from .._maths.forms.watch import LARGEST_REDUCTION, is_inflated
from .._maths.steps.description import is_own
from .._maths.steps.plan import Model, Plan
from .._maths.tensors import Carry, Inputs
from .axes import is_known_finite
from .beliefs import Gaussian, Prediction, extended, factors_of
from .call import Call
from .job import BeliefT
from .settings import FilterSettings

# From this many independent readings, and twice as many as states, the information form is the cheaper.
_MANY_SENSORS = 12
_INFINITE = "has an infinite variance"


def start_inputs(call: Call, belief: Gaussian | Prediction, model: Model, own: Tensor | None) -> dict[str, Input]:
    """`own` is the covariance that the filter holds."""
    axes, label, states, covariance = call.axes, call.label, model.states, belief.covariance
    size = states.size
    start = {"mean": axes.belief(f"{label}.mean", belief.mean, (size,))}
    if (blank := model.rule.initial_memory()) is not None:
        if not isinstance(blank, Tensor) or blank.ndim != 1 or not len(blank):
            given = list(blank.shape) if isinstance(blank, Tensor) else type(blank).__name__
            raise ValueError(f"{type(model.rule).__name__}.initial_memory must return [k] or None, got {given}")
        kept = getattr(belief, "memory", None)
        start["memory"] = axes.belief(f"{label}.memory", blank.to(axes.device) if kept is None else kept, (len(blank),))
    if not call.plan.predicts and isinstance(belief, Prediction):
        start["centre"] = axes.belief(f"{label}.centre", belief.centre, (size,))
    factor, unknown = factors_of(belief)
    if factor is not None and factor.shape[-2:] == (size, states.dimension):
        start["factor"] = axes.belief(f"{label}.covariance", factor, (size, states.dimension))
        if unknown is not None:
            start["unknown"] = axes.belief(f"{label}.covariance", unknown, (size, size))
        return start
    held = call.belief is None and covariance is own
    if states._has_coordinates and covariance.shape[-2:] == (states.dimension,) * 2 != (size, size):
        covariance, held = states._from_tangent(belief.mean, covariance.to(belief.mean.dtype)), False
    start["covariance"] = axes.belief(f"{label}.covariance", covariance, (size, size), held)
    return start


def choose_form(layer: FilterSettings[BeliefT], call: Call, model: Model, inputs: Inputs[Input]) -> Plan:
    """By what can be known before the run."""
    plan, like, noise = call.plan, present(inputs.mean).tensor, model.observation_noise
    own_noise, is_on_the_host = plan.corrects and inputs.observation_noise is None, can_inspect(like)
    # A device is waited for once, after a sequence. Where it must not be, it takes the form that needs no watching.
    is_guarded = is_remote(like) and call.options.get("check", True) and (plan.corrects or call.name == "predict")
    watched = is_on_the_host or (is_guarded and call.axes.layout.has_time and may_wait_for(like))
    is_blind = is_guarded and not (watched or call.parallel) and model.has_square_root
    unknown = inputs.covariance is not None and _starts_unknown(layer, call, inputs.covariance.tensor)
    if unknown and not model.states._flat:
        raise ValueError(f"an infinite variance has no meaning on {model.states!r}; give a large finite one")
    if (unknown or inputs.unknown) and plan.corrects and model.is_searching:
        raise ValueError(
            "likelihood and relinearizations need a finite initial covariance: they start from the prediction"
        )
    if plan.corrects and plan.complete_observations and not model.observations._flat:
        readable = model.observations._readable(present(inputs.observations).tensor)
        plan = plan._replace(complete_observations=bool(readable.all()))
    many = (
        own_noise
        and is_on_the_host
        and model.observations.size >= max(_MANY_SENSORS, 2 * model.states.size)
        and not (unknown or inputs.unknown or layer._is_unscented or plan.degrees_of_freedom)
        and "innovation_covariance" not in plan.wanted
        and model.observations._flat
        and is_own(model.rule)
        and (model.has_likelihood or (isinstance(noise, Covariance) and noise._is_positive_diagonal()))
    )
    exact = own_noise and layer._has_exact_readings
    # Where the run cannot be looked at, the smoother does not invert a prediction that may be singular.
    singular = call.name == "smooth" and layer._has_exact_motion and not watched and not call.parallel
    square_root = bool(
        layer.square_root or unknown or many or exact or singular or is_blind or inputs.factor is not None
    )
    return plan._replace(square_root=square_root, unknown_start=unknown, many_sensors=many, watched=watched)


def _starts_unknown(layer: FilterSettings[BeliefT], call: Call, covariance: Tensor) -> bool:
    def look() -> bool:
        return not is_known_finite(covariance) and bool((diagonal(covariance) == math.inf).any())

    if can_inspect(covariance):
        return look()
    given = getattr(call.belief, "covariance", layer.initial_covariance)
    as_built = given is layer.initial_covariance and layer._starts_unknown
    # Mixtures and particles have no such start, so no device is waited for just to refuse it.
    may_look = call.options.get("check", True) and call.layer is layer and not layer._has_particles
    if given is None or isinstance(given, torch.nn.Parameter) or not may_look:
        return as_built
    return seen(given, _INFINITE, look, as_built)


def vouch_finite(covariance: Tensor) -> None:
    """No device is then waited for, to see whether a start is unknown."""
    if is_remote(covariance):
        remember(covariance, _INFINITE, False)


def without_residues(sensors: Input) -> Input:
    """Of matrices over time, zero what is left of a `sin(π)`: rounding beside 1, and beside both its neighbours.

    Whatever its size, any other entry may be the only one to see an unknown direction, and would be trusted to fix it.
    """
    matrices = sensors.tensor
    if matrices.shape[1] < 2:
        return sensors
    sizes = torch.nn.functional.pad(matrices.detach().abs().nan_to_num(1).clamp(max=1), (0, 0, 0, 0, 1, 1), value=1)
    floors = sizes[:, 2:].minimum(sizes[:, :-2]) * (RESIDUE_ROUNDINGS * torch.finfo(matrices.dtype).eps)
    return sensors._replace(tensor=torch.where(matrices.abs() <= floors, tangent_only(matrices), matrices))


def final_belief(final: Carry, keeps_factor: bool) -> Gaussian | Prediction:
    """It keeps its factor if asked to, or if its covariance cannot stand for it."""
    with exact_products(final.mean):
        covariance = covariance_of(final)
    mean, factor, unknown = final.mean, final.factor, final.unknown
    belief = Gaussian(mean, covariance) if final.centre is None else Prediction(mean, covariance, final.centre)
    if factor is None:
        vouch_finite(covariance)
        return extended(belief, final.memory)
    if can_inspect(factor):
        unknown = unknown if unknown is not None and unknown.any() else None
        is_square, limit = factor.shape[-1] == factor.shape[-2], LARGEST_REDUCTION[factor.dtype]
        is_needed = keeps_factor or unknown is not None
        if is_square and not is_needed:
            is_needed = bool((diagonal(covariance) > limit * diagonal(factor).square()).any()) or is_inflated(
                factor, limit
            )
        if not is_needed:
            return extended(belief, final.memory)
    return extended(belief, final.memory, factor, unknown)
