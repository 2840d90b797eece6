"""Whether the magnetometer reads the earth's field, judged by the field's horizontal and vertical parts."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.products import dot
from .settings import Settings
from .watch import approach

# The field is averaged over the first before it is judged, and changes are seen against the second.
_FIELD_SECONDS, CHANGE_SECONDS = 0.1, 0.5
# A field that has held for up to so many seconds gives way to one that holds this many times as long.
MOST_SUPPORT, _RIVAL_FACTOR = 12.0, 10.0


class Field(NamedTuple):
    now: Tensor
    lately: Tensor
    earth: Tensor
    # Its squared error, held for a moment; and averaged for long.
    suspicion: Tensor
    unrest: Tensor
    # For how long the earth's field has held; for how long another has; and for how long there have been readings.
    support: Tensor
    rival: Tensor
    age: Tensor

    @property
    def trust(self) -> Tensor:
        return 1 / (1 + self.suspicion.square())

    @property
    def change(self) -> Tensor:
        return _squared_error(self.now, self.lately)

    @property
    def is_replaced(self) -> Tensor:
        """Whether what was taken for the earth's field has turned out to be a disturbance."""
        return self.rival > _RIVAL_FACTOR * self.support

    @property
    def rivalry(self) -> Tensor:
        """The variance of north, for the chance that the rival is the earth's."""
        return (0.5 * self.rival / (_RIVAL_FACTOR * self.support + 1)).square()

    def after(self, parts: Tensor, elapsed: Tensor, settings: Settings[Tensor]) -> "Field":
        age = self.age
        now = approach(self.now, parts, elapsed, age.clamp(max=_FIELD_SECONDS))
        earth = torch.where(age > 0, self.earth, now)
        error, faded = _squared_error(now, earth), self.suspicion * (-elapsed / settings.distrust_seconds).exp()
        field = self._replace(
            now=now,
            lately=approach(self.lately, now, elapsed, age.clamp(max=CHANGE_SECONDS)),
            suspicion=(error / settings.suspect_field.square()).clamp(max=1e4).maximum(faded),
        )
        is_rivalled = (field.trust < 0.1) & (field.change < settings.suspect_field.square() / 4)
        return field._replace(
            earth=approach(earth, now, elapsed, age.minimum(settings.field_seconds) / field.trust),
            unrest=approach(self.unrest, error.clamp(max=1), elapsed, age.minimum(settings.unrest_seconds)),
            support=(self.support + elapsed * field.trust).clamp(max=MOST_SUPPORT),
            rival=torch.where(is_rivalled, self.rival + elapsed, 0.0),
            age=age + elapsed,
        )


def _squared_error(field: Tensor, reference: Tensor) -> Tensor:
    return dot(field - reference, field - reference) / dot(reference, reference)
