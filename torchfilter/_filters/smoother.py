"""The Rauch-Tung-Striebel pass. It needs no model: the forward pass has left each state's dependence on the next."""

import torch

from .._linalg import matvec, sandwich, symmetrize
from .._manifolds import Frame, Manifold
from .._recurrence import Description, Input, Layout, Outcome, Recurrence, Tensors
from .description import manifold_settings
from .step import hold_unless


class SmootherStep(Recurrence):
    reverse = True

    def __init__(self, manifold: Manifold, wanted: tuple[str, ...], dtype: torch.dtype) -> None:
        self.manifold, self.wanted, self.dtype = manifold, wanted, dtype

    def describe(self) -> Description:
        space = manifold_settings(self.manifold)
        return Description(("smoother", space, self.wanted), [], opaque=space is None)

    def inputs_from(self, forward: Outcome, layout: Layout) -> dict[str, Input]:
        """Take the smoother's share out of a forward pass's outputs."""
        inputs = {
            name: Input(tensor, tuple(tensor.shape[layout.has_batch :]), layout.batch)
            for name, tensor in forward.final.items()
        }
        for name in ("gain", "conditional", "previous", "predicted"):
            tensor = forward.outputs.pop(name)
            shape = tuple(tensor.shape[layout.has_batch + 1 :])
            inputs[name] = Input(tensor, shape, layout.batch, timed=True)
        return inputs

    def prepare(self, inputs: Tensors, batch: int) -> tuple[Tensors, Tensors]:
        inputs = dict(inputs)
        return {name: inputs.pop(name)[:, 0] for name in ("mean", "covariance")}, inputs

    def step(self, carry: Tensors, inputs: Tensors) -> tuple[Tensors, Tensors]:
        predicted, gain = Frame(self.manifold, inputs["predicted"]), inputs["gain"]
        covariance = predicted.carried_to(carry["mean"]).reduce(carry["covariance"])
        earlier = Frame(self.manifold, inputs["previous"]).moved_by(matvec(gain, predicted.log(carry["mean"])))
        updated = {
            "mean": earlier.point,
            "covariance": earlier.embed(symmetrize(sandwich(gain, covariance, inputs["conditional"]))),
        }
        if "active" in inputs:
            updated = hold_unless(inputs["active"] > 0, updated, carry)
        return updated, {name: carry[name] for name in self.wanted}
