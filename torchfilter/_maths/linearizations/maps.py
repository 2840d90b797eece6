"""A model's transition and observation, as things that can be evaluated and linearised."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, nn

from ..._engine.products import matmul, matvec
from ..._engine.tracing import value_and_jacobian
from ..._engine.trees import Leaf, present
from ..manifolds import Frame, Manifold
from ..tensors import Inputs
from .functions import Function, UsersFunction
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


class NoisyFunction(nn.Module):
    """A transition of the library's own that adds noise where it sees fit."""

    def deviations(self, state: Tensor) -> Tensor:
        """Its standard deviations, in tangent coordinates."""
        raise NotImplementedError


class FunctionMap:
    """A user's function, linearised by sigma points if there are any, and otherwise by its Jacobian."""

    def __init__(
        self,
        name: str,
        function: Function,
        target: Manifold | None,
        jacobian: Function | None = None,
        sigma_points: SigmaPoints | None = None,
        keeps_error: bool = True,
    ) -> None:
        """`target` is `None` while the size of the function's result is unknown."""
        self.name, self.target, self.sigma_points, self.keeps_error = name, target, sigma_points, keeps_error
        self.function = UsersFunction(name, function, [(target.size,)] if target else [])
        self.jacobian = None if jacobian is None else UsersFunction(f"{name}_jacobian", jacobian, [])

    def evaluate(self, state: Tensor, inputs: Inputs) -> Tensor:
        return self.function(state, self.second_argument(state, inputs))

    def near(self, point: Tensor, inputs: Inputs) -> Function:
        """What is linearised about this point."""
        return lambda state: self.evaluate(state, inputs)

    def linearize(self, frame: Frame, root: Callable[[], Tensor], inputs: Inputs) -> Linearized:
        function = self.near(frame.point, inputs)
        if self.sigma_points:
            return Unscented(function, frame, root(), present(self.target), self.sigma_points, self.keeps_error)
        jacobian = (lambda state: self._jacobian(state, inputs)) if self.jacobian else None
        return extended(function, jacobian, frame, present(self.target))

    def along_controls(self, state: Tensor, image: Frame, directions: Tensor, inputs: Inputs) -> Tensor:
        controls = present(self.second_argument(state, inputs))

        def images(offsets: Tensor) -> Tensor:
            moved = (controls.unsqueeze(-2) + offsets).transpose(0, 1)
            return image.manifold.project(self.function(state.expand(len(moved), *state.shape), moved).transpose(0, 1))

        if self.sigma_points:
            return central_differences(images, image, directions)
        value, matrix = value_and_jacobian(lambda each: self.function(state, each), controls)
        return matmul(in_tangent_coordinates(image, value, matrix), directions)

    def probe(self, state: Tensor, inputs: Inputs) -> list[Tensor]:
        """Call the user's code on one sequence, as a kernel does. One that holds rows for several then fails."""
        if self.sigma_points:
            # One that needs an axis of points is tried with that too.
            with suppress(Exception):
                return [self.evaluate(state, inputs)]
            return [self.evaluate(state[None], inputs)]
        return [self.evaluate(state, inputs), *([self._jacobian(state, inputs)] if self.jacobian else [])]

    def code(self) -> dict[str, Callable[..., object]]:
        """What the user gave, by its name."""
        return {each.name: each.function for each in (self.function, self.jacobian) if each}

    def settings(self) -> Hashable:
        return self.sigma_points, self.keeps_error, self.jacobian is None

    def extra_in(self, inputs: Inputs[Leaf]) -> Leaf | None:
        return inputs.controls if self.name in ("transition", "process_noise") else inputs.context

    def second_argument(self, state: Tensor, inputs: Inputs) -> Tensor | None:
        extra = self.extra_in(inputs)
        return None if extra is None else extra.expand(*state.shape[:-1], *extra.shape[1:])

    def _jacobian(self, state: Tensor, inputs: Inputs) -> Tensor:
        jacobian = present(self.jacobian)
        jacobian.shapes = [(present(self.target).size, state.shape[-1])]
        return jacobian(state, self.second_argument(state, inputs))
