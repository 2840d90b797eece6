"""A model's transition and observation, as things that can be evaluated and linearised."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .._linalg import matvec
from .._linearizations import Linearized, SigmaPoints, extended, unscented
from .._manifolds import Frame, Manifold
from .._recurrence import Tensors


class Map(Protocol):
    def evaluate(self, state: Tensor, inputs: Tensors) -> Tensor: ...

    def linearize(self, frame: Frame, covariance: Tensor, inputs: Tensors) -> Linearized: ...


@dataclass
class MatrixMap:
    """`F x + B u` or `H x`, whose matrices are among the step's inputs."""

    name: str
    target: Manifold

    def evaluate(self, state: Tensor, inputs: Tensors) -> Tensor:
        return self._apply(self._matrix(inputs), state, inputs)

    def linearize(self, frame: Frame, covariance: Tensor, inputs: Tensors) -> Linearized:
        matrix = self._matrix(inputs)
        return Linearized(Frame(self.target, self._apply(matrix, frame.point, inputs)), matrix)

    def _matrix(self, inputs: Tensors) -> Tensor:
        if self.name == "observation" and "observed" in inputs:
            # The row of a missing entry may hold anything, and must not reach a gradient.
            return torch.where(inputs["observed"].unsqueeze(-1), inputs[self.name], 0.0)
        return inputs[self.name]

    def _apply(self, matrix: Tensor, state: Tensor, inputs: Tensors) -> Tensor:
        if self.name == "transition" and "controls" in inputs:
            return matvec(matrix, state) + matvec(inputs["control"], inputs["controls"])
        return matvec(matrix, state)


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

    def evaluate(self, state: Tensor, inputs: Tensors) -> Tensor:
        return self._call(self.name, self.function, state, inputs, (self.target.size,) if self.target else None)

    def linearize(self, frame: Frame, covariance: Tensor, inputs: Tensors) -> Linearized:
        assert self.target is not None

        def function(state: Tensor) -> Tensor:
            return self.evaluate(state, inputs)

        if self.sigma_points:
            result = unscented(function, frame, covariance, self.target, self.sigma_points)
            return result if self.keeps_error else result._replace(error=None)
        jacobian = (lambda state: self._jacobian(state, inputs)) if self.jacobian else None
        return extended(function, jacobian, frame.point, self.target)

    def probe(self, state: Tensor, inputs: Tensors, dimension: int) -> list[Tensor]:
        """Call the user's code as `linearize` does, and nothing else."""
        if self.sigma_points:
            return [self.evaluate(state.expand(2 * dimension + 1, *state.shape), inputs)]
        return [self.evaluate(state, inputs), *([self._jacobian(state, inputs)] if self.jacobian else [])]

    def _jacobian(self, state: Tensor, inputs: Tensors) -> Tensor:
        assert self.jacobian and self.target
        return self._call(f"{self.name}_jacobian", self.jacobian, state, inputs, (self.target.size, state.shape[-1]))

    def _call(
        self, name: str, function: Callable[..., Tensor], state: Tensor, inputs: Tensors, shape: tuple[int, ...] | None
    ) -> Tensor:
        leading, arguments = state.shape[:-1], [state]
        if (extra := inputs.get("controls" if self.name == "transition" else "context")) is not None:
            arguments.append(extra.expand(*leading, *extra.shape[1:]))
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
