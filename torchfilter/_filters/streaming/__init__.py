"""One reading at a time: a frozen copy of a filter, run on buffers that are kept."""

from .stream import Stream

__all__ = ["Stream"]
