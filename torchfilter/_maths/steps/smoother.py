"""The backward pass. It needs no model: the forward pass has left each state's distribution given the next.

With `draws`, it follows one trajectory from that distribution, and not its mean and spread.
"""

from typing import Generic

import torch
from torch import Tensor
from typing_extensions import NamedTuple

from ..._engine.factors import lower_factor, semidefinite_root
from ..._engine.products import identity, matmul, matvec, symmetrize
from ..._engine.recurrence import Description, Input, Layout, Outcome, Recurrence
from ..._engine.tracing import can_inspect
from ..._engine.trees import map_tree, present
from ..forms.directions import balanced_factor, largest
from ..forms.factored import covariance_of
from ..forms.plain_unknown import images_of
from ..forms.watch import LARGEST_REDUCTION
from ..linalg import clean_product, gram, pseudo_solve, sandwich, saturate, side_by_side
from ..manifolds import Frame, Manifold
from ..tensors import Carry, Leaf, Results
from .description import manifold_settings
from .gaps import hold_unless


class Links(NamedTuple, Generic[Leaf]):
    """What a forward pass leaves for the backward one: `Input`s in a call, and tensors in the step."""

    # Each state given the next is `offset + gain · the next`, with `conditional` as its covariance or a factor of that.
    gain: Leaf
    conditional: Leaf | None
    offset: Leaf | None = None
    # Over the states themselves, the gain runs from about the `predicted` mean to about the `previous` one.
    previous: Leaf | None = None
    predicted: Leaf | None = None
    # Over `(z, d)`, the state is `mean + readout · (z, d)`.
    mean: Leaf | None = None
    readout: Leaf | None = None
    # Over `(z, d)` these are absent, unless later readings have told something of those.
    last_mean: Leaf | None = None
    last_covariance: Leaf | None = None
    last_factor: Leaf | None = None
    last_unknown: Leaf | None = None
    active: Leaf | None = None
    # Standard normal numbers, for the last state and for each step.
    last_draw: Leaf | None = None
    draws: Leaf | None = None

    @classmethod
    def left_by(cls, forward: Outcome[Carry, Results], layout: Layout, active: Input | None) -> "Links[Input]":
        def given(tensor: Tensor | None, timed: bool = True) -> Input | None:
            if tensor is not None and layout.batch > 1 and can_inspect(tensor) and tensor.stride(0) == 0:
                return layout._replace(batch=1).as_input(tensor[:1], timed)
            return None if tensor is None else layout.as_input(tensor, timed)

        def last(tensor: Tensor | None) -> Input | None:
            return given(tensor, timed=False) if results.readout is None else None

        results, final = forward.results, forward.final
        return Links(
            gain=present(given(results.gain)),
            conditional=given(results.conditional),
            offset=given(results.offset),
            previous=given(results.previous),
            predicted=given(results.predicted),
            mean=None if results.readout is None else given(results.mean),
            readout=given(results.readout),
            last_mean=last(final.mean),
            last_covariance=last(final.covariance),
            last_factor=last(final.factor),
            active=active,
        )


class _Backward(Recurrence[Links[Tensor], Carry, Results, Results]):
    reverse = True

    def __init__(self, manifold: Manifold, wants_covariance: bool, dtype: torch.dtype) -> None:
        self.manifold, self.wants_covariance, self.dtype = manifold, wants_covariance, dtype
        self.carry_type, self.results_type = Carry, Results

    def describe(self) -> Description:
        space = manifold_settings(self.manifold)
        return Description((type(self).__name__, space, self.wants_covariance), [], opaque=space is None)

    def prepare(self, inputs: Links[Tensor], batch: int) -> tuple[Carry, Links[Tensor]]:
        last = self.last(inputs, batch)
        steps = inputs._replace(
            last_mean=None, last_covariance=None, last_factor=None, last_unknown=None, last_draw=None
        )
        return last if self.wants_covariance else Carry(last.mean), steps

    def step(self, carry: Carry, inputs: Links[Tensor]) -> tuple[Carry, Results]:
        earlier, state = self.earlier(carry, inputs), self.state(carry, inputs)
        results = Results(state.mean, covariance_of(state) if self.wants_covariance else None)
        return earlier if inputs.active is None else hold_unless(inputs.active > 0, earlier, carry), results

    def last(self, links: Links[Tensor], batch: int) -> Carry:
        given = Carry(present(links.last_mean), links.last_covariance, links.last_factor, links.last_unknown)
        return map_tree(lambda tensor: tensor[:, 0], given)

    def earlier(self, later: Carry, link: Links[Tensor]) -> Carry:
        raise NotImplementedError

    def state(self, carry: Carry, link: Links[Tensor]) -> Carry:
        return carry


