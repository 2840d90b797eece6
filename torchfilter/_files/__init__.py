"""Reading CSV files as people save them, and writing files whole or not at all."""

from .recording import Recording, read_recording
from .table import ReadOptions
from .writing import atomic_path, write_with_columns

__all__ = ["ReadOptions", "Recording", "atomic_path", "read_recording", "write_with_columns"]
