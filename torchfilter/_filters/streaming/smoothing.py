"""The backward pass over a stream's last few calls."""

import numpy as np
import torch
from torch import Tensor

from ..._engine.driver import scan
from ..._engine.recurrence import BackendReport, Layout, Outcome
from ..._engine.trees import present
from ..._maths.steps.smoother import Links, backward_pass
from ..._maths.tensors import Carry, Results
from ..beliefs import Gaussian
from .frozen import FrozenFilter
from .states import State


def looked_back(frozen: FrozenFilter, states: list[State], place: int) -> Gaussian:
    """The smoothed belief at that place among states which hold their links."""
    layout = Layout(states[0].count, len(states))

    def series(name: str) -> Tensor | None:
        """A link that lacks a part, or some columns of its noise, has zeros there."""
        parts = [state.results.get(name) for state in states]
        if not (shapes := [part.shape[1:] for part in parts if part is not None]):
            return None
        whole = np.zeros((layout.batch, layout.steps, *max(shapes)), states[0].numbers.dtype)
        for step, part in enumerate(parts):
            if part is not None:
                whole[:, step, ..., : part.shape[-1]] = part
        return torch.from_numpy(whole)

    links = Results(**{name: series(name) for name in Links._fields if name in Results._fields})
    if links.readout is not None and links.offset is None:
        links = links._replace(offset=torch.zeros_like(present(links.gain)[..., 0]))
    final = Carry(**{name: torch.from_numpy(x) for name, x in states[-1].carry.items()})
    forward = Outcome(final, links, BackendReport("", ""))
    manifold, _ = frozen.layer._manifolds(final.mean.shape[-1], None)
    with torch.no_grad():
        inputs = Links.left_by(forward, layout, None)
        results = scan(backward_pass(forward, manifold, True), inputs, layout, frozen.backend).results
    return Gaussian(present(results.mean)[:, place], present(results.covariance)[:, place])
