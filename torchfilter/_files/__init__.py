"""Reading tables as people and instruments save them, and writing files whole or not at all."""

from .options import ReadOptions
from .recording import Recording, read_frame, read_recording
from .writing import atomic_path, check_writable, default_output, write_with_columns

__all__ = [
    "ReadOptions",
    "Recording",
    "atomic_path",
    "check_writable",
    "default_output",
    "read_frame",
    "read_recording",
    "write_with_columns",
]
