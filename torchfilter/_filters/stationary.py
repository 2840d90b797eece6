"""A linear filter's stationary start, from the model as it is at a call."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._arrays import as_tensor
from .._engine.tracing import can_inspect
from .._maths.covariance import Covariance
from .._maths.linalg import sandwich
from .._maths.stationary import stationary
from .._maths.stencils import matrix_of
from .beliefs import Gaussian
from .call import Call


def stationary_start(layer: nn.Module, call: Call | None, start: Gaussian, entries: Sequence[int]) -> Gaussian:
    """That start, but that these entries have settled under the model of the call's first step."""
    size = start.mean.shape[-1]
    dtype = torch.promote_types(start.mean.dtype, call.axes.dtype if call else torch.float32)

    def part(name: str, *shape: int) -> Tensor:
        if call is not None and (given := call.options.get(name)) is not None:
            call.axes.replacement(name, given, shape)
            return as_tensor(name, given).select(-len(shape) - 1, 0).to(dtype)
        if (own := getattr(layer, name)) is None:
            return start.mean.new_zeros(shape, dtype=dtype)
        return (own(shape[0]) if isinstance(own, Covariance) else matrix_of(own)).to(dtype)

    transition, noise = part("transition", size, size), part("process_noise", size, size)
    if layer.control_noise is not None and layer.control is not None:
        count = matrix_of(layer.control).shape[1]
        noise = sandwich(part("control", size, count), part("control_noise", count, count), noise)
    drift = part("transition_offset", size)
    if len(entries) == size:
        mean, covariance = stationary(transition, noise, drift)
    else:
        rows = torch.tensor(entries, device=transition.device)
        block = ..., rows[:, None], rows
        inner = stationary(transition[block], noise[block], drift[..., rows])
        mean, covariance = (x.to(dtype).expand(*y.shape[: -x.ndim], *x.shape).clone() for x, y in zip(start, inner))
        mean[..., rows], covariance[block] = inner
    if (call is None or call.options.get("check", True)) and can_inspect(mean) and mean.isnan().any():
        raise ValueError(
            'a "stationary" start needs a finite transition whose eigenvalues are all below 1 in size; for what '
            "wanders, give an infinite variance"
        )
    return Gaussian(mean, covariance)
