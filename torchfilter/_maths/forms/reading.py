"""What either form of belief is updated with."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.products import matmul
from ..linalg import restrict
from ..linearizations.linearized import Linearized


class Reading(NamedTuple):
    """An observation against its prediction, in tangent coordinates. `noise` is `R`, or else its diagonal."""

    seen: Linearized
    innovation: Tensor
    noise: Tensor
    observed: Tensor | None
    centre_offset: Tensor | None
    # Once some readings are spent on unknown directions, this makes the others independent of them.
    # `noise` is then a lower factor.
    mixing: Tensor | None = None
    # From the prediction to the estimate about which the observation was linearised, if that is another.
    offset: Tensor | None = None

    def rows(self, matrix: Tensor) -> Tensor:
        """A matrix with a row for each reading, of which the missing ones are zero."""
        matrix = matrix if self.observed is None else torch.where(self.observed.unsqueeze(-1), matrix, 0.0)
        return matrix if self.mixing is None else matmul(self.mixing, matrix)

    def observed_noise(self) -> Tensor:
        return self.noise if self.observed is None else restrict(self.noise, self.observed)
