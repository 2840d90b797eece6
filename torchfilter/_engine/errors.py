"""The signal that a call must run on the torch back end."""

import warnings

_warned: set[str] = set()


class Unfusable(BaseException):
    """Says why a step cannot be fused. It passes through users' code, where `except Exception` must not stop it."""

    def __init__(self, reason: str, model_failed: bool = False) -> None:
        super().__init__(reason)
        self.model_failed = model_failed

    def fall_back(self) -> None:
        """Called when the loop takes the kernel's place."""


class MachineFault(Unfusable):
    """The cause is not the model. What follows a colon in the reason is detail."""

    def fall_back(self) -> None:
        if (kind := str(self).partition(":")[0]) not in _warned:
            _warned.add(kind)
            message = f"the filter takes its far slower torch loop, because {self}"
            warnings.warn(f'{message}. In Python, backend="torch" takes it with no warning.', stacklevel=2)


class TooLarge(Unfusable):
    """A step has too many operations for the way in which it was being traced."""