class StateSmoother(_Backward):
    """Rauch, Tung and Striebel's pass, over the states themselves, with covariances or with factors."""

    def last(self, links: Links[Tensor], batch: int) -> Carry:
        last = super().last(links, batch)
        if links.last_draw is None or last.factor is None:
            return last
        return Carry(self.manifold.exp(last.mean, matvec(last.factor, links.last_draw[:, 0])))

    def earlier(self, later: Carry, link: Links[Tensor]) -> Carry:
        predicted = Frame(self.manifold, present(link.predicted))
        shift, there = matvec(link.gain, predicted.log(later.mean)), predicted.carried_to(later.mean)
        frame = Frame(self.manifold, present(link.previous)).moved_by(
            shift if link.draws is None else shift + matvec(present(link.conditional), link.draws)
        )
        if not self.wants_covariance:
            return Carry(frame.point)
        if later.factor is None:
            covariance = sandwich(link.gain, there.reduce(present(later.covariance)), link.conditional)
            # The gain is only as exact as the covariance form.
            share = LARGEST_REDUCTION[self.dtype] * torch.finfo(self.dtype).eps
            unknown = None if later.unknown is None else images_of(link.gain, later.unknown, share)
            return Carry(frame.point, frame.embed(symmetrize(covariance)), None, unknown)
        factor = lower_factor(side_by_side(matmul(link.gain, there.reduce_factor(later.factor)), link.conditional))
        return Carry(frame.point, None, frame.embed_factor(factor))


class WhitenedSmoother(_Backward):
    """The pass of the square-root form, over `z` and the unknown `d`. It inverts nothing."""

    def last(self, links: Links[Tensor], batch: int) -> Carry:
        if links.last_mean is not None:
            return super().last(links, batch)
        size, width = self.manifold.size, links.gain.shape[-1]
        unit = identity(width, links.gain).expand(batch, -1, -1)
        if links.last_draw is not None:
            return Carry(matvec(unit[..., :size], links.last_draw[:, 0]))
        known = torch.nn.functional.pad(unit[..., :size], (0, width - size))
        return Carry(links.gain.new_zeros(batch, width), None, known, unit[..., size:] if width > size else None)

    def earlier(self, later: Carry, link: Links[Tensor]) -> Carry:
        mean = present(link.offset) + matvec(link.gain, later.mean)
        if not self.wants_covariance:
            return Carry(
                self._capped(mean if link.draws is None else mean + matvec(present(link.conditional), link.draws))
            )
        rows = side_by_side(matmul(link.gain, present(later.factor)), link.conditional)
        if later.unknown is None:
            return Carry(mean, None, lower_factor(rows))
        factor, unknown = balanced_factor(self._capped(rows)), clean_product(link.gain, later.unknown)
        return Carry(self._capped(mean), None, factor, unknown / largest(unknown.detach(), -2))

    def _capped(self, values: Tensor) -> Tensor:
        """Back through a long gap, what decayed from an unknown start grows without bound; it must spoil no more."""
        return saturate(values, 0.45) if values.shape[1] > self.manifold.size else values

    def state(self, carry: Carry, link: Links[Tensor]) -> Carry:
        readout = present(link.readout)
        return Carry(
            self.manifold.exp(present(link.mean), matvec(readout, carry.mean)),
            factor=None if carry.factor is None else matmul(readout, carry.factor),
            unknown=None if carry.unknown is None else clean_product(readout, carry.unknown),
        )


def whitened(manifold: Manifold, smoothed: Carry, filtered: Carry) -> Carry:
    """From a smoothed belief about the state to one about the `(z, d)` of a filtered belief, all of which is known."""
    root, pad = present(filtered.factor), torch.nn.functional.pad
    more = 0 if filtered.unknown is None else root.shape[-1]
    shift = manifold.log(filtered.mean, smoothed.mean.to(root.dtype)).unsqueeze(-1)
    mean = pad(pseudo_solve(root, shift).squeeze(-1), (0, more))
    if smoothed.covariance is None:
        return Carry(mean)
    factor = pad(pseudo_solve(root, semidefinite_root(smoothed.covariance)), (0, more, 0, more))
    return Carry(mean, None, factor, torch.zeros_like(factor[..., :more]) if more else None)


def unwhitened(manifold: Manifold, smoothed: Carry, mean: Tensor, root: Tensor) -> Carry:
    """From a smoothed belief about `z` to one about the state `mean + root · z`."""
    covariance = None if smoothed.factor is None else gram(matmul(root, smoothed.factor))
    return Carry(manifold.exp(mean, matvec(root, smoothed.mean)), covariance)


def backward_pass(forward: Outcome[Carry, Results], manifold: Manifold, wants_covariance: bool) -> _Backward:
    kind = StateSmoother if forward.results.readout is None else WhitenedSmoother
    return kind(manifold, wants_covariance, forward.final.mean.dtype)
