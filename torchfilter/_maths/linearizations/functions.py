"""Calling a user's function: on copies, with one batch axis, and with errors that name it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Function = Callable[..., Tensor]


class UsersFunction:
    """From states `[batch, n]` or `[points, batch, n]`, and arguments with the same leading axes, to a tensor.

    `shapes` are those that the result may have for one state; none stands for any vector.
    """

    def __init__(self, name: str, function: Function, shapes: Sequence[tuple[int, ...]]) -> None:
        self.name, self.function, self.shapes = name, function, shapes
        self._first_way = 0

    def __call__(self, state: Tensor, *others: Tensor | None) -> Tensor:
        arguments = [state, *[other for other in others if other is not None]]
        if state.ndim == 2:
            return self._checked(*arguments)
        errors = []
        # The ways to pass several points, fastest first. A function that holds a tensor with a row for each sequence
        # fails on the first, and one that cannot be mapped on the second. The last is for one that needs both axes.
        for way in (self._joined, self._mapped, self._in_turn, self._checked)[self._first_way :]:
            try:
                result = way(*arguments)
            except Exception as error:
                errors.append(error)
            else:
                self._first_way += len(errors)
                return result
        raise errors[0]

    def _joined(self, *arguments: Tensor) -> Tensor:
        return self._checked(*arguments, joins=True)

    def _mapped(self, *arguments: Tensor) -> Tensor:
        return torch.vmap(self._checked, randomness="different")(*arguments)

    def _in_turn(self, *arguments: Tensor) -> Tensor:
        return torch.stack([self._checked(*each) for each in zip(*arguments)])

    def _checked(self, *arguments: Tensor, joins: bool = False) -> Tensor:
        # The function gets copies, which it may write to.
        copies = [argument.clone(memory_format=torch.contiguous_format) for argument in arguments]
        copies = [copy.flatten(0, 1) for copy in copies] if joins else copies
        try:
            result = self.function(*copies)
        except RuntimeError as error:
            given = " and ".join(f"{copy.dtype} {list(copy.shape)}" for copy in copies)
            whose = "the dtype is the observations'; in a stream or an export, the layer's, which .float() sets"
            raise RuntimeError(f"{self.name} failed on {given} ({whose}): {error}") from error
        if not isinstance(result, Tensor):
            raise TypeError(f"{self.name} must return a tensor, got {type(result).__name__}")
        # Each is read once, since that is slow while the function is being watched.
        (*leading, size), shape = copies[0].shape, result.shape
        if len(shape) == 2 and any(len(each) == 2 and shape == each for each in self.shapes):
            result = result.expand(*leading, *shape)
        elif shape not in [(*leading, *each) for each in self.shapes or [shape[-1:]]]:
            expected = " or ".join(f"[{', '.join(map(str, ('...', *each)))}]" for each in self.shapes) or "[..., m]"
            raise ValueError(
                f"{self.name} must map a state [..., {size}] to {expected}, "
                f"but for {[*leading, size]} it returned {list(shape)}"
            )
        result = result.to(copies[0].dtype)
        return result.unflatten(0, arguments[0].shape[:2]) if joins else result
