"""`time_steps=`: a motion model's transition and noise, for steps of other lengths than its own."""

import math

import torch
from torch import Tensor

from .._engine.recurrence import Input
from .._engine.tracing import active_tracer, can_inspect
from .._engine.trees import present
from .._maths.motion import MotionNoise, integrator
from .call import Call

# Steps and matrices that differ by less are the same, but for rounding.
_TOLERANCE = 1e-4


def is_usual_step(steps: Tensor, dt: Tensor) -> Tensor:
    return _is_close(steps, dt.to(steps.dtype))


def _is_close(value: Tensor, usual: Tensor) -> Tensor:
    return (value - usual).abs() <= _TOLERANCE * usual.abs()


def over_time_steps(call: Call, noise: object, transition: object) -> dict[str, Input]:
    """A filter may only borrow the noise. Its own transition then stays, and suits steps of the model's own length."""
    if not isinstance(noise, MotionNoise):
        return {}
    given, dtype = present(call.time_steps), call.axes.dtype
    steps = call.axes.unfolded(given)
    parts = noise.over(steps)
    if call.options.get("transition") is None:
        is_motion = steps.new_zeros((), dtype=torch.bool)
        if isinstance(transition, Tensor):
            usual = integrator(noise.order, noise.dt, noise.axes).to(transition.dtype)
            # Only a stream, which learns nothing, has this traced.
            if active_tracer() or not transition.requires_grad:
                is_motion = _is_close(transition, usual).all()
            parts["transition"] = torch.where(is_motion, parts["transition"], transition)
        else:
            del parts["transition"]
        suits = is_motion | is_usual_step(steps, noise.dt)
        if can_inspect(suits) and not suits.all():
            raise ValueError(
                f"time_steps other than {float(noise.dt):g} need the motion model's own transition, and this filter's "
                "is another, or is learned. For a matrix, pass transition= for each step too. In place of a function, "
                "give motion.transition itself; or give the function the steps as controls, and the call the "
                "process_noise= of motion.over(...)"
            )
        parts["process_noise"] = torch.where(suits[..., None, None], parts["process_noise"], math.nan)
    return {name: given._replace(tensor=x.to(dtype), shape=tuple(x.shape[-2:])) for name, x in parts.items()}
