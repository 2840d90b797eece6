"""The backward pass. It needs no model: the forward pass has left each state's distribution given the next.

With `draws`, it follows one trajectory from that distribution, and not its mean and spread.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._engine.factors import lower_factor
from ..._engine.products import identity, matmul, matvec, symmetrize
from ..._engine.recurrence import Description, Input, Layout, Outcome, Recurrence
from ..forms.factored import covariance_of, zero_if_rounding
from ..linalg import exact_share, row_norms, sandwich, side_by_side
from ..manifolds import Frame, Manifold
from ..tensors import Carry, Results
from .description import manifold_settings
from .gaps import hold_unless


class Links(NamedTuple):
    """A forward pass's final belief and results; then standard normal numbers, for the last state and for each step."""

    final: Any
    results: Any
    active: Any = None
    last_draw: Any = None
    draws: Any = None

    @classmethod
    def left_by(cls, forward: Outcome, layout: Layout, active: Input | None) -> "Links":
        kept = ("gain", "offset", "conditional", "previous", "predicted", "readout")
        series = {name: getattr(forward.results, name) for name in kept}
        series["mean"] = None if series["readout"] is None else forward.results.mean
        results = {name: layout.as_input(x, True) for name, x in series.items() if x is not None}
        final: Any = [None if x is None else layout.as_input(x, False) for x in forward.final[:3]]
        return cls(Carry(*final), Results(**results), active)  # type: ignore[arg-type]


class _Backward(Recurrence):
    carry_type, results_type = Carry, Results
    reverse = True

    def __init__(self, manifold: Manifold, wants_covariance: bool, dtype: torch.dtype) -> None:
        self.manifold, self.wants_covariance, self.dtype = manifold, wants_covariance, dtype

    def describe(self) -> Description:
        space = manifold_settings(self.manifold)
        return Description((type(self).__name__, space, self.wants_covariance), [], opaque=space is None)

    def step(self, carry: Any, inputs: Links) -> tuple[Any, Any]:
        earlier = self.earlier(carry, inputs.results, inputs.draws)
        state = self.state(carry, inputs.results)
        results = Results(state.mean, covariance_of(state) if self.wants_covariance else None)
        return earlier if inputs.active is None else hold_unless(inputs.active > 0, earlier, carry), results

    def earlier(self, later: Any, link: Any, draws: Tensor | None) -> Any:
        raise NotImplementedError

    def state(self, carry: Any, link: Any) -> Any:
        return carry


class StateSmoother(_Backward):
    """Rauch, Tung and Striebel's pass, over the states themselves, with covariances or with factors."""

    def prepare(self, inputs: Any, batch: int) -> tuple[Any, Any]:
        last = Carry(*[None if x is None else x[:, 0] for x in inputs.final])  # type: ignore[arg-type]
        if inputs.draws is not None and last.factor is not None:
            last = Carry(self.manifold.exp(last.mean, matvec(last.factor, inputs.last_draw[:, 0])))
        return last, inputs._replace(final=None, last_draw=None)

    def earlier(self, later: Any, link: Any, draws: Tensor | None) -> Any:
        predicted = Frame(self.manifold, link.predicted)
        shift, there = matvec(link.gain, predicted.log(later.mean)), predicted.carried_to(later.mean)
        frame = Frame(self.manifold, link.previous).moved_by(
            shift if draws is None else shift + matvec(link.conditional, draws)
        )
        if draws is not None:
            return Carry(frame.point)
        if later.factor is None:
            return Carry(
                frame.point,
                frame.embed(symmetrize(sandwich(link.gain, there.reduce(later.covariance), link.conditional))),
            )
        factor = lower_factor(side_by_side(matmul(link.gain, there.reduce_factor(later.factor)), link.conditional))
        return Carry(frame.point, None, frame.embed_factor(factor))


class WhitenedSmoother(_Backward):
    """The pass over the whitened coordinates. It inverts nothing, and its gains only turn and shrink."""

    def prepare(self, inputs: Any, batch: int) -> tuple[Any, Any]:
        gain, size = inputs.results.gain, self.manifold.size
        unit = identity(gain.shape[-1], gain).expand(batch, -1, -1)
        known = torch.nn.functional.pad(unit[..., :size], (0, gain.shape[-1] - size))
        last = Carry(
            gain.new_zeros(batch, gain.shape[-1]), None, known, unit[..., size:] if gain.shape[-1] > size else None
        )
        if inputs.draws is not None:
            last = Carry(matvec(unit[..., :size], inputs.last_draw[:, 0]))
        return last, inputs._replace(final=None, last_draw=None)

    def earlier(self, later: Any, link: Any, draws: Tensor | None) -> Any:
        mean = link.offset + matvec(link.gain, later.mean)
        if draws is not None:
            return Carry(mean + matvec(link.conditional, draws))
        factor = lower_factor(side_by_side(matmul(link.gain, later.factor), link.conditional))
        return Carry(mean, None, factor, None if later.unknown is None else matmul(link.gain, later.unknown))

    def state(self, carry: Any, link: Any) -> Any:
        mean, unknown = self.manifold.exp(link.mean, matvec(link.readout, carry.mean)), None
        if carry.unknown is not None:
            reach = row_norms(link.readout[..., self.manifold.size :])
            unknown = zero_if_rounding(matmul(link.readout, carry.unknown), reach * exact_share(self.dtype))
        return Carry(mean, None, None if carry.factor is None else matmul(link.readout, carry.factor), unknown)


def backward_pass(forward: Outcome, manifold: Manifold, wants_covariance: bool) -> Recurrence:
    kind = StateSmoother if forward.results.readout is None else WhitenedSmoother
    return kind(manifold, wants_covariance, forward.final.mean.dtype)
