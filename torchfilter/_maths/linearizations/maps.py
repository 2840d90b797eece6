"""A model's transition and observation, as things that can be evaluated and linearised."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..._engine.products import matmul, matvec
from ..._engine.tracing import value_and_jacobian
from ..manifolds import Frame, Manifold
from ..tensors import Inputs
from .linearized import Linearized, extended, in_tangent_coordinates
from .unscented import SigmaPoints, Unscented, central_differences


class Map(Protocol):
    def evaluate(self, state: Tensor, inputs: Inputs) -> Tensor: ...

    def linearize(self, frame: Frame, root: Callable[[], Tensor], inputs: Inputs) -> Linearized:
        """`root` gives the lower factor of the belief's covariance, if that is needed."""

    def along_controls(self, state: Tensor, image: Frame, directions: Tensor, inputs: Inputs) -> Tensor:
        """The derivative by the controls, times these columns."""


@dataclass
class MatrixMap:
    """`F x + B u + c` or `H x + d`, whose matrices are among the step's inputs."""

    name: str
    target: Manifold

    def evaluate(self, state: Tensor, inputs: Inputs) -> Tensor:
        return self._apply(self._matrix(inputs), state, inputs)

    def linearize(self, frame: Frame, root: Callable[[], Tensor], inputs: Inputs) -> Linearized:
        matrix = self._matrix(inputs)
        return Linearized(Frame(self.target, self._apply(matrix, frame.point, inputs)), matrix)

    def along_controls(self, state: Tensor, image: Frame, directions: Tensor, inputs: Inputs) -> Tensor:
        assert inputs.control is not None
        return matmul(inputs.control, directions)

    def _matrix(self, inputs: Inputs) -> Tensor:
        matrix = inputs.transition if self.name == "transition" else inputs.observation
        assert matrix is not None
        if self.name == "observation" and inputs.observed is not None:
            # The row of a missing entry may hold anything, and must not reach a gradient.
            return torch.where(inputs.observed.unsqueeze(-1), matrix, 0.0)
        return matrix

    def _apply(self, matrix: Tensor, state: Tensor, inputs: Inputs) -> Tensor:
        value, offset = matvec(matrix, state), inputs.observation_offset
        if self.name == "transition":
            offset = inputs.transition_offset
            if inputs.control is not None and inputs.controls is not None:
                value = value + matvec(inputs.control, inputs.controls)
        elif offset is not None and inputs.observed is not None:
            offset = torch.where(inputs.observed, offset, 0.0)
        return value if offset is None else value + offset


@dataclass
class FunctionMap:
    """A user's function, linearised by sigma points if there are any, and otherwise by its Jacobian."""

    name: str
    function: Callable[..., Tensor]
    # None while the size of the function's result is unknown.
    target: Manifold | None
    jacobian: Callable[..., Tensor] | None = None
    sigma_points: SigmaPoints | None = None
    keeps_error: bool = True

    def evaluate(self, state: Tensor, inputs: Inputs) -> Tensor:
        return self._value(state, self._extra(state, inputs))

    def linearize(self, frame: Frame, root: Callable[[], Tensor], inputs: Inputs) -> Linearized:
        assert self.target is not None

        def function(state: Tensor) -> Tensor:
            return self.evaluate(state, inputs)

        if self.sigma_points:
            return Unscented(function, frame, root(), self.target, self.sigma_points, self.keeps_error)
        jacobian = (lambda state: self._jacobian(state, inputs)) if self.jacobian else None
        return extended(function, jacobian, frame, self.target)

    def along_controls(self, state: Tensor, image: Frame, directions: Tensor, inputs: Inputs) -> Tensor:
        controls = self._extra(state, inputs)
        assert controls is not None

        def images(offsets: Tensor) -> Tensor:
            moved = (controls.unsqueeze(-2) + offsets).transpose(0, 1)
            return image.manifold.project(self._value(state.expand(len(moved), *state.shape), moved).transpose(0, 1))

        if self.sigma_points:
            return central_differences(images, image, directions)
        value, matrix = value_and_jacobian(lambda each: self._value(state, each), controls)
        return matmul(in_tangent_coordinates(image, value, matrix), directions)

    def probe(self, state: Tensor, inputs: Inputs, dimension: int) -> list[Tensor]:
        """Call the user's code as `linearize` does, and nothing else."""
        if self.sigma_points:
            return [self.evaluate(state.expand(2 * dimension + 1, *state.shape), inputs)]
        return [self.evaluate(state, inputs), *([self._jacobian(state, inputs)] if self.jacobian else [])]

    def settings(self) -> Hashable:
        return self.sigma_points, self.keeps_error, self.jacobian is None

    def _extra(self, state: Tensor, inputs: Inputs) -> Tensor | None:
        extra = inputs.controls if self.name == "transition" else inputs.context
        return None if extra is None else extra.expand(*state.shape[:-1], *extra.shape[1:])

    def _value(self, state: Tensor, extra: Tensor | None) -> Tensor:
        return self._call(self.name, self.function, state, extra, (self.target.size,) if self.target else None)

    def _jacobian(self, state: Tensor, inputs: Inputs) -> Tensor:
        assert self.jacobian and self.target
        shape = self.target.size, state.shape[-1]
        return self._call(f"{self.name}_jacobian", self.jacobian, state, self._extra(state, inputs), shape)

    def _call(
        self,
        name: str,
        function: Callable[..., Tensor],
        state: Tensor,
        extra: Tensor | None,
        shape: tuple[int, ...] | None,
    ) -> Tensor:
        leading, arguments = state.shape[:-1], [state] if extra is None else [state, extra]
        # The function gets copies, which it may write to.
        copies = [argument.clone(memory_format=torch.contiguous_format) for argument in arguments]
        try:
            result = function(*copies)
        except RuntimeError as error:
            given = " and ".join(f"{copy.dtype} {list(copy.shape)}" for copy in copies)
            raise RuntimeError(f"{name} failed on {given} (the dtype is the observations'): {error}") from error
        if not isinstance(result, Tensor):
            raise TypeError(f"{name} must return a tensor, got {type(result).__name__}")
        if shape and len(shape) == 2 and result.shape == shape:
            result = result.expand(*leading, *shape)
        if result.shape != (*leading, *(shape or result.shape[-1:])):
            expected = ", ".join(map(str, shape or ["m"]))
            raise ValueError(
                f"{name} must map a state [..., {state.shape[-1]}] to [..., {expected}], "
                f"but for {list(state.shape)} it returned {list(result.shape)}"
            )
        return result.to(state.dtype)
