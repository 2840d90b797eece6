"""A stream's frozen programs, written for other runtimes."""

from .c import export_c
from .onnx import export_onnx

__all__ = ["export_c", "export_onnx"]
